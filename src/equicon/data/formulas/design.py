"""Formulas, limited to columns, arithmetic and a few functions, so that a spec cannot run code."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.formulas.syntax import Factor, parse
from equicon.data.memory import require_memory
from equicon.data.tables.table import Table
from equicon.data.values.identifiers import positions
from equicon.errors import InputError, suggest

# A term with more categories is a fixed effect, to be absorbed.
MOST_DUMMIES = 250
_MOST_PRODUCTS = 10
_STAND_IN = re.compile(r"(f\d+)(?:\[(T\.)?(\d+)\])?")


@dataclass(frozen=True)
class Design:
    """A formula's values: one named column for each term, and the table columns that it uses."""

    names: tuple[str, ...]
    matrix: NDArray[np.float64]
    uses: tuple[frozenset[str], ...]
    #: What each term is the product of. The constant, and a term that a model makes, have none.
    factors: tuple[tuple[Factor, ...], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", self.factors or ((),) * len(self.names))

    def select(self, keep: Iterable[bool]) -> Design:
        """Some of the terms."""
        at = np.flatnonzero(list(keep))
        names, uses = tuple(self.names[k] for k in at), tuple(self.uses[k] for k in at)
        return Design(names, self.matrix[:, at], uses, tuple(self.factors[k] for k in at))

    def without_constant(self) -> Design:
        """All terms but the intercept."""
        return self.select(name != "constant" for name in self.names)

    def __add__(self, other: Design) -> Design:
        matrix = np.column_stack([self.matrix, other.matrix])
        names, uses = self.names + other.names, self.uses + other.uses
        return Design(names, matrix, uses, self.factors + other.factors)

    def __or__(self, other: Design) -> Design:
        """These terms, and those of the others that are not among them."""
        return self + other.select(name not in self.names for name in other.names)


def plain_columns(table: Table, names: Iterable[str]) -> Design:
    """Numeric columns as they are."""
    return _sum(table, [Factor(name, (name,)) for name in names])


def excluded_instruments(table: Table, formula: str | None, key: str, prefix: str) -> Design:
    """The terms of a formula without its constant, or else the numbered columns with a prefix."""
    if formula is None:
        return plain_columns(table, table.numbered(prefix))
    return design(table, formula, key).without_constant()


def design(table: Table, formula: str, key: str) -> Design:
    """A formula's terms in the order written, with the intercept first. `key` names its use."""
    label = f'{key} = "{formula}"'
    try:
        parts = parse(formula, table.has)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    terms = parts[::2]
    factors = [term for term in terms if isinstance(term, Factor) and not term.categorical]
    constants = [term for term in terms if term in ("0", "1")]
    is_sum = len(parts) % 2 and set(parts[1::2]) <= {"+"}
    if not parts or (is_sum and len(factors) + len(constants) == len(terms)):
        found = _sum(table, list({factor.name: factor for factor in factors}.values()))
        intercept = constants[-1:] != ["0"]
    else:
        found, intercept = _expanded(table, parts, label)
    if intercept and "constant" in found.names:
        raise InputError(f"{label}: 'constant' is the intercept's name. Write 1 for that column.")
    for column in frozenset().union(*found.uses):
        table.use(column, key)
    ones = Design(("constant",), np.ones((len(table), 1)), (frozenset(),))
    return ones.select([intercept]) + found


def _sum(table: Table, factors: Sequence[Factor]) -> Design:
    columns = [np.empty((len(table), 0)), *(_values(table, factor) for factor in factors)]
    uses = tuple(_uses(table, [factor]) for factor in factors)
    names = tuple(factor.name for factor in factors)
    return Design(names, np.column_stack(columns), uses, tuple((factor,) for factor in factors))


def _values(table: Table, factor: Factor) -> NDArray[np.float64]:
    return finite(table, factor.name, factor.values(table.numbers))


def finite(
    table: Table, name: str, values: NDArray[np.float64], *, droppable: bool = True
) -> NDArray[np.float64]:
    """A term's values, unless some are not finite or are too large to compute with."""
    remedy = "A log needs positive values, a root no negative ones, and a divisor must not be zero."
    table.refuse(~np.isfinite(values), name, "is not finite", remedy, droppable=droppable)
    # Beyond this, sums of squares overflow.
    remedy = "Correct the value, or use a larger unit."
    table.refuse(np.abs(values) > 1e100, name, "is above 1e100", remedy, droppable=droppable)
    return values


def _uses(table: Table, factors: Iterable[Factor]) -> frozenset[str]:
    return frozenset(table.header(name) or name for factor in factors for name in factor.columns)


def _expanded(table: Table, parts: Sequence[str | Factor], label: str) -> tuple[Design, bool]:
    """Interactions and dummies by formulaic, which sees only stand-ins for the factors."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    named = {part.name: part for part in parts if isinstance(part, Factor)}
    stand_ins = {name: f"f{at}" for at, name in enumerate(named)}
    factors = dict(zip(stand_ins.values(), named.values(), strict=True))
    text = " ".join(stand_ins[part.name] if isinstance(part, Factor) else part for part in parts)
    if any(term.count("*") > _MOST_PRODUCTS for term in re.split(r"\+(?![^(]*\))", text)):
        raise InputError(f"{label} has too many interactions. Write those you want as a:b.")
    try:
        parsed = Formula(text, _ordering="none")
        terms = [[f.expr for f in term.factors if f.expr != "1"] for term in parsed]
        unknown = {stand_in for term in terms for stand_in in term} - set(factors)
    except (FormulaicError, SyntaxError, RecursionError, TypeError, ValueError, IndexError):
        unknown = {text}
    if unknown or re.search(r"\b[01] [:*]|[:*] [01]\b", text):
        raise InputError(f"{label} is not a formula. Join its terms with +, and close brackets.")
    for stand_in in sorted(set(factors).difference(*terms)):
        if text.split().count(stand_in) == 1:
            name = factors[stand_in].name
            table.note(
                f"{label} leaves '{name}' out, since a minus sign removes a term. To subtract its "
                f"values, put the arithmetic inside I(), as in I(-{name})."
            )
    frame, levels = pd.DataFrame(index=range(len(table))), {}
    for stand_in, factor in factors.items():
        if factor.categorical:
            codes, levels[stand_in] = table.ids(factor.columns[0])
            frame[stand_in] = pd.Categorical(codes, _base_first(factor, levels[stand_in], label))
        else:
            frame[stand_in] = _values(table, factor)
    widths = [np.prod([float(len(levels.get(f, "1"))) for f in term]) for term in terms]
    if max(widths, default=0) > MOST_DUMMIES:
        term = ":".join(factors[f].name for f in terms[int(np.argmax(widths))])
        raise InputError(
            f"{label}: {term} would be {max(widths):,.0f} dummies, and the most is {MOST_DUMMIES}. "
            "Take it out, and name its column in 'absorb', which needs no dummies."
        )
    require_memory(32 * len(table) * sum(widths), label, "Use fewer terms, or 'absorb'")
    with np.errstate(all="ignore"):
        result = parsed.get_model_matrix(frame, context={}, na_action="ignore")

    def spelt(match: re.Match[str]) -> str:
        level = f"[{match[2] or ''}{levels[match[1]][int(match[3])]}]" if match[3] else ""
        return factors[match[1]].name + level

    kept = [name for name in result.columns if name != "Intercept"]
    names = tuple(_STAND_IN.sub(spelt, name) for name in kept)
    products = tuple(
        tuple(replace(factors[f], level=int(at) if at else None) for f, _, at in found)
        for found in map(_STAND_IN.findall, kept)
    )
    uses = tuple(_uses(table, product) for product in products)
    values = (result[name].to_numpy(float) for name in kept)
    columns = [finite(table, name, column) for name, column in zip(names, values, strict=True)]
    matrix = np.column_stack([np.empty((len(table), 0)), *columns])
    return Design(names, matrix, uses, products), len(kept) < len(result.columns)


def _base_first(factor: Factor, labels: Sequence[object], label: str) -> list[int]:
    """The positions of a column's categories, with the one that gets no dummy first."""
    base = 0 if factor.base is None else int(positions([factor.base], labels)[0])
    if base < 0:
        hint = suggest(str(factor.base), map(str, labels))
        raise InputError(f"{label}: '{factor.columns[0]}' has no category '{factor.base}'. {hint}")
    return [base, *(at for at in range(len(labels)) if at != base)]
