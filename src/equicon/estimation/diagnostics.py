"""Turns an estimate into a result, with the checks that every model gets."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from equicon.errors import listed
from equicon.estimation.problem import Problem
from equicon.estimation.result import Result
from equicon.estimation.run import Estimate, Run
from equicon.solvers import ReducedGradient
from equicon.solvers.optimality.solution import MAX_VIOLATION, worst_block


def make_result(problem: Problem, run: Run, estimate: Estimate) -> Result:
    """The result of a run."""
    solution, names = estimate.solution, list(estimate.params)
    system, reduced = solution.system, solution.reduced
    point = solution.point
    covariance = estimate.covariance if solution.converged else None
    tables = problem.data.tables
    notes = [note for table in tables.values() for note in table.notes]
    dropped = {key: table.dropped for key, table in tables.items()}
    usage = problem.data.usage
    warnings = [*notes, *usage.warnings, *problem.data.warnings, *run.warnings, *estimate.warnings]
    gradient, eigenvalues = {}, []
    if reduced is not None:
        gradient = dict(zip(system.names, (reduced.gradient / system.units).tolist(), strict=True))
        if np.isfinite(hessian := reduced.hessian / np.outer(system.units, system.units)).all():
            eigenvalues = np.linalg.eigvalsh(hessian).tolist()
        if solution.converged:
            warnings += _doubts(reduced, run.start, () if covariance is None else covariance.index)
    if covariance is not None:
        warnings += _missing_errors(covariance, reduced)
    covariance = pd.DataFrame(covariance, dtype=float).reindex(index=names, columns=names)
    params = pd.DataFrame(
        {"estimate": list(estimate.params.values()), "std_error": np.sqrt(np.diag(covariance))},
        index=pd.Index(names, name="parameter"),
    )
    objective = system.objective(point)
    reported = objective if estimate.objective is None else estimate.objective
    factor, violations = reported / objective if objective else 1.0, system.violations(point)
    if not (solution.converged or run.iterations or worst_block(violations)[1] <= MAX_VIOLATION):
        # Without a first equilibrium, the objective is that of the unknowns' starting values.
        reported = np.nan
    return Result(
        model_name=problem.name,
        method=run.method,
        converged=solution.converged,
        status=solution.status,
        objective=reported,
        violations=violations,
        iterations=run.iterations,
        stages=run.stages,
        sweeps=run.monitor.sweeps,
        variables=len(system.free) + system.rows,
        constraints=system.rows,
        params=params,
        covariance=covariance,
        gradient={name: factor * slope for name, slope in gradient.items()},
        hessian_eigenvalues=[factor * value for value in eigenvalues],
        seconds={
            "build": run.build_seconds,
            "solve": run.solve_seconds,
            "total": run.monitor.seconds,
        },
        warnings=list(dict.fromkeys(warnings)),
        details={**estimate.details, "columns": usage.columns}
        | ({"dropped_rows": dropped} if any(dropped.values()) else {}),
        rows=estimate.rows if solution.converged else None,
        history=list(run.monitor.history),
        values=system.unpack(solution.x),
        state=dict(estimate.state),
        source=replace(problem, data=estimate.data or problem.data),
    )


def _doubts(
    reduced: ReducedGradient, start: Mapping[str, float], uncertain: Container[str]
) -> Iterator[str]:
    system = reduced.system
    names = np.array(system.names, object)
    for name in names[reduced.at_bound]:
        if name in uncertain:
            yield (
                f"'{name}' is at a bound. The standard errors count it as estimated, so they are "
                "too large if its true value is on that bound. If you know that it is, fix it."
            )
        else:
            yield (
                f"'{name}' is at a bound, so it has no standard error and the others take it as "
                "known. Widen the bound if it is not meant to bind."
            )
    values, vectors = reduced.spectrum
    for value, vector in zip(values, vectors.T, strict=True):
        involved = listed(names[~reduced.blocked][np.abs(vector) > 0.3 * np.abs(vector).max()])
        if value < -reduced.flat_below:
            yield (
                f"This is a saddle point, not a minimum: the objective curves down along "
                f"{involved}. Start from another value."
            )
        elif value <= reduced.flat_below:
            yield f"The objective is flat along {involved}, so other values fit as well."
    began = np.array([start[name] for name in names]) / system.units
    unmoved = (np.abs(reduced.point.x[system.free] - began) < 1e-9) & ~reduced.at_bound
    if unmoved.any():
        yield (
            f"The start of {listed(names[unmoved])} came back unchanged. It may be only a "
            "stationary point, as a sigma of zero is: try another start."
        )


def _missing_errors(covariance: pd.DataFrame, reduced: ReducedGradient | None) -> Iterator[str]:
    """What to say of standard errors that do not exist, or that rule out no allowed value."""
    errors = dict(zip(covariance.index, np.sqrt(np.diag(covariance)), strict=True))
    lost = [name for name, error in errors.items() if np.isnan(error)]
    if reduced is not None:
        system = reduced.system
        if held := [n for n in np.array(system.names, object)[reduced.at_zero] if n in lost]:
            yield (
                f"The search ends with {listed(held)} at zero, where no standard error exists. The "
                "others are those of the model with that held at zero. To tell a small value "
                "from none, add instruments that bear on it; otherwise leave it out."
            )
        lost = [name for name in lost if name not in held]
        for p in system.parameters:
            if errors.get(p.name, 0.0) > (p.upper - p.lower) / 2:
                yield (
                    f"The standard error of '{p.name}' is {errors[p.name]:.3g}, so its interval "
                    f"covers all of its range [{p.lower:g}, {p.upper:g}]: the data say nothing "
                    "about it. Fix it at a value from another source."
                )
    if lost:
        yield (
            f"The data do not identify {listed(lost)} here, so there is no standard error. "
            "Fix a value, or add data or instruments that bear on it."
        )
