"""Replacing an index set throughout an expression: lags, look-ups and aliases.

The replacement is pushed down to the data and the variables, so derivatives need no rule for it.
Each kind of expression says in its `substituted` how it passes the replacement on.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from equicon.errors import InputError
from equicon.program.indices import Index, innermost, with_parents
from equicon.program.tensor import Tensor, union


class Substitution:
    """Replaces `index` by the positions `slots`, which range over the index sets `added`."""

    def __init__(self, index: Index, slots: Tensor, added: frozenset[Index]) -> None:
        self.index, self.slots, self.added = index, slots, added
        #: The expressions that have been rewritten so far, so that shared parts stay shared.
        self.done: dict[Any, Any] = {}

    @staticmethod
    def by_alias(index: Index, alias: Index) -> Substitution:
        """The replacement of an index set by a copy of it."""
        if alias.within is not index.within or not np.array_equal(alias.groups, index.groups):
            raise InputError(f"'{alias.name}' is not an alias of '{index.name}'.")
        slots = Tensor(np.arange(alias.axis.size), (alias.axis,))
        return Substitution(index, slots, with_parents([alias]))

    @staticmethod
    def by_positions(
        index: Index, positions: Tensor, groups: Tensor, over: frozenset[Index]
    ) -> Substitution:
        """The look-up of positions within some groups. Negative ones count from a group's end."""
        axes = union(positions.axes, groups.axes)
        chosen, group = positions.aligned(axes), groups.aligned(axes).astype(int)
        lengths = np.bincount(index.groups)[group]
        wrong = (chosen != np.round(chosen)) | (chosen < -lengths) | (chosen >= lengths)
        if wrong.any():
            slot = np.unravel_index(wrong.argmax(), wrong.shape)
            labels = (
                f"{i.name} {i.labels[int(i.elements.expanded(axes)[slot])]}"
                for i in innermost(over)
            )
            where = f" for {', '.join(labels)}" * bool(over)
            value, length = (np.broadcast_to(a, wrong.shape)[slot] for a in (chosen, lengths))
            raise InputError(
                f"Positions in '{index.name}' must be whole numbers within its size, from 0 to "
                f"{length - 1}, but the position{where} is {value:g}."
            )
        ranks = np.asarray(chosen.astype(int) % lengths)
        slots = Tensor(index.member(group, ranks) if index.packed else ranks, axes)
        return Substitution(index, slots, frozenset(index.lineage[:-1]) | over)

    def take(self, tensor: Tensor) -> Tensor:
        """The elements of a tensor at the new positions."""
        return tensor.take({self.index.axis: self.slots})

    def indices(self, before: frozenset[Index]) -> frozenset[Index]:
        """The index sets of some data or of a variable, once the replacement is made."""
        after = before - set(self.index.lineage[0 if self.index.packed else -1 :]) | self.added
        if with_parents(after) != after:
            raise InputError(
                f"Cannot replace '{self.index.name}' inside a sum over a set nested in it. "
                "Make the sum an unknown first, with `define`."
            )
        return after


class Spread(Substitution):
    """Replaces the parents of a packed set by those of each of its elements."""

    def __init__(self, packed: Index) -> None:
        super().__init__(packed.lineage[0], packed.elements, frozenset(packed.lineage))
        self._slots, element = {}, np.arange(len(packed))
        for child, parent in pairwise(packed.lineage[::-1]):
            element = child.groups[element]
            slots = element if parent.packed else parent.ranks[element]
            self._slots[parent.axis] = Tensor(slots, (packed.axis,))

    def take(self, tensor: Tensor) -> Tensor:
        return tensor.take(self._slots)
