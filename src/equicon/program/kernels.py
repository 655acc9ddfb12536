"""Elementwise formulas: CasADi differentiates each once, and NumPy runs the result over arrays."""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial
from itertools import count
from typing import Any, NamedTuple

import casadi
import numpy as np

from equicon.program.tensor import Array, Axes, Tensor, contract, size_of
from equicon.program.threads import in_shares

#: An input's position, a constant, or an operation's name followed by its operands.
Formula = int | float | tuple[Any, ...]


def _one_plus_erf(x: Array, out: Array | None = None) -> Array:
    """Accurate far into the lower tail, where the sum itself would round to zero."""
    from scipy.special import erfc

    return np.asarray(erfc(np.negative(x), out=out))


def _symbolic_one_plus_erf(x: Any) -> Any:
    """CasADi's erf stands for it, since the two have the same derivatives."""
    return casadi.SX(float(_one_plus_erf(np.array(float(x))))) if x.is_constant() else casadi.erf(x)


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
    "one_plus_erf": (_symbolic_one_plus_erf, _one_plus_erf),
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
    casadi.OP_ERF: _one_plus_erf,
    casadi.OP_SQ: np.square,
    casadi.OP_FABS: np.abs,
    casadi.OP_SIGN: np.sign,
    casadi.OP_TWICE: partial(np.multiply, 2.0),
    casadi.OP_INV: partial(np.divide, 1.0),
}
_COSTLY = {casadi.OP_EXP, casadi.OP_LOG, casadi.OP_ERF, casadi.OP_ASINH, casadi.OP_TANH}
# From this many elements, writing over an array is faster than filling a new one.
_LARGE = 10_000
# CasADi's symbols may be used by one thread at a time.
_CASADI = threading.Lock()


class Kernel:
    """A scalar formula applied at every element of some axes."""

    def __init__(self, formula: Formula, axes: Axes) -> None:
        self._formula, self._axes = formula, axes
        self._is_large = size_of(axes) >= _LARGE
        self._tapes: dict[tuple[tuple[int, ...], int], _Tape] = {}
        self._known: dict[int, Array] | None = None

    def remembering(self) -> Kernel:
        """A copy for one set of inputs, which keeps the costly results that derivatives reuse."""
        own = Kernel.__new__(Kernel)
        vars(own).update(vars(self), _known={})
        return own

    @property
    def was_costly(self) -> bool:
        """Whether it remembers any costly result."""
        return bool(self._known)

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
        found, products = {}, dict[tuple[int, Axes], Tensor]()
        for (a, b), second in self._run(inputs, active, 2).items():
            # Along an axis that none of these has, the same term recurs, and must still be summed.
            present = (*second.axes, *adjoint.axes, *inputs[a].axes, *inputs[b].axes)
            absent = tuple(axis for axis in self._axes if axis not in present)
            # Several pairs often have one second derivative, as in the exponential of a sum.
            if (key := (id(second), absent)) not in products:
                products[key] = contract(second, adjoint, absent)
            found[a, b] = products[key]
        return found

    def _run(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], order: int
    ) -> dict[tuple[int, ...], Tensor]:
        if (tape := self._tapes.get((active, order))) is None:
            # 1 and 1.0 are equal as cache keys, but one is an input and the other a constant.
            key = self._formula, repr(self._formula)
            with _CASADI:
                tape = self._tapes[active, order] = _tape(key, len(inputs), active, order)
        axes, known = self._axes, {} if self._known is None else self._known
        work = tape.run([tensor.aligned(axes) for tensor in inputs], known, self._is_large)
        tensors = {number: Tensor.trimmed(work[number], axes) for number in tape.results}
        return {wrt: tensors[number] for wrt, number in tape.outputs.items()}


class _Step(NamedTuple):
    code: int
    #: The steps whose results it reads; for an input, that input's position.
    sources: tuple[int, ...]
    constant: float | None


class _Instruction(NamedTuple):
    number: int
    function: Callable[..., Any]
    sources: tuple[int, ...]
    #: The sources that nothing reads after it, and that it may therefore write over.
    spent: list[int]
    costly: bool


# Every distinct step of any tape, numbered, so that tapes can tell what they have in common.
_NUMBERS: dict[_Step, int] = {}
_serials = count()


class _Tape:
    """The instructions of a CasADi function of scalars, to be replayed on arrays."""

    def __init__(self, symbols: Any, outputs: dict[tuple[int, ...], Any]) -> None:
        function = casadi.Function("kernel", [symbols], list(outputs.values()), {"cse": True})
        names, registers = list(outputs), dict[int, int]()
        self._steps: dict[int, _Step] = {}
        #: The step that gives each derivative.
        self.outputs: dict[tuple[int, ...], int] = {}
        for at in range(function.n_instructions()):
            code, sources = function.instruction_id(at), function.instruction_input(at)
            target = function.instruction_output(at)[0]
            if code == casadi.OP_OUTPUT:
                self.outputs[names[target]] = registers[sources[0]]
                continue
            if code == casadi.OP_CONST:
                step = _Step(code, (), function.instruction_constant(at))
            elif code == casadi.OP_INPUT:
                step = _Step(code, (sources[1],), None)
            else:
                step = _Step(code, tuple(registers[source] for source in sources), None)
            registers[target] = number = _NUMBERS.setdefault(step, next(_serials))
            self._steps[number] = step
        self.results = set(self.outputs.values())
        steps = self._steps.items()
        self._constants = {n: step.constant for n, step in steps if step.constant is not None}
        self._inputs = [(n, step.sources[0]) for n, step in steps if step.code == casadi.OP_INPUT]
        self._schedules: dict[tuple[int, ...], list[_Instruction]] = {}

    def run(self, inputs: Sequence[Array], known: dict[int, Array], large: bool) -> dict[int, Any]:
        """The outputs, by step. Costly results are taken from `known`, and added to it."""
        if (schedule := self._schedules.get(given := tuple(known))) is None:
            schedule = self._schedules[given] = self._schedule(given)
        work: dict[int, Any] = self._constants | known
        for number, at in self._inputs:
            work[number] = inputs[at]
        for number, function, sources, spent, costly in schedule:
            operands = [work[source] for source in sources]
            if large:
                spare = [a for a in map(work.pop, spent) if _can_hold(a, operands)]
                work[number] = in_shares(function, *operands, out=spare[0] if spare else None)
            else:
                work[number] = function(*operands)
            if costly:
                known[number] = work[number]
        return work

    def _schedule(self, known: Collection[int]) -> list[_Instruction]:
        """The steps that the outputs need, given the results of some."""
        needed, schedule = set(self.results), []
        for number, (code, sources, _) in reversed(self._steps.items()):
            if number in needed and number not in known and code in _INSTRUCTIONS:
                last = (source for source in set(sources) - needed)
                spent = [s for s in last if self._steps[s].code in _INSTRUCTIONS.keys() - _COSTLY]
                costly = code in _COSTLY
                schedule.append(_Instruction(number, _INSTRUCTIONS[code], sources, spent, costly))
                needed.update(sources)
        return schedule[::-1]


def _can_hold(array: Any, operands: Sequence[Any]) -> bool:
    """Whether the array is large, and has the type and the shape of the operands' result."""
    large = array.size >= _LARGE and array.dtype == float
    return bool(large and np.broadcast(*operands).shape == array.shape)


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
