"""The third step, with the standard errors of all three."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from equicon.errors import EquilibriumError
from equicon.estimation.run import Estimate, Run
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.equations.program import QUASI_NEWTON
from equicon.models.hendel_nevo.estimation.checks import check_postponement, doubts
from equicon.models.hendel_nevo.estimation.inference import (
    ScoreSlopes,
    finer_shift,
    murphy_topel,
    score_slopes,
    third_step_covariance,
)
from equicon.program import Array
from equicon.solvers import ReducedGradient, Solution
from equicon.solvers.methods.nfxp import solve_nfxp

# A finer approximation may move an estimate by this many standard errors without a warning.
_TOLERATED_SHIFT = 0.5


def estimate(data: Data, run: Run) -> Estimate:
    """Maximise the likelihood of the sizes bought, and report it with the choice of brand.

    Raises:
        InputError: If the purchases of some type show no stockpiling.
    """
    for kind, (gamma, *_) in enumerate(data.dynamic_parameters):
        if not data.settings.restricts(gamma.name):
            check_postponement(data.dynamics, kind, data.tables["panel"].name, gamma.name)
    solution, cross = _maximum(data, run)
    params = data.brands.named(data.brands.logit) | dict(Estimate.of(solution).params)
    reported = {k: v for k, v in params.items() if k not in data.never_bought}
    details: dict[str, Any] = {
        "largest_size": data.scanner.sizes.labels[-1],
        "households": len(data.scanner.households.labels),
        "visits": len(data.scanner.periods),
        "purchases": int((data.scanner.bought >= 0).sum()),
        "brand_log_likelihood": data.brands.logit.log_likelihood,
        "treatments": {key: count for key, count in data.scanner.counts.items() if count},
    }
    if cross is None or solution.reduced is None:
        return Estimate(solution, reported, details=details)
    theta, value = _unknowns(data, solution)
    own = third_step_covariance(data, theta, value, solution.reduced)
    warnings = list(doubts(data, theta, value, own))
    covariance = murphy_topel(data, cross, own)
    run.monitor.say("checking the approximation")
    warnings += _approximation(data, theta, value, own, covariance, details)
    return Estimate(solution, reported, covariance, details=details, warnings=warnings)


def _maximum(data: Data, run: Run) -> tuple[Solution, ScoreSlopes | None]:
    """The solution, with its exact Hessian, and the slopes of its score if it converged.

    The search takes quasi-Newton steps. Its end counts only if it passes the test of convergence
    with the exact gradient and Hessian, and otherwise Newton steps go on from there.
    """
    # The paper's policy iteration is Newton's method, and it names no outer search.
    algorithm = solve_nfxp if run.method == "paper" else None
    start = None
    # What a user's class adds to the program has curvature that `score_slopes` does not know of.
    if not data.extended:
        system = run.system(data, QUASI_NEWTON)
        solution = run.solve(system, algorithm=algorithm)
        if solution.converged and (rough := solution.reduced) is not None:
            run.monitor.say("computing standard errors")
            cross = score_slopes(data, *_unknowns(data, solution))
            reduced = ReducedGradient(rough.linearization, rough.point)
            reduced.gradient = -cross.score * system.units
            reduced.hessian = -cross.own * np.outer(system.units, system.units)
            if reduced.is_stationary:
                return replace(solution, reduced=reduced), cross
        elif not solution.stalled:
            return solution, None
        start = system.unpack(solution.x)
    solution = run.solve(run.system(data), start, algorithm=algorithm)
    return solution, score_slopes(data, *_unknowns(data, solution)) if solution.converged else None


def _unknowns(data: Data, solution: Solution) -> tuple[Array, Array]:
    """Each type's parameters and value function."""
    values = solution.system.unpack(solution.x)
    return data.theta(values), values["value"]


def _approximation(
    data: Data,
    theta: Array,
    value: Array,
    own: pd.DataFrame,
    covariance: pd.DataFrame,
    details: dict[str, Any],
) -> list[str]:
    """Add to `details` what a finer approximation does, and warn if that is much."""
    errors = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)[own.index].dropna()
    if errors.empty:
        return []
    try:
        shifts = (finer_shift(data, theta, value, own)[errors.index] / errors).abs()
    except EquilibriumError:
        shifts = errors * np.nan
    if shifts.isna().any():
        return ["The model could not be solved on a finer grid, so this one is unchecked."]
    name, shift = shifts.idxmax(), float(shifts.max())
    details["approximation"] = {"parameter": name, "shift_in_std_errors": shift}
    if shift <= _TOLERATED_SHIFT:
        return []
    return [
        f"A finer approximation moves '{name}' by {shift:.1f} standard errors. Raise "
        "'inventory_steps', 'shock_nodes' or 'capacity', or lower 'smoothing'."
    ]
