"""Sales of a durable good, where a sale today changes who is in the market tomorrow.

A firm that looks ahead needs the derivative of its later profits in each of today's prices. Those
profits are linear in the holdings that consumers carry forward. So one backward pass finds what
an owner of each kind of good is worth to each firm, which is the adjoint of the holdings' law of
motion, and no derivative of one period's shares in another period's prices is ever formed.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from equicon.demand.responses.interface import Change, Demand, Firms
from equicon.demand.responses.logit import LogitSales, ProfitsPerChoice
from equicon.errors import InputError
from equicon.program import Array


def by_state(in_market: Array, owners: Array | float) -> Array:
    """Two arrays by market and consumer as the states of a good whose owners do not buy."""
    return np.stack(np.broadcast_arrays(in_market, owners), axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class DurableSales(LogitSales):
    """Logit sales to consumers who keep what they buy. The states after the first are owners'.

    Args:
        node_weights: What a purchase adds to each owner's state, by row, consumer and state.
        survival: For each market, the share of the last period's owners, per household, that
            are still owners when it begins.
        discount: The discount factor.
        option: What later chances to buy are worth, by market, consumer and state.
        variety: If the log of the number of products enters utility, gives its coefficient.
    """

    reservation: Array
    stock: Array
    node_weights: Array
    survival: Array
    discount: float
    option: Array
    variety: Callable[[], Array] | None = None

    def margins(self, firms: Firms) -> Array:
        if not firms.forward:
            return super().margins(firms)
        margins = np.empty(len(self.shares))

        def solve(rows: Array, later: ProfitsPerChoice) -> Array:
            gains = self.shares[rows] + self.marginal_profits(later, rows)
            margins[rows] = self.margins_in(rows, firms, gains)
            return np.asarray(margins[rows])

        self._later_profits(firms, solve)
        return margins

    def profits(self, firms: Firms, margins: Array) -> ProfitsPerChoice:
        now = super().profits(firms, margins)
        if not firms.forward:
            return now
        later = self._later_profits(firms, lambda rows, _: margins[rows])
        return ProfitsPerChoice(*(a + b for a, b in zip(now, later, strict=True)))

    def lasting_slopes(self, column: str, outlook: Callable[[Array], Array]) -> tuple[Array, Array]:
        """As `own_and_total_slopes`, but in the log of a column that stays changed for a product.

        `outlook` is that of `ForwardDemand`.
        """
        markets, choice, values = self.markets, self.choice, self.markets.table.numbers(column)
        codes, kappa = markets.codes, choice.nesting_ratio
        option = outlook(choice.chance * self.utility.slope(column, self.change) * values[:, None])
        mixes = (self.node_weights, self._nest_mix, self._mix[codes])
        product, nest, overall = ((mix * option[..., 1:]).sum(axis=2) for mix in mixes)
        undecided = (self.stock * self.hazard.slope(self.odds))[codes]
        more = (undecided * (overall[..., None] - option)).sum(axis=2)
        taken = self.buyers[codes] * ((1 + kappa) * product - kappa * nest - overall)
        weights, (own, total) = self.weights[codes], self.own_and_total_slopes(column)
        own = own * values + (weights * choice.chance * (more + taken)).sum(axis=1)
        return own, total * values + (weights * more).sum(axis=1)

    def surplus(self) -> Array:
        """The lifetime worth of a period's purchases, net of prices and of goods given up.

        That is what the chance to buy is worth over waiting, and the later chances that it uses up.
        Those have a value in money only if utility is linear in price.
        """
        over_waiting = self.surplus_over_waiting()
        if not self.utility.is_linear_in_price:
            return over_waiting
        used = (self.stock * self.option).sum(axis=2) - self._outlook
        return np.asarray(over_waiting + (self.weights * used / self.money).sum(axis=1))

    def surplus_over_waiting(self) -> Array:
        """The compensating variation for closing the market, by surprise, for one period."""
        self._check_money()
        return super().surplus()

    def worth(self, gain: Array) -> Array:
        self._check_money()
        return super().worth(gain)

    def gain_in_access(self, offered: Array, growth: Array) -> Array:
        """The slope of utility, by row and consumer, as the rows' availability grows."""
        gain = np.divide(growth, offered, out=np.zeros(len(growth)), where=offered > 0)[:, None]
        if self.variety is None:
            return gain
        count = self.markets.total(growth) / self.markets.total(offered)
        return np.asarray(gain + self.variety() * count[self.markets.codes, None])

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        """The changes in the consumers' value function, if utility is linear in price."""
        if not self.utility.is_linear_in_price:
            return {}
        self._check_money()
        markets, rate = self.markets, self.weights / self.money
        # What is left when the data end is worth what consumers then expect of it.
        outlook = self._outlook - before._outlook
        left, carried = markets.ends[:, None] * outlook, ~markets.ends[:, None] * outlook
        # A region that begins after the news hears of it then.
        hears = (markets.date == news) | markets.begins
        gained = self._value - before._value
        return {
            "expected_surplus_change": self.overall(hears * (rate * gained).sum(axis=1), news),
            "realised_surplus_change": self.overall((rate * (gained - carried)).sum(axis=1), news),
            "of_which_beyond_data": self.overall((rate * left).sum(axis=1), news),
        }

    def overall(self, money: Array, news: int) -> float:
        """The present value at a date, of the money for each household from then on."""
        return float(np.polyval(self.markets.by_date_from(money, news)[::-1], self.discount))

    def surplus_notes(self) -> list[str]:
        if self.utility.is_linear_in_price:
            return [
                "Surplus is money for each household: the lifetime worth of a period's purchases, "
                "net of their prices."
            ]
        return [
            "Utility is not linear in price, so surplus is the compensating variation for having "
            "to wait a period, found numerically: the most that a household would pay on top of "
            "the period's prices."
        ]

    @cached_property
    def _mix(self) -> Array:
        """How a period's purchases spread over the owners' states."""
        return self.markets.total(self.choice.chance[..., None] * self.node_weights)

    @cached_property
    def _nest_mix(self) -> Array:
        """The same for the purchases in each row's nest, or zero if there are no nests."""
        if (nests := self.choice.nests) is None:
            return np.zeros((len(self.node_weights), 1, 1))
        return np.asarray(
            nests.total(self.choice.within[..., None] * self.node_weights)[nests.codes]
        )

    @cached_property
    def _value(self) -> Array:
        """What this and all later chances to buy are worth, before a period's choices."""
        return np.asarray((self.stock * self.option).sum(axis=2) + self.gains)

    @cached_property
    def _outlook(self) -> Array:
        """What the later chances are worth after them."""
        kept = ((self.stock - self.purchases) * self.option).sum(axis=2)
        return np.asarray(kept + self.buyers * (self._mix * self.option[..., 1:]).sum(axis=2))

    def _later_profits(
        self, firms: Firms, margins: Callable[[Array, ProfitsPerChoice], Array]
    ) -> ProfitsPerChoice:
        """What each choice adds to the later profits of a row's owner.

        `margins` gives those of one market's rows, from what they add to later profits.
        """
        self.refuse_lasting_price("Forward pricing", ', or use pricing = "myopic"')
        markets, choice, chance = self.markets, self.choice, self.hazard.chance(self.odds)
        moves = [(self.stock * f(self.odds))[..., 1:] for f in self.hazard[1:3]]
        found = np.zeros((len(ProfitsPerChoice._fields), *choice.value.shape))
        owners = np.array([firms.ids, *firms.claims])
        ids, *claims = np.unique(owners, return_inverse=True)[1].reshape(owners.shape)
        # By firm, consumer and state: the later profit from an owner, less that from a non-owner.
        worth = np.zeros((len(np.unique(owners)), *self._mix.shape[1:]))
        for t, rows in reversed(list(enumerate(markets.rows))):
            mixes = self.node_weights[rows], self._nest_mix[rows], self._mix[t]
            states = (*mixes, moves[0][t], moves[1][t])
            found[:, rows] = [(worth[ids[rows]] * weight).sum(axis=2) for weight in states]
            earned = margins(rows, ProfitsPerChoice(*found[:, rows]))[:, None] * choice.chance[rows]
            buyer = (worth * self._mix[t]).sum(axis=2)
            for claim in claims or [ids]:
                np.add.at(buyer, claim[rows], earned)
            owner, entrant = chance[t, :, 1:], chance[t, :, :1]
            worth = (owner - entrant) * buyer[..., None] + (1 - owner) * worth
            growth = 0.0 if markets.begins[t] else markets.size[t] / markets.size[t - 1]
            worth *= self.discount * self.survival[t] * growth
        return ProfitsPerChoice(*found)

    def _check_money(self) -> None:
        self.refuse_lasting_price("Surplus in money")
        if (self.money[self.weights > 0] <= 0).any():
            raise InputError(
                "Surplus in money needs every consumer to dislike higher prices, and some do not. "
                "Bound the sigma of price."
            )

    def refuse_lasting_price(self, what: str, otherwise: str = "") -> None:
        """Raise if the price paid gives utility in every period."""
        if term := self.utility.lasting_price:
            raise InputError(
                f"{what} needs a price that is paid once, but '{term}' gives utility in every "
                f"period. Take it out of 'linear'{otherwise}."
            )


@dataclass(frozen=True, eq=False)
class ForwardDemand(Demand):
    """The demand of consumers who weigh a purchase against waiting."""

    dynamic: ClassVar[bool] = True
    takes_copies: ClassVar[bool] = True

    @abstractmethod
    def sales(self, change: Change) -> DurableSales: ...

    @abstractmethod
    def outlook(self, gain: Array) -> Array:
        """What a lasting gain in one product adds to `option`, by its row, consumer and state.

        `gain` is what each row would itself add to the inclusive value, by row and consumer. The
        law of motion that consumers believe in stays as it is.
        """

    def lasting_slopes(self, column: str) -> tuple[Array, Array]:
        """The derivatives of a row's share, and of the total, in the log of a lasting change."""
        assert isinstance(self.observed, DurableSales)
        return self.observed.lasting_slopes(column, self.outlook)
