"""Analyses of Melnikov's model that look at single products: elasticities and the static logit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from equicon.data.formulas.design import Design
from equicon.demand.labels import period_index
from equicon.demand.responses import analyses_of
from equicon.econometrics.gmm import Gmm
from equicon.econometrics.linear import scaled_inverse
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis
from equicon.estimation.result import Result
from equicon.models.melnikov.data import Data
from equicon.models.melnikov.demand import StoppingDemand

RESPONSES = analyses_of(StoppingDemand)


def elasticities(
    fit: Result[Data],
    by: Literal["period", "product"] = "period",
    *,
    market: Any = None,
    characteristic: str | None = None,
    product: Any = None,
    period: Any = None,
    horizon: int = 12,
) -> Analysis:
    """Elasticities for a temporary and for a permanent change, in price or a characteristic.

    The options and results are those of every demand model. Unless `market`, `product` or `period`
    is given, further columns have the immediate response to a change in each period of the data.

    Args:
        fit: A converged fit.
        by: "period" for the response of sales over time, or "product" for each row's own.
        market: Give all own and cross elasticities of this period.
        characteristic: The column that changes, by default the price.
        product: Whose price changes: a product id, several, or "largest". By default all.
        period: When it changes, by default in the middle of the data.
        horizon: For how many periods after it lost sales may be recovered.
    """
    chosen = {"market": market, "product": product, "period": period}
    options = {"by": by if market is None else None, "horizon": horizon, **chosen}
    found = RESPONSES["elasticities"](fit, characteristic=characteristic, **options)
    if any(value is not None for value in chosen.values()):
        return found
    demand = StoppingDemand.of(fit)
    markets, sales, part = demand.markets, demand.observed, demand.permanent_part
    column = markets.price if characteristic is None else demand.column(characteristic)
    own, total = np.array(sales.own_and_total_slopes(column)) * markets.table.numbers(column)
    sold = markets.total(sales.shares)
    moves = {"own_temporary": own, "own_permanent": demand.lasting_slopes(column)[0]}
    if by == "product":
        columns = {name: move / sales.shares for name, move in moves.items()}
        return replace(found, table=found.table.assign(**columns))
    moves = {"industry_temporary": total, "industry_permanent": total * part[markets.codes]} | moves
    columns = {name: markets.total(move) / sold for name, move in moves.items()}
    path = found.table.reindex(markets.index[markets.date], fill_value=0.0)
    index = period_index(markets.panel)
    table = pd.DataFrame(columns, index).join(path.set_axis(index))
    note = (
        "The first four columns differ: each is the immediate response to a change in the row's "
        "own period. 'industry' is for all products and total sales. 'own' is for one product, "
        "and is averaged with sales as weights."
    )
    return replace(found, table=table, notes=(*found.notes, note))


def static_logit(fit: Result[Data]) -> Analysis:
    """The coefficients beside those of a static logit (4.6) on the same data (Table 4.1)."""
    data = fit.data
    terms, rows = data.linear_terms, len(data.panel.shares)
    constant = Design(("constant",), np.ones((rows, 1)), (frozenset(),))
    constant = constant.select([len(data.effects) == 1])
    if data.gmm.size < len(terms.names) or not terms.names:
        raise InputError("The static logit needs coefficients, and instruments for all of them.")
    gmm = Gmm(terms + constant, data._instruments[0] + constant, data.effects[1:], data.clusterings)
    beta, xi = gmm.regress(data.panel.logit_utility, np.eye(gmm.size))
    moves = scaled_inverse(gmm.slopes(np.empty((0, rows)))) @ gmm.contributions(xi).T
    table = fit.params.loc[list(terms.names)].set_axis(["dynamic", "dynamic_std_error"], axis=1)
    table["static"] = beta[: len(table)]
    table["static_std_error"] = np.linalg.norm(moves, axis=1)[: len(table)]
    note = "The static logit takes everyone who does not buy as preferring the outside good."
    return Analysis("Dynamic and static coefficients", table, (note,))
