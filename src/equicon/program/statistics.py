"""What a program remembers of its objective, so that standard errors need no further work."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from equicon.errors import InputError
from equicon.program.expressions import Expression, as_expression, data
from equicon.program.indices import Index, describe, innermost
from equicon.program.tensor import Array


class Likelihood(NamedTuple):
    """The log-likelihood of each kind of independent observation, and how many are of that kind."""

    terms: Expression
    counts: Expression


class OutsideMoment(NamedTuple):
    """A value that is zero but for an independent error of known variance."""

    name: str
    value: Expression
    variance: float


class MomentConditions:
    """Expressions with mean zero over independent observations, for GMM in some `steps`."""

    def __init__(self, contributions: Sequence[Expression], observation: Index, steps: int) -> None:
        if not contributions or steps < 1:
            raise InputError("match_moments needs at least one moment and at least one step.")
        self.contributions, self.observation, self.steps = contributions, observation, steps
        self.summed = frozenset(observation.lineage)
        #: The further index sets of each contribution, whose elements are separate moments.
        self.sets = [innermost(part.indices - self.summed) for part in contributions]
        for part, sets in zip(contributions, self.sets, strict=True):
            if observation not in part.indices or any(index.within for index in sets):
                raise InputError(
                    f"A moment ranges over {describe(part.indices)}, but needs one value for each "
                    f"{observation.name}. Sum over any nested index sets first."
                )
        self._shapes = [[len(index) for index in sets] for sets in self.sets]
        self.size = sum(map(prod, self._shapes))

    def weighted(self, weights: Array | None) -> Expression:
        """`weights` times the moments' sums over the root of N; its square is N g'Wg."""
        weights = np.eye(self.size) if weights is None else weights
        moment, total = Index("moment", self.size), as_expression(0.0)
        ends = np.cumsum([prod(shape) for shape in self._shapes])
        columns = np.split(weights / len(self.observation) ** 0.5, ends[:-1], axis=1)
        parts = zip(self.contributions, self.sets, self._shapes, columns, strict=True)
        for part, sets, shape, own in parts:
            weight = data(own.reshape(-1, *shape), (moment, *sets))
            total += (weight * part.sum(self.summed)).sum(sets)
        return total
