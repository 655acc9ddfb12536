"""Elementwise formulas: CasADi differentiates each once, and NumPy runs the result over arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from equicon.program.tensor import Array, Axes, Tensor, contract

#: An input's position, a constant, or an operation's name followed by its operands.
Formula = int | float | tuple[Any, ...]


def _erf(x: Array) -> Array:
    from scipy.special import erf

    return np.asarray(erf(x))


#: Each operation of the modelling layer, on CasADi symbols and on NumPy arrays.
OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "add": (operator.add, np.add),
    "subtract": (operator.sub, np.subtract),
    "multiply": (operator.mul, np.multiply),
    "divide": (operator.truediv, np.divide),
    "power": (operator.pow, np.power),
    "negative": (operator.neg, np.negative),
    "exp": (casadi.exp, np.exp),
    "log": (casadi.log, np.log),
    "log1p": (casadi.log1p, np.log1p),
    "sqrt": (casadi.sqrt, np.sqrt),
    "tanh": (casadi.tanh, np.tanh),
    "sinh": (casadi.sinh, np.sinh),
    "asinh": (casadi.asinh, np.arcsinh),
    "erf": (casadi.erf, _erf),
}

_INSTRUCTIONS: dict[int, Callable[..., Any]] = {
    casadi.OP_ADD: np.add,
    casadi.OP_SUB: np.subtract,
    casadi.OP_MUL: np.multiply,
    casadi.OP_DIV: np.divide,
    casadi.OP_POW: np.power,
    casadi.OP_CONSTPOW: np.power,
    casadi.OP_NEG: np.negative,
    casadi.OP_EXP: np.exp,
    casadi.OP_LOG: np.log,
    casadi.OP_LOG1P: np.log1p,
    casadi.OP_SQRT: np.sqrt,
    casadi.OP_TANH: np.tanh,
    casadi.OP_SINH: np.sinh,
    casadi.OP_COSH: np.cosh,
    casadi.OP_ASINH: np.arcsinh,
    casadi.OP_ERF: _erf,
    casadi.OP_SQ: np.square,
    casadi.OP_FABS: np.abs,
    casadi.OP_SIGN: np.sign,
    casadi.OP_TWICE: lambda x: 2.0 * x,
    casadi.OP_INV: lambda x: 1.0 / x,
}


class Kernel:
    """A scalar formula applied at every element of some axes."""

    def __init__(self, formula: Formula, axes: Axes) -> None:
        # 1 and 1.0 are equal as cache keys, but one is an input and the other a constant.
        self._key = (formula, repr(formula))
        self._axes = axes

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        """The formula's value."""
        return self._run(inputs, (), 0)[()]

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        """First derivatives, without those that are identically zero."""
        return {wrt[0]: slope for wrt, slope in self._run(inputs, active, 1).items()}

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        """Second derivatives times the adjoint, without those that are identically zero."""
        return {
            (wrt[0], wrt[1]): contract(second, adjoint)
            for wrt, second in self._run(inputs, active, 2).items()
        }

    def _run(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], order: int
    ) -> dict[tuple[int, ...], Tensor]:
        tape = _tape(self._key, len(inputs), active, order)
        results = tape.run([tensor.aligned(self._axes) for tensor in inputs])
        return {wrt: Tensor.trimmed(array, self._axes) for wrt, array in results.items()}


class _Tape:
    """The instructions of a CasADi function of scalars, to be replayed on arrays."""

    def __init__(self, symbols: Any, outputs: dict[tuple[int, ...], Any]) -> None:
        self._names = list(outputs)
        function = casadi.Function("kernel", [symbols], list(outputs.values()), {"cse": True})
        self._steps = [
            (
                code := function.instruction_id(at),
                function.instruction_input(at),
                function.instruction_output(at)[0],
                function.instruction_constant(at) if code == casadi.OP_CONST else None,
            )
            for at in range(function.n_instructions())
        ]

    def run(self, inputs: Sequence[Array]) -> dict[tuple[int, ...], Any]:
        work: dict[int, Any] = {}
        results = {}
        for code, sources, target, constant in self._steps:
            if constant is not None:
                work[target] = constant
            elif code == casadi.OP_INPUT:
                work[target] = inputs[sources[1]]
            elif code == casadi.OP_OUTPUT:
                results[self._names[target]] = work[sources[0]]
            else:
                work[target] = _INSTRUCTIONS[code](*[work[source] for source in sources])
        return results


@lru_cache(maxsize=4096)
def _tape(key: tuple[Formula, str], inputs: int, active: tuple[int, ...], order: int) -> _Tape:
    symbols = casadi.SX.sym("x", inputs)

    def build(formula: Formula) -> Any:
        if isinstance(formula, tuple):
            return OPERATIONS[formula[0]][0](*map(build, formula[1:]))
        return symbols[formula] if isinstance(formula, int) else casadi.SX(formula)

    outputs: dict[tuple[int, ...], Any] = {(): build(key[0])}
    for _ in range(order):
        derivatives = {
            (*wrt, at): casadi.jacobian(output, symbols[at])
            for wrt, output in outputs.items()
            for at in active
            if not wrt or at >= wrt[-1]
        }
        outputs = {wrt: output for wrt, output in derivatives.items() if not output.is_zero()}
    return _Tape(symbols, outputs)
