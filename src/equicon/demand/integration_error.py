"""The error of standing a finite number of consumers in for all.

The equilibrium is solved at the estimates with other consumers, and one Gauss-Newton step gives
what they would have estimated. Scrambled Halton draws with different seeds are independent, so
the covariance over a few seeds is added to that of sampling, for the estimates and in Hansen's
test. The error of a quadrature rule is a bias, which a rule with more nodes shows.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from equicon.data.markets.agents import Agents
from equicon.demand.consumers import TasteData
from equicon.demand.inference import regressed, with_hansen_j
from equicon.econometrics.integration import RULES
from equicon.econometrics.restrictions import restricted_influence
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.run import Estimate, Run
from equicon.program import Array, System
from equicon.solvers import Equilibrium, Solution

_OTHER_SEEDS = 4
# The draws deserve a warning if they make a standard error this many times as large.
_INFLATION = 3.0
# A rule does if the next moves an estimate by so many standard errors, and this share of its size.
# The two tend to err on opposite sides, so the bias is about half of that.
_STD_ERRORS, _OF_ESTIMATE = 2.0, 0.005


class _Alternative(NamedTuple):
    """What other consumers would have given, to first order."""

    #: The change in the estimates.
    change: pd.Series[float]
    #: The solver's objective at those estimates.
    objective: float
    #: ξ, and ω if there are costs, at the searched parameters that were estimated.
    residuals: Array


def with_integration_error(data: TasteData, run: Run, estimate: Estimate) -> Estimate:
    """The estimate with the error of our own nodes or draws, unless they are the true consumers."""
    if not data.has_own_draws or estimate.covariance is None or data.population.weights.size == 1:
        return estimate
    # Nodes that made simulated shares have no error. Importance draws never did, and a sigma below
    # zero has turned the draws into other consumers than the true ones.
    rule = data.spec.integration
    are_true = data.truth is not None and data.truth.own_draws and rule != "importance"
    sigmas = (estimate.params[t.parameter.name] for t in data.tastes if t.trait == t.term)
    if are_true and min(sigmas, default=0.0) >= 0:
        return estimate
    return (_with_finer_rule if rule in RULES else _with_other_seeds)(data, run, estimate)


def _with_finer_rule(data: TasteData, run: Run, estimate: Estimate) -> Estimate:
    """The estimate with what one more node in each dimension would do to it."""
    assert estimate.covariance is not None
    nodes, names = data.spec.nodes, estimate.covariance.index
    if names.empty:
        return estimate
    run.monitor.say("checking the nodes")
    try:
        _, finer = _alternatives(data, run, estimate, [data.with_nodes(nodes=nodes + 1)])
    except (EquilibriumError, InputError):
        note = (
            f"The {nodes} nodes could not be checked: with one more, the model has no equilibrium "
            "at these estimates, or needs too much memory. Try other 'nodes'."
        )
        return estimate.adding([note])
    shift, variances = finer.change.reindex(names).abs(), np.diag(estimate.covariance)
    in_errors = (shift / pd.Series(variances, names).where(variances > 0) ** 0.5).fillna(0.0)
    sizes = pd.Series(estimate.params).reindex(names).abs()
    large = in_errors.where(shift > _OF_ESTIMATE * sizes, 0.0)
    note = (
        f"{nodes} nodes are too few for tastes that are this dispersed: one more would move "
        f"'{large.idxmax()}' by about {large.max():.2g} standard errors. Raise 'nodes'."
    )
    report = {"parameter": in_errors.idxmax(), "shift_in_std_errors": float(in_errors.max())}
    return estimate.adding([note] * bool(large.max() > _STD_ERRORS), quadrature_error=report)


def _with_other_seeds(data: TasteData, run: Run, estimate: Estimate) -> Estimate:
    """The estimate with the variance that its draws add."""
    sampled, spec = estimate.covariance, data.spec
    assert sampled is not None
    run.monitor.say("measuring the error of simulation")
    seeds = range(spec.seed + 1, spec.seed + 1 + _OTHER_SEEDS)
    # Plain draws stand in for importance draws, and have the larger error.
    others = (data.with_nodes(integration="halton", seed=seed) for seed in seeds)
    try:
        found = _alternatives(data, run, estimate, others)
    except EquilibriumError:
        note = (
            "With other draws the model has no equilibrium at these estimates, so they depend on "
            "the draws by more than the standard errors allow for. Raise 'draws'."
        )
        return estimate.adding([note])
    changes, objectives, residuals = zip(*found, strict=True)
    covariance = sampled + pd.DataFrame(changes).reindex(columns=sampled.index).cov().fillna(0.0)
    variances = pd.Series(np.diag(sampled), sampled.index)
    inflation = (np.diag(covariance) / variances[variances > 0].reindex(sampled.index)) ** 0.5
    if inflation.isna().all():
        return estimate
    name, factor = inflation.idxmax(), float(inflation.max())
    note = (
        f"With {spec.draws} draws, the error of simulation makes the standard error of '{name}' "
        f"{factor:.1f} times as large. Raise 'draws', or set integration = \"gauss-hermite\"."
    )
    unit = (estimate.objective or 0.0) / (estimate.solution.objective or 1.0)
    spread = unit * float(np.std(objectives, ddof=1))
    report = {"parameter": name, "std_error_factor": factor, "objective_std_dev": spread}
    widened = with_hansen_j(replace(estimate, covariance=covariance), *residuals)
    return widened.adding([note] * (factor > _INFLATION), simulation_error=report)


def _alternatives(
    data: TasteData, run: Run, estimate: Estimate, others: Iterable[TasteData]
) -> list[_Alternative]:
    """What the model's own consumers give, and then what each of some others would."""
    solution, weights = estimate.solution, estimate.state["weights"]
    system, reduced, x = solution.system, solution.reduced, solution.x
    assert reduced is not None
    _, units, tangents = reduced.interior
    own, slopes = system.residual_values(x), system.residual_slopes(x, tangents)
    influence = -np.nan_to_num(restricted_influence(slopes, units, reduced))

    def fitted(system: System, x: Array) -> tuple[pd.Series[float], Array]:
        params, _, residuals = regressed(data.joint_gmm, Solution(system, x, False, ""), weights)
        return pd.Series(params), residuals

    base, own_residuals = fitted(system, x)

    def under(other: TasteData) -> _Alternative:
        rival = run.system(other, estimate.state)
        equilibrium = Equilibrium(rival, run.profile, run.monitor)
        start = system.unpack(x)
        if data.dynamic:
            start = _of_nearest_consumers(system, start, data.population, other.population)
        solved = equilibrium.solve(rival.start(start), 1e-6).x
        moments = rival.residual_values(solved)
        step = influence @ (moments - own)
        params, residuals = fitted(rival, solved)
        change = params + fitted(system, x + step @ tangents)[0] - 2 * base
        return _Alternative(change, ((moments + slopes @ step) ** 2).sum(), residuals)

    return [_Alternative(0 * base, (own**2).sum(), own_residuals), *map(under, others)]


def _of_nearest_consumers(
    system: System, values: dict[str, Array], ours: Agents, theirs: Agents
) -> dict[str, Array]:
    """The values of all unknowns, with each of their consumers given those of the most alike."""
    scale = np.where((spread := ours.traits[0].std(axis=0)) > 0, spread, 1.0)
    known, new = ours.traits[0] / scale, theirs.traits[0] / scale
    nearest = [np.linalg.norm(known - traits, axis=1).argmin() for traits in new]
    for unknown in system.program.unknowns:
        for axis, index in enumerate(unknown.over):
            if index.name == "consumer" and len(index) == len(known):
                values[unknown.name] = values[unknown.name].take(nearest, axis)
    return values
