"""What a program is made of: parameters, blocks of equations and restrictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, log2
from typing import NamedTuple

from equicon.errors import InputError
from equicon.program.expressions import (
    Equation,
    Expression,
    Inequality,
    Variable,
)
from equicon.program.indices import Index, describe, with_parents
from equicon.program.tensor import Array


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

    def __post_init__(self) -> None:
        if not 0 < self.scale < inf:
            raise InputError(f"Parameter '{self.name}': `scale` must be positive and finite.")

    @property
    def unit(self) -> float:
        """The solvers' unit for it: the power of two nearest `scale`, which rounds nothing."""
        return float(2.0 ** round(log2(self.scale)))


@dataclass(frozen=True, eq=False)
class Block:
    """One equation for each element of the unknown that it determines."""

    name: str
    unknown: Variable
    #: The index sets of the equations: the unknown's own, or the same elements in other groups.
    over: tuple[Index, ...]
    #: Zero in equilibrium.
    residual: Expression
    #: The unknown's next value in a sweep, or None where Newton's method finds it.
    update: Expression | None
    #: The unknown's next value in plain successive approximation, if that differs.
    plain_update: Expression | None
    latex: str
    source: str
    meaning: str
    #: Whether the equation is `unknown == expression`, so that the residual is the difference.
    is_fixed_point: bool = False
    #: False if it is declared to have several solutions.
    unique: bool = True
    #: The user's line that added it, as a message cites it.
    line: str = ""


class Restriction(NamedTuple):
    """Bounds on an unknown. They bind the estimates, and are no part of the equilibrium."""

    name: str
    unknown: Variable
    lower: Array | float
    upper: Array | float


def check_block(
    unknowns: Sequence[Variable],
    blocks: Sequence[Block],
    name: str,
    unknown: Variable,
    equation: Equation,
    update: Expression | None,
) -> tuple[Index, ...]:
    """The index sets of a new block, which must give one equation for each element of an unknown.

    Raises:
        InputError: If it does not, or the unknown has a block already.
    """
    if isinstance(equation, Inequality):
        raise InputError(f"Block '{name}': an inequality determines nothing. Use `require`.")
    if not isinstance(equation, Equation):
        raise InputError(f"Block '{name}': write the equation as `left == right`.")
    if not any(unknown is known for known in unknowns):
        raise InputError(f"Block '{name}' must determine an unknown of this program.")
    for block in blocks:
        if block.name == name:
            raise InputError(f"There are two blocks named '{name}'. Rename one.")
        if block.unknown is unknown:
            raise InputError(
                f"Blocks '{block.name}' and '{name}' both determine '{unknown.name}'. "
                "Each unknown needs exactly one block; a further condition goes in `require`."
            )
    indices = equation.left.indices | equation.right.indices
    for index in indices - unknown.indices:
        if any(index.name == other.name for other in unknown.indices):
            raise InputError(
                f"Block '{name}' has two different index sets named '{index.name}'. Make the "
                "set once, and use that object throughout; name an alias differently."
            )
    regrouped = {index.regroups: index for index in indices}
    over = tuple(regrouped.get(index, index) for index in unknown.over)
    if indices != with_parents(over) or (update is not None and update.indices - indices):
        raise InputError(
            f"Block '{name}' ranges over {describe(indices)}, but '{unknown.name}' over "
            f"{describe(unknown.indices)}. Give one equation for each element of the unknown."
        )
    return over
