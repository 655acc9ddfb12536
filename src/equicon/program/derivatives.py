"""The chain rule over a graph, for whole arrays at a time.

A node's Jacobian is a few dense *pieces*, one for each way in which it reaches a variable. The
piece of a product's share in the inclusive values, say, has the axes (period, product, consumer):
the period is shared by row and column, and the consumer, which was summed over, belongs to the
column alone. The pieces' axes are the sparsity pattern, so it never has to be searched for.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from equicon.program.expressions import Variable
from equicon.program.factored import Factored, each_times, product_of
from equicon.program.graph import Leaf, Node, Operation
from equicon.program.low_rank import Pair, sum_of_pairs
from equicon.program.point import Point
from equicon.program.primitives import Contraction
from equicon.program.tensor import Array, Axes, Axis, Tensor, size_of, union

# In a Hessian piece, twins from this number up belong to the second column.
_SECOND = 32


class Columns(NamedTuple):
    """A leaf, and the name that each of its axes has in a piece. Twin 0 is shared with the row."""

    leaf: Leaf | None
    axes: Axes

    def numbers(self) -> Tensor:
        """The position of each column among all variables, or -1 for padding."""
        assert self.leaf is not None
        return Tensor.of(self.leaf.columns, self.axes)

    def take(self, vectors: Array) -> Tensor:
        """These columns of each row. Padding, where every derivative is zero, repeats one."""
        assert self.leaf is not None
        return Tensor.of(self.leaf.take(vectors), (direction_axis(len(vectors)), *self.axes))

    def add_to(self, vectors: Array, values: Tensor) -> None:
        """Add to these columns of each row."""
        assert self.leaf is not None
        usual = values.renamed(dict(zip(self.axes, self.leaf.axes, strict=True)))
        self.leaf.add_to(vectors, usual.expanded((direction_axis(len(vectors)), *self.leaf.axes)))


class Pieces(Mapping[Columns, Tensor]):
    """A Jacobian's pieces, each multiplied out when it is first asked for."""

    def __init__(self, factored: dict[Columns, Factored]) -> None:
        self.factored = factored

    def __getitem__(self, columns: Columns) -> Tensor:
        return self.factored[columns].tensor

    def __iter__(self) -> Iterator[Columns]:
        return iter(self.factored)

    def __len__(self) -> int:
        return len(self.factored)


#: A Hessian is the sum of these pieces and of their transposes.
HalfHessian = dict[tuple[Columns, Columns], Factored]


def direction_axis(count: int) -> Axis:
    """The axis along which several directions or right-hand sides are stacked."""
    return Axis(0, 1, count)


class Derivatives:
    """Derivatives at one point, with respect to some variables or along given directions."""

    def __init__(
        self, point: Point, variables: Collection[Variable], directions: Array | None = None
    ) -> None:
        self._point = point
        self._variables = frozenset(variables)
        self._directions = directions
        self._pieces: dict[Node, Pieces] = {}

    def jacobian(self, node: Node) -> Pieces:
        """The pieces of a node's first derivative."""
        if node not in self._pieces:
            varies = node.varies_with & self._variables
            self._pieces[node] = Pieces(self._chain(node) if varies else {})
        return self._pieces[node]

    def _adjoints(
        self, weights: Mapping[Node, Tensor], degree: int
    ) -> Iterator[tuple[Node, Tensor]]:
        """The derivative of a weighted sum of nodes in those of some degree, the last first."""
        waiting = {node: Factored((weight,)) for node, weight in weights.items()}
        for node in reversed(self._point.graph.nodes):
            if node not in waiting:
                continue
            yield node, (adjoint := waiting.pop(node).tensor)
            if isinstance(node, Operation):
                for at, slope in self._slopes_of(node).items():
                    if (source := node.inputs[at]).degree >= degree:
                        over = _without(union(node.axes, slope.axes), source.axes)
                        _add(waiting, source, product_of(slope, adjoint, over))

    def gradient(self, weights: Mapping[Node, Tensor]) -> Array:
        """The gradient of a weighted sum of nodes, with respect to all variables."""
        return np.asarray(self._gradients(weights, direction_axis(1))[0])

    def hessian(self, weights: Mapping[Node, Tensor]) -> HalfHessian:
        """The second derivative of a weighted sum of nodes."""
        half: HalfHessian = {}
        for a, b, weight, same in self._curvatures(weights):
            self._add_products(half, a, b, weight, same=same)
        return half

    def hessian_along(self, weights: Mapping[Node, Tensor]) -> Array:
        """That second derivative times each direction: the gradient's own change along it."""
        assert self._directions is not None
        changes: dict[Node, Tensor] = {}
        for a, b, weight, same in self._curvatures(weights):
            for own, other in [(a, b), (b, a)][same:]:
                over = _without(union(weight.axes, other.axes), own.axes)
                for move in self.jacobian(other).factored.values():
                    _add(changes, own, move.dot(Factored((weight,)), over))
        return self._gradients(changes, direction_axis(len(self._directions)))

    def _gradients(self, weights: Mapping[Node, Tensor], leading: Axis) -> Array:
        """A gradient for each position of an axis that the weights may have."""
        gradients = np.zeros((leading.size, len(self._point.x)))
        for node, adjoint in self._adjoints(weights, 1):
            if isinstance(node, Leaf):
                node.add_to(gradients, adjoint.expanded((leading, *node.axes)))
        return gradients

    def _curvatures(
        self, weights: Mapping[Node, Tensor]
    ) -> Iterator[tuple[Node, Node, Tensor, bool]]:
        """Each pair of a node's inputs, their weighted second derivative, and if they are one."""
        for node, adjoint in self._adjoints(weights, 2):
            if isinstance(node, Operation) and (active := self._active(node)):
                inputs = self._point.inputs(node)
                curvatures = self._point.primitive(node).curvatures(inputs, active, adjoint)
                for (a, b), weight in curvatures.items():
                    yield node.inputs[a], node.inputs[b], weight, a == b

    def _add_products(
        self, half: HalfHessian, a: Node, b: Node, weight: Tensor, *, same: bool
    ) -> None:
        scope = union(weight.axes, a.axes, b.axes)
        weighted: dict[tuple[int, Columns, Axes], Factored] = {}
        right_pieces = list(self.jacobian(b).factored.items())
        for count, (left_columns, left) in enumerate(self.jacobian(a).factored.items()):
            for right_columns, right in right_pieces[count if same else 0 :]:
                shift = _as_second(right_columns.axes)
                second = Columns(right_columns.leaf, _renamed(right_columns.axes, shift))
                sides = [(left_columns, left), (second, right.renamed(shift))]
                over = _without(scope, union(left_columns.axes, second.axes))
                # The weight goes first into the side that makes the smaller product.
                early = [_without(over, sides[1 - side][1].axes) for side in (0, 1)]
                sizes = [
                    size_of(_without(union(weight.axes, sides[side][1].axes), early[side]))
                    for side in (0, 1)
                ]
                side = int(sizes[1] < sizes[0])
                key = (side, sides[side][0], early[side])
                if key not in weighted:
                    weighted[key] = sides[side][1].times((weight,), early[side])
                product = weighted[key].outer(sides[1 - side][1], _without(over, early[side]))
                if same and left_columns == right_columns:
                    product = product.times((Tensor.scalar(0.5),))
                pair, names = _standard_pair(left_columns, second)
                _add(half, pair, product.renamed(names))

    def _active(self, node: Operation) -> tuple[int, ...]:
        if not node.varies_with & self._variables:
            return ()
        return tuple(at for at, n in enumerate(node.inputs) if n.varies_with & self._variables)

    def _slopes_of(self, node: Operation) -> dict[int, Tensor]:
        return self._point.slopes(node, active) if (active := self._active(node)) else {}

    def _chain(self, node: Node) -> dict[Columns, Factored]:
        if isinstance(node, Leaf):
            if self._directions is None:
                return {Columns(node, node.axes): Factored((Tensor.scalar(1.0),))}
            axis = direction_axis(len(self._directions))
            moves = Tensor(node.take(self._directions), (axis, *node.axes))
            return {Columns(None, (axis,)): Factored((moves,))}
        assert isinstance(node, Operation)
        overs = node.primitive.overs if isinstance(node.primitive, Contraction) else ()
        if self._directions is not None and len(overs) > 1:
            # Along a direction, a sum of outer products changes by another such sum.
            pairs = [
                Pair(move, slope, overs[at // 2])
                for at, slope in self._slopes_of(node).items()
                for move in self.jacobian(node.inputs[at]).values()
            ]
            along = Columns(None, (direction_axis(len(self._directions)),))
            return {along: Factored((sum_of_pairs(pairs),))} if pairs else {}
        pieces: dict[Columns, Factored] = {}
        for at, slope in self._slopes_of(node).items():
            source = node.inputs[at]
            own = self.jacobian(source).factored
            leaving = {c: _leaving(node.axes, source.axes, slope.axes, c.axes) for c in own}
            products = each_times([(own[c], over) for c, (over, _) in leaving.items()], slope)
            for (columns, (_, names)), product in zip(leaving.items(), products, strict=True):
                if names:
                    columns = Columns(columns.leaf, _renamed(columns.axes, names))
                    product = product.renamed(names)
                _add(pieces, columns, product)
        return pieces


def _add(totals: dict[Any, Any], key: object, tensor: Tensor | Factored) -> None:
    totals[key] = totals[key].plus(tensor) if key in totals else tensor


@lru_cache(maxsize=8192)
def _without(axes: Axes, removed: Axes) -> Axes:
    return tuple(axis for axis in axes if axis not in removed)


def _renamed(axes: Axes, names: Mapping[Axis, Axis]) -> Axes:
    return tuple(names.get(axis, axis) for axis in axes)


@lru_cache(maxsize=8192)
def _leaving(node: Axes, source: Axes, slope: Axes, columns: Axes) -> tuple[Axes, dict[Axis, Axis]]:
    """The axes that a node sums away: those to contract, and new names for the column's own."""
    summed = _without(union(source, slope), node)
    names = {}
    for axis in summed:
        if axis in columns:
            twin = 1 + max(other.twin for other in columns if other.rank == axis.rank)
            names[axis] = axis._replace(twin=twin)
    return _without(summed, columns), names


@lru_cache(maxsize=8192)
def _as_second(axes: Axes) -> dict[Axis, Axis]:
    return {axis: axis._replace(twin=axis.twin + _SECOND) for axis in axes if axis.twin}


def _standard_pair(a: Columns, b: Columns) -> tuple[tuple[Columns, Columns], dict[Axis, Axis]]:
    """One order and one naming for a pair of columns, so that pieces of equal pattern merge."""
    if a.leaf is not None and b.leaf is not None and b.leaf.number < a.leaf.number:
        a, b = b, a
    names = _standard_names(a.axes, b.axes)
    pair = Columns(a.leaf, _renamed(a.axes, names)), Columns(b.leaf, _renamed(b.axes, names))
    return pair, names


@lru_cache(maxsize=8192)
def _standard_names(first: Axes, second: Axes) -> dict[Axis, Axis]:
    return {
        axis: axis._replace(twin=offset + at)
        for own, other, offset in ((first, second, 1), (second, first, 1 + _SECOND))
        for at, axis in enumerate(own)
        if axis not in other
    }
