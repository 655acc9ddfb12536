"""The Lagrangian's Hessian as an operator, which needs neither a pattern nor a copy."""

from __future__ import annotations

import numpy as np

from equicon.program.derivatives import Columns, HalfHessian, add_at, direction_axis
from equicon.program.factored import Factored
from equicon.program.tensor import Array, Tensor


def hessian_times(half: HalfHessian, vectors: Array) -> Array:
    """The product with each row of `vectors`, which has an element for every variable."""
    leading = (direction_axis(len(vectors)),)
    places = {side: side.positions() for pair in half for side in pair}
    moves = {
        side: Tensor(vectors.take(place.array, axis=1), leading + place.axes)
        for side, place in places.items()
    }
    totals: dict[Columns, Tensor] = {}
    for pair, piece in half.items():
        for row, column in (pair, pair[::-1]):
            over = tuple(axis for axis in places[column].axes if axis not in row.axes)
            product = piece.dot(Factored((moves[column],)), over)
            totals[row] = totals[row].plus(product) if row in totals else product
    result = np.zeros(vectors.shape)
    for side, total in totals.items():
        place = places[side]
        add_at(result, place.array, total.expanded(leading + place.axes))
    return result
