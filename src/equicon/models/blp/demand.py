"""Static demand at any prices and characteristics."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from equicon.data.memory import require_memory
from equicon.demand.extra_utility import extra_values
from equicon.demand.responses import Change, Choice, Demand, LogitSales, Sales, Utility
from equicon.models.blp.data import Data
from equicon.models.blp.equations import equations
from equicon.program import Array
from equicon.program.threads import cached, each, spans

# The pairs of a product and a consumer in one segment, and what an analysis needs for each pair.
_CELLS, _BYTES = 1_000_000, 100
# The segments are added up in this many sums, which threads share.
_SUMS = 4


@dataclass(frozen=True, eq=False)
class StaticDemand(Demand):
    """Each consumer takes her best product, or the outside good."""

    takes_copies: ClassVar[bool] = True

    data: Data

    def sales(self, change: Change) -> LogitSales:
        value = self._value + self._utility.gain(change)
        return LogitSales(
            markets=self.markets,
            change=change,
            utility=self._utility,
            choice=Choice.of(self, change.offered(value)),
            weights=self.markets.spread(self.data.weights(self.params)),
        )

    def over_consumers(self, measure: Callable[[Sales], Array]) -> Array:
        agents, spec = self.data.population, self.data.spec
        count, step = agents.weights.shape[1], max(_CELLS // len(self.markets.codes), 1)
        if count <= step or spec.types > 1 or self.data.amendments:
            return measure(self.observed)

        def of_segment(first: int) -> Array:
            data = copy(self.data)
            vars(data)["population"] = agents.some(slice(first, first + step))
            return measure(replace(self, data=data).observed)

        firsts = range(0, count, step)
        sums = each(lambda span: sum(map(of_segment, firsts[span])), spans(len(firsts), _SUMS))
        return np.asarray(sum(sums))

    @cached
    def _utility(self) -> Utility:
        return Utility.of(self)

    @cached
    def _value(self) -> Array:
        rows, count = len(self.markets.codes), self.data.population.weights.shape[1]
        what = f"This analysis of {count:,} consumers and {rows:,} products"
        require_memory(_BYTES * rows * count, what, "Use fewer 'draws' or 'nodes'")
        return np.asarray(Utility.observed(self) + extra_values(equations, self.data, self.values))
