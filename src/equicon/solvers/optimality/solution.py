"""What a solve returns, and the one test of convergence that every method has to pass."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array, System
from equicon.program.point import Point
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.optimality.reduced_gradient import ReducedGradient

MAX_VIOLATION = 1e-8


@dataclass(frozen=True)
class Solution:
    """The end of one optimisation. `reduced` is None where the derivatives do not exist."""

    system: System
    x: Array
    converged: bool
    status: str
    iterations: int = 0
    stages: int = 0
    reduced: ReducedGradient | None = None
    warnings: list[str] = field(default_factory=list)
    #: Whether the search ended because its steps gained nothing, and not at a limit or an error.
    stalled: bool = False
    #: Whether it ran off to where a low objective says nothing of the fit.
    degenerate: bool = False
    #: The point at `x`, if that was nudged from the one at which the derivatives were taken.
    nudged: Point | None = None

    @property
    def point(self) -> Point:
        """The point, with whatever has been computed there."""
        if self.nudged is not None and np.array_equal(self.nudged.x, self.x):
            return self.nudged
        return self.system.point(self.x) if self.reduced is None else self.reduced.point

    @property
    def objective(self) -> float:
        """The objective, in the solver's units."""
        return self.system.objective(self.point)

    def nudged_to(self, theta: Array) -> Solution:
        """The same at parameters so near that its derivatives serve, if the equations hold."""
        system, step = self.system, theta - self.x[self.system.free]
        if self.reduced is None or not step.any():
            return self
        x = self.x + step @ self.reduced.tangents
        x[system.free] = theta
        holds = worst_block(system.violations(point := system.point(x)))[1] <= MAX_VIOLATION
        point.release()
        return replace(self, x=x, nudged=point) if holds else self


def conclude(
    equilibrium: Equilibrium,
    point: Point,
    iterations: int,
    limit: str | None,
    reduced: ReducedGradient | None = None,
) -> Solution:
    """The verified end of a nested search. `limit` names what ran out, unless its steps did."""
    reduced, fault = verify(equilibrium, point, reduced)
    stopped = f"the limit on {limit} was reached" if limit else "the step became too short"
    status = "solved" if fault is None else f"{stopped}: {fault}"
    system, converged = equilibrium.system, fault is None
    return Solution(system, point.x, converged, status, iterations, 0, reduced, stalled=not limit)


def worst_block(violations: dict[str, float]) -> tuple[str, float]:
    """The block with the largest violation. One that is not a number comes first."""
    return max(violations.items(), key=lambda v: np.nan_to_num(v[1], nan=np.inf), default=("", 0.0))


def verify(
    equilibrium: Equilibrium, point: Point, reduced: ReducedGradient | None = None
) -> tuple[ReducedGradient | None, str | None]:
    """The derivatives at a claimed solution, and what is wrong with the claim, if anything."""
    block, violation = worst_block(equilibrium.system.violations(point))
    if not violation <= MAX_VIOLATION:
        return None, f"block '{block}' is violated by {violation:.1e}"
    try:
        reduced = reduced or ReducedGradient(equilibrium.linearize(point), point)
        if reduced.is_stationary:
            return reduced, None
    except EquilibriumError as error:
        return None, str(error)
    return reduced, "the equilibrium holds, but the reduced gradient is not zero"
