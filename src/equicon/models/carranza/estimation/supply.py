"""Estimates the supply side from the demand estimates, and carries their error along."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from equicon.econometrics.covariance import influence
from equicon.errors import InputError
from equicon.estimation.run import Estimate, Run
from equicon.models.carranza.data import Data
from equicon.models.carranza.data.costs import Line
from equicon.models.carranza.equations.entry import WEIGHTS, policy
from equicon.models.carranza.equations.industry import Industry
from equicon.models.carranza.equations.introductions import FLOORS, introduction_program
from equicon.models.carranza.equations.moments import Moments
from equicon.models.carranza.estimation.primitives import industry_of
from equicon.models.carranza.spec import cost_names, line_names
from equicon.program import Array, Parameter
from equicon.solvers import ReducedGradient

# Finite differences through the earlier stages move a parameter by this many standard errors.
_STEP = 1e-4


def with_supply(data: Data, run: Run, demand: Estimate) -> Estimate:
    """A converged estimate of demand, with the supply side added."""
    assert demand.rows is not None
    unknown = {**demand.params, **dict.fromkeys(data.supply_names, np.nan)}
    try:
        industry = industry_of(data, demand.params, demand.rows["mean_utility"].to_numpy())
        moments = Moments(industry, data.entrants)
        parameters = cost_parameters(data, moments)
    except InputError as error:
        return _failed(replace(demand, params=unknown), str(error).rstrip("."))
    system = run.build(lambda: introduction_program(moments, parameters))
    solution = run.solve(system, None, "introduction costs")
    costs = Estimate.of(solution).params
    lines = dict(zip(line_names(data.cost_terms.names), _lines(industry).tolist(), strict=True))
    estimate = replace(demand, params={**unknown, **lines, **costs})
    if not solution.converged or solution.reduced is None:
        return _failed(estimate, solution.status)
    names, moves, noise = sensitivity(moments, solution.reduced)
    violation = max(system.violations(solution.point).values())
    summary = {"objective": solution.objective, "max_violation": violation}
    summary["constraints"] = system.rows
    bound = [name for name in system.names if name not in names]
    note = "is at a bound, so it has no standard error and the others take it as known."
    covariance = _covariance(data, demand, industry, costs, moves)
    covariance[len(covariance) - len(names) :, len(covariance) - len(names) :] += noise
    assert demand.covariance is not None
    labels = [*demand.covariance.index, *lines, *names]
    estimate = replace(estimate, covariance=pd.DataFrame(covariance, labels, labels))
    errors = np.sqrt(np.diag(industry.belief.covariance)).tolist()
    return estimate.adding(
        (f"'{name}' {note}" for name in bound),
        introductions=summary,
        autoregression_std_errors=dict(zip(line_names([]), errors, strict=True)),
    )


def cost_parameters(data: Data, moments: Moments) -> list[Parameter]:
    """The parameters of (34), started where (35) and (36) hold on average."""
    from scipy.special import ndtri

    entrants, (lambda0, lambda1) = moments.entrants, moments.industry.value_line
    if lambda1[:, 1:].min() <= 0:
        raise InputError(
            f"In period {entrants.periods[int(lambda1[:, 1:].min(axis=0).argmin())]} more "
            f"'{data.spec.quality}' lowers a product's value, as it costs more to make than "
            "consumers pay for it, so (35) has no solution. Use later periods, or choose another "
            "'quality'."
        )
    at, time = (entrants.firm, entrants.period + 1), entrants.period + 2.0
    gain = np.log(lambda1[at]) + lambda0[at] + lambda1[at] * entrants.quality
    least, spread = 1.001 * float(lambda1[:, 1:].max()), float(np.std(entrants.quality))
    fitted, slope = np.column_stack([moments.centre[entrants.period], time]), 2 * least
    for _ in range(5):
        slope = max(float(np.linalg.lstsq(fitted, gain - np.log(slope))[0][0]), 1.5 * least)
    rest = gain - np.log(slope) - slope * entrants.quality
    drift = float(rest @ time / (time @ time))
    start = {"zeta_x": slope, "zeta_H": drift, "sigma_F1": float(np.std(rest - drift * time))}
    flat = start | {"zeta_q1": 0.0, "zeta_V": 0.0, "sigma_F0": 1.0}
    surplus = policy(moments.industry, flat)[1].mean(axis=0) @ WEIGHTS
    line = Line.fit(np.arange(len(surplus)) + 2, surplus, np.ones(len(surplus))).coefficients
    rate = np.clip(len(time) / entrants.attempts.sum(), 0.01, 0.99)
    level = float(line[0] - 2 * ndtri(rate))
    defaults = [
        *(Parameter(name, level) for name in cost_names(data.spec.seasons)[: data.spec.seasons]),
        Parameter("zeta_V", float(line[1]), scale=2 / len(surplus)),
        Parameter("zeta_x", slope, least, scale=slope / 8),
        Parameter("zeta_H", drift, scale=max(slope * spread, 1.0) / len(surplus)),
        Parameter("sigma_F0", 1.5, FLOORS["sigma_F0"]),
        Parameter("sigma_F1", start["sigma_F1"] + 0.01, FLOORS["sigma_F1"]),
    ]
    return [data.given_settings.apply(default) for default in defaults]


def sensitivity(moments: Moments, reduced: ReducedGradient) -> tuple[list[str], Array, Array]:
    """The estimated costs, their slopes in the moments, and their covariance from cost shocks."""
    system, x = reduced.system, reduced.point.x
    (names, units, tangents), values = reduced.interior, system.unpack(x)
    moves = -influence(system.residual_slopes(x, tangents), units)
    by_period = moves.reshape(len(moves), *moments.observed.shape)
    spread = moments.covariance(values["quality"], WEIGHTS * values["entry"])
    return names, moves, np.einsum("atm,tmk,btk->ab", by_period, spread, by_period)


def _covariance(
    data: Data, demand: Estimate, industry: Industry, costs: Mapping[str, float], moves: Array
) -> Array:
    """What the errors of demand and of the trends in costs (25) do to all estimates.

    The beliefs (31) are a function of the inclusive values, so their error is that of demand.
    """
    from scipy.linalg import block_diag

    system, reduced, known = demand.solution.system, demand.solution.reduced, demand.covariance
    assert reduced is not None and known is not None and demand.rows is not None
    tangents = reduced.tangents / system.units[:, None]
    along = system.differentiate(
        system.program.outputs["mean_utility"], demand.solution.x, tangents
    )
    slopes, utility = dict(zip(system.names, along, strict=True)), demand.rows["mean_utility"]

    def later(changed: Industry) -> Array:
        errors = Moments(changed, data.entrants).errors(costs)
        return np.concatenate([_lines(changed), moves @ errors.ravel()])

    lines, base, columns = industry.trends, later(industry), []
    errors = block_diag(known.to_numpy(), *(line.covariance for line in lines))
    values = np.concatenate([known.index.map(demand.params), *(a.coefficients for a in lines)])
    steps = _STEP * np.sqrt(np.nan_to_num(np.diag(errors))) + 1e-10 * np.abs(values)
    steps[steps == 0] = 1e-10
    for name, step in zip(known.index, steps, strict=False):
        params = {**demand.params, name: demand.params[name] + step}
        changed = industry_of(data, params, utility.to_numpy() + step * slopes.get(name, 0.0))
        columns.append((later(changed) - base) / step)
    for at, step in enumerate(steps[len(known) :]):
        moved, line = list(lines), lines[at // 2]
        moved[at // 2] = replace(line, coefficients=line.coefficients + step * np.eye(2)[at % 2])
        columns.append((later(replace(industry, trends=tuple(moved))) - base) / step)
    effects = np.column_stack(columns)
    missing = np.isnan(np.diag(errors))
    # A sigma at zero counts as known. Any other parameter with no error has none to pass on.
    held = np.array(system.names, object)[reduced.at_zero]
    open_ = missing[: len(known)] & ~known.index.isin(held)
    moves = np.vstack([np.eye(len(known), len(errors)), effects])
    lost = np.r_[missing[: len(known)], effects[:, : len(known)][:, open_].any(axis=1)]
    covariance = moves @ np.nan_to_num(errors) @ moves.T
    covariance[lost] = covariance[:, lost] = np.nan
    return np.asarray(covariance)


def _lines(industry: Industry) -> Array:
    return np.concatenate([line.coefficients for line in (*industry.trends, industry.belief)])


def _failed(estimate: Estimate, reason: str) -> Estimate:
    status = f"demand was estimated, but not the introduction costs: {reason}"
    return replace(estimate, solution=replace(estimate.solution, converged=False, status=status))
