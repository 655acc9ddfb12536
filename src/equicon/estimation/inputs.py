"""What a fit says about its input: the columns that it used, and whatever had no effect."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import fields

from equicon.data.tables.prices import price_column, price_warnings
from equicon.data.tables.table import Table
from equicon.estimation.spec import BaseSpec


def idle_warnings(spec: BaseSpec, idle: Mapping[str, str]) -> Iterator[str]:
    """A warning for the keys that have no effect, given with why, and are not at their defaults."""
    defaults = {entry.name: entry.default for entry in fields(spec)}
    changed = [key for key in idle if not _is_default(getattr(spec, key), defaults[key])]
    for reason in dict.fromkeys(idle[key] for key in changed):
        keys = [f"'{key}'" for key in changed if idle[key] == reason]
        verb = "have" if keys[1:] else "has"
        yield f"{' and '.join(keys)} {verb} no effect here, since {reason}."


def _is_default(value: object, default: object) -> bool:
    return value is None if default is None else value == default


def price_note(tables: Mapping[str, Table]) -> tuple[str, ...]:
    """Which column was taken as the price, if one was, and any that hides it."""
    for table in tables.values():
        if (column := price_column(table)) is not None:
            theirs = table.renamed.get(column, column)
            return (f"The column '{theirs}' is taken as the price.", *price_warnings(table))
    return ()
