"""Watches a solve: its progress line, its path, its time limit and requests to stop."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equicon.program import Array, System

# How many parameters the progress line shows.
_SHOWN = 6


class OutOfTimeError(Exception):
    """Unwinds a solve that has passed its time limit."""


@dataclass(frozen=True)
class Iterate:
    """One iteration of an outer search or of IPOPT."""

    phase: str
    seconds: float
    objective: float
    violations: dict[str, float]
    parameters: dict[str, float]


class Monitor:
    """Follows one estimation through all of its solves."""

    def __init__(
        self, show: Callable[[str], None] | None = None, max_seconds: float = np.inf
    ) -> None:
        self._show = show
        self._began = time.perf_counter()
        self._max_seconds = max_seconds
        self._trunk: Monitor | None = None
        #: Set from the main thread, to stop IPOPT's thread at its next callback.
        self.interrupted = False
        self.history: list[Iterate] = []
        self.sweeps = 0
        #: The iterations of all runs of IPOPT, which its option `max_iter` limits together.
        self.ipopt_iterations = 0
        #: The most recent point, which an interrupted run saves.
        self.latest: tuple[System, Array] | None = None
        #: What the estimator is doing, such as "step 2", shown before the phase.
        self.task = ""
        #: Sees each iteration, and may end the solve by raising.
        self.on_iterate: Callable[[Iterate], None] | None = None
        #: Is given each iteration's point, to save it.
        self.on_point: Callable[[Array], None] | None = None

    @property
    def seconds(self) -> float:
        """The time since the estimation began."""
        return time.perf_counter() - self._began

    @property
    def time_used(self) -> float:
        """The share of the time limit that has passed."""
        return self.seconds / self._max_seconds

    def branch(self) -> Monitor:
        """A monitor that counts its own sweeps, and stops when this one does."""
        branch = Monitor()
        # A strong reference would close a circle through a system's parts, and keep their arrays.
        branch._trunk = weakref.proxy(self)
        return branch

    def check(self) -> None:
        """Raise if the solve has to stop."""
        if self._trunk is not None:
            self._trunk.check()
        if self.interrupted:
            raise KeyboardInterrupt
        if self.seconds > self._max_seconds:
            raise OutOfTimeError

    def say(self, text: str) -> None:
        """Replace the progress line."""
        if self._show is not None:
            self._show(f"{self.task}, {text}" if self.task else text)

    def record(
        self, phase: str, system: System, x: Array, objective: float, violations: dict[str, float]
    ) -> None:
        """Note an iteration."""
        self.latest = system, x.copy()
        parameters = dict(zip(system.names, (x[system.free] * system.units).tolist(), strict=True))
        label = f"{self.task}, {phase}" if self.task else phase
        self.history.append(Iterate(label, self.seconds, objective, violations, parameters))
        worst = max(violations.values(), default=0.0)
        shown = [f"{name} {value:.4g}" for name, value in parameters.items()]
        where = ", ".join(shown[:_SHOWN] + ["..."] * (len(shown) > _SHOWN))
        self.say(f"{phase}: objective {objective:.6g}, violation {worst:.0e}, at {where}")
        if self.on_point is not None:
            self.on_point(x)
        if self.on_iterate is not None:
            self.on_iterate(self.history[-1])
