"""Linear algebra of regressions: absorbed effects and collinearity."""

from __future__ import annotations

import numpy as np

from equicon.program import Array

_COLLINEAR = 1e-9
# A Gram matrix whose scaled eigenvalues all exceed this has lost few digits.
_WELL_CONDITIONED = 1e-6


def group_sums(values: Array, groups: Array) -> Array:
    """The sum of each column within each group."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def demeaned(values: Array, effects: list[Array]) -> Array:
    """What is left of each column once any number of fixed effects is absorbed."""
    if not effects or not values.size:
        return values
    columns = values.reshape(len(values), -1)
    if len(effects) == 1:
        groups = effects[0]
        means = group_sums(columns, groups) / np.bincount(groups)[:, None]
        return np.asarray(columns - means[groups]).reshape(values.shape)
    left = [column - sum(effect_values(column, effects)) for column in columns.T]
    return np.column_stack(left).reshape(values.shape)


def effect_values(values: Array, effects: list[Array]) -> list[Array]:
    """Each row's fitted value of each effect. All effects but the first have a mean of zero."""
    if len(effects) == 1:
        return [values - demeaned(values, effects)]
    from scipy.sparse import csr_array, hstack
    from scipy.sparse.linalg import lsmr

    rows = np.arange(len(values))
    dummies = hstack([csr_array((np.bincount(g)[g] ** -0.5, (rows, g))) for g in effects]).tocsr()
    exact = {"atol": 1e-15, "btol": 1e-15, "conlim": 0, "maxiter": 100 * dummies.shape[1]}
    ends = np.cumsum([g.max() + 1 for g in effects])
    parts = np.split(lsmr(dummies, values, **exact)[0], ends[:-1])
    first, *rest = (
        (part * np.bincount(g) ** -0.5)[g] for part, g in zip(parts, effects, strict=True)
    )
    return [first + sum(part.mean() for part in rest), *(part - part.mean() for part in rest)]


def gram_root(matrix: Array) -> Array:
    """A triangle whose columns have the lengths and angles of those of a tall matrix."""
    gram = matrix.T @ matrix
    sizes = np.sqrt(np.diag(gram))
    if np.isfinite(gram).all() and sizes.all():
        scaled = gram / np.outer(sizes, sizes)
        if np.linalg.eigvalsh(scaled).min(initial=1.0) > _WELL_CONDITIONED:
            return np.asarray(np.linalg.cholesky(scaled).T * sizes)
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def dependent_columns(matrix: Array, sizes: Array | None = None) -> dict[int, list[int]]:
    """Each column that earlier ones span, with those among them that it is made of.

    `sizes` are the columns' norms before any effects were absorbed.
    """
    sizes = np.linalg.norm(matrix, axis=0) if sizes is None else sizes
    scaled = gram_root(matrix) / np.where(sizes > 0, sizes, 1.0)
    basis = np.empty(scaled.shape[::-1])
    kept: list[int] = []
    dependent: dict[int, list[int]] = {}
    for at, column in enumerate(scaled.T):
        rest, known = column, basis[: len(kept)]
        for _ in range(2):
            rest = rest - (known @ rest) @ known
        if (length := np.linalg.norm(rest)) > _COLLINEAR:
            basis[len(kept)] = rest / length
            kept.append(at)
        else:
            parts = np.linalg.lstsq(scaled[:, kept], column)[0]
            dependent[at] = [k for k, part in zip(kept, parts, strict=True) if abs(part) > 1e-6]
    return dependent


def scaled_inverse(matrix: Array, sizes: Array | None = None) -> Array:
    """The least-squares inverse of a matrix whose columns may differ greatly in size.

    `sizes` are the columns' norms before any means were taken out. A column of which that left
    only rounding errors counts as zero.
    """
    left = np.linalg.norm(matrix, axis=0)
    left = np.where(left > (0.0 if sizes is None else _COLLINEAR * sizes), left, np.inf)
    return np.asarray(np.linalg.pinv(matrix / left, rcond=1e-12) / left[:, None])


def winsorised(values: Array) -> Array:
    """The values, with outliers moved in to three times the central 90% range from the median.

    Nothing moves in ordinary data, nor in a column that is nearly all one value.
    """
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    reach = 3 * (high - low) or np.inf
    return np.asarray(np.clip(values, middle - reach, middle + reach))
