"""A program as a Pyomo `ConcreteModel`, with its variables and constraints under their names."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from equicon.errors import InputError
from equicon.program.algebra import Algebra, is_algebraic, terms_of
from equicon.program.expressions import Expression, Shift, Variable, as_expression, parts_of
from equicon.program.graph import Graph
from equicon.program.indices import Index
from equicon.program.point import Point
from equicon.program.program import Program
from equicon.program.system import System
from equicon.program.tensor import Array, Tensor

# A shift below this is left out, and one that is out of date by less than the next still serves.
_SMALL_SHIFT, _STALE_SHIFT = 30.0, 200.0


def unwritable_blocks(program: Program) -> list[str]:
    """The blocks, and the objective, that have no algebraic form."""
    return [name for name, root in _roots(program) if not all(map(is_algebraic, _written([root])))]


def check_size(system: System, max_terms: float, remedy: str) -> None:
    """Raise, before any long work, unless Pyomo can build the program."""
    if names := unwritable_blocks(system.program):
        raise InputError(
            f"{names[0].capitalize()} uses a function with no algebraic form, so Pyomo cannot "
            "hold it. Give the model an `algebraic_program` that does without."
        )
    terms = sum(map(terms_of, _written(root for _, root in _roots(system.program))))
    if terms > max_terms:
        raise InputError(
            f"This program is too large for Pyomo to build in reasonable time: it has "
            f"{len(system.free) + system.rows:,} variables, {system.rows:,} constraints and "
            f"{terms:,} scalar operations, and the limit is {max_terms:,.0f}. Use fewer draws, "
            f"nodes or rows, or raise the limit with {remedy}."
        )


class PyomoView:
    """The Pyomo model of a system, with its variables set to `x`. Parameters are in plain units."""

    def __init__(self, system: System, x: Array, name: str = "equicon") -> None:
        program = system.program
        self.system = system
        self.model = pyo.ConcreteModel(name=name, doc=" ".join(program.notes))
        self._sets: dict[Index, Any] = {}
        #: The Pyomo variable of each of the system's, and what one of the system's is in its units.
        self.variables: list[Any] = []
        self.units = np.ones(system.size)
        self.units[: system.offset] = [parameter.unit for parameter in system.parameters]
        for p in system.parameters:
            self.variables.append(self._add(p.name, pyo.Var(), "parameter"))
            self.variables[-1].fixed = p.fixed
        for block in program.blocks:
            sets = self._sets_of(block.unknown)
            unknown = self._add(block.unknown.name, pyo.Var(*sets), "unknown")
            self.variables += [unknown[key] for key in _keys(sets)]
        self.assign(x, *system.bounds())

        elements = np.empty(system.size, object)
        for at, (variable, unit) in enumerate(
            zip(self.variables, self.units.tolist(), strict=True)
        ):
            elements[at] = variable if unit == 1 else variable / unit
        roots = [root for _, root in _roots(program)]
        parts = _written(roots)
        self._shifts = self._shifts_at([part for part in parts if isinstance(part, Shift)], x)
        by_variable = {variable: elements[span] for variable, span in system.spans.items()}
        write = Algebra(self._add("shared", pyo.Block(), "terms"), parts, by_variable, self._shifts)
        for block, compiled in zip(program.blocks, system.blocks, strict=True):
            sets = self._sets_of(block.unknown)
            rows = self._add(block.name, pyo.Constraint(*sets, doc=block.meaning), "equation")
            residuals = compiled.layout.flatten(write(block.residual))
            for key, residual in zip(_keys(sets), residuals, strict=True):
                rows[key] = residual == 0
        self._add("objective", pyo.Objective(expr=write(roots[-1]).array[()]), "function")

    def assign(self, x: Array, lower: Array, upper: Array) -> None:
        """Set every variable's value and bounds, from the system's."""
        columns = ((values * self.units).tolist() for values in (x, lower, upper))
        for variable, value, low, high in zip(self.variables, *columns, strict=True):
            variable.bounds = low, high
            variable.set_value(value, skip_validation=True)

    def read(self) -> Array:
        """The variables' values, as the system's vector."""
        return np.asarray(np.array([v.value for v in self.variables], float) / self.units)

    def serves(self, x: Array) -> bool:
        """Whether its exponentials are still far from overflowing at another point."""
        there = self._shifts_at(list(self._shifts), x)
        moves = (
            np.abs(there[part].array - shift.array).max() for part, shift in self._shifts.items()
        )
        return max(moves, default=0.0) < _STALE_SHIFT

    def _shifts_at(self, shifts: list[Expression], x: Array) -> dict[Expression, Tensor]:
        """A shift cancels whatever its value, so a constant can stand for the maximum."""
        graph = Graph(shifts, self.system.spans)
        point, found = Point(graph, x), {}
        for shift in shifts:
            values = np.nan_to_num(point.value(graph.node(shift)).array, posinf=0.0, neginf=0.0)
            found[shift] = Tensor(np.where(abs(values) < _SMALL_SHIFT, 0.0, values), shift.axes)
        return found

    def _sets_of(self, unknown: Variable) -> list[Any]:
        for index in unknown.over:
            if index not in self._sets:
                labels = [_label(label) for label in index.labels]
                distinct = labels if len(set(labels)) == len(labels) else range(len(labels))
                self._sets[index] = self._add(
                    f"{index.name}_set", pyo.Set(initialize=distinct), "2"
                )
        return [self._sets[index] for index in unknown.over]

    def _add(self, name: str, component: Any, kind: str) -> Any:
        """Add a component. Pyomo has one namespace, so a name that is taken gets its kind added."""
        while hasattr(self.model, name):
            name = f"{name}_{kind}"
        self.model.add_component(name, component)
        return component


def _written(roots: Iterable[Expression]) -> list[Expression]:
    """The expressions that Pyomo has to write. A shift counts as a number."""
    return parts_of(roots, stop=(Shift,))


def _roots(program: Program) -> list[tuple[str, Expression]]:
    objective = as_expression(0.0) if program.objective is None else program.objective
    blocks = [(f"block '{block.name}'", block.residual) for block in program.blocks]
    return [*blocks, ("the objective", objective)]


def _keys(sets: list[Any]) -> list[Any]:
    return list(product(*sets)) if sets else [None]


def _label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float | str) else str(label)
