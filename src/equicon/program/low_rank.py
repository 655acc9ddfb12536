"""Sums of outer products, formed by one matrix product.

Utility over (period, consumer, product) is a few tastes times a few characteristics, plus terms
that lack the consumer or the product. Stacked, they take one pass over the result and not one each.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from equicon.program.tensor import Axes, Axis, Tensor, contract, shape_of, size_of, union


class Pair(NamedTuple):
    """The product of two tensors, summed over some axes."""

    left: Tensor
    right: Tensor
    over: Axes = ()


def sum_of_pairs(pairs: Sequence[Pair]) -> Tensor:
    """The broadcast sum of some products."""
    if len(pairs) == 1:
        return contract(*pairs[0])
    axes = union(*(_kept(side, pair) for pair in pairs for side in pair[:2]))
    thin: list[Pair] = []
    rest: list[Pair] = []
    for pair in pairs:
        left, right = sorted(pair[:2], key=lambda side: axes[-1] in side.axes)
        is_thin = axes[-1] not in left.axes and size_of(_kept(right, pair)) < size_of(axes)
        (thin if is_thin else rest).append(Pair(left, right, pair.over))
    spans = [union(*(_kept(pair[:2][side], pair) for pair in thin)) for side in (0, 1)]
    rank = sum(size_of(pair.over) for pair in thin)
    if len(thin) > 1 and rank * sum(map(size_of, spans)) < size_of(axes):
        number = Axis(-1, 0, rank)
        left, right = (_stacked(thin, side, number, spans[side]) for side in (0, 1))
        thin = [Pair(left, right, (number,))]
    return total_of([contract(*pair) for pair in (*thin, *rest)])


def total_of(tensors: Sequence[Tensor]) -> Tensor:
    """The broadcast sum of some tensors, the smallest first."""
    return reduce(Tensor.plus, sorted(tensors, key=lambda tensor: tensor.array.size))


def _kept(side: Tensor, pair: Pair) -> list[Axis]:
    return [axis for axis in side.axes if axis not in pair.over]


def _stacked(pairs: Sequence[Pair], side: int, number: Axis, span: Axes) -> Tensor:
    """One side of each pair, with the summed axes laid end to end along `number`."""
    stack, at = np.empty(shape_of((number, *span))), 0
    for pair in pairs:
        tensor, axes, count = pair[:2][side], union(pair.over, span), size_of(pair.over)
        ordered = tensor.aligned(axes).transpose([axes.index(axis) for axis in pair.over + span])
        stack[at : at + count].reshape(shape_of(pair.over + span))[...] = ordered
        at += count
    return Tensor(stack, (number, *span))
