"""Cost-of-living indices (section IV.D, Figure 14)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.demand.responses import Estimated, Markets
from equicon.econometrics.linear import scaled_inverse
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE
from equicon.estimation.pipeline import estimate
from equicon.estimation.result import Result
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.demand import DurableDemand
from equicon.program import Array

_STATIC: dict[str, Any] = {
    **{"discount": 0.0, "breakdown": 1.0, "initial_ownership": 0.0, "repurchase": False},
    **{"process": "perfect-foresight", "seasonality": None, "crowding": False, "survey": None},
    **{"refinements": 0, "start": {}, "fixed": {}, "bounds": {}},
}
_NOTES = (
    "Each index is the money that could be taken from a household in a period, and leave it as "
    "well off as in the first.",
    "'dynamic' is this model's flow utility, with each price spread over the good's life. "
    "'static' is the consumer surplus of BLP, estimated on the same data.",
    "'bls' and 'pakes' come from the Laspeyres index (13) with the outside good in it, and "
    "'bls_prices' and 'pakes_prices' are that index without it. For a product that leaves, the "
    "first takes the others' change in price and the second a hedonic prediction.",
)


def cost_of_living(fit: Result[Data]) -> Analysis:
    """The dynamic cost-of-living index, beside the BLS-style, Pakes and static ones."""
    demand = DurableDemand.of(fit)
    markets = demand.markets
    if not demand.follow(demand.usual).utility.is_linear_in_price:
        raise InputError(
            "The cost of living spreads each price over the good's life, so it needs utility that "
            f'is linear in price. Estimate with price = "{markets.price}", and {markets.price} in '
            "'random', or use the analysis 'surplus'."
        )

    def statistics(demand: DurableDemand) -> dict[str, ArrayLike]:
        index = _since_start(markets, _flow_surplus(demand))
        return {"dynamic": index, "dynamic_at_end": index[-1]}

    found = Estimated(fit, demand).with_std_errors(statistics)
    columns, notes = found.columns("dynamic"), list(_NOTES)
    for name, index in (("bls", _laspeyres), ("pakes", _laspeyres), ("static", _static)):
        try:
            columns |= index(fit, markets, name)
        except InputError as error:
            notes.append(f"There is no '{name}' index: {error}")
    drawn = tuple(name for name in ("dynamic", "bls", "pakes", "static") if name in columns)
    plot = Plot(drawn, band=("lower", "upper"), y_label="money for each household")
    table = pd.DataFrame(columns, markets.index)
    return Analysis("Cost-of-living indices", table, (*notes, INTERVAL_NOTE), plot, found.summary())


def _flow_surplus(demand: DurableDemand) -> Array:
    """Utility in money, with a good's lifetime utility and its price both spread over its life."""
    data, markets, usual = demand.data, demand.markets, demand.usual
    path = demand.follow(usual)
    surplus, chance = path.surplus(), path.choice.chance
    worth = markets.total(chance * usual.lifetime_utility) / path.money
    bargain = worth - markets.total(chance * markets.prices[:, None])
    scrapped = (path.purchases[..., 1:] * usual.held).sum(axis=2)
    added = path.buyers * bargain - scrapped / path.money
    stock, first = np.zeros_like(added), data.spec.initial_ownership * bargain
    for t, begins in enumerate(markets.begins):
        stock[t] = added[t] + (first[t] if begins else data.survival[t] * stock[t - 1])
    return np.asarray(surplus + (path.weights * (data.outcome_scale * stock - added)).sum(axis=1))


def _laspeyres(fit: Result[Data], markets: Markets, name: str) -> dict[str, Array]:
    panel, prices, periods = markets.panel, markets.prices, markets.codes
    rows = pd.MultiIndex.from_arrays([periods, panel.table.ids("product_ids").codes])
    following = rows.get_indexer(pd.MultiIndex.from_arrays([periods + 1, rows.get_level_values(1)]))
    ends = markets.ends
    stays, spent = (following >= 0) & ~ends[periods], panel.total(panel.shares * prices)
    next_prices = np.where(stays, prices[following], prices)
    for t in np.flatnonzero(~ends):
        staying, leaving = (periods == t) & stays, (periods == t) & ~stays
        if name == "pakes":
            next_prices[leaving] = _hedonic(fit.data, markets.prices, periods == t + 1, leaving)
        elif staying.any():
            weights = panel.shares[staying]
            next_prices[leaving] *= weights @ next_prices[staying] / (weights @ prices[staying])
        else:
            raise InputError(f"no product of period {panel.markets.labels[t]} is sold in the next.")
    rise, sales = panel.total(panel.shares * (next_prices - prices)), panel.total(panel.shares)
    opening = _at_start(markets, spent / sales)

    def chained(ratios: Array) -> Array:
        logs = np.cumsum(np.log(ratios)) - np.log(ratios)
        return np.asarray(np.exp(logs - _at_start(markets, logs)))

    basket = chained(1 + rise / (spent + (1 - sales) * opening))
    return {
        name: markets.by_date(opening * (1 - basket)),
        f"{name}_prices": markets.by_date(100 * chained(1 + rise / spent)),
    }


def _hedonic(data: Data, prices: Array, sold: Array, gone: Array) -> Array:
    """The prices of goods that are gone, from a regression of log price among those sold."""
    if (prices <= 0).any():
        raise InputError("the hedonic regression needs positive prices.")
    terms = data.linear_terms
    traits = terms.select(bool(used) for used in terms.uses).matrix
    # Centring leaves out whatever does not vary in the period.
    centred, logs = traits - traits[sold].mean(axis=0), np.log(prices[sold])
    inverse = scaled_inverse(centred[sold], np.linalg.norm(traits[sold], axis=0))
    return np.asarray(np.exp(logs.mean() + centred[gone] @ (inverse @ (logs - logs.mean()))))


def _static(fit: Result[Data], markets: Markets, name: str) -> dict[str, Array]:
    """Surplus in BLP, which is this model with a good that lasts for one period."""
    products = markets.table.frame.assign(shares=markets.panel.shares)
    static = estimate(fit.problem.replace(products=products, **_STATIC), "nfxp")
    if not static.converged:
        raise InputError(f"the static model did not converge ({static.status}).")
    try:
        return {name: _since_start(markets, DurableDemand.of(static).observed.surplus())}
    except InputError:
        raise InputError("in the static model, some consumers like higher prices.") from None


def _at_start(markets: Markets, values: Array) -> Array:
    """For each period, the value in its region's first one."""
    return np.asarray(values[markets.begins][markets.panel.regions.codes])


def _since_start(markets: Markets, values: Array) -> Array:
    return markets.by_date(values - _at_start(markets, values))
