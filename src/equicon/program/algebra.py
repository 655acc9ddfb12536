"""A program written out element by element, as Pyomo expressions."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.polynomial import chebyshev

from equicon.program.expressions import (
    Call,
    Data,
    Elementwise,
    Expression,
    Reference,
    Shift,
    Sum,
    Variable,
)
from equicon.program.functions import Excess
from equicon.program.primitives import Polynomials
from equicon.program.tensor import Array, Tensor, shape_of, size_of, union


class Algebra:
    """Turns expressions into arrays of Pyomo expressions. What is used twice is written once.

    Args:
        block: Receives the shared subexpressions.
        parts: Every expression that will be needed, as `parts_of` lists them.
        variables: Each variable's elements, as a flat array of Pyomo expressions.
        shifts: A number for each shift that keeps an exponential from overflowing.
    """

    def __init__(
        self,
        block: Any,
        parts: Iterable[Expression],
        variables: Mapping[Variable, Array],
        shifts: Mapping[Expression, Tensor],
    ) -> None:
        self._block, self._variables, self._done = block, variables, dict(shifts)
        self._uses: Counter[Expression] = Counter()
        self._named = 0
        for part in parts:
            for argument in part.arguments:
                self._uses[argument] += terms_of(part) // size_of(argument.axes)

    def __call__(self, expression: Expression) -> Tensor:
        """The expression's elements."""
        if expression not in self._done:
            array = self._write(expression)
            array = np.broadcast_to(np.asarray(array, object), shape_of(expression.axes))
            if self._uses[expression] > 1 and not isinstance(expression, Data | Reference):
                array = self._shared(array)
            self._done[expression] = Tensor(array, expression.axes)
        return self._done[expression]

    def _write(self, expression: Expression) -> Array:
        if isinstance(expression, Data):
            return expression.tensor.array
        if isinstance(expression, Reference):
            positions = expression.positions.aligned(expression.axes)
            flat = self._variables[expression.variable][positions.ravel()]
            return np.asarray(flat.reshape(positions.shape))
        if isinstance(expression, Sum):
            return self._sum(expression)
        arguments = [self(argument).aligned(expression.axes) for argument in expression.arguments]
        if isinstance(expression, Elementwise):
            if expression.operation == "one_plus_erf":
                return _each(lambda erf: 1 + erf, self._erf(self._shared(arguments[0])))
            if expression.operation == "asinh":
                arguments = [self._shared(arguments[0])]
            return _each(_OPERATIONS[expression.operation], *arguments)
        assert isinstance(expression, Call)
        if isinstance(expression.primitive, Excess):
            return _each(_excess, *arguments)
        assert isinstance(expression.primitive, Polynomials)
        (created,) = expression.creates
        rows = [
            Tensor(row, (created.axis,)).aligned(expression.axes)
            for row in expression.primitive.coefficients
        ]
        doubled = [self._shared(arguments[0])]
        while 2 ** len(doubled) < len(rows):
            doubled.append(self._shared(_each(lambda term: 2 * term**2 - 1, doubled[-1])))
        return _series(np.array(rows), doubled)

    def _sum(self, expression: Sum) -> Array:
        order = expression.axes + union(index.axis for index in expression.over)
        stored = tuple(sorted(order))
        left, right = (
            self(argument)
            .expanded(stored)
            .transpose([stored.index(axis) for axis in order])
            .reshape(size_of(expression.axes), -1)
            for argument in expression.arguments
        )
        totals = np.empty(len(left), object)
        for at, row in enumerate(_each(_multiply, left, right)):
            totals[at] = pyo.quicksum(row)
        return totals.reshape(shape_of(expression.axes))

    def _erf(self, x: Array) -> Array:
        """NL files have no error function. This smooth formula is within 1e-12 of it."""
        root = self._shared(_each(lambda x: pyo.sqrt(x**2 + _ERF_BEND), x))
        place = self._shared(_each(lambda x, root: (x / root) ** 2 * 2 - 1, x, root))

        def formula(x: Any, root: Any, place: Any) -> Any:
            total = 0.0
            for coefficient in _erf_coefficients():
                total = _multiply(total, place) + coefficient
            return pyo.tanh(x * root * total)

        return _each(formula, x, root, place)

    def _shared(self, array: Array) -> Array:
        flat = np.array(array, object).ravel()
        wanted = [at for at, item in enumerate(flat) if _is_compound(item)]
        if wanted:
            self._named += 1
            named = pyo.Expression(wanted, initialize={at: flat[at] for at in wanted})
            self._block.add_component(f"e{self._named}", named)
            for at in wanted:
                flat[at] = named[at]
        return flat.reshape(np.shape(array))


def terms_of(part: Expression) -> int:
    """How many scalar operations an expression adds to those of its arguments."""
    if isinstance(part, Data | Reference | Shift):
        return 0
    count = size_of(union(part.axes, *(argument.axes for argument in part.arguments)))
    if isinstance(part, Call) and isinstance(part.primitive, Polynomials):
        return count * len(part.primitive.coefficients)
    return count * (2 * _ERF_DEGREE if getattr(part, "operation", "") == "one_plus_erf" else 1)


def is_algebraic(part: Expression) -> bool:
    """Whether an expression, apart from its arguments, can be written as a formula."""
    return not isinstance(part, Call) or isinstance(part.primitive, Polynomials | Excess)


def _each(function: Callable[..., Any], *arrays: Array) -> Array:
    operands = [np.asarray(array, object) for array in arrays]
    result = np.empty(np.broadcast_shapes(*(operand.shape for operand in operands)), object)
    np.frompyfunc(function, len(operands), 1)(*operands, out=result)
    return result


def _series(coefficients: Array, doubled: list[Array]) -> Array:
    """A Chebyshev series from T1, T2, T4, …, split in halves by T(m + j) = 2 Tm Tj − T(m − j)."""
    if len(coefficients) == 1:
        return np.asarray(coefficients[0])
    level = (len(coefficients) - 1).bit_length() - 1
    low, high = (half.copy() for half in np.split(coefficients, [2**level]))
    low[len(low) - len(high) + 1 :] -= high[:0:-1]
    high[1:] *= 2
    halves = _series(high, doubled), doubled[level], _series(low, doubled)
    return _each(lambda upper, term, lower: _multiply(upper, term) + lower, *halves)


def _is_compound(item: Any) -> bool:
    is_expression = not isinstance(item, float | int) and item.is_expression_type()
    return is_expression and not item.is_named_expression_type()


def _multiply(a: Any, b: Any) -> Any:
    zero = (isinstance(a, float | int) and a == 0) or (isinstance(b, float | int) and b == 0)
    return 0.0 if zero else a * b


def _excess(x: Any, lower: float, upper: float) -> Any:
    if lower == upper:
        return x - lower
    above = (x - upper + abs(x - upper)) / 2 if upper < np.inf else 0.0
    return above + ((x - lower - abs(x - lower)) / 2 if lower > -np.inf else 0.0)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": _multiply,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "exp": pyo.exp,
    "log": pyo.log,
    "log1p": lambda x: pyo.log(1 + x),
    "sqrt": pyo.sqrt,
    "tanh": pyo.tanh,
    "sinh": pyo.sinh,
    # CasADi's reader of NL files has no asinh.
    "asinh": lambda x: pyo.log(x + pyo.sqrt(x**2 + 1)),
}

_ERF_BEND, _ERF_DEGREE = 9.0, 22


@cache
def _erf_coefficients() -> list[float]:
    """P, highest power first, in erf(x) = tanh(x r P(2 x² / r² − 1)), with r² = x² + 9."""
    from scipy.special import erf, log_ndtr

    place = chebyshev.chebpts1(400)
    x = np.sqrt(_ERF_BEND * (1 + place) / (1 - place))
    tails = log_ndtr(2**0.5 * x) - log_ndtr(-(2**0.5) * x)
    target = np.where(x < 0.5, np.arctanh(erf(np.minimum(x, 0.5))), tails / 2)
    # Far out, tanh is one whatever its argument, so the fit needs only to stay positive there.
    weights = np.maximum(1 - erf(x) ** 2, 1e-10)
    series = chebyshev.chebfit(
        place, target / (x * np.hypot(x, _ERF_BEND**0.5)), _ERF_DEGREE, w=weights
    )
    return [float(coefficient) for coefficient in chebyshev.cheb2poly(series)[::-1]]
