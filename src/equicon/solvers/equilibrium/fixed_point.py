"""Solves the equilibrium equations at given parameters: the nested fixed point.

A sweep updates each block's unknown in turn. Anderson acceleration extrapolates the sweeps, and
Newton's method takes over where its linear solve is direct, or where the sweeps stall.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array, System
from equicon.program.point import Point
from equicon.program.threads import each
from equicon.solvers.equilibrium.anderson import Anderson
from equicon.solvers.equilibrium.sweeps import Sweeper
from equicon.solvers.linear.by_parts import LinearizationByParts, PartStructure
from equicon.solvers.linear.jacobian import Linearization
from equicon.solvers.linear.structure import Structure
from equicon.solvers.monitor import Monitor
from equicon.solvers.profile import Profile

# Sweeps that have not halved their best error within this many are stalled. The first time,
# Newton's method gets its turn sooner: a step of it costs about as much as the second number.
_PATIENCE, _BEFORE_NEWTON = 30, 10
# An iterative solve for a Newton step is as accurate, relatively, as the error is small, within
# these limits. Far from the equilibrium the step is only a direction.
_STEP_ACCURACY, _ROUGH_STEP = 1e-4, 3e-2
# A large program keeps its Jacobian if so many more steps with it should end the solve.
_CHORD_STEPS = 3


class Equilibrium:
    """The equilibrium solver of one system.

    Args:
        system: The compiled program.
        profile: The solver settings.
        monitor: Counts the sweeps, and stops them on request.
        hold: Unknowns to keep as they are, with their blocks left out. A simulation holds the
            mean utilities and reads the shares off.
    """

    def __init__(
        self,
        system: System,
        profile: Profile | None = None,
        monitor: Monitor | None = None,
        *,
        hold: Collection[str] = (),
    ) -> None:
        self.system = system
        self.profile = profile or Profile()
        self.monitor = monitor or Monitor()
        self.structure = Structure(system, self.profile.linear, self.monitor)
        self._blocks = [block for block in system.undivided if block.unknown.name not in hold]
        self._may_use_newton = not hold
        self._stretches = [self.structure]
        if len(system.stretches) > 1:
            shared = system, self.profile.linear, self.monitor
            self._stretches = [Structure(*shared, stretch) for stretch in system.stretches]
        #: The relative accuracy of the tangents that follow each solve of a nested search.
        self.tangent_accuracy = 0.0
        # Those tangents, if the last Newton step of a part was so short that its Jacobian serves.
        self._tangents: Array | None = None
        self._serves_within = 0.0
        if system.revisits_parts:
            system.keep_parts()
        self._parts = [
            Equilibrium(part.system, profile, self.monitor.branch(), hold=hold)
            for part in system.parts
        ]
        self._structures = [
            PartStructure(part, own.structure)
            for part, own in zip(system.parts, self._parts, strict=True)
        ]

    def solve(self, x: Array, tolerance: float | None = None, effort: float = 1.0) -> Point:
        """The equilibrium at the parameters of `x`, starting from its unknowns.

        `effort` scales the number of sweeps allowed. Raises `EquilibriumError` on failure.
        """
        settings = self.profile.nfxp
        tolerance = settings.inner_tolerance if tolerance is None else tolerance
        with np.errstate(all="ignore"):
            if self._parts:
                return self._by_parts(x, lambda part, own: part.solve(own, tolerance, effort))
            point = self.system.point(x)
            for stretch in self._stretches:
                blocks = [block for block in stretch.blocks if block in self._blocks]
                sweeper = Sweeper(stretch, blocks, point, plain=False)
                self._converge(sweeper, tolerance, int(effort * settings.max_sweeps))
                point = sweeper.finish()
            return point

    def iterate(self, x: Array, tolerance: float, most_sweeps: int) -> Point:
        """The same by plain successive approximation, as the papers solve it."""
        with np.errstate(all="ignore"):
            if self._parts:
                return self._by_parts(
                    x, lambda part, own: part.iterate(own, tolerance, most_sweeps)
                )
            sweeper = Sweeper(self.structure, self._blocks, self.system.point(x), plain=True)
            for _ in range(most_sweeps):
                before, error = sweeper.error, sweeper.sweep()
                # An error that rounding keeps from falling any further is as small as it gets.
                if error <= tolerance or before <= error <= sweeper.noise():
                    return sweeper.finish()
            raise sweeper.failure()

    def linearize(self, point: Point) -> Linearization:
        """The Jacobian at a point."""
        if self._parts:
            return LinearizationByParts(self.structure, point, self._structures)
        return Linearization(self.structure, point)

    def _by_parts(self, x: Array, solve: Callable[[Equilibrium, Array], Point]) -> Point:
        """Solve each part, and then the blocks that follow. The sweeps are the slowest part's."""
        system, found = self.system, np.array(x, float)

        def residuals(at: int) -> Array:
            part, own = system.parts[at], self._parts[at]
            own.monitor.sweeps, own._tangents = 0, None
            own._serves_within = 0.0 if part.keeps else self.tangent_accuracy
            point = part.keep(solve(own, part.take(x)))
            found[part.columns] = point.x
            if self.tangent_accuracy:
                self._structures[at].anticipate(point, own._tangents)
            return part.residuals(point)

        of_parts = each(residuals, range(len(self._parts)))
        self.monitor.sweeps += max(own.monitor.sweeps for own in self._parts)
        point = Sweeper(self.structure, self._blocks, system.point(found), plain=False).finish()
        system.assume_residuals(point, of_parts)
        return point

    def _converge(self, sweeper: Sweeper, tolerance: float, most_sweeps: int) -> None:
        limit = self.monitor.sweeps + most_sweeps
        # After exact updates, a second sweep finds nothing left to move.
        for _ in range(1 + self.system.program.exact_updates):
            sweeper.sweep()
        if sweeper.error <= tolerance:
            return
        newton = self._may_use_newton and sweeper.structure.is_direct(sweeper.point)
        if not newton:
            sweeper.calibrate()
        patient = newton or not self._may_use_newton
        while sweeper.error > tolerance and self.monitor.sweeps < limit:
            before = sweeper.error
            if newton:
                self._newton(sweeper, tolerance, limit)
            else:
                patience = _PATIENCE if patient else _BEFORE_NEWTON
                self._accelerate(sweeper, tolerance, limit, patience)
            if sweeper.error > 0.5 * before and patient and not newton:
                break
            newton, patient = self._may_use_newton and not newton, True
        # Rounding can stop the error a little short of a tolerance near its own size.
        if sweeper.error > max(tolerance, sweeper.noise()):
            raise sweeper.failure()

    def _accelerate(self, sweeper: Sweeper, tolerance: float, limit: int, patience: int) -> None:
        learnt = sweeper.structure.inverse if sweeper.mirrors_linear_sweep else None
        anderson = Anderson(len(sweeper.state), learnt)
        best, progress = sweeper.save(), (sweeper.error, self.monitor.sweeps)
        while sweeper.error > tolerance and self.monitor.sweeps < limit:
            proposal = anderson.propose(sweeper.state, sweeper.change)
            if not sweeper.attempt(proposal) <= 30 * best.error:
                sweeper.restore(best)
                if not anderson.retreat():
                    break
            elif sweeper.error < best.error:
                best = sweeper.save()
            if best.error < 0.5 * progress[0]:
                progress = best.error, self.monitor.sweeps
            elif self.monitor.sweeps > progress[1] + patience or best.error < sweeper.noise() / 10:
                break
        if sweeper.error > best.error:
            sweeper.restore(best)

    def _newton(self, sweeper: Sweeper, tolerance: float, limit: int) -> None:
        jacobian: Linearization | None = None
        while sweeper.error > tolerance and self.monitor.sweeps < limit:
            here = sweeper.save()
            sweeper.rewind()
            try:
                step, jacobian = self._newton_step(sweeper, here.error, jacobian)
            except EquilibriumError:
                return sweeper.restore(here)
            origin = sweeper.state
            for length in (1.0, 0.5, 0.2, 0.05):
                enough = (1 - 0.1 * length) * np.linalg.norm(here.change)
                finite = np.isfinite(sweeper.attempt(origin + length * sweeper.select(step)))
                if finite and np.linalg.norm(sweeper.change) < enough:
                    break
                sweeper.restore(here)
            else:
                return None
            rate = min(2 * sweeper.error / here.error, 1.0)
            if not self.system.is_large or sweeper.error * rate**_CHORD_STEPS > tolerance:
                jacobian = None
        return None

    def _newton_step(
        self, sweeper: Sweeper, error: float, jacobian: Linearization | None
    ) -> tuple[Array, Linearization]:
        """A step, and the Jacobian that made it, which is the one given if that will do."""
        structure, point, self._tangents = sweeper.structure, sweeper.point, None
        residuals = np.zeros((1, self.system.rows))
        for block in structure.blocks:
            residuals[0, block.rows] = self.system.residual(point, block)
        if error > self._serves_within or structure is not self.structure:
            jacobian = jacobian or Linearization(structure, point, unknowns_only=True)
            accuracy = min(max(error, _STEP_ACCURACY), _ROUGH_STEP)
            return jacobian.solve(-residuals, accuracy)[0], jacobian
        jacobian = Linearization(structure, point)
        accuracy = min(_STEP_ACCURACY, self._serves_within)
        step = jacobian.solve_with_tangents(-residuals, accuracy)[0]
        if np.abs(step).max() <= self._serves_within:
            self._tangents = jacobian.tangents(accuracy)
        return step, jacobian
