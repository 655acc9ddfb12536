"""What a fitted replacement policy implies: its fit, and the demand for engines."""

from __future__ import annotations

import numpy as np
import pandas as pd

from equicon.data.settings import at_least
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.analysis import Analyses, Analysis, Plot
from equicon.estimation.result import Result
from equicon.models.rust.data import Data
from equicon.program import Array
from equicon.solvers import Equilibrium


def hazard(fit: Result[Data], bins: int = 15) -> Analysis:
    """The share of months with a replacement, observed and predicted, by mileage.

    Args:
        fit: A converged fit.
        bins: The number of ranges of mileage.
    """
    fleet, (system, x) = fit.data, fit.solved
    chance = system.evaluate(system.program.outputs["replacement"], x)
    counts, states = fleet.counts.sum(axis=2), np.arange(fleet.spec.states)
    width = -(-fleet.spec.states // at_least(bins, 1, "'bins'"))
    months, replaced, predicted = (
        np.bincount(states // width, values)
        for values in (counts.sum(axis=1), counts[:, 1], counts.sum(axis=1) * chance)
    )
    middle = np.bincount(states // width, states + 0.5) / np.bincount(states // width)
    table = pd.DataFrame(
        {"months": months.astype(int), "observed": replaced, "predicted": predicted},
        pd.Index(middle * fleet.spec.max_mileage / fleet.spec.states, name="mileage"),
    )[months > 0]
    table[["observed", "predicted"]] = table[["observed", "predicted"]].div(table["months"], axis=0)
    return Analysis(
        "The monthly chance of a new engine",
        table,
        ("Each row is a range of mileage, under its midpoint. Rows with few months are noisy.",),
        Plot(("predicted", "observed"), y_label="chance of replacement"),
    )


def demand(
    fit: Result[Data], low: float | None = None, high: float | None = None, points: int = 21
) -> Analysis:
    """The long-run demand for engines, at each cost of replacement.

    Args:
        fit: A converged fit.
        low: The lowest cost, by default a quarter of the estimate.
        high: The highest cost, by default one and a half times the estimate.
        points: The number of costs.
    """
    fleet, (system, x) = fit.data, fit.solved
    estimate = float(fit.params["estimate"]["replacement_cost"])
    ends = sorted([0.25 * estimate, 1.5 * estimate])
    low, high = ends[0] if low is None else low, ends[1] if high is None else high
    if not -np.inf < low < high < np.inf:
        raise InputError(f"'low' is {low} and 'high' is {high}, but 'low' must be the smaller.")
    costs = np.linspace(low, high, at_least(points, 2, "'points'"))
    outputs, equilibrium, rows = system.program.outputs, Equilibrium(system), []
    chances = dict(
        zip(fleet.transitions.possible, system.evaluate(outputs["chance"], x), strict=True)
    )
    if not any(chances):
        raise InputError("No bus ever leaves its bin, so there is no long run. Use more 'states'.")
    at = [parameter.name for parameter in system.parameters].index("replacement_cost")
    for cost in costs:
        x = x.copy()
        x[at] = cost / system.parameters[at].unit
        try:
            x = equilibrium.solve(x).x
        except EquilibriumError as error:
            raise InputError(f"At a cost of {cost:g}, {error}. Narrow the range.") from None
        replacement = system.evaluate(outputs["replacement"], x)
        flow = _stationary(replacement, chances) * replacement
        middles = (np.arange(fleet.spec.states) + 0.5) * fleet.spec.max_mileage / fleet.spec.states
        rows.append((12 * flow.sum(), flow @ middles / flow.sum()))
    columns = ["engines_a_year", "mileage_at_replacement"]
    return Analysis(
        "The demand for replacement engines",
        pd.DataFrame(rows, pd.Index(costs, name="replacement_cost"), columns),
        (
            "Engines for one bus in twelve periods, once its mileage has its stationary "
            f"distribution. The estimated cost is {estimate:.4g}.",
            "Mileage beyond 'max_mileage' counts as the last state's.",
        ),
        Plot(("engines_a_year",), y_label="engines a bus and year"),
    )


def _stationary(replacement: Array, chances: dict[int, float]) -> Array:
    """The long-run distribution of the state under a policy."""
    states = np.arange(len(replacement))
    drive = np.zeros((len(states), len(states)))
    for increment, chance in chances.items():
        drive[states, np.minimum(states + increment, states[-1])] += chance
    transition = (1 - replacement)[:, None] * drive + np.outer(replacement, drive[0])
    # Adding one to every coefficient makes the solution sum to one.
    return np.linalg.solve(np.eye(len(states)) - transition.T + 1, np.ones(len(states)))


ANALYSES: Analyses = {"fit": hazard, "demand": demand}
