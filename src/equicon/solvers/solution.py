"""What a solve returns, and the one test of convergence that every method has to pass."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array, System
from equicon.program.graph import Point
from equicon.solvers.equilibrium import Equilibrium
from equicon.solvers.reduced import Reduced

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
    reduced: Reduced | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def point(self) -> Point:
        """The point, with whatever has been computed there."""
        return self.system.point(self.x) if self.reduced is None else self.reduced.point

    @property
    def objective(self) -> float:
        """The objective, in the solver's units."""
        return self.system.objective(self.point)


def worst_block(violations: dict[str, float]) -> tuple[str, float]:
    """The block with the largest violation. One that is not a number comes first."""
    return max(violations.items(), key=lambda v: np.nan_to_num(v[1], nan=np.inf), default=("", 0.0))


def verify(
    equilibrium: Equilibrium, point: Point, reduced: Reduced | None = None
) -> tuple[Reduced | None, str | None]:
    """The derivatives at a claimed solution, and what is wrong with the claim, if anything."""
    block, violation = worst_block(equilibrium.system.violations(point))
    if not violation <= MAX_VIOLATION:
        return None, f"block '{block}' is violated by {violation:.1e}"
    try:
        reduced = reduced or Reduced(equilibrium.linearize(point), point)
        if reduced.is_stationary:
            return reduced, None
    except EquilibriumError as error:
        return None, str(error)
    return reduced, "the equilibrium holds, but the reduced gradient is not zero"
