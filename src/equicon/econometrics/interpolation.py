"""Chebyshev interpolation on nodes that follow the unknowns."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from equicon.program import Expression, Index, Over, Program, data, logsumexp, polynomials, sqrt

# How far, in standard deviations, the smooth extremes look beyond the most extreme value.
_SOFTNESS = 0.3


class Grid:
    """Nodes that cover some values, and move smoothly with them.

    The values' mean, spread and smooth extremes become unknowns. A Möbius map sends the lower end,
    the mean and the upper end to −1, 0 and 1, so skewed values get nodes where most of them lie.

    Args:
        program: The program to add the unknowns to.
        name: What their names begin with.
        symbol: The values' symbol in LaTeX.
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
            meaning = f"The {part} of the values that the {name} nodes cover."
            return program.define(
                f"{name}_{part}", value, latex=latex.replace("#", symbol), meaning=meaning
            )

        self._node = node
        self.mean = define("mean", values.mean(over), r"\bar{#} = \mathrm{mean}\, #")
        self.variance = define(
            "variance",
            ((values - self.mean) ** 2).mean(over),
            r"s_{#}^2 = \mathrm{mean}\, (# - \bar{#})^2",
        )
        self._spread = sqrt(self.variance + 1e-4)
        score = (values - self.mean) / self._spread
        low, high = (
            define(
                part,
                logsumexp(score, over, scale=scale),
                rf"z^{{\{part}}}_{{#}} = \mathrm{{soft}}\{part}\, (# - \bar{{#}}) / s_{{#}}",
            )
            for part, scale in (("min", -_SOFTNESS), ("max", _SOFTNESS))
        )
        self._below, self._above = margins[0] - low, high + margins[1]

    @property
    def nodes(self) -> Expression:
        """The value at each node."""
        return self.value(data(chebyshev.chebpts1(len(self._node)), self._node))

    def position(self, value: Expression) -> Expression:
        """Where a value lies, from −1 at the lower end to 1 at the upper."""
        below, above, gap = self._below, self._above, value - self.mean
        return gap * (below + above) / (gap * (above - below) + 2 * below * above * self._spread)

    def value(self, position: Expression) -> Expression:
        """The inverse of `position`."""
        below, above = self._below, self._above
        reach = 2 * below * above * self._spread
        return self.mean + reach * position / (below + above - position * (above - below))

    def clamp(self, value: Expression) -> Expression:
        """The value, moved smoothly to the nearer end if it lies beyond it."""
        low, high = self.mean - self._below * self._spread, self.mean + self._above * self._spread
        rounding = (0.1 * self._spread) ** 2
        from_low, from_high = (sqrt((value - end) ** 2 + rounding) for end in (low, high))
        return (low + high + from_low - from_high) / 2

    def weights(self, value: Expression, node: Index | None = None) -> Expression:
        """The weight of each node in interpolating at a value. `node` may be an alias."""
        points = chebyshev.chebpts1(len(self._node))
        cardinal = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
        return polynomials(self.position(value), cardinal, node or self._node)
