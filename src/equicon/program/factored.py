"""Tensors kept as sums of products of smaller ones, and multiplied out only when needed.

A derivative over (period, consumer, node, product) is often one array over (period, consumer,
product) times another over (period, node, product). Applying the factors one after the other is
far cheaper than forming their product, and so is scaling it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import combinations
from typing import NamedTuple

from equicon.program.low_rank import Pair, sum_of_pairs, total_of
from equicon.program.tensor import Axes, Axis, Tensor, contract, size_of, union

Term = tuple[Tensor, ...]
# Below this many elements, arithmetic costs less than keeping track of factors does.
_SMALL = 30_000
# Above this many, a pass over an array costs more than a further factor does in every product.
_LARGE = 100_000
_MANY_TERMS = 3
# A product is shared if this many terms need it. An array of more elements than the second number
# is then kept apart from a slope that is much larger.
_SHARING, _SHARED = 3, 1_000
_ONE = Tensor.scalar(1.0)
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
        terms = (a + b for a in self._tidy() for b in other._tidy())
        return total_of([_reduced(term, over, True)[0] for term in terms])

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


def each_times(pieces: Sequence[tuple[Factored, Axes]], slope: Tensor) -> list[Factored]:
    """Some pieces times one slope, each summed over its own axes.

    Variables that act through one small array, as a grid's ends do through a position on it, have
    pieces that differ only by small factors. What they have in common is multiplied once.
    """
    if _is_one(slope):
        return [piece.times((), over) if over else piece for piece, over in pieces]
    found = [[(t, _common(t, slope, over)) for t in piece._tidy()] for piece, over in pieces]
    uses = Counter(key for terms in found for _, key in terms if key)
    products: dict[Hashable, Tensor] = {}

    def times(term: Term, key: Hashable, over: Axes) -> Term:
        if not over and len(term) == 1 and _is_one(term[0]):
            return (slope,)
        if uses[key] < _SHARING:
            return _reduced((*term, slope), over, False)
        if len(term) == 1:
            return (*term, slope)
        *own, largest = sorted(term, key=lambda factor: factor.array.size)
        if key not in products:
            products[key] = contract(largest, slope, over)
        if products[key].array.size < largest.array.size:
            return _reduced((*own, products[key]), (), False)
        return (*_reduced(tuple(own), (), False), products[key])

    return [
        _collected([times(*pair, over) for pair in terms])
        for terms, (_, over) in zip(found, pieces, strict=True)
    ]


def _common(term: Term, slope: Tensor, over: Axes) -> Hashable:
    """What names the product of a term's largest factor and a slope, if it can be formed first."""
    *own, largest = sorted(term, key=lambda factor: factor.array.size)
    if not own:
        return not over and _SHARED < largest.array.size < slope.array.size / 2
    both = (largest, slope)
    if any(axis in f.axes for f in own for axis in over) or (not over and _is_sparing(both)):
        return None
    return _place(largest), over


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
            scaling.setdefault(_place(largest), (largest, []))[1].append(tuple(rest))
    for largest, rests in scaling.values():
        whole = (largest, _multiplied_out(rests)) if len(rests) > 1 else (largest, *rests[0])
        tensors.append(_reduced(whole, (), True)[0])
    if len(outer_products) > 1:
        innermost = max(axis for term in outer_products for f in term for axis in f.axes)
        return total_of([*tensors, sum_of_pairs([_in_two(t, innermost) for t in outer_products])])
    return total_of([*tensors, *(_reduced(term, (), True)[0] for term in outer_products)])


def _in_two(term: Term, innermost: Axis) -> Pair:
    """An outer product as two tensors, of which only the second has the innermost axis."""
    sides = ([f for f in term if (innermost in f.axes) == inner] for inner in (False, True))
    left, right = (_reduced((*side, _ONE), (), True)[0] for side in sides)
    return Pair(left, right)


def _place(tensor: Tensor) -> Hashable:
    """What is the same in all views of the same numbers under the same axes."""
    return tensor.array.ctypes.data, tensor.array.strides, tensor.axes


def _is_one(tensor: Tensor) -> bool:
    return not tensor.axes and bool(tensor.array == 1)


def _size(term: Term) -> int:
    return size_of(union(*(factor.axes for factor in term)))


def _collected(terms: list[Term]) -> Factored:
    if len(terms) == 1:
        return Factored(*terms)
    whole, products = [t[0] for t in terms if len(t) == 1], [t for t in terms if len(t) > 1]
    return Factored(*_like_terms_added(products), *_merged(whole))


def _like_terms_added(terms: list[Term]) -> list[Term]:
    """The terms, with a x + b x as (a + b) x where x is their largest factor and a is like b."""
    if len(terms) < 2:
        return terms
    alike: dict[Hashable, list[Term]] = {}
    for term in terms:
        *rest, largest = ordered = sorted(term, key=lambda factor: factor.array.size)
        key = _place(largest), rest[0].axes if len(rest) == 1 else id(term)
        alike.setdefault(key, []).append(tuple(ordered))
    return [(total_of([t[0] for t in own]), *own[0][1:]) for own in alike.values()]


def _merged(tensors: list[Tensor]) -> list[Term]:
    """The sum of some tensors, as one term unless that is far larger than any of them."""
    if not _is_sparing(tuple(tensors)):
        return [(total_of(tensors),)] if tensors else []
    by_axes: dict[Axes, list[Tensor]] = {}
    for tensor in tensors:
        by_axes.setdefault(tensor.axes, []).append(tensor)
    return [(total_of(alike),) for alike in by_axes.values()]


def _is_sparing(term: Term) -> bool:
    """Whether some tensors are much smaller than their broadcast product, which is large."""
    size = _size(term)
    return size > _LARGE and size > 3 * max((f.array.size for f in term), default=1)


def _reduced(term: Term, over: Axes, fully: bool) -> Term:
    factors = list(term)
    for _, a, b, summed, _ in _order(tuple([factor.axes for factor in term]), over, fully):
        other = factors.pop(b) if b != a else _ONE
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
