"""Bertrand-Nash prices: finding them, and checking that they maximise profit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from equicon.data.values.identifiers import places
from equicon.demand.responses.interface import Change, Demand, Firms, Sales
from equicon.errors import EquilibriumError, InputError
from equicon.program import Array
from equicon.solvers.equilibrium.anderson import Anderson

# In parts of a price: the last step, and the largest one that may be extrapolated.
_TOLERANCE, _TRUSTED = 1e-10, 0.05
# The search ends when this many steps have not halved the error, or this many have failed.
_PATIENCE, _SETBACKS = 100, 8
# A price this many times the highest in the data is on its way to infinity. So is one at the second
# multiple, if the steps have long ceased to shrink.
_RUNAWAY, _ADRIFT = 1e3, 3.0
# The relative change in price over which first-order conditions are differenced.
_STEP = 1e-6


class Prices(NamedTuple):
    """Prices, the sales at them and the firms' margins."""

    prices: Array
    sales: Sales
    margins: Array


@dataclass(frozen=True, eq=False)
class Game:
    """The firms' choice of prices in a market that may be changed.

    Args:
        demand: The consumers.
        change: How the market differs from the data, apart from the prices.
        firms: The owners.
        break_even: The price at which each row just covers its marginal cost and taxes.
        free: The rows whose prices the firms choose. The others stay as they are.
    """

    demand: Demand
    change: Change
    firms: Firms
    break_even: Array
    free: Array

    def at(self, prices: Array) -> Prices:
        """The outcome at any prices."""
        sales = self.demand.sales(self.change.setting(self.demand.markets.price, prices))
        return Prices(prices, sales, self.firms.retained * (prices - self.break_even))

    def equilibrium(self, start: Array, show: Callable[[str], None] | None = None) -> Prices:
        """Prices near a start that meet every first-order condition.

        Raises:
            InputError: If there seem to be none. The message names the markets and the cause.
        """
        change = self.change.setting(self.demand.markets.price, start)
        margins = self.firms.retained * (start - self.break_even)
        own = self.demand.equilibrium_prices(change, self.firms, margins, self.free)
        if own is not None:
            return self.at(own)
        observed = np.abs(self.demand.markets.prices)
        unit = _TRUSTED * np.maximum(np.abs(start), observed.mean())
        anderson, prices, good = Anderson(len(start)), start, None
        best, waited, setbacks, count = np.inf, 0, 0, 0
        while waited < _PATIENCE:
            count += 1
            try:
                outcome, steps = self._steps(prices)
            except InputError:
                if good is None or (setbacks := setbacks + 1) > _SETBACKS:
                    raise
                anderson.retreat()
                prices = (prices + good) / 2
                continue
            errors = _TRUSTED * np.abs(steps) / unit
            if show:
                show(f"step {count}, prices still move by {errors.max():.0e}")
            if errors.max() < _TOLERANCE:
                return outcome
            limit = (_RUNAWAY if waited < _PATIENCE // 3 else _ADRIFT) * observed.max()
            if (runaway := np.abs(prices + steps) > limit).any():
                raise self._failure(runaway, "profit keeps rising with some prices")
            if errors.max() > 30 * best or waited == _PATIENCE // 3:
                anderson.retreat()
            best, waited = (errors.max(), 0) if errors.max() < best / 2 else (best, waited + 1)
            good, prices = prices, unit * anderson.propose((prices + steps) / unit, steps / unit)
            prices = np.where(self.free, prices, start)
        raise self._failure(errors > errors.max() / 10, "the firms' responses do not settle")

    def not_maximal(self, outcome: Prices) -> Array:
        """The rows whose owner's profit, in their market, fails the second-order condition."""
        wrong = np.zeros(len(self.free), bool)
        for rows, full in zip(self.firms.portfolios.rows, self.hessians(outcome), strict=True):
            hessian = full[np.ix_(self.free[rows], self.free[rows])]
            size = np.sqrt(np.abs(np.diag(hessian))) + np.finfo(float).tiny ** 0.5
            scaled = (hessian + hessian.T) / np.outer(size, size)
            wrong[rows] = np.linalg.eigvalsh(scaled).max(initial=-1.0) > 1e-6
        return wrong

    def hessians(self, outcome: Prices) -> Iterator[Array]:
        """The second derivatives of each firm's profit in its own prices, in each market."""
        exact = outcome.sales.profit_hessians(self.firms, outcome.margins)
        return self._differenced(outcome) if exact is None else exact

    def _steps(self, prices: Array) -> tuple[Prices, Array]:
        try:
            outcome = self.at(prices)
            steps = outcome.sales.price_steps(self.firms, outcome.margins, self.free)
        except EquilibriumError as error:
            raise self._failure(self.free, f"at the prices tried, {error}") from None
        if (rising := ~np.isfinite(steps)).any():
            raise self._failure(rising, "some sales do not fall as their prices rise")
        return outcome, steps

    def _differenced(self, outcome: Prices) -> Iterator[Array]:
        """The Hessians of a static demand, by moving one price in every market at a time."""
        markets, firms = self.demand.markets, self.firms
        place = places(markets.codes)
        step = _STEP * np.abs(markets.prices).mean()
        base, moves = outcome.sales.profit_slopes(firms, outcome.margins), []
        game = replace(self, change=replace(self.change, beliefs="unchanged"))
        for at in range(place.max() + 1):
            _, sales, margins = game.at(outcome.prices + step * (place == at))
            moves.append((sales.profit_slopes(firms, margins) - base) / step)
        table = np.array(moves)
        return (table[np.ix_(place[rows], rows)] for rows in firms.portfolios.rows)

    def _failure(self, rows: Array, cause: str) -> InputError:
        return InputError(
            f"No equilibrium prices were found in {self.demand.markets.named(rows)}: {cause}. "
            "There may be none, if demand is inelastic or some consumers like higher prices. "
            "Check the analysis 'elasticities', and bound the sigma of price."
        )
