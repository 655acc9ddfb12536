"""A coarse version of a very large program, on which a solve takes its first and longest steps."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from equicon.program import Array, System
from equicon.solvers import Monitor, Solution

# A solve of it ends once a step is this short, in the parameters' units, or if the steps shrink so
# fast that the next would be far shorter.
_SETTLED = 1e-2
# It is faithful if the whole program's minimum is this close to its own.
_FAITHFUL = 0.1


class _SettledError(Exception):
    """Unwinds a solve of the coarse program."""


class CoarseProgram:
    """A program with the same parameters as another, and nearly the same minima.

    Args:
        build: Compiles it. That is done for each solve, so that it takes no memory in between.
        monitor: The monitor that its solves report to.
    """

    def __init__(self, build: Callable[[], System], monitor: Monitor) -> None:
        self.build, self._monitor = build, monitor
        # The searched parameters and the objective at the first minimum that was found.
        self._first: tuple[Array, float] | None = None

    def rough_minimum(self, system: System, solve: Callable[[], Solution]) -> Array | None:
        """The point at which a solve has all but converged, or None if it fails.

        Nothing is saved for resuming, so that a resumed run comes to the same point again.
        """
        monitor, thetas = self._monitor, list[Array]()

        def watch(x: Array) -> None:
            thetas.append(x[system.free])
            before, step = np.r_[0, 0, np.linalg.norm(np.diff(thetas[-3:], axis=0), axis=1)][-2:]
            if 0 < step < _SETTLED or 0 < step**2 < _SETTLED * before / 4:
                raise _SettledError

        monitor.on_point = watch
        try:
            with suppress(_SettledError):
                if not solve().converged:
                    return None
        finally:
            monitor.on_point = None
        assert monitor.latest is not None
        self._first = self._first or (thetas[-1], monitor.history[-1].objective)
        return monitor.latest[1]

    def objective_ratio(self, solution: Solution) -> float | None:
        """What scales its first minimum down to the whole program's, if it was faithful there."""
        if self._first is None or not solution.converged or not self._first[1] > 0:
            return None
        distance = np.abs(solution.x[solution.system.free] - self._first[0]).max()
        return min(solution.objective / self._first[1], 1.0) if distance < _FAITHFUL else None
