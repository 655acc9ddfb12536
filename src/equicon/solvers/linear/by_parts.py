"""The Jacobian of a system that is worked on a few markets at a time."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program.graph import Point
from equicon.program.system import Part
from equicon.program.tensor import Array
from equicon.program.threads import each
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
        return known[1] if known and np.array_equal(known[0], x[self.part.columns]) else None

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

    def solve(self, rhs: Array, tolerance: float | None = None) -> Array:
        return self._solve_pushed(rhs, 0, self.tolerance if tolerance is None else tolerance)

    def _solve_pushed(self, rhs: Array, parameters: int, tolerance: float) -> Array:
        offset, moves = self.system.offset, np.zeros((len(rhs), self.system.size))

        def solve(part: Part, own: Linearization) -> None:
            given, columns = rhs[parameters:].take(part.rows, axis=1), part.columns[offset:]
            if parameters:
                found = own.solve_with_tangents(given, tolerance)
                moves[:parameters, columns] = -own.tangents(tolerance)[:, offset:]
            else:
                found = own.solve(given, tolerance)
            moves[parameters:, columns] = found[:, offset:]

        waiting = []
        for own in self._parts:
            if (known := own.anticipated(self.point.x)) is not None and len(rhs) == parameters:
                moves[:, offset + own.part.rows] = -known[:, offset:]
            else:
                waiting.append(own)
        self._each(solve, waiting)
        return self._forward(rhs, moves)

    def solve_transposed(self, rhs: Array, tolerance: float | None = None) -> Array:
        weights = self._backward(known := -rhs)

        def solve(part: Part, own: Linearization) -> None:
            weights[:, part.rows] = own.solve_transposed(-known[:, part.columns], tolerance)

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
            lambda part, own: own.hessian(multipliers[part.rows], 0.0)(moves[:, part.columns]),
        )

    def reduced_hessian(self, slope: Array, directions: Array, tolerance: float) -> Array:
        multipliers = self._backward(pulled := slope[None].copy())[0]

        def of_part(part: Part, own: Linearization) -> Array:
            columns = part.columns
            return own.reduced_hessian(pulled[0, columns], directions[:, columns], tolerance)

        return sum(self._each(of_part), self._curvature(multipliers, directions))

    def _added(self, total: Array, function: Callable[[Part, Linearization], Array]) -> Array:
        """A total over all variables, with what each part gives for its own added."""
        offset = self.system.offset

        def add(part: Part, own: Linearization) -> Array:
            found = function(part, own)
            total[..., part.columns[offset:]] += found[..., offset:]
            return found[..., :offset].copy()

        # All parts share the parameters, so those are added afterwards, in a fixed order.
        total[..., :offset] += sum(self._each(add))
        return total

    def _each(
        self, function: Callable[[Part, Linearization], R], parts: list[PartStructure] | None = None
    ) -> list[R]:
        def visit(own: PartStructure) -> R:
            found = function(own.part, linearization := own.linearize(self.point.x))
            linearization.point.trim(keep_costly=True)
            return found

        return each(visit, self._parts if parts is None else parts)
