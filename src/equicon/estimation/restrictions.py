"""What a fit says about the restrictions and the outside moments of its program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from equicon.econometrics.restrictions import along_restrictions
from equicon.errors import first_few
from equicon.estimation.run import Estimate
from equicon.solvers.optimality.active_set import ActiveSet


def under_restrictions(estimate: Estimate) -> Estimate:
    """The estimate with its binding restrictions named, and allowed for in its covariance."""
    reduced = estimate.solution.reduced
    if not (estimate.solution.converged and isinstance(reduced, ActiveSet)):
        return estimate
    limits, binding = reduced.limits, np.flatnonzero(reduced.binds).tolist()
    if not len(binding):
        return estimate
    solved = estimate.solution.objective
    units = estimate.objective / solved if estimate.objective is not None and solved else 1.0
    prices = {limits.name(at).replace("'", ""): float(units * reduced.prices[at]) for at in binding}
    names = [limits.name(at) for at in binding if not limits.equal[at]]
    listed = first_few(names, clauses=True)
    note = (
        f"These inequalities bind: {listed}. The standard errors take them as equalities, so they "
        "are too small if the truth may lie inside."
    )
    if estimate.covariance is not None:
        estimate = replace(estimate, covariance=along_restrictions(estimate.covariance, reduced))
    return estimate.adding([note] * bool(names), multipliers=prices)


def with_idle_moments(estimate: Estimate) -> Estimate:
    """The estimate with a warning of each outside moment that no searched parameter moves."""
    system, reduced = estimate.solution.system, estimate.solution.reduced
    if not estimate.solution.converged or reduced is None:
        return estimate
    return estimate.adding(
        f"The moment '{name}' has no effect, as it holds only parameters that are fixed or that an "
        'earlier stage estimates. For those, set joint = true or likelihood = "full".'
        for name, value, _ in system.program.outside_moments
        if not system.differentiate(value, estimate.solution.x, reduced.tangents).any()
    )
