"""MPEC: parameters and unknowns together in one program, solved by IPOPT.

Far from the equilibrium the linearised constraints say little, and IPOPT can wander off for good.
So a run is watched, and the parameters' steps are limited to a radius that grows while the
constraints stay close to holding. A run that strays all the same is stopped, the equilibrium is
swept at its last parameters, and a new *stage* begins there, or back at the last stage's start with
a smaller radius if the objective has not fallen. The last stage ends as the plain program does:
with Newton steps that no limit touches.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.point import Point
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.equilibrium.starts import (
    Edge,
    equilibrium_near,
    first_equilibrium,
    is_far_start,
)
from equicon.solvers.ipopt.drivers import Driver
from equicon.solvers.ipopt.nlp import Nlp, Options, Steering
from equicon.solvers.optimality.reduced_gradient import ReducedGradient
from equicon.solvers.optimality.solution import Solution, verify

_OPTIONS: Options = {
    "tol": 1e-8,
    "acceptable_iter": 3,
    # The start is nearly feasible, so the barrier has no distance to keep.
    "mu_init": 1e-6,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
    "watchdog_shortened_iter_trigger": 0,
}
_STAGE_TOLERANCE = 1e-4
# Below this violation the constraints are nearly linear, and the radius may grow.
_CLOSE = 0.5
_GROWTH = 2.5
# Gauss-Newton steps go on while each takes this share off a sum of squares, or is as short as the
# second share of the one before.
_FAST, _SHRINKING = 0.2, 0.1
_LONGEST_STAGE = 40
# IPOPT's own test waits for the multipliers, which lag by an iteration or two. So a large program
# stops where the equations hold to the first number, and the next step would be below the second.
_HOLDS, _NEGLIGIBLE = 5e-9, 3e-7
# A parameter this far from its bounds feels no barrier.
_CLEAR = 1e-2


def solve_mpec(equilibrium: Equilibrium, x: Array) -> Solution:
    """Minimise the objective subject to the equilibrium equations."""
    return _Mpec(equilibrium).solve(x)


class _Mpec:
    def __init__(self, equilibrium: Equilibrium) -> None:
        self.equilibrium, self.system = equilibrium, equilibrium.system
        self.settings = equilibrium.profile.mpec
        self.warnings: list[str] = []
        self.iterations = self.stages = 0
        self.fault = "no solve was allowed"
        # A user who sets IPOPT's options expects IPOPT to decide when to stop.
        self.ends_early = self.system.is_large and not equilibrium.profile.ipopt

    def solve(self, x: Array) -> Solution:
        equilibrium, settings = self.equilibrium, self.settings
        if not len(self.system.free):
            tolerance = equilibrium.profile.nfxp.inner_tolerance
            point = first_equilibrium(equilibrium, x, tolerance, self.warnings)
            return self._checked(point) or self._failure(point)
        point = first_equilibrium(equilibrium, x, settings.start_tolerance, self.warnings)
        self.nlp = Nlp(equilibrium, point)
        self.driver = Driver(self.nlp, self.warnings)
        if settings.stages:
            return self._staged(point, is_far_start(equilibrium, x, point))
        end, solved = self._run("IPOPT", point, None)
        return (self._checked(end) if solved else None) or self._failure(end)

    def _staged(self, here: Point, fast: bool) -> Solution:
        system, radius, edge = self.system, self.settings.stage_radius, Edge()
        for stage in range(self.settings.stages):
            self.stages = stage + 1 if stage else 0
            watch = _Watch(self, here, radius, fast)
            end, solved = self._run(f"stage {stage + 1}" if stage else "IPOPT", here, watch)
            if (solved or watch.has_arrived) and (solution := self._checked(end)):
                return solution
            self.ends_early &= not watch.has_arrived
            if self.driver.iterations_left == 0:
                return self._failure(end)
            length = float(np.linalg.norm((end.x - here.x)[system.free]))
            tolerance = max(1e-10, min(_STAGE_TOLERANCE, 1e-3 * length**2))
            trial = equilibrium_near(self.equilibrium, end.x, tolerance, here)
            if edge.stops(trial, length):
                self.fault = edge.STATUS
                return self._failure(here)
            before = system.objective(here)
            gain = -np.inf if trial is None else before - system.objective(trial)
            if trial is not None and gain > -1e-7 * max(1.0, abs(before)):
                reach = watch.last_step if self.driver.null_space else length
                as_promised = gain > 0.5 * (before - system.objective(end))
                radius = max(reach, min(radius, 1.0) / 10) * (_GROWTH if as_promised else 0.7)
                here, fast = trial, gain > _FAST * abs(before)
            else:
                radius = (min(radius, length) or min(radius, 1.0)) / 3
            if radius < 1e-6:
                break
        ending = "ran out" if radius >= 1e-6 else "could not lower the objective further"
        self.fault = f"the stages {ending}; in the last, {self.fault}"
        return replace(self._failure(here), stalled=radius < 1e-6)

    def _run(self, phase: str, start: Point, watch: _Watch | None) -> tuple[Point, bool]:
        """One run of IPOPT, and its last point."""
        system = self.system
        # Only the null-space solve can limit a step. With any other, a box limits the whole run.
        box = np.inf if watch is None or self.driver.null_space else self.nlp.steering.radius
        theta = start.x[system.free]
        lower, upper = (bound[self.nlp.kept] for bound in system.bounds())
        lower[: len(theta)] = np.maximum(system.lower, theta - box)
        upper[: len(theta)] = np.minimum(system.upper, theta + box)
        end, solved, self.fault = self.driver.run(phase, start, lower, upper, _OPTIONS, watch)
        self.iterations = self.driver.iterations
        return end, solved and bool(np.abs(end.x - start.x)[system.free].max() < 0.99 * box)

    def _checked(self, point: Point) -> Solution | None:
        reduced: ReducedGradient | None = None
        if len(self.system.free):
            try:
                reduced = ReducedGradient(self.nlp.linearize(point.x[self.nlp.kept]), point)
            except EquilibriumError as error:
                self.fault = str(error)
                return None
        reduced, fault = verify(self.equilibrium, point, reduced)
        if fault is not None:
            self.fault = fault
            return None
        return replace(self._failure(point), converged=True, status="solved", reduced=reduced)

    def _failure(self, point: Point) -> Solution:
        counts = self.iterations, self.stages
        return Solution(self.system, point.x, False, self.fault, *counts, None, self.warnings)


class _Watch:
    """Follows one stage: steers its radius and its Hessian, and says when to stop it."""

    def __init__(self, mpec: _Mpec, start: Point, radius: float, fast: bool) -> None:
        self._settings, self._system = mpec.settings, mpec.system
        self._last, self._seen, self._adrift = start, 0, 0
        self.last_step = 0.0
        #: Whether it stopped the run because the next step would have been negligible.
        self.has_arrived = False
        gauss_newton = fast and bool(self._system.program.residuals)
        self._steering = Steering(radius, "objective" if gauss_newton else "equilibrium")
        self._steering.ends_early = mpec.ends_early
        if mpec.ends_early and self._system.program.residuals and mpec.driver.null_space:
            self._steering.is_reduced = self._steering.eliminates = True
        mpec.nlp.steering = self._steering

    def __call__(self, point: Point, violation: float, restoring: bool) -> bool:
        system, steering, settings = self._system, self._steering, self._settings
        if restoring:
            return False
        self._seen += 1
        if self._seen == 1:
            return True
        step = float(np.linalg.norm((point.x - self._last.x)[system.free]))
        fast = system.objective(point) < (1 - _FAST) * system.objective(self._last)
        # In a large program, a first step that is short earns another cheap one.
        before, self.last_step = self.last_step or float(system.is_large), step
        fast = fast or step < _SHRINKING * before
        # Near a bound, short steps may only be waiting for IPOPT to lower its barrier.
        gaps = np.abs(point.x[system.free] - [system.lower, system.upper])
        steering.ends_early &= bool(gaps.min() > _CLEAR)
        is_settled = step**2 < _NEGLIGIBLE * max(before, step)
        if steering.ends_early and violation <= _HOLDS and is_settled:
            self.has_arrived = True
            return False
        if steering.curvature != "objective":
            steering.curvature = "equilibrium" if steering.is_reduced else "lagrangian"
        elif not fast:
            steering.curvature = "equilibrium"
        steering.is_reduced &= steering.ends_early
        # A line search that cuts a step has found the edge of the region where the model holds.
        cut = self.last_step < 0.4 * steering.proposed and steering.proposed > 1e-3
        if cut:
            steering.radius = max(2 * self.last_step, steering.proposed / 10)
        elif violation < _CLOSE:
            steering.radius = max(steering.radius, _GROWTH * self.last_step)
        self._adrift += cut or violation >= _CLOSE
        self._last = point
        near = violation <= settings.max_violation and self._adrift < settings.stage_iterations
        return near and self._seen <= _LONGEST_STAGE
