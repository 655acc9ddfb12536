"""The buses' states, decisions and increments, counted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equicon.errors import InputError
from equicon.estimation.data import BaseData
from equicon.estimation.parameters import ParameterSettings
from equicon.models.rust.data.buses import Buses, read_buses
from equicon.models.rust.data.transitions import Transitions
from equicon.models.rust.spec import Spec, cost_terms
from equicon.program import Array, Program


@dataclass(frozen=True, eq=False, repr=False)
class Data(BaseData):
    """The data of Rust's model."""

    spec: Spec

    @cached_property
    def buses(self) -> Buses:
        """The states, decisions and increments."""
        return read_buses(self.tables["panel"], self.spec.states, self.spec.max_mileage)

    @cached_property
    def transitions(self) -> Transitions:
        """The chances of the increments."""
        increment, known = self.buses.increment, self.spec.increments
        if known is not None:
            fault = f"rises by {known} bins or more in a month"
            remedy = "Raise 'increments', or leave it out."
            self.tables["panel"].refuse(increment >= known, "mileage", fault, remedy)
        elif self.truth is not None:
            known = len(self.truth.params) - len(cost_terms(self.spec))
        counts = np.bincount(increment[self.buses.used], minlength=known or 0)
        return Transitions(counts, self.spec.fixed, hold=self.spec.likelihood == "two-step")

    @cached_property
    def counts(self) -> Array:
        """The number of months with each state, decision and possible increment."""
        buses, counts = self.buses, np.zeros((self.spec.states, 2, len(self.transitions.start)))
        cell = buses.state, buses.replaced, buses.increment
        np.add.at(counts, tuple(part[buses.used] for part in cell), 1)
        return counts[:, :, self.transitions.possible]

    @property
    def parameter_names(self) -> list[str]:
        """All parameters, in the order of the report."""
        return [
            "replacement_cost",
            *(p.name for p, _ in cost_terms(self.spec)),
            *self.transitions.names,
        ]

    @cached_property
    def settings(self) -> ParameterSettings:
        start = {k: v for k, v in self.spec.start.items() if k not in self._unusable_starts}
        return self.settings_with(start=start)

    @property
    def warnings(self) -> list[str]:
        note = (
            f"The starts of {', '.join(self._unusable_starts)} leave no chance for an increment "
            "that occurs, so the search began from the frequencies."
        )
        return [*self.buses.warnings, *[note] * bool(self._unusable_starts)]

    @cached_property
    def _unusable_starts(self) -> list[str]:
        free = [p for p in self.transitions.parameters.values() if p.name not in self.spec.fixed]
        starts = [self.spec.start.get(p.name, p.start) for p in free]
        room = sum(p.start for p in free) + self.transitions.start[self.transitions.implied]
        usable = sum(starts) < room and min(starts, default=1.0) > 0
        return [] if usable else [p.name for p in free if p.name in self.spec.start]

    def check(self) -> None:
        self.settings.check(self.parameter_names)
        searched = [p.name for p in self.transitions.parameters.values() if not p.fixed]
        for name in self.transitions.names:
            if name in self.spec.bounds and name not in searched:
                raise InputError(f"[bounds]: '{name}' is not searched over. Fix it, or drop this.")

    def check_program(self, write: Callable[[], Program]) -> None:
        write()
