"""The points from which the search for a lower minimum sets out, and the signs of a trap.

Points are in the parameters' units.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, islice, zip_longest

import numpy as np

from equicon.econometrics.integration import halton
from equicon.estimation.parameters import default_start
from equicon.program import Array, System
from equicon.solvers import Solution

# A trial lies this far from the minimum that it tests, and at least this far from a bound.
_REACH, _MARGIN = 2.5, 0.1
# The length of the Halton sequence, which is more than any search uses.
_SCATTERED = 28
# A sigma below this is a sign of a trap, since zero is a stationary point of symmetric tastes.
_SMALL_SIGMA = 0.25
# So is a sigma above this: with tastes so dispersed, the objective is far from quadratic.
_LARGE_SIGMA = 3.5
# Rival minima may then lie as far out as this.
_HUGE_SIGMA = 14.0
# So is a sum of squares whose residuals change its curvature by more than this factor.
_LARGE_RESIDUALS = 1.5


def place(solution: Solution) -> Array:
    """A solution's searched parameters."""
    return np.asarray(solution.x[solution.system.free])


class TrialPoints:
    """Proposes starts for one system. The sign of the parameters in `unsigned` means nothing."""

    def __init__(self, system: System, unsigned: Collection[str]) -> None:
        self._system = system
        declared = [system.parameters[at] for at in system.free]
        #: The user's start, and the model's own.
        self.given = np.array([p.start / p.unit for p in declared])
        self.default = np.array([default_start(p) / p.unit for p in declared])
        self.unsigned = np.array([name in unsigned for name in system.names])
        self._is_sigma = np.array([n.startswith("sigma[") and "," not in n for n in system.names])

    def is_suspect(self, solution: Solution) -> bool:
        """Whether a minimum shows a sign of being only a local one."""
        sigmas = place(solution)[self._is_sigma]
        odd = (sigmas < _SMALL_SIGMA) | (sigmas > _LARGE_SIGMA)
        return bool(odd.any()) or _has_large_residuals(solution)

    def promising(self, best: Solution, minima: Sequence[Solution]) -> Iterator[Array]:
        """The points to try, the most promising first. `minima` begins with the lowest."""
        yield self.default
        system, theta = self._system, place(best)
        if best.converged and best.reduced is not None:
            # A small sigma is made large, and a parameter at a bound is moved well inside.
            moves = np.where(theta - system.lower < system.upper - theta, 1.0, -1.0)
            moves *= best.reduced.at_bound
            is_small = self._is_sigma & (theta < _SMALL_SIGMA)
            moves = np.where(is_small, np.maximum(-theta, _REACH) - theta, moves)
            yield self._inside(theta + _with_response(best.reduced.hessian, moves))
        # Trials near the known minima take turns with trials that owe nothing to them.
        yield from islice(nearby := self._along_valleys(minima), 2)
        for pair in zip_longest(self._scattered(), nearby):
            yield from (theta for theta in pair if theta is not None)

    def mirrors(self, theta: Array) -> Iterator[Array]:
        """A point with sigmas of the other sign, where the nodes are not symmetric."""
        system, image = self._system, -np.copysign(np.maximum(np.abs(theta), 1.0), theta)
        allowed = self._is_sigma & ~self.unsigned & (system.lower < image) & (image < system.upper)
        signed = np.flatnonzero(allowed)
        for count in (1, 2) if len(signed) <= 3 else (1,):
            for flipped in combinations(signed, count):
                yield np.where(np.isin(np.arange(len(theta)), flipped), image, theta)

    def beyond(self, theta: Array) -> Iterator[Array]:
        """If some sigma is very large at a point, points at which all are huge."""
        if (np.abs(theta[self._is_sigma]) > _LARGE_SIGMA).any():
            corner = self._inside(np.where(self._is_sigma, _HUGE_SIGMA, theta))
            yield from (corner, *self.mirrors(corner))

    def _scattered(self) -> Iterator[Array]:
        """The default start with one sigma very large, and then a Halton sequence around it."""
        for unit in np.eye(len(self.default))[self._is_sigma][:3]:
            yield self._inside(self.default + 3 * _REACH * unit + self._is_sigma)
        for normal in halton(_SCATTERED, len(self.default), seed=0)[1]:
            spread = np.where(self._is_sigma, _REACH * np.exp(normal), normal)
            yield self._inside(self.default + spread)

    def _along_valleys(self, minima: Sequence[Solution]) -> Iterator[Array]:
        """Rival minima lie along the direction in which the objective is flattest."""
        for rank, reach in ((0, _REACH), (1, _REACH), (0, 2.5 * _REACH)):
            for minimum in minima[rank : rank + 1]:
                if minimum.reduced is not None:
                    there = place(minimum)
                    valley = np.linalg.eigh(minimum.reduced.hessian)[1][:, 0]
                    step = reach * valley / np.abs(valley).max()
                    # The side from which the first solve came is the better known.
                    step *= -1 if step @ (self.given - there) > 0 else 1
                    yield from (self._inside(there + step), self._inside(there - step))

    def _inside(self, theta: Array) -> Array:
        """The point, kept clear of the bounds, which are often singular."""
        lower, upper = self._system.lower, self._system.upper
        margin = np.minimum((upper - lower) / 10, _MARGIN)
        return np.asarray(np.clip(theta, lower + margin, upper - margin))


def _with_response(hessian: Array, moves: Array) -> Array:
    """Some parameters' moves, with the others' best response to them, at most `_REACH` long."""
    rest, step = moves == 0, moves.copy()
    if rest.any():
        response = np.linalg.lstsq(hessian[np.ix_(rest, rest)], -(hessian @ moves)[rest])[0]
        step[rest] = response / max(1.0, np.abs(response).max() / _REACH)
    return step


def _has_large_residuals(solution: Solution) -> bool:
    """Whether a sum of squares owes much of its curvature to a poor fit.

    Where the model fits, the Hessian is close to its Gauss-Newton part.
    """
    reduced = solution.reduced
    if reduced is None or reduced.gauss_newton is None or reduced.at_bound.all():
        return False
    inside = np.ix_(~reduced.at_bound, ~reduced.at_bound)
    ratio = np.linalg.lstsq(reduced.hessian[inside], reduced.gauss_newton[inside])[0]
    sizes = np.abs(np.linalg.eigvals(ratio))
    return bool(sizes.max() > _LARGE_RESIDUALS or sizes.min() < 1 / _LARGE_RESIDUALS)
