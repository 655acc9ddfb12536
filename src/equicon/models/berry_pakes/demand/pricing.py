"""Bertrand prices in one market without logit errors.

With finitely many draws, a share's derivative jumps wherever a good enters a draw's envelope, and a
product may stop selling. A best price often lies on such a kink, where no first-order condition has
a root. So each price takes Newton steps within a radius of its own, which shrinks whenever the step
changes sign, and profit's curvature is measured across many kinks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from equicon.errors import InputError
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.program import Array

# In parts of a price: the first radius, the largest, and the step that ends the search. The first
# is small, so that a search from the equilibrium at nearby parameters stays with that equilibrium.
_FIRST, _WIDEST, _TOLERANCE = 1e-5, 0.05, 1e-10
_PATIENCE, _MOST_STEPS = 100, 1500
# A deviation that gains less than this part of the market's profit is put down to the draws.
_SLACK = 1e-4
# Curvature is measured over a move that would cost this part of a firm's profit if demand were
# linear. For a single product, that is 5% of its margin.
_LOSS = 0.0025


@dataclass(frozen=True, eq=False)
class MarketGame:
    """The firms of one market. Arrays have an entry for each row of the data."""

    #: The consumers' choices when the price terms move from where they are now.
    choices: Callable[[Array], Any]
    owners: Array
    #: The part of a rise in price that the firm keeps, and its margins now.
    retained: Array
    margins: Array
    #: The price term's derivative in the price.
    unit: float

    def equilibrium(self, free: Array, where: str) -> Array:
        """The moves of the `free` prices that lead to an equilibrium.

        Raises:
            InputError: If the search finds none. The message names the market by `where`.
        """
        moves, last = np.zeros((2, len(free)))
        radius, age = np.full(len(free), _FIRST), 0
        for _ in range(_MOST_STEPS):
            choice = self.choices(self.unit * moves)
            rows, prices = choice.market.rows, choice.market.prices[1:] / self.unit
            margins = self.margins[rows] + self.retained[rows] * moves[rows]
            wanted = self._newton(choice, margins, free[rows]) / prices
            radius[rows] *= np.where(wanted * last[rows] < 0, 0.5, 1.0)
            step = np.clip(wanted, -radius[rows], radius[rows])
            if np.abs(step).max() < _TOLERANCE:
                slack = self._slack(choice)
                if self._best_deviation(rows, moves, np.clip(wanted, -0.5, 0.5) * prices) <= slack:
                    return moves
                radius[:], age = _WIDEST, 0
            growing = (step != wanted) & (wanted * last[rows] > 0)
            # A search that lasts is circling among kinks, and its radii are forced down.
            widest, age = _WIDEST * 0.95 ** max(age - _PATIENCE, 0), age + 1
            radius[rows] = np.minimum(radius[rows] * np.where(growing, 1.3, 1.0), widest)
            last[rows] = np.where(wanted * last[rows] < 0, 0.0, step)
            moves[rows] += step * prices
        raise InputError(
            f"No equilibrium prices were found in {where}: the firms' responses do not settle. "
            "Without logit errors there may be none, where a firm gains by undercutting a close "
            'rival. Use more draws, or estimate with inversion = "contraction".'
        )

    def hessian(self, owned: Array) -> Array:
        """The curvature of a firm's profit, along the principal axes of its demand's slopes."""
        here = self.choices(np.zeros(len(self.margins)))
        goods = np.flatnonzero(np.isin(here.market.rows, owned))
        rows, level = here.market.rows[goods], self._profit(owned, np.zeros(len(self.margins)))
        values, vectors = np.linalg.eigh(-self.unit * here.in_prices[np.ix_(goods + 1, goods + 1)])
        hessian = np.zeros((len(owned), len(owned)))
        for value, vector in zip(values, vectors.T, strict=True):
            if value > 1e-12 * values.max() and level > 0:
                moves, room = np.zeros(len(self.margins)), here.market.prices[goods + 1] / self.unit
                length = min(np.sqrt(_LOSS * level / value), 0.5 / np.abs(vector / room).max())
                moves[rows] = length * vector
                bend = self._profit(owned, moves) + self._profit(owned, -moves) - 2 * level
                bend -= 2 * self._slack(here)
                hessian += bend / length**4 * np.outer(moves[owned], moves[owned])
        return hessian

    def _best_deviation(self, rows: Array, moves: Array, steps: Array) -> float:
        """The most that one firm gains by taking all or part of its steps alone."""
        gains = [0.0]
        for owner in np.unique(self.owners[rows[np.abs(steps) > 1e-8 * np.abs(moves[rows]).max()]]):
            own, alone = self.owners[rows] == owner, np.zeros(len(moves))
            alone[rows[own]], level = steps[own], self._profit(rows[own], moves)
            gains += [self._profit(rows[own], moves + alone / k) - level for k in (1, 3, 10)]
        return max(gains)

    def _slack(self, choice: Envelope) -> float:
        return float(_SLACK * np.abs(self.margins[choice.market.rows]) @ choice.shares[1:])

    def _profit(self, owned: Array, moves: Array) -> float:
        choice = self.choices(self.unit * moves)
        rows = choice.market.rows
        margins = (self.margins + self.retained * moves)[rows] * np.isin(rows, owned)
        return float(margins @ choice.shares[1:])

    def _newton(self, choice: Envelope, margins: Array, free: Array) -> Array:
        """The step to the equilibrium of a linear demand."""
        rows, slopes = choice.market.rows, self.unit * choice.in_prices[1:, 1:]
        together = self.owners[rows, None] == self.owners[rows]
        gradient = self.retained[rows] * choice.shares[1:] + margins @ (together * slopes)
        direct = self.retained[rows, None] * slopes
        steps, sold = np.zeros(len(rows)), np.diag(slopes) < 0
        size = np.sqrt(-np.diag(direct)[moving := free & sold])
        hessian = (direct + together * direct.T)[np.ix_(moving, moving)] / np.outer(size, size)
        steps[moving] = np.linalg.lstsq(hessian, -gradient[moving] / size)[0] / size
        if len(unsold := np.flatnonzero(free & ~sold)):
            # A product that sells nothing comes back if its first sales would add to profit.
            entry = choice.entry(unsold + 1)
            cut = np.maximum(entry.shortfall, 0.0) / (entry.alpha * self.unit)
            gain = (together[unsold] * entry.lead[:, 1:]) @ margins - cut
            steps[unsold] = np.where(gain > 0, -cut - gain / 4, 0.0)
        return steps
