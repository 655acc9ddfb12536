"""Static demand at any prices and characteristics."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from equicon.data.memory import require_memory
from equicon.demand.extra_utility import extra_values
from equicon.demand.responses import Change, Choice, Demand, LogitSales, Sales, Terms, Utility
from equicon.demand.responses.by_parts import Part, SalesByParts, parts_of
from equicon.models.blp.data import Data
from equicon.models.blp.equations import equations
from equicon.program import Array
from equicon.program.threads import cached, thread_count

# The pairs of a product and a consumer in one part, and the most that an analysis needs for each.
_CELLS, _BYTES = 300_000, 200


@dataclass(frozen=True, eq=False)
class StaticDemand(Demand):
    """Each consumer takes her best product, or the outside good."""

    takes_copies: ClassVar[bool] = True

    data: Data
    _parts: list[Part] = field(default_factory=list, kw_only=True)

    def sales(self, change: Change) -> Sales:
        consumers = self.data.population.weights.shape[1]
        if not self._parts:
            parts = parts_of(self, max(_CELLS // consumers, 1))
            rows = sum(sorted(len(part.rows) for part in parts)[-thread_count() :])
            what = f"This analysis of {consumers:,} consumers and {rows:,} products at a time"
            require_memory(_BYTES * rows * consumers, what, "Use fewer 'draws' or 'nodes'")
            self._parts.extend(parts)
        sales = partial(self._sales, change, self._common, self._tastes, self._utility)
        if len(self._parts) == 1 and len(self.markets.codes) * consumers < 2 * _CELLS:
            return sales(self._parts[0])
        return SalesByParts(self.markets, self._parts, sales)

    def _sales(
        self, whole: Change, common: Array, tastes: Utility, terms: Utility, part: Part
    ) -> LogitSales:
        change, utility = part.change(whole), part.utility(terms)
        value = common[part.rows] + part.utility(tastes).level() + utility.gain(change)
        rho = self.params.get("rho", 0.0)
        return LogitSales(
            markets=part.markets,
            change=change,
            utility=utility,
            choice=Choice(part.markets, change.offered(value), part.nests, rho),
            weights=self.markets.spread(self.data.weights(self.params))[part.span],
        )

    @cached
    def _utility(self) -> Utility:
        return Utility.of(self)

    @cached
    def _tastes(self) -> Utility:
        return Utility(self.markets, Terms.tastes(self.data, self.params))

    @cached
    def _common(self) -> Array:
        extra = extra_values(equations, self.data, self.values)
        return np.asarray(Utility.without_tastes(self) + extra)
