"""An estimated demand, and the intervals of anything that is computed from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Generic

from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from equicon.demand.responses.interface import Demand
from equicon.demand.responses.markets import Markets
from equicon.estimation.delta import DeltaEstimates, delta_method
from equicon.estimation.result import Result
from equicon.program import Array

D = TypeVar("D", bound=Demand, default=Demand)


@dataclass(frozen=True, eq=False)
class Estimated(Generic[D]):
    """A result, with its model's demand at the estimates."""

    result: Result
    demand: D

    def __post_init__(self) -> None:
        self.demand.check()

    @property
    def markets(self) -> Markets:
        """The markets of the data."""
        return self.demand.markets

    def with_std_errors(
        self, statistics: Callable[[D], Mapping[str, ArrayLike]], columns: Iterable[str] = ()
    ) -> DeltaEstimates:
        """Named results with their standard errors.

        Args:
            statistics: The results, for demand at any parameters.
            columns: The columns of the products, besides the price, that they vary.
        """
        system, estimates = self.result.solved

        def at(x: Array, params: Mapping[str, float]) -> Mapping[str, ArrayLike]:
            if params == self.demand.params and (x == estimates).all():
                return statistics(self.demand)
            return statistics(replace(self.demand, values=system.unpack(x), params=params))

        reads = self.demand.reads([self.markets.price, *columns])
        return delta_method(self.result, at, reads=reads, rough=self.demand.rough)
