"""The Bellman map and the likelihood of all types, with their derivatives, for the program."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from equicon.models.hendel_nevo.data.dynamics import HouseholdType
from equicon.models.hendel_nevo.equations.bellman import bellman_jacobians, bellman_map
from equicon.models.hendel_nevo.equations.curvature import QuasiNewton, differenced
from equicon.models.hendel_nevo.equations.likelihood import likelihood_gradient, spell_scores
from equicon.program import Array
from equicon.solvers.linear.factors import singular

T = TypeVar("T")
# A type that has moved by less than this keeps its second derivatives while the others converge.
_UNMOVED = 2e-5
# Within this distance of its last pass through the data, a quasi-Newton search makes no other.
_NEAR = 2e-6
# Below this, the move that restores the Bellman equation is too short to matter.
_SOLVED = 1e-7


class _Latest(Generic[T]):
    """A function of one type's parameters and coefficients that remembers its last answer."""

    def __init__(self, function: Callable[[Array, Array], T], within: float = 0.0) -> None:
        self._function, self._within = function, within
        self._last: tuple[Array, T] | None = None

    def __call__(self, theta: Array, coefficients: Array) -> T:
        point = _joined(theta, coefficients)
        if self._last is None or not np.abs(point - self._last[0]).max() <= self._within:
            self._last = point, self._function(theta, coefficients)
        return self._last[1]


class TypeFunctions:
    """One type's functions of its parameters and coefficients.

    With `quasi_newton` they are only good enough to steer a search: the second derivatives are
    approximate, and the last, very short steps are taken on the quadratic that those give.
    """

    def __init__(self, kind: HouseholdType, quasi_newton: bool) -> None:
        self._kind, self._quasi_newton = kind, QuasiNewton() if quasi_newton else None
        self.bellman = _Latest(partial(bellman_map, kind))
        self.jacobians = _Latest(partial(bellman_jacobians, kind), 1e-9 * quasi_newton)
        self._pass = _Latest(self._through_data, _NEAR if quasi_newton else 0.0)
        self._approximate = _Latest(self._approximation)
        self._exact = _Latest(self._hessian, _UNMOVED)

    def loss(self, *point: Array) -> tuple[float, Array]:
        """The negative log-likelihood, and its gradient."""
        there, loss, scores = self._pass(*point)
        slope, move = -scores.sum(axis=1), _joined(*point) - _joined(*there)
        bent = self.curvature(*there) @ move if move.any() else move
        return loss + (slope + bent / 2) @ move, slope + bent

    def curvature(self, *point: Array) -> Array:
        """Its second derivatives."""
        there = self._pass(*point)[0]
        found = self._approximate(*there)
        return self._exact(*there) if found is None else found

    def weighted_curvature(self, weights: Array, *point: Array) -> Array:
        """The second derivatives of a weighted sum of the Bellman map's elements."""
        if self._quasi_newton and (found := self._approximate(*self._pass(*point)[0])) is not None:
            return np.zeros_like(found)

        def slope(*at: Array) -> Array:
            return np.asarray(weights.ravel() @ np.hstack(bellman_jacobians(self._kind, *at)))

        return self._differenced(slope, weights.ravel() @ np.hstack(self.jacobians(*point)), *point)

    def _through_data(self, *point: Array) -> tuple[list[Array], float, Array]:
        gradient = likelihood_gradient(self._kind, *point)
        kept = [part.copy() for part in point]
        return kept, -gradient.log_likelihood, spell_scores(self._kind, gradient)

    def _approximation(self, *point: Array) -> Array | None:
        if self._quasi_newton is None:
            return None
        moves, scores = self._moves(*point), self._pass(*point)[2]
        return self._quasi_newton.at(point[0], scores, moves[:, :-1], moves[:, -1])

    def _hessian(self, *point: Array) -> Array:
        here = -self._pass(*point)[2].sum(axis=1)
        return self._differenced(lambda *at: -self._through_data(*at)[2].sum(axis=1), here, *point)

    def _moves(self, theta: Array, coefficients: Array) -> Array:
        """As columns, the Bellman equation's tangents and then the move that restores it."""
        in_theta, policy = self.jacobians(theta, coefficients)
        gap = (self.bellman(theta, coefficients) - coefficients).ravel()
        try:
            moves = np.linalg.solve(np.eye(len(gap)) - policy, np.column_stack([in_theta, gap]))
        except np.linalg.LinAlgError:
            raise singular("bellman") from None
        return np.vstack([np.eye(len(theta), len(theta) + 1), moves])

    def _differenced(
        self, slope: Callable[..., Array], here: Array, theta: Array, coefficients: Array
    ) -> Array:
        def after(move: Array) -> Array:
            own, rest = np.split(move, [len(theta)])
            return slope(theta + own, coefficients + rest.reshape(coefficients.shape))

        moves = self._moves(theta, coefficients)
        solved = np.abs(moves[:, -1]).max() < _SOLVED
        return differenced(after, here, moves[:, :-1] if solved else moves)


class BellmanMap:
    """The right-hand side of the Bellman equation, by type."""

    def __init__(self, types: Sequence[TypeFunctions]) -> None:
        self._types = types

    def value(self, *point: Array) -> Array:
        return np.stack([kind.bellman(*at) for kind, *at in zip(self._types, *point, strict=True)])

    def jacobians(self, *point: Array) -> Sequence[Array]:
        found = [kind.jacobians(*at) for kind, *at in zip(self._types, *point, strict=True)]
        in_theta, in_future = map(np.stack, zip(*found, strict=True))
        shape = point[1].shape
        return in_theta.reshape(*shape, -1), in_future.reshape(*shape, *shape[1:])

    def hessians(self, weights: Array, *point: Array) -> Mapping[tuple[int, int], Array]:
        parts = zip(self._types, weights, *point, strict=True)
        return _blocks(np.stack([kind.weighted_curvature(*at) for kind, *at in parts]), point[1])


class NegativeLogLikelihood:
    """The objective, by type."""

    def __init__(self, types: Sequence[TypeFunctions]) -> None:
        self._types = types

    def value(self, *point: Array) -> Array:
        return np.array([kind.loss(*at)[0] for kind, *at in zip(self._types, *point, strict=True)])

    def jacobians(self, *point: Array) -> Sequence[Array]:
        slopes = np.stack(
            [kind.loss(*at)[1] for kind, *at in zip(self._types, *point, strict=True)]
        )
        in_theta, in_future = np.split(slopes, [point[0].shape[1]], axis=1)
        return in_theta, in_future.reshape(point[1].shape)

    def hessians(self, weights: Array, *point: Array) -> Mapping[tuple[int, int], Array]:
        found = [kind.curvature(*at) for kind, *at in zip(self._types, *point, strict=True)]
        return _blocks(weights[:, None, None] * np.stack(found), point[1])


def _joined(theta: Array, coefficients: Array) -> Array:
    return np.concatenate([theta, coefficients.ravel()])


def _blocks(matrices: Array, coefficients: Array) -> Mapping[tuple[int, int], Array]:
    """Each type's matrix, split between the parameters and the coefficients."""
    (types, *shape), count = coefficients.shape, matrices.shape[1] - coefficients[0].size
    return {
        (0, 0): matrices[:, :count, :count],
        (0, 1): matrices[:, :count, count:].reshape(types, count, *shape),
        (1, 1): matrices[:, count:, count:].reshape(types, *shape, *shape),
    }
