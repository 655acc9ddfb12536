"""Sales at any prices and characteristics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import exp1

from equicon.data.formulas.design import Design
from equicon.demand.responses import (
    Change,
    Choice,
    Demand,
    DurableSales,
    ForwardDemand,
    Hazard,
    Terms,
    Utility,
)
from equicon.demand.responses.durable import by_state
from equicon.errors import EquilibriumError, InputError
from equicon.models.melnikov.data import Data
from equicon.models.melnikov.data.approximation import Interval
from equicon.models.melnikov.data.hazards import hazard_of, in_market
from equicon.models.melnikov.data.processes import refitted
from equicon.models.melnikov.estimation.adoption import solve_threshold
from equicon.program import Array

_STEP = 1e-4


def _slope(odds: Array) -> Array:
    odds = np.minimum(odds, 50.0)
    return np.asarray(np.exp(odds - np.exp(odds)))


def _gain(odds: Array) -> Array:
    """E max(0, odds + ε). Far below zero the closed form loses all its digits."""
    x = np.clip(odds, -15.0, 50.0)
    return np.where(odds < -15, hazard_of(-odds), odds.clip(-15) + np.euler_gamma + exp1(np.exp(x)))


#: The hazard (3.22) as a function of r − W(r).
EXTREME_VALUE = Hazard(
    lambda odds: hazard_of(-odds),
    _slope,
    lambda odds: -_slope(odds) * np.expm1(np.minimum(odds, 50.0)),
    _gain,
)


class StoppingSales(DurableSales):
    """Sales whose `weights` are each period's observed sales over the predicted ones."""

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        # What consumers expect of the whole future must not carry one period's error in sales.
        new, old = (replace(sales, weights=np.ones_like(self.weights)) for sales in (self, before))
        even = DurableSales.surplus_changes(new, old, news)
        expected = {name: even[name] for name in even if name.startswith("expected")}
        return super().surplus_changes(before, news) | expected


@dataclass(frozen=True, eq=False)
class StoppingDemand(ForwardDemand):
    """Households in the market buy the best product if it is worth more than waiting.

    Each row keeps the ratio of its observed to its predicted sales, so no change gives the data.
    """

    data: Data

    def sales(self, change: Change) -> StoppingSales:
        markets, params = self.markets, self.params
        value = change.offered(self._value + self._utility.gain(change))
        since, choice = markets.date >= change.news, Choice.of(self, value)
        waiting = self._waiting + since * self._waiting_change(choice.inclusive_value[:, 0], change)
        choice = Choice.of(self, np.where(since[markets.codes, None], value, self._observed_value))
        hazard, breakdown = hazard_of(waiting - choice.inclusive_value[:, 0]), params["breakdown"]
        rate = in_market(hazard, markets.size, self.values["in_market"], breakdown, ~markets.begins)
        households = markets.size / self._errors
        # A new good cannot break in its first period, so it counts for more than an old one.
        lasting = max(1 - breakdown, 1e-9)
        never = params["outside_flow"] / (1 - params["discount"])
        return StoppingSales(
            markets=markets,
            change=change,
            utility=self._utility,
            choice=choice,
            weights=self._errors[:, None],
            hazard=EXTREME_VALUE,
            reservation=by_state(waiting[:, None], np.inf),
            stock=by_state(rate[:, None], 1 - rate[:, None]),
            node_weights=np.full((len(value), 1, 1), 1 / lasting),
            survival=lasting * np.roll(households, 1) / households,
            discount=params["discount"],
            option=by_state(waiting[:, None] - never, 0.0),
        )

    def outlook(self, gain: Array) -> Array:
        return by_state((1 - self.permanent_part)[self.markets.codes, None] * gain, 0.0)

    @cached_property
    def permanent_part(self) -> Array:
        """By period: how much of its effect on the odds of buying a change has if it is to last."""
        # A gain of d in every period from now on is, to a consumer, a loss of (1 − β) d in c.
        flow = self.params["outside_flow"]
        up, down = (
            self._curve({"outside_flow": flow + step}, self.data.interval)(self.values["quality"])
            for step in (_STEP, -_STEP)
        )
        return np.asarray((1 - self.params["discount"]) * (up - down) / (2 * _STEP))

    @property
    def lasting_note(self) -> str:
        return "A permanent change shifts the quality index, and its law of motion, from now on."

    @property
    def terms(self) -> Design:
        terms = self.data.linear_terms
        return terms.select(self.data.nests is None or name != "rho" for name in terms.names)

    def with_copies(self, rows: Array) -> Self:
        if not len(rows):
            return self
        known = replace(self, values={**self.values, "mean_utility": self._value[:, 0]})
        return Demand.with_copies(known, rows)

    def _waiting_change(self, quality: Array, change: Change) -> Array:
        """What a new path of the index adds to the reservation value W."""
        old, data = self.values["quality"], self.data
        if change.beliefs == "unchanged":
            return np.zeros(len(old))
        if change.marginal:
            return np.asarray((1 - self.permanent_part) * (quality - old))
        beliefs = {}
        if change.beliefs == "re-solved":
            # The estimates move by as much as the fit does, whichever estimator gave them.
            new = refitted(data, data.beliefs, quality)
            beliefs = {k: self.params[k] + new[k] - fit for k, fit in self._fitted_beliefs.items()}
        interval = data.interval.covering(quality)
        moved = self._curve(beliefs, interval)(quality) - self._curve({}, interval)(old)
        return np.asarray(moved + quality - old)

    def _curve(self, changed: Mapping[str, float], interval: Interval) -> Chebyshev:
        guess = self.values["reservation_value"] if interval is self.data.interval else None
        try:
            return solve_threshold(
                self.data.spec.process, {**self.params, **changed}, interval, guess
            )
        except EquilibriumError as error:
            raise InputError(
                f"The value of waiting has no solution after this change: {error}. Try a smaller "
                "one."
            ) from None

    @cached_property
    def _utility(self) -> Utility:
        return Utility(self.markets, [Terms.common(self.terms, self.params)])

    @cached_property
    def _value(self) -> Array:
        """The utilities that give the observed shares among buyers, and the estimated index."""
        if "mean_utility" in self.values:
            return self.values["mean_utility"][:, None]
        shares, codes = self.markets.panel.shares, self.markets.codes
        value = np.log(shares / self.markets.total(shares)[codes]) + self.values["quality"][codes]
        if self.nests is not None:
            value -= self.params["rho"] * self.data.linear_terms.matrix[:, -1]
        return np.asarray(value[:, None])

    @cached_property
    def _observed_value(self) -> Array:
        return Change(on_sale=self.original).offered(self._value)

    @cached_property
    def _errors(self) -> Array:
        shares = self.markets.panel.shares * (1 if self.original is None else self.original)
        predicted = self.values["in_market"] * self.values["hazard"]
        return np.asarray(self.markets.total(shares) / predicted)

    @cached_property
    def _waiting(self) -> Array:
        return np.asarray(self.values["threshold"] + self.values["quality"])

    @cached_property
    def _fitted_beliefs(self) -> dict[str, float]:
        return refitted(self.data, self.data.beliefs, self.values["quality"])
