"""The search for a lower minimum than the one to which the start leads.

The first solve runs to its end, exactly as it would alone. The same method then sets out from
*trial* points, and is stopped as soon as it heads for a minimum that is already known, so only a
new minimum is solved to the end. The trials get fewer iterations than the first solve took, unless
there is a sign of a trap. Nothing depends on the clock, so the same call gives the same answer.

Points are in the parameters' units, and a distance is the largest difference in any of them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from equicon.errors import InputError
from equicon.estimation.trials import TrialPoints, place
from equicon.program import Array
from equicon.program.external import calls_external
from equicon.solvers import Monitor, Solution
from equicon.solvers.monitor import Iterate

# The number of trials after a sign of a trap, and while no solve has converged.
_AFTER_SIGN, _AFTER_FAILURE = 9, 5
# With no such sign, further trials begin while all would take this share of the first solve.
_BUDGET = 0.6
# A trial that is still above the best minimum is given up after the first amount of work, which is
# counted in iterations. No trial begins once all together have done the second.
_PATIENCE, _MOST_WORK = 25, 80
# A program whose largest array has fewer elements than this may do four times the work.
_SMALL = 10_000
# This many sweeps count as an iteration. Where an equilibrium barely exists, a step takes hundreds.
_SWEEPS = 20
# A mirror image is given up once its objective is this many times the best. After a sign of a trap
# it may first take a few iterations, in which the other parameters adjust.
_HOPELESS, _ADJUSTING = 30.0, 4
# A trial's pace is measured over this many iterations.
_LATELY = 5

# From further than this, a minimum's unknowns are a worse guess than the declared start.
_FAR = 12.0
# A trial that comes this close to a known minimum would end there. So would one that comes within
# three times this distance by a step that covers two thirds of the way.
_CLOSE = 0.2
# Two minima this close are one.
_SAME = 0.02

#: The warning that no second start confirms the answer.
LONE_BEST = (
    "Only one start led to the best minimum, so there may be a better. Try more, with --starts."
)

#: Solves one system by one method, from values by name or from the declared start.
Solve = Callable[[Mapping[str, Array] | None], Solution]


@dataclass(eq=False)
class Minimum:
    """A converged solve, and the number of starts that led to it."""

    solution: Solution
    found: int = 1


@dataclass
class _Trial:
    """A solve from a trial point, and when to give it up while it is above the best minimum."""

    #: The most iterations.
    patience: int
    #: The most work of all trials, and the same if this one may go on while it is catching up.
    limit: float
    extended_limit: float | None
    #: The highest objective, once it has had the iterations of `grace`.
    ceiling: float
    grace: int
    path: list[Array]
    is_mirror: bool
    objectives: list[float] = field(default_factory=list)
    #: The same as of its last iterate near an equilibrium. Away from one, MPEC's says little.
    attained: list[float] = field(default_factory=list)
    #: Its iterates on the program itself, and not on its coarse version.
    on_whole: int = 0

    def is_overdue(self, best: float, work: float) -> bool:
        """Whether it has had its chance to pass the best objective. `work` is all trials'."""
        if self.objectives[-1] > self.ceiling and len(self.path) > self.grace:
            return True
        if self.extended_limit is not None and self._is_catching_up(best):
            return work > self.extended_limit
        return len(self.path) > self.patience or work > self.limit

    def has_settled_above(self, best: float) -> bool:
        """Whether its last step was short, and as much gain again would not reach the best."""
        before, now = self.objectives[-2:]
        step = np.abs(self.path[-1] - self.path[-2]).max()
        return bool(0 < step < _CLOSE / 4 and now - abs(before - now) > best)

    def _is_catching_up(self, best: float) -> bool:
        """Whether its recent pace would take it below the best in as long again."""
        if not _LATELY < len(self.objectives) < 2 * _PATIENCE:
            return False
        before = max(self.objectives[-1 - _LATELY], self.attained[-1 - _LATELY])
        pace = (before - self.objectives[-1]) / _LATELY
        return self.objectives[-1] - pace * len(self.objectives) < best


class _StoppedError(Exception):
    """Unwinds a trial that has nothing more to show."""


class Search:
    """The trials that follow one solve, and what they met.

    Args:
        first: The solve from the user's start.
        monitor: The monitor that the solves report to. Its history so far is the first one's.
        unsigned: The parameters whose sign means nothing.
        scale: What the solver's objective is multiplied by when it is reported.
        coarse_ratio: If trials begin on a coarse version of the program, what makes its objective
            comparable with the program's own.
    """

    #: The most trials of one search.
    most_trials: ClassVar[int] = 14

    def __init__(
        self,
        first: Solution,
        monitor: Monitor,
        unsigned: Collection[str] = (),
        scale: float = 1.0,
        coarse_ratio: float | None = None,
    ) -> None:
        self._coarse_ratio = coarse_ratio
        self.first, self._monitor, self._scale = first, monitor, scale
        self._system = system = first.system
        self._points = TrialPoints(system, unsigned)
        self._starts = [self._points.given]
        # With several equilibria, equal parameters need not be the same minimum.
        self._is_game = system.program.several_equilibria
        #: The distinct minima, the lowest first.
        self.minima: list[Minimum] = []
        # The solves that ended at an equilibrium without converging.
        self._unfinished: list[Solution] = []
        self._first_cost, self._spent = max(len(monitor.history), first.iterations), 0
        self._first_sweeps = monitor.sweeps
        is_small = system.graph.largest < _SMALL and not calls_external(system.graph)
        self._most_work = _MOST_WORK * (4 if is_small else 1)
        self._note(first)

    @property
    def best(self) -> Solution:
        """The lowest minimum, unless the first solve ran on below it and so refutes it."""
        unfinished = any(solution is self.first for solution in self._unfinished)
        refuted = unfinished and self._is_below_all(self.first)
        return self.minima[0].solution if self.minima and not refuted else self.first

    def run(self, solve: Solve, finish: Callable[[Solution], Solution]) -> None:
        """Make the trials. The monitor's history keeps only those that found a new best.

        `finish` amends the solution of a trial that has come to its end.
        """
        monitor, used = self._monitor, self._monitor.ipopt_iterations
        while not self._is_exhausted() and (trial := next(self._untried(), None)):
            start, is_mirror = trial
            before, recorded = self.best, len(monitor.history)
            monitor.ipopt_iterations = 0
            # The user's input has passed one solve, so an error is only about this start.
            with suppress(_StoppedError, InputError):
                self._note(self._finished(self._try(start, solve, is_mirror=is_mirror), finish))
            # Its first equilibrium counts too, and a solver that shows no iterations is not free.
            self._spent += (len(monitor.history) - recorded or self._first_cost) + 1
            if self.best is before:
                del monitor.history[recorded:]
        monitor.ipopt_iterations, monitor.latest = used, (self._system, self.best.x)

    def summary(self, objective: str) -> dict[str, Any]:
        """What `result.json` holds of the search. `objective` names what was minimised."""
        minima = [
            {
                "found": minimum.found,
                objective: self._scale * minimum.solution.objective,
                "params": self._named(minimum.solution),
            }
            for minimum in self.minima
        ]
        return {"tried": len(self._starts), "distinct_minima": len(minima), "minima": minima}

    def doubts(self) -> Iterator[str]:
        """What the user should know of a best minimum that may not be the global one."""
        if not self.best.converged:
            return
        if lower := [solution for solution in self._unfinished if self._is_below_all(solution)]:
            lowest = min(lower, key=lambda solution: solution.objective)
            values = self._named(lowest).items()
            yield (
                "This is not the global minimum. Another start led to a lower objective, at "
                f"{', '.join(f'{name} = {value:.4g}' for name, value in values)}, and did not "
                "converge. Start from there, or bound the parameters that run away."
            )
        elif len(self.minima) > 1 and self.minima[0].found == 1:
            yield LONE_BEST

    def _is_exhausted(self) -> bool:
        # Under a time limit, the steps that follow the search need their share of it.
        return self._work() >= self._most_work or self._monitor.time_used > 0.4

    def _goes_on(self) -> bool:
        if (trials := len(self._starts) - 1) >= self.most_trials:
            return False
        if not trials:
            return True
        if not self.minima:
            return trials < _AFTER_FAILURE and not self.first.degenerate
        if self._is_suspect():
            return trials < _AFTER_SIGN + len(self.minima) - 1
        at_bound = self.best.reduced is not None and self.best.reduced.at_bound.any()
        if trials == 1 and self._starts[1] is self._points.default and at_bound:
            return True
        return self._spent * (trials + 1) / trials < _BUDGET * self._first_cost

    def _work(self, iterations: int = 0) -> float:
        """What the trials have cost, with some iterations of one that is under way."""
        return self._spent + iterations + (self._monitor.sweeps - self._first_sweeps) / _SWEEPS

    def _is_suspect(self) -> bool:
        """Whether there is a sign that the best minimum is only a local one."""
        rivals = len(self.minima) > 1 or not self.first.converged
        return rivals or self._points.is_suspect(self.best)

    def _untried(self) -> Iterator[tuple[Array, bool]]:
        """The points far from every start and minimum so far, and whether each is a mirror."""
        points, minima = self._points, [minimum.solution for minimum in self.minima]
        known = [*self._starts, *map(place, minima)]
        kinds = [(points.promising(self.best, minima), False)] if self._goes_on() else []
        if minima:
            best = place(self.best)
            kinds += [(points.mirrors(best), True), (points.beyond(best), False)]
        for kind, is_mirror in kinds:
            for point in kind:
                if all(self._distance(point, other) > 3 * _CLOSE for other in known):
                    yield point, is_mirror

    def _named(self, solution: Solution) -> dict[str, float]:
        values = place(solution) * self._system.units
        return dict(zip(self._system.names, values.tolist(), strict=True))

    def _distance(self, ours: Array, theirs: Array) -> float:
        gaps = np.where(self._points.unsigned, np.abs(ours) - np.abs(theirs), ours - theirs)
        return float(np.abs(gaps).max())

    def _is_below_all(self, solution: Solution) -> bool:
        return all(_is_below(solution.objective, m.solution.objective) for m in self.minima)

    def _try(self, theta: Array, solve: Solve, *, is_mirror: bool) -> Solution:
        """Solve from a point, with the unknowns predicted from those of a minimum nearby."""
        system, known = self._system, [] if self._is_game else [m.solution for m in self.minima]
        near = min(known, key=lambda s: np.abs(theta - place(s)).max(), default=None)
        if near is not None and np.abs(theta - place(near)).max() > _FAR:
            near = None
        x = system.start() if near is None else near.x.copy()
        if near is not None and near.reduced is not None:
            x += (theta - x[system.free]) @ near.reduced.tangents
        x[system.free] = theta
        suspect, most = self._is_suspect(), self._most_work + _PATIENCE
        is_patient = is_mirror or suspect
        patience = _PATIENCE if is_patient else max(6, int(_BUDGET * self._first_cost))
        limit = min(self._work() + max(patience, _PATIENCE), most)
        ceiling = _HOPELESS * abs(self.best.objective) if is_mirror else np.inf
        self._starts.append(theta)
        extended = most if is_patient else None
        trial = _Trial(patience, limit, extended, ceiling, _ADJUSTING * suspect, [theta], is_mirror)
        self._monitor.on_iterate = partial(self._watch, trial)
        try:
            return solve(system.unpack(x))
        finally:
            self._monitor.on_iterate = None

    def _finished(self, solution: Solution, finish: Callable[[Solution], Solution]) -> Solution:
        """The amended solution, or this one if amending it takes more than a trial's patience."""
        most = len(self._monitor.history) + _PATIENCE

        def watch(iterate: Iterate) -> None:
            if len(self._monitor.history) > most and iterate.objective > solution.objective:
                raise _StoppedError

        self._monitor.on_iterate = watch
        try:
            return finish(solution)
        except _StoppedError:
            return solution
        finally:
            self._monitor.on_iterate = None

    def _watch(self, trial: _Trial, iterate: Iterate) -> None:
        """Stop a trial that is heading for a known minimum, or that stays above the best."""
        system, path = self._system, trial.path
        path.append(np.array([iterate.parameters[name] for name in system.names]) / system.units)
        is_whole = self._monitor.latest is None or self._monitor.latest[0] is system
        objective = iterate.objective * (1.0 if is_whole else self._coarse_ratio or 1.0)
        trial.objectives.append(objective)
        violation = max(iterate.violations.values(), default=0.0)
        holds = violation < 1e-2
        trial.attained.append(objective if holds or not trial.attained else trial.attained[-1])
        for minimum in [] if self._is_game else self.minima:
            there = place(minimum.solution)
            before, now = (self._distance(theta, there) for theta in path[-2:])
            mirrored = (path[-1] * there < 0)[self._points.unsigned].any()
            lower = holds and _is_below(objective, minimum.solution.objective)
            if now < max(_CLOSE, min(3 * _CLOSE, before / 3)) and (mirrored or not lower):
                minimum.found += 1
                raise _StoppedError
        best = self.minima[0].solution.objective if self.minima else np.inf
        is_overdue = trial.is_overdue(best, self._work(len(path)))
        trial.on_whole += is_whole
        # In a program so large, a mirror image is not worth solving to the end unless it is lower.
        if self._coarse_ratio and trial.is_mirror and trial.on_whole > 1 and violation < 1e-3:
            is_overdue |= trial.has_settled_above(best)
        if (objective > best and is_overdue) or self._monitor.time_used > 0.7:
            raise _StoppedError

    def _note(self, solution: Solution) -> None:
        objective = solution.objective
        if not solution.converged:
            holds = max(self._system.violations(solution.point).values(), default=0.0) < 1e-3
            if holds and np.isfinite(objective) and not solution.degenerate:
                self._unfinished.append(solution)
            return
        for known in self.minima:
            near = self._distance(place(solution), place(known.solution)) < _SAME
            # Along a direction that the data do not identify, all points are one minimum.
            level = abs(objective - known.solution.objective) <= 1e-9 * abs(objective) + 1e-12
            if level or (near and not self._is_game):
                known.found += 1
                return
        self.minima.append(Minimum(solution))
        self.minima.sort(key=lambda minimum: minimum.solution.objective)


def _is_below(ours: float, theirs: float) -> bool:
    """Whether an objective is lower by more than the error of a loosely solved equilibrium."""
    return ours < theirs - 1e-4 * min(abs(theirs), 100.0) - 1e-10
