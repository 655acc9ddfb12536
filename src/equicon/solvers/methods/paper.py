"""The papers' own algorithm: plain successive approximation inside a simplex search."""

from __future__ import annotations

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.optimality.solution import Solution, conclude

# The edge that each simplex starts with. One that collapses short of the minimum, as it may on a
# bound, is followed by the next.
_EDGES = (0.25, 1e-2, 4e-4)


def solve_paper(equilibrium: Equilibrium, x: Array) -> Solution:
    """Minimise the objective by Nelder-Mead, with no derivatives and no acceleration."""
    from scipy.optimize import Bounds, minimize

    system, monitor, settings = equilibrium.system, equilibrium.monitor, equilibrium.profile.paper
    monitor.latest = system, x
    best = equilibrium.iterate(x, settings.inner_tolerance, settings.max_sweeps)

    def objective(theta: Array) -> float:
        nonlocal best
        guess = best.x.copy()
        guess[system.free] = theta
        try:
            point = equilibrium.iterate(guess, settings.inner_tolerance, settings.max_sweeps)
        except EquilibriumError:
            return np.inf
        value = system.objective(point)
        if value < system.objective(best):
            best = point
            monitor.record("simplex", system, point.x, value, system.violations(point))
        return value

    iterations = evaluations = 0
    if not len(system.free):
        return conclude(equilibrium, best, iterations, None)
    for edge in _EDGES:
        start = best.x[system.free]
        edges = np.where(start + edge <= system.upper, edge, -edge)
        options = {
            "initial_simplex": np.vstack([start, start + np.diag(edges)]),
            "xatol": settings.outer_tolerance,
            "fatol": np.inf,
            "maxfev": settings.max_evaluations - evaluations,
            "adaptive": len(start) > 3,
        }
        bounds = Bounds(system.lower, system.upper)
        search = minimize(objective, start, method="Nelder-Mead", bounds=bounds, options=options)
        iterations, evaluations = iterations + int(search.nit), evaluations + int(search.nfev)
        found = conclude(equilibrium, best, iterations, None if search.success else "evaluations")
        if found.converged or not found.stalled or found.reduced is None:
            break
    return found
