"""The steps of GMM, for any model of market shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.micro import sampling_noise
from equicon.demand.choices.reports import with_choice_reports
from equicon.demand.coarse import with_few_consumers
from equicon.demand.consumers import TasteData
from equicon.demand.data import ProductData
from equicon.demand.inference import infer, outcome_of
from equicon.demand.tastes import Taste
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.run import Estimate, Run
from equicon.estimation.search import Solve
from equicon.program import Array
from equicon.solvers import Equilibrium, Solution
from equicon.solvers.equilibrium.starts import first_equilibrium
from equicon.solvers.methods.dispatch import Algorithm
from equicon.solvers.monitor import OutOfTimeError

_WEIGHTS_TOLERANCE = 1e-10
_UNCLUSTERED = (
    "The moments' clustered covariance is singular at the start, so the weights of the first step "
    "ignore the clusters. The standard errors allow for them."
)


def estimate_gmm(
    data: ProductData,
    run: Run,
    values: Mapping[str, Array] | None = None,
    algorithm: Algorithm | None = None,
) -> Estimate:
    """Solve each step of GMM, and draw the inferences.

    Args:
        data: The model's data.
        run: The method, and what it has cost so far.
        values: An earlier solve of this run to start from, in place of the declared start.
        algorithm: The model's own version of the run's method, if it has one.
    """
    state, efficient = {"weights": data.first_weights}, False
    notes: list[str] = []
    details: dict[str, float] = {}
    scale, earlier = data.outcome_scale**2, None
    if data.updates_first_weights:
        start = _at_the_start(data, run)
        if not start.converged:
            return infer(data, replace(start, converged=False), state["weights"], False)
        if (better := _efficient_weights(data, start, state)) is None:
            better = _efficient_weights(data, start, state, by_row=True)
            notes.append(_UNCLUSTERED)
        if better is None:
            raise InputError(
                "The moments' covariance is singular at the start. Take out any micro moment that "
                "follows from the others, or use fewer instruments."
            )
        state, scale = better, 1.0
        if values is None and run.own_start is None:
            values, earlier = start.system.unpack(start.x), start.system
    is_cold = (values is None and run.method != "paper") or run.searches
    few = with_few_consumers(data) if is_cold else None
    solve = partial(run.solve, scale=scale)
    if isinstance(data, TasteData):
        unsigned = [taste.parameter.name for taste in data.tastes if is_unsigned(data, taste)]
        solve = partial(solve, finish=partial(_with_positive_sigmas, data), unsigned=unsigned)
    for step in range(1, data.spec.steps + 1):
        system = run.system(data, state)
        if earlier is not None:
            system.take_parts(earlier)
        task = f"step {step}" if data.spec.steps > 1 else ""
        coarse = partial(run.system, few, state) if few and step == 1 else None
        solution = solve(system, values, task, algorithm, coarse=coarse)
        if not solution.converged or step == data.spec.steps:
            break
        values, earlier = system.unpack(solution.x), system
        if (better := _efficient_weights(data, solution, state)) is None:
            notes.append(singular_weights(step))
            break
        # Later weights depend on this step, so only its objective can rank several starts.
        details.setdefault("first_step_objective", solution.objective * scale)
        state, efficient, scale = better, True, 1.0
    estimate = infer(data, solution, state["weights"], efficient)
    if solution.converged and isinstance(data, TasteData) and data.has_own_draws:
        notes += _negative_sigmas(data, estimate.params)
    if solution.converged and isinstance(data, ChoiceData):
        estimate = with_choice_reports(data, estimate)
    state = state | {"signs": data.joint_gmm.signs}
    estimate = replace(estimate, objective=solution.objective * scale, state=state)
    return estimate.adding(notes, **details)


def singular_weights(step: int) -> str:
    """The warning that GMM ended at an earlier step than was asked for."""
    return (
        f"The moments' covariance is singular, so these are the estimates of step {step}. Use "
        "fewer instruments, more clusters, or steps = 1."
    )


def _at_the_start(data: ProductData, run: Run) -> Solution:
    """The equilibrium at the user's own start, so that all starts have the same weights."""
    system = run.system(data if run.own_start is None else data.replace(start=run.own_start))
    equilibrium = Equilibrium(system, run.profile, run.monitor)
    try:
        point = first_equilibrium(equilibrium, system.start(), _WEIGHTS_TOLERANCE, run.warnings)
    except (EquilibriumError, OutOfTimeError) as error:
        status = f"the equilibrium could not be solved: {str(error) or 'time ran out'}"
        return Solution(system, system.start(), False, status)
    return Solution(system, point.x, True, "solved")


def _efficient_weights(
    data: ProductData, solution: Solution, state: Mapping[str, Array], *, by_row: bool = False
) -> dict[str, Array] | None:
    """The weights of the next step, or None if the moments' covariance is singular."""
    gmm, system = data.joint_gmm, solution.system
    residuals = gmm.regress(outcome_of(solution), state["weights"])[1]
    weights = gmm.efficient_weights(residuals, by_row=by_row)
    if weights is None or not (isinstance(data, ChoiceData) and data.micro_moments):
        return None if weights is None else {"weights": weights}
    root = sampling_noise(data, system, solution.x)
    if np.linalg.cond(root / data.micro_units[:, None]) > 1e6:
        return None
    return {"weights": weights, "micro_weights": np.linalg.inv(root)}


def _negative_sigmas(data: TasteData, params: Mapping[str, float]) -> list[str]:
    return [
        f"'{taste.parameter.name}' ends below zero even from its mirror image, so it owes its "
        "sign to the draws, and the data may not tell it from zero. The standard errors may "
        "then be much too small. Raise 'draws', or fix it at 0."
        for taste in data.tastes
        if _mirror_image(data, taste, params)
        and params[taste.parameter.name] < -1e-3 * taste.parameter.scale
    ]


def _with_positive_sigmas(data: TasteData, solution: Solution, solve: Solve) -> Solution:
    """Where a sigma comes out negative, solve again from its mirror image.

    Symmetric nodes make that the same point, and our own draws, which stand for a symmetric
    distribution, a point close by. With other agents the two are rival minima: the mirror
    image is tried if the search crossed zero by a good way, and the lower one is kept.
    """
    found, rivals = Estimate.of(solution).params, False
    mirrored: dict[str, float] = {}
    for taste in data.tastes:
        if flipped := _mirror_image(data, taste, found):
            sigma = taste.parameter
            arbitrary = is_unsigned(data, taste)
            if arbitrary or (sigma.start >= 0 and -found[sigma.name] > sigma.scale):
                mirrored, rivals = mirrored | flipped, rivals or not arbitrary
    if not solution.converged or not mirrored:
        return solution
    image = {name: np.array(value) for name, value in mirrored.items()}
    again = solve(solution.system.unpack(solution.x) | image)
    if not again.converged or (rivals and again.objective >= solution.objective):
        return solution
    return again


def is_unsigned(data: TasteData, taste: Taste) -> bool:
    """Whether a taste is a sigma whose nodes are symmetric, or stand for nodes that are."""
    is_sigma = taste.trait == taste.term
    return is_sigma and (data.has_own_draws or data.population.is_symmetric(taste.trait))


def _mirror_image(data: TasteData, taste: Taste, found: Mapping[str, float]) -> dict[str, float]:
    """The new values that make a negative sigma positive, if all of them are allowed."""
    group = [taste.parameter, *data.mirrored_with(taste)]
    is_negative = taste.trait == taste.term and found[taste.parameter.name] < 0
    allowed = all(not p.fixed and p.lower <= -found[p.name] <= p.upper for p in group)
    return {p.name: -found[p.name] for p in group} if is_negative and allowed else {}
