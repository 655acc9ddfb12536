"""The objective as a function of the parameters alone, along the equilibrium."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from equicon.program import Array
from equicon.program.point import Point
from equicon.solvers.linear.jacobian import Linearization

# Closer to a bound than this, in the parameter's own unit, is at the bound.
_AT_BOUND = 1e-6
# Closer to zero than this, in its own unit, a parameter may be a sigma that has vanished.
_AT_ZERO = 1e-3
# A point is stationary if a Newton step promises less than this share of the objective (or of 1).
_STATIONARY = 1e-9


class Interior(NamedTuple):
    """The searched parameters that are off their bounds, which are those with standard errors."""

    names: list[str]
    units: Array
    #: How all variables move with each of them, as the user measures it.
    tangents: Array


class ReducedGradient:
    """Implicit-function derivatives at one equilibrium, in the solvers' units."""

    def __init__(
        self, linearization: Linearization, point: Point, tolerance: float | None = None
    ) -> None:
        self.system = system = linearization.system
        self.point, self.linearization = point, linearization
        self._tolerance = linearization.tolerance if tolerance is None else tolerance
        self.objective = system.objective(point)
        self.tangents = linearization.tangents(self._tolerance)
        self._slope = system.gradient(point)
        self.gradient = np.asarray(self.tangents @ self._slope)

    @cached_property
    def hessian(self) -> Array:
        """The exact reduced Hessian."""
        if not len(self.tangents):
            return np.empty((0, 0))
        tolerance = min(1e-3, 100 * self._tolerance)
        return self.linearization.reduced_hessian(self._slope, self.tangents, tolerance)

    @cached_property
    def gauss_newton(self) -> Array | None:
        """The Gauss-Newton Hessian, if the objective is a sum of squares."""
        if not (self.system.program.residuals and len(self.tangents)):
            return None
        slopes = self.system.residual_slopes(self.point.x, self.tangents)
        return np.asarray(2 * slopes.T @ slopes)

    @cached_property
    def at_bound(self) -> Array:
        """Which parameters lie on a bound."""
        return np.asarray(self._at(self.system.lower) | self._at(self.system.upper))

    @property
    def interior(self) -> Interior:
        """The parameters that do not."""
        inside, system = ~self.at_bound, self.system
        names, units = np.array(system.names, object)[inside].tolist(), system.units[inside]
        return Interior(names, units, self.tangents[inside] / units[:, None])

    @cached_property
    def at_zero(self) -> Array:
        """Which parameters lie at zero, with the objective curving up along them."""
        near = np.abs(self.point.x[self.system.free]) < _AT_ZERO
        if near.any():
            near &= np.diag(self.hessian) > 1e4 * self.flat_below
        return np.asarray(near)

    @cached_property
    def blocked(self) -> Array:
        """Which parameters lie on a bound that keeps the objective from falling."""
        pushed_down, pushed_up = self.gradient > 0, self.gradient < 0
        return np.asarray(
            (self._at(self.system.lower) & pushed_down) | (self._at(self.system.upper) & pushed_up)
        )

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The Hessian's eigenvalues and eigenvectors among the parameters that are not blocked."""
        values, vectors = np.linalg.eigh(self.hessian[np.ix_(~self.blocked, ~self.blocked)])
        return values, vectors

    @cached_property
    def flat_below(self) -> float:
        """The curvature that cannot be told from zero."""
        return 1e-10 * max(1.0, float(np.abs(self.spectrum[0]).max(initial=0.0)))

    @property
    def is_stationary(self) -> bool:
        """Whether a Newton step promises no gain worth having."""
        if not np.isfinite(self.hessian).all():
            return False
        values, vectors = self.spectrum
        along = vectors.T @ self.gradient[~self.blocked]
        gain = (along**2 / np.maximum(np.abs(values), self.flat_below)).sum() / 2
        return bool(gain <= _STATIONARY * max(1.0, abs(self.objective)))

    @property
    def is_minimum(self) -> bool:
        """Whether the point is stationary and no direction curves down."""
        return self.is_stationary and bool((self.spectrum[0] > -self.flat_below).all())

    def _at(self, bound: Array) -> Array:
        return np.asarray(np.abs(self.point.x[self.system.free] - bound) <= _AT_BOUND)
