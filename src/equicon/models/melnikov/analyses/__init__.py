"""What `equicon analyze` offers for Melnikov's model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.settings import at_least
from equicon.demand.hedonic import hedonic
from equicon.demand.labels import period_index
from equicon.errors import InputError
from equicon.estimation.analysis import Analyses, Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE, delta_method
from equicon.estimation.result import Result, estimates_of
from equicon.models.melnikov.analyses.prices import RESPONSES, elasticities, static_logit
from equicon.models.melnikov.data import Data
from equicon.models.melnikov.data.approximation import Interval
from equicon.models.melnikov.data.hazards import hazard_of, in_market
from equicon.models.melnikov.data.processes import law
from equicon.models.melnikov.estimation.adoption import quality_paths, solve_threshold
from equicon.program import Array

_UNITS = "Sales are in the units of 'market_size', or are shares of households if there is none."
_BAND = ("lower", "upper")


def sales_fit(fit: Result[Data]) -> Analysis:
    """Observed and predicted total sales (Figure 4.2)."""
    data = fit.data
    panel = data.panel
    columns = {
        "observed": panel.total(panel.shares) * panel.market_size,
        "predicted": fit.values["sales"] * data.mean_sales,
    }
    table = pd.DataFrame(columns, period_index(panel))
    return Analysis("Total sales", table, (_UNITS,), Plot(tuple(columns), y_label="Sales"))


def hazard(fit: Result[Data], points: int = 41) -> Analysis:
    """The chance of buying as a function of the quality index (Figure 3.1).

    Args:
        fit: A converged fit.
        points: At how many values of the index it is given.
    """
    data = fit.data
    system, seen = fit.solved[0], fit.values["quality"]
    quality = np.linspace(seen.min() - 1, seen.max() + 2, at_least(points, 2, "'points'"))

    def curve(x: Array, _: Mapping[str, float]) -> dict[str, Array]:
        threshold = data.interval.polynomial(system.unpack(x)["reservation_value"])(quality)
        return {"hazard": hazard_of(threshold), "reservation_value": threshold + quality}

    found = delta_method(fit, curve)
    columns = found.columns("hazard") | {"reservation_value": found.values["reservation_value"]}
    table = pd.DataFrame(columns, pd.Index(quality, name="quality_index"))
    table[list(_BAND)] = table[list(_BAND)].clip(0, 1)
    notes = (
        f"In the data the index runs from {seen.min():.3g} to {seen.max():.3g}.",
        INTERVAL_NOTE,
    )
    plot = Plot(("hazard",), band=_BAND, y_label="Chance of buying")
    return Analysis("The hazard of adoption", table, notes, plot)


def quality_index(fit: Result[Data]) -> Analysis:
    """The quality index, and the band in which consumers expected it a period before."""
    data, params = fit.data, estimates_of(fit)
    quality = fit.values["quality"]
    mean, sigma = law(data.spec.process, params, np.roll(quality, 1))
    mean, margin = np.where(data.follows, mean, np.nan), 1.96 * np.abs(sigma)
    columns = {"quality_index": quality, "expected": mean}
    columns |= {"lower": mean - margin, "upper": mean + margin}
    inside = np.mean((np.abs(quality - mean) <= margin)[data.follows])
    note = f"The band is the process's 95% forecast, and holds {inside:.0%} of the periods."
    plot = Plot(("expected", "quality_index"), band=_BAND, y_label="Quality index")
    table = pd.DataFrame(columns, period_index(data.panel))
    return Analysis("The quality index", table, (note,), plot)


def sales(fit: Result[Data]) -> Analysis:
    """Predicted sales, split into first and replacement purchases."""
    data = fit.data
    size, chance = data.panel.market_size, fit.values["hazard"]
    shopping = size * fit.values["in_market"]
    never = shopping.copy()
    for t in np.flatnonzero(data.follows):
        left = never[t - 1] * (1 - chance[t - 1]) + size[t] - size[t - 1]
        never[t] = min(max(left, 0.0), shopping[t])
    columns = {
        "total": shopping * chance,
        "first": never * chance,
        "replacement": (shopping - never) * chance,
        "participation": shopping / size,
        "hazard": chance,
    }
    note = "Those in the market in the first period, and new households, are first-time buyers."
    plot = Plot(("total", "first", "replacement"), y_label="Sales")
    table = pd.DataFrame(columns, period_index(data.panel))
    return Analysis("First and replacement purchases", table, (note, _UNITS), plot)


def forecast(
    fit: Result[Data],
    periods: int = 12,
    growth: float | None = None,
    draws: int = 2000,
    seed: int = 0,
) -> Analysis:
    """Sales beyond the data, over simulated paths of the quality index.

    Args:
        fit: A converged fit.
        periods: How many periods to look ahead.
        growth: The market's rate of growth in a period. By default it follows its linear trend.
        draws: The number of paths.
        seed: Their seed.
    """
    data, params, values = fit.data, estimates_of(fit), fit.values
    if growth is not None and not -1 < growth < np.inf:
        raise InputError(f"'growth' is {growth}, but must exceed -1.")
    shape = at_least(periods, 1, "'periods'"), at_least(draws, 2, "'draws'")
    shocks = np.random.default_rng(at_least(seed, 0, "'seed'")).standard_normal(shape)
    index, ahead, tables = period_index(data.panel), np.arange(periods + 1), []
    for region in range(len(data.panel.regions.labels)):
        at = np.flatnonzero(data.panel.regions.codes == region)
        size, last = data.panel.market_size[at], at[-1]
        step = (size[-1] - size[0]) / max(len(size) - 1, 1)
        size = size[-1] + step * ahead if growth is None else size[-1] * (1 + growth) ** ahead
        if size.min() <= 0:
            raise InputError("On its trend the market vanishes within 'periods'. Give 'growth'.")
        paths = quality_paths(data.spec.process, params, values["quality"][last], shocks)
        interval = Interval.around(paths, np.diff(paths, axis=0))
        chance = hazard_of(solve_threshold(data.spec.process, params, interval)(paths))
        rate = in_market(chance, size, values["in_market"][last], params["breakdown"])
        sold = (size[:, None] * rate * chance)[1:]
        lower, upper = np.quantile(sold, [0.025, 0.975], axis=1)
        columns = {"sales": sold.mean(axis=1), "lower": lower, "upper": upper}
        columns |= {"quality_index": paths[1:].mean(axis=1), "participation": rate[1:].mean(axis=1)}
        tables.append(pd.DataFrame(columns, _following(index, int(last), periods)))
    notes = (
        "The band holds 95% of the paths. It leaves out the error of the estimates.",
        "The market follows its linear trend, unless 'growth' gives its rate in a period.",
        _UNITS,
    )
    plot = Plot(("sales",), band=_BAND, y_label="Sales")
    return Analysis("Sales forecast", pd.concat(tables), notes, plot)


def _following(index: pd.Index[Any], last: int, count: int) -> pd.Index[Any]:
    """Labels for the periods after one. Unless those are counts or years, these count from it."""
    period, name = index.get_level_values(-1)[last], "period_ids"
    # A longer number is a month, a quarter or a day with its year, such as 202212.
    if not isinstance(period, int | np.integer) or period >= 10_000:
        period, name = 0, "periods_ahead"
    labels: pd.Index[Any] = pd.Index(period + 1 + np.arange(count), name=name)
    if index.nlevels == 1:
        return labels
    return pd.MultiIndex.from_product([[index[last][0]], labels], names=["market_ids", name])


ANALYSES: Analyses = {
    "fit": sales_fit,
    "hazard": hazard,
    "quality": quality_index,
    "sales": sales,
    "forecast": forecast,
    "static": static_logit,
}
#: Those that need a price term.
PRICE_ANALYSES: Analyses = {**RESPONSES, "elasticities": elasticities, "hedonic": hedonic}


def offered_by(data: Data) -> Analyses:
    """The analyses that the model's keys allow."""
    return {**ANALYSES, **(PRICE_ANALYSES if data.price_term.names else {})}
