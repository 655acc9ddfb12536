"""Data given as SciPy sparse matrices, at a cost that follows the number of nonzeros.

A sum against such a matrix becomes a look-up of each row's nonzeros. Rows are stored at one common
width, and what the longer ones have beyond it is a smaller matrix of its own, treated in the same
way. The sum is an auxiliary unknown, so that no Hessian holds the square of a row.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from equicon.errors import InputError
from equicon.program import expressions
from equicon.program.expressions import Expression, as_expression, full, lifted
from equicon.program.indices import Index, Over, Tier, as_indices, describe
from equicon.program.substitution import Substitution
from equicon.program.tensor import Array


def data(values: Any, over: Over = ()) -> Expression:
    """Known numbers, with one axis for each index set of `over`, in that order.

    Args:
        values: A number, an array, a SciPy sparse array or matrix, or a list of sparse ones, whose
            position in the list is the first axis.
        over: The index sets.

    Returns:
        An expression. A sparse one can only be multiplied and then summed over some of its sets.

    Raises:
        InputError: If the shape is not that of the index sets.
    """
    listed = isinstance(values, list | tuple) and any(hasattr(v, "tocoo") for v in values)
    if not (listed or hasattr(values, "tocoo")):
        return expressions.data(values, over)
    from scipy.sparse import coo_array

    sets, given = as_indices(over), values if listed else [values]
    parts = [coo_array(part) for part in given]
    names, wanted = ", ".join(index.name for index in sets), tuple(map(len, sets))
    for part in parts:
        if (shape := (len(parts),) * listed + part.shape) != wanted:
            raise InputError(f"Sparse data has shape {shape}, but ({names}) has shape {wanted}.")
    if len(set(sets)) < len(sets) or any(index.within for index in sets):
        raise InputError(
            f"Sparse data needs distinct index sets that are not nested, but has ({names}). To use "
            "one set twice, make an alias."
        )
    places = [np.vstack([np.full(p.nnz, at), *p.coords]) for at, p in enumerate(parts)]
    coordinates = dict(zip(sets, np.hstack(places)[not listed :], strict=True))
    return Sparse(coordinates, np.concatenate([part.data for part in parts]).astype(float))


class Sparse(Expression):
    """Known numbers, most of them zero: the nonzeros' positions in each set, and their values."""

    is_sparse = True

    def __init__(self, coordinates: dict[Index, Array], values: Array) -> None:
        self.coordinates, self.values = coordinates, values
        self.indices = frozenset(coordinates)

    def substituted(self, change: Substitution) -> Expression:
        others = dict(self.coordinates)
        own, slots = others.pop(change.index), change.slots.array
        if not change.added and others:
            kept = own == slots
            return Sparse({index: at[kept] for index, at in others.items()}, self.values[kept])
        if not change.added:
            return as_expression(float(self.values[own == slots].sum()))
        alias, *more = change.added
        if more or alias in others or not np.array_equal(slots, np.arange(len(change.index))):
            raise InputError(
                f"Cannot look up '{change.index.name}' in sparse data. Multiply and sum first, and "
                "look the result up; or index the matrix in SciPy."
            )
        return Sparse(others | {alias: own}, self.values)

    def summed_with(self, factor: Expression, over: frozenset[Index]) -> Expression:
        rows = [index for index in self.coordinates if index not in over]
        if not len(self.values):
            return full(0.0, (self.indices | factor.indices) - over)
        shape = [len(index) for index in rows]
        row = np.zeros(len(self.values), int)
        for index in rows:
            row = row * len(index) + self.coordinates[index]
        entry, used, beyond = Tier.of(row, prod(shape))
        slot = Index("nonzero", entry.shape[1])

        def stored(array: Array) -> expressions.Data:
            return expressions.data(array.reshape(*shape, len(slot)), (*rows, slot))

        terms = factor
        for index in over & factor.indices:
            terms = terms.at(index, stored(self.coordinates[index][entry]))
        total = (stored(self.values[entry] * used) * terms).sum(slot)
        if len(beyond):
            total += self._long_rows(factor, over, rows, row[beyond], beyond)
        return lifted(total)

    def _long_rows(
        self,
        factor: Expression,
        over: frozenset[Index],
        rows: Sequence[Index],
        row: Array,
        entries: Array,
    ) -> Expression:
        """The sum over some entries, each in its `row`, which few of the rows have."""
        numbers, own = np.unique(row, return_inverse=True)
        long, shape = Index(f"long row of {describe(rows)}", len(numbers)), [*map(len, rows)]
        for index, positions in zip(rows, np.unravel_index(numbers, shape), strict=True):
            if index in factor.indices:
                factor = factor.at(index, expressions.data(positions, long))
        columns = {index: self.coordinates[index][entries] for index in over}
        sums = Sparse({long: own, **columns}, self.values[entries]).summed_with(factor, over)
        position = np.full(prod(shape), -1)
        position[numbers] = np.arange(len(numbers))
        position = position.reshape(shape)
        found = sums.at(long, expressions.data(position, rows))
        return expressions.data(position >= 0, rows) * found
