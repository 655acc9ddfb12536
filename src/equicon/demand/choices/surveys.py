"""Reading `[[micro_moments]]`: what a survey of consumers measured, and among whom.

An expression is kept as a sum of products of a function of the consumer, one of her choice and one
of her second choice. Its mean then needs no array of consumers by products of its own.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from equicon.data.formulas.syntax import FUNCTIONS, Factor, evaluate, parse
from equicon.data.markets.panel import Panel
from equicon.data.settings import at_least, checked, reject_unknown
from equicon.data.tables.table import Table
from equicon.errors import InputError, suggest
from equicon.program import Array

_KEYS = ("mean", "given", "sampled", "value", "observations")
_EVERYONE, _INSIDE, _SECOND = "all", "inside", "second:"
_CONSUMER, _FIRST_CHOICE, _SECOND_CHOICE = range(3)
_MOST_TERMS = 100
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.USub, ast.UAdd

#: Its factors: by market and consumer, and by row twice. The outside good comes after the rows.
Term = tuple[Array, Array, Array]
_ONE: Term = (np.ones((1, 1)), np.ones(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class Separable:
    """A function of a consumer and her choices, as a sum of products."""

    terms: Sequence[Term] = (_ONE,)

    def __add__(self, other: Separable) -> Separable:
        return Separable([*self.terms, *other.terms])

    def __mul__(self, other: Separable | float) -> Separable:
        if not isinstance(other, Separable):
            return Separable([(other * a, b, c) for a, b, c in self.terms])
        return Separable(
            [(a * x, b * y, c * z) for a, b, c in self.terms for x, y, z in other.terms]
        )

    @property
    def has_second_choice(self) -> bool:
        """Whether it depends on the second choice."""
        return any(term[_SECOND_CHOICE].size > 1 for term in self.terms)


class MicroMoment(NamedTuple):
    """The mean of something, among the surveyed consumers who meet a condition."""

    name: str
    mean: Separable
    #: One for those over whom the mean is taken, and for those who could have been surveyed.
    given: Separable
    sampled: Separable
    observations: int
    #: Moments with the same `survey` come from the same respondents.
    survey: tuple[str, int]


def check_entries(entries: Any) -> None:
    """Raise unless these are tables with the keys of a micro moment."""
    if not isinstance(entries, list | tuple):
        raise InputError("'micro_moments' must be a list of tables: write [[micro_moments]].")
    for at, entry in enumerate(entries, 1):
        label = f"Micro moment {at}"
        reject_unknown(checked(entry, dict, label), _KEYS, f"a key of {label.lower()}")
        if lacking := [key for key in ("mean", "observations") if key not in entry]:
            raise InputError(f"{label} needs the key '{lacking[0]}'.")
        for key in entry.keys() & {"mean", "given", "sampled"}:
            checked(entry[key], str, f"{label}: '{key}'")
        at_least(entry["observations"], 2, f"{label}: 'observations'")
        if not isfinite(checked(entry.get("value", 0.0), float, f"{label}: 'value'")):
            raise InputError(f"{label}: 'value' must be finite.")


@dataclass(frozen=True)
class SurveyReader:
    """Turns the texts of micro moments into arrays.

    Args:
        panel: The products.
        agents: The table of agents, if there is one.
        demographic: Gives one of its columns by market, or for all markets, and by consumer.
    """

    panel: Panel
    agents: Table | None
    demographic: Callable[[str], Array]

    def moment(self, entry: Mapping[str, Any], number: int) -> MicroMoment:
        """One entry of `micro_moments`."""
        texts = {"mean": str(entry["mean"]), "given": str(entry.get("given", _EVERYONE))}
        texts["sampled"] = str(entry.get("sampled", _EVERYONE))
        found = {}
        for key, text in texts.items():
            try:
                found[key] = self._expression(text) if key == "mean" else self._condition(text)
            except InputError as error:
                raise InputError(f'Micro moment {number}: {key} = "{text}": {error}') from None
        count, sampled = int(entry["observations"]), found["sampled"]
        name, survey = f"{texts['mean']} | {texts['given']}", "".join(texts["sampled"].split())
        return MicroMoment(
            name, found["mean"], found["given"] * sampled, sampled, count, (survey, count)
        )

    def _condition(self, text: str) -> Separable:
        found = Separable()
        for part in [] if text.strip() == _EVERYONE else re.split(r"\band\b|&", text):
            found *= self._expression(part)
        if len(found.terms) > 1 or not all(np.isin(f, (0, 1)).all() for f in found.terms[0]):
            raise InputError(
                "a condition must be 0 or 1. Write comparisons or dummies joined by 'and', such as "
                '"inside and income > 2", each of demographics alone or of characteristics alone.'
            )
        return found

    def _expression(self, text: str) -> Separable:
        marked = re.sub(r"\bsecond\(\s*`?([^()`]+?)`?\s*\)", rf"`{_SECOND}\1`", text)
        factor, *rest = parse(f"I({marked})", lambda _: False)
        if rest or not isinstance(factor, Factor):
            raise InputError("its brackets do not match.")
        tree = factor.arithmetic([f"\0{name}" for name in factor.columns])
        assert isinstance(tree, ast.Call)
        columns = {f"\0{name}": self._column(name) for name in factor.columns}
        return self._expanded(tree.args[0], columns)

    def _column(self, name: str) -> tuple[int, Array]:
        """Whose column it is, and its values."""
        side, table = (
            _SECOND_CHOICE if name.startswith(_SECOND) else _FIRST_CHOICE,
            self.panel.table,
        )
        name = name.removeprefix(_SECOND)
        if name == _INSIDE:
            return side, np.r_[np.ones(len(table)), 0.0]
        if name in ("market_ids", "period_ids"):
            first = np.unique(self.panel.markets.codes, return_index=True)[1]
            return _CONSUMER, table.numbers(name)[first, None]
        if side == _FIRST_CHOICE and self.agents is not None and self.agents.has(name):
            if table.has(name):
                raise InputError(f"both the agents and the products have '{name}'. Rename one.")
            return _CONSUMER, self.demographic(name)
        if not table.has(name):
            known = [_INSIDE, *table.frame, *(() if self.agents is None else self.agents.frame)]
            hint = suggest(name, map(str, known))
            raise InputError(f"'{name}' is no column of the products or the agents. {hint}")
        # Any function of a characteristic counts as zero for the outside good: see `_leaf`.
        return side, np.r_[table.numbers(name), np.nan]

    def _expanded(
        self, node: ast.expr, columns: Mapping[str, tuple[int, Array]], *, in_sum: bool = False
    ) -> Separable:
        names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)} & columns.keys()
        # `inside` is zero for the outside good, where a characteristic has no value.
        is_mixed = len({np.isnan(columns[name][1]).any() for name in names}) > 1
        # A sum is taken apart wholly or not at all, so that the order of its terms does not matter.
        kinds = _ARITHMETIC if is_mixed else ast.Add | ast.Sub if in_sum else ()
        if len(self._sides(node, columns)) <= 1 and not isinstance(getattr(node, "op", 0), kinds):
            return self._leaf(node, columns)
        match node:
            case ast.UnaryOp(sign, operand):
                return self._expanded(operand, columns) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Div(), right) if len(self._sides(right, columns)) <= 1:
                inverse = ast.BinOp(ast.Constant(1), ast.Div(), right)
                return self._expanded(left, columns) * self._leaf(inverse, columns)
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() as operation, right):
                is_sum = not isinstance(operation, ast.Mult)
                a, b = (self._expanded(own, columns, in_sum=is_sum) for own in (left, right))
                if len(a.terms) * len(b.terms) > _MOST_TERMS:
                    raise InputError("it has too many terms. Compute parts of it as columns.")
                if not is_sum:
                    return a * b
                return a + b * (-1 if isinstance(operation, ast.Sub) else 1)
        raise InputError(
            "demographics, characteristics and second choices can be joined only by +, -, * and /, "
            "as in log(prices) / income. Keep each function and comparison to one of the three."
        )

    @staticmethod
    def _sides(node: ast.expr, columns: Mapping[str, tuple[int, Array]]) -> set[int]:
        names = (n.id for n in ast.walk(node) if isinstance(n, ast.Name) and n.id not in FUNCTIONS)
        return {columns[name][0] for name in names}

    def _leaf(self, node: ast.expr, columns: Mapping[str, tuple[int, Array]]) -> Separable:
        side = min(self._sides(node, columns), default=_CONSUMER)
        values = evaluate(node, {name: column for name, (_, column) in columns.items()})
        if side != _CONSUMER:
            values = np.r_[values[:-1], np.nan_to_num(values[-1])]
        if not np.isfinite(values).all():
            raise InputError("it is not finite for some consumers or products.")
        factors = list(_ONE)
        factors[side] = factors[side] * values
        return Separable([(factors[0], factors[1], factors[2])])
