"""The two steps of a logit consumer's choice: whether to buy, and then which product."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from equicon.demand.responses.interface import Demand
from equicon.demand.responses.markets import Groups, Markets
from equicon.program import Array
from equicon.program.threads import cached


class Hazard(NamedTuple):
    """The chance of buying, as a function of the inclusive value less the value of not buying."""

    chance: Callable[[Array], Array]
    #: Its first and second derivatives.
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    #: Its integral from minus infinity: the expected gain from the chance to buy.
    gain: Callable[[Array], Array]


LOGISTIC = Hazard(
    expit,
    lambda x: expit(x) * expit(-x),
    lambda x: expit(x) * expit(-x) * (expit(-x) - expit(x)),
    lambda x: np.logaddexp(0.0, x),
)


@dataclass(frozen=True, eq=False)
class Choice:
    """The nested logit among a market's products, for someone who buys one.

    Args:
        markets: The markets.
        value: The value of buying each product, by row and consumer.
        nests: The rows of each nest of each market, or None for a plain logit.
        rho: The correlation within a nest.
    """

    markets: Markets
    value: Array
    nests: Groups | None = None
    rho: float = 0.0

    @staticmethod
    def of(demand: Demand, value: Array) -> Choice:
        """The choice at some values, within the nests of a model's data."""
        return Choice(demand.markets, value, demand.nests, demand.params.get("rho", 0.0))

    @property
    def inclusive_value(self) -> Array:
        """The expected value of the best product, by market and consumer."""
        return self._overall[0]

    @property
    def chance(self) -> Array:
        """The chance of each product."""
        return self._overall[1]

    @property
    def within(self) -> Array:
        """The chance of each product, given its nest."""
        return self._nested[1]

    @property
    def nesting_ratio(self) -> float:
        """ρ / (1 − ρ): how much more a product takes from its own nest than from the others."""
        return 0.0 if self.nests is None else self.rho / (1 - self.rho)

    def same_nest(self, rows: Array) -> Array:
        """Whether each pair of some rows is in one nest."""
        assert self.nests is not None
        return np.asarray(self.nests.codes[rows, None] == self.nests.codes[rows])

    @cached
    def _nested(self) -> tuple[Array, Array]:
        assert self.nests is not None
        return self.nests.logit(self.value / (1 - self.rho))

    @cached
    def _overall(self) -> tuple[Array, Array]:
        if self.nests is None:
            return self.markets.logit(self.value)
        # These values give the same chances in a plain logit.
        of_nest = (self.rho * self._nested[0])[self.nests.codes]
        return self.markets.logit(self.value / (1 - self.rho) - of_nest)
