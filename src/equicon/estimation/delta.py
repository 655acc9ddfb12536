"""Delta-method intervals for any function of a fit's parameters and equilibrium.

The equilibrium moves with the parameters: the data stay fitted, so the mean utilities adjust. Its
tangents come from one linear solve, and the function is differenced along them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.errors import InputError
from equicon.estimation.result import Result, estimates_of
from equicon.program import Array
from equicon.solvers import Equilibrium, ReducedGradient

#: Takes a point of the system in `Result.solved` and each parameter by name, and names results.
Statistics = Callable[[Array, Mapping[str, float]], Mapping[str, ArrayLike]]

INTERVAL_NOTE = "Intervals are 95%, by the delta method."
_CRITICAL = NormalDist().inv_cdf(0.975)
# A step, in a searched parameter's own unit or in another's standard error.
_STEP = 1e-3
# The longest step across a rough function, in a searched parameter's own unit.
_LONGEST = 0.5


@dataclass(frozen=True, eq=False)
class DeltaEstimates:
    """Named results, each a number or a vector, and their standard errors."""

    values: Mapping[str, Array]
    std_errors: Mapping[str, Array]

    def columns(self, name: str, prefix: str = "") -> dict[str, Array]:
        """One result under its name, with `std_error`, `lower` and `upper` after `prefix`."""
        value, error = self.values[name], self.std_errors[name]
        margin = _CRITICAL * error
        spread = {"std_error": error, "lower": value - margin, "upper": value + margin}
        return {name: value} | {prefix + key: column for key, column in spread.items()}

    def summary(self) -> pd.DataFrame:
        """The results that are single numbers, one a row: what `Analysis.summary` holds."""
        names = [name for name, value in self.values.items() if not value.ndim]
        rows = np.array([list(self.columns(name).values()) for name in names]).reshape(-1, 4)
        columns = ["estimate", "std_error", "lower", "upper"]
        return pd.DataFrame(rows, pd.Index(names, name="result"), columns)


def delta_method(
    fit: Result,
    statistics: Statistics,
    *,
    reads: Collection[str] | None = None,
    rough: bool = False,
) -> DeltaEstimates:
    """The statistics at the estimates, with their standard errors.

    Parameters that the user fixed count as known, as do those at a bound or at zero that have no
    standard error. A result that moves with a parameter that the data do not identify has no
    standard error.

    Args:
        fit: A converged fit.
        statistics: The results. It is called twice for each parameter, and once more.
        reads: The parameters outside the program, such as concentrated ones, that `statistics`
            depends on. By default all; naming them saves time.
        rough: Whether the statistics jump at many nearby parameters. A short step would measure
            one jump or none. So they are differenced over a standard error to each side, and the
            square of their distance from that secant is added to their variance.
    """
    x = fit.solved[1]
    params = estimates_of(fit)

    def at(move: Array | float, changed: Mapping[str, float]) -> dict[str, Array]:
        found = statistics(x + move, params | dict(changed))
        return {name: np.asarray(value, float) for name, value in found.items()}

    def around(
        name: str, length: float, move: Array | float, retries: int
    ) -> tuple[float, list[dict[str, Array]]]:
        try:
            return length, [at(way * move, {name: params[name] + way * length}) for way in (1, -1)]
        except InputError:
            # A long step may end where a result does not exist, such as a merger's prices.
            if not retries:
                raise
        return around(name, 0.7 * length, 0.7 * move, retries - 1)

    values = at(0.0, {})
    steps = _steps(fit, reads, rough)
    slopes = {key: np.empty((*value.shape, len(steps))) for key, value in values.items()}
    jumps = dict.fromkeys(values, np.zeros(()))
    for column, (name, step) in enumerate(steps.items()):
        length, (up, down) = around(name, *step, retries=2 if rough else 0)
        for key, slope in slopes.items():
            slope[..., column] = (up[key] - down[key]) / (2 * length)
            if rough:
                jumps[key] = jumps[key] + ((up[key] + down[key]) / 2 - values[key]) ** 2
    covariance = fit.covariance.loc[list(steps), list(steps)].to_numpy(float)
    lost = np.isnan(np.diag(covariance))
    errors = {}
    for key, slope in slopes.items():
        variance = ((slope @ np.nan_to_num(covariance)) * slope).sum(axis=-1) + jumps[key]
        unknown = slope[..., lost].any(axis=-1) | np.isnan(values[key])
        errors[key] = np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0.0)))
    return DeltaEstimates(values, errors)


def _steps(
    fit: Result, reads: Collection[str] | None, rough: bool
) -> dict[str, tuple[float, Array | float]]:
    """For each uncertain parameter, a step and what it does to the system's point."""
    system, x = fit.solved
    steps: dict[str, tuple[float, Array | float]] = {}
    if system.names:
        point = system.point(x)
        reduced = ReducedGradient(Equilibrium(system).linearize(point), point, 1e-8)
        errors = fit.params["std_error"][system.names].to_numpy(float) / system.units
        no_error, lengths = np.isnan(errors), np.full(len(errors), _STEP)
        if rough:
            theta = x[system.free]
            room = np.minimum(theta - system.lower, system.upper - theta) / 2
            lengths = np.maximum(lengths, np.fmin(errors, np.minimum(room, _LONGEST)))
        held = reduced.at_bound | (reduced.at_zero if no_error.any() else False)
        for at in np.flatnonzero(~(held & no_error)):
            step = float(lengths[at])
            steps[system.names[at]] = step * system.units[at], step * reduced.tangents[at]
    declared = {parameter.name for parameter in system.parameters}
    for place, parameter in enumerate(system.parameters):
        # A parameter that an earlier stage estimated is fixed in this program, but not known.
        if parameter.fixed and (error := fit.params["std_error"].get(parameter.name, 0.0)) > 0:
            moved = x.copy()
            moved[place] += _STEP * error / parameter.unit
            up, down = (Equilibrium(system).solve(guess).x for guess in (moved, 2 * x - moved))
            steps[parameter.name] = _STEP * error, (up - down) / 2
    for label, error in fit.params["std_error"].items():
        name = str(label)
        wanted = reads is None or name in reads
        if wanted and name not in declared and not fit.data.settings.restricts(name):
            steps[name] = _STEP * (error if error > 0 else 1.0), 0.0
    return steps
