"""The constraints' multipliers, kept outside IPOPT so that it needs no Jacobian.

Outside its linear solver, IPOPT uses the Jacobian A only in the product A'λ. So the null-space
solve gives it a matrix whose one row is A'λ, and steps that hold that row's multiplier at one. The
true λ is kept here, and takes the same share of its step as the line search gives the variables.
The iterates are those that the whole matrix would give, and it is never multiplied out or copied.
"""

from __future__ import annotations

import numpy as np

from equicon.program import Array
from equicon.program.sparse import Pattern
from equicon.program.tensor import Axis, Tensor
from equicon.solvers.ipopt.nlp import Nlp

# A move this short, for the size of the variables, is lost in rounding.
_ROUNDING = 1e-12


class Multipliers:
    """The true multipliers during one run of IPOPT."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        columns = Tensor(np.arange(nlp.size), (Axis(0, 0, nlp.size),))
        #: The entries of the matrix that IPOPT is given.
        self.pattern = Pattern([(Tensor(np.zeros((), int), ()), columns)] if nlp.rows else [])
        #: The iterate, and λ there.
        self._z, self.values = np.zeros(nlp.size), np.zeros(nlp.rows)
        # The steps that were proposed from it, in the variables and in λ. IPOPT's first-order step
        # may be followed by second-order corrections, and it takes a share of one of them.
        self._steps: list[tuple[Array, Array]] = []
        self._product: tuple[Array, Array, Array] | None = None

    def product(self, z: Array, out: Array | None = None) -> Array:
        """A'λ at a point that IPOPT has reached from the iterate."""
        nlp, values = self._nlp, self._at(z)
        known = self._product
        if known is None or not (np.array_equal(known[0], z) and np.array_equal(known[1], values)):
            gradient = nlp.linearize(z).transposed_times(values)[nlp.kept]
            known = self._product = z.copy(), values, gradient
        out = np.empty(self.pattern.size) if out is None else out
        out[:] = known[2][: len(out)]
        return out

    def accept(self, z: Array) -> None:
        """Make a point the iterate."""
        self._z, self.values, self._steps = z.copy(), self._at(z), []

    def propose(self, step: Array, change: Array) -> None:
        """Note a step in the variables, and the change in λ that goes with it."""
        self._steps.append((step, change))

    def _at(self, z: Array) -> Array:
        if not self._steps:
            return self.values
        move = z - self._z
        if np.linalg.norm(move) <= _ROUNDING * (1 + np.linalg.norm(z)):
            return np.asarray(self.values + self._steps[-1][1])
        shares = [step @ move / (step @ step or 1.0) for step, _ in self._steps]
        misses = [
            np.linalg.norm(move - s * d) for s, (d, _) in zip(shares, self._steps, strict=True)
        ]
        taken = int(np.argmin(misses))
        return np.asarray(self.values + np.clip(shares[taken], 0, 1) * self._steps[taken][1])
