"""Named index sets.

An index set may be nested in another: each product row lies within one period. Whatever is indexed
by period then broadcasts over that period's products, and a sum over products leaves one value for
each period. Groups of unequal size are stored at the size of the largest. The spare slots repeat a
real element, so that they stay finite, and count for nothing in sums, rows and derivatives.

Where nearly all slots would be spare, a user's set is *packed* instead: its elements lie end to end
on one axis, which takes the place of its parents' axes. Broadcasting from a parent is then a
look-up, and a sum within groups is a sparse sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from copy import copy
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from equicon.data.memory import require_memory
from equicon.errors import InputError
from equicon.program.source_lines import users_line
from equicon.program.tensor import Array, Axes, Axis, Tensor, size_of, union

_serials = count(1)
_INNERMOST = 1 << 40
#: The memory that one element of an expression takes, fitted to MPEC's peak on the bundled models.
ELEMENT_BYTES = 56
# A set is packed if padding would take more slots than the first number, and than the second for
# each element.
_FEW_SLOTS, _SLOTS_PER_ELEMENT = 20_000, 8
_packing = ContextVar("packing", default=True)

T = TypeVar("T")


class NeedsPadding(InputError):
    """An equation asks of a packed index set what only a padded one can do."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"Groups of very unequal size are stored end to end, which does not allow {what}. "
            "Give the nested index set `padded=True`."
        )


def padded_if_need_be(write: Callable[[], T]) -> T:
    """Write some equations, and write them again with no packed set if they need padding."""
    try:
        return write()
    except NeedsPadding:
        token = _packing.set(False)
    try:
        return write()
    finally:
        _packing.reset(token)


class Index:
    """A named set of elements over which data, unknowns and equations range.

    Args:
        name: What one element is, such as "period".
        labels: The elements' labels, or their number.
        within: The index set in which this one is nested.
        groups: For each element, the position of its element of `within`.
        outer: Store a nested set as an outer axis. It only affects speed: set it when other sets
            are nested in this one.
        padded: Whether to store every group at the size of the largest. It only affects speed and
            memory. By default groups are padded unless their sizes are very unequal.
    """

    def __init__(
        self,
        name: str,
        labels: int | Iterable[Any],
        *,
        within: Index | None = None,
        groups: ArrayLike | None = None,
        outer: bool = False,
        padded: bool | None = None,
    ) -> None:
        if isinstance(labels, int | np.integer):
            labels = int(labels)
            require_memory(200 * labels, f"{labels:,} elements of '{name}'", "Use fewer")
        self.name = name
        self.labels: Sequence[Any] = range(labels) if isinstance(labels, int) else list(labels)
        self.within = within
        if groups is not None and np.asarray(groups).dtype.kind not in "biuf":
            raise InputError(f"Index '{name}': `groups` must be positions, such as `ids.codes`.")
        self.groups = np.zeros(len(self), int) if groups is None else np.asarray(groups, int)
        self._outer = outer
        #: The set of which this is an alias, or else itself.
        self.original = self
        #: The set whose elements this one holds in other groups, if it was made by `regrouped`.
        self.regroups: Index | None = None
        if (within is None) != (groups is None):
            raise InputError(f"Index '{name}': give both `within` and `groups`, or neither.")
        group_count = 1 if within is None else len(within)
        if len(self.groups) != len(self) or not np.array_equal(
            np.unique(self.groups), np.arange(group_count)
        ):
            raise InputError(
                f"Index '{name}' needs at least one element, one group for each element, "
                "and at least one element in each group. Groups are numbered from zero."
            )
        if padded is None:
            slots = (within.elements.array.size if within else 1) * np.bincount(self.groups).max()
            wasteful = slots > _FEW_SLOTS + _SLOTS_PER_ELEMENT * len(self)
            # The built-in models, which have no user's line, read the padded arrays themselves.
            padded = not (wasteful and _packing.get() and users_line())
        self.packed = within is not None and not padded
        self._lay_out(next(_serials) + (within is not None and not outer) * _INNERMOST)

    def _lay_out(self, rank: int) -> None:
        within, counts = self.within, np.bincount(self.groups)
        group = Tensor.scalar(0) if within is None else within.elements
        size = len(self) if self.packed else int(counts.max())
        self.axis = Axis(rank, 0, size)
        self.lineage: tuple[Index, ...] = (self,) if within is None else (*within.lineage, self)
        self._begins = np.cumsum(counts) - counts
        self._by_group = self.groups.argsort(kind="stable")
        #: Each element's position within its group.
        self.ranks = self._by_group.argsort() - self._begins[self.groups]

        axes = (self.axis,) if self.packed else union(group.axes, [self.axis])
        group = Tensor(self.groups, axes) if self.packed else group
        #: The position of each slot within its group.
        self.places = Tensor(self.ranks if self.packed else np.arange(size), (self.axis,))
        slot, length = self.places.aligned(axes), counts[group.aligned(axes)]
        #: How many elements each group has.
        self.lengths = Tensor(np.asarray(counts[group.array]), group.axes)
        #: The element that each slot holds.
        self.elements: Tensor = Tensor(
            self.member(group.aligned(axes), np.minimum(slot, length - 1)), axes
        )
        #: Whether a slot is in use within its group.
        self.used = Tensor(slot < length, axes)
        #: Whether a slot is in use and its group is too.
        self.real: Tensor = self.used
        if within is not None and not self.packed:
            self.real = Tensor(self.used.array & within.real.aligned(axes), axes)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Index({self.name!r}, {len(self)})"

    def alias(self, name: str) -> Index:
        """A second index set over the same elements, as in a sum over next period's states."""
        groups = None if self.within is None else self.groups
        storage = {"outer": self._outer, "padded": not self.packed}
        alias = Index(name, self.labels, within=self.within, groups=groups, **storage)
        alias.original = self.original
        return alias

    def regrouped(self, name: str, within: Index, groups: Array) -> Index:
        """The same elements in other groups. A block may range over it in place of this set."""
        own = Index(name, self.labels, within=within, groups=groups, outer=True)
        own.regroups = self
        return own

    def subset(
        self, kept: Array, within: Index | None = None, groups: Array | None = None
    ) -> Index:
        """Some of the elements, in groups of `within`, on an axis of this set's own rank."""
        own = copy(self)
        own.labels, own.within = [self.labels[at] for at in kept.tolist()], within
        own.groups = np.zeros(len(kept), int) if groups is None else groups
        own._lay_out(self.axis.rank)
        return own

    def member(self, group: Array, rank: Array) -> Array:
        """The element at each position within each group."""
        return np.asarray(self._by_group[self._begins[group] + rank])


Over = Index | Iterable[Index]


def as_indices(over: Over) -> tuple[Index, ...]:
    """One index set or several, as a tuple."""
    indices = tuple(over) if isinstance(over, Iterable) and not isinstance(over, str) else (over,)
    for index in indices:
        if not isinstance(index, Index):
            raise InputError(f"{index!r} is no index set. Pass the `Index` itself.")
    return indices


def with_parents(indices: Iterable[Index]) -> frozenset[Index]:
    """These index sets and all those in which they are nested."""
    return frozenset(member for index in indices for member in index.lineage)


def innermost(indices: Iterable[Index]) -> tuple[Index, ...]:
    """The index sets in which no other of them is nested, in storage order."""
    indices = set(indices)
    parents = {index.within for index in indices}
    return tuple(sorted(indices - parents, key=lambda index: index.axis))


def stored(indices: frozenset[Index]) -> frozenset[Index]:
    """Those of these index sets that have an axis: all but the parents of a packed one."""
    for packed in [index for index in indices if index.packed]:
        indices -= set(packed.lineage[:-1])
        for other in indices - set(packed.lineage):
            if other.lineage[0] is packed.lineage[0] and packed not in other.lineage:
                raise NeedsPadding(f"pairs of '{packed.name}' and '{other.name}' within a group")
    return indices


def axes_of(indices: Iterable[Index]) -> Axes:
    """The storage axes of these index sets, parents included."""
    return union(index.axis for index in stored(with_parents(indices)))


class Tier(NamedTuple):
    """Entries that lie in rows of unequal length, as far as they fit in one common width."""

    #: For each row and slot, an entry's number and whether it counts. The rest is padding.
    entries: Array
    used: Array
    #: The entries that did not fit.
    beyond: Array

    @staticmethod
    def of(row: Array, rows: int) -> Tier:
        """The tier of some entries, given the row of each and the number of rows."""
        order, counts = np.argsort(row, kind="stable"), np.bincount(row, minlength=rows)[:, None]
        begins = np.cumsum(counts)[:, None] - counts
        # At most half of the stored numbers are then padding, and under half of the rows longer.
        rank = np.arange(min(int(counts.max()), -(-2 * len(row) // rows)))
        # Padding repeats an entry of the same row, so that it is finite if that row is.
        entries = order.take(begins + np.minimum(rank, counts - 1), mode="clip")
        beyond = order[np.arange(len(row)) - begins[row[order], 0] >= len(rank)]
        return Tier(entries, rank < counts, beyond)


def describe(indices: Iterable[Index]) -> str:
    """Index sets as a message names them."""
    return f"({', '.join(index.name for index in innermost(indices))})"


def require_room(size: float, largest: Iterable[Index]) -> None:
    """Raise if a program of so many bytes would pass the memory limit, naming its largest array."""
    sets = sorted(stored(with_parents(largest)), key=lambda index: index.axis)
    shape = " by ".join(f"{i.name} ({i.axis.size:,})" for i in sets if i.axis.size > 1)
    remedy = f"Its largest array is {shape or 'one number'}. Reduce one of those"
    require_memory(size, "The program", f"{remedy}, with fewer draws, nodes, states or rows")


def checked_axes(over: Sequence[Index]) -> Axes:
    """The axes of an array over some sets, which must be distinct and must fit in memory."""
    if len(innermost(with_parents(over))) != len(over):
        names = ", ".join(index.name for index in over)
        raise InputError(
            f"The index sets ({names}) repeat one another. A nested set implies its parent, so "
            "leave the parent out; to use one set twice, make an alias."
        )
    axes = axes_of(over)
    require_room(ELEMENT_BYTES * size_of(axes), over)
    return axes


def layout(over: Sequence[Index]) -> tuple[Tensor, Tensor]:
    """Each slot's position in a C-ordered array with one axis for each set, and if it is real."""
    axes = checked_axes(over)
    position, real = np.zeros((1,) * len(axes), int), np.ones((1,) * len(axes), bool)
    for index in over:
        position = position * len(index) + index.elements.aligned(axes)
        real = real & index.real.aligned(axes)
    return Tensor(np.asarray(position, np.int32), axes), Tensor(np.asarray(real), axes)
