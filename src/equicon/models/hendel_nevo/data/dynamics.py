"""From inclusive values to each type's dynamic problem: its beliefs and its data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from equicon.models.hendel_nevo.data.beliefs import Autoregression, Basis
from equicon.models.hendel_nevo.data.grid import Grid
from equicon.models.hendel_nevo.data.history import History
from equicon.models.hendel_nevo.data.scanner import Scanner
from equicon.program import Array

# In beliefs, a size that is not on offer stands this many standard deviations below its mean.
_MISSING = 3.0
# A size that a counterfactual withdraws everywhere stands here.
_WITHDRAWN = -100.0


class InventoryMoves(NamedTuple):
    """How one week's purchases move the distribution of inventory."""

    #: The flat positions of the buyers' opening inventories, and of the stocks that those become.
    opening: Array
    stocked: Array
    #: Households that bought further packs, with the level that each inventory moves to.
    further: list[tuple[int, Array]]


@dataclass(frozen=True, eq=False)
class HouseholdType:
    """A type's beliefs and data. The data have one entry on the last axis for each of its weeks.

    The coefficients of its value function W have the axes (term in ω, term in inventory).
    """

    grid: Grid
    history: History
    basis: Basis
    #: The autoregression that the type believes in, and its chance of a visit in any week.
    process: Array
    visit_rate: float
    #: The inclusive values, which are −∞ where a size cannot be bought.
    inclusive: Array
    #: The polynomial's terms in the inclusive values last seen.
    terms: Array
    #: 0 for no purchase, and otherwise the size, counted from 1.
    choice: Array
    #: The steps of inventory that further packs add at the end of the week.
    further: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the coefficients."""
        return len(self.basis.fit), self.grid.polynomials[0].shape[1]

    def refitted(self, other: HouseholdType, coefficients: Array) -> Array:
        """The coefficients that come nearest to those of another approximation of W."""
        values = other.basis.terms(self.basis.nodes).T @ coefficients @ other.grid.polynomials[0].T
        spline = make_interp_spline(other.grid.inventory, values, k=1, axis=1)
        return np.asarray(self.basis.fit @ spline(self.grid.inventory) @ self.grid.polynomials[1].T)

    @cached_property
    def projections(self) -> Array:
        """From the nodes' values of a week with a visit, and of one without, to coefficients."""
        ahead = self.basis.expectation(self.process)
        return np.stack([self.visit_rate * ahead, (1 - self.visit_rate) * self.basis.fit])

    @cached_property
    def purchases(self) -> list[InventoryMoves]:
        """The purchases of each week since the first visit."""
        level, shocks = np.arange(len(self.grid.inventory)), self.grid.shock_nodes
        found = []
        for at in self.history.steps:
            buyers = np.flatnonzero(self.choice[at])
            width = at.stop - at.start
            opening = np.arange(len(level) * shocks)[:, None] * width + buyers
            stocked = opening + self.grid.packs[self.choice[at][buyers] - 1] * shocks * width
            further = [
                (int(household), np.minimum(level + self.further[at][household], level[-1]))
                for household in np.flatnonzero(self.further[at])
            ]
            found.append(InventoryMoves(opening, stocked, further))
        return found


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
        poor = offered.mean(axis=0) - _MISSING * offered.std(axis=0)
        return np.asarray(offered.filled(poor.filled(_WITHDRAWN)))

    @cached_property
    def histories(self) -> list[History]:
        """The weeks of each type."""
        scanner = self.scanner
        visits = (np.flatnonzero(scanner.visit_types == k) for k in np.unique(scanner.types.codes))
        households, periods = scanner.households.codes, scanner.periods
        return [History.of(households, periods, own, self.burn_in) for own in visits]

    @cached_property
    def counted(self) -> Array:
        """By visit: whether it enters the likelihood."""
        counted = np.zeros(len(self.inclusive), bool)
        for history in self.histories:
            counted[history.visit[history.counted]] = True
        return counted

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
    def types(self) -> list[HouseholdType]:
        """Each type's dynamic problem and data."""
        choice, types = self.scanner.choice, []
        further = np.rint(self.scanner.further * self.grid.steps).astype(int)
        for regression, history in zip(self.regressions, self.histories, strict=True):
            basis = Basis.covering(regression, self.price_degree)
            own = HouseholdType(
                self.grid,
                history,
                basis,
                regression.process,
                history.visit_rate,
                np.where(history.visited, self.inclusive.T[:, history.visit], -np.inf),
                basis.terms(self.seen[history.visit]),
                choice[history.visit] * history.visited,
                further[history.visit] * history.visited,
            )
            types.append(own)
        return types
