"""The mathematical functions that equations are written with."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from equicon.errors import InputError
from equicon.program.expressions import (
    Call,
    Data,
    Elementwise,
    Expression,
    Operand,
    Shift,
    apply,
    as_expression,
    by_groups,
    shifted_places,
    within_packed_groups,
)
from equicon.program.indices import Index, Over
from equicon.program.primitives import Polynomials
from equicon.program.tensor import Tensor, union

# A finite number whose exponential is zero beside that of any other.
_NEGLIGIBLE = -1e100


def exp(x: Operand) -> Expression:
    """The exponential."""
    return apply("exp", x)


def log(x: Operand) -> Expression:
    """The natural logarithm."""
    return apply("log", x)


def log1p(x: Operand) -> Expression:
    """log(1 + x), accurate for small x."""
    return apply("log1p", x)


def sqrt(x: Operand) -> Expression:
    """The square root."""
    return apply("sqrt", x)


def tanh(x: Operand) -> Expression:
    """The hyperbolic tangent."""
    return apply("tanh", x)


def sinh(x: Operand) -> Expression:
    """The hyperbolic sine."""
    return apply("sinh", x)


def asinh(x: Operand) -> Expression:
    """The inverse hyperbolic sine."""
    return apply("asinh", x)


def normal_cdf(x: Operand) -> Expression:
    """The standard normal distribution function."""
    return apply("one_plus_erf", x / 2**0.5) / 2


def logaddexp(a: Operand, b: Operand) -> Expression:
    """log(exp(a) + exp(b)), without overflow."""
    shift = Shift([as_expression(a), as_expression(b)], frozenset())
    return shift + log(exp(a - shift) + exp(b - shift))


def logistic(x: Operand) -> Expression:
    """1 / (1 + exp(-x)), without overflow."""
    shift = Shift([as_expression(x), as_expression(0.0)], frozenset())
    odds = exp(x - shift)
    return odds / (odds + exp(-shift))


class LogSumExp(Elementwise):
    """A log of a sum of exponentials that remembers its terms, for `Program.constrain`.

    Each term is the sum of the `summands`, whose exponentials are taken one by one and multiplied.
    With several, the product underflows if two of them each range over more than about 700.
    """

    def __init__(
        self, summands: Sequence[Expression], over: frozenset[Index], scale: float = 1.0
    ) -> None:
        self.over, self.scale = over, scale
        self._shift = as_expression(0.0)
        odds = []
        for scaled in (summand / scale for summand in summands):
            shift = Shift([scaled], over & scaled.indices)
            self._shift += shift
            odds.append(exp(scaled - shift))
        self._odds = prod(odds[1:], start=odds[0])
        super().__init__("add", [scale * self._shift, scale * log(self._odds.sum(over))])

    def shares(self, total: Operand) -> Expression:
        """exp((term − total) / scale), from the exponentials that the sum has already taken."""
        return self._odds * exp(self._shift - total / self.scale)


def logsumexp(x: Expression, over: Over, *, scale: float = 1.0) -> LogSumExp:
    """scale * log(sum(exp(x / scale))), without overflow.

    With a small positive scale it is a smooth maximum, never below the true one, and with a
    negative scale a smooth minimum.
    """
    if not within_packed_groups(summed := x.reduced_by(over)):
        return LogSumExp([x], summed, scale)
    total = by_groups(
        x,
        summed,
        lambda terms, sets: logsumexp(terms, sets, scale=scale) if sets else terms,
        lambda pair: scale * logaddexp(pair[0] / scale, pair[1] / scale),
        lambda terms, counts: terms + scale * _NEGLIGIBLE * (1 - counts),
    )
    # It has no `shares`, which only the built-in models ask for, and their sets are not packed.
    return cast(LogSumExp, total)


def polynomials(x: Operand, coefficients: ArrayLike, over: Index) -> Expression:
    """One polynomial of x for each element of `over`; a column holds its Chebyshev coefficients."""
    point, matrix = as_expression(x), np.asarray(coefficients, float)
    if over in point.indices or over.within is not None or matrix.shape[1:] != (len(over),):
        raise InputError(
            f"polynomials: '{over.name}' must be a plain index set that the argument does not "
            "range over, with one column of coefficients for each element."
        )
    return Call(Polynomials(matrix, over.axis), [point], creates=[over])


def first(index: Index) -> Data:
    """One at the first element of each group of `index`, and zero elsewhere."""
    places, axes = shifted_places(index, 0)
    return Data(Tensor(places == 0, axes), [index])


class Excess:
    """How far the first input lies outside the next two. Its square has a continuous slope."""

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        axes = union(*(tensor.axes for tensor in inputs))
        x, lower, upper = (tensor.aligned(axes) for tensor in inputs)
        return Tensor(np.asarray(x - np.clip(x, lower, upper)), axes)

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        axes = union(*(tensor.axes for tensor in inputs))
        x, lower, upper = (tensor.aligned(axes) for tensor in inputs)
        return {0: Tensor(np.asarray((x <= lower) | (x >= upper), float), axes)}

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        return {}


def excess(x: Expression, lower: Expression, upper: Expression) -> Expression:
    """x less the nearest value within some bounds, for penalties."""
    return Call(Excess(), [x, lower, upper])
