"""Flat vectors of elements, and the padded tensors that hold them in a graph."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from equicon.program.indices import Index, layout
from equicon.program.tensor import Array, Axes, Tensor


class Layout:
    """Converts between padded tensors and flat vectors in the order of some index sets."""

    def __init__(self, over: Sequence[Index]) -> None:
        positions, real = layout(over)
        self.axes: Axes = positions.axes
        self.shape = tuple(len(index) for index in over)
        self._positions, self._real = positions.array, real.array
        slots = np.flatnonzero(real.array)
        self._slots = np.empty_like(slots)
        self._slots[positions.array.ravel()[slots]] = slots
        self._is_plain = np.array_equal(self._slots, np.arange(real.array.size))
        #: Each slot's position in the flat vector, or -1 for padding.
        self.numbers = Tensor(np.where(real.array, positions.array, -1).astype(np.int32), self.axes)

    def flatten(self, tensor: Tensor, leading: Axes = ()) -> Array:
        """A tensor's real elements, after any leading axes."""
        array = tensor.expanded((*leading, *self.axes))
        if self._is_plain:
            return array.copy().reshape(*array.shape[: len(leading)], -1)
        return array.reshape(*array.shape[: len(leading)], -1).take(self._slots, axis=-1)

    def add_to(self, rows: Array, tensor: Tensor, leading: Axes) -> None:
        """Add a tensor's real elements to some flat vectors."""
        if self._is_plain:
            shaped = rows.reshape(len(rows), *self._positions.shape)
            shaped += tensor.aligned((*leading, *self.axes))
        else:
            rows += self.flatten(tensor, leading)

    def spread(self, flat: Array, leading: Axes = ()) -> Tensor:
        """The inverse of `flatten`, with zeros as padding."""
        if self._is_plain:
            shape = (*flat.shape[:-1], *self._positions.shape)
            return Tensor(flat.astype(float).reshape(shape), (*leading, *self.axes))
        array = flat.take(self._positions, axis=-1) * self._real
        return Tensor(np.asarray(array), (*leading, *self.axes))
