"""How much memory a program will take, estimated from its index sets before it is built."""

from __future__ import annotations

from collections.abc import Iterable
from math import prod
from typing import TYPE_CHECKING

from equicon.data.memory import require_memory

if TYPE_CHECKING:
    from equicon.program.expressions import Expression
    from equicon.program.indices import Index

# Bytes, fitted to MPEC's peak on the bundled models: for an element of an expression, for that
# element and each free parameter, and for a constraint.
_ELEMENT, _SLOPE, _CONSTRAINT = 56, 9, 2000


def check_array(indices: Iterable[Index]) -> None:
    """Raise if one expression over these index sets would pass the memory limit alone."""
    _require(_ELEMENT * _elements(indices := list(indices)), indices)


def check_unknown(indices: Iterable[Index]) -> None:
    """Raise if one unknown over these index sets, with its constraints, would pass it alone."""
    indices = list(indices)
    _require(_CONSTRAINT * prod(map(len, indices)), indices)


def check_program(roots: Iterable[Expression], parameters: int, constraints: int) -> None:
    """Raise if solving a program with these expressions would pass the memory limit."""
    sizes: dict[Expression, int] = {}
    pending = list(roots)
    while pending:
        if (expression := pending.pop()) not in sizes:
            sizes[expression] = _elements(expression.indices)
            pending += expression.arguments
    size = sum(sizes.values()) * (_ELEMENT + _SLOPE * parameters) + _CONSTRAINT * constraints
    _require(size, max(sizes, key=sizes.__getitem__).indices)


def _axes(indices: Iterable[Index]) -> list[Index]:
    return sorted({member for index in indices for member in index.lineage}, key=lambda i: i.axis)


def _elements(indices: Iterable[Index]) -> int:
    return prod(index.axis.size for index in _axes(indices))


def _require(size: int, indices: Iterable[Index]) -> None:
    shape = " by ".join(f"{i.name} ({i.axis.size:,})" for i in _axes(indices) if i.axis.size > 1)
    remedy = f"Its largest array is {shape or 'one number'}. Reduce one of those"
    require_memory(size, "The program", f"{remedy}, with fewer draws, nodes, states or rows")
