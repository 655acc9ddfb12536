"""The Lagrangian's Hessian as an operator, which needs neither a pattern nor a copy."""

from __future__ import annotations

import numpy as np

from equicon.program.derivatives import Columns, HalfHessian, direction_axis
from equicon.program.factored import Factored
from equicon.program.tensor import Array, Tensor


def hessian_times(half: HalfHessian, vectors: Array) -> Array:
    """The product with each row of `vectors`, which has an element for every variable."""
    moves, result = _moves(half, vectors), np.zeros(vectors.shape)
    transposes = {pair[::-1]: piece for pair, piece in half.items()}
    for side, total in _products([*half.items(), *transposes.items()], moves).items():
        side.add_to(result, total)
    return result


def hessian_between(half: HalfHessian, vectors: Array) -> Array:
    """The quadratic form between each pair of the rows of `vectors`."""
    moves, count = _moves(half, vectors), len(vectors)
    result = np.zeros((count, count))
    for side, total in _products(list(half.items()), moves).items():
        own = moves[side]
        result += own.array.reshape(count, -1) @ total.expanded(own.axes).reshape(count, -1).T
    return np.asarray(result + result.T)


def _moves(half: HalfHessian, vectors: Array) -> dict[Columns, Tensor]:
    """The vectors' elements at each side's columns. Sides that share a leaf share an array."""
    leading, sides = direction_axis(len(vectors)), {side for pair in half for side in pair}
    taken = {leaf: leaf.take(vectors) for leaf in {s.leaf for s in sides} if leaf}
    return {side: Tensor.of(taken[side.leaf], (leading, *side.axes)) for side in sides if side.leaf}


def _products(
    pieces: list[tuple[tuple[Columns, Columns], Factored]], moves: dict[Columns, Tensor]
) -> dict[Columns, Tensor]:
    """Each piece times the moves of its second side, added up by its first."""
    totals: dict[Columns, Tensor] = {}
    for (row, column), piece in pieces:
        over = tuple(axis for axis in moves[column].axes[1:] if axis not in row.axes)
        product = piece.dot(Factored((moves[column],)), over)
        totals[row] = totals[row].plus(product) if row in totals else product
    return totals
