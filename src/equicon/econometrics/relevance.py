"""Whether the instruments move the endogenous terms, and tell the parameters apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from equicon.econometrics.covariance import hotelling_tail
from equicon.econometrics.gmm import Gmm
from equicon.econometrics.linear import gram_root, scaled_inverse
from equicon.program import Array

_SPANNED = 1e-7


class FirstStage(NamedTuple):
    """The regression of one column on the excluded instruments, after the included ones."""

    #: The robust or clustered Wald statistic, over its degrees of freedom.
    f_statistic: float
    p_value: float
    partial_r_squared: float


def is_instrument(basis: Array, columns: Array) -> Array:
    """Which columns lie in the span of the instruments, whose orthonormal basis is given."""
    rest = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return np.asarray(rest <= _SPANNED * np.linalg.norm(columns, axis=0))


def first_stages(
    gmm: Gmm, included: Array, columns: Array, *, conditional: bool
) -> list[FirstStage]:
    """The first stage of each endogenous column.

    Args:
        gmm: The instruments and the clusters.
        included: The exogenous regressors, which are among the instruments.
        columns: The endogenous regressors. For a nonlinear parameter that is the derivative of ξ.
        conditional: Whether to take out first what the other columns' fitted values explain
            (Sanderson and Windmeijer 2016). That asks whether a parameter can be told from the
            others, and not only whether the instruments move its column.
    """
    rotation = np.linalg.qr(gmm.basis.T @ included, mode="complete")[0]
    own, excluded = np.split(gmm.basis @ rotation, [included.shape[1]], axis=1)
    columns = columns - own @ (own.T @ columns)
    explained, count = excluded.T @ columns, columns.shape[1]
    freedom = excluded.shape[1] - (count - 1) * conditional
    found = []
    for at in range(count if freedom > 0 else 0):
        column, others = columns[:, at], np.arange(count) != at
        if conditional:
            slopes = scaled_inverse(explained[:, others]) @ explained[:, at]
            column = column - columns[:, others] @ slopes
        fitted = excluded.T @ column
        scores = gmm.clustered(excluded * (column - excluded @ fitted)[:, None])
        root = np.linalg.pinv(gram_root(scores))
        wald = float(((fitted @ root) ** 2).sum()) if root.any() else np.inf * fitted.any()
        wald = float(np.nan_to_num(wald, posinf=1e300))
        share = float(fitted @ fitted / (column @ column)) if column.any() else 0.0
        p_value = hotelling_tail(wald, freedom, gmm.sample_size)
        found.append(FirstStage(wald / freedom, p_value, share))
    return found
