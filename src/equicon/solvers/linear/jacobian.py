"""Solves with the Jacobian of the equilibrium equations in their unknowns.

This one solve gives Newton steps, implicit-function derivatives, multipliers and IPOPT's steps.
Blocks that only read earlier ones are solved by substitution. The loop among the rest is
factorised where that is cheap, and otherwise closed by GMRES around one block Gauss-Seidel sweep,
in the small space of the unknowns that feed back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program.derivatives import Derivatives
from equicon.program.graph import Node
from equicon.program.hessian import hessian_between, hessian_times
from equicon.program.point import Point
from equicon.program.tensor import Array, Tensor
from equicon.program.threads import cached
from equicon.solvers.linear.factors import Jacobians
from equicon.solvers.linear.gauss_seidel import (
    Sweep,
    backward,
    forward,
    links_of,
    multiply,
    multiply_transposed,
    sweep_of,
)
from equicon.solvers.linear.krylov import KrylovSpace, Operator
from equicon.solvers.linear.structure import Structure

# The Hessian's pieces for one pair of variables cost about as much as arrays of this many elements.
_PAIR = 10_000
# In large arrays, one direction costs about as much as the pieces for this many pairs.
_DIRECTION = 10


class Linearization:
    """The constraints' Jacobian at one point. Vectors are rows, so several are solved at once.

    A Newton step needs no derivatives in the parameters, and does without with `unknowns_only`.
    """

    def __init__(self, structure: Structure, point: Point, *, unknowns_only: bool = False) -> None:
        self._structure = structure
        self.system = system = structure.system
        #: The relative accuracy of an iterative solve, unless another is asked for.
        self.tolerance = structure.settings.tolerance
        self.point = point
        own = [block.unknown for block in structure.blocks]
        self._variables = own if unknowns_only else system.variables
        self._tangents: tuple[float, Array] | None = None

    @cached
    def derivatives(self) -> Derivatives:
        """The first derivatives of every array at the point."""
        return Derivatives(self.point, self._variables)

    @cached
    def jacobians(self) -> Jacobians:
        """The pieces of each block's Jacobian."""
        found = {b: self.derivatives.jacobian(b.residual) for b in self._structure.blocks}
        # Only the Hessian's pieces need those of the arrays on the way.
        if self._at_once(len(self.system.free) + 1):
            vars(self).pop("derivatives", None)
        return found

    def trim(self) -> None:
        """Free the large arrays that are cheap to compute again, and keep the Jacobian."""
        for name in ("derivatives", "_spaces"):
            vars(self).pop(name, None)
        self.point.trim()

    def release(self) -> None:
        """Free the large arrays, here and at the point. They are computed again if needed."""
        self._forget_jacobian()
        self.point.release()

    def _forget_jacobian(self) -> None:
        for name in ("derivatives", "jacobians", "_sweep", "_spaces"):
            vars(self).pop(name, None)

    @cached
    def _sweep(self) -> Sweep:
        return sweep_of(self.system, self._structure.stages(self.jacobians), self.jacobians)

    @cached
    def _spaces(self) -> list[KrylovSpace]:
        size, inverse = len(self._sweep.feedback), self._structure.inverse
        return [KrylovSpace(size, inverse, transposed) for transposed in (False, True)]

    def solve(self, rhs: Array, tolerance: float | None = None) -> Array:
        """Changes in all variables, with the parameters held, that change the rows by `rhs`."""
        moves = np.zeros((len(rhs), self.system.size))
        self._restore(moves, -rhs, 0, self.tolerance if tolerance is None else tolerance)
        return moves

    def solve_transposed(self, rhs: Array, tolerance: float | None = None) -> Array:
        """The row weights whose combined gradient in the unknowns is that part of `rhs`."""
        tolerance = self.tolerance if tolerance is None else tolerance
        self._ask_for(tolerance)
        sweep, known, weights = self._sweep, -rhs, np.zeros((len(rhs), self.system.rows))
        backward(sweep.loop + sweep.after, known, weights)

        def pulled(weights: Array) -> Array:
            columns = np.zeros((len(weights), self.system.size))
            multiply_transposed(sweep.later, weights, columns)
            return columns[:, sweep.feedback]

        def around(feedback: Array) -> tuple[Array, Array]:
            echo = np.zeros((len(feedback), self.system.rows))
            backward(sweep.loop, self._embed(feedback), echo)
            return feedback - pulled(echo), echo

        if sweep.loop:
            self._close_loop(around, pulled(weights), tolerance, weights, transposed=True)
            multiply_transposed(sweep.entering, weights, known)
        backward(sweep.before, known, weights)
        return weights

    def tangents(self, tolerance: float | None = None) -> Array:
        """How all variables move along the equilibrium with each free parameter, one a row."""
        tolerance = self.tolerance if tolerance is None else tolerance
        if self._tangents is None or self._tangents[0] > tolerance:
            self.solve_with_tangents(np.empty((0, self.system.rows)), tolerance)
        assert self._tangents is not None
        return self._tangents[1]

    def solve_with_tangents(self, rhs: Array, tolerance: float) -> Array:
        """`solve`, which finds the `tangents` in the same sweeps for little more."""
        system, count = self.system, len(self.system.free)
        moves = np.zeros((count + len(rhs), system.size))
        moves[np.arange(count), system.free] = 1.0
        pushed = np.zeros((len(moves), system.rows))
        pushed[count:] = -rhs
        if count:
            links = links_of(self.jacobians, system.undivided, system.program.declared)
            multiply(links, moves[:count], pushed[:count])
        if len(moves):
            self._restore(moves, pushed, count, tolerance)
        self._tangents = tolerance, moves[:count]
        return moves[count:]

    def transposed_times(self, multipliers: Array) -> Array:
        """The gradient of the constraints, weighted by some multipliers."""
        system, total = self.system, np.zeros((1, self.system.size))
        if multipliers.any():
            links = links_of(self.jacobians, system.undivided, set(system.variables))
            multiply_transposed(links, multipliers[None], total)
        return np.asarray(total[0])

    def hessian(self, multipliers: Array, objective_weight: float) -> Callable[[Array], Array]:
        """The product of the Lagrangian's Hessian with each row of an array."""
        weights = self._weights(multipliers, objective_weight)
        half = cache(lambda: self.derivatives.hessian(weights))

        def times(directions: Array) -> Array:
            if at_once := self._at_once(len(directions)):
                return self._hessian_along(weights, directions, at_once)
            return hessian_times(half(), directions)

        return times

    def reduced_hessian(self, slope: Array, directions: Array, tolerance: float) -> Array:
        """The Lagrangian's Hessian between each pair of the rows of `directions`.

        Its multipliers are those that balance the objective's `slope` in the unknowns.
        """
        multipliers = self.solve_transposed(-slope[None], tolerance)[0]
        if self._at_once(len(directions)) == 1:
            self._forget_jacobian()
        return self.hessian_between(multipliers, directions)

    def hessian_between(self, multipliers: Array, directions: Array) -> Array:
        """The same for any multipliers."""
        weights = self._weights(multipliers, 1.0)
        if not (at_once := self._at_once(len(directions))):
            return hessian_between(self.derivatives.hessian(weights), directions)
        if at_once < len(directions):
            half = directions @ self._hessian_along(weights, directions, at_once).T / 2
        else:
            along = Derivatives(self.point, self.system.variables, directions)
            pieces = (piece.tensor.array for piece in along.hessian(weights).values())
            half = sum(pieces, np.zeros((len(directions),) * 2))
        return np.asarray(half + half.T)

    def _hessian_along(self, weights: dict[Node, Tensor], directions: Array, at_once: int) -> Array:
        groups = np.split(directions, range(at_once, len(directions), at_once))
        along = (Derivatives(self.point, self.system.variables, own) for own in groups)
        return np.vstack([own.hessian_along(weights) for own in along])

    def _at_once(self, count: int) -> int:
        """For how many of some directions to repeat every array, or 0 to make Hessian pieces."""
        graph = self.point.graph
        if len(self.system.stretches) > 1:
            return 0
        if graph.largest * count <= _PAIR * _most_pairs(graph.nodes):
            return count
        return 1 if _DIRECTION * count <= _most_pairs(graph.large) else 0

    def _weights(self, multipliers: Array, objective_weight: float) -> dict[Node, Tensor]:
        """The Lagrangian's weights, without those that are zero or are left to the parts."""
        weights = self.system.lagrangian(multipliers, objective_weight)
        nodes = [block.residual for block in self.system.undivided] + [self.system.objective_node]
        return {node: weights[node] for node in nodes if weights[node].array.any()}

    def _restore(self, moves: Array, pushed: Array, parameters: int, tolerance: float) -> None:
        """Write into `moves` the changes in the unknowns that undo some changes in the rows.

        The first moves are those of the parameters. What they do to the undivided blocks is
        already in `pushed`, which is overwritten.
        """
        self._ask_for(tolerance)
        sweep = self._sweep

        def around(feedback: Array) -> tuple[Array, Array]:
            rows, echo = np.zeros((len(feedback), self.system.rows)), self._embed(feedback)
            multiply(sweep.later, echo, rows)
            forward(sweep.loop, rows, echo)
            return feedback - echo[:, sweep.feedback], echo

        forward(sweep.before, pushed, moves)
        if sweep.loop:
            multiply(sweep.entering, moves, pushed)
            forward(sweep.loop, pushed, moves)
            self._close_loop(around, moves[:, sweep.feedback], tolerance, moves, transposed=False)
            forward(sweep.after, pushed, moves)

    def _ask_for(self, tolerance: float) -> None:
        self._structure.stages(self.jacobians)
        for loop in self._structure.sparse_loops:
            loop.tolerance = tolerance / 10

    def _embed(self, feedback: Array) -> Array:
        full = np.zeros((len(feedback), self.system.size))
        full[:, self._sweep.feedback] = feedback
        return full

    def _close_loop(
        self, operator: Operator, rhs: Array, tolerance: float, total: Array, *, transposed: bool
    ) -> None:
        structure, most_steps = self._structure, self._structure.settings.max_iterations

        def watched(vectors: Array) -> tuple[Array, Array]:
            structure.monitor.check()
            return operator(vectors)

        # What was learnt at other points can mislead, so a failure is tried again without it.
        for _ in range(1 + bool(structure.inverse)):
            if self._spaces[transposed].solve(watched, rhs, tolerance, most_steps, total):
                return
            structure.inverse.forget()
            self._spaces[transposed] = KrylovSpace(
                len(self._sweep.feedback), structure.inverse, transposed
            )
        block = structure.feedback[-1].name
        raise EquilibriumError(f"GMRES stalled on the loop through block '{block}'", block)


def _most_pairs(nodes: Iterable[Node]) -> int:
    """The most pairs of variables that any of some nodes has a second derivative in."""
    return max((len(node.varies_with) for node in nodes), default=0) ** 2
