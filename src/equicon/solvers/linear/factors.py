"""Direct solves with the Jacobian of some blocks in their own unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from equicon.errors import EquilibriumError
from equicon.program.derivatives import Pieces
from equicon.program.sparse import Pattern, shifted
from equicon.program.system import CompiledBlock
from equicon.program.tensor import Array
from equicon.program.threads import cached

#: Takes right-hand sides as rows, and whether to solve with the transpose.
Solve = Callable[[Array, bool], Array]
Jacobians = Mapping[CompiledBlock, Pieces]

# Band storage beats a general sparse LU until it holds this many numbers for each real entry.
_BAND_WASTE = 12
# Up to this many rows, a dense LU beats a sparse one whatever the pattern.
_DENSE_ROWS = 250
# From this many rows, a square on the diagonal is worth a dense LU of its own.
_SQUARE_ROWS = 40


class Factorizer:
    """Factorises consecutive blocks as a diagonal, recursive, banded, dense or sparse matrix."""

    def __init__(self, blocks: Sequence[CompiledBlock], offset: int, jacobians: Jacobians) -> None:
        self._name = blocks[-1].name
        own, begin = {block.unknown for block in blocks}, blocks[0].rows.start
        self._size = blocks[-1].rows.stop - begin
        self._keys = [
            (block, columns)
            for block in blocks
            for columns in jacobians[block]
            if columns.leaf is not None and columns.leaf.variable in own
        ]
        self._pattern = Pattern(
            (
                shifted(block.layout.numbers, block.rows.start - begin),
                shifted(columns.numbers(), -offset - begin),
            )
            for block, columns in self._keys
        )
        below = self._pattern.rows - self._pattern.columns
        self._lower, self._upper = int(below.max(initial=0)), int(-below.min(initial=0))
        self._above = np.flatnonzero(below < 0)
        self._height = 2 * self._lower + self._upper + 1
        self.is_diagonal = self._height == 1
        self._lagged = below > 0
        is_recursion = self._lower > 1 and not self._upper and self._size % self._lower == 0
        self._is_recursion = is_recursion and (below[self._lagged] == self._lower).all()

    def __call__(self, jacobians: Jacobians) -> Solve:
        """Factorise the matrix at one point."""
        values = self._values(jacobians)
        if self.is_diagonal:
            diagonal = self.diagonal(jacobians)
            return lambda rhs, transposed: rhs / diagonal
        if self._is_recursion:
            return self._recursion(values)
        if self._height * self._size > _BAND_WASTE * len(values) or self._height > self._size:
            is_dense = self._size <= _DENSE_ROWS or self._area <= _BAND_WASTE * len(values)
            return self._dense(values) if is_dense else self._sparse(values)
        if not values[self._above].any():
            return self._triangular(values)
        if self._lower >= _SQUARE_ROWS and self._area < self._height * self._size:
            return self._dense(values)
        return self._banded(values)

    def diagonal(self, jacobians: Jacobians) -> Array:
        """The matrix, where it is diagonal."""
        diagonal = np.bincount(self._pattern.rows, self._values(jacobians), self._size)
        self._require(bool(diagonal.all()))
        return diagonal

    def matrix(self, jacobians: Jacobians) -> Any:
        """The matrix, as a SciPy array of coordinates."""
        from scipy.sparse import coo_array

        where = self._pattern.rows, self._pattern.columns
        return coo_array((self._values(jacobians), where), shape=(self._size, self._size))

    def _values(self, jacobians: Jacobians) -> Array:
        return self._pattern.values([jacobians[block][columns] for block, columns in self._keys])

    @cached
    def _in_triangle(self) -> Array:
        rows, columns = self._pattern.rows, self._pattern.columns.astype(np.intp)
        return np.asarray(columns * (self._lower + 1) + np.maximum(rows - columns, 0))

    @cached
    def _in_band(self) -> Array:
        rows, columns = self._pattern.rows, self._pattern.columns.astype(np.intp)
        return np.asarray(columns * self._height + rows - columns + self._lower + self._upper)

    @cached
    def _sides(self) -> Array:
        """The rows of each of the squares on the diagonal that together hold all entries."""
        rows, columns = self._pattern.rows, self._pattern.columns
        reach = np.arange(self._size, dtype=rows.dtype)
        np.maximum.at(reach, np.minimum(rows, columns), np.maximum(rows, columns))
        ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(self._size))
        # Small squares are joined to their neighbours.
        ends = ends[np.diff(ends // _SQUARE_ROWS, append=np.inf) > 0]
        return np.diff(ends, prepend=-1)

    @property
    def _area(self) -> int:
        return int(self._sides @ self._sides)

    @cached
    def _in_squares(self) -> Array:
        side = np.repeat(self._sides, self._sides)
        first_row = np.repeat(np.cumsum(self._sides) - self._sides, self._sides)
        column_starts = np.cumsum(side) - side - first_row
        return np.asarray(column_starts[self._pattern.columns] + self._pattern.rows)

    def _recursion(self, values: Array) -> Solve:
        """For rows that come in stretches, each of which reads only the stretch before it."""
        rows, lagged = self._pattern.rows, self._lagged
        diagonal, lag = (
            np.bincount(rows[kind], values[kind], self._size).reshape(-1, self._lower)
            for kind in (~lagged, lagged)
        )
        self._require(bool(diagonal.all()))
        # Stretches that lie equally far along their chains are solved together.
        number = np.arange(len(lag))
        depth = number - np.maximum.accumulate(number * ~lag.any(axis=1))
        levels = [np.flatnonzero(depth == level) for level in range(1, depth.max() + 1)]

        def solve(rhs: Array, transposed: bool) -> Array:
            found = rhs.reshape(len(rhs), *lag.shape) / diagonal
            for later in levels[:: -1 if transposed else 1]:
                own, read = (later - 1, later) if transposed else (later, later - 1)
                found[:, own] -= lag[later] / diagonal[own] * found[:, read]
            return np.asarray(found.reshape(rhs.shape))

        return solve

    def _triangular(self, values: Array) -> Solve:
        band = np.bincount(self._in_triangle, values, self._size * (self._lower + 1))
        matrix = band.reshape(self._size, -1).T
        self._require(bool(matrix[0].all()))
        return lambda rhs, transposed: np.asarray(
            lapack.dtbtrs(matrix, rhs.T, uplo="L", trans="T" if transposed else "N")[0].T
        )

    def _banded(self, values: Array) -> Solve:
        band = np.bincount(self._in_band, values, self._size * self._height)
        widths = self._lower, self._upper
        lu, pivots, info = lapack.dgbtrf(band.reshape(self._size, -1).T, *widths, overwrite_ab=1)
        self._require(info == 0)
        return lambda rhs, transposed: np.asarray(
            lapack.dgbtrs(lu, *widths, rhs.T, pivots, trans=int(transposed))[0].T
        )

    def _dense(self, values: Array) -> Solve:
        """For a matrix of independent squares, such as one for each market, or for just one."""
        sides, factors = self._sides, []
        entries = np.bincount(self._in_squares, values, self._area)
        for side, end, last in zip(sides, np.cumsum(sides**2), np.cumsum(sides), strict=True):
            square = entries[end - side**2 : end].reshape(side, side).T
            lu, pivots, info = lapack.dgetrf(square, overwrite_a=1)
            self._require(info == 0)
            factors.append((lu, pivots, slice(last - side, last)))

        def solve(rhs: Array, transposed: bool) -> Array:
            found = np.empty(rhs.shape)
            for lu, pivots, own in factors:
                found[:, own] = lapack.dgetrs(lu, pivots, rhs[:, own].T, int(transposed))[0].T
            return found

        return solve

    def _sparse(self, values: Array) -> Solve:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._require(bool(np.isfinite(values).all()))
        where = self._pattern.rows, self._pattern.columns
        lu: Any = None
        try:
            lu = splu(csc_array((values, where), shape=(self._size, self._size)))
        except RuntimeError:
            self._require(False)
        return lambda rhs, transposed: np.asarray(lu.solve(rhs.T, "T" if transposed else "N").T)

    def _require(self, regular: bool) -> None:
        if not regular:
            raise singular(self._name)


def singular(block: str) -> EquilibriumError:
    """The error for a block whose equations do not pin down its unknown."""
    return EquilibriumError(f"the Jacobian of block '{block}' is singular", block)
