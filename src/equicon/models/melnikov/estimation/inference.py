"""Standard errors that carry each stage's error into the later ones.

Every stage sets some moments near zero: those of ξ, the scores of the process, and the errors in
sales. To first order the estimates are linear in these. The moments of ξ are sums over rows or
clusters, and are uncorrelated with anything common to a period. The other two are sums over
periods, and may be correlated with each other and over time (Newey and West 1987).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from equicon.demand.estimation import singular_weights
from equicon.econometrics.restrictions import free_directions, influence_along
from equicon.estimation.run import Estimate, Writer
from equicon.models.melnikov.data import LEAST_ERROR, Data
from equicon.models.melnikov.data.choice import estimate_choice
from equicon.models.melnikov.data.hazards import in_market
from equicon.models.melnikov.data.processes import is_interior, law
from equicon.models.melnikov.estimation.adoption import solve_threshold
from equicon.models.melnikov.spec import DYNAMIC
from equicon.program import Array, Parameter, System
from equicon.solvers import Equilibrium, Solution

# With a larger standard error, a 95% interval is as wide as all discount factors there are.
_UNINFORMATIVE = 0.25
_TOLERATED_ERROR = 1e-3
# Independent shocks have an autocorrelation this many standard errors below zero once in 200 fits.
_RARE = 2.58
_FIX_IT = "Give 'discount' a value, such as 0 or 0.99, and compare the fits."


def infer(data: Data, solution: Solution, state: Mapping[str, Array], write: Writer) -> Estimate:
    """The estimate that the last solve gives."""
    values = solution.system.unpack(solution.x)
    found = dict(Estimate.of(solution).params)
    initial = values["in_market"][~data.follows]
    found.setdefault("participation", float(initial.mean()))
    unit = 1.0 if state["joint"] else float(state["sales_error"]) ** 2
    params = {name: found[name] for name in data.parameter_names} | found
    estimate = Estimate(solution, params, objective=solution.objective * unit, state=state)
    if not solution.converged:
        free = "discount" in solution.system.names
        hint = f"The search often fails where the data do not identify 'discount'. {_FIX_IT}"
        return replace(estimate, warnings=[hint] * free)

    parameters = [replace(p, start=found[p.name]) for p in data.all_parameters]
    b = np.array([found[name] for name in data.linear_terms.names])
    xi, panel = data.choice.residuals(b), data.panel
    # In the joint program the parameters of all stages are free.
    joint = System(write(data, {**state, "joint": np.array(1.0)}))
    covariance = _covariance(data, joint, solution, xi, float(state["sales_error"]))
    warnings = list(_doubts(data, parameters, values))
    if "discount" in covariance and not covariance["discount"]["discount"] <= _UNINFORMATIVE**2:
        lost = covariance.index.intersection(["discount", "outside_flow"])
        covariance.loc[lost, :] = covariance.loc[:, lost] = np.nan
        warnings.append(
            "Sales do not reveal the discount factor: with 'outside_flow' to match, any value "
            f"from 0 to 1 fits about as well. {_FIX_IT}"
        )
    warnings += _uninformative(data, parameters, covariance)
    codes, gmm = panel.markets.codes, data.gmm
    utility = np.log(panel.shares / panel.total(panel.shares)[codes]) + values["quality"][codes]
    if data.nests is not None:
        utility -= found["rho"] * data.linear_terms.matrix[:, -1]
    if data.choice.noisy:
        utility += (estimate_choice(data).quality(b) - values["quality"])[codes] - xi
    slopes = data.choice.moment_parts[:, 1:][:, [not p.fixed for p in data.choice_parameters]]
    efficient = data.choice.efficient_weights
    # With no more moments than coefficients, or with none in error, the weights do not matter.
    if efficient is None and data.spec.steps > 1 and gmm.size > slopes.shape[1]:
        warnings += [singular_weights(1)] * bool(xi.std() > LEAST_ERROR)
    test = slopes.size and gmm.hansen_j(slopes, efficient, xi)
    return replace(
        estimate,
        covariance=covariance,
        details={"hansen_j": test} if test else {},
        rows=pd.DataFrame({"mean_utility": utility, "xi": xi}, panel.table.frame.index),
        warnings=warnings,
    )


def lags(periods: int) -> int:
    """Over how many periods errors may be correlated, by the rule of Newey and West (1994)."""
    return int(4 * (periods / 100) ** (2 / 9))


def _covariance(
    data: Data, system: System, solution: Solution, xi: Array, sales_error: float
) -> pd.DataFrame:
    # A participation of 1 is a common result of chance, so it counts as estimated there too.
    values, reduced = solution.system.unpack(solution.x), solution.reduced
    assert reduced is not None
    free = [replace(p, start=float(values[p.name])) for p in system.parameters if not p.fixed]
    counted = np.array([p.name == "participation" or is_interior(p) for p in free], bool)
    names, units = np.array(system.names, object)[counted].tolist(), system.units[counted]
    x, outputs = system.start(values), system.program.outputs
    tangents = Equilibrium(system).linearize(system.point(x)).tangents()[counted] / units[:, None]
    shock, error = (system.evaluate(outputs[name], x) for name in ("shock", "sales_error"))
    d_shock, d_error = (
        system.differentiate(outputs[name], x, tangents).T for name in ("shock", "sales_error")
    )
    level, spread = np.swapaxes(data.beliefs.scores, 0, 1)
    weights = data.joint_weights if data.spec.joint else data.choice.weights
    selection = np.equal.outer(np.array(data.linear_terms.names, str), np.array(names, str))
    blocks = [
        -weights @ data.choice.moment_parts[:, 1:] @ selection,
        (level + 2**0.5 * spread * shock) @ d_shock,
        np.vstack([d_error / sales_error, *system.outside_slopes(x, tangents)]),
    ]
    stages = [data.linear_terms.names, [p.name for p in data.beliefs.parameters]]
    stage = np.select([np.isin(names, group) for group in stages], [0, 1], 2)

    def directions(among: Array) -> Array | None:
        return free_directions(reduced, np.array(names, object)[among].tolist())

    def inverse(slopes: Array, among: Array) -> Array:
        return influence_along(slopes[:, among], units[among], directions(among))

    if data.spec.joint:
        moves = inverse(np.vstack(blocks), stage >= 0)
    else:
        moves = _in_turn(blocks, stage, inverse)
    ends = np.cumsum([len(blocks[0]), len(blocks[1]), len(error)])
    first, second, third, outside = np.split(moves, ends, axis=1)

    by_row = first @ weights @ data.gmm.contributions(xi).T * _inflation(data) ** 0.5
    scores = level * shock + spread * (shock**2 - 1) / 2**0.5
    # A fit shrinks the residuals of the periods that weigh most in it, which in a short series
    # matters. Dividing by one less the leverage undoes that (MacKinnon and White's HC3).
    fitted, along = (d_error * units)[:, stage == 2], directions(stage == 2)
    own = np.linalg.qr(fitted if along is None else fitted @ along)[0]
    by_period = second @ scores / _unfitted(level.T**2 + spread.T**2)
    by_period += third * error / sales_error / _unfitted(own**2)
    covariance = by_row @ by_row.T + _long_run(by_period, data) + outside @ outside.T
    if data.spec.participation == "first-period":
        by_region = third @ _first_period_errors(data, values, error) / sales_error
        covariance += by_region @ by_region.T
    return pd.DataFrame(covariance, names, names)


def _unfitted(squares: Array) -> Array:
    """One less each period's leverage, from the squares of an orthonormal basis of the slopes."""
    return np.asarray(np.maximum(1 - squares.sum(axis=1), 0.25))


def _first_period_errors(data: Data, values: Mapping[str, Array], error: Array) -> Array:
    """What a typical error in each region's first sales does to all later predicted sales.

    A `participation` that fits that period takes the error in whole, so no residual shows it.
    """
    hazard, rate, sales = values["hazard"], values["in_market"], values["sales"]
    # Relative to the mean of predicted and observed sales, lest one near zero dominate.
    relative = error if data.choice.noisy else error / (sales - error / 2)
    typical = np.mean(relative[data.follows] ** 2) ** 0.5
    size, regions = data.panel.market_size, data.panel.regions.codes
    higher = in_market(hazard, size, rate * (1 + typical), float(values["breakdown"]), data.follows)
    moved = (higher / rate - 1) * (1.0 if data.choice.noisy else sales)
    return np.asarray(moved[:, None] * (regions[:, None] == np.unique(regions)))


def _inflation(data: Data) -> float:
    """By how much fitting the effects shrinks the variance of ξ. With few products it is much."""
    rows, used = len(data.panel.shares), data.gmm.absorbed + 1 + len(data.linear_terms.names)
    return rows / (rows - used) if rows > used else np.nan


def _in_turn(blocks: list[Array], stage: Array, inverse: Callable[[Array, Array], Array]) -> Array:
    """How the estimates move with the moments when each stage takes the earlier ones as given."""
    ends = np.cumsum([0, *map(len, blocks)])
    moves = np.zeros((len(stage), ends[-1]))
    for at, slopes in enumerate(blocks):
        own = np.eye(len(slopes), ends[-1], ends[at]) - slopes[:, stage < at] @ moves[stage < at]
        moves[stage == at] = inverse(slopes, stage == at) @ own
    return moves


def _long_run(parts: Array, data: Data) -> Array:
    regions = data.panel.regions.codes
    total = parts @ parts.T
    most = 0 if data.choice.noisy else lags(int(np.bincount(regions).max()))
    for lag in range(1, most + 1):
        cross = (parts[:, lag:] * (regions[lag:] == regions[:-lag])) @ parts[:, :-lag].T
        total += (1 - lag / (most + 1)) * (cross + cross.T)
    return np.asarray(total)


def _uninformative(data: Data, parameters: list[Parameter], covariance: pd.DataFrame) -> list[str]:
    """Doubts about the first two stages' parameters, which the last program does not search."""
    return [
        f"The 95% interval of '{p.name}' is wider than its whole range, from {p.lower:g} to "
        f"{p.upper:g}, so the data say next to nothing about it. Add periods, or fix it."
        for p in parameters
        if p.name in covariance and p.name not in DYNAMIC and not data.spec.joint
        if 2 * 1.96 * covariance[p.name][p.name] ** 0.5 > p.upper - p.lower
    ]


def _doubts(data: Data, parameters: list[Parameter], values: Mapping[str, Array]) -> Iterator[str]:
    searched = {p.name for p in data.dynamic_parameters}
    for p in parameters:
        if not (data.spec.joint or p.name in searched or p.fixed or is_interior(p)):
            yield (
                f"'{p.name}' is at a bound, {p.start:.4g}, so it has no standard error and the "
                "others take it as known. The data may not suit this process or these nests."
            )
        elif p.name == "discount" and not (p.fixed or is_interior(p)):
            yield "A 'discount' on its bound may be a local minimum. Try several starts."
    estimates, quality = {p.name: p.start for p in parameters}, values["quality"]
    mean, sigma = law(data.spec.process, estimates, np.roll(quality, 1))
    shock = data.follows * (quality - mean) / sigma
    if (correlation := shock[1:] @ shock[:-1] / (shock @ shock)) < -_RARE / len(shock) ** 0.5:
        yield (
            f"The shocks to the quality index have an autocorrelation of {correlation:.2f}, which "
            "points to noise in the shares. That inflates 'variance' and biases the third stage, "
            "and no standard error allows for it. "
            + ("Use longer periods." if data.choice.noisy else 'Try errors = "sales".')
        )
    if not 0 <= values["in_market"].min() <= values["in_market"].max() <= 1 + 1e-9:
        yield (
            "The share of households in the market leaves [0, 1]. Estimate or fix "
            "'participation', and check 'market_size'."
        )
    finer = replace(data.interval, size=data.interval.size * 5 // 4)
    curve = solve_threshold(data.spec.process, estimates, finer)
    if (error := np.abs(curve(quality) - values["threshold"]).max()) > _TOLERATED_ERROR:
        yield (
            f"A finer grid moves the reservation value by {error:.1e}. Raise 'nodes' above "
            f"{data.interval.size}."
        )
