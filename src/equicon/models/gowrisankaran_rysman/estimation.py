"""GMM, and then checks of how much the choice of nodes matters and of other equilibria."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from equicon.demand.coarse import with_few_consumers
from equicon.demand.estimation import estimate_gmm
from equicon.demand.inference import Sensitivity, infer, outcome_of
from equicon.errors import EquilibriumError
from equicon.estimation.run import Estimate, Run
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.data.starts import obstacle
from equicon.program import Array, System
from equicon.solvers import Equilibrium, Profile, ReducedGradient, Solution
from equicon.solvers.monitor import Monitor

# The approximation matters if it moves an estimate by more than both of these shares: of its
# standard error, and of its own size.
_OF_STD_ERROR, _OF_ESTIMATE = 0.25, 0.005
# On a few consumers, it must do so this many times over.
_CLEARLY = 1.5
_TOLERANCE = 1e-4
# Inclusive values this far apart belong to two equilibria.
_APART = 0.5


def estimate(data: Data, run: Run) -> Estimate:
    """Estimate on as many nodes as matter. A large run first asks a few consumers how many."""
    may_ask = data.spec.refinements and run.method != "paper" and not data.updates_first_weights
    if not may_ask or (few := with_few_consumers(data)) is None:
        return _refined(data, run, None)
    system, finer = run.system(few, {"weights": data.first_weights}), data.finer()
    values = run.rough_minimum(system) or {}
    is_too_coarse = values and _clearly_matters(few, finer, run, system, system.start(values))
    del system
    if is_too_coarse:
        searches, found = run.searches, _refined(finer, run, values)
        if found.solution.converged:
            return replace(found, data=found.data or finer)
        run.searches, run.search = searches, None
    return _refined(data, run, values)


def _refined(data: Data, run: Run, values: Mapping[str, Array] | None) -> Estimate:
    """Estimate, and again on more nodes if the approximation matters."""
    found = estimate_gmm(data, run, values)
    solution = found.solution
    if not solution.converged:
        values = solution.system.unpack(solution.x)
        name, price = data.price_term.names[0], data.price_term.matrix[:, 0]
        slope = float(np.max(values.get("belief_slope", 0.0)))
        cause = obstacle(name, data.panel, price, data.replacers, slope)
        status = f"{solution.status}. {cause}" if cause else solution.status
        return replace(found, solution=replace(solution, status=status))
    finer = data.finer()
    checked, start = _check_approximation(data, finer, run, found)
    if start is not None and data.spec.refinements:
        refined = _refined(finer, run, start)
        if refined.solution.converged:
            return replace(refined, data=refined.data or finer)
    return checked.adding(other_equilibria(solution, run.profile))


def _clearly_matters(few: Data, finer: Data, run: Run, system: System, x: Array) -> bool:
    """Whether the approximation matters so much to a few consumers that it must to all."""
    equilibrium, finer_few = Equilibrium(system, run.profile), with_few_consumers(finer)
    assert finer_few is not None
    try:
        point = equilibrium.solve(x, _TOLERANCE / 10)
        reduced = ReducedGradient(equilibrium.linearize(point), point, 10 * _TOLERANCE)
    except EquilibriumError:
        return False
    solution = Solution(system, point.x, True, "solved", reduced=reduced)
    rough = infer(few, solution, few.first_weights, False)
    return _check_approximation(few, finer_few, run, rough, _CLEARLY)[1] is not None


def other_equilibria(solution: Solution, profile: Profile) -> list[str]:
    """A warning, if the declared start leads to another equilibrium at the same estimates.

    That is tried only where some beliefs explode, since those can fulfil themselves.
    """
    system, values = solution.system, solution.system.unpack(solution.x)
    if np.max(values.get("belief_slope", 0.0)) < 1:
        return []
    x = system.start()
    x[system.free] = solution.x[system.free]
    try:
        other = system.unpack(Equilibrium(system, profile).solve(x, _TOLERANCE, 0.25).x)
    except EquilibriumError:
        return []
    gaps = np.abs(other["inclusive_value"] - values["inclusive_value"]).max(axis=1)
    note = (
        f"The equilibrium is not unique at these estimates: {(gaps > _APART).sum()} of {len(gaps)} "
        "consumers could hold other beliefs that also fulfil themselves, because the slope in (7) "
        "passes one. Another method or start may give other results. Add periods, lower "
        "'discount', or use process = \"perfect-foresight\"."
    )
    return [note] * bool(gaps.max() > _APART)


def _check_approximation(
    data: Data, finer: Data, run: Run, estimate: Estimate, margin: float = 1.0
) -> tuple[Estimate, dict[str, Array] | None]:
    """The estimate with a report on its approximation, and a start on more nodes if it matters.

    The equilibrium is solved at the estimates on more nodes over a wider range. The change in the
    mean utilities is the error, and it gives the change in the estimates to first order.
    """
    solution, remedy = estimate.solution, "Raise 'holding_nodes', 'value_nodes' and 'value_reach'."
    values = solution.system.unpack(solution.x)
    system = run.system(finer, estimate.state)
    run.monitor.say("checking the approximation")
    try:
        point = Equilibrium(system, run.profile, Monitor()).solve(system.start(values), _TOLERANCE)
    except EquilibriumError as error:
        note = f"The approximation could not be checked: on more nodes, {error}. {remedy}"
        return estimate.adding([note]), None
    change = system.unpack(point.x)["mean_utility"] - values["mean_utility"]
    sensitivity = Sensitivity(data.joint_gmm, solution, estimate.state["weights"])
    moved = outcome_of(replace(solution, system=system, x=point.x)) - outcome_of(solution)
    shift = sensitivity.shift(moved).abs()
    assert estimate.covariance is not None
    in_errors = (shift / np.sqrt(np.diag(estimate.covariance))).fillna(0.0)
    sizes = np.abs([estimate.params[name] for name in shift.index])
    large = in_errors[np.minimum(in_errors / _OF_STD_ERROR, shift / _OF_ESTIMATE / sizes) > margin]
    report = {
        "holding_nodes": data.holding_count,
        "value_nodes": data.spec.value_nodes,
        "max_utility_error": float(np.abs(change).max()),
        "max_shift_in_std_errors": float(in_errors.to_numpy().max(initial=0.0)),
    }
    checked = estimate.adding(approximation=report)
    if not len(large):
        return checked, None
    note = (
        f"The approximation matters: more nodes would move '{large.idxmax()}' by about "
        f"{large.max():.2g} standard errors. {remedy}"
    )
    return checked.adding([note]), system.unpack(point.x)
