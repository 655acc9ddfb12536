"""Formulas, limited to columns, arithmetic and a few functions, so that a spec cannot run code."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.tables import Table
from equicon.errors import InputError

_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_CALLS = ("C", "I", *_FUNCTIONS)
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub, ast.cmpop),
)


@dataclass(frozen=True)
class Design:
    """A formula's values: one named column for each term, and the table columns that it uses."""

    names: tuple[str, ...]
    matrix: NDArray[np.float64]
    uses: tuple[frozenset[str], ...]

    def select(self, keep: Iterable[bool]) -> Design:
        """Some of the terms."""
        at = np.flatnonzero(list(keep))
        names, uses = tuple(self.names[k] for k in at), tuple(self.uses[k] for k in at)
        return Design(names, self.matrix[:, at], uses)

    def without_constant(self) -> Design:
        """All terms but the intercept."""
        return self.select(name != "constant" for name in self.names)

    def __add__(self, other: Design) -> Design:
        matrix = np.column_stack([self.matrix, other.matrix])
        return Design(self.names + other.names, matrix, self.uses + other.uses)


def plain_columns(table: Table, names: Iterable[str]) -> Design:
    """Numeric columns as they are."""
    names = tuple(names)
    matrix = np.column_stack([np.empty((len(table), 0)), *map(table.numbers, names)])
    return Design(names, matrix, tuple(frozenset([name]) for name in names))


def design(table: Table, formula: str, key: str) -> Design:
    """A formula's terms in the order written, with the intercept first. `key` is for messages."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    label = f'{key} = "{formula}"'
    try:
        if re.search(r"[~|]", re.sub(r"`[^`]*`", "", formula)):
            raise InputError(f"{label}: give only the terms, joined by +.")
        parsed = Formula(formula, _ordering="none")
        columns: dict[str, Any] = {}
        uses = [_load(term, table, columns, label) for term in parsed]
        frame = pd.DataFrame(columns, index=range(len(table)))
        with np.errstate(all="ignore"):
            result = parsed.get_model_matrix(frame, context=_FUNCTIONS, na_action="ignore")
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"{label} is not a formula: {reason}. Join columns with +.") from None
    names = tuple("constant" if name == "Intercept" else name for name in result.columns)
    widths = [len(at) for at in result.model_spec.term_indices.values()]
    used = tuple(use for use, width in zip(uses, widths, strict=True) for _ in range(width))
    terms = Design(names, result.to_numpy(float).reshape(len(table), -1), used)
    for name, values in zip(names, terms.matrix.T, strict=True):
        remedy = "A log needs positive values, and a divisor must not be zero."
        table.refuse(~np.isfinite(values), name, "is not finite", remedy)
    intercept = [name == "constant" for name in names]
    return terms.select(intercept) + terms.without_constant()


def _load(term: Any, table: Table, columns: dict[str, Any], label: str) -> frozenset[str]:
    """Check a term, add the columns that it reads to `columns`, and return their names."""
    used: dict[str, bool] = {}
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            used[factor.expr] = False
        elif factor.eval_method.value == "python":
            used |= _names(factor.expr, label)
    for name, categorical in used.items():
        if not categorical:
            columns[name] = table.numbers(name)
        elif name not in columns:
            columns[name] = table.column(name).to_numpy()
    return frozenset(used)


def _names(code: str, label: str) -> dict[str, bool]:
    """The columns in a piece of Python, and whether each is categorical. Refuses anything else."""
    quoted = re.findall(r"`([^`]*)`", code)
    for at, name in enumerate(quoted):
        code = code.replace(f"`{name}`", f"_quoted{at}")
    real = {f"_quoted{at}": name for at, name in enumerate(quoted)}
    names: dict[str, bool] = {}

    def visit(node: ast.AST, categorical: bool = False) -> None:
        if isinstance(node, ast.Name):
            names[real.get(node.id, node.id)] = categorical
        elif isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            function = getattr(node.func, "id", None)
            if function not in _CALLS:
                raise refusal
            visit(node.args[0], function == "C")
        elif isinstance(node, _SYNTAX):
            for child in ast.iter_child_nodes(node):
                visit(child)
        elif not (isinstance(node, ast.Constant) and isinstance(node.value, int | float)):
            raise refusal

    refusal = InputError(
        f"{label}: a formula may hold only columns, numbers, arithmetic and the functions "
        f"{', '.join(_CALLS)}. Compute anything else as a column first."
    )
    visit(ast.parse(code, mode="eval"))
    return names
