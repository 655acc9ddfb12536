"""Each good's utility as a line in price sensitivity α, and which lines are ever the highest."""

from __future__ import annotations

import numpy as np
from scipy.optimize import isotonic_regression

from equicon.models.berry_pakes.data.market import Market
from equicon.program import Array


class Lines:
    """The lines of all draws of one market, with all that does not depend on the mean utilities."""

    def __init__(self, market: Market, theta: Array) -> None:
        #: By draw and good: what the horizontal tastes add to mean utility.
        self.deviations = market.deviations(theta)
        tastes, terms, self._prices = market.traits * theta[:-1], market.terms, market.prices[1:]
        # A last good, far dearer and no better, takes all negative cut-offs into one near zero.
        self._gaps = np.append(np.diagonal(market.gaps, 1), 1e9 * self._prices[-1])
        self._weights = np.tile(self._gaps, len(tastes))
        self._reach = np.abs(terms[1:]) @ np.abs(tastes).max(axis=0)
        # Their product is the negative of the cut-offs between neighbours in price. The first two
        # rows of the second are left for the draws' shift and the mean utilities.
        self._draws = np.column_stack([np.arange(len(tastes)), np.ones(len(tastes)), tastes])
        self._falls = np.zeros((self._draws.shape[1], len(market)))
        self._falls[2:, :-1] = -np.diff(terms.T) / self._gaps[:-1]

    def on_envelope(self, delta: Array) -> Array:
        """The flat positions of the goods that sell, by draw and in order of price (footnote 15).

        Wherever the cut-offs between neighbours in price are out of order, the good between them is
        dropped and they are pooled. That is isotonic regression, with the price gaps as weights.
        One regression serves many draws, if each one's cut-offs are shifted clear of the last's.
        """
        highest = (self._reach + np.abs(delta[1:])) / self._prices + 1e-100
        shift, falls, cells = 2 * highest.max(), self._falls.copy(), []
        falls[0], falls[1, :-1] = shift, (delta[:-1] - delta[1:]) / self._gaps[:-1]
        # A shift costs digits, so a good that is nearly free leaves room for fewer draws at a time.
        count = int(np.fmax(1e5 * highest[len(highest) // 2] / shift, 1))
        for first in range(0, len(self._draws), count):
            draws = self._draws[first : first + count].copy()
            draws[:, 0] -= first
            rising = (draws @ falls).ravel()
            pooled = isotonic_regression(rising, weights=self._weights[: len(rising)])
            cells.append(first * len(delta) + pooled.blocks[:-1])
        return np.concatenate(cells)
