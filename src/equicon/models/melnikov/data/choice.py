"""The first stage: what to buy, given that one buys (3.25).

    log(s_jt / s_t) = x_jt b + ρ log s_j|g + (effects) − r_t + ξ_jt

The period effects are the quality index r. They are found up to a level, which is set so that the
other effects average zero, and they are linear in the coefficients.

If ξ is an error in recorded sales, as in section 4, consumers never see it and the period effects
are the index plus noise. The index is then built from its definition, as in the paper's note 6.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from equicon.econometrics.linear import demeaned, effect_values, scaled_inverse
from equicon.errors import InputError
from equicon.models.melnikov.data.products import Products
from equicon.program import Array

# Twice a log likelihood ratio is clear evidence beyond this, in a series of at least this length.
_CLEAR, _FEWEST_MOVES = 10.0, 20


@dataclass(frozen=True)
class ConditionalChoice:
    """The first stage's estimates, and how its results depend on its coefficients b."""

    coefficients: Array
    #: The GMM weights of the last step, and the efficient ones where they exist.
    weights: Array
    efficient_weights: Array | None
    #: Each of these has the outcome's column and then the terms': multiply it by (1, −b).
    moment_parts: Array
    residual_parts: Array
    quality_parts: Array
    #: The share of households that buys in each period, which the third stage has to match.
    sales: Array
    #: Whether ξ is taken for an error in recorded sales.
    noisy: bool = False

    def residuals(self, coefficients: Array | None = None) -> Array:
        """ξ for each row."""
        return self._combined(self.residual_parts, coefficients)

    def quality(self, coefficients: Array | None = None) -> Array:
        """The quality index of each period."""
        return self._combined(self.quality_parts, coefficients)

    def _combined(self, parts: Array, coefficients: Array | None) -> Array:
        b = self.coefficients if coefficients is None else coefficients
        return np.asarray(parts[:, 0] - parts[:, 1:] @ b)


def estimate_choice(data: Products) -> ConditionalChoice:
    """Linear GMM with period effects, within the bounds on the coefficients."""
    panel, gmm = data.panel, data.gmm
    relative = panel.shares / panel.total(panel.shares)[panel.markets.codes]
    columns = np.column_stack([np.log(relative), data.linear_terms.matrix])
    within = demeaned(columns, data.effects)
    moments = gmm.basis.T @ within
    weights, efficient = np.eye(gmm.size), None
    for _ in range(data.spec.steps):
        weights = weights if efficient is None else efficient
        b = _least_squares(data, weights @ moments)
        residuals = within[:, 0] - within[:, 1:] @ b
        efficient = gmm.efficient_weights(residuals) if gmm.size else None
    quality = -_period_effects(data, columns - within)
    return ConditionalChoice(
        b, weights, efficient, moments, within, quality, panel.total(panel.shares)
    )


def without_noise(data: Products, choice: ConditionalChoice) -> ConditionalChoice:
    """The first stage with an index and total sales that errors in recorded sales do not bias."""
    panel, b = data.panel, choice.coefficients
    codes, nested = panel.markets.codes, data.nests is not None
    recorded = np.log(panel.shares / choice.sales[codes])

    def fitted(b: Array) -> tuple[Array, Array]:
        rho = b[-1] if nested else 0.0
        utility = recorded + choice.quality(b)[codes] - choice.residuals(b)
        utility -= rho * data.linear_terms.matrix[:, -1] if nested else 0.0
        return logit_shares(utility, codes, data.nests, rho)

    relative, quality = fitted(b)
    steps = np.diag([1e-4 * p.unit for p in data.choice_parameters])
    slopes = [(fitted(b + h)[1] - fitted(b - h)[1]) / (2 * h.sum()) for h in steps]
    slope = np.reshape(slopes, (len(b), len(quality))).T
    # The log of a sum of noisy sales is biased upward, but a weighted mean of their logs is not.
    # With the fitted shares as weights it does not move, to first order, with the estimates.
    sales = np.exp(panel.total(relative * np.log(panel.shares / relative)))
    parts = np.column_stack([quality - slope @ b, -slope])
    return replace(choice, quality_parts=parts, sales=sales, noisy=True)


def shows_noise(data: Products, choice: ConditionalChoice) -> bool:
    """Whether ξ is clearly an error of recording rather than quality.

    The index must be much smoother without it, and total sales must agree. What ξ adds to the
    period effects moves them one for one if it is noise, and like the rest of the index otherwise.
    """
    later, clean = data.follows[1:], without_noise(data, choice)
    sales, index, added = (
        np.diff(series)[later]
        for series in (np.log(choice.sales), clean.quality(), choice.quality() - clean.quality())
    )

    def unexplained(y: Array, x: Array) -> float:
        terms = np.column_stack([np.ones(len(x)), x])
        return float(np.sum((y - terms @ np.linalg.lstsq(terms, y)[0]) ** 2)) + 1e-12

    smoother = np.log((np.var(index + added) + 1e-12) / (np.var(index) + 1e-12))
    agree = np.log(unexplained(sales, index + added) / unexplained(sales - added, index))
    moves = len(sales)
    return bool(moves >= _FEWEST_MOVES and moves * smoother > _CLEAR and moves * agree > -_CLEAR)


def logit_shares(
    utility: Array, markets: Array, nests: Array | None, rho: float
) -> tuple[Array, Array]:
    """Each product's share among buyers, and each market's quality index (3.6)."""
    nests, rho = (markets, 0.0) if nests is None else (nests, rho)
    nest_value = (1 - rho) * _logsumexp(utility / (1 - rho), nests)
    market_of = np.zeros(len(nest_value), int)
    market_of[nests] = markets
    quality = _logsumexp(nest_value, market_of)
    within = (utility - nest_value[nests]) / (1 - rho)
    return np.exp(within + nest_value[nests] - quality[markets]), quality


def _logsumexp(values: Array, groups: Array) -> Array:
    total = np.full(groups.max() + 1, -np.inf)
    np.logaddexp.at(total, groups, values)
    return total


def _least_squares(data: Products, moments: Array) -> Array:
    parameters = data.choice_parameters
    free = np.array([not p.fixed for p in parameters], bool)
    b = np.array([p.start * p.fixed for p in parameters], float)
    lower, upper = np.array([(p.lower, p.upper) for p in parameters]).reshape(-1, 2)[free].T
    slopes, target = moments[:, 1:][:, free], moments[:, 0] - moments[:, 1:] @ b
    if free.any():
        b[free] = scaled_inverse(slopes) @ target
    if ((b[free] < lower) | (b[free] > upper)).any():
        from scipy.optimize import lsq_linear

        b[free] = lsq_linear(slopes, target, (lower, upper), method="bvls", tol=1e-14).x
    return b


def _period_effects(data: Products, fitted: Array) -> Array:
    """The periods' part of columns that are sums of all the effects."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    rows = np.arange(len(fitted))
    dummies = [csr_array((np.ones(len(g)), (rows, g))) for g in data.effects]
    periods = dummies[0]
    for other in dummies[1:]:
        count, part = connected_components((periods.T @ other) @ (other.T @ periods))
        if count > 1:
            labels = data.panel.markets.labels
            raise InputError(
                f'With absorb = "{data.spec.absorb}", nothing links period {labels[0]} to period '
                f"{labels[int((part != part[0]).argmax())]}, so their quality cannot be compared. "
                "Absorb only effects that recur across periods and regions."
            )
    first = np.unique(data.panel.markets.codes, return_index=True)[1]
    return np.column_stack([effect_values(column, data.effects)[0][first] for column in fitted.T])
