"""What the estimates imply (section IV.B), and the list of all the model's analyses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import erfc
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri

from equicon.data.markets.agents import Agents
from equicon.demand.responses import Estimated, analyses_of
from equicon.demand.rivers_vuong import rivers_vuong
from equicon.errors import InputError
from equicon.estimation.analysis import Analyses, Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE
from equicon.estimation.result import Result
from equicon.models.gowrisankaran_rysman.analyses.living_costs import cost_of_living
from equicon.models.gowrisankaran_rysman.analyses.sufficiency import sufficiency
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.demand import DurableDemand
from equicon.models.gowrisankaran_rysman.demand.behaviour import ConsumerProblem
from equicon.models.gowrisankaran_rysman.equations.market import Scenario
from equicon.program import Array


def purchases(fit: Result[Data]) -> Analysis:
    """Repeat purchases and household penetration over time."""
    demand = DurableDemand.of(fit)
    markets, survey = demand.markets, fit.data.ownership_survey
    sales = markets.total(markets.panel.shares)

    def statistics(demand: DurableDemand) -> dict[str, ArrayLike]:
        path = demand.follow(demand.usual)
        repeats = (path.weights * path.purchases[..., 1:].sum(axis=2)).sum(axis=1)
        without = (path.weights * (path.stock - path.purchases)[..., 0]).sum(axis=1)
        owners = markets.by_date(path.weights.sum(axis=1) - without)
        return {
            "repeat_share": markets.by_date(repeats) / markets.by_date(sales),
            "penetration": owners,
            "overall_repeat_share": markets.size @ repeats / (markets.size @ sales),
            "final_penetration": owners[-1],
        }

    found = Estimated(fit, demand).with_std_errors(statistics)
    columns = {"sales": markets.by_date(sales)} | found.columns("repeat_share")
    columns["penetration"] = found.values["penetration"]
    if survey is not None:
        surveyed = np.full(len(sales), np.nan)
        surveyed[survey.periods] = survey.penetration
        columns["surveyed"] = markets.by_date(surveyed)
    notes = (
        "'repeat_share' is the part of sales that replaces a good that still works. 'sales' and "
        "'penetration', the owners at the end of a period, are shares of all households.",
        INTERVAL_NOTE,
    )
    plot = Plot(("repeat_share", "penetration"), band=("lower", "upper"), y_label="share")
    table = pd.DataFrame(columns, markets.index)
    return Analysis("Repeat purchases and penetration", table, notes, plot, found.summary())


def mean_xi(fit: Result[Data]) -> Analysis:
    """The mean of unobserved quality ξ in each period."""
    assert fit.rows is not None
    markets = DurableDemand.of(fit).markets
    groups = pd.Series(fit.rows["xi"].to_numpy()).groupby(markets.dates.codes)
    columns = {"mean_xi": groups.mean(), "std_dev": groups.std(), "products": groups.size()}
    table = pd.DataFrame(columns).set_axis(markets.index)
    note = "ξ is in utility per period. A trend or a wave in it is diffusion that the model misses."
    return Analysis("Mean unobserved quality", table, (note,), Plot(("mean_xi",), y_label="mean ξ"))


def inclusive_values(fit: Result[Data], *, percentiles: Any = None) -> Analysis:
    """The inclusive value over time, for consumers at given percentiles of each taste.

    Args:
        percentiles: For each consumer, a percentile for each term of `random`, such as
            `[[80, 80], [80, 20]]`. By default the median, and the 20th and 80th of each taste.
    """
    demand = DurableDemand.of(fit)
    terms = fit.data.random_terms.names
    if fit.data.spec.types > 1:
        if percentiles is not None:
            raise InputError("Discrete 'types' have no 'percentiles'. Leave that option out.")
        return _by_type(demand, demand.choice(demand.usual).inclusive_value, [], ())
    if percentiles is None:
        apart = [50 + side * row for row in np.eye(len(terms)) for side in (-30, 30)]
        percentiles = [np.full(len(terms), 50), *apart]
    types = _percentiles(percentiles, terms)
    names = ["-".join(f"{value:g}" for value in row) or "all" for row in types]
    note = f"A column names the percentiles of the normal draws for {', '.join(terms)}."
    return _by_type(demand, _inclusive_values(demand, types), names, (note,) * bool(terms))


def _by_type(
    demand: DurableDemand, delta: Array, names: list[str], notes: tuple[str, ...]
) -> Analysis:
    names = names or [f"type{at + 1}" for at in range(delta.shape[1])]
    columns = dict(zip(names, map(demand.markets.by_date, delta.T), strict=True))
    table, plot = (
        pd.DataFrame(columns, demand.markets.index),
        Plot(tuple(columns), y_label="inclusive value"),
    )
    return Analysis("Inclusive values by consumer type", table, notes, plot)


def residuals(fit: Result[Data]) -> Analysis:
    """The median consumer's forecast errors, and a test of their autocorrelation."""
    demand = DurableDemand.of(fit)
    data, panel, markets = fit.data, fit.data.panel, demand.markets
    if data.spec.process == "perfect-foresight":
        raise InputError(
            'With perfect foresight there are no forecast errors. Use process = "ar1".'
        )
    delta = _inclusive_values(demand, np.full((1, data.dimensions), 50.0))[:, 0]
    known = [data.seasons.dummies if data.season_parameters else np.ones(len(delta))]
    known += [np.roll(delta, 1)]
    known += [np.roll(np.log(np.bincount(panel.markets.codes)), 1)] * (
        data.spec.process == "products"
    )
    regressors, errors, scores = np.column_stack(known), np.full(len(delta), np.nan), []
    for region in range(len(panel.regions.labels)):
        later = np.flatnonzero(panel.regions.codes == region)[1:]
        errors[later] = _unexplained(delta[later], regressors[later])
        # Without taking the regressors out of the lagged errors, the test would reject too rarely.
        lagged = _unexplained(np.r_[0.0, errors[later[:-1]]], regressors[later])
        scores.append(errors[later] * lagged)
    score, pairs = np.concatenate(scores), errors[1:] * errors[:-1]
    count = np.isfinite(pairs).sum()
    mean, error = np.nansum(pairs) / count, np.linalg.norm(score) / count
    summary = pd.DataFrame(
        {"estimate": mean, "std_error": error, "p_value": erfc(abs(mean / error) / 2**0.5)},
        pd.Index(["autocovariance"], name="result"),
    )
    columns = {"inclusive_value": delta, "forecast": delta - errors, "residual": errors}
    index = markets.index
    if len(panel.regions.labels) > 1:
        index = pd.MultiIndex.from_tuples(panel.markets.labels, names=["market", "period"])
    note = (
        "'autocovariance' is the mean of each error times the next, which is zero if beliefs are "
        "rational. Its standard error is robust, and takes the inclusive values as known."
    )
    table, plot = pd.DataFrame(columns, index), Plot(("residual",), y_label="forecast error")
    return Analysis("Forecast errors of the median consumer", table, (note,), plot, summary)


def dynamics(fit: Result[Data]) -> Analysis:
    """Sales if consumers expected no improvement, or began each period with no good."""
    demand, data = DurableDemand.of(fit), fit.data
    markets, usual = demand.markets, demand.follow(demand.usual)
    stagnant = ConsumerProblem(data, replace(Scenario.observed(data), process="no-improvement"))
    sales = {
        "sales": markets.total(markets.panel.shares),
        "no_improvement": markets.total(
            demand.follow(stagnant.solve(fit.values, demand.params)).shares
        ),
        "no_holdings": (usual.weights * expit(usual.odds[..., 0])).sum(axis=1),
    }
    table = pd.DataFrame(
        {name: markets.by_date(sold) for name, sold in sales.items()}, markets.index
    )
    notes = (
        "'no_improvement': consumers expect each period's inclusive value to last for ever.",
        "'no_holdings': all begin each period with nothing, yet believe that a good will last.",
        "Sales are shares of all households.",
    )
    plot = Plot(tuple(sales), y_label="sales")
    return Analysis("Sales under other assumptions", table, notes, plot)


def _percentiles(given: Any, terms: Sequence[str]) -> Array:
    types = np.asarray(given, object)
    numbers = all(isinstance(value, Real) and 0 < float(value) < 100 for value in types.ravel())
    if not (numbers and types.ndim == 2 and len(types) and types.shape[1] == len(terms)):
        raise InputError(
            f"'percentiles' must hold a list for each consumer, with a number between 0 and 100 "
            f"for each term of 'random', such as {[[80] * len(terms), [20] * len(terms)]}."
        )
    return types.astype(float)


def _inclusive_values(demand: DurableDemand, percentiles: Array) -> Array:
    """δ by period, for consumers with these tastes and the mean demographics."""
    data, agents, nodes = demand.data, demand.data.population, ndtri(percentiles / 100)
    groups, count = len(agents.weights), len(nodes)
    means = np.einsum("ri,rid->rd", data.weights(demand.params), agents.demographics)
    types = Agents(
        np.full((groups, count), 1 / count),
        np.tile(nodes, (groups, 1, 1)),
        np.repeat(means[:, None], count, axis=1),
    )
    weights = demand.markets.spread(agents.weights)[demand.markets.codes]
    for name in ("by_product", "availability"):
        if (pairs := getattr(agents, name)) is not None:
            by_row = np.einsum("ji,ji...->j...", weights, pairs)
            means_by_row: Any = {name: np.repeat(by_row[:, None], count, axis=1)}
            types = replace(types, **means_by_row)
    problem = ConsumerProblem(data, replace(Scenario.observed(data), population=types))
    nearest = np.linalg.norm(agents.nodes[0] - nodes[:, None], axis=2).argmin(axis=1)
    values = demand.values
    start = {name: values[name] for name in ("mean_utility", *problem.system.names)}
    start["inclusive_value"] = values["inclusive_value"][nearest]
    return demand.choice(problem.solve(start, demand.params)).inclusive_value


def _unexplained(values: Array, regressors: Array) -> Array:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])


ANALYSES: Analyses = {
    "xi": mean_xi,
    "purchases": purchases,
    "inclusive-values": inclusive_values,
    "residuals": residuals,
    "dynamics": dynamics,
    **analyses_of(DurableDemand),
    "cost-of-living": cost_of_living,
    "rivers-vuong": rivers_vuong,
    "sufficiency": sufficiency,
}
