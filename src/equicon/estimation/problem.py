"""An estimation problem: data, the program that they give, and the estimator that solves it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from equicon.estimation.data import BaseData
from equicon.estimation.run import Estimate, Review, Run, State, Writer
from equicon.estimation.simulation import Truth
from equicon.program import Program


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """All that is needed to estimate a model, by any method."""

    #: The model's name, as results show it.
    name: str
    data: BaseData
    #: Writes the program, with whatever a user's class adds to it.
    write: Writer
    #: Solves the model's programs one after another, and draws the inferences.
    estimator: Callable[[Any, Run], Estimate]
    #: Adds to the converged estimate the checks that cost too much for every start.
    review: Review | None = None
    #: The user's own `[start]`, if the data have another in its place.
    own_start: Mapping[str, float] | None = None

    def program(self, state: State = None) -> Program:
        """The first program or, given a result's `state`, the one that was solved last."""
        return self.write(self.data, state)

    def replace(self, **changes: Any) -> Problem:
        """The problem on the same tables, with some keys changed."""
        return replace(self, data=self.data.replace(**changes))

    def with_truth(self, truth: Truth | None) -> Problem:
        """The same problem, with the parameters from which its tables were simulated."""
        return replace(self, data=replace(self.data, truth=truth))
