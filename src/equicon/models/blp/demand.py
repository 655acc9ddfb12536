"""Static demand at any prices and characteristics."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from equicon.demand.extra_utility import extra_values
from equicon.demand.responses import Change, Choice, Demand, LogitSales, Utility
from equicon.models.blp.data import Data
from equicon.models.blp.equations import equations
from equicon.program import Array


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

    @cached_property
    def _utility(self) -> Utility:
        return Utility.of(self)

    @cached_property
    def _value(self) -> Array:
        return np.asarray(Utility.observed(self) + extra_values(equations, self.data, self.values))
