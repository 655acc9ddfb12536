"""What a finite number of draws adds to the variance of the estimates.

Scrambled Halton draws with different seeds are independent. So the equilibrium is solved at the
estimates with a few other seeds, one Gauss-Newton step gives what each would have estimated, and
the covariance of those estimates is added to that of sampling. So is that of the moments, in
Hansen's test.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from equicon.data.markets.agents import Agents
from equicon.demand.consumers import TasteData
from equicon.demand.inference import infer, outcome_of, with_hansen_j
from equicon.econometrics.restrictions import restricted_influence
from equicon.errors import EquilibriumError
from equicon.estimation.run import Estimate, Run
from equicon.program import Array, System
from equicon.solvers import Equilibrium, Solution

_OTHER_SEEDS = 4
# The draws deserve a warning if they make a standard error this many times as large.
_INFLATION = 3.0


class _UnderSeed(NamedTuple):
    """What a seed would have given, to first order."""

    #: The change in the estimates.
    change: pd.Series[float]
    #: The solver's objective at those estimates.
    objective: float
    #: ξ, and ω if there are costs, at the searched parameters of the model's own seed.
    residuals: Array


def with_simulation_error(data: TasteData, run: Run, estimate: Estimate) -> Estimate:
    """The estimate with the variance that its draws add, unless they are the true consumers."""
    sampled, spec = estimate.covariance, data.spec
    drawn = data.has_own_draws and spec.integration in ("halton", "importance")
    if not drawn or sampled is None or data.population.weights.size == 1:
        return estimate
    # Draws that made simulated shares have no error. Importance draws never did, and a sigma below
    # zero has turned the draws into other consumers than the true ones.
    are_true = data.truth is not None and data.truth.own_draws and spec.integration == "halton"
    sigmas = (estimate.params[t.parameter.name] for t in data.tastes if t.trait == t.term)
    if are_true and min(sigmas, default=0.0) >= 0:
        return estimate
    run.monitor.say("measuring the error of simulation")
    try:
        changes, objectives, residuals = zip(*_under_seeds(data, run, estimate), strict=True)
    except EquilibriumError:
        note = (
            "With other draws the model has no equilibrium at these estimates, so they depend on "
            "the draws by more than the standard errors allow for. Raise 'draws'."
        )
        return estimate.adding([note])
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


def _under_seeds(data: TasteData, run: Run, estimate: Estimate) -> list[_UnderSeed]:
    """What the model's own seed gives, and then what each of some others would."""
    solution, weights = estimate.solution, estimate.state["weights"]
    system, reduced, x = solution.system, solution.reduced, solution.x
    assert reduced is not None
    _, units, tangents = reduced.interior
    own, slopes = system.residual_values(x), system.residual_slopes(x, tangents)
    influence = -np.nan_to_num(restricted_influence(slopes, units, reduced))

    def params(data: TasteData, system: System, x: Array) -> pd.Series[float]:
        return pd.Series(infer(data, Solution(system, x, False, ""), weights, True).params)

    def residuals(system: System, x: Array) -> Array:
        return data.joint_gmm.regress(outcome_of(Solution(system, x, False, "")), weights)[1]

    base = params(data, system, x)

    def under(seed: int) -> _UnderSeed:
        # Plain draws stand in for importance draws, and have the larger error.
        other = data.redrawn(seed)
        rival = run.system(other, estimate.state)
        equilibrium = Equilibrium(rival, run.profile, run.monitor)
        start = system.unpack(x)
        if data.dynamic:
            start = _of_nearest_consumers(system, start, data.population, other.population)
        solved = equilibrium.solve(rival.start(start), 1e-6).x
        moments = rival.residual_values(solved)
        step = influence @ (moments - own)
        change = params(other, rival, solved) + params(data, system, x + step @ tangents) - 2 * base
        return _UnderSeed(change, ((moments + slopes @ step) ** 2).sum(), residuals(rival, solved))

    seeds = range(data.spec.seed + 1, data.spec.seed + 1 + _OTHER_SEEDS)
    return [_UnderSeed(0 * base, (own**2).sum(), residuals(system, x)), *map(under, seeds)]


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
