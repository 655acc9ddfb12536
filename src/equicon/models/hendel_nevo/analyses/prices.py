"""Responses to prices: the paper's Tables 7 and 8, and the analyses that all models share."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.demand.responses import Estimated, counterfactuals, substitution, supply, welfare
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot, on_request
from equicon.estimation.delta import INTERVAL_NOTE, DeltaEstimates
from equicon.estimation.result import Result, estimates_of
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.demand import StorableDemand
from equicon.models.hendel_nevo.demand.behaviour import Horizon

NO_PURCHASE = "no purchase"
# Several analyses need the same slopes, which take a solve for each product.
_DEMANDS: WeakKeyDictionary[Result[Data], dict[Horizon, StorableDemand]] = WeakKeyDictionary()
_HORIZONS: dict[Horizon, str] = {
    "long-run": "The price changes in every week, and beliefs and behaviour are solved again.",
    "short-run": "The price changes in one week, and purchases are those of that week.",
    "static": "From a logit over all brands, sizes and no purchase, which ignores inventory.",
}
_LONG_RUN = (
    "This is long-run demand. A share is purchases for each household and week, and a price is the "
    "mean that buyers pay. A new price scales those of all stores and weeks."
)
_NO_INTERVALS = (
    "Set intervals=true for standard errors, which repeats this twice for each parameter."
)
_INTERVALS = "Whether to give intervals, which repeats the work twice for each parameter."


def demand_of(fit: Result[Data], horizon: Horizon = "long-run") -> StorableDemand:
    """A fit's demand, which is kept for later analyses."""
    known = _DEMANDS.setdefault(fit, {})
    if horizon not in known:
        known[horizon] = StorableDemand.at(fit.data, fit.values, estimates_of(fit), horizon)
    return known[horizon]


def elasticity_table(demand: StorableDemand, column: str = "prices") -> pd.DataFrame:
    """The elasticity of each product's purchases, and of no purchase, in each one's column."""
    markets, labels = demand.markets, demand.data.scanner.products.labels
    slopes = demand.observed.slopes(markets.rows[0], column) * markets.table.numbers(column)
    levels = np.append(demand.fitted_shares, demand.behaviour.no_purchase)
    with np.errstate(invalid="ignore"):
        values = np.vstack([slopes, -slopes.sum(axis=0)]) / levels[:, None]
    rows = pd.Index([*labels, NO_PURCHASE], name="purchases of")
    name = "price" if column == "prices" else column
    return pd.DataFrame(values, rows, pd.Index(labels, name=f"{name} of"))


def mean_elasticities(table: pd.DataFrame, demand: StorableDemand) -> pd.Series[float]:
    """The mean own, cross and no-purchase elasticity, weighting products by their purchases."""
    weights = demand.fitted_shares
    weights, values = weights / weights.sum(), np.nan_to_num(table.to_numpy())
    pairs = np.outer(weights, weights) * (1 - np.eye(len(weights)))
    cross = (pairs * values[:-1]).sum() / pairs.sum() if len(weights) > 1 else np.nan
    means = weights @ np.diag(values), cross, weights @ values[-1]
    return pd.Series(means, ["own price", "cross price", NO_PURCHASE])


class _PointEstimated(Estimated[StorableDemand]):
    """An estimated demand whose results come without intervals."""

    def with_std_errors(
        self,
        statistics: Callable[[StorableDemand], Mapping[str, ArrayLike]],
        columns: Iterable[str] = (),
    ) -> DeltaEstimates:
        values = {name: np.asarray(v, float) for name, v in statistics(self.demand).items()}
        return DeltaEstimates(
            values, {name: np.full(v.shape, np.nan) for name, v in values.items()}
        )


def _run(
    analysis: Callable[..., Analysis],
    fit: Result[Data],
    intervals: bool,
    horizon: Horizon,
    **options: Any,
) -> Analysis:
    if any(options.get(name) is not None for name in ("start", "end")):
        raise InputError("Long-run demand has no periods. Leave out 'start' and 'end'.")
    kind = Estimated[StorableDemand] if intervals else _PointEstimated
    found = analysis(kind(fit, demand_of(fit, horizon)), **options)
    notes = [_NO_INTERVALS if n == INTERVAL_NOTE and not intervals else n for n in found.notes]
    return replace(
        found, notes=(_LONG_RUN if horizon == "long-run" else _HORIZONS[horizon], *notes)
    )


def in_the_long_run(analysis: Callable[..., Analysis]) -> Callable[..., Analysis]:
    """An analysis of an estimated demand as one of a fit, with the further option `intervals`."""

    @wraps(analysis)
    def run(fit: Result[Data], *, intervals: bool = False, **options: Any) -> Analysis:
        return _run(analysis, fit, intervals, "long-run", **options)

    signature, option = (
        inspect.signature(analysis),
        inspect.signature(run, follow_wrapped=False).parameters["intervals"],
    )
    vars(run)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), option]
    )
    run.__annotations__ = {**analysis.__annotations__, "intervals": "bool"}
    head, raises, errors = inspect.cleandoc(analysis.__doc__ or "").partition("\n\nRaises:")
    head += "" if "Args:" in head else "\n\nArgs:"
    run.__doc__ = f"{head}\n    intervals: {_INTERVALS}{raises}{errors}"
    return run


def elasticities(
    fit: Result[Data],
    horizon: Literal["long-run", "short-run", "static"] = "long-run",
    characteristic: str | None = None,
    by: Literal["product"] | None = None,
    intervals: bool = False,
) -> Analysis:
    """Own, cross and no-purchase elasticities, by brand and size (Table 7).

    Args:
        fit: A converged fit.
        horizon: "long-run" for a change in every week, "short-run" for one in a single week, or
            "static" for a logit that ignores inventory.
        characteristic: The column that changes, by default the price.
        by: "product" for a table of the own elasticities alone.
        intervals: Whether to give that table with intervals, which takes long.
    """
    if intervals and horizon == "static":
        raise InputError("The static logit has no intervals here. Use `equicon bootstrap`.")
    if by or intervals:
        return _run(
            substitution.elasticities, fit, intervals, horizon, characteristic=characteristic
        )
    demand = demand_of(fit, horizon)
    table = elasticity_table(demand, demand.column(characteristic or "prices"))
    what = characteristic or "price"
    note = f"The percent change in the row's purchases when the column's {what} rises by 1%."
    plot = Plot((), kind="matrix", y_label="elasticity")
    return Analysis(f"{horizon.capitalize()} elasticities", table, (note, _HORIZONS[horizon]), plot)


def static_bias(fit: Result[Data]) -> Analysis:
    """A static logit's elasticities divided by the long-run ones (Table 8)."""
    static, dynamic = demand_of(fit, "static"), demand_of(fit)
    above, below = elasticity_table(static), elasticity_table(dynamic)
    notes = (
        "Rows are purchases and columns prices. Above 1, the static logit overstates the response.",
        f"'{fit.data.brands.names[0]}' is {static.coefficients[0]:.4g} in the static logit, and "
        f"{dynamic.coefficients[0]:.4g} given size.",
        "The summary divides mean elasticities, with products weighted by their purchases.",
    )
    ratios = mean_elasticities(above, dynamic) / mean_elasticities(below, dynamic)
    summary = pd.DataFrame({"estimate": ratios}).assign(
        std_error=np.nan, lower=np.nan, upper=np.nan
    )
    return Analysis("Static over long-run elasticities", above / below, notes, summary=summary)


def margins(fit: Result[Data]) -> Analysis:
    """Bertrand margins from long-run, short-run and static elasticities."""
    products = demand_of(fit).markets.table
    table = pd.DataFrame({"firm": products.column("firm_ids")})
    for horizon in _HORIZONS:
        demand = demand_of(fit, horizon)
        firms = supply.observed_firms(demand.markets, "myopic")
        table[horizon] = demand.observed.margins(firms) / demand.markets.prices
        table[f"{horizon}, alone"] = -1 / np.diag(elasticity_table(demand))
    column = "firm_ids" if fit.data.tables["products"].has("firm_ids") else "brand_ids"
    notes = (
        f"Products with the same '{column}' are priced together; 'alone' prices each by itself.",
        "A margin above 1 means demand too inelastic for any positive cost.",
    )
    plot = Plot(("long-run", "static"), kind="bar", y_label="(price − cost) / price")
    return Analysis("Implied margins", table, notes, plot)


#: The analyses that every demand model has, but for the elasticities.
SHARED = {
    "diversion": in_the_long_run(substitution.diversion),
    "surplus": in_the_long_run(welfare.surplus),
    "markups": on_request(in_the_long_run(supply.markups)),
    "merger": on_request(in_the_long_run(supply.merger)),
    "counterfactual": in_the_long_run(counterfactuals.counterfactual),
}
