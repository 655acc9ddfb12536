"""Programs with inequalities, or with restrictions across parameters.

A restricted quantity is an unknown with bounds. MPEC hands those bounds to IPOPT. The other methods
cannot, so they use the method of multipliers: they solve the program with a shifted penalty in its
objective a few times over, and Newton steps along the binding restrictions finish. MPEC falls back
on that if IPOPT strays, or if an equality would leave a large program to MUMPS.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from equicon.errors import EquilibriumError, InputError
from equicon.program import Array, System, data
from equicon.program.functions import excess
from equicon.program.point import Point
from equicon.program.statistics import OutsideMoment
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.equilibrium.starts import equilibrium_near, first_equilibrium
from equicon.solvers.ipopt.drivers import Driver
from equicon.solvers.ipopt.nlp import Nlp, Options
from equicon.solvers.optimality.active_set import ActiveSet, Limits
from equicon.solvers.optimality.reduced_gradient import ReducedGradient
from equicon.solvers.optimality.solution import MAX_VIOLATION, Solution, verify

_OPTIONS: Options = {"tol": 1e-9, "mu_init": 1e-3, "max_iter": 100}
# A run of IPOPT that strays costs little, if the Jacobian has no more entries than this.
_QUICK_JACOBIAN = 20_000
_ROUNDS, _NEWTON_STEPS = 14, 6
# Newton steps are tried once no restriction is further off than this, in the parameters' units.
_NEAR = 1e-3


def solve_restricted(
    equilibrium: Equilibrium,
    x: Array,
    algorithm: Callable[[Equilibrium, Array], Solution],
    *,
    direct: bool,
) -> Solution:
    """Minimise within the restrictions by `algorithm`, or with `direct` by IPOPT if it can."""
    return _Search(equilibrium, algorithm).solve(x, direct)


class _Search:
    def __init__(
        self, equilibrium: Equilibrium, algorithm: Callable[[Equilibrium, Array], Solution]
    ) -> None:
        self.equilibrium, self.system, self.algorithm = equilibrium, equilibrium.system, algorithm
        self.limits, self.monitor = Limits(self.system), equilibrium.monitor
        self.warnings: list[str] = []
        self.iterations = self.stages = 0
        self.fault = ""

    def solve(self, x: Array, direct: bool) -> Solution:
        equilibrium = self.equilibrium
        free = len(self.system.free)
        tolerance = 1e-8 if free else equilibrium.profile.nfxp.inner_tolerance
        point = first_equilibrium(equilibrium, x, tolerance, self.warnings)
        if not free:
            return self._checked(point) or self._ending(point)
        if self.limits.equal.any():
            self._refuse_redundancy(point)
        return (self._by_ipopt(point) if direct else None) or self._by_multipliers(point)

    def _refuse_redundancy(self, point: Point) -> None:
        """Raise if the equalities depend on one another, both here and at a point close by."""
        nearby, free = point.x.copy(), self.system.free
        nearby[free] += np.random.default_rng(0).uniform(0.01, 0.02, len(free))
        for place in (point, equilibrium_near(self.equilibrium, nearby, 1e-8)):
            if place is None:
                return
            equal = np.flatnonzero(self.limits.equal)
            rows = self.equilibrium.linearize(place).tangents()[:, self.limits.positions[equal]]
            sizes = np.linalg.norm(rows, axis=0)
            rows = rows / np.where(sizes > 1e-11, sizes, np.inf)
            own = np.abs(np.diag(np.linalg.qr(rows, mode="r")))
            dependent = np.flatnonzero(np.pad(own, (0, len(equal) - len(own))) < 1e-7)
            if not len(dependent):
                return
        raise InputError(
            f"The restriction {self.limits.name(int(equal[dependent[0]]))} is redundant or cannot "
            "be met: given the blocks and the restrictions before it, no free parameter moves it. "
            "Leave it out."
        )

    def _by_ipopt(self, start: Point) -> Solution | None:
        system, limits, profile = self.system, self.limits, self.equilibrium.profile
        nlp = Nlp(self.equilibrium, start)
        large = nlp.jacobian_entries > _QUICK_JACOBIAN
        if large and not limits.equal.any() and (solution := self._if_none_binds(start)):
            return solution
        driver = Driver(nlp, self.warnings, prefer_mumps=True)
        if driver.null_space and limits.equal.any():
            return None
        lower, upper = system.bounds()
        outside = np.abs(limits.excess(start.x[limits.positions])).max()
        most = 10 * profile.mpec.max_violation + 2 * outside
        bounds = lower[nlp.kept], upper[nlp.kept]
        end, solved, _ = driver.run(
            "IPOPT", start, *bounds, _OPTIONS, lambda _, violation, __: violation <= most
        )
        self.iterations += driver.iterations
        return self._checked(end) if solved else None

    def _if_none_binds(self, start: Point) -> Solution | None:
        """The optimum without the inequalities, if it meets them. That run has its safeguards."""
        program = copy(self.system.program)
        program.restrictions = []
        relaxed = Equilibrium(System(program), self.equilibrium.profile, self.monitor)
        found = self.algorithm(relaxed, start.x)
        self.iterations += found.iterations
        return self._checked(self.system.point(found.x)) if found.converged else None

    def _by_multipliers(self, point: Point) -> Solution:
        system, limits, profile = self.system, self.limits, self.equilibrium.profile
        reduced = ReducedGradient(self.equilibrium.linearize(point), point)
        sizes = np.linalg.norm(reduced.tangents[:, limits.positions], axis=0)
        # The penalty measures each element by the move in the parameters that it stands for.
        sizes = np.maximum(sizes, 1e-3 * sizes.max()) if sizes.any() else np.ones(len(sizes))
        stiffness = 10 * max(float(np.median(np.abs(np.diag(reduced.hessian)))), 1e-2)
        shifts, error = np.zeros(len(sizes)), np.inf
        for _ in range(_ROUNDS):
            penalised = _penalised(system, limits, shifts, stiffness**0.5 / sizes)
            found = self.algorithm(
                type(self.equilibrium)(penalised, profile, self.monitor), point.x
            )
            self.iterations += found.iterations
            self.stages += max(found.stages, 1)
            self.warnings += found.warnings
            point, before = system.point(found.x), shifts
            shifts = limits.excess(point.x[limits.positions] + shifts)
            last, error = error, float(np.abs((shifts - before) / sizes).max())
            if error < _NEAR and (solution := self._finished(point, limits.equal | (shifts != 0))):
                return solution
            if not found.converged:
                self.fault = found.status
                break
            if error > 0.1 * last:
                stiffness, shifts = 10 * stiffness, shifts / 10
        self.fault = self._breach(point) or self.fault
        return self._ending(point)

    def _finished(self, point: Point, held: Array) -> Solution | None:
        system, tolerance = self.system, self.equilibrium.profile.nfxp.inner_tolerance
        try:
            for _ in range(_NEWTON_STEPS):
                here = ActiveSet(self.equilibrium.linearize(point), point, held)
                step, theta = here.newton_step(), point.x[system.free]
                step = np.clip(theta + step, system.lower, system.upper) - theta
                if not np.linalg.norm(step) < 100 * _NEAR:
                    return None
                point = self.equilibrium.solve(point.x + step @ here.tangents, tolerance)
                self.iterations += 1
                if np.linalg.norm(step) < 1e-7:
                    break
            return self._checked(point)
        except EquilibriumError as error:
            self.fault = str(error)
            return None

    def _breach(self, point: Point) -> str:
        outside = np.abs(self.limits.excess(point.x[self.limits.positions]))
        if outside.max() <= MAX_VIOLATION:
            return ""
        name = self.limits.name(int(outside.argmax()))
        return f"the restriction {name} could not be met: it is violated by {outside.max():.1e}"

    def _checked(self, point: Point) -> Solution | None:
        reduced, fault = None, self._breach(point) or None
        if fault is None:
            try:
                restricted = ActiveSet(self.equilibrium.linearize(point), point)
                reduced, fault = verify(self.equilibrium, point, restricted)
            except EquilibriumError as error:
                fault = str(error)
        self.fault = fault or "solved"
        return None if fault else replace(self._ending(point), converged=True, reduced=reduced)

    def _ending(self, point: Point) -> Solution:
        counts = self.iterations, self.stages
        return Solution(self.system, point.x, False, self.fault, *counts, None, self.warnings)


def _penalised(system: System, limits: Limits, shifts: Array, weights: Array) -> System:
    """The system whose objective gains half the square of each shifted, weighted excess."""
    program = copy(system.program)
    program.restrictions = []
    pieces = (
        np.split(values, limits.ends[:-1])
        for values in (shifts, weights, limits.lower, limits.upper)
    )
    for (name, unknown, _, _), *own in zip(limits.restrictions, *pieces, strict=True):
        shift, weight, lower, upper = (data(v.reshape(unknown.shape), unknown.over) for v in own)
        penalty = weight * excess(unknown + shift, lower, upper)
        assert program.objective is not None
        program.objective += (penalty**2).sum() / 2
        program.residuals += (penalty * 0.5**0.5,) if program.residuals else ()
        program.outside_moments = [*program.outside_moments, OutsideMoment(name, penalty, 1.0)]
    return System(program)
