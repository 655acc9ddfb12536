"""The weeks of one type's households, laid out for a walk through time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from equicon.program import Array


@dataclass(frozen=True, eq=False)
class History:
    """One entry for each week from a household's first visit to its last.

    Entries are ordered by weeks since the first visit, and then by household, longest stay first.
    So the households of each step are the first few of those of the step before.
    """

    #: Weeks since the first visit, and the household's place in that order.
    age: Array
    household: Array
    #: The household's latest visit, among all visits, and whether that was this week.
    visit: Array
    visited: Array
    #: Whether the week's choice enters the likelihood.
    counted: Array

    @staticmethod
    def of(households: Array, periods: Array, visits: Array, burn_in: int) -> History:
        """The history of some `visits`, out of all, which are sorted by household and period."""
        opens = np.diff(households[visits], prepend=-1) != 0
        owner = np.cumsum(opens) - 1
        ages = periods[visits] - periods[visits][opens][owner]
        stays = ages[np.roll(opens, -1)] + 1
        latest = np.full((stays.max(), len(stays)), -1)
        latest[ages, np.argsort(np.argsort(-stays, kind="stable"))[owner]] = visits
        age, place = np.nonzero(np.arange(len(latest))[:, None] < np.sort(stays)[::-1])
        visited = latest[age, place] >= 0
        visit = np.maximum.accumulate(latest, axis=0)[age, place]
        return History(age, place, visit, visited, visited & (age >= burn_in))

    @cached_property
    def steps(self) -> list[slice]:
        """The entries of each week since the first visit."""
        ends = np.cumsum([0, *np.bincount(self.age)]).tolist()
        return [slice(begin, end) for begin, end in pairwise(ends)]

    @cached_property
    def spells(self) -> Array:
        """By spell, its entries, padded with −1. A spell is some successive weeks of a household.

        Spells last half a year, so that they are nearly independent, or less if that leaves few.
        """
        length = int(np.clip(len(self.age) // 100, 1, 26))
        entries = np.full((self.households, -(-len(self.steps) // length) * length), -1)
        entries[self.household, self.age] = np.arange(len(self.age))
        entries = entries.reshape(-1, length)
        return entries[entries[:, 0] >= 0]

    @property
    def households(self) -> int:
        """Their number."""
        return int(self.steps[0].stop)

    @property
    def chances_to_visit(self) -> int:
        """The number of weeks after a household's first."""
        return len(self.age) - self.households

    @property
    def visit_rate(self) -> float:
        """The share of those weeks with a visit."""
        return float(self.visited[self.households :].mean())
