"""Seeded starting values, spread by a Halton sequence and screened by their objective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from equicon.econometrics.integration import halton
from equicon.errors import EquiconError
from equicon.estimation.problem import Problem
from equicon.program import Array, Parameter, System
from equicon.solvers import Equilibrium, Profile

# Each start is the best of this many points of the sequence. More would crowd them together.
_CANDIDATES = 3
# Unless the user bounds a parameter, its starts reach this many scales to either side.
_REACH = 2.0
# The share of an interval that is left clear at each end, since a bound is often a singularity.
_MARGIN = 0.02


def searched_parameters(problem: Problem) -> list[Parameter]:
    """The parameters that the solver moves, and that therefore have a start."""
    declared = problem.program().declared.values()
    return [parameter for group in declared for parameter in group if not parameter.fixed]


def started_at(problem: Problem, start: dict[str, float]) -> Problem:
    """The problem on the same data, with other starting values."""
    own = problem.data.spec.start
    return replace(problem.replace(start={**own, **start}), own_start=own)


def numbered(
    problem: Problem, number: int, start: dict[str, float], profile: Profile
) -> tuple[Problem, Profile]:
    """The problem and the profile of one of several starts.

    The first keeps the spec's `[start]`, however little it names, and the profile as it is.
    """
    if not number:
        return started_at(problem, {}), profile
    return started_at(problem, start), replace(profile, start_number=number)


def nth_start(problem: Problem, number: int, profile: Profile) -> dict[str, float]:
    """The problem's own start for number 0, and then one start for each number.

    It does not depend on how many starts there are, so more starts include fewer.
    """
    from scipy.special import ndtr

    parameters = searched_parameters(problem)
    own = np.array([parameter.start for parameter in parameters])

    def named(values: Array) -> dict[str, float]:
        return {p.name: float(value) for p, value in zip(parameters, values, strict=True)}

    if number == 0 or not parameters:
        return named(own)
    lower, upper = np.array([_interval(problem, parameter) for parameter in parameters]).T
    points = ndtr(halton(number * _CANDIDATES, len(parameters), seed=0)[1][-_CANDIDATES:])
    candidates = lower + (upper - lower) * (_MARGIN + (1 - 2 * _MARGIN) * points)
    for _ in range(4):
        objectives = [_rough_objective(problem, named(point), profile) for point in candidates]
        if min(objectives) < np.inf:
            break
        candidates = (candidates + own) / 2
    return named(candidates[np.argmin(objectives)])


def _interval(problem: Problem, parameter: Parameter) -> tuple[float, float]:
    lower, upper = parameter.lower, parameter.upper
    if problem.data.settings.restricts(parameter.name) and np.isfinite([lower, upper]).all():
        return lower, upper
    reach = _REACH * parameter.scale
    return max(lower, parameter.start - reach), min(upper, parameter.start + reach)


def _rough_objective(problem: Problem, start: dict[str, float], profile: Profile) -> float:
    """The objective after one loose solve of the equilibrium, or infinity if that fails."""
    try:
        with np.errstate(all="ignore"):
            system = System(started_at(problem, start).program())
            point = Equilibrium(system, profile).solve(system.start(), 1e-3, effort=0.25)
            objective = system.objective(point)
    except EquiconError:
        return np.inf
    return objective if np.isfinite(objective) else np.inf
