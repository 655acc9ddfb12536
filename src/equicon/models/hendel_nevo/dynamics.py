"""From inclusive values to each type's dynamic problem: its beliefs, Bellman equation and data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equicon.models.hendel_nevo.beliefs import Autoregression, Basis
from equicon.models.hendel_nevo.bellman import Bellman
from equicon.models.hendel_nevo.history import History
from equicon.models.hendel_nevo.likelihood import Likelihood
from equicon.models.hendel_nevo.scanner import Scanner
from equicon.models.hendel_nevo.week import Grid
from equicon.program import Array

# In beliefs, a size that is not on offer stands this many standard deviations below its mean.
_MISSING = 3.0


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Everything that the third step takes as given. Each list has one element for each type."""

    scanner: Scanner
    grid: Grid
    #: By visit and size; −∞ where a size is not on offer.
    inclusive: Array
    pooled: bool
    burn_in: int
    price_degree: int

    @cached_property
    def seen(self) -> Array:
        """The inclusive values as they enter beliefs."""
        offered = np.ma.masked_invalid(self.inclusive)
        return np.asarray(offered.filled(offered.mean(axis=0) - _MISSING * offered.std(axis=0)))

    @cached_property
    def histories(self) -> list[History]:
        """The weeks of each type."""
        scanner = self.scanner
        visits = (np.flatnonzero(scanner.visit_types == k) for k in np.unique(scanner.types.codes))
        households, periods = scanner.households.codes, scanner.periods
        return [History.of(households, periods, own, self.burn_in) for own in visits]

    def explained(self, kind: int, lags: int = 1) -> Array:
        """The visits that a type's autoregression explains."""
        households = self.scanner.households.codes
        earlier = np.arange(len(households)) - np.searchsorted(households, households)
        return np.flatnonzero(
            (earlier >= lags) & (self.pooled | (self.scanner.visit_types == kind))
        )

    @cached_property
    def regressions(self) -> list[Autoregression]:
        """What each type believes. A pooled process is one object, repeated."""
        kinds = range(len(self.histories))
        if self.pooled:
            return [Autoregression(self.seen, self.explained(0))] * len(kinds)
        return [Autoregression(self.seen, self.explained(kind)) for kind in kinds]

    @cached_property
    def bellmans(self) -> list[Bellman]:
        """Each type's Bellman equation."""
        return [
            Bellman(self.grid, Basis.covering(r, self.price_degree), r.process, history.visit_rate)
            for r, history in zip(self.regressions, self.histories, strict=True)
        ]

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        """Each type's data."""
        choice = self.scanner.choice
        further = np.rint(self.scanner.further * self.grid.steps).astype(int)
        return [
            Likelihood(
                self.grid,
                history,
                np.where(history.visited, self.inclusive.T[:, history.visit], -np.inf),
                bellman.basis.terms(self.seen[history.visit]),
                choice[history.visit] * history.visited,
                further[history.visit] * history.visited,
            )
            for history, bellman in zip(self.histories, self.bellmans, strict=True)
        ]
