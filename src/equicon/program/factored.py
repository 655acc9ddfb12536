"""Tensors kept as sums of products of smaller ones, and multiplied out only when needed.

A derivative over (period, consumer, node, product) is often one array over (period, consumer,
product) times another over (period, node, product). Applying the factors one after the other is
far cheaper than forming their product, and so is scaling it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from equicon.program.tensor import Axes, Axis, Tensor, contract, size_of, union

Term = tuple[Tensor, ...]
# Below this many elements, arithmetic costs less than keeping track of factors does.
_SMALL = 30_000
# Above this many, a pass over an array costs more than a further factor does in every product.
_LARGE = 100_000
_MANY_TERMS = 3
# All orders are tried for a large product of this many factors. Moving an element costs as much as
# the second number of multiplications, and gathering it as much as the third number of moves.
_SEARCHED, _PER_ELEMENT, _STRIDED = 4, 10, 4


class Factored:
    """A sum of terms, each the broadcast product of some tensors."""

    __slots__ = ("_is_tidy", "_tensor", "terms")

    def __init__(self, *terms: Term) -> None:
        self.terms, self._is_tidy = terms, len(terms) < _MANY_TERMS
        self._tensor: Tensor | None = None

    @property
    def axes(self) -> Axes:
        """The axes of the product."""
        return union(*(factor.axes for term in self.terms for factor in term))

    @property
    def tensor(self) -> Tensor:
        """The product, multiplied out."""
        if self._tensor is None:
            self._tensor = _multiplied_out(self.terms)
        return self._tensor

    def times(self, other: Term, over: Axes = ()) -> Factored:
        """The product with further factors, summed over some axes."""
        return _collected([_reduced(term + other, over, False) for term in self._tidy()])

    def dot(self, other: Factored, over: Axes) -> Tensor:
        """The product with another, summed over some axes and multiplied out."""
        return _total(_reduced(a + b, over, True)[0] for a in self._tidy() for b in other._tidy())

    def outer(self, other: Factored, over: Axes) -> Factored:
        """The same, with the factors kept of any large term."""
        terms = [_reduced(a + b, over, False) for a in self._tidy() for b in other._tidy()]
        return _collected([t if _size(t) > _LARGE else _reduced(t, (), True) for t in terms])

    def plus(self, other: Factored) -> Factored:
        """The broadcast sum."""
        return _collected([*self.terms, *other.terms])

    def renamed(self, names: Mapping[Axis, Axis]) -> Factored:
        """The same numbers under other axes."""
        return Factored(*(tuple(f.renamed(names) for f in term) for term in self.terms))

    def _tidy(self) -> tuple[Term, ...]:
        """The terms, after merging them if they cost more to carry along than their sum to form."""
        if not self._is_tidy:
            dense = [term for term in self.terms if not _is_sparing(term)]
            if sum(len(term) > 1 for term in dense) >= _MANY_TERMS:
                self.terms = (*filter(_is_sparing, self.terms), (_multiplied_out(dense),))
            self._is_tidy = True
        return self.terms


def product_of(left: Tensor, right: Tensor, over: Axes) -> Factored:
    """A product summed over some axes. A large outer product is kept as its factors."""
    if not over and _is_sparing((left, right)):
        return Factored((left, right))
    return Factored((contract(left, right, over),))


def _multiplied_out(terms: Sequence[Term]) -> Tensor:
    """The sum of some terms. Those with the same large factor take one pass over it together."""
    if len(terms) == 1:
        return _reduced(terms[0], (), True)[0]
    tensors, outer_products = [], []
    scaling: dict[Hashable, tuple[Tensor, list[Term]]] = {}
    for term in terms:
        *rest, largest = sorted(term, key=lambda factor: factor.array.size)
        if not rest or (size := _size(term)) <= _SMALL:
            tensors.append(_reduced(term, (), True)[0])
        elif largest.array.size < size:
            outer_products.append(term)
        else:
            key = largest.array.ctypes.data, largest.array.strides, largest.axes
            scaling.setdefault(key, (largest, []))[1].append(tuple(rest))
    for largest, rests in scaling.values():
        whole = (largest, _multiplied_out(rests)) if len(rests) > 1 else (largest, *rests[0])
        tensors.append(_reduced(whole, (), True)[0])
    return _total([*tensors, *_as_matrix_product(outer_products)])


def _as_matrix_product(terms: list[Term]) -> list[Tensor]:
    """Outer products of small tensors, stacked so that one matrix product forms and adds them."""
    if len(terms) > 1:
        axes, one = union(*(factor.axes for term in terms for factor in term)), Tensor.scalar(1.0)
        sides = [
            [(one, *(f for f in term if (axes[-1] in f.axes) == inner)) for term in terms]
            for inner in (False, True)
        ]
        spans = [union(*(f.axes for term in side for f in term)) for side in sides]
        if len(terms) * sum(map(size_of, spans)) < size_of(axes):
            number = Axis(-1, 0, len(terms))
            left, right = (
                Tensor(
                    np.stack([_reduced(t, (), True)[0].expanded(own) for t in side]), (number, *own)
                )
                for side, own in zip(sides, spans, strict=True)
            )
            return [contract(left, right, (number,))]
    return [_reduced(term, (), True)[0] for term in terms]


def _size(term: Term) -> int:
    return size_of(union(*(factor.axes for factor in term)))


def _total(tensors: Iterable[Tensor]) -> Tensor:
    first, *rest = sorted(tensors, key=lambda tensor: tensor.array.size)
    for tensor in rest:
        first = first.plus(tensor)
    return first


def _collected(terms: list[Term]) -> Factored:
    if len(terms) == 1:
        return Factored(*terms)
    whole, products = [t[0] for t in terms if len(t) == 1], [t for t in terms if len(t) > 1]
    return Factored(*products, *_merged(whole))


def _merged(tensors: list[Tensor]) -> list[Term]:
    """The sum of some tensors, as one term unless that is far larger than any of them."""
    if not _is_sparing(tuple(tensors)):
        return [(_total(tensors),)] if tensors else []
    by_axes: dict[Axes, list[Tensor]] = {}
    for tensor in tensors:
        by_axes.setdefault(tensor.axes, []).append(tensor)
    return [(_total(alike),) for alike in by_axes.values()]


def _is_sparing(term: Term) -> bool:
    """Whether some tensors are much smaller than their broadcast product, which is large."""
    size = _size(term)
    return size > _LARGE and size > 3 * max((f.array.size for f in term), default=1)


def _reduced(term: Term, over: Axes, fully: bool) -> Term:
    factors = list(term)
    for _, a, b, summed, _ in _order(tuple([factor.axes for factor in term]), over, fully):
        other = factors.pop(b) if b != a else Tensor.scalar(1.0)
        factors[a] = contract(factors[a], other, summed)
    return tuple(factors)


def _is_free(product: int, a: int, b: int) -> bool:
    """Whether a product of this size is better formed at once than kept as its two factors."""
    # A small factor is applied more cheaply to what the large one will multiply.
    only_scales = product == max(a, b) > _LARGE and product >= 8 * min(a, b)
    return product <= max(_SMALL, a, b) and not only_scales


class _Step(NamedTuple):
    """One product of two factors. It takes the place of the first, and the second is dropped."""

    size: int
    first: int
    second: int
    summed: Axes
    axes: Axes


@lru_cache(maxsize=16384)
def _order(shapes: tuple[Axes, ...], over: Axes, fully: bool) -> list[_Step]:
    """Which pairs to multiply, the smallest result first as a rule."""
    if len(shapes) == 1:
        return [_Step(0, 0, 0, over, ())] if over else []
    options = []
    for a, b in combinations(range(len(shapes)), 2):
        others = union(*(axes for at, axes in enumerate(shapes) if at not in (a, b)))
        summed = tuple(axis for axis in over if axis not in others)
        axes = tuple(axis for axis in union(shapes[a], shapes[b]) if axis not in summed)
        options.append(_Step(size_of(axes), a, b, summed, axes))
    free = [
        o for o in options if _is_free(o.size, *map(size_of, (shapes[o.first], shapes[o.second])))
    ]
    if not (free or fully or over):
        return []

    def beginning_with(step: _Step) -> list[_Step]:
        rest = tuple(axis for axis in over if axis not in step.summed)
        return [step, *_order(_after(shapes, step), rest, fully)]

    if fully and len(shapes) <= _SEARCHED and max(map(size_of, shapes)) > _SMALL:
        return min(map(beginning_with, sorted(options)), key=partial(_cost, shapes))
    return beginning_with(min(free or options))


def _after(shapes: tuple[Axes, ...], step: _Step) -> tuple[Axes, ...]:
    left = list(shapes)
    left[step.first] = step.axes
    return tuple(axes for at, axes in enumerate(left) if at != step.second)


def _cost(shapes: tuple[Axes, ...], steps: list[_Step]) -> float:
    """About how many elements some products read and write, with their arithmetic counted in."""
    total = 0.0
    for step in steps:
        a, b = shapes[step.first], shapes[step.second]
        moved, both = size_of(a) + size_of(b) + step.size, union(a, b)
        # Matrices along outer axes must first be gathered, one for each innermost element.
        is_strided = step.summed and both[-1] in a and both[-1] in b and both[-1] in step.axes
        total += moved * (_STRIDED if is_strided else 1) + size_of(both) / _PER_ELEMENT
        shapes = _after(shapes, step)
    return total
