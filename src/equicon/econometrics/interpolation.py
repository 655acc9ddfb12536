"""Chebyshev interpolation on nodes that follow the unknowns."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from equicon.econometrics.integration import gauss_hermite
from equicon.errors import InputError
from equicon.program import (
    Array,
    Expression,
    Index,
    Over,
    Program,
    asinh,
    data,
    logaddexp,
    logsumexp,
    polynomials,
    sinh,
    sqrt,
)

# A value function bends within a few units of utility and is nearly straight beyond. So the nodes
# are dense within this distance of the values' mean, and thin out from there.
_WIDTH = 3.0
# The scale of the smooth extremes, in standard deviations. They lie a little beyond the true ones.
_SOFTNESS = 0.4
# The weights come from a dense inverse, before the program's memory can be estimated.
_MOST_NODES = 500


def cardinal_polynomials(points: Array) -> Array:
    """By column, the Chebyshev coefficients of the polynomial that is one at only that point."""
    return np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))


def normal_nodes(node: Index) -> tuple[Expression, Expression]:
    """The Gauss-Hermite weights and nodes of a standard normal."""
    weights, nodes = gauss_hermite(len(node))
    return data(weights, node), data(nodes[:, 0], node)


class Grid:
    """Nodes that cover some utilities, and move smoothly with them.

    The utilities' mean, variance and smooth extremes become unknowns. The nodes are Chebyshev's
    in asinh((x − mean) / width), so long tails are covered without taking most of them.

    Args:
        program: The program to add the unknowns to.
        name: What their names begin with.
        symbol: The utilities' symbol in LaTeX.
        values: What the nodes must cover.
        over: The index sets along which the values vary. There is one grid for each of the rest.
        node: The nodes.
        margins: How far to reach below and above the values, in standard deviations.
    """

    def __init__(
        self,
        program: Program,
        name: str,
        symbol: str,
        values: Expression,
        over: Over,
        node: Index,
        margins: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        def define(part: str, value: Expression, latex: str) -> Expression:
            meaning = f"The {part} of what the {name} nodes cover."
            return program.define(
                f"{name}_{part}", value, latex=latex.replace("#", symbol), meaning=meaning
            )

        if len(node) > _MOST_NODES:
            raise InputError(
                f"'{node.name}' has {len(node):,} nodes, and the most is {_MOST_NODES}. Use fewer."
            )
        self._node = node
        self.mean = define("mean", values.mean(over), r"\bar{#} = \mathrm{mean}\, #")
        gap = values - self.mean
        variance = define("variance", (gap**2).mean(over), r"s_{#}^2 = \mathrm{var}\, #")
        self._spread = sqrt(variance + 1e-4)
        low, high = (
            define(
                part,
                logsumexp(gap / self._spread, over, scale=scale),
                rf"z^{{\{part}}}_{{#}} = \mathrm{{soft}}\{part}\, (# - \bar{{#}}) / s_{{#}}",
            )
            for part, scale in (("min", -_SOFTNESS), ("max", _SOFTNESS))
        )
        self._low, self._high = (
            (low - margins[0]) * self._spread,
            (high + margins[1]) * self._spread,
        )
        first, last = asinh(self._low / _WIDTH), asinh(self._high / _WIDTH)
        self._middle, self._half = (first + last) / 2, (last - first) / 2

    @property
    def nodes(self) -> Expression:
        """The utility at each node."""
        position = data(chebyshev.chebpts1(len(self._node)), self._node)
        return self.mean + _WIDTH * sinh(self._middle + self._half * position)

    def clamp(self, value: Expression) -> Expression:
        """The value, moved smoothly to the nearer end if it lies beyond it."""
        low, high = self.mean + self._low, self.mean + self._high
        soft = self._spread / 5
        under, over = (logaddexp(0.0, gap / soft) for gap in (low - value, value - high))
        return value + soft * (under - over)

    def weights(self, value: Expression, node: Index | None = None) -> Expression:
        """The weight of each node in interpolating at a value. `node` may be an alias."""
        cardinal = cardinal_polynomials(chebyshev.chebpts1(len(self._node)))
        position = (asinh((value - self.mean) / _WIDTH) - self._middle) / self._half
        return polynomials(position, cardinal, node or self._node)
