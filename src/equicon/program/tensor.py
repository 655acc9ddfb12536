"""Arrays whose axes have identities, and the one product that all derivatives are made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from equicon.program.threads import in_shares, shared

Array = NDArray[Any]
_FEW, _DWARFS = 1_000, 8

# Fresh pages cost more than the arithmetic on them. glibc keeps free memory for reuse up to twice
# the largest block below 32 MB that it has seen freed, so it is shown one. No page is touched.
np.empty(4_000_000)


class Axis(NamedTuple):
    """One dimension. Axes are always stored in sorted order, so equal sets line up.

    `twin` tells apart two uses of one index set, such as the row and the column of a Jacobian.
    """

    rank: int
    twin: int
    size: int


Axes = tuple[Axis, ...]


def union(*groups: Iterable[Axis]) -> Axes:
    """The sorted axes that occur in any of the groups."""
    return tuple(sorted(set().union(*groups)))


def shape_of(axes: Iterable[Axis]) -> tuple[int, ...]:
    """The array shape of these axes."""
    return tuple([axis.size for axis in axes])


def size_of(axes: Iterable[Axis]) -> int:
    """The number of elements that these axes span."""
    return prod([axis.size for axis in axes])


class Tensor(NamedTuple):
    """An array with sorted axes. It is constant along any axis that it lacks."""

    array: Array
    axes: Axes

    @staticmethod
    def scalar(value: float) -> Tensor:
        """A tensor with no axes."""
        return Tensor(np.asarray(value), ())

    @staticmethod
    def of(array: Array, axes: Axes) -> Tensor:
        """A tensor from an array whose axes are in any order."""
        order, ordered = _sorting(axes)
        return Tensor(array.transpose(order), ordered)

    @staticmethod
    def trimmed(array: Array | float, axes: Axes) -> Tensor:
        """A tensor from a broadcastable array, without the axes along which it is constant."""
        array = np.asarray(array)
        if array.ndim == 0:
            return Tensor(array, ())
        kept, shape = _trimming(array.shape, axes)
        return Tensor(array.reshape(shape), kept)

    def aligned(self, axes: Axes) -> Array:
        """The array, with axes of length one added so that it broadcasts over `axes`."""
        return self.array if axes == self.axes else self.array[_alignment(self.axes, axes)]

    def expanded(self, axes: Axes) -> Array:
        """The array at the full shape of `axes`."""
        if axes == self.axes:
            return self.array
        return np.broadcast_to(self.aligned(axes), shape_of(axes))

    def renamed(self, names: Mapping[Axis, Axis]) -> Tensor:
        """The same numbers under other axes."""
        return Tensor.of(self.array, tuple(names.get(axis, axis) for axis in self.axes))

    def plus(self, other: Tensor) -> Tensor:
        """The broadcast sum."""
        axes = self.axes if self.axes == other.axes else union(self.axes, other.axes)
        return Tensor(in_shares(np.add, self.aligned(axes), other.aligned(axes)), axes)

    def part(self, axis: Axis, kept: slice | Array) -> Tensor:
        """The elements at some positions of one axis, which becomes that short."""
        if axis not in self.axes:
            return self
        at = self.axes.index(axis)
        array = self.array[(*[slice(None)] * at, kept)]
        short = axis._replace(size=array.shape[at])
        return Tensor(array, (*self.axes[:at], short, *self.axes[at + 1 :]))

    def take(self, choices: Mapping[Axis, Tensor]) -> Tensor:
        """The elements at the chosen positions of some axes."""
        if not any(axis in choices for axis in self.axes):
            return self
        pickers = [choices.get(axis, Tensor(np.arange(axis.size), (axis,))) for axis in self.axes]
        axes = union(*(picker.axes for picker in pickers))
        return Tensor(np.asarray(self.array[tuple(p.aligned(axes) for p in pickers)]), axes)


def contract(left: Tensor, right: Tensor, over: Axes = ()) -> Tensor:
    """The broadcast product summed over some axes, as a matrix product where it is one."""
    plan = _plan(left.axes, right.axes, over)
    if plan.summed_later:
        first = tuple(axis for axis in over if axis not in plan.summed_later)
        return contract(contract(left, right, first), Tensor.scalar(1.0), plan.summed_later)
    a, b = (right.array, left.array) if plan.swap else (left.array, right.array)
    if plan.presum_a:
        a = _summed(a, plan.presum_a)
    if plan.presum_b:
        b = _summed(b, plan.presum_b)
    if plan.result_order is None:
        if a.ndim == 0 and a == 1:
            result = b
        elif b.ndim == 0 and b == 1:
            result = a
        else:
            result = plan.product(a.reshape(plan.shape_a), b.reshape(plan.shape_b))
    else:
        a = a.transpose(plan.order_a).reshape(plan.shape_a)
        b = b.transpose(plan.order_b).reshape(plan.shape_b)
        a, b = a.swapaxes(-1, -2) if plan.flip_a else a, b.swapaxes(-1, -2) if plan.flip_b else b
        result = plan.product(a, b).reshape(plan.result_shape).transpose(plan.result_order)
    return Tensor(np.asarray(result if plan.repeats == 1 else plan.repeats * result), plan.axes)


def _summed(array: Array, over: tuple[int, ...]) -> Array:
    # BLAS sums many short rows several times faster than NumPy does.
    if over == (array.ndim - 1,) and array.size > _FEW and array.flags.c_contiguous:
        length = array.shape[-1]
        return np.asarray(array.reshape(-1, length) @ np.ones(length)).reshape(array.shape[:-1])
    return np.asarray(array.sum(axis=over))


class _Plan(NamedTuple):
    product: Callable[[Array, Array], Array]
    axes: Axes
    repeats: int
    swap: bool
    presum_a: tuple[int, ...]
    presum_b: tuple[int, ...]
    shape_a: tuple[int, ...]
    shape_b: tuple[int, ...]
    order_a: tuple[int, ...] = ()
    order_b: tuple[int, ...] = ()
    #: Whether an operand is shaped into the transposes of its matrices.
    flip_a: bool = False
    flip_b: bool = False
    result_shape: tuple[int, ...] = ()
    result_order: tuple[int, ...] | None = None
    #: Outer axes that are summed in a second step, because one step would copy a large operand.
    summed_later: Axes = ()


@lru_cache(maxsize=8192)
def _plan(left: Axes, right: Axes, over: Axes) -> _Plan:
    axes = tuple(axis for axis in union(left, right) if axis not in over)
    repeats = size_of(axis for axis in over if axis not in left and axis not in right)
    # The operand with the innermost free axis goes second, so that the result is contiguous in it.
    free = [axis for axis in axes if (axis in left) != (axis in right)]
    swap = bool(free) and free[-1] in left
    first, second = (right, left) if swap else (left, right)
    inner = [axis for axis in first if axis in over and axis in second and axis.size > 1]
    presum_a, presum_b = (
        tuple(at for at, axis in enumerate(side) if axis in over and axis not in inner)
        for side in (first, second)
    )
    size = max(size_of(left), size_of(right), size_of(axes))
    product = shared(np.matmul if inner else np.multiply, size)
    if not inner:
        shape_a, shape_b = (
            tuple(axis.size if axis in side else 1 for axis in axes) for side in (first, second)
        )
        return _Plan(product, axes, repeats, swap, presum_a, presum_b, shape_a, shape_b)
    a, b = ([axis for axis in side if axis in axes or axis in inner] for side in (first, second))
    # A result that dwarfs its operands is worth having in order, so its outer axes are broadcast.
    if size_of(axes) > _DWARFS * max(size_of(a), size_of(b), _FEW):
        outer = max((axis for axis in free if axis in a), default=None)
        free = [axis for axis in free if axis in a or outer is None or axis > outer]
    batch = [axis for axis in axes if axis not in free]
    rows, columns = ([axis for axis in side if axis in free] for side in (a, b))
    batch_a, batch_b = ([x.size if x in side else 1 for x in batch] for side in (a, b))
    result = batch + rows + columns
    # Where shaping an operand copies it, its innermost axis had better stay innermost.
    flip_a, flip_b = bool(rows) and rows[-1] > inner[-1], bool(columns) and inner[-1] > columns[-1]
    a0, a1 = (inner, rows) if flip_a else (rows, inner)
    b0, b1 = (columns, inner) if flip_b else (inner, columns)
    return _Plan(
        product,
        axes,
        repeats,
        swap,
        presum_a,
        presum_b,
        shape_a=(*batch_a, size_of(a0), size_of(a1)),
        shape_b=(*batch_b, size_of(b0), size_of(b1)),
        order_a=tuple(a.index(axis) for axis in batch + a0 + a1 if axis in a),
        order_b=tuple(b.index(axis) for axis in batch + b0 + b1 if axis in b),
        flip_a=flip_a,
        flip_b=flip_b,
        result_shape=shape_of(result),
        result_order=tuple(result.index(axis) for axis in axes),
        summed_later=_summed_later(max(left, right, key=size_of), inner, size_of(axes)),
    )


def _summed_later(large: Axes, inner: list[Axis], result: int) -> Axes:
    """The summed axes of an operand that lie outside one that is kept, if others lie inside it."""
    last_kept = max((axis for axis in large if axis not in inner), default=inner[0])
    outer = tuple(axis for axis in inner if axis < last_kept)
    is_worth = size_of(large) > _DWARFS * max(result * size_of(outer), 100 * _FEW)
    return outer if is_worth and len(outer) < len(inner) else ()


@lru_cache(maxsize=8192)
def _sorting(axes: Axes) -> tuple[tuple[int, ...], Axes]:
    order = tuple(sorted(range(len(axes)), key=axes.__getitem__))
    return order, tuple(axes[at] for at in order)


@lru_cache(maxsize=8192)
def _alignment(own: Axes, wanted: Axes) -> tuple[Any, ...]:
    return (*(slice(None) if axis in own else None for axis in wanted), Ellipsis)


@lru_cache(maxsize=8192)
def _trimming(shape: tuple[int, ...], axes: Axes) -> tuple[Axes, tuple[int, ...]]:
    kept = tuple(axis for axis, length in zip(axes, shape, strict=True) if length == axis.size)
    return kept, shape_of(kept)
