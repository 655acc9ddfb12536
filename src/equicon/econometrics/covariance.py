"""Parts of a sandwich covariance, which has no number for a parameter that is not identified."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc

from equicon.data.values.identifiers import joint_codes
from equicon.econometrics.linear import group_sums
from equicon.program import Array

_SINGULAR = 1e-8


def influence(slopes: Array, units: Array | None = None) -> Array:
    """The least-squares inverse of `slopes`, with NaN in the rows of unidentified parameters.

    A column counts as zero if a change of one of its `units` moves next to nothing.
    """
    if not slopes.size:
        return np.empty(slopes.shape[::-1])
    sizes = np.linalg.norm(slopes, axis=0)
    dead = sizes == 0 if units is None else sizes * units <= _SINGULAR
    sizes = np.where(dead, np.inf, sizes)
    padding = np.zeros((max(slopes.shape[1] - len(slopes), 0), slopes.shape[1]))
    left, values, right = np.linalg.svd(np.vstack([slopes / sizes, padding]), full_matrices=False)
    regular = values > _SINGULAR
    inverse = (right[regular].T / values[regular]) @ left[: len(slopes), regular].T / sizes[:, None]
    inverse[np.linalg.norm(right[~regular], axis=0) > 1e-4] = np.nan
    return np.asarray(inverse)


def clustered(scores: Array, clusterings: Sequence[Array]) -> Array:
    """Scores summed within clusters, so that their Gram matrix is their covariance."""
    if len(clusterings) < 2:
        return group_sums(scores, clusterings[0]) if clusterings else scores
    # Two ways, as in Cameron, Gelbach and Miller (2011): negative eigenvalues count as zero.
    a, b, twice = (group_sums(scores, codes) for codes in (*clusterings, joint_codes(*clusterings)))
    values, vectors = np.linalg.eigh(a.T @ a + b.T @ b - twice.T @ twice)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).T)


def hotelling_tail(statistic: float, freedom: int, count: int) -> float:
    """The p value of a Wald statistic whose covariance comes from `count` independent scores."""
    return float(betainc(max(count - freedom, 1) / 2, freedom / 2, count / (count + statistic)))
