"""Two stand-ins for one type's second derivatives, in its parameters and then its coefficients.

A Newton step lies in a space of few dimensions: the tangents of the Bellman equation, one for each
parameter, and the move that restores that equation. `differenced` is exact in that space, and takes
one pass through the data for each direction. `QuasiNewton` takes none.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from equicon.program import Array

_STEP = 2e-7
# A step counts as a secant if it changes the slope along it, in log-likelihood, by between these.
# Less is rounding error, and over more the curvature is not constant.
_SHORTEST, _LONGEST = 1e-13, 4.0
# A search that needs more secants than this is on a ridge, and is better served by the Hessian.
_MOST_SECANTS = 25


def differenced(slope: Callable[[Array], Array], here: Array, moves: Array) -> Array:
    """The smallest symmetric matrix that agrees with a Hessian along the columns of `moves`.

    Args:
        slope: The gradient after a move from the present point.
        here: The gradient at that point.
        moves: Columns that span the directions.
    """
    directions = np.linalg.qr(moves)[0].T
    bent = np.stack([(slope(_STEP * direction) - here) / _STEP for direction in directions])
    half = directions.T @ (bent - bent @ directions.T @ directions / 2)
    return np.asarray(half + half.T)


class QuasiNewton:
    """The outer product of the scores (BHHH), corrected by BFGS updates for the latest steps."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._secants: list[tuple[Array, Array]] = []

    def at(self, theta: Array, scores: Array, tangents: Array, restoring: Array) -> Array | None:
        """The curvature of the Lagrangian at the search's next point, or None if it is too slow.

        Args:
            theta: The parameters.
            scores: The log-likelihood's derivatives, with a column for each spell of the data.
            tangents: The Bellman equation's tangents, with a column for each parameter.
            restoring: The move that restores that equation.
        """
        information = scores @ scores.T
        slope = tangents.T @ (information @ restoring - scores.sum(axis=1))
        self._note(theta, slope)
        if len(self._secants) > _MOST_SECANTS:
            return None
        reduced = start = tangents.T @ information @ tangents
        if not self._secants:
            # Far from the maximum, a long step can make storage a benefit. Households then fill
            # their capacity, and the likelihood is flat. This keeps the step in the linear cost
            # below half of one plus its size.
            reduced = start.copy()
            gain = slope @ np.linalg.lstsq(start, slope)[0] if np.isfinite(start).all() else 0.0
            reduced[1, 1] += gain / (1 + abs(theta[1])) ** 2
        for step, change in self._secants:
            if (bent := reduced @ step) @ step > 0:
                reduced = reduced - np.outer(bent, bent) / (bent @ step)
            reduced = reduced + np.outer(change, change) / (change @ step)
        information[: len(theta), : len(theta)] += reduced - start
        return np.asarray(information)

    def _note(self, theta: Array, slope: Array) -> None:
        if self._last is not None:
            step, change = theta - self._last[0], slope - self._last[1]
            if not abs(step @ change) < _LONGEST:
                self._secants.clear()
            elif step @ change > _SHORTEST:
                self._secants.append((step, change))
        self._last = theta.copy(), slope
