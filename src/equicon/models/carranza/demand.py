"""Sales at any prices and characteristics."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit

from equicon.demand.extra_utility import extra_values
from equicon.demand.responses import Change, Choice, DurableSales, ForwardDemand, Utility
from equicon.demand.responses.durable import by_state
from equicon.models.carranza.data import Data
from equicon.models.carranza.equations import equations
from equicon.models.carranza.equations.industry import surviving
from equicon.program import Array


class AdoptionSales(DurableSales):
    """Sales whose value of waiting is known only up to a constant, since π0 is set to zero."""

    def surplus(self) -> Array:
        return self.surplus_over_waiting()

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        changes = super().surplus_changes(before, news)
        return {name: changes[name] for name in changes if name.startswith("expected")}

    def surplus_notes(self) -> list[str]:
        return [
            "Surplus is money for each household: what a period's market is worth over waiting."
        ]


@dataclass(frozen=True, eq=False)
class AdoptionDemand(ForwardDemand):
    """Those who have not yet bought weigh the products against the reservation value (7)."""

    data: Data

    def sales(self, change: Change) -> AdoptionSales:
        markets, data = self.markets, self.data
        since = (markets.date >= change.news)[markets.codes, None]
        value = change.offered(self.value + self._utility.gain(change))
        observed = Change(on_sale=self.original).offered(self.value)
        choice = Choice(markets, np.where(since, value, observed))
        believed = self._observed_index if change.beliefs == "unchanged" else choice.inclusive_value
        waiting = self.reservation(believed)
        rate = surviving(expit(choice.inclusive_value - waiting), data.panel.staying)
        return AdoptionSales(
            markets=markets,
            change=change,
            utility=self._utility,
            choice=choice,
            weights=markets.spread(data.population.weights),
            reservation=by_state(waiting, np.inf),
            stock=by_state(rate, 1 - rate),
            node_weights=np.ones((*value.shape, 1)),
            survival=data.panel.staying,
            discount=data.spec.discount,
            option=by_state(waiting, 0.0),
        )

    def outlook(self, gain: Array) -> Array:
        slope = self.reservation(np.ones(1)) - self.reservation(np.zeros(1))
        return by_state(slope[self.markets.codes] * gain, 0.0)

    @property
    def lasting_note(self) -> str:
        return (
            "After a temporary change the value of waiting stays as it was. After a permanent one "
            "it follows the new inclusive value by (7), whose coefficients stay as estimated."
        )

    @cached_property
    def value(self) -> Array:
        """Each consumer's utility of each product in the data."""
        return np.asarray(Utility.observed(self) + extra_values(equations, self.data, self.values))

    def reservation(self, inclusive_value: Array) -> Array:
        """(7), by period and consumer."""
        p, epsilon = self.params, self.markets.spread(self.data.first_taste)
        return np.asarray(
            p["pi1"] * epsilon + (1 + p["pi2"] + p["pi3"] * epsilon) * inclusive_value
        )

    @cached_property
    def _observed_index(self) -> Array:
        return self.markets.logit(Change(on_sale=self.original).offered(self.value))[0]

    @cached_property
    def _utility(self) -> Utility:
        return Utility.of(self)
