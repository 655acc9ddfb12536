"""The Bellman map and the likelihood of all types, with their derivatives, for the program.

A Newton step uses the Hessian H only through HZ, where Z holds the tangents of the Bellman
equation: one direction for each parameter. So HZ is found by differencing exact gradients, and the
solver gets the sparse symmetric matrix that agrees with H on Z. Its steps in the parameters and the
value function, and the reduced Hessian, are then those of the full Hessian.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from equicon.models.hendel_nevo.bellman import Bellman
from equicon.models.hendel_nevo.likelihood import Likelihood
from equicon.program import Array

T = TypeVar("T")
_STEP = 2e-7
# A type that has moved by less than this keeps its second derivatives while the others converge.
_UNMOVED = 1e-6


class _Latest(Generic[T]):
    """A function of one type's parameters and coefficients that remembers its last answer."""

    def __init__(self, function: Callable[[Array, Array], T], within: float = 0.0) -> None:
        self._function, self._within = function, within
        self._last: tuple[Array, T] | None = None

    def __call__(self, theta: Array, coefficients: Array) -> T:
        point = np.concatenate([theta, coefficients.ravel()])
        if self._last is None or not np.abs(point - self._last[0]).max() <= self._within:
            self._last = point, self._function(theta, coefficients)
        return self._last[1]


class _Type:
    """One type's functions."""

    def __init__(self, bellman: Bellman, likelihood: Likelihood) -> None:
        self.bellman, self._likelihood = bellman, likelihood
        self.jacobians, self.tangents = _Latest(bellman.jacobians), _Latest(bellman.tangents)
        self.loss = _Latest(lambda *point: -likelihood.by_household(*point).sum())
        self.slope = _Latest(self._slope)
        self.curvature = _Latest(
            lambda *point: self._along_tangents(self._slope, self.slope(*point), *point), _UNMOVED
        )

    def weighted_curvature(self, weights: Array, *point: Array) -> tuple[Array, Array]:
        """The curvature of a weighted sum of the Bellman map's elements."""

        def slope(jacobians: tuple[Array, Array]) -> Array:
            return np.asarray(weights.ravel() @ np.hstack(jacobians))

        here = slope(self.jacobians(*point))
        return self._along_tangents(lambda *at: slope(self.bellman.jacobians(*at)), here, *point)

    def _slope(self, theta: Array, coefficients: Array) -> Array:
        gradient = self._likelihood.gradient(theta, coefficients)
        return -np.concatenate([gradient.theta, gradient.coefficients.ravel()])

    def _along_tangents(
        self, slope: Callable[..., Array], here: Array, *point: Array
    ) -> tuple[Array, Array]:
        """The blocks (parameters, parameters) and (parameters, coefficients) of that matrix."""
        theta, coefficients = point
        count, tangents = len(theta), self.tangents(theta, coefficients).T
        bent = np.empty((count, len(here)))
        for at, (own, tangent) in enumerate(zip(np.eye(count), tangents, strict=True)):
            moved = coefficients + _STEP * tangent.reshape(coefficients.shape)
            bent[at] = (slope(theta + _STEP * own, moved) - here) / _STEP
        square = bent[:, :count] - bent[:, count:] @ tangents.T
        return (square + square.T) / 2, bent[:, count:].reshape(count, *coefficients.shape)


class BellmanMap:
    """The right-hand side of the Bellman equation, by type."""

    def __init__(self, bellmans: Sequence[Bellman], likelihoods: Sequence[Likelihood]) -> None:
        self.types = [_Type(*pair) for pair in zip(bellmans, likelihoods, strict=True)]

    def value(self, *point: Array) -> Array:
        return np.stack([kind.bellman(*at) for kind, *at in zip(self.types, *point, strict=True)])

    def jacobians(self, *point: Array) -> Sequence[Array]:
        found = [kind.jacobians(*at) for kind, *at in zip(self.types, *point, strict=True)]
        in_theta, in_future = map(np.stack, zip(*found, strict=True))
        shape = point[1].shape
        return in_theta.reshape(*shape, -1), in_future.reshape(*shape, *shape[1:])

    def hessians(self, weights: Array, *point: Array) -> Mapping[tuple[int, int], Array]:
        parts = zip(self.types, weights, *point, strict=True)
        return _blocks([kind.weighted_curvature(*at) for kind, *at in parts])


class NegativeLogLikelihood:
    """The objective, by type."""

    def __init__(self, bellman: BellmanMap) -> None:
        self._types = bellman.types

    def value(self, *point: Array) -> Array:
        return np.array([kind.loss(*at) for kind, *at in zip(self._types, *point, strict=True)])

    def jacobians(self, *point: Array) -> Sequence[Array]:
        slopes = np.stack([kind.slope(*at) for kind, *at in zip(self._types, *point, strict=True)])
        in_theta, in_future = np.split(slopes, [point[0].shape[1]], axis=1)
        return in_theta, in_future.reshape(point[1].shape)

    def hessians(self, weights: Array, *point: Array) -> Mapping[tuple[int, int], Array]:
        found = [kind.curvature(*at) for kind, *at in zip(self._types, *point, strict=True)]
        return _blocks([(w * a, w * b) for w, (a, b) in zip(weights, found, strict=True)])


def _blocks(found: Sequence[tuple[Array, Array]]) -> Mapping[tuple[int, int], Array]:
    square, across = map(np.stack, zip(*found, strict=True))
    return {(0, 0): square, (0, 1): across}
