"""Murphy and Topel's standard errors (Section 4.4), and the check on the approximation.

The three steps maximise the three factors of one likelihood: brand given size, prices, and size
given prices. Their scores are therefore uncorrelated, and with H the third step's information,
V_k the covariance of step k and C_k the derivative of the third step's score in its parameters,

    V = H⁻¹ + H⁻¹ (C₁ V₁ C₁′ + C₂ V₂ C₂′) H⁻¹.

C₁ includes the way in which the first step moves the second.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from equicon.econometrics.restrictions import free_directions
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.data.dynamics import Dynamics, HouseholdType
from equicon.models.hendel_nevo.data.grid import SIZE_EFFECTS
from equicon.models.hendel_nevo.equations.bellman import (
    bellman_jacobians,
    solve_bellman,
    weekly_values,
)
from equicon.models.hendel_nevo.equations.likelihood import by_visit, likelihood_gradient
from equicon.program import Array
from equicon.solvers import ReducedGradient

_STEP = 2e-7


class Slopes(NamedTuple):
    """The derivatives of one type's log-likelihood, along the solution of its Bellman equation."""

    theta: Array
    #: By size and week, with the polynomial's terms held, and by term and week.
    inclusive: Array
    terms: Array
    #: In `HouseholdType.projections`, which hold the beliefs.
    projections: Array


def slopes(kind: HouseholdType, theta: Array, value: Array) -> Slopes:
    """Those derivatives at a type's parameters and the value function that goes with them."""
    gradient = likelihood_gradient(kind, theta, value)
    in_theta, transition = bellman_jacobians(kind, theta, value)
    in_value = (kind.terms @ gradient.future.T).ravel()
    weights = np.linalg.solve(np.eye(len(transition)) - transition.T, in_value)
    return Slopes(
        gradient.theta.sum(axis=1) + weights @ in_theta,
        gradient.theta[SIZE_EFFECTS:][: len(kind.inclusive)],
        value @ gradient.future,
        weights.reshape(kind.shape) @ weekly_values(kind, theta, value).mT,
    )


def _nearby(kind: HouseholdType, theta: Array, value: Array) -> list[tuple[Array, Array]]:
    """The parameters and the value function after a short step in each parameter."""
    in_theta, transition = bellman_jacobians(kind, theta, value)
    tangents = np.linalg.solve(np.eye(len(transition)) - transition, in_theta).T
    moves = zip(_STEP * np.eye(len(theta)), _STEP * tangents, strict=True)
    return [(theta + step, value + tangent.reshape(value.shape)) for step, tangent in moves]


class ScoreSlopes(NamedTuple):
    """The third step's score, and its derivatives, which have a column for each element."""

    score: Array
    #: In the free parameters of the third step: the log-likelihood's Hessian.
    own: Array
    #: In the first step's coefficients.
    first: Array
    #: How the independent errors of the second step move it. Each row is one error.
    second: Array


def score_slopes(data: Data, theta: Array, value: Array) -> ScoreSlopes:
    """Those derivatives, by differences of the exact gradient."""
    dynamics, inclusive_slopes = data.dynamics, data.brands.inclusive_slopes()
    weeks = np.unique(data.scanner.periods, return_inverse=True)[1]
    score, own, first, prices, visits = [], [], [], [], []
    for kind, regression, parameters, *point in zip(
        dynamics.types, dynamics.regressions, data.dynamic_parameters, theta, value, strict=True
    ):
        free = np.flatnonzero([not parameter.fixed for parameter in parameters])
        basis, rate, seen = kind.basis, kind.visit_rate, dynamics.seen[kind.history.visit]
        in_values = _derivative(basis.terms, seen, np.eye(seen.shape[1]))
        moves = np.eye(kind.process.size).reshape(-1, *kind.process.shape)
        in_process = rate * _derivative(basis.expectation, kind.process, moves)
        visiting = np.stack([basis.expectation(kind.process), -basis.fit])
        visiting *= np.sqrt(rate * (1 - rate) / kind.history.chances_to_visit)
        # Households face the same prices, so the second step's errors are summed within a week.
        influence, here, nearby = (
            regression.influence(weeks),
            slopes(kind, *point),
            _nearby(kind, *point),
        )
        score.append(here.theta[free])
        own.append(np.empty((len(free), len(free))))
        visits.append(np.empty(len(free)))
        for at, parameter in enumerate(free):
            there = slopes(kind, *nearby[parameter])
            cross = Slopes(*((b - a) / _STEP for a, b in zip(here, there, strict=True)))
            process = np.tensordot(in_process, cross.projections[0]).reshape(kind.process.shape)
            inclusive = regression.pull_back(process)
            by_week = cross.inclusive + (in_values * cross.terms).sum(axis=1)
            np.add.at(inclusive, kind.history.visit, by_week.T)
            first.append(inclusive.ravel() @ inclusive_slopes)
            prices.append(np.tensordot(influence, process))
            own[-1][at], visits[-1][at] = cross.theta[free], np.vdot(cross.projections, visiting)
    hessian, count = block_diag(*own), len(first)
    second = np.vstack(
        [np.reshape(prices, (count, weeks.max() + 1)).T, block_diag(*(v[None] for v in visits))]
    )
    return ScoreSlopes(
        np.concatenate(score),
        (hessian + hessian.T) / 2,
        np.reshape(first, (count, inclusive_slopes.shape[1])).T,
        second,
    )


def _derivative(polynomial: Callable[[Array], Array], at: Array, moves: Array) -> Array:
    """A polynomial's slope along each of some moves, by central differences."""
    changes = [polynomial(at + move) - polynomial(at - move) for move in 1e-3 * moves]
    return np.asarray(np.array(changes) / 2e-3)


def third_step_covariance(
    data: Data, theta: Array, value: Array, reduced: ReducedGradient
) -> pd.DataFrame:
    """H⁻¹, with NaN for the parameters that the data leave open.

    A parameter at a bound counts as known, unless it is a cost of storage. The two costs are nearly
    collinear, so chance often takes one to its bound, and the other is no better known for that.
    """
    system = reduced.system
    names, units = np.array(system.names, object), system.units
    information, counted = reduced.hessian.copy(), ~reduced.at_bound
    for kind, own in enumerate(data.dynamic_names):
        costs = np.isin(names, own[1:SIZE_EFFECTS])
        if reduced.at_bound[costs].any():
            # The score is not zero at a bound, so the Hessian there need not be positive definite.
            counted |= costs
            at = np.flatnonzero(np.isin(names, own))
            scores = _scores(data.dynamics.types[kind], theta[kind], value[kind])
            scores = scores[[own.index(name) for name in names[at]]] * units[at, None]
            information[np.ix_(at, at)] = scores @ scores.T
    basis = free_directions(reduced, names[counted].tolist())
    basis = np.eye(counted.sum()) if basis is None else basis
    values, vectors = np.linalg.eigh(basis.T @ information[np.ix_(counted, counted)] @ basis)
    vectors, regular = basis @ vectors, values > max(reduced.flat_below, 1e-5)
    inverse = vectors[:, regular] / values[regular] @ vectors[:, regular].T
    open_ = np.flatnonzero(np.linalg.norm(vectors[:, ~regular], axis=1) > 1e-3)
    inverse[open_, open_] = np.nan
    names, units = names[counted], units[counted]
    return pd.DataFrame(inverse * np.outer(units, units), names, names)


def _scores(kind: HouseholdType, theta: Array, value: Array) -> Array:
    """By parameter and visit, the slope of the log chance of the choice, given the earlier ones."""
    moved = np.stack([by_visit(kind, *point) for point in _nearby(kind, theta, value)])
    return np.asarray((moved - by_visit(kind, theta, value)) / _STEP)


def murphy_topel(data: Data, cross: ScoreSlopes, own: pd.DataFrame) -> pd.DataFrame:
    """The covariance of the first and third steps' parameters, given the third's `own`, H⁻¹."""
    brands, count = data.brands, len(data.brands.free)
    follows = np.nan_to_num(own.reindex(data.free_names).to_numpy())
    moves = np.hstack([np.eye(len(cross.first), count), cross.first @ follows])
    covariance = moves.T @ brands.logit.covariance_times(moves)
    errors = cross.second @ follows
    covariance[count:, count:] += own.to_numpy() + errors.T @ errors
    lost = np.isnan(np.diag(covariance))
    covariance[lost] = covariance[:, lost] = np.nan
    labels = [*brands.free, *own.index]
    return pd.DataFrame((covariance + covariance.T) / 2, labels, labels)


def finer_shift(data: Data, theta: Array, value: Array, own: pd.DataFrame) -> pd.Series[float]:
    """How far a finer approximation moves each estimate: one Newton step from the estimates."""
    grid = data.dynamics.grid
    finer = replace(
        grid,
        steps=2 * grid.steps,
        smoothing=grid.smoothing / 2,
        shock_nodes=grid.shock_nodes + 3,
        inventory_degree=grid.inventory_degree + 4,
        capacity=grid.capacity + 1,
    )
    dynamics = replace(data.dynamics, grid=finer, price_degree=min(data.spec.price_degree + 1, 3))
    return newton_shift(data, dynamics, theta, value, own)


def newton_shift(
    data: Data, dynamics: Dynamics, theta: Array, value: Array, own: pd.DataFrame
) -> pd.Series[float]:
    """The step from `theta`, within its bounds, toward the maximum under other `dynamics`."""
    parameters = [parameter for by_type in data.dynamic_parameters for parameter in by_type]
    at = pd.Index([parameter.name for parameter in parameters]).get_indexer(own.index)
    scores = []
    for old, new, values, start in zip(
        data.dynamics.types, dynamics.types, theta, value, strict=True
    ):
        solved = solve_bellman(new, values, new.refitted(old, start))
        scores.append(slopes(new, values, solved).theta)
    score = np.concatenate(scores)[at]
    room = (np.array([[p.lower, p.upper] for p in parameters]).T - theta.ravel())[:, at]
    inverse = np.nan_to_num(own.to_numpy())
    step = inverse @ score
    excess = step - np.clip(step, *room)
    held = np.flatnonzero(excess)
    step -= inverse[:, held] @ np.linalg.lstsq(inverse[np.ix_(held, held)], excess[held])[0]
    return pd.Series(step, own.index)
