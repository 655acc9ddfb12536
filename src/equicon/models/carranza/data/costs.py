"""Marginal costs and the markup: p_jt = x_j η_t + 1/α + error (19), and the trends in η (25)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from equicon.data.formulas.design import Design
from equicon.data.markets.panel import Panel
from equicon.demand.reweighting import observation_weights
from equicon.econometrics.covariance import clustered
from equicon.econometrics.linear import dependent_columns, group_sums, scaled_inverse
from equicon.errors import InputError
from equicon.program import Array


@dataclass(frozen=True)
class Line:
    """A straight line fitted by least squares."""

    #: The intercept and the slope.
    coefficients: Array
    covariance: Array
    #: The standard deviation of the errors.
    spread: float

    @staticmethod
    def fit(x: Array, y: Array, weights: Array) -> Line:
        """The line through at least three points."""
        terms = np.column_stack([np.ones(len(x)), x])
        inverse = scaled_inverse(terms * weights[:, None] ** 0.5)
        coefficients = inverse @ (y * weights**0.5)
        variance = float(weights @ (y - terms @ coefficients) ** 2 / (len(x) - 2))
        return Line(coefficients, variance * inverse @ inverse.T, variance**0.5)

    def __call__(self, x: Array) -> Array:
        """The line's values."""
        return np.asarray(self.coefficients[0] + self.coefficients[1] * x)


class PricingRegression:
    """The regression of prices on each period's characteristics, at any markup."""

    def __init__(
        self, panel: Panel, terms: Design, prices: Array, clusterings: list[Array]
    ) -> None:
        self._prices, self._terms = prices, terms.matrix
        self._codes = panel.markets.codes
        weights = observation_weights(panel.table, "pricing", len(self._codes))
        #: Each row's weight in its period's η.
        self._influence = np.empty(terms.matrix.shape)
        for period, label in enumerate(panel.markets.labels):
            at = self._codes == period
            for column in dependent_columns(terms.matrix[at]):
                raise InputError(
                    f"{panel.table.name}: in period {label}, the cost of '{terms.names[column]}' "
                    "cannot be told from that of the other terms. Leave it out of 'costs'."
                )
            root = weights[at, None] ** 0.5
            self._influence[at] = scaled_inverse(terms.matrix[at] * root).T * root
        rest = self._residual(np.ones(len(weights)))
        if np.abs(rest).max() < 1e-8:
            raise InputError(
                "The terms of 'costs' add up to a constant, so the markup cannot be told from "
                "the cost. Leave one out."
            )
        self._markup_influence = weights * rest / (weights @ rest**2)
        #: The least-squares markup, 1/α.
        self.markup = float(self._markup_influence @ self._prices)
        scores = (self._markup_influence * self.errors(self.markup))[:, None]
        #: Its robust or clustered variance.
        self.variance = float((clustered(scores, clusterings) ** 2).sum())

    def costs(self, markup: float) -> Array:
        """η, by period and term."""
        return self._coefficients(self._prices - markup)

    def errors(self, markup: float) -> Array:
        """The unobserved cost of each row."""
        return self._residual(self._prices - markup)

    def cost_variances(self, markup: float, markup_variance: float) -> Array:
        """The variances of η, with the part that is due to the markup."""
        own = group_sums((self._influence * self.errors(markup)[:, None]) ** 2, self._codes)
        return np.asarray(own + markup_variance * group_sums(self._influence, self._codes) ** 2)

    def _coefficients(self, values: Array) -> Array:
        return group_sums(self._influence * values[:, None], self._codes)

    def _residual(self, values: Array) -> Array:
        fitted = (self._coefficients(values)[self._codes] * self._terms).sum(axis=1)
        return np.asarray(values - fitted)
