"""How the reservation value is represented: a Chebyshev polynomial in the quality index."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from equicon.econometrics.interpolation import cardinal_polynomials, normal_nodes
from equicon.program import Array, Expression, Index, logaddexp, logistic, polynomials

_SHOCK_NODES = 9
# The width over which the index is bent back at the ends of the interval.
_SOFTNESS = 0.25


@dataclass(frozen=True)
class Interval:
    """The values of the index that consumers look ahead to, and how many nodes cover them."""

    low: float
    high: float
    size: int

    @staticmethod
    def around(quality: Array, moves: Array, size: int | None = None) -> Interval:
        """An interval whose ends are too far from some values to matter, given typical moves."""
        noise = 10 * float(np.std(moves))
        low = float(quality.min()) - 4 - noise
        high = float(quality.max()) + 10 + noise + 30 * abs(float(np.mean(moves)))
        return Interval(low, high, size or int(np.clip(1.5 * (high - low), 40, 100)))

    def covering(self, quality: Array) -> Interval:
        """This interval, or a wider one if some values of the index are too near its ends."""
        below, above = self.low + 2 - quality.min(), quality.max() + 6 - self.high
        if max(below, above) <= 0:
            return self
        more = 10 * np.ceil(np.maximum([below, above], 0) / 10)
        return Interval(self.low - more[0], self.high + more[1], self.size + int(more.sum()))

    @property
    def nodes(self) -> Array:
        """The index at each node."""
        return np.asarray(self.low + (1 + chebyshev.chebpts1(self.size)) * self._half)

    def polynomial(self, values: Array) -> chebyshev.Chebyshev:
        """The polynomial that has these values at the nodes."""
        return chebyshev.Chebyshev(self._cardinal @ values, [self.low, self.high])

    def interpolate(self, values: Expression, node: Index, quality: Expression) -> Expression:
        """Y at any index, from its values at the nodes.

        Below the interval nobody buys, so W = Y + r stays as it is. Above it, Y does.
        """
        under, over = (
            _SOFTNESS * logaddexp(0.0, gap / _SOFTNESS)
            for gap in (self.low - quality, quality - self.high)
        )
        position, other = (quality + under - over - self.low) / self._half - 1, node.alias("node")
        weights = polynomials(position, self._cardinal, other)
        return (weights * values.at(node, other)).sum(other) + under

    @property
    def _half(self) -> float:
        return (self.high - self.low) / 2

    @property
    def _cardinal(self) -> Array:
        return cardinal_polynomials(chebyshev.chebpts1(self.size))


def normal_shock() -> tuple[Index, Expression, Expression]:
    """Gauss-Hermite nodes for ν: their index set, values and weights."""
    weights, nodes = normal_nodes(shock := Index("shock", _SHOCK_NODES))
    return shock, nodes, weights


def expected_maximum(z: Expression) -> Expression:
    """M(z) = E max(z, ε) = γ + E₁(exp(−z)) for an extreme value ε, to within 1e-11.

    The exponential integral is no algebraic function. So M is written as log(exp z + exp γ), which
    has its limits, plus a polynomial in a logistic of z.
    """
    one = Index("series", 1)
    rest = polynomials(2 * logistic(z + 1) - 1, _remainder()[:, None], one).sum(one)
    return logaddexp(z, np.euler_gamma) + rest


@cache
def _remainder() -> Array:
    from scipy.special import exp1

    x = chebyshev.chebpts1(37)
    z = 2 * np.arctanh(x) - 1
    rest = np.euler_gamma + exp1(np.exp(-z)) - np.logaddexp(z, np.euler_gamma)
    return np.asarray(chebyshev.chebfit(x, rest, len(x) - 1))
