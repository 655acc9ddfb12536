"""Other policies of sales, and other assumptions about the shock to consumption."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.data.settings import at_least
from equicon.demand.labels import rows_with
from equicon.demand.responses import Estimated
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot, on_request
from equicon.estimation.delta import INTERVAL_NOTE
from equicon.estimation.pipeline import estimate
from equicon.estimation.result import Result
from equicon.models.hendel_nevo.analyses.prices import (
    demand_of,
    elasticity_table,
    in_the_long_run,
    mean_elasticities,
)
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.demand import StorableDemand, StorableSales
from equicon.models.hendel_nevo.demand.promotions import (
    SALE,
    Shelves,
    changed_shelves,
    observed_shelves,
)


@in_the_long_run
def promotions(
    estimated: Estimated[StorableDemand],
    *,
    depth: float = 1.0,
    frequency: float = 1.0,
    where: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Analysis:
    """Purchases, revenue and surplus if sales were deeper or shallower, and more or less frequent.

    Args:
        estimated: The estimated demand.
        depth: The multiple of each sale's discount.
        frequency: The multiple of the number of sales. With 0 there are none.
        where: Select the products with these values of some columns, by default all.
        seed: The seed of the weeks in which sales are added or cancelled.

    Raises:
        InputError: If the products have no sales, or the new ones are impossible.
    """
    data, markets = estimated.demand.data, estimated.markets
    if not (0 <= depth < np.inf and 0 <= frequency < np.inf):
        raise InputError("'depth' and 'frequency' are multiples of the data's. Give 0 or more.")
    chosen = np.ones(len(markets.codes), bool)
    for column, wanted in (where or {}).items():
        chosen &= rows_with(markets.table, column, wanted, f"where.{column}")
    random = np.random.default_rng(at_least(seed, 0, "'seed'"))
    shelves = observed_shelves(data), changed_shelves(data, chosen, depth, frequency, random)
    codes, rows, sizes = (
        data.scanner.products.codes,
        data.scanner.row,
        markets.table.numbers("sizes"),
    )

    def facts(sales: StorableSales, shelves: Shelves) -> pd.DataFrame:
        bought, on_sale = sales.behaviour.purchases, shelves.discount[rows] > 0
        revenue = np.bincount(codes, bought * shelves.prices[rows])
        once = np.unique(rows, return_index=True)[1]
        columns = {
            "weeks_on_sale": np.bincount(codes[once], on_sale[once]) / np.bincount(codes[once])
        }
        columns |= {"bought_on_sale": np.bincount(codes, bought * on_sale) / sales.shares}
        columns |= {"prices": revenue / sales.shares, "shares": sales.shares, "revenue": revenue}
        return pd.DataFrame(columns, markets.table.frame.index)

    tables = []

    def statistics(demand: StorableDemand) -> dict[str, ArrayLike]:
        sales = demand.on_shelves({}), demand.on_shelves({"prices": shelves[1].prices})
        old, new = map(facts, sales, shelves)
        tables.append(old.join(new.add_prefix("new_")))
        results = {"volume_change": sizes @ new["shares"] / (sizes @ old["shares"]) - 1}
        for prefix, own in [("", slice(None)), ("selected_", chosen)][: 1 + bool(where)]:
            change = new[own].sum() / old[own].sum() - 1
            results |= {f"{prefix}sales_change": change["shares"]}
            results |= {f"{prefix}revenue_change": change["revenue"]}
        with suppress(InputError):
            results |= sales[1].surplus_changes(sales[0], 0)
        return results

    summary = estimated.with_std_errors(statistics).summary()
    notes = (
        f"A sale is a price {SALE:.0%} or more below the product's median in its store. Regular "
        "prices, features and displays stay as they are. Households know the new policy.",
        "Changes are fractions. That of surplus is money for each household and week.",
        INTERVAL_NOTE,
    )
    plot = Plot(("revenue", "new_revenue"), kind="bar", y_label="revenue a household and week")
    title = f"Sales {depth:g} times as deep and {frequency:g} times as frequent"
    return Analysis(title, tables[0], notes, plot, summary)


@on_request
def shock_sensitivity(
    fit: Result[Data], medians: list[float] | None = None, sds: list[float] | None = None
) -> Analysis:
    """The third step estimated again under other shocks to consumption, with its elasticities.

    Args:
        fit: A converged fit.
        medians: Other values of `shock_median`. By default half and twice the fit's.
        sds: Other values of `shock_sd`. By default half and one and a half times the fit's.

    Raises:
        InputError: If the fit estimated the shock, or a value is out of range.
    """
    data, (median, sd) = fit.data, (fit.data.spec.shock_median, fit.data.spec.shock_sd)
    if data.spec.estimate_shock:
        raise InputError("This fit estimated the shock, and its standard errors allow for that.")
    if medians is None and sds is None:
        medians, sds = [median / 2, 2 * median], [sd / 2, min(1.5 * sd, 3.0)]
    shocks = [(median, sd), *((m, sd) for m in medians or []), *((median, s) for s in sds or [])]
    free = (p.name for own in data.dynamic_parameters for p in own if not p.fixed)
    start = {**data.spec.start, **{name: float(fit.values[name]) for name in free}}
    problems = {
        s: fit.problem.replace(shock_median=s[0], shock_sd=s[1], start=start) for s in shocks
    }
    columns, notes = {}, []
    for shock, problem in problems.items():
        label = "median {:g}, sd {:g}".format(*shock)
        try:
            other = fit if shock == shocks[0] else estimate(problem, "nfxp")
        except InputError as error:
            notes.append(f"With {label}: {error}")
            continue
        if not other.converged:
            notes.append(f"With {label}, the search did not converge: {other.status}.")
            continue
        demand = demand_of(other)
        means = mean_elasticities(elasticity_table(demand), demand).add_suffix(" elasticity")
        own = other.params["estimate"].drop(data.brands.names)
        columns[label] = pd.concat([own, means, pd.Series({"log-likelihood": -other.objective})])
    notes.append(
        "The first column is the fit. Elasticities are long-run means, weighted by purchases. The "
        "data reject a column, at 5%, if another that differs in one value beats its "
        "log-likelihood by more than 1.92. If they reject the first, set estimate_shock = true."
    )
    return Analysis(
        "Sensitivity to the shock", pd.DataFrame(columns).rename_axis("result"), tuple(notes)
    )
