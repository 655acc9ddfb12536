"""Static demand at any prices and characteristics."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from equicon.data.memory import require_memory
from equicon.demand.extra_utility import extra_values
from equicon.demand.responses import Change, Choice, Demand, LogitSales, Sales, Utility
from equicon.demand.responses.by_parts import Part, SalesByParts, is_small, parts_of
from equicon.models.blp.data import Data
from equicon.models.blp.equations import equations
from equicon.program import Array
from equicon.program.threads import cached, thread_count

# The most that an analysis needs for each pair of a product and a consumer.
_BYTES = 200


@dataclass(frozen=True, eq=False)
class StaticDemand(Demand):
    """Each consumer takes her best product, or the outside good."""

    takes_copies: ClassVar[bool] = True

    data: Data
    _parts: list[Part] = field(default_factory=list, kw_only=True)

    def sales(self, change: Change) -> Sales:
        consumers = self.data.population.weights.shape[1]
        if not self._parts:
            self._parts.extend(parts_of(self, consumers))
        sales = partial(self._sales, change, self._common, self._utility)
        if is_small(self, consumers):
            return sales(self._parts[0])
        return SalesByParts(self.markets, self._parts, sales)

    def _sales(self, whole: Change, common: Array, terms: Utility, part: Part) -> LogitSales:
        what = f"This analysis of {len(part.consumers):,} consumers and {len(part.rows):,} products"
        needed = _BYTES * part.cells * min(thread_count(), len(self._parts))
        require_memory(needed, what, "Use fewer 'draws' or 'nodes'")
        change, utility = part.change(whole), part.utility(terms)
        _, *tastes = utility.parts  # the linear terms are in the mean utilities
        value = part.of_consumers(common)[part.rows] + Utility(part.markets, tastes).level()
        value = change.offered(value + utility.gain(change))
        weights = self.markets.spread(self.data.weights(self.params))[part.span]
        return LogitSales(
            markets=part.markets,
            change=change,
            utility=utility,
            choice=Choice(part.markets, value, part.nests, self.params.get("rho", 0.0)),
            weights=part.of_consumers(weights),
        )

    @cached
    def _utility(self) -> Utility:
        return Utility.of(self)

    @cached
    def _common(self) -> Array:
        extra = extra_values(equations, self.data, self.values)
        return np.asarray(Utility.without_tastes(self) + extra)
