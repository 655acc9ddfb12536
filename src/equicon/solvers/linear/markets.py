"""Direct solves with the Jacobian of static demand, a market at a time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from equicon.program.derivatives import Columns, Pieces, direction_axis
from equicon.program.factored import Factored
from equicon.program.system import CompiledBlock
from equicon.program.tensor import Array, Axes, Tensor, shape_of, size_of
from equicon.solvers.linear.factors import Factorizer, Jacobians, Solve, singular


class MarketFactorizer:
    """Factorises two diagonal blocks that are coupled only within each market.

    This is the shape of static demand: consumers and products. The larger side is eliminated, so
    the dense system of each market has the size of the smaller.
    """

    def __init__(self, sides: Mapping[CompiledBlock, Factorizer]) -> None:
        self._sides = sides
        self._kept, self._eliminated = sorted(sides, key=lambda block: size_of(block.layout.axes))
        self._begin = min(block.rows.start for block in sides)
        self._batch = tuple(a for a in self._kept.layout.axes if a in self._eliminated.layout.axes)

    @staticmethod
    def fits(sides: Mapping[CompiledBlock, Factorizer], jacobians: Jacobians) -> bool:
        """Whether the blocks have this shape."""
        if len(sides) != 2 or not all(side.is_diagonal for side in sides.values()):
            return False
        for block, other in (tuple(sides), tuple(sides)[::-1]):
            links = _links(jacobians[block], other)
            if len(links) != 1 or (leaf := links[0].leaf) is None or leaf.axes != other.layout.axes:
                return False
            positions = leaf.columns - leaf.positions.min()
            shared = {axis for axis in links[0].axes if not axis.twin}
            if shared != set(block.layout.axes) & set(leaf.axes) or not np.array_equal(
                np.maximum(positions, -1), other.layout.numbers.array
            ):
                return False
        return True

    def __call__(self, jacobians: Jacobians) -> Solve:
        """Factorise the matrix at one point."""
        kept, gone = self._kept, self._eliminated
        across, back = _Coupling(jacobians, kept, gone), _Coupling(jacobians, gone, kept)
        pivot, diagonal = (self._sides[block].diagonal(jacobians) for block in (gone, kept))
        schur = -self._product(across, back, pivot)
        own, stacked = np.arange(schur.shape[1]), self._stack(diagonal[None])[..., 0]
        schur[:, own, own] += np.where(stacked == 0, 1.0, stacked)  # padding

        def solve(rhs: Array, transposed: bool) -> Array:
            matrix, up, down = schur, across.times, back.times
            if transposed:
                matrix, up, down = (
                    schur.transpose(0, 2, 1),
                    back.transposed_times,
                    across.transposed_times,
                )
            first, second = (rhs[:, self._span(block)] for block in (kept, gone))
            try:
                first = self._unstack(
                    np.linalg.solve(matrix, self._stack(first - up(second / pivot)))
                )
            except np.linalg.LinAlgError:
                raise singular(gone.name) from None
            solution = np.empty_like(rhs)
            solution[:, self._span(kept)] = first
            solution[:, self._span(gone)] = (second - down(first)) / pivot
            return solution

        return solve

    def _product(self, across: _Coupling, back: _Coupling, pivot: Array) -> Array:
        """Each market's across × back / pivot."""
        columns = tuple(axis._replace(twin=axis.twin + 1) for axis in back.own)
        inner = across.names | dict(zip(back.own, columns, strict=True))
        right = back.piece.times((_varying(self._eliminated.layout.spread(1 / pivot)),))
        product = across.piece.dot(right.renamed(inner), across.own)
        return _matrices(product, self._batch, self._own(self._kept), columns)

    def _span(self, block: CompiledBlock) -> slice:
        return slice(block.rows.start - self._begin, block.rows.stop - self._begin)

    def _own(self, block: CompiledBlock) -> Axes:
        return tuple(axis for axis in block.layout.axes if axis not in self._batch)

    def _stack(self, vectors: Array) -> Array:
        """Vectors over the smaller side, as the columns of one matrix for each market."""
        leading, kept = (direction_axis(len(vectors)),), self._kept
        return _matrices(
            kept.layout.spread(vectors, leading), self._batch, self._own(kept), leading
        )

    def _unstack(self, stacked: Array) -> Array:
        leading, kept = (direction_axis(stacked.shape[-1]),), self._kept
        axes = (*self._batch, *self._own(kept), *leading)
        return kept.layout.flatten(Tensor.of(stacked.reshape(shape_of(axes)), axes), leading)


class _Coupling:
    """One block's derivative in the other's unknown, kept as its factors."""

    def __init__(self, jacobians: Jacobians, block: CompiledBlock, other: CompiledBlock) -> None:
        (columns,) = _links(jacobians[block], other)
        self.piece = jacobians[block].factored[columns]
        #: The axes of the columns within a market.
        self.own = tuple(axis for axis in columns.axes if axis.twin)
        self._rows, self._columns = block.layout, other.layout
        #: What the axes of the other block are called among the columns.
        self.names = dict(zip(other.layout.axes, columns.axes, strict=True))

    def times(self, vectors: Array) -> Array:
        """The product with each row of `vectors`."""
        leading = (direction_axis(len(vectors)),)
        moves = self._columns.spread(vectors, leading).renamed(self.names)
        return self._rows.flatten(self.piece.dot(Factored((moves,)), self.own), leading)

    def transposed_times(self, vectors: Array) -> Array:
        """The same with the transpose."""
        leading = (direction_axis(len(vectors)),)
        summed = tuple(axis for axis in self._rows.axes if axis not in self.names.values())
        pulled = self.piece.dot(Factored((self._rows.spread(vectors, leading),)), summed)
        usual = {name: axis for axis, name in self.names.items()}
        return self._columns.flatten(pulled.renamed(usual), leading)


def _varying(tensor: Tensor) -> Tensor:
    """The tensor without the axes along which it is constant."""
    for axis in tensor.axes[::-1]:
        first = tensor.take({axis: Tensor.scalar(0)})
        if (tensor.array == first.aligned(tensor.axes)).all():
            tensor = first
    return tensor


def _matrices(tensor: Tensor, batch: Axes, rows: Axes, columns: Axes) -> Array:
    order = (*batch, *rows, *columns)
    stored = tuple(sorted(order))
    array = tensor.expanded(stored).transpose([stored.index(axis) for axis in order])
    return array.reshape(size_of(batch), size_of(rows), size_of(columns))


def _links(pieces: Pieces, other: CompiledBlock) -> list[Columns]:
    return [c for c in pieces if c.leaf is not None and c.leaf.variable is other.unknown]
