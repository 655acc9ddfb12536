"""The step of a trust-region search over a few parameters with bounds."""

from __future__ import annotations

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array

# A slope of this part of the gradient counts as none, as does a step of this part of the radius.
_NO_SLOPE, _AT_REST = 1e-2, 1e-3
# Where a convex model's minimum is closer than this, the point may be a saddle.
_NEAR = 1e-2


def convexified(
    gradient: Array, hessian: Array, gauss_newton: Array, lower: Array, upper: Array
) -> Array:
    """A sum of squares' Hessian or, where that curves down, a convex one in its place.

    Far from a minimum, steps that follow the downward curvature soon fail, and Gauss-Newton steps
    overshoot. So only what curves up is added to the Gauss-Newton part. This saves
    iterations in static demand, and none in the dynamic models.
    """
    moving = _moving(gradient, lower, upper)
    own = np.ix_(moving, moving)
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian[own]).min(initial=0.0) >= 0:
        return hessian
    values, vectors = np.linalg.eigh((hessian - gauss_newton)[own])
    convex = gauss_newton.copy()
    convex[own] += (vectors * np.maximum(values, 0)) @ vectors.T
    is_near = np.linalg.norm(np.linalg.lstsq(convex[own], gradient[moving])[0]) < _NEAR
    return hessian if is_near else convex


def bounded_step(
    gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array
) -> Array:
    """A step within the radius and the bounds that lowers the quadratic model."""
    if not np.isfinite(hessian).all():
        raise EquilibriumError("the objective's curvature is not finite")
    step, moving = np.zeros(len(gradient)), _moving(gradient, lower, upper)
    while moving.any():
        slope = (gradient + hessian @ step)[moving]
        held = float(step[~moving] @ step[~moving])
        room = max(max(radius**2 - held, 0.0) ** 0.5 - float(np.linalg.norm(step[moving])), 0.0)
        move = np.zeros(len(step))
        move[moving] = _ball_step(slope, hessian[np.ix_(moving, moving)], room) if room else 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(move == 0, np.inf, (np.where(move < 0, lower, upper) - step) / move)
        first = int(reach.argmin())
        if reach[first] >= 1:
            return np.asarray(step + move)
        # Go as far as the first bound, keep that parameter there, and let the others go on.
        step += max(reach[first], 0.0) * move
        moving[first] = False
    return step


def _moving(gradient: Array, lower: Array, upper: Array) -> Array:
    """The parameters that the gradient does not press against a bound."""
    return np.asarray(~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))))


def _ball_step(gradient: Array, hessian: Array, radius: float) -> Array:
    """The minimiser within a ball, found by bisection on the damping of the Newton step.

    A direction that curves down but has no slope, such as a sigma of zero, waits until the others
    have come to rest. It often curves up by then. If not, the point is a saddle, and is left.
    """
    values, vectors = np.linalg.eigh(hessian)
    along = vectors.T @ gradient
    least = 1e-13 * max(1.0, float(np.abs(values).max()))
    curves_down = values < -1e7 * least
    waits = curves_down & (np.abs(along) <= _NO_SLOPE * np.linalg.norm(along))
    along[waits], values[waits] = 0.0, 0.0
    values = values - min(values.min(), 0.0)
    low, high = least, least + float(np.linalg.norm(along)) / radius
    if not np.isfinite(high):
        raise EquilibriumError("the objective's slope is not finite")
    if np.linalg.norm(along / (values + low)) <= radius:
        high = low
    while high > 1.001 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        inside = np.linalg.norm(along / (values + middle)) <= radius
        low, high = (low, middle) if inside else (middle, high)
    step = -along / (values + high)
    if curves_down[0] and np.linalg.norm(step) < _AT_REST * radius:
        largest = vectors[np.abs(vectors[:, 0]).argmax(), 0]
        step[0] = np.sqrt(radius**2 - step[1:] @ step[1:]) * np.sign(step[0] or largest)
    return np.asarray(vectors @ step)
