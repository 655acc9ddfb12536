"""The Hessian of a sum of squares, carried from one iteration to the next.

Its Gauss-Newton part comes with the gradient. The rest can cost more than all else in an iteration,
so it follows the secant update of Dennis, Gay and Welsch (1981) for as long as that predicts well.
"""

from __future__ import annotations

import numpy as np

from equicon.program import Array
from equicon.solvers.optimality.reduced_gradient import ReducedGradient

# Over a shorter step the Hessian hardly changes, and the gradient's error spoils a secant.
_SHORT = 1e-2


class SecantHessian:
    """The Hessians of one search."""

    def __init__(self) -> None:
        self._rest: Array | None = None
        self._is_updated = False

    def at(self, here: ReducedGradient) -> Array:
        """The Hessian at the present point, which is exact if none is carried."""
        if here.gauss_newton is None:
            return here.hessian
        if self._rest is None:
            self._rest, self._is_updated = here.hessian - here.gauss_newton, False
            return here.hessian
        return np.asarray(here.gauss_newton + self._rest)

    def forget(self) -> None:
        """Have the next Hessian be exact."""
        self._rest = None

    def follow(self, here: ReducedGradient, there: ReducedGradient, step: Array) -> None:
        """Learn from a step."""
        if self._rest is None or here.gauss_newton is None or there.gauss_newton is None:
            return
        change, is_short = there.gradient - here.gradient, np.linalg.norm(step) < _SHORT
        # The last steps converge fast only with a Hessian that was exact close by.
        if change @ step <= 0 or (is_short and self._is_updated):
            self.forget()
        elif not is_short:
            miss = change - ((here.gauss_newton + there.gauss_newton) / 2 + self._rest) @ step
            weights = change / (change @ step)
            both = np.outer(miss, weights) + np.outer(weights, miss)
            self._rest = self._rest + both - (miss @ step) * np.outer(weights, weights)
            self._is_updated = True
