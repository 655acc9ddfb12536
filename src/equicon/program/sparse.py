"""Derivative pieces laid out as sparse matrices in triplet form. Repeated entries add up."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from equicon.program.tensor import Array, Axes, Tensor, shape_of, union


class _Segment(NamedTuple):
    axes: Axes
    kept: Array | None
    span: slice


class Pattern:
    """The positions of the entries of a list of pieces, which are the same at every point.

    Args:
        pieces: Each piece's row numbers and column numbers. Entries numbered -1 are left out.
    """

    def __init__(self, pieces: Iterable[tuple[Tensor, Tensor]]) -> None:
        self._segments: list[_Segment] = []
        rows, columns = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        self.size = 0
        for row, column in pieces:
            axes = union(row.axes, column.axes)
            kept: Array | None = None
            if row.array.min() < 0 or column.array.min() < 0:
                kept = np.asarray((row.aligned(axes) >= 0) & (column.aligned(axes) >= 0))
            rows.append(_entries(row, axes, kept))
            columns.append(_entries(column, axes, kept))
            begin, self.size = self.size, self.size + len(rows[-1])
            self._segments.append(_Segment(axes, kept, slice(begin, self.size)))
        self.rows = np.concatenate(rows, dtype=np.int32)
        self.columns = np.concatenate(columns, dtype=np.int32)

    def values(self, pieces: Sequence[Tensor], out: Array | None = None) -> Array:
        """The entries' values, from pieces in the order that the pattern was built with."""
        out = np.empty(self.size) if out is None else out
        for piece, (axes, kept, span) in zip(pieces, self._segments, strict=True):
            if kept is None:
                out[span].reshape(shape_of(axes))[...] = piece.aligned(axes)
            else:
                out[span] = piece.expanded(axes)[kept]
        return out


def _entries(numbers: Tensor, axes: Axes, kept: Array | None) -> Array:
    full = numbers.expanded(axes)
    return full.ravel() if kept is None else full[kept]


def renumbered(numbers: Tensor, new_numbers: Array) -> Tensor:
    """Row or column numbers looked up in a table, with -1 left as it is."""
    looked_up = np.where(numbers.array >= 0, new_numbers[numbers.array], -1)
    return Tensor(looked_up.astype(np.int32), numbers.axes)


def shifted(numbers: Tensor, offset: int) -> Tensor:
    """Row or column numbers moved by an offset, with -1 left as it is."""
    return Tensor(np.where(numbers.array >= 0, numbers.array + offset, -1), numbers.axes)
