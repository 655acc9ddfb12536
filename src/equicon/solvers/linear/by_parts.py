"""The Jacobian of a system that is worked on a few markets at a time."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program.point import Point
from equicon.program.system import Part
from equicon.program.tensor import Array
from equicon.program.threads import each
from equicon.solvers.linear.gauss_seidel import backward, forward
from equicon.solvers.linear.jacobian import Linearization
from equicon.solvers.linear.structure import Structure

R = TypeVar("R")


class PartStructure:
    """What the linear solves of one part share, and its last Jacobian if there is room for it."""

    def __init__(self, part: Part, structure: Structure) -> None:
        self.part, self._structure = part, structure
        self._tangents: tuple[Array, Array] | None = None

    def anticipate(self, point: Point, known: Array | None) -> None:
        """Hold the tangents of a point that will not be kept, if `known` or found directly."""
        if known is not None:
            self._tangents = point.x, known
        elif not self.part.keeps and self._structure.is_direct(point):
            with suppress(EquilibriumError):
                self._tangents = point.x, Linearization(self._structure, point).tangents()

    def anticipated(self, x: Array) -> Array | None:
        """Those tangents, once, if they belong to this vector of all variables."""
        known, self._tangents = self._tangents, None
        return known[1] if known and np.array_equal(known[0], self.part.take(x)) else None

    def linearize(self, x: Array) -> Linearization:
        """The part's Jacobian at a vector of all variables."""
        point = self.part.point(x)
        known = self.part.derived if self.part.keeps else {}
        found: Linearization = known.setdefault(
            self._structure, Linearization(self._structure, point)
        )
        return found


class LinearizationByParts(Linearization):
    """Hands the divided blocks to the parts, and solves those that follow as they stand."""

    def __init__(self, structure: Structure, point: Point, parts: list[PartStructure]) -> None:
        super().__init__(structure, point)
        self._parts = parts

    def _restore(self, moves: Array, pushed: Array, parameters: int, tolerance: float) -> None:
        def solve(part: Part, own: Linearization) -> None:
            given = -pushed[parameters:].take(part.rows, axis=1)
            if parameters:
                part.put(moves[parameters:], own.solve_with_tangents(given, tolerance))
                part.put(moves[:parameters], own.tangents(tolerance))
            else:
                part.put(moves, own.solve(given, tolerance))

        waiting = []
        for own in self._parts:
            if (known := own.anticipated(self.point.x)) is not None and len(moves) == parameters:
                own.part.put(moves, known)
            else:
                waiting.append(own)
        self._each(solve, waiting)
        forward(self._sweep.before, pushed, moves)

    def solve_transposed(self, rhs: Array, tolerance: float | None = None) -> Array:
        weights = self._of_undivided(known := -rhs)

        def solve(part: Part, own: Linearization) -> None:
            weights[:, part.rows] = own.solve_transposed(-part.take(known), tolerance)

        self._each(solve)
        return weights

    def transposed_times(self, multipliers: Array) -> Array:
        total = super().transposed_times(multipliers)
        return self._added(total, lambda part, own: own.transposed_times(multipliers[part.rows]))

    def hessian(self, multipliers: Array, objective_weight: float) -> Callable[[Array], Array]:
        undivided = super().hessian(multipliers, objective_weight)
        if not multipliers.any():
            return undivided
        return lambda moves: self._added(
            undivided(moves),
            lambda part, own: own.hessian(multipliers[part.rows], 0.0)(part.take(moves)),
        )

    def reduced_hessian(self, slope: Array, directions: Array, tolerance: float) -> Array:
        multipliers = self._of_undivided(pulled := slope[None].copy())[0]

        def of_part(part: Part, own: Linearization) -> Array:
            return own.reduced_hessian(part.take(pulled[0]), part.take(directions), tolerance)

        return sum(self._each(of_part), super().hessian_between(multipliers, directions))

    def hessian_between(self, multipliers: Array, directions: Array) -> Array:
        def of_part(part: Part, own: Linearization) -> Array:
            return own.hessian_between(multipliers[part.rows], part.take(directions))

        undivided = super().hessian_between(multipliers, directions)
        return sum(self._each(of_part), undivided) if multipliers.any() else undivided

    def _of_undivided(self, known: Array) -> Array:
        """The undivided blocks' weights in a transposed sweep. There is no loop among those."""
        weights = np.zeros((len(known), self.system.rows))
        backward(self._sweep.before, known, weights)
        return weights

    def _added(self, total: Array, function: Callable[[Part, Linearization], Array]) -> Array:
        """A total over all variables, with what each part gives for its own added."""
        offset = self.system.offset

        def add(part: Part, own: Linearization) -> Array:
            found = function(part, own)
            part.put(np.atleast_2d(total), np.atleast_2d(part.take(total) + found))
            return found[..., :offset].copy()

        # All parts share the parameters, so those are added afterwards, in a fixed order.
        total[..., :offset] += sum(self._each(add))
        return total

    def _each(
        self, function: Callable[[Part, Linearization], R], parts: list[PartStructure] | None = None
    ) -> list[R]:
        def visit(own: PartStructure) -> R:
            found = function(own.part, linearization := own.linearize(self.point.x))
            linearization.trim()
            return found

        return each(visit, self._parts if parts is None else parts)
