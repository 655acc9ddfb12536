"""One estimation by one method: its solves, their cost, and what the model makes of them."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from equicon.estimation.coarse import CoarseProgram
from equicon.estimation.data import BaseData
from equicon.estimation.parameters import default_start
from equicon.estimation.resuming import Checkpoint
from equicon.estimation.search import Search, Solve
from equicon.program import Array, Program, System
from equicon.solvers import Monitor, Profile, Solution, optimize
from equicon.solvers.methods.dispatch import Algorithm

#: What a model needs to write a program other than its first, such as the weights of GMM.
State = Mapping[str, Array] | None
#: Writes a model's program, from its data and a state.
Writer = Callable[[Any, State], Program]


class Run:
    """Solves a model's programs one after another, and adds up what they cost."""

    def __init__(
        self, method: str, profile: Profile, monitor: Monitor, write: Writer, searches: bool = False
    ) -> None:
        self.method, self.profile, self.monitor, self.write = method, profile, monitor, write
        #: Whether the next solve is followed by a search. The papers' own algorithms never are.
        self.searches = searches and method != "paper"
        #: The search for a lower minimum that followed the first solve, if there was one.
        self.search: Search | None = None
        #: The user's own `[start]`, if this run is one of several from other starts.
        self.own_start: Mapping[str, float] | None = None
        #: Where the solves save their points, and find those of a run that was cut short.
        self.checkpoint: Checkpoint | None = None
        self.build_seconds = self.solve_seconds = 0.0
        self.iterations = self.stages = 0
        self.warnings: list[str] = []
        #: The value that each searched parameter had when it was first met.
        self.start: dict[str, float] = {}

    def system(self, data: BaseData, state: State = None) -> System:
        """The model's program on some data, compiled."""
        system = self.build(lambda: self.write(data, state))
        given = (p for p in system.parameters if not p.fixed and p.start != default_start(p))
        if defaults := {p.name: default_start(p) for p in given}:
            system.default_start = partial(_start_of, self.write, data, state, defaults)
        return system

    def build(self, write: Callable[[], Program]) -> System:
        """Write any other program, such as that of a later stage, and compile it."""
        began = time.perf_counter()
        self.monitor.say("building the program")
        system = System(write(), by_mpec=self.method == "mpec")
        self.build_seconds += time.perf_counter() - began
        return system

    def solve(
        self,
        system: System,
        values: Mapping[str, Array] | None = None,
        task: str = "",
        algorithm: Algorithm | None = None,
        *,
        finish: Callable[[Solution, Solve], Solution] | None = None,
        unsigned: Collection[str] = (),
        scale: float = 1.0,
        coarse: Callable[[], System] | None = None,
    ) -> Solution:
        """Minimise. If the run searches, its first solve is followed by trials of other starts.

        Args:
            system: The compiled program.
            values: An earlier solve of this run to start from, in place of the declared start.
            task: What the progress line and the history call this solve.
            algorithm: What takes the place of the method's general one, if the model has its own.
            finish: Amends each solution, with a function that solves again from other values.
            unsigned: The parameters whose sign means nothing.
            scale: What the solver's objective is multiplied by when it is reported.
            coarse: Compiles the same program on a few consumers, for the first steps of a solve.
        """

        def solve(task: str) -> Solve:
            return partial(self._solve_once, system, task=task, algorithm=algorithm)

        def finished(task: str, solution: Solution) -> Solution:
            return solution if finish is None else finish(solution, solve(task))

        rough = None
        if coarse is not None and len(system.free):
            rough = CoarseProgram(coarse, self.monitor)
            values = self._rough_start(rough, values, task)
        first = finished(task, solve(task)(values))
        searches, self.searches = self.searches, False
        if not (searches and len(system.free) and Search.most_trials):
            return first
        # A trial's cost counts in the time. Its warnings are about a start that is not the user's.
        kept = self.iterations, self.stages, list(self.warnings), len(self.monitor.history)
        task = _tasks(task, "another start")
        ratio = rough.objective_ratio(first) if rough else None

        def trial(start: Mapping[str, Array] | None) -> Solution:
            if rough and ratio:
                start = self._rough_start(rough, start, task)
            return solve(task)(start)

        self.search = Search(first, self.monitor, unsigned, scale, ratio)
        self.search.run(trial, partial(finished, task))
        self.iterations, self.stages, self.warnings, recorded = kept
        self.iterations += max(len(self.monitor.history) - recorded - 1, 0)
        return self.search.best

    def rough_minimum(self, coarse: System) -> Mapping[str, Array] | None:
        """The values at which a solve of a coarse program has all but converged, if it does."""
        return self._rough_start(CoarseProgram(lambda: coarse, self.monitor), None, "")

    def _rough_start(
        self, rough: CoarseProgram, values: Mapping[str, Array] | None, task: str
    ) -> Mapping[str, Array] | None:
        """Where the coarse program leads from some values, or those if it finds no minimum."""
        system = rough.build()
        began, recorded = time.perf_counter(), len(self.monitor.history)
        x = self._begin(system, values, _tasks(task, "few consumers"))
        solve = partial(optimize, system, self.method, x, self.profile, self.monitor)
        try:
            found = rough.rough_minimum(system, solve)
        finally:
            self.solve_seconds += time.perf_counter() - began
            self.iterations += max(len(self.monitor.history) - recorded - 1, 0)
        return values if found is None else system.unpack(found)

    def _begin(self, system: System, values: Mapping[str, Array] | None, task: str) -> Array:
        """Note the task and the start of a solve, and return that start."""
        self.monitor.task, x = task, system.start(values)
        for name, value in zip(system.names, x[system.free] * system.units, strict=True):
            self.start.setdefault(name, float(value))
        return x

    def _solve_once(
        self,
        system: System,
        values: Mapping[str, Array] | None,
        task: str,
        algorithm: Algorithm | None,
    ) -> Solution:
        began, x, earlier = time.perf_counter(), self._begin(system, values, task), 0
        if self.checkpoint is not None:
            x, earlier = self.checkpoint.begin(system, x, task)
            self.monitor.on_point = self.checkpoint.note
        try:
            solution = optimize(system, algorithm or self.method, x, self.profile, self.monitor)
            solution = replace(self._rounded(solution), iterations=earlier + solution.iterations)
        finally:
            self.monitor.on_point = None
            self.solve_seconds += time.perf_counter() - began
        if self.checkpoint is not None and solution.converged:
            self.checkpoint.save(solution.x)
        if solution.reduced is not None:
            solution.reduced.linearization.release()
        for part in system.parts:
            part.forget()
        self.iterations += solution.iterations
        self.stages += solution.stages
        self.warnings += solution.warnings
        return solution

    def _rounded(self, solution: Solution) -> Solution:
        """The solution with a parameter that is all but at zero or at a bound put exactly there."""
        system, reduced = solution.system, solution.reduced
        if not solution.converged or reduced is None or system.program.restrictions:
            return solution
        found = solution.x[system.free]
        nearer = np.where(found - system.lower < system.upper - found, system.lower, system.upper)
        zero = reduced.at_zero & (np.abs(found) < 1e-6)
        return solution.nudged_to(np.where(reduced.at_bound, nearer, np.where(zero, 0.0, found)))


def _tasks(*tasks: str) -> str:
    return ", ".join(filter(None, tasks))


@dataclass(frozen=True)
class Estimate:
    """What a model makes of a run. `Result` adds the diagnostics that every model shares."""

    #: The last solve.
    solution: Solution
    #: Every parameter, fixed ones included, in the order of the report.
    params: Mapping[str, float]
    #: The covariance of those that have one, labelled by name.
    covariance: pd.DataFrame | None = None
    #: The objective as it is reported, if the solver saw it in other units.
    objective: float | None = None
    #: What the model needs to write the last program again, such as its GMM weights.
    state: Mapping[str, Array] = field(default_factory=dict)
    #: Further results for `result.json`, such as tests.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: Results for each row of the model's first table, in its order and under its labels.
    rows: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)
    #: The data that were used in the end, if the estimator changed some keys on the way.
    data: BaseData | None = None
    #: Hansen's test as a function of the residuals, and of any under other draws.
    hansen_j: Callable[..., dict[str, float]] | None = None

    @staticmethod
    def of(solution: Solution) -> Estimate:
        """The solution's own parameters, with nothing inferred."""
        system = solution.system
        params = {p.name: float(solution.x[at] * p.unit) for at, p in enumerate(system.parameters)}
        return Estimate(solution, params)

    def adding(self, warnings: Iterable[str] = (), **details: Any) -> Estimate:
        """The estimate with further warnings, and with further entries in its `details`."""
        notes = [*self.warnings, *warnings]
        return replace(self, warnings=notes, details={**self.details, **details})


#: Adds checks to a converged estimate, given the data on which it ended and its run.
Review = Callable[[Any, Run, Estimate], Estimate]


def _start_of(
    write: Writer, data: BaseData, state: State, start: dict[str, float]
) -> dict[str, Array]:
    """Some starts of the parameters, with those of the unknowns that the model gives for them."""
    program = write(data.replace(start=start), state)
    unknowns = {unknown.name: unknown.start.reshape(unknown.shape) for unknown in program.unknowns}
    return unknowns | {name: np.array(value) for name, value in start.items()}
