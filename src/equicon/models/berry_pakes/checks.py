"""What rules out the pure characteristics model on some data, and what calls for care."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from equicon.errors import InputError
from equicon.models.berry_pakes.market import TIED, Market
from equicon.program import Array

if TYPE_CHECKING:
    from equicon.models.berry_pakes.model import BerryPakes

# A share is a difference of two cut-offs. Below this, rounding takes most of its digits.
_LEAST_SHARE = 1e-12


def check_inputs(model: BerryPakes) -> None:
    """Raise for keys and columns that the model cannot use."""
    table, terms = model.panel.table, model.random_terms
    remedy = "Utility falls by α times the price, so give it in levels, above the outside good's 0."
    table.refuse(model.prices <= 0, model.price_term.names[0], "is not positive", remedy)
    if model.integration == "importance" and "agents" not in model.tables:
        raise InputError(f"'{model.key}' has no importance sampling. Use \"halton\".")
    if model.demographics is not None and model.price_term.names[0] in terms.names:
        raise InputError(
            "Price sensitivity is lognormal, and demographics do not shift it. Take "
            f"'{model.price_term.names[0]}' out of 'random': it keeps its sigma."
        )
    if "agents" in model.tables and (agents := model.tables["agents"]).has("weights"):
        remedy = "Shares must rise with mean utility: use a rule with positive weights."
        agents.refuse(agents.numbers("weights") < 0, "weights", "is negative", remedy)


def check_markets(model: BerryPakes) -> None:
    """Raise for products whose shares no mean utilities can produce, or more than one can."""
    table, panel = model.panel.table, model.panel
    for label, market in zip(panel.markets.labels, model.markets, strict=True):
        if market.shares[0] <= 0:
            table.refuse(
                np.isin(np.arange(len(table)), market.rows),
                "shares",
                f"sums to {market.shares[1:].sum():.6g} in market {label}, which the draws cannot "
                f"produce with weights that sum to {market.weights.sum():.6g},",
                "Rescale the agents' weights to sum to one.",
            )
    if model.inversion == "contraction":
        return
    table.refuse(
        panel.shares < _LEAST_SHARE,
        "shares",
        f"is below {_LEAST_SHARE:g}, which the draws cannot produce within rounding,",
        "Leave those products out, or merge each with its closest rival.",
    )
    varies = np.array([not t.parameter.fixed or t.parameter.start != 0 for t in model.tastes], bool)
    identical = [g for market in model.markets for g in _alike(market, market.terms[:, varies])]
    if identical:
        raise InputError(
            f"{table.name}: these products are identical in price and in every characteristic "
            f"with a random coefficient: {_named(model, identical)}. With no logit error all "
            "consumers would choose the same one of them. Merge each group into one row with the "
            "sum of their shares, or add to 'random' a characteristic in which they differ."
        )
    unseparated = [g for market in model.markets for g in _alike(market, _seen(market, varies))]
    if unseparated:
        raise InputError(
            f"{table.name}: the draws cannot produce the shares of {_named(model, unseparated)}. "
            "These have the same price, and all draws rank them alike. Use more draws or nodes, "
            "or merge each group into one row with the sum of their shares."
        )


def doubts(model: BerryPakes) -> Iterator[str]:
    """What every fit should say about the data."""
    table = model.panel.table
    if left_out := table.frame.attrs.get("left_out"):
        yield f"The simulation left out {left_out} products whose shares were below 'least_share'."


def tied(market: Market) -> Array:
    """Which goods have the price of another."""
    same = np.diff(market.prices) <= TIED * market.prices[1:]
    return np.asarray(np.r_[same, False] | np.r_[False, same])


def _seen(market: Market, varies: Array) -> Array:
    """The characteristics, as far as the draws differ in their taste for them."""
    return np.asarray(market.terms[:, varies & (np.ptp(market.traits, axis=0) > 0)])


def _alike(market: Market, terms: Array) -> list[Array]:
    """The rows of each group of products that have one price and the same `terms`."""
    goods = np.flatnonzero(tied(market))
    same = np.isclose(terms[goods, None], terms[goods], rtol=TIED, atol=0).all(axis=2)
    same &= np.isclose(market.prices[goods, None], market.prices[goods], rtol=2 * TIED, atol=0)
    groups = {tuple(np.sort(market.rows[goods[row] - 1])) for row in same if row.sum() > 1}
    return [np.array(group) for group in sorted(groups)]


def _named(model: BerryPakes, groups: list[Array], most: int = 25) -> str:
    table = model.panel.table
    shown = [table.rows(np.isin(np.arange(len(table)), rows)) for rows in groups[:most]]
    return "; ".join(shown) + (f"; and {len(groups) - most} more groups" if groups[most:] else "")
