"""What a change is worth to the buyers of a durable good: the area under their demand.

A small rise in a price costs consumers what it adds to their bill, however they then adjust (Roy's
identity). A large change is a sum of small ones. So the market is moved from the data to the
counterfactual by parts, the consumers' problem is solved at each, and those costs are integrated.
Beliefs then decide what is bought, but never what it is worth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander

from equicon.demand.responses.durable import DurableSales
from equicon.demand.responses.interface import Change, Demand
from equicon.program import Array

# Each rule has the nodes of the one before. The first that agrees this well with it is the last.
_RULES, _TOLERANCE = (2, 3, 5, 9, 17, 33), 1e-3


class Area:
    """The gain in each market, in money for each household.

    Args:
        demand: The estimated demand, with any added rows.
        new: Its sales in the counterfactual.
        old: The sales in the data.

    Raises:
        InputError: If the change has no finite value in money.
    """

    def __init__(self, demand: Demand, new: DurableSales, old: DurableSales) -> None:
        self._change = new.change
        # A model may keep what it compiles for as long as the change exists.
        self._partly = cache(lambda part: _partly(demand, self._change, part))
        rate = cache(lambda part: self._rate(demand, new, old, part))
        rough = _integral(_RULES[0], rate)
        for coarse, fine in pairwise(_RULES):
            exact = _integral(fine, rate)
            self._nodes, self._correction, rough = coarse, exact - rough, exact
            if np.abs(self._correction).sum() <= _TOLERANCE * np.abs(exact).sum() + 1e-12:
                break
        #: Its value at the estimates.
        self.value = exact

    def near(self, demand: Demand, new: DurableSales, old: DurableSales) -> Array:
        """Its value at nearby parameters. How it moves with them is taken from the coarser rule."""
        rough = _integral(self._nodes, lambda part: self._rate(demand, new, old, part))
        return np.asarray(rough + self._correction)

    def _rate(self, demand: Demand, new: DurableSales, old: DurableSales, part: float) -> Array:
        """The gain from going further, at some part of the way."""
        markets, same = demand.markets, new.change is self._change
        change = self._partly(part) if same else _partly(demand, new.change, part)
        at_start = part == 0 and demand.original is None
        sales = new if part == 1 else old if at_start else demand.sales(change)
        assert isinstance(sales, DurableSales)
        rate = markets.total(sales.shares * (markets.prices - new.prices))
        if demand.original is not None or not new.change.is_only_in(markets.price):
            after, before = (sales.utility.gain(replace(change, part=end)) for end in (1, 0))
            offered, growth = _offered(demand, new.change, part)
            rate += sales.worth(after - before + sales.gain_in_access(offered, growth))
        return np.asarray(rate * (markets.date >= change.news))


def _partly(demand: Demand, change: Change, part: float) -> Change:
    """A part of a change. Prices move in a straight line, and so do the other terms of utility."""
    price, old = demand.markets.price, demand.markets.prices
    prices = old + part * (change.columns.get(price, old) - old)
    offered = _offered(demand, change, part)[0]
    on_sale = None if (offered == 1).all() else offered
    return replace(change.setting(price, prices), on_sale=on_sale, part=part, in_full=price)


def _offered(demand: Demand, change: Change, part: float) -> tuple[Array, Array]:
    """Each row's availability, and its slope. As a square it leaves zero smoothly."""
    everything = np.ones(len(demand.markets.codes))
    first, last = (everything * (1 if a is None else a) for a in (demand.original, change.on_sale))
    root = first + part * (last - first)
    return root**2, 2 * root * (last - first)


def _integral(count: int, function: Callable[[float], Array]) -> Array:
    """From zero to one, by the rule of Clenshaw and Curtis."""
    nodes = np.cos(np.pi * (np.arange(count) / (count - 1)))
    weights = np.linalg.solve(legvander(nodes, count - 1).T, np.eye(count)[0])
    return np.asarray(weights @ [function(part) for part in ((1 + nodes) / 2).tolist()])
