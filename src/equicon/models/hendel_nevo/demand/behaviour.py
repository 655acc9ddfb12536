"""What the households of the panel are expected to buy, at any offers (Section 5.3).

They make the visits of the data. Only the weeks after their `burn_in` count.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import softmax

from equicon.demand.tastes import PROHIBITIVE
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.data.dynamics import HouseholdType
from equicon.models.hendel_nevo.equations.bellman import solve_bellman
from equicon.models.hendel_nevo.equations.paths import Forecast, forecast
from equicon.models.hendel_nevo.equations.policy import Policy
from equicon.program import Array

#: In the long run, beliefs are fitted and behaviour is solved again. With fixed beliefs only the
#: inventories adjust, and in the short run not even they do. A static logit has no inventory.
Horizon = Literal["long-run", "fixed beliefs", "short-run", "static"]


@dataclass(frozen=True, eq=False)
class Behaviour:
    """The households' response to some offers."""

    data: Data
    #: The third step's parameters, by type.
    theta: Array
    #: The utility of each offer.
    utility: Array
    horizon: Horizon = "long-run"
    #: The behaviour at the data's offers, if these are others.
    base: Behaviour | None = None

    def at(self, utility: Array) -> Behaviour:
        """The same households at other offers."""
        return replace(self, utility=utility, base=self.base or self)

    @cached_property
    def types(self) -> list[HouseholdType]:
        """What each type sees and believes."""
        dynamics = self.data.dynamics_at(inclusive := self._sizes[1])
        if self.base is None or self.horizon == "long-run":
            return dynamics.types
        seen = np.where(np.isfinite(self.base._sizes[1]), dynamics.seen, self.data.dynamics.seen)
        return [
            replace(
                kind,
                inclusive=np.where(
                    kind.history.visited, inclusive.T[:, kind.history.visit], -np.inf
                ),
                terms=kind.basis.terms(seen[kind.history.visit]),
            )
            for kind in self.base.types
        ]

    @cached_property
    def values(self) -> list[Array]:
        """Each type's value function."""
        if self.base is None:
            return list(map(solve_bellman, self.types, self.theta))
        if self.horizon != "long-run":
            return self.base.values
        return list(map(solve_bellman, self.types, self.theta, self.base.values))

    @cached_property
    def policies(self) -> list[Policy]:
        """Each type's choices of size and of consumption."""
        grid = self.data.dynamics.grid
        return [Policy(grid, *own) for own in zip(self.theta, self.values, strict=True)]

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """Each type's expected choices, inventories and utility."""
        if self.base is None or self.horizon != "short-run":
            return list(map(forecast, self.policies, self.types))
        held = (own.opening for own in self.base.forecasts)
        return list(map(forecast, self.policies, self.types, held))

    @cached_property
    def chances(self) -> Array:
        """By visit, the chance of no purchase and of each size."""
        inclusive = np.pad(self._sizes[1], ((0, 0), (1, 0)))
        if self.horizon == "static":
            return np.asarray(softmax(inclusive, axis=1))
        chances = np.empty_like(inclusive)
        for history, own in zip(self.data.dynamics.histories, self.forecasts, strict=True):
            chances[history.visit[history.visited]] = own.chances.T[history.visited]
        return chances

    @cached_property
    def purchases(self) -> Array:
        """By offer, its expected purchases for each household and week."""
        of_size = self.chances[:, 1:] * self.data.dynamics.counted[:, None] / self._weeks
        return np.asarray(of_size.ravel()[self.data.scanner.cell] * self._sizes[0])

    @cached_property
    def shares(self) -> Array:
        """The same by brand and size."""
        return np.bincount(self.data.scanner.products.codes, self.purchases)

    @property
    def no_purchase(self) -> float:
        """The visits that end in no purchase, for each household and week."""
        return float(self.chances[self.data.dynamics.counted, 0].sum() / self._weeks)

    def surplus(self, money: Array) -> float:
        """Mean weekly utility over never having the good, given the utility of money by visit."""
        total = 0.0
        for history, own in zip(self.data.dynamics.histories, self.forecasts, strict=True):
            counts = history.age >= self.data.spec.burn_in
            total += float((own.utility / money[history.visit])[counts].sum())
        return float(total / self._weeks)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """Each offer's share of its size, and the inclusive values."""
        shares, inclusive = self.data.brands.within_sizes(self.utility)
        return shares, np.where(inclusive < -PROHIBITIVE / 2, -np.inf, inclusive)

    @property
    def _weeks(self) -> int:
        burn_in = self.data.spec.burn_in
        return sum(int((history.age >= burn_in).sum()) for history in self.data.dynamics.histories)
