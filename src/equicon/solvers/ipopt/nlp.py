"""A system as the nonlinear program that IPOPT sees: free parameters first, then the unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.derivatives import Columns, Pieces
from equicon.program.point import Point
from equicon.program.sparse import Pattern, renumbered, shifted
from equicon.program.system import CompiledBlock
from equicon.program.tensor import Tensor, size_of, union
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.linear.jacobian import Linearization

#: The relative accuracy of an iterative solve for a Newton step. The next step corrects its error.
STEP_TOLERANCE = 1e-4
# Only a step of this length in the parameters, and this share of what was proposed, can overshoot.
_LONG_STEP, _LEAST_SHARE = 0.1, 0.2
#: IPOPT's options by name. A path is in bytes.
Options = Mapping[str, str | bytes | int | float]


@dataclass
class Steering:
    """What a stage of MPEC asks of IPOPT's next step, and what it learns of the last."""

    #: The longest step in the parameters that the null-space solve may take.
    radius: float = np.inf
    #: Whose Hessian IPOPT gets: that of its own Lagrangian, of the objective alone (which makes
    #: Gauss-Newton steps), or of the Lagrangian with the multipliers of the equilibrium.
    curvature: Literal["lagrangian", "objective", "equilibrium"] = "lagrangian"
    #: Whether the stage may end before IPOPT's own test is met, which needs the multipliers.
    ends_early: bool = False
    #: Whether IPOPT is then given no multipliers, so that the null-space solve needs the Hessian
    #: only between the directions of its step.
    is_reduced: bool = False
    #: Whether the explicit unknowns in the loop follow from the others, whatever IPOPT proposes.
    eliminates: bool = False
    #: The length of the last step in the parameters, before IPOPT's line search.
    proposed: float = 0.0
    #: The multipliers at the end of that step, if the null-space solve made it.
    multipliers: Array | None = None


class Nlp:
    """The objective, the constraints and their exact sparse derivatives, in triplet form."""

    def __init__(self, equilibrium: Equilibrium, point: Point) -> None:
        self.equilibrium = equilibrium
        self.system = system = equilibrium.system
        #: The position among all variables of each of the program's variables.
        self.kept = np.concatenate([system.free, np.arange(system.offset, system.size)])
        self.size, self.rows = len(self.kept), system.rows
        system.keep_parts()  # IPOPT asks five things of each iterate
        self._point = point
        # IPOPT's variables at that point and at the iterate. They differ in eliminated unknowns.
        self._z = self._iterate_z = point.x[self.kept]
        #: The last point at which the Jacobian was wanted, which is IPOPT's present iterate.
        self.iterate, self.linearization = point, equilibrium.linearize(point)
        self.steering = Steering()
        self._numbers = np.full(system.size, -1)
        self._numbers[self.kept] = np.arange(self.size)

    @property
    def jacobian_entries(self) -> int:
        """The size of the Jacobian, padding included, without laying it out."""
        pieces = self._jacobians().items()
        return sum(size_of(union(b.layout.axes, c.axes)) for b, own in pieces for c in own)

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        """The Jacobian's entries. The null-space solve does without it."""
        return Pattern(
            (shifted(block.layout.numbers, block.rows.start), self._number(columns))
            for block, pieces in self._jacobians().items()
            for columns in pieces
        )

    @cached_property
    def hessian_pattern(self) -> Pattern:
        """The lower triangle. The null-space solve does without it."""
        pattern = Pattern((self._number(a), self._number(b)) for a, b in self._pairs)
        rows, columns = pattern.rows, pattern.columns
        pattern.rows, pattern.columns = np.maximum(rows, columns), np.minimum(rows, columns)
        return pattern

    def point(self, z: Array) -> Point:
        """The point with these values, reused while they stay the same."""
        if not any(np.array_equal(z, own) for own in (self._z, self._point.x[self.kept])):
            x, self._z = self._point.x.copy(), z.copy()
            x[self.kept] = z
            self._point = self._eliminating(x) if self.steering.eliminates else self.system.point(x)
        return self._point

    def linearize(self, z: Array) -> Linearization:
        """The Jacobian at these values, reused while they stay the same."""
        if not any(np.array_equal(z, own) for own in (self._iterate_z, self.iterate.x[self.kept])):
            point, self._iterate_z = self.point(z), z.copy()
            self.linearization.release()
            self.iterate, self.linearization = point, self.equilibrium.linearize(point)
        return self.linearization

    def objective(self, z: Array) -> float:
        """The objective. It is missing where a step overshoots, so IPOPT halves that step."""
        point = self.point(z)
        return np.nan if self._overshoots(point) else self.system.objective(point)

    def gradient(self, z: Array) -> Array:
        """The objective's gradient."""
        if not self.rows:
            self.linearize(z)  # with no constraint, IPOPT never asks for the Jacobian
        return np.asarray(self.system.gradient(self.point(z))[self.kept])

    def constraints(self, z: Array) -> Array:
        """The constraints, all of which must be zero."""
        return self.system.constraints(self.point(z))

    def jacobian(self, z: Array, out: Array | None = None) -> Array:
        """The entries of the constraints' Jacobian."""
        self.linearize(z)
        blocks = self._jacobians().values()
        return self.jacobian_pattern.values([p for block in blocks for p in block.values()], out)

    def hessian(
        self, z: Array, multipliers: Array, weight: float, out: Array | None = None
    ) -> Array:
        """The entries of the lower triangle of the Lagrangian's Hessian."""
        weights = self.system.lagrangian(self.steered(z, multipliers, weight), weight)
        pieces, pattern = self.linearize(z).derivatives.hessian(weights), self.hessian_pattern
        values = pattern.values([pieces[pair].tensor for pair in self._pairs], out)
        # The pieces and their transposes meet on the diagonal.
        values[pattern.rows == pattern.columns] *= 2
        return values

    def steered(self, z: Array, multipliers: Array, weight: float) -> Array:
        """The multipliers of the Hessian that the steering asks for."""
        if self.steering.curvature == "equilibrium":
            slope = weight * self.system.gradient(self.point(z))[None]
            return np.asarray(self.linearize(z).solve_transposed(-slope, STEP_TOLERANCE)[0])
        return multipliers * (self.steering.curvature == "lagrangian")

    def _eliminating(self, x: Array) -> Point:
        """The point with each explicit unknown in the loop at the value of its definition."""
        try:
            return self._explicit.solve(x)
        except EquilibriumError:
            return self.system.point(np.full(len(x), np.nan))

    @cached_property
    def _explicit(self) -> Equilibrium:
        system, monitor = self.system, self.equilibrium.monitor.branch()
        bounded = {unknown for _, unknown, *_ in system.program.bounds}
        explicit = [
            block
            for block in system.blocks[: max(map(system.blocks.index, system.feedback), default=0)]
            if block.update and block.unknown not in block.update.reads
            if block not in system.feedback and block.unknown not in bounded
        ]
        held = [block.unknown.name for block in system.blocks if block not in explicit]
        return Equilibrium(system, self.equilibrium.profile, monitor, hold=held)

    def _overshoots(self, trial: Point) -> bool:
        """Whether a long step of a stage raises the Lagrangian.

        That is close to what the objective would be at the equilibrium. IPOPT's own line search
        takes any step that lowers the violation, however much worse its parameters are.
        """
        system, steering, here = self.system, self.steering, self.iterate
        if steering.multipliers is None or not np.isfinite(steering.radius):
            return False
        length = np.linalg.norm((trial.x - here.x)[system.free])
        if length < max(_LONG_STEP, _LEAST_SHARE * steering.proposed):
            return False
        change = system.constraints(trial) - system.constraints(here)
        gain = system.objective(here) - system.objective(trial)
        return bool(steering.multipliers @ change > gain)

    def _jacobians(self) -> dict[CompiledBlock, Pieces]:
        """The whole Jacobian at the iterate, even of a system that has parts."""
        return {b: self.linearization.derivatives.jacobian(b.residual) for b in self.system.blocks}

    @cached_property
    def _pairs(self) -> list[tuple[Columns, Columns]]:
        weights = self.system.lagrangian(np.ones(self.rows))
        return list(self.linearization.derivatives.hessian(weights))

    def _number(self, columns: Columns) -> Tensor:
        return renumbered(columns.numbers(), self._numbers)


@dataclass(frozen=True)
class Request:
    """One run of IPOPT. `watch` sees each iterate and whether it is restoring; False stops."""

    start: Array
    lower: Array
    upper: Array
    options: Options
    watch: Callable[[Point, bool], bool]


class Outcome(NamedTuple):
    """How a run of IPOPT ended."""

    z: Array
    solved: bool
    status: str
