"""One market, with its products in order of price, as the cut-offs (15) need them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equicon.program import Array

#: Prices this close, relative to their size, are tied.
TIED = 1e-9
# Between tied products (15) divides by zero. Each is taken to cost this part more than the one
# before, so that the one draw that is indifferent between them is split by price sensitivity.
# All draws are indifferent between twins, which so get the same mean utility to within this gap.
_TIE_BREAK = 1e-6


@dataclass(frozen=True, eq=False)
class Market:
    """Arrays over goods have the outside good first, and then the products from the cheapest.

    `theta`, wherever it appears, is the horizontal tastes followed by the standard deviation of
    log price sensitivity.
    """

    #: Each product's row in the table.
    rows: Array
    prices: Array
    shares: Array
    #: By good and taste: the characteristic that the taste is for.
    terms: Array
    #: By draw and taste: the node or demographic that the taste multiplies.
    traits: Array
    weights: Array

    @staticmethod
    def of(
        rows: Array, prices: Array, shares: Array, terms: Array, traits: Array, weights: Array
    ) -> Market:
        """The market of some rows of a table's `prices`, `shares` and `terms`."""
        rows = rows[np.argsort(prices[rows], kind="stable")]
        return Market(
            rows,
            np.r_[0.0, prices[rows]],
            np.r_[weights.sum() - shares[rows].sum(), shares[rows]],
            np.vstack([np.zeros(terms.shape[1]), terms[rows]]),
            traits,
            weights,
        )

    def __len__(self) -> int:
        return len(self.prices)

    @cached_property
    def slots(self) -> Array:
        """Each product's place among the market's rows, which is how a program orders them."""
        return np.argsort(np.argsort(self.rows))

    @cached_property
    def gaps(self) -> Array:
        """The denominators of (15): at [j, k], how much dearer good k is than good j."""
        # A tie is broken in the prices themselves, so that the gaps of three goods add up.
        tied = np.diff(self.prices) <= TIED * self.prices[1:]
        prices = self._raised(np.where(tied, _TIE_BREAK, TIED / 2))
        # No cut-off lies between a good and itself, so any divisor serves there.
        return np.asarray(prices - prices[:, None] + np.diag(_TIE_BREAK * prices + (prices == 0)))

    @cached_property
    def closest(self) -> float:
        """The smallest gap between two prices, relative to the dearer."""
        return float((np.diagonal(self.gaps, 1) / self.prices[1:]).min())

    @cached_property
    def tied(self) -> Array:
        """Which goods have the price of another."""
        same = np.diff(self.prices) <= TIED * self.prices[1:]
        return np.asarray(np.r_[same, False] | np.r_[False, same])

    def twins(self, tastes: Array) -> list[Array]:
        """The rows of each group of goods that have one price, and that all draws rank alike.

        `tastes` marks the tastes that are not fixed at zero.
        """
        goods = np.flatnonzero(self.tied)
        terms = np.c_[self.prices, self.terms[:, tastes & (np.ptp(self.traits, axis=0) > 0)]][goods]
        same = np.isclose(terms[:, None], terms, rtol=2 * TIED, atol=0).all(axis=2)
        groups = {tuple(np.sort(self.rows[goods[row] - 1])) for row in same if row.sum() > 1}
        return [np.array(group) for group in sorted(groups)]

    def deviations(self, theta: Array) -> Array:
        """By draw and good: what the horizontal tastes add to mean utility."""
        return np.asarray((self.traits * theta[:-1]) @ self.terms.T)

    def spread(self, least: float) -> Market:
        """The market with prices raised until each exceeds the last by a share of `least`."""
        return replace(self, prices=self._raised(least))

    def _raised(self, least: Array | float) -> Array:
        """The lowest prices, no lower than these, whose relative gaps are at least `least`."""
        slack = self.prices - np.r_[0.0, np.cumsum(least * self.prices[1:])]
        return np.asarray(self.prices + (np.maximum.accumulate(slack) - slack))
