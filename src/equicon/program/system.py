"""A compiled program: one vector of variables, and the equations as functions of it.

The vector holds the parameters, fixed ones included and each in its own `unit`, and then the
unknowns in the order of their blocks. Row r of the constraints belongs to unknown r, so the
Jacobian in the unknowns is square.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from equicon.errors import InputError
from equicon.program.declarations import Block
from equicon.program.derivatives import Derivatives
from equicon.program.evaluation import slopes_of, spans_of, values_by_parts, values_of
from equicon.program.expressions import (
    Expression,
    Variable,
    as_expression,
    auxiliaries_of,
)
from equicon.program.footprint import Footprint, fitting, footprint_of
from equicon.program.graph import Graph, Node
from equicon.program.indices import Over, innermost, require_room
from equicon.program.layouts import Layout
from equicon.program.parts import Excerpt, division_of, expressions_of, largest_of, left_to_parts
from equicon.program.point import Point
from equicon.program.program import Program
from equicon.program.tensor import Array, Tensor
from equicon.program.threads import each

# A large program has an array of at least this many elements.
_LARGE = 100_000


@dataclass(frozen=True, eq=False)
class CompiledBlock:
    """A block, with its nodes in the graph and its place among the rows."""

    name: str
    unknown: Variable
    rows: slice
    layout: Layout
    residual: Node
    update: Node | None
    plain_update: Node | None


class Part:
    """The blocks that close within a market, over a few markets, as a system of their own."""

    def __init__(self, whole: System, excerpt: Excerpt) -> None:
        self.system = System(excerpt.program, divisible=False)
        #: Whether it remembers its last point. One that does not computes it again at each visit.
        self.keeps = False
        own = [whole.spans[unknown].start + at for unknown, at in excerpt.positions.items()]
        #: The positions of its variables and of its rows among those of the whole system.
        self.columns = np.concatenate([np.arange(whole.offset), *own])
        self.rows = self.columns[whole.offset :] - whole.offset
        self._last: Point | None = None
        #: What the solvers have derived at the point that it keeps.
        self.derived: dict[object, Any] = {}

    def take(self, vectors: Array) -> Array:
        """Its share of a vector of all variables, or of each row."""
        return np.asarray(vectors.take(self.columns, axis=-1))

    def put(self, vectors: Array, own: Array) -> None:
        """Write the unknowns in each row of `own` to their places among all variables."""
        offset = self.system.offset
        for row, values in zip(vectors, own, strict=True):
            row[self.columns[offset:]] = values[offset:]

    def point(self, x: Array) -> Point:
        """Its point at a vector of all variables, with what is still known there."""
        own, last = self.take(x), self._last
        if last is not None and np.array_equal(last.x, own):
            return last
        return self.keep(self.system.point(own))

    def residuals(self, point: Point) -> Array:
        """Its constraints at one of its points, which is then trimmed."""
        residuals = self.system.constraints(point)
        point.trim()
        return residuals

    def keep(self, point: Point) -> Point:
        """Remember a point in place of the last, if it `keeps` any."""
        self._last, self.derived = point if self.keeps else None, {}
        return point

    def forget(self) -> None:
        """Free the point that it remembers, and all that was derived there."""
        self._last, self.derived = None, {}


class System:
    """A program's equations, objective and derivatives as functions of one vector.

    Args:
        program: What to compile.
        divisible: Whether a large program may be worked on a few markets at a time.
        by_mpec: Whether IPOPT will solve it, which takes more memory.

    Raises:
        InputError: If a block is missing or cannot determine its unknown, or memory is short.
    """

    #: Where a user has chosen the start: gives the model's own, unknowns and all, by name.
    default_start: Callable[[], Mapping[str, Array]] | None = None

    def __init__(self, program: Program, *, divisible: bool = True, by_mpec: bool = False) -> None:
        self.program = program
        determined = [block.unknown for block in program.blocks]
        if lacking := set(program.unknowns) - set(determined):
            names = ", ".join(sorted(f"'{unknown.name}'{unknown.line}" for unknown in lacking))
            raise InputError(f"No block determines {names}. Add one with `constrain`.")
        self.parameters = [p for group in program.declared.values() for p in group]
        self.variables = [*program.declared, *determined]
        self.spans = spans_of(self.variables)
        #: Where the unknowns begin, the number of variables, and the number of constraints.
        self.offset, self.size = len(self.parameters), sum(v.size for v in self.variables)
        self.rows = self.size - self.offset
        #: The positions of the parameters that are not fixed, and their units and bounds.
        self.free = np.flatnonzero([not parameter.fixed for parameter in self.parameters])
        free = [self.parameters[at] for at in self.free]
        self.names = [parameter.name for parameter in free]
        self.units = np.array([parameter.unit for parameter in free], float)
        self.lower = np.array([parameter.lower for parameter in free], float) / self.units
        self.upper = np.array([parameter.upper for parameter in free], float) / self.units

        objective = as_expression(0.0) if program.objective is None else program.objective
        roots = [objective, *expressions_of(program.blocks)]
        self._division = division_of(program) if divisible else None
        self.graph = Graph(roots, self.spans)
        self.objective_node = self.graph.node(objective)
        self.blocks = [self._compile(block) for block in program.blocks]
        #: The blocks that are left to the `parts`, and those that follow them.
        divided = self._division.blocks if self._division else 0
        self.divided, self.undivided = self.blocks[:divided], self.blocks[divided:]
        if divisible:
            needed = self.footprint()
            require_room(needed.mpec if by_mpec else needed.nested, largest_of(roots).indices)
        for block, written in zip(self.blocks, program.blocks, strict=True):
            if block.unknown not in block.residual.varies_with:
                hidden = " outside a sparse sum" * bool(auxiliaries_of([written.residual]))
                raise InputError(
                    f"Block '{block.name}' does not contain '{block.unknown.name}'{hidden}, "
                    f"so it cannot determine it{written.line}."
                )

    def _compile(self, block: Block) -> CompiledBlock:
        span = self.spans[block.unknown]
        update, plain = (
            None if root is None else self.graph.node(root)
            for root in (block.update, block.plain_update)
        )
        rows = slice(span.start - self.offset, span.stop - self.offset)
        residual, shape = self.graph.node(block.residual), Layout(block.over)
        return CompiledBlock(block.name, block.unknown, rows, shape, residual, update, plain)

    @cached_property
    def parts(self) -> list[Part]:
        """The `divided` blocks, a few markets at a time. A small system has none."""
        if (division := self._division) is None:
            return []
        return [Part(self, Excerpt(self.program, division, part)) for part in division.parts]

    def take_parts(self, earlier: System) -> None:
        """Use the parts of a system with the same divided blocks, as in a later step of GMM."""
        vars(self)["parts"] = earlier.parts

    def footprint(self) -> Footprint:
        """The bytes that a solve is expected to take at its peak."""
        whole = [self.objective_node, *(block.residual for block in self.undivided)]
        shares = self._division.shares if self._division else []
        return footprint_of(
            self.graph, whole, shares, self.rows, len(self.free), revisited=self.revisits_parts
        )

    @property
    def is_large(self) -> bool:
        """Whether an iteration costs enough to be worth saving."""
        return self.graph.largest >= _LARGE

    @cached_property
    def has_static_parts(self) -> bool:
        """Whether it has parts whose loops each close in a single unknown, as static demand has."""
        own = self.parts[0].system if self.parts else None
        return own is not None and all(len({*s} & {*own.feedback}) < 2 for s in own.stretches)

    @property
    def revisits_parts(self) -> bool:
        """Whether a nested search comes back to a part's point. One visit serves for two blocks."""
        return len(self.divided) > 2

    def keep_parts(self) -> None:
        """Let as many parts remember their last points as there is room for."""
        for part, fits in zip(self.parts, fitting(p.system.graph for p in self.parts), strict=True):
            part.keeps = fits

    @cached_property
    def feedback(self) -> list[CompiledBlock]:
        """The blocks whose unknown an earlier block reads: the ones that close a loop."""
        return [
            block
            for at, block in enumerate(self.blocks)
            if any(block.unknown in earlier.residual.reads for earlier in self.blocks[:at])
        ]

    @cached_property
    def stretches(self) -> list[list[CompiledBlock]]:
        """The undivided blocks, cut where the leading ones can be solved before the others."""
        cut = 0 if self.divided else self.program._leading
        return [own for own in (self.undivided[:cut], self.undivided[cut:]) if own]

    def start(self, values: Mapping[str, Array] | None = None) -> Array:
        """The declared start, with any of `values` that match a free parameter or an unknown."""
        x = np.concatenate([np.empty(0), *(variable.start for variable in self.variables)])
        values = values or {}
        for at, name, unit in zip(self.free, self.names, self.units, strict=True):
            if name in values:
                x[at] = values[name] / unit
        for block in self.blocks:
            unknown, key = block.unknown, self._key(block.unknown)
            if key in values and np.shape(values[key]) == unknown.shape:
                x[self.spans[unknown]] = np.ravel(values[key])
        return x

    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound of every variable, restrictions included."""
        lower, upper = np.full((2, self.size), [[-np.inf], [np.inf]])
        lower[self.free], upper[self.free] = self.lower, self.upper
        for _, unknown, low, high in (*self.program.bounds, *self.program.restrictions):
            lower[self.spans[unknown]], upper[self.spans[unknown]] = low, high
        return lower, upper

    def unpack(self, x: Array) -> dict[str, Array]:
        """Every parameter and unknown by name: the inverse of `start`."""
        values = {p.name: np.array(x[at] * p.unit) for at, p in enumerate(self.parameters)}
        for unknown in self.program.unknowns:
            values[self._key(unknown)] = x[self.spans[unknown]].reshape(unknown.shape).copy()
        return values

    def _key(self, unknown: Variable) -> str:
        """An unknown's name among the values. A restriction often has that of a parameter."""
        is_taken = any(parameter.name == unknown.name for parameter in self.parameters)
        return unknown.name + " (unknown)" * is_taken

    def point(self, x: Array) -> Point:
        """A point at which to evaluate the equations."""
        return Point(self.graph, x)

    def objective(self, point: Point) -> float:
        """The objective."""
        return float(point.value(self.objective_node).array)

    def gradient(self, point: Point) -> Array:
        """The objective's gradient in all variables."""
        weights = {self.objective_node: Tensor.scalar(1.0)}
        return Derivatives(point, self.variables).gradient(weights)

    def residual(self, point: Point, block: CompiledBlock) -> Array:
        """One block's residuals."""
        if block in self.divided and block.residual not in point:
            found = each(lambda part: part.residuals(part.point(point.x)), self.parts)
            self.assume_residuals(point, found)
        return block.layout.flatten(point.value(block.residual))

    def assume_residuals(self, point: Point, of_parts: list[Array]) -> None:
        """Give a point the residuals that each part has there."""
        rows = np.empty(self.rows)
        for part, residuals in zip(self.parts, of_parts, strict=True):
            rows[part.rows] = residuals
        for block in self.divided:
            point.assume(block.residual, block.layout.spread(rows[block.rows]))

    def constraints(self, point: Point) -> Array:
        """All residuals."""
        return np.concatenate([np.empty(0), *(self.residual(point, b) for b in self.blocks)])

    def violations(self, point: Point) -> dict[str, float]:
        """The largest absolute residual of each block."""
        return {b.name: float(np.abs(self.residual(point, b)).max()) for b in self.blocks}

    def lagrangian(self, multipliers: Array, objective_weight: float = 1.0) -> dict[Node, Tensor]:
        """The weight of the objective and of each block in the Lagrangian."""
        weights = {b.residual: b.layout.spread(multipliers[b.rows]) for b in self.blocks}
        return weights | {self.objective_node: Tensor.scalar(objective_weight)}

    def evaluate(self, expression: Expression, x: Array, over: Over | None = None) -> Array:
        """Any expression's values, with one axis for each index set of `over`."""
        program, spans, known = self.program, self.spans, {}
        if division := self._division:
            pieces = left_to_parts(program, division, expression)
            known = {piece: values_by_parts(piece, spans, x, program, division) for piece in pieces}
        return values_of(expression, spans, x, over, known)

    def differentiate(
        self, expression: Expression, x: Array, directions: Array, over: Over | None = None
    ) -> Array:
        """Any expression's derivative along each row of `directions`, on the leading axis."""
        return slopes_of(expression, self.spans, x, directions, over)

    def residual_values(self, x: Array) -> Array:
        """The terms whose squares are summed in the objective."""
        return np.concatenate([self.evaluate(part, x).ravel() for part in self.program.residuals])

    def residual_slopes(self, x: Array, directions: Array) -> Array:
        """The derivatives of those terms, with a column for each direction."""
        parts = (self.differentiate(part, x, directions) for part in self.program.residuals)
        return np.hstack([own.reshape(len(own), prod(own.shape[1:])) for own in parts]).T

    def scores(self, x: Array, directions: Array) -> Array:
        """A likelihood's scores along each direction, in rows whose outer product is BHHH's."""
        likelihood = self.program.likelihood
        assert likelihood is not None
        over = innermost(likelihood.terms.indices)
        counts = self.evaluate(likelihood.counts, x, over).ravel()
        slopes = self.differentiate(likelihood.terms, x, directions, over).reshape(-1, len(counts))
        own = (slopes * np.sqrt(counts)).T[counts > 0]
        return np.vstack([own, *self.outside_slopes(x, directions)])

    def outside_slopes(self, x: Array, directions: Array) -> list[Array]:
        """Each outside moment's slopes in its standard deviations, a column for each direction."""
        slopes = (
            self.differentiate(value, x, directions) / variance**0.5
            for _, value, variance in self.program.outside_moments
        )
        return [own.reshape(len(directions), -1).T for own in slopes if own.size]
