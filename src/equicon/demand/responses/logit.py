"""The sales of logit consumers, and their exact derivatives.

Consumer type i buys with probability B_i, which depends on the inclusive value, and then takes
product j with probability P_ij. So s_j = Σ_i w_i B_i P_ij. With Q_ik the chance of k within its
nest and κ = ρ / (1 − ρ), the derivative of P_ij in the value v_ik of product k is

    P_ij [(1 + κ) 1{j = k} − κ Q_ik 1{same nest} − P_ik].
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import leggauss

from equicon.demand.responses.choice import LOGISTIC, Choice, Hazard
from equicon.demand.responses.interface import Change, Firms, Sales
from equicon.demand.responses.markets import Groups, Markets
from equicon.demand.responses.utility import Utility
from equicon.errors import InputError
from equicon.program import Array
from equicon.program.threads import cached

# The exp-sinh rule for an integral over all positive rises in price, relative to the mean price.
_SPACING = 1 / 8
_NODES = np.arange(-3.25, 5.3, _SPACING)
_RISES = np.exp(np.pi / 2 * np.sinh(_NODES))
_WEIGHTS = _SPACING * np.pi / 2 * np.cosh(_NODES) * _RISES


class ProfitsPerChoice(NamedTuple):
    """What a consumer's choice is worth to the owner of a row, by row and consumer."""

    #: If she buys that row; something in its nest; and anything.
    own: Array
    nest: Array
    overall: Array
    #: What the firm forgoes by her buying, differentiated once and twice in the inclusive value.
    forgone_slope: Array
    forgone_curvature: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LogitSales(Sales):
    """Sales when buyers choose among the products by a logit, which may be nested.

    Args:
        markets: The markets.
        change: How they differ from the data.
        utility: How the values of the products move with their columns.
        choice: The values of the products, after the change.
        weights: The weight of each consumer in each market.
        reservation: The value of not buying, by market, consumer and state. The first state is to
            own nothing. It is infinite in a state in which nobody buys.
        stock: The share of a consumer type that begins the period in each state.
        hazard: The chance of buying.
    """

    markets: Markets
    change: Change
    utility: Utility
    choice: Choice
    weights: Array
    reservation: Array | float = 0.0
    stock: Array | float = 1.0
    hazard: Hazard = LOGISTIC

    @property
    def prices(self) -> Array:
        """The price of each row."""
        return self.change.columns.get(self.markets.price, self.markets.prices)

    @cached
    def odds(self) -> Array:
        """The inclusive value less the value of not buying, by market, consumer and state."""
        return np.asarray(self.choice.inclusive_value[..., None] - self.reservation)

    @cached
    def purchases(self) -> Array:
        """The share of a consumer type that is in each state and buys."""
        return np.asarray(self.stock * self.hazard.chance(self.odds))

    @cached
    def buyers(self) -> Array:
        """B: the share of a consumer type that buys, by market and consumer."""
        return np.asarray(self.purchases.sum(axis=2))

    @cached
    def shares(self) -> Array:
        bought = (self.weights * self.buyers)[self.markets.codes] * self.choice.chance
        return np.asarray(bought.sum(axis=1))

    def slopes(self, rows: Array, column: str) -> Array:
        market, choice = self.markets.codes[rows[0]], self.choice
        chance, buyers = choice.chance[rows], self.buyers[market]
        weighted_slope = self._weighted_slope(column)[rows]
        matrix = np.diag((1 + choice.nesting_ratio) * (weighted_slope @ buyers))
        matrix += chance * (self._buyers_slope[market] - buyers) @ weighted_slope.T
        if choice.nests is not None:
            within = choice.within[rows] * buyers @ weighted_slope.T
            matrix -= choice.nesting_ratio * choice.same_nest(rows) * within
        return np.asarray(matrix)

    def own_and_total_slopes(self, column: str) -> tuple[Array, Array]:
        choice, codes = self.choice, self.markets.codes
        weighted_slope = self._weighted_slope(column)
        taken = 1 - choice.chance
        if choice.nests is not None:
            taken = taken + choice.nesting_ratio * (1 - choice.within)
        total = weighted_slope * self._buyers_slope[codes]
        own = weighted_slope * self.buyers[codes] * taken + total * choice.chance
        return own.sum(axis=1), total.sum(axis=1)

    def profit_slopes(self, firms: Firms, margins: Array) -> Array:
        lost = self.marginal_profits(self.profits(firms, margins), slice(None))
        return np.asarray(self.shares * firms.retained + lost)

    def price_steps(self, firms: Firms, margins: Array, free: Array) -> Array:
        """The steps of the fixed point of Morrow and Skerlos (2011)."""
        markets = self.markets
        direct = (self._weighted_slope(markets.price) * self.buyers[markets.codes]).sum(axis=1)
        direct *= (1 + self.choice.nesting_ratio) * firms.retained
        with np.errstate(all="ignore"):
            steps = np.where(direct < 0, -self.profit_slopes(firms, margins) / direct, np.nan)
        return np.asarray(np.where(free, steps, 0.0))

    def profit_hessians(self, firms: Firms, margins: Array) -> Iterator[Array]:
        markets, choice, kappa = self.markets, self.choice, self.choice.nesting_ratio
        profits, shape = self.profits(firms, margins), choice.value.shape
        first, second = (
            np.broadcast_to(self.utility.slope(markets.price, self.change, order), shape)
            for order in (1, 2)
        )
        bends = self._over_states(self.hazard.curvature(self.odds))
        retained = firms.retained * np.ones(len(margins))
        for rows in firms.portfolios.rows:
            market = markets.codes[rows[0]]
            own = ProfitsPerChoice(*(part[rows] for part in profits))
            buyers, more = self.buyers[market], self._buyers_slope[market]
            net_margin, gain = self._net_margin(own), self._gain(own, rows)
            weighted_slope = self._weighted_slope(markets.price)[rows]
            moved = choice.chance[rows] * first[rows]
            weighted = self.weights[market] * choice.chance[rows] * gain
            hessian = np.diag((weighted * ((1 + kappa) * first[rows] ** 2 + second[rows])).sum(1))
            common = more * net_margin - gain + bends[market] * own.overall - own.forgone_curvature
            hessian += weighted_slope * common @ moved.T
            hessian += weighted_slope @ (moved * (more - buyers) * net_margin).T
            if choice.nests is not None:
                shifted = choice.within[rows] * first[rows]
                mixed = (1 + kappa) * buyers * shifted * (own.own - own.nest)
                nested = weighted_slope * gain @ shifted.T + weighted_slope @ mixed.T
                hessian -= kappa * choice.same_nest(rows) * nested
            direct = retained[rows, None] * self.slopes(rows, markets.price)
            yield hessian + direct + direct.T

    def profits(self, firms: Firms, margins: Array) -> ProfitsPerChoice:
        """What each row's owner earns from a consumer's choice."""
        choice, own = self.choice, margins[:, None]
        overall = firms.portfolios.total(choice.chance * own)[firms.portfolios.codes]
        nest = nothing = np.zeros_like(own)
        if choice.nests is not None:
            lines = Groups(choice.nests.codes, firms.ids)
            nest = lines.total(choice.within * own)[lines.codes]
        return ProfitsPerChoice(own, nest, overall, nothing, nothing)

    def marginal_profits(self, profits: ProfitsPerChoice, rows: Array | slice) -> Array:
        """The derivative, in the price of each of some rows, of what its owner has at stake."""
        weighted_slope = self._weighted_slope(self.markets.price)[rows]
        return np.asarray((weighted_slope * self._gain(profits, rows)).sum(axis=1))

    def surplus(self) -> Array:
        """The mean compensating variation for the loss of the market's products.

        That is the area under total sales as all prices rise by the same amount. If utility is
        linear in price it is the expected gain in utility, over the utility of a unit of money.
        """
        return self._compensation

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        if self.utility.is_linear_in_price:
            return super().surplus_changes(before, news)
        # The area under demand then depends on the path. On the straight one from the old prices
        # to the new, a small rise costs consumers exactly what it adds to their bill.
        moves, gained = self.prices[: len(before.prices)] - before.prices, 0.0
        for node, weight in zip(*leggauss(8), strict=True):
            shares = before.at(before.prices + moves * (1 + node) / 2).shares
            gained -= weight / 2 * self.overall(before.markets.total(shares * moves), news)
        if len(moves) < len(self.prices) or not self.change.is_only_in(self.markets.price):
            between = before.at(before.prices + moves)
            gained += self.overall(self.surplus() - between.surplus(), news)
        return {"mean_surplus_change": gained}

    def worth(self, gain: Array) -> Array:
        """The derivative of that compensation along a gain in utility, by row and consumer."""

        def mean(sales: LogitSales) -> Array:
            return self.markets.total(sales.choice.chance * gain)

        if self.utility.is_linear_in_price:
            return np.asarray((self.weights * self.buyers * mean(self) / self.money).sum(axis=1))
        return self._over_rises(lambda dearer: dearer._buyers_slope * mean(dearer), every=2)

    def at(self, prices: Array) -> Self:
        """The sales at other prices, if the value of not buying and the stock stay as they are."""
        change = self.change.setting(self.markets.price, prices)
        value = self._unchanged_value + self.utility.gain(change)
        return replace(self, change=change, choice=replace(self.choice, value=value))

    def surplus_notes(self) -> list[str]:
        linear = self.utility.is_linear_in_price
        return super().surplus_notes() + money_notes(self.liking_higher_prices, linear=linear)

    @property
    def liking_higher_prices(self) -> Array:
        """The share of each market's consumers to whom money is worth nothing, or less."""
        return np.asarray((self.weights * (self.money <= 0)).sum(axis=1))

    @cached
    def money(self) -> Array:
        """The utility of a unit of money at what she would buy, by market and consumer."""
        slope = self.utility.slope(self.markets.price, self.change)
        return -self.markets.total(self.choice.chance * slope)

    @cached
    def gains(self) -> Array:
        """The utility that the market's products add, by market and consumer."""
        return self._over_states(self.hazard.gain(self.odds))

    @cached
    def _compensation(self) -> Array:
        if self.utility.is_linear_in_price:
            return np.asarray((self.weights * self.gains / self.money).sum(axis=1))
        return self._over_rises(lambda dearer: dearer.buyers)

    def _over_rises(self, sold: Callable[[Self], Array], every: int = 1) -> Array:
        """The area under some sales, by market and consumer, as all prices rise by one amount.

        A coarser rule takes only `every` so many nodes.
        """
        markets = self.markets
        area, size, scale = np.zeros(len(markets.labels)), 0.0, np.abs(self.prices).mean()
        for rise, weight in scale * np.c_[_RISES, every * _WEIGHTS][::every]:
            try:
                dearer = self.at(self.prices + rise)
            except InputError:
                break
            pieces = weight * self.weights * sold(dearer)
            area, size = area + pieces.sum(axis=1), size + np.abs(pieces).sum()
            if rise > scale and np.abs(pieces).sum() <= 1e-11 * size:
                return np.asarray(area)
        raise InputError(
            "Surplus in money is not finite: the demand of some consumers does not die out as "
            "prices rise. With a log price, every consumer's coefficient must be well below -1. "
            f'Bound the sigma of price, or estimate with price = "{markets.price}".'
        )

    @cached
    def _unchanged_value(self) -> Array:
        return np.asarray(self.choice.value - self.utility.gain(self.change))

    def _over_states(self, values: Array) -> Array:
        return np.asarray((self.stock * values).sum(axis=2))

    @cached
    def _buyers_slope(self) -> Array:
        return self._over_states(self.hazard.slope(self.odds))

    @cached
    def _weighted_slopes(self) -> dict[str, Array]:
        return {}

    def _weighted_slope(self, column: str) -> Array:
        """w_i P_ik times the derivative of v_ik in the column, by row and consumer."""
        if column not in self._weighted_slopes:
            weighted = self.weights[self.markets.codes] * self.choice.chance
            self._weighted_slopes[column] = weighted * self.utility.slope(column, self.change)
        return self._weighted_slopes[column]

    def _net_margin(self, profits: ProfitsPerChoice) -> Array:
        """What the owner gains from a buyer as v_ik rises, over P_ik."""
        kappa = self.choice.nesting_ratio
        return np.asarray((1 + kappa) * profits.own - kappa * profits.nest - profits.overall)

    def _gain(self, profits: ProfitsPerChoice, rows: Array | slice) -> Array:
        """The same from a consumer, who may or may not buy."""
        market = self.markets.codes[rows]
        entering = self._buyers_slope[market] * profits.overall - profits.forgone_slope
        return np.asarray(self.buyers[market] * self._net_margin(profits) + entering)


def money_notes(liking_higher_prices: Array, *, linear: bool) -> list[str]:
    """What a reader should know of surplus, if utility is `linear` in price or is not."""
    notes = []
    if share := liking_higher_prices.mean():
        notes.append(
            f"{share:.2%} of consumers like higher prices, so their surplus has the wrong sign."
        )
    if not linear:
        notes.append(
            "Utility is not linear in price, so surplus is the compensating variation, found "
            "numerically: the most that a household would pay on top of the prices. A change "
            "in prices is valued by the area under demand between the old and the new ones."
        )
    return notes
