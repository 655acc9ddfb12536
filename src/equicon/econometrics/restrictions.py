"""Standard errors where a sigma ends at zero, or where restrictions bind."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from equicon.econometrics.covariance import influence
from equicon.econometrics.linear import scaled_inverse
from equicon.program import Array
from equicon.solvers import ReducedGradient
from equicon.solvers.optimality.active_set import ActiveSet


def vanished(slopes: Array, reduced: ReducedGradient) -> Array:
    """Which columns are those of a sigma at zero, if the searched parameters' come last.

    The objective is curved there, but to first order such a sigma does no more than its mean
    coefficient. It has no standard error, and must not cost the other parameters theirs.
    """
    interior = ~reduced.at_bound
    zero = np.r_[np.zeros(slopes.shape[1] - interior.sum(), bool), reduced.at_zero[interior]]
    if zero.any():
        at, others = interior & reduced.at_zero, slopes[:, ~zero]
        rest = slopes[:, zero] - others @ scaled_inverse(others) @ slopes[:, zero]
        apart = np.linalg.norm(rest, axis=0) * reduced.system.units[at]
        zero[zero] = apart**2 < 1e-6 * np.diag(reduced.hessian)[at]
    return np.asarray(zero)


def restricted_influence(slopes: Array, units: Array, reduced: ReducedGradient) -> Array:
    """`influence`, where the last columns are those of the searched parameters off their bounds."""
    searched = np.array(reduced.system.names, object)[~reduced.at_bound]
    names = [*[""] * (len(units) - len(searched)), *searched]
    slopes = np.where(vanished(slopes, reduced), 0.0, slopes)
    return influence_along(slopes, units, free_directions(reduced, names))


def free_directions(reduced: ReducedGradient, names: Sequence[str]) -> Array | None:
    """By column, the moves of some parameters, in their units, that keep the binding restrictions.

    None stands for all moves. The searched parameters must be in the order of the system.
    """
    if not isinstance(reduced, ActiveSet) or not reduced.binds.any():
        return None
    searched, known = np.isin(names, reduced.system.names), np.isin(reduced.system.names, names)
    directions = reduced.directions(known)
    basis = np.zeros((len(names), directions.shape[1]))
    basis[searched] = np.where(np.abs(directions) < 1e-9, 0.0, directions)
    return np.hstack([np.eye(len(names))[:, ~searched], basis])


def influence_along(slopes: Array, units: Array, directions: Array | None) -> Array:
    """`influence`, if the parameters can move only along some `free_directions`."""
    if directions is None:
        return influence(slopes, units)
    # A concentrated parameter has no unit, and a direction of its own.
    has_unit = np.isfinite(units)
    basis = directions * np.where(has_unit, units, 1.0)[:, None]
    inverse = influence(slopes @ basis, np.where(directions[~has_unit].any(axis=0), np.inf, 1.0))
    moves = basis @ np.nan_to_num(inverse)
    moves[basis[:, np.isnan(inverse).any(axis=1)].any(axis=1)] = np.nan
    return np.asarray(moves)


def along_restrictions(covariance: pd.DataFrame, reduced: ActiveSet) -> pd.DataFrame:
    """A covariance with no variance across what binds, and without the parameters that it pins.

    One that allows for the `free_directions` has none to begin with. Any other is conditioned on
    the restrictions, which is exact only for an efficient estimator in one stage.
    """
    system, names = reduced.system, covariance.index
    normals = pd.DataFrame(reduced.normals[reduced.binds] / system.units, columns=system.names)
    rows = normals.reindex(columns=names, fill_value=0.0).to_numpy(float)
    given = covariance.to_numpy(float)
    matrix = np.nan_to_num(given)
    scale = np.abs(rows) @ np.sqrt(np.diag(matrix))
    rows = rows[scale > 0] / scale[scale > 0, None]
    values, vectors = np.linalg.eigh(rows @ matrix @ rows.T)
    across = matrix @ rows.T @ (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))
    conditioned = given - across @ across.T
    kept = ~(np.diag(conditioned) <= 1e-12 * np.diag(matrix))
    return pd.DataFrame(conditioned[np.ix_(kept, kept)], names[kept], names[kept])
