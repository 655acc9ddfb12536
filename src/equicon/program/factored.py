"""Tensors kept as sums of products of smaller ones, and multiplied out only when needed.

A derivative over (period, consumer, node, product) is often one array over (period, consumer,
product) times another over (period, node, product). Applying the factors one after the other is
far cheaper than forming their product, and so is scaling it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import combinations

from equicon.program.tensor import Axes, Axis, Tensor, contract, size_of, union

Term = tuple[Tensor, ...]
# Below this many elements, arithmetic costs less than keeping track of factors does.
_SMALL = 30_000
# Above this many, a pass over an array costs more than a further factor does in every product.
_LARGE = 100_000


class Factored:
    """A sum of terms, each the broadcast product of some tensors."""

    __slots__ = ("_tensor", "terms")

    def __init__(self, *terms: Term) -> None:
        self.terms = terms
        self._tensor: Tensor | None = None

    @property
    def axes(self) -> Axes:
        """The axes of the product."""
        return union(*(factor.axes for term in self.terms for factor in term))

    @property
    def tensor(self) -> Tensor:
        """The product, multiplied out."""
        if self._tensor is None:
            self._tensor = _total(_reduced(term, (), True)[0] for term in self.terms)
        return self._tensor

    def times(self, other: Term, over: Axes = ()) -> Factored:
        """The product with further factors, summed over some axes."""
        return _collected([_reduced(term + other, over, False) for term in self.terms])

    def dot(self, other: Factored, over: Axes) -> Tensor:
        """The product with another, summed over some axes and multiplied out."""
        return _total(_reduced(a + b, over, True)[0] for a in self.terms for b in other.terms)

    def outer(self, other: Factored, over: Axes) -> Factored:
        """The same, with the factors kept of any term that is much larger than they are."""
        terms = [_reduced(a + b, over, False) for a in self.terms for b in other.terms]
        return _collected(
            [term if _is_sparing(term) else _reduced(term, (), True) for term in terms]
        )

    def plus(self, other: Factored) -> Factored:
        """The broadcast sum."""
        return _collected([*self.terms, *other.terms])

    def renamed(self, names: Mapping[Axis, Axis]) -> Factored:
        """The same numbers under other axes."""
        return Factored(*(tuple(f.renamed(names) for f in term) for term in self.terms))


def _total(tensors: Iterable[Tensor]) -> Tensor:
    first, *rest = sorted(tensors, key=lambda tensor: tensor.array.size)
    for tensor in rest:
        first = first.plus(tensor)
    return first


def _collected(terms: list[Term]) -> Factored:
    if len(terms) == 1:
        return Factored(*terms)
    whole, products = [t[0] for t in terms if len(t) == 1], [t for t in terms if len(t) > 1]
    # Many terms cost more to carry along than their sum costs to form.
    if len(products) > 3:
        whole += [_reduced(term, (), True)[0] for term in products if not _is_sparing(term)]
        products = [term for term in products if _is_sparing(term)]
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
    size = size_of(union(*(factor.axes for factor in term)))
    return size > _LARGE and size > 3 * max(factor.array.size for factor in term)


def _reduced(term: Term, over: Axes, fully: bool) -> Term:
    factors = list(term)
    for a, b, summed in _order(tuple([factor.axes for factor in term]), over, fully):
        other = factors.pop(b) if b != a else Tensor.scalar(1.0)
        factors[a] = contract(factors[a], other, summed)
    return tuple(factors)


def _is_free(product: int, a: int, b: int) -> bool:
    """Whether a product of this size is better formed at once than kept as its two factors."""
    # A small factor is applied more cheaply to what the large one will multiply.
    only_scales = product == max(a, b) > _LARGE and product >= 8 * min(a, b)
    return product <= max(_SMALL, a, b) and not only_scales


@lru_cache(maxsize=16384)
def _order(shapes: tuple[Axes, ...], over: Axes, fully: bool) -> list[tuple[int, int, Axes]]:
    """Which pairs to multiply, smallest result first, and the axes that each sums away."""
    left, steps = list(shapes), []
    if len(left) == 1:
        return [(0, 0, over)] if over else []
    while len(left) > 1:
        options = []
        for a, b in combinations(range(len(left)), 2):
            others = union(*(axes for at, axes in enumerate(left) if at not in (a, b)))
            summed = tuple(axis for axis in over if axis not in others)
            result = tuple(axis for axis in union(left[a], left[b]) if axis not in summed)
            options.append((size_of(result), a, b, summed, result))
        free = [o for o in options if _is_free(o[0], size_of(left[o[1]]), size_of(left[o[2]]))]
        if not (free or fully or over):
            break
        _, a, b, summed, left[a] = min(free or options)
        del left[b]
        over = tuple(axis for axis in over if axis not in summed)
        steps.append((a, b, summed))
    return steps
