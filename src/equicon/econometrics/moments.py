"""Weights and sandwich covariances for a program's own moment conditions or squared residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from equicon.econometrics.linear import gram_root
from equicon.econometrics.restrictions import restricted_influence
from equicon.program import Array
from equicon.solvers import Solution


def contributions(solution: Solution) -> Array:
    """Each observation's centred part of the moments, over the root of their number."""
    system, conditions = solution.system, solution.system.program.conditions
    assert conditions is not None
    rows = conditions.observation
    parts = np.hstack(
        [
            system.evaluate(part, solution.x, (rows, *sets)).reshape(len(rows), -1)
            for part, sets in zip(conditions.contributions, conditions.sets, strict=True)
        ]
    )
    return np.asarray((parts - parts.mean(axis=0)) / len(rows) ** 0.5)


def efficient_weights(solution: Solution) -> Array | None:
    """A root of the inverse covariance of the moments, or None if that is singular."""
    parts = contributions(solution)
    sizes = np.linalg.norm(parts, axis=0)
    if not sizes.all():
        return None
    _, values, vectors = np.linalg.svd(gram_root(parts) / sizes, full_matrices=False)
    if len(values) < len(sizes) or values[-1] <= 1e-8 * values[0]:
        return None
    return np.asarray(vectors / values[:, None] / sizes)


def sandwich_covariance(solution: Solution) -> pd.DataFrame:
    """The robust covariance of GMM or of least squares. Parameters at a bound count as known."""
    system, reduced, program = solution.system, solution.reduced, solution.system.program
    assert reduced is not None
    names, units, tangents = reduced.interior
    slopes = system.residual_slopes(solution.x, tangents)
    inverse = restricted_influence(slopes, units, reduced)
    # Outside moments come last, and are measured in their own standard deviations.
    own, outside = np.split(inverse, [len(slopes) - len(program.outside_moments)], axis=1)
    if program.conditions is None:
        moves = own * system.residual_values(solution.x)[: own.shape[1]]
    else:
        weights = np.eye(own.shape[1]) if program.weights is None else program.weights
        moves = own @ weights @ contributions(solution).T
    return pd.DataFrame(moves @ moves.T + outside @ outside.T, names, names)
