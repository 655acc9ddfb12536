"""The search for a lower minimum than the one to which the start leads.

The first solve runs to its end, exactly as it would alone. The same method then sets out from
*trial* points, and is stopped as soon as it heads for a minimum that is already known, so only a
new minimum is solved to the end. The trials get fewer iterations than the first solve took, unless
there is a sign of a trap. Nothing depends on the clock, so the same call gives the same answer.

Points are in the parameters' units, and a distance is the largest difference in any of them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice, zip_longest
from typing import Any, ClassVar

import numpy as np

from equicon.econometrics.integration import halton
from equicon.errors import InputError
from equicon.estimation.parameters import default_start
from equicon.program import Array
from equicon.program.external import calls_external
from equicon.solvers import Monitor, Solution
from equicon.solvers.monitor import Iterate

# The number of trials after a sign of a trap.
_AFTER_SIGN = 9
# With no such sign, further trials begin while all would take this share of the first solve.
_BUDGET = 0.6
# A trial that is still above the best minimum is given up after this much work of its own, or of
# all trials. Work is counted in iterations.
_PATIENCE, _MOST_WORK = 25, 80
# A program whose largest array has fewer elements than this may do three times the work.
_SMALL = 10_000
# This many sweeps count as an iteration. Where an equilibrium barely exists, a step takes hundreds.
_SWEEPS = 20
# A mirror image is given up once its objective is this many times the best.
_HOPELESS = 30.0

# A trial lies this far from the minimum that it tests.
_REACH = 2.5
# From further than this, a minimum's unknowns are a worse guess than the declared start.
_FAR = 12.0
# A trial that comes this close to a known minimum would end there. So would one that comes within
# three times this distance by a step that covers two thirds of the way.
_CLOSE = 0.2
# Two minima this close are one.
_SAME = 0.02
# A sigma below this is a sign of a trap, since zero is a stationary point of symmetric tastes.
_SMALL_SIGMA = 0.25
# So is a sigma above this: with tastes so dispersed, the objective is far from quadratic.
_LARGE_SIGMA = 3.5
# So is a sum of squares whose residuals change its curvature by more than this factor.
_LARGE_RESIDUALS = 1.5

#: Solves one system by one method, from values by name or from the declared start.
Solve = Callable[[Mapping[str, Array] | None], Solution]


@dataclass(eq=False)
class Minimum:
    """A converged solve, and the number of starts that led to it."""

    solution: Solution
    found: int = 1


class _StoppedError(Exception):
    """Unwinds a trial that has nothing more to show."""


class Search:
    """The trials that follow one solve, and what they met.

    Args:
        first: The solve from the user's start.
        monitor: The monitor that the solves report to. Its history so far is the first one's.
        unsigned: The parameters whose sign means nothing.
        scale: What the solver's objective is multiplied by when it is reported.
    """

    #: The most trials of one search.
    most_trials: ClassVar[int] = 14

    def __init__(
        self, first: Solution, monitor: Monitor, unsigned: Collection[str] = (), scale: float = 1.0
    ) -> None:
        self.first, self._monitor, self._scale = first, monitor, scale
        self._system = system = first.system
        declared = [system.parameters[at] for at in system.free]
        self._default = np.array([default_start(p) / p.unit for p in declared])
        self._starts = [np.array([p.start / p.unit for p in declared])]
        self._is_sigma = np.array([n.startswith("sigma[") and "," not in n for n in system.names])
        self._unsigned = np.array([name in unsigned for name in system.names])
        # With several equilibria, equal parameters need not be the same minimum.
        self._is_game = system.program.several_equilibria
        #: The distinct minima, the lowest first.
        self.minima: list[Minimum] = []
        # The solves that ended at an equilibrium without converging.
        self._unfinished: list[Solution] = []
        self._first_cost, self._spent = max(len(monitor.history), first.iterations), 0
        self._first_sweeps = monitor.sweeps
        is_small = system.graph.largest < _SMALL and not calls_external(system.graph)
        self._most_work = _MOST_WORK * (3 if is_small else 1)
        self._note(first)

    @property
    def best(self) -> Solution:
        """The lowest minimum, unless the first solve ran on below it and so refutes it."""
        unfinished = any(solution is self.first for solution in self._unfinished)
        refuted = unfinished and self._is_below_all(self.first)
        return self.minima[0].solution if self.minima and not refuted else self.first

    def run(self, solve: Solve) -> None:
        """Make the trials. The monitor's history keeps only those that found a new best."""
        monitor, used = self._monitor, self._monitor.ipopt_iterations
        while not self._is_exhausted():
            trial = self._first_new(self._trials()) if self._goes_on() else None
            start = self._first_new(self._mirrors()) if trial is None else trial
            if start is None:
                break
            before, recorded = self.best, len(monitor.history)
            monitor.ipopt_iterations = 0
            self._try(start, solve, is_mirror=trial is None)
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
            yield (
                f"The search met {len(self.minima)} minima, and only one start led to the best, so "
                "there may be a better. Try more, with --starts."
            )

    def _is_exhausted(self) -> bool:
        # Under a time limit, the steps that follow the search need their share of it.
        return self._work() >= self._most_work or self._monitor.time_used > 0.4

    def _goes_on(self) -> bool:
        if (trials := len(self._starts) - 1) >= self.most_trials:
            return False
        if not trials:
            return True
        if not self.minima:
            return False
        if self._is_suspect():
            return trials < _AFTER_SIGN + len(self.minima) - 1
        if trials == 1 and self._starts[1] is self._default and self._at_bound().any():
            return True
        return self._spent * (trials + 1) / trials < _BUDGET * self._first_cost

    def _work(self, iterations: int = 0) -> float:
        """What the trials have cost, with some iterations of one that is under way."""
        return self._spent + iterations + (self._monitor.sweeps - self._first_sweeps) / _SWEEPS

    def _is_suspect(self) -> bool:
        """Whether there is a sign that the best minimum is only a local one."""
        rivals = len(self.minima) > 1 or not self.first.converged
        sigmas = self._is_sigma & (self._place(self.best) > _LARGE_SIGMA) | self._small_sigmas()
        return bool(rivals or sigmas.any() or _has_large_residuals(self.best))

    def _small_sigmas(self) -> Array:
        return np.asarray(self._is_sigma & (self._place(self.best) < _SMALL_SIGMA))

    def _at_bound(self) -> Array:
        reduced = self.best.reduced
        return np.zeros(len(self._default), bool) if reduced is None else reduced.at_bound

    def _trials(self) -> Iterator[Array]:
        """The points to try, the most promising first."""
        yield self._default
        system, best, theta = self._system, self.best, self._place(self.best)
        if best.converged and best.reduced is not None:
            hessian = best.reduced.hessian
            # A small sigma is made large, and a parameter at a bound is moved well inside.
            moves = np.where(theta - system.lower < system.upper - theta, 1.0, -1.0)
            moves *= self._at_bound()
            moves = np.where(self._small_sigmas(), np.maximum(-theta, _REACH) - theta, moves)
            yield self._inside(theta + _with_response(hessian, moves))
        # Trials near the known minima take turns with trials that owe nothing to them.
        yield from islice(nearby := self._along_valleys(), 2)
        for pair in zip_longest(self._scattered(), nearby):
            yield from (theta for theta in pair if theta is not None)

    def _scattered(self) -> Iterator[Array]:
        """The default start with one sigma very large, and then a Halton sequence around it."""
        for unit in np.eye(len(self._default))[self._is_sigma][:3]:
            yield self._inside(self._default + 3 * _REACH * unit + self._is_sigma)
        for normal in halton(2 * self.most_trials, len(self._default), seed=0)[1]:
            spread = np.where(self._is_sigma, _REACH * np.exp(normal), normal)
            yield self._inside(self._default + spread)

    def _along_valleys(self) -> Iterator[Array]:
        """Rival minima lie along the direction in which the objective is flattest."""
        for rank, reach in ((0, _REACH), (1, _REACH), (0, 2.5 * _REACH)):
            for minimum in self.minima[rank : rank + 1]:
                if (reduced := minimum.solution.reduced) is not None:
                    there = self._place(minimum.solution)
                    valley = np.linalg.eigh(reduced.hessian)[1][:, 0]
                    step = reach * valley / np.abs(valley).max()
                    # The side from which the first solve came is the better known.
                    step *= -1 if step @ (self._starts[0] - there) > 0 else 1
                    yield from (self._inside(there + step), self._inside(there - step))

    def _mirrors(self) -> Iterator[Array]:
        """The best minimum with sigmas of the other sign, where the nodes are not symmetric."""
        theta, system = self._place(self.best), self._system
        image = -np.copysign(np.maximum(np.abs(theta), 1.0), theta)
        allowed = self._is_sigma & ~self._unsigned & (system.lower < image) & (image < system.upper)
        signed = np.flatnonzero(allowed & bool(self.minima))
        for count in (1, 2) if len(signed) <= 3 else (1,):
            for flipped in combinations(signed, count):
                yield np.where(np.isin(np.arange(len(theta)), flipped), image, theta)

    def _inside(self, theta: Array) -> Array:
        """The point, kept clear of the bounds, which are often singular."""
        lower, upper = self._system.lower, self._system.upper
        margin = np.minimum((upper - lower) / 10, _CLOSE / 2)
        return np.asarray(np.clip(theta, lower + margin, upper - margin))

    def _first_new(self, points: Iterator[Array]) -> Array | None:
        """The first of some points that is far from every start and minimum so far."""
        known = [*self._starts, *(self._place(minimum.solution) for minimum in self.minima)]
        new = (p for p in points if all(self._distance(p, other) > 3 * _CLOSE for other in known))
        return next(new, None)

    def _place(self, solution: Solution) -> Array:
        return np.asarray(solution.x[self._system.free])

    def _named(self, solution: Solution) -> dict[str, float]:
        values = self._place(solution) * self._system.units
        return dict(zip(self._system.names, values.tolist(), strict=True))

    def _distance(self, ours: Array, theirs: Array) -> float:
        gaps = np.where(self._unsigned, np.abs(ours) - np.abs(theirs), ours - theirs)
        return float(np.abs(gaps).max())

    def _is_below_all(self, solution: Solution) -> bool:
        return all(_is_below(solution.objective, m.solution.objective) for m in self.minima)

    def _try(self, theta: Array, solve: Solve, *, is_mirror: bool) -> None:
        """Solve from a point, with the unknowns predicted from those of a minimum nearby."""
        system, known = self._system, [] if self._is_game else [m.solution for m in self.minima]
        near = min(known, key=lambda s: np.abs(theta - self._place(s)).max(), default=None)
        if near is not None and np.abs(theta - self._place(near)).max() > _FAR:
            near = None
        x = system.start() if near is None else near.x.copy()
        if near is not None and near.reduced is not None:
            x += (theta - x[system.free]) @ near.reduced.tangents
        x[system.free] = theta
        suspect = is_mirror or not self.best.converged or self._is_suspect()
        self._starts.append(theta)
        path, patience = [theta], _PATIENCE if suspect else max(6, int(_BUDGET * self._first_cost))
        limit = min(self._work() + max(patience, _PATIENCE), self._most_work)
        ceiling = _HOPELESS * abs(self.best.objective) if is_mirror else np.inf
        watch = partial(self._watch, path=path, patience=patience, limit=limit, ceiling=ceiling)
        self._monitor.on_iterate = watch
        try:
            self._note(solve(system.unpack(x)))
        except (_StoppedError, InputError):
            # The user's input has passed one solve, so an error is only about this start.
            pass
        finally:
            self._monitor.on_iterate = None

    def _watch(
        self, iterate: Iterate, path: list[Array], patience: int, limit: float, ceiling: float
    ) -> None:
        """Stop a trial that is heading for a known minimum, or that stays above the best."""
        system = self._system
        path.append(np.array([iterate.parameters[name] for name in system.names]) / system.units)
        # Away from the equilibrium, MPEC's objective says little.
        holds = max(iterate.violations.values(), default=0.0) < 1e-2
        for minimum in [] if self._is_game else self.minima:
            there = self._place(minimum.solution)
            before, now = (self._distance(theta, there) for theta in path[-2:])
            mirrored = (path[-1] * there < 0)[self._unsigned].any()
            lower = holds and _is_below(iterate.objective, minimum.solution.objective)
            if now < max(_CLOSE, min(3 * _CLOSE, before / 3)) and (mirrored or not lower):
                minimum.found += 1
                raise _StoppedError
        above = self.minima and iterate.objective > self.minima[0].solution.objective
        overdue = len(path) > patience or self._work(len(path)) > limit
        overdue |= iterate.objective > ceiling
        if (above and overdue) or self._monitor.time_used > 0.7:
            raise _StoppedError

    def _note(self, solution: Solution) -> None:
        objective = solution.objective
        if not solution.converged:
            holds = max(self._system.violations(solution.point).values(), default=0.0) < 1e-3
            if holds and np.isfinite(objective) and not solution.degenerate:
                self._unfinished.append(solution)
            return
        for known in self.minima:
            near = self._distance(self._place(solution), self._place(known.solution)) < _SAME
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


def _with_response(hessian: Array, moves: Array) -> Array:
    """Some parameters' moves, with the others' best response to them, at most `_REACH` long."""
    rest, step = moves == 0, moves.copy()
    if rest.any():
        response = np.linalg.lstsq(hessian[np.ix_(rest, rest)], -(hessian @ moves)[rest])[0]
        step[rest] = response / max(1.0, np.abs(response).max() / _REACH)
    return step


def _has_large_residuals(solution: Solution) -> bool:
    """Whether a sum of squares owes much of its curvature to a poor fit.

    Where the model fits, the Hessian is close to its Gauss-Newton part.
    """
    reduced = solution.reduced
    if reduced is None or reduced.gauss_newton is None or reduced.at_bound.all():
        return False
    inside = np.ix_(~reduced.at_bound, ~reduced.at_bound)
    ratio = np.linalg.lstsq(reduced.hessian[inside], reduced.gauss_newton[inside])[0]
    sizes = np.abs(np.linalg.eigvals(ratio))
    return bool(sizes.max() > _LARGE_RESIDUALS or sizes.min() < 1 / _LARGE_RESIDUALS)
