"""A model as a program: parameters, unknowns, named constraint blocks and an objective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, log2

from numpy.typing import ArrayLike

from equicon.errors import InputError
from equicon.program.expressions import Equation, Expression, Variable, data
from equicon.program.functions import LogSumExp, exp
from equicon.program.indices import Index, Over, as_indices, describe, innermost


@dataclass(frozen=True)
class Parameter:
    """One structural parameter.

    `scale` is a change that is large but not absurd, and sizes the solvers' first steps. `safe`
    is a value at which the equilibrium is easy to solve: a start that fails is moved toward it.
    """

    name: str
    start: float
    lower: float = -inf
    upper: float = inf
    fixed: bool = False
    scale: float = 1.0
    safe: float | None = None

    @property
    def unit(self) -> float:
        """The solvers' unit for it: the power of two nearest `scale`, which rounds nothing."""
        return float(2.0 ** round(log2(self.scale)))


@dataclass(frozen=True, eq=False)
class Block:
    """One equation for each element of the unknown that it determines."""

    name: str
    unknown: Variable
    #: Zero in equilibrium.
    residual: Expression
    #: The unknown's next value in a sweep, or None where Newton's method finds it.
    update: Expression | None
    #: The unknown's next value in plain successive approximation, if that differs.
    plain_update: Expression | None
    latex: str
    source: str
    meaning: str


class Program:
    """An equilibrium-constrained program, written once for every method.

    Blocks are swept in the order in which they are added, so add each after those it reads.
    """

    def __init__(self) -> None:
        self.declared: dict[Variable, tuple[Parameter, ...]] = {}
        self.unknowns: list[Variable] = []
        self.blocks: list[Block] = []
        self.objective: Expression | None = None
        #: The terms of an objective that is a sum of squares.
        self.residuals: tuple[Expression, ...] = ()
        self.objective_latex = ""
        #: Expressions that simulations and analyses read by name.
        self.outputs: dict[str, Expression] = {}
        #: What a reader should know of the program as a whole, such as that it is smoothed.
        self.notes: list[str] = []

    def parameter(self, parameter: Parameter) -> Expression:
        """Add one parameter."""
        variable = Variable(parameter.name, (), parameter.start / parameter.unit)
        return self._declare(variable, [parameter]) * parameter.unit

    def parameters(self, parameters: Sequence[Parameter], *, over: Index) -> Expression:
        """Add one parameter for each element of an index set."""
        variable = Variable(over.name, (over,), [p.start / p.unit for p in parameters])
        return self._declare(variable, parameters) * data([p.unit for p in parameters], over)

    def unknown(self, name: str, *, over: Over = (), start: ArrayLike = 0.0) -> Variable:
        """Add an equilibrium unknown. Exactly one block must determine it.

        Put last in `over` the index sets along which its own block couples its elements.
        """
        if any(unknown.name == name for unknown in self.unknowns):
            raise InputError(f"There are two unknowns named '{name}'. Rename one.")
        self.unknowns.append(Variable(name, as_indices(over), start))
        return self.unknowns[-1]

    def constrain(
        self,
        name: str,
        *,
        determines: Variable,
        equation: Equation,
        update: Expression | None = None,
        contraction: bool = False,
        plain_update: Expression | None = None,
        latex: str = "",
        source: str = "",
        meaning: str = "",
    ) -> None:
        """Add a block of equations, over the same index sets as the unknown that it determines.

        A sweep solves `unknown == expression` by assignment when the unknown is not on the right,
        and anything else by Newton's method. `unknown == logsumexp(x, over)` reaches IPOPT as
        `exp(x - unknown).sum(over) == 1`, whose Hessian is sparse.

        Args:
            name: The block's name in messages and results.
            determines: The unknown that the block is solved for.
            equation: `left == right`.
            update: The unknown's next value in a sweep, in place of the rule above.
            contraction: The equation is `unknown == f(unknown)` for a contraction f, which the
                `paper` method iterates in place of Newton's method.
            plain_update: The unknown's next value under the `paper` method, if that differs.
            latex: The equation as it is shown to a reader.
            source: Its number in the paper.
            meaning: One sentence on what it says.
        """
        self._check_block(name, determines, equation, update)
        left, right = equation.left, equation.right
        residual = left - right
        solved = left is determines
        if solved and isinstance(right, LogSumExp):
            residual = exp((right.terms - left) / right.scale).sum(right.over) - 1
        if solved and update is None and not _mentions(right, determines):
            update = right
        if contraction and not solved:
            raise InputError(f"Block '{name}': write a contraction as `unknown == ...`.")
        plain = right if contraction else plain_update
        self.blocks.append(Block(name, determines, residual, update, plain, latex, source, meaning))

    def define(
        self, name: str, value: Expression, *, latex: str = "", source: str = "", meaning: str = ""
    ) -> Variable:
        """Add an unknown and the block that sets it equal to `value`.

        Do this with any sum that enters other equations nonlinearly: it keeps the Hessian sparse.
        """
        unknown = self.unknown(name, over=innermost(value.indices))
        self.constrain(
            name,
            determines=unknown,
            equation=unknown == value,
            latex=latex,
            source=source,
            meaning=meaning,
        )
        return unknown

    def minimize(self, objective: Expression, *, latex: str = "") -> None:
        """Set the objective, a single number."""
        if objective.indices:
            raise InputError(f"The objective ranges over {describe(objective.indices)}: sum it.")
        self.objective, self.residuals, self.objective_latex = objective, (), latex

    def minimize_squares(self, *residuals: Expression, latex: str = "") -> None:
        """Set the objective to a sum of squares, which lets NFXP take Gauss-Newton steps."""
        squares = [(residual**2).sum() for residual in residuals]
        self.minimize(sum(squares[1:], squares[0]), latex=latex)
        self.residuals = residuals

    def _declare(self, variable: Variable, parameters: Sequence[Parameter]) -> Variable:
        names = [known.name for group in self.declared.values() for known in group]
        for parameter in parameters:
            if parameter.name in names:
                raise InputError(f"There are two parameters named '{parameter.name}'. Rename one.")
            names.append(parameter.name)
        self.declared[variable] = tuple(parameters)
        return variable

    def _check_block(
        self, name: str, unknown: Variable, equation: Equation, update: Expression | None
    ) -> None:
        if not isinstance(equation, Equation):
            raise InputError(f"Block '{name}': write the equation as `left == right`.")
        if not any(unknown is known for known in self.unknowns):
            raise InputError(f"Block '{name}' must determine an unknown of this program.")
        for block in self.blocks:
            if block.name == name:
                raise InputError(f"There are two blocks named '{name}'. Rename one.")
            if block.unknown is unknown:
                raise InputError(
                    f"Blocks '{block.name}' and '{name}' both determine '{unknown.name}'. "
                    "Each unknown needs exactly one block."
                )
        indices = equation.left.indices | equation.right.indices
        if indices != unknown.indices or (update is not None and update.indices - indices):
            raise InputError(
                f"Block '{name}' ranges over {describe(indices)}, but '{unknown.name}' over "
                f"{describe(unknown.indices)}. Give one equation for each element of the unknown."
            )


def _mentions(expression: Expression, variable: Variable) -> bool:
    seen, waiting = set(), [expression]
    while waiting:
        current = waiting.pop()
        if getattr(current, "variable", None) is variable:
            return True
        if current not in seen:
            seen.add(current)
            waiting.extend(current.arguments)
    return False
