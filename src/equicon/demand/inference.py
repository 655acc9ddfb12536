"""From a solved GMM program to estimates, standard errors and Hansen's test."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from equicon.demand.data import ProductData
from equicon.econometrics.gmm import Gmm
from equicon.econometrics.linear import effect_values
from equicon.econometrics.restrictions import restricted_influence, vanished
from equicon.estimation.run import Estimate
from equicon.program import Array, Expression, Program
from equicon.solvers import Solution


def outcome_of(solution: Solution) -> Array:
    """What is regressed on the concentrated linear terms: each row's, and then each row's cost."""
    system = solution.system
    return np.concatenate([system.evaluate(part, solution.x) for part in _outcomes(system.program)])


def _outcomes(program: Program) -> list[Expression]:
    return [
        program.outputs[name] for name in ("outcome", "cost_outcome") if name in program.outputs
    ]


class Sensitivity:
    """How the estimates move with the moments. Parameters at a bound count as known."""

    def __init__(self, gmm: Gmm, solution: Solution, weights: Array) -> None:
        system, reduced = solution.system, solution.reduced
        assert reduced is not None
        self._gmm, self._solution, self._weights = gmm, solution, weights
        names, units, self._tangents = reduced.interior
        self.names = [*gmm.names, *names]
        self._units = np.r_[np.full(len(gmm.names), np.inf), units]
        self._extra = gmm.extra_moments(system.program)
        own = gmm.slopes(np.hstack([self._along(part) for part in _outcomes(system.program)]))
        searched = (m.root_weight * np.atleast_2d(self._along(m.value).T) for m in self._extra)
        further = (np.pad(rows, ((0, 0), (len(gmm.names), 0))) for rows in searched)
        self._weighted = np.vstack([weights @ own, *further])
        #: The derivatives of the moments of ξ in the parameters, without any sigma at zero.
        self.slopes = own[:, ~vanished(self._weighted, reduced)]

    def shift(self, change: Array) -> pd.Series[float]:
        """The first-order change in the estimates if the outcome of each row changes so."""
        return pd.Series(self._from_moments @ (self._gmm.basis.T @ change), self.names)

    def covariance(self, residuals: Array) -> pd.DataFrame:
        """The robust or clustered sandwich."""
        system, x = self._solution.system, self._solution.x
        noise = block_diag(np.empty((0, 0)), *(m.weighted_noise(system, x) for m in self._extra))
        # Centring changes nothing unless further moments pull on the estimates. PyBLP centres.
        centred = any(moment.noise for moment in self._extra)
        sampled = self._from_moments @ self._gmm.contributions(residuals, centred=centred).T
        moves = np.column_stack([sampled, self._inverse[:, self._gmm.size :] @ noise])
        return pd.DataFrame(moves @ moves.T, self.names, self.names)

    @property
    def _from_moments(self) -> Array:
        return np.asarray(-self._inverse[:, : self._gmm.size] @ self._weights)

    @cached_property
    def _inverse(self) -> Array:
        assert self._solution.reduced is not None
        return restricted_influence(self._weighted, self._units, self._solution.reduced)

    def _along(self, expression: Expression) -> Array:
        return self._solution.system.differentiate(expression, self._solution.x, self._tangents)


def regressed(
    gmm: Gmm, solution: Solution, weights: Array
) -> tuple[dict[str, float], Array, Array]:
    """Every parameter at a point, with the concentrated ones, and the outcome and its residuals."""
    beta, xi = gmm.regress(outcome := outcome_of(solution), weights)
    linear = dict(zip(gmm.names, beta.tolist(), strict=True))
    return linear | dict(Estimate.of(solution).params), outcome, xi


def infer(data: ProductData, solution: Solution, weights: Array, efficient: bool) -> Estimate:
    """The estimate of a step that used these weights."""
    gmm = data.joint_gmm
    found, outcome, xi = regressed(gmm, solution, weights)
    estimate = Estimate(
        solution,
        {name: found[name] for name in data.parameter_names} | found,
        objective=solution.objective * (1.0 if efficient else data.outcome_scale**2),
        state={"weights": weights},
    )
    if not solution.converged:
        return estimate
    sensitivity = Sensitivity(gmm, solution, weights)
    best = weights if efficient else gmm.efficient_weights(xi)
    estimate = replace(
        estimate,
        covariance=sensitivity.covariance(xi),
        rows=_rows(data, solution, found, outcome, xi),
        hansen_j=partial(gmm.hansen_j, sensitivity.slopes, best),
    )
    return with_hansen_j(estimate, xi)


def with_hansen_j(estimate: Estimate, *residuals: Array) -> Estimate:
    """The estimate with its test of these residuals in its details, if there is one to make."""
    if estimate.hansen_j and (test := estimate.hansen_j(*residuals)):
        return estimate.adding(hansen_j=test)
    details = {key: value for key, value in estimate.details.items() if key != "hansen_j"}
    return replace(estimate, details=details)


def _rows(
    data: ProductData, solution: Solution, params: dict[str, float], outcome: Array, errors: Array
) -> pd.DataFrame:
    """Each row's mean utility and ξ, the values of absorbed effects, and marginal cost and ω."""
    index, terms, system = data.panel.table.frame.index, data.linear_terms, solution.system
    parts, xi = terms.matrix * [params[name] for name in terms.names], errors[: len(index)]
    utility = outcome[: len(index)] + parts[:, data.is_searched].sum(axis=1)
    columns = {"mean_utility": utility, "xi": xi}
    if data.spec.absorb:
        effects = effect_values(utility - parts.sum(axis=1) - xi, data.effects)
        for term, values in zip(data.spec.absorb.split("+"), effects, strict=True):
            columns[f"effect[{term.strip()}]"] = values
    if len(errors) > len(index):
        cost = system.evaluate(system.program.outputs["cost"], solution.x)
        columns |= {"cost": cost, "omega": errors[len(index) :]}
    return pd.DataFrame(columns, index)
