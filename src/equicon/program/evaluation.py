"""The values and derivatives of any expression at a vector of all variables.

Unlike a system's own equations, such an expression is compiled for the one use.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np

from equicon.errors import InputError
from equicon.program.derivatives import Derivatives, direction_axis
from equicon.program.expressions import Auxiliary, Expression, Variable, auxiliaries_of
from equicon.program.graph import Graph, Node
from equicon.program.indices import Over, as_indices, describe, innermost
from equicon.program.layouts import Layout
from equicon.program.parts import Division, Excerpt
from equicon.program.point import Point
from equicon.program.program import Program
from equicon.program.tensor import Array, Tensor
from equicon.program.threads import each

#: Where each variable lies in the vector.
Spans = Mapping[Variable, slice]


def spans_of(variables: Sequence[Variable]) -> dict[Variable, slice]:
    """The places of some variables, laid end to end."""
    ends = pairwise(accumulate((variable.size for variable in variables), initial=0))
    return {variable: slice(*own) for variable, own in zip(variables, ends, strict=True)}


def values_of(
    expression: Expression,
    spans: Spans,
    x: Array,
    over: Over | None,
    known: Mapping[Expression, Tensor],
) -> Array:
    """Its values, with one axis for each index set of `over`, given those of any `known` pieces."""
    shape = _layout_for(expression, over)
    point, node, _ = _prepare(expression, spans, x, known)
    for piece, value in known.items():
        point.assume(point.graph.node(piece), value)
    return shape.flatten(point.value(node)).reshape(shape.shape)


def values_by_parts(
    expression: Expression, spans: Spans, x: Array, program: Program, division: Division
) -> Tensor:
    """The values of one that stays within its markets, computed for a few of those at a time."""
    over, parameters = innermost(expression.indices), [x[spans[v]] for v in program.declared]
    values = np.empty([len(index) for index in over])

    def fill(markets: Array) -> None:
        excerpt = Excerpt(program, division, markets)
        places = spans_of([*program.declared, *excerpt.program.unknowns])
        unknowns = (x[spans[unknown]][at] for unknown, at in excerpt.positions.items())
        own, kept = zip(*map(excerpt.index, over), strict=True)
        taken = np.concatenate([*parameters, *unknowns])
        values[np.ix_(*kept)] = values_of(excerpt.cut(expression), places, taken, own, {})

    each(fill, division.parts)
    return Layout(over).spread(values.ravel())


def slopes_of(
    expression: Expression, spans: Spans, x: Array, directions: Array, over: Over | None
) -> Array:
    """Its derivative along each row of `directions`, on the leading axis."""
    shape = _layout_for(expression, over)
    if not len(directions):
        return np.empty((0, *shape.shape))
    point, node, further = _prepare(expression, spans, x)
    if further:
        directions = np.pad(directions, [(0, 0), (0, len(point.x) - len(x))])
    for unknown in further:
        slopes = _slopes(point, point.graph.node(unknown.value), directions, Layout(unknown.over))
        directions[:, point.graph.spans[unknown]] = slopes
    return _slopes(point, node, directions, shape).reshape(len(directions), *shape.shape)


def _prepare(
    expression: Expression, spans: Spans, x: Array, pieces: Iterable[Expression] = ()
) -> tuple[Point, Node, list[Auxiliary]]:
    """An expression's node, and a point that also holds the auxiliaries that only it reads."""
    further = [unknown for unknown in auxiliaries_of([expression]) if unknown not in spans]
    roots = [expression, *pieces, *(unknown.value for unknown in further)]
    graph = Graph(roots, spans_of([*spans, *further]))
    point = Point(graph, np.pad(x, (0, sum(u.size for u in further))) if further else x)
    for unknown in further:
        point[unknown] = Layout(unknown.over).flatten(point.value(graph.node(unknown.value)))
    return point, graph.node(expression), further


def _layout_for(expression: Expression, over: Over | None) -> Layout:
    shape = Layout(innermost(expression.indices) if over is None else as_indices(over))
    if not set(expression.axes) <= set(shape.axes):
        raise InputError(f"`over` must name all of {describe(expression.indices)}.")
    return shape


def _slopes(point: Point, node: Node, directions: Array, shape: Layout) -> Array:
    pieces = Derivatives(point, point.graph.spans, directions).jacobian(node)
    slope = next(iter(pieces.values()), Tensor.scalar(0.0))
    return shape.flatten(slope, (direction_axis(len(directions)),))
