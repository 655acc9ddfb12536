"""One entry point for every method."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array, System
from equicon.program.point import Point
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.equilibrium.starts import with_drawn_unknowns
from equicon.solvers.methods.games import solve_game
from equicon.solvers.methods.mpec import solve_mpec
from equicon.solvers.methods.nfxp import solve_nfxp
from equicon.solvers.methods.paper import solve_paper
from equicon.solvers.methods.side_constraints import solve_restricted
from equicon.solvers.methods.textbook import solve_textbook
from equicon.solvers.monitor import Monitor, OutOfTimeError
from equicon.solvers.optimality.solution import Solution
from equicon.solvers.profile import Profile

Algorithm = Callable[[Equilibrium, Array], Solution]
METHODS: dict[str, Algorithm] = {"mpec": solve_mpec, "nfxp": solve_nfxp, "paper": solve_paper}
# Closer to its bound than this, an unknown may be pressed against it.
_AT_BOUND = 1e-6
_ONE_BRANCH = (
    "The model may have several equilibria, and a nested fixed point keeps to the one that its "
    "inner loop finds. If the data come from another, these estimates are wrong. Compare with MPEC."
)


class _Contraction(Equilibrium):
    """Plain successive approximation, for `inner = "contraction"`."""

    def solve(self, x: Array, tolerance: float | None = None, effort: float = 1.0) -> Point:
        settings = self.profile.nfxp
        tolerance = settings.inner_tolerance if tolerance is None else tolerance
        return self.iterate(x, tolerance, settings.max_sweeps)


def optimize(
    system: System,
    method: str | Algorithm,
    x: Array | None = None,
    profile: Profile | None = None,
    monitor: Monitor | None = None,
) -> Solution:
    """Minimise a system's objective from `x`. A failure is a solution that has not converged."""
    x = system.start() if x is None else x
    plain = method == "nfxp" and profile is not None and profile.nfxp.inner == "contraction"
    equilibrium = (_Contraction if plain else Equilibrium)(system, profile, monitor)
    x = with_drawn_unknowns(system, x, equilibrium.profile.start_number)
    algorithm = METHODS[method] if isinstance(method, str) else method
    monitor = equilibrium.monitor
    monitor.latest, recorded = (system, x), len(monitor.history)
    try:
        with np.errstate(all="ignore"):
            if method == "mpec" and len(system.free):
                return _by_mpec(equilibrium, x)
            solution = _from_equilibrium(equilibrium, x, algorithm)
            doubts = [_ONE_BRANCH] * (system.program.several_equilibria and method != "mpec")
            return replace(solution, warnings=[*solution.warnings, *doubts])
    except EquilibriumError as error:
        status = f"the equilibrium could not be solved: {error}"
    except OutOfTimeError:
        status = f"the time limit of {equilibrium.profile.max_seconds:g} s was reached"
    return Solution(system, monitor.latest[1], False, status, len(monitor.history) - recorded)


def _by_mpec(equilibrium: Equilibrium, x: Array) -> Solution:
    """MPEC from the equilibrium at the start and, where there may be others, from off it too."""
    choice = equilibrium.profile.mpec.start

    def staged(start: Array) -> Solution:
        return _from_equilibrium(equilibrium, start, solve_mpec)

    def textbook(start: Array) -> Solution:
        return _within_bounds(equilibrium, solve_textbook(equilibrium, start), solve_mpec)

    if choice == "auto" and equilibrium.system.program.selecting:
        return solve_game(equilibrium, x, staged, textbook)
    return textbook(x) if choice == "given" else staged(x)


def _from_equilibrium(equilibrium: Equilibrium, x: Array, algorithm: Algorithm) -> Solution:
    if equilibrium.system.program.restrictions:
        solution = solve_restricted(equilibrium, x, algorithm, direct=algorithm is solve_mpec)
    else:
        solution = algorithm(equilibrium, x)
    return _within_bounds(equilibrium, solution, algorithm)


def _within_bounds(equilibrium: Equilibrium, solution: Solution, algorithm: Algorithm) -> Solution:
    """The solution or, if an unknown's bound stands in its way, one with that as a restriction."""
    system, program = equilibrium.system, copy(equilibrium.system.program)
    margin = -1e-9 if solution.converged else _AT_BOUND
    for _, unknown, lower, upper in program.bounds:
        values = solution.x[system.spans[unknown]]
        if np.any((values < lower + margin) | (values > upper - margin)):
            break
    else:
        return solution
    program.restrictions, program.bounds = [*program.restrictions, *program.bounds], []
    restricted = type(equilibrium)(System(program), equilibrium.profile, equilibrium.monitor)
    found = _from_equilibrium(restricted, solution.x, algorithm)
    return replace(found, iterations=solution.iterations + found.iterations)
