"""MPEC and NFXP on equations with kinks.

A share has a kink wherever its product enters or leaves a draw's envelope, so the GMM objective has
many small ones. Its minimum often lies on one, where no gradient is zero, and has rivals close by.
Among many products it also has a crease wherever a sigma is zero, which a method steps to and fro
across. A method therefore runs until it converges or only circles, and
`kinks.minimize_nonsmooth` ends the search.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from equicon.demand.estimation import is_unsigned
from equicon.errors import EquilibriumError
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.estimation.kinks import minimize_nonsmooth
from equicon.program import Array
from equicon.program.point import Point
from equicon.solvers import METHODS, Equilibrium, Solution
from equicon.solvers.equilibrium.starts import first_equilibrium
from equicon.solvers.linear.jacobian import Linearization
from equicon.solvers.optimality.solution import MAX_VIOLATION

#: The status of a search that was given up at the ceiling.
UNBOUNDED = "the data do not bound the scale of utility"
# Three trials within this distance, in the parameters' units, are as close as the kinks allow.
_CIRCLE = 0.02
# A sigma that changes sign twice, and does best within this distance of zero, is circling zero.
_NEAR_ZERO = 0.25


class _CirclingError(Exception):
    """Unwinds a method that has stopped making headway."""


class _CeilingError(Exception):
    """Unwinds a method whose sigma of price has passed its ceiling."""


class _Capped(Equilibrium):
    """An equilibrium solver that gives up when a parameter passes its ceiling."""

    def __init__(self, given: Equilibrium, ceilings: Array) -> None:
        super().__init__(given.system, given.profile, given.monitor)
        self._ceilings = ceilings

    def linearize(self, point: Point) -> Linearization:
        # Derivatives are asked for only at points that a method has accepted.
        if (point.x[self.system.free] > self._ceilings).any():
            raise _CeilingError(point.x)
        return super().linearize(point)


class _Watched(_Capped):
    """The same, which also stops a method that circles, and a run of IPOPT that strays."""

    def __init__(self, given: Equilibrium, ceilings: Array, sigmas: Array) -> None:
        super().__init__(given, ceilings)
        self.trials: list[Point] = []
        self._sigmas, self._violation = sigmas, np.inf

    @property
    def best(self) -> Point:
        return min(self.trials, key=self.system.objective)

    def solve(self, x: Array, tolerance: float | None = None, effort: float = 1.0) -> Point:
        self._violation, free = np.inf, self.system.free
        if self.trials and np.array_equal(x[free], self.trials[-1].x[free]):
            return self.trials[-1]
        self.trials.append(super().solve(x))
        path = np.array([point.x[free] for point in self.trials])
        if len(path) >= 3 and np.ptp(path[-3:], axis=0).max() < _CIRCLE:
            before, step = np.linalg.norm(np.diff(path[-3:], axis=0), axis=1)
            if step > 0.1 * before:
                raise _CirclingError
        crossings = np.count_nonzero(np.diff(np.sign(path), axis=0), axis=0) + (path[0] == 0)
        if (self._sigmas & (crossings >= 2) & (np.abs(self.best.x[free]) < _NEAR_ZERO)).any():
            raise _CirclingError
        return self.trials[-1]

    def linearize(self, point: Point) -> Linearization:
        # Across kinks IPOPT trades feasibility for a lower objective and does not get it back. So a
        # stage ends, and the next begins at an equilibrium, as soon as the violation stops falling.
        violation = self.system.violations(point)["shares"]
        if violation > MAX_VIOLATION and self.profile.mpec.stages:
            if violation > 0.7 * self._violation:
                raise EquilibriumError("the violation stopped falling", "shares")
            self._violation = violation
        return super().linearize(point)


def search(data: Data, method: str, ceiling: float, given: Equilibrium, x: Array) -> Solution:
    """Run a method from `x` and, if the shares have kinks, end its search among them.

    It gives up, with the status `UNBOUNDED`, if the sigma of price passes its `ceiling`.
    """
    system, monitor = given.system, given.monitor
    ceilings = (
        np.where(np.isin(system.names, data.price_sigma.name), ceiling, np.inf) / system.units
    )
    own = [taste for taste in data.tastes if taste.trait == taste.term]
    sigmas = np.isin(system.names, [taste.parameter.name for taste in own])
    alone = [t.parameter.name for t in own if is_unsigned(data, t) and not data.mirrored_with(t)]
    equilibrium, watched = _Capped(given, ceilings), _Watched(given, ceilings, sigmas)
    warnings: list[str] = []
    try:
        if not (data.exact and data.tastes and len(system.free)):
            return METHODS[method](equilibrium, x)
        if method != "paper":
            watched.trials.append(first_equilibrium(equilibrium, x, 0.0, warnings))
            x = watched.trials[0].x
        recorded = len(monitor.history)
        try:
            found = METHODS[method](watched, x)
        except _CirclingError:
            phases = [iterate.phase for iterate in monitor.history[recorded:]]
            stages = len(set(phases))
            counts = len(phases) - stages, stages * (stages > 1)
            found = Solution(system, watched.best.x, False, "", *counts, stalled=True)
        found = replace(found, warnings=[*warnings, *found.warnings])
        if found.converged or found.stalled:
            return minimize_nonsmooth(equilibrium, found, np.isin(system.names, alone))
        return found
    except _CeilingError as error:
        return Solution(system, error.args[0], False, UNBOUNDED, degenerate=True)
