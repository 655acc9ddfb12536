"""MPEC: parameters and unknowns together in one program, solved by IPOPT.

Far from the equilibrium the linearised constraints say little, and IPOPT can wander off for good.
So the plain solve is watched. If it strays, stages take over: each boxes the parameters, runs a few
iterations, returns to the equilibrium, and resizes the box by what the objective did. The last
stage is the plain program again, as its box does not bind.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.graph import Point
from equicon.solvers.drivers import Driver
from equicon.solvers.equilibrium import Equilibrium
from equicon.solvers.nlp import Nlp, Outcome, Request
from equicon.solvers.reduced import Reduced
from equicon.solvers.solution import Solution, verify, worst_block
from equicon.solvers.starts import equilibrium_near, first_equilibrium

_OPTIONS: dict[str, str | int | float] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-9,
    "acceptable_iter": 3,
    "acceptable_constr_viol_tol": 1e-9,
    "nlp_scaling_method": "none",
    # Starting from zero multipliers makes the first step a Gauss-Newton step.
    "constr_mult_init_max": 0.0,
    # The start is nearly feasible, so the barrier has no distance to keep.
    "mu_init": 1e-6,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
    "bound_relax_factor": 0.0,
    "watchdog_shortened_iter_trigger": 0,
    "min_refinement_steps": 0,
    "residual_ratio_max": 1e-8,
}
_STAGE_TOLERANCE = 1e-7


def solve_mpec(equilibrium: Equilibrium, x: Array) -> Solution:
    """Minimise the objective subject to the equilibrium equations."""
    return _Mpec(equilibrium).solve(x)


class _Mpec:
    def __init__(self, equilibrium: Equilibrium) -> None:
        self.equilibrium, self.system = equilibrium, equilibrium.system
        self.monitor, self.settings = equilibrium.monitor, equilibrium.profile.mpec
        self.warnings: list[str] = []
        self.iterations = self.stages = 0
        self.fault = "no solve was allowed"
        self._drive = Driver(equilibrium.profile, self.monitor, self.warnings)

    def solve(self, x: Array) -> Solution:
        settings = self.settings
        if not len(self.system.free):
            point = first_equilibrium(self.equilibrium, x, self._tightest(), self.warnings)
            return self._checked(point) or self._failure(point)
        point = first_equilibrium(self.equilibrium, x, settings.start_tolerance, self.warnings)
        self.nlp = Nlp(self.equilibrium, point)
        if settings.plain_first or not settings.stages:
            budget = settings.plain_iterations if settings.stages else None
            end, solved = self._run("IPOPT", point, np.inf, budget)
            if solved and (solution := self._checked(end)):
                return solution
            if not settings.stages:
                return self._failure(end)
        return self._staged(point)

    def _staged(self, start: Point) -> Solution:
        system, radius = self.system, self.settings.stage_radius
        here = equilibrium_near(self.equilibrium, [start.x], _STAGE_TOLERANCE) or start
        while self.stages < self.settings.stages and radius > 1e-6:
            self.stages += 1
            end, solved = self._run(
                f"stage {self.stages}", here, radius, self.settings.stage_iterations
            )
            length = float(np.abs(end.x - here.x)[system.free].max())
            binds = length > 0.99 * radius
            if solved and not binds and (solution := self._checked(end)):
                return solution
            guesses = [end.x, here.x.copy()]
            guesses[1][system.free] = end.x[system.free]
            trial = (
                equilibrium_near(self.equilibrium, guesses, _STAGE_TOLERANCE) if length else None
            )
            slack = 10 * _STAGE_TOLERANCE * max(1.0, abs(system.objective(here)))
            if trial is not None and system.objective(trial) < system.objective(here) + slack:
                here, radius = trial, radius * (2 if binds else 1)
            else:
                radius = (min(radius, length) or radius) / 3
        ending = "ran out" if radius > 1e-6 else "could not lower the objective further"
        self.fault = f"the stages {ending}; in the last, {self.fault}"
        return self._failure(here)

    def _run(
        self, phase: str, start: Point, radius: float, budget: int | None
    ) -> tuple[Point, bool]:
        """One run of IPOPT. With a budget of iterations it is also stopped when it strays."""
        system, nlp = self.system, self.nlp
        last, seen, errors = start, 0, [np.inf]

        def watch(point: Point, restoring: bool) -> bool:
            nonlocal last, seen
            violations = system.violations(point)
            self.monitor.record(phase, system, point.x, system.objective(point), violations)
            violation = worst_block(violations)[1]
            if budget is not None and (restoring or violation > self.settings.max_violation):
                return False
            last, seen = point, seen + 1
            # Once Newton's method has taken hold, a few more iterations finish the solve.
            closing = violation < max(1e-6, 0.1 * errors[-1])
            errors.append(violation)
            return budget is None or seen <= budget or (closing and seen <= 3 * budget)

        theta, unbounded = start.x[system.free], np.full(system.rows, np.inf)
        lower = np.concatenate([np.maximum(system.lower, theta - radius), -unbounded])
        upper = np.concatenate([np.minimum(system.upper, theta + radius), unbounded])
        recorded = len(self.monitor.history)
        try:
            outcome = self._drive(nlp, Request(start.x[nlp.kept], lower, upper, _OPTIONS, watch))
        except EquilibriumError as error:
            outcome = Outcome(last.x[nlp.kept], False, str(error), 0)
        self.iterations += max(len(self.monitor.history) - recorded - 1, 0)
        end = nlp.point(outcome.z) if outcome.solved else last
        block, violation = worst_block(system.violations(end))
        self.fault = f"IPOPT ended with '{outcome.status}'"
        if block:
            self.fault += f", and block '{block}' has the largest violation, {violation:.1e}"
        return end, outcome.solved

    def _tightest(self) -> float:
        return self.equilibrium.profile.nfxp.inner_tolerance

    def _checked(self, point: Point) -> Solution | None:
        reduced: Reduced | None = None
        if len(self.system.free):
            try:
                reduced = Reduced(self.nlp.linearize(point.x[self.nlp.kept]), point)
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
