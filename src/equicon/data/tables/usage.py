"""Which columns a model used and for what, and those that it left although they look meant."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

from equicon.data.tables.prices import price_warnings
from equicon.data.tables.table import Table
from equicon.data.values.reserved import LABELS, MEANINGS, PYBLP, PYBLP_KEYS, family, nearly

# Without these a model goes on, and its estimates are not those that the user asked for.
_DECISIVE = ("weights", "nodes#", "demand_instruments#", "supply_instruments#")


@dataclass(frozen=True)
class Usage:
    """What a model made of its tables."""

    #: By table, what each column was used for, under the name that the user's table has for it.
    columns: dict[str, dict[str, str]]
    warnings: list[str]


def usage(tables: Mapping[str, Table], keys: Collection[str]) -> Usage:
    """The columns that were read so far, given a model's tables and the names of its keys."""
    warnings = misnamed(tables)
    for table in tables.values():
        warnings += [*_unused_of_pyblp(table, _left(table), keys), *price_warnings(table)]
    return Usage({key: _purposes(table) for key, table in tables.items()}, warnings)


def misnamed(tables: Mapping[str, Table]) -> list[str]:
    """Warnings of the lines of `[columns]` that go unused, and of names that are nearly ours.

    Raises:
        InputError: If such a name has kept a column out of the estimates.
    """
    near = (note for table in tables.values() for note in _near_misses(table, _left(table)))
    return [*_idle_renamings(tables), *near]


def near_names(tables: Mapping[str, Table]) -> list[str]:
    """Hints at the unused columns that are nearly named as one that was looked for in vain."""
    return [
        f"Is '{column}' in {table.name} meant to be '{_spelt(name, column)}'?"
        for table in tables.values()
        for column in _left(table)
        if (name := _missed(table, column)) and nearly(column, name) and name not in LABELS
    ]


def _purposes(table: Table) -> dict[str, str]:
    found: dict[str, list[str]] = {}
    for column in filter(table.uses.__contains__, table.frame.columns):
        purposes = sorted(table.uses[column])
        if family(column) in MEANINGS and (family(column).endswith("_ids") or not purposes):
            purposes = [MEANINGS[family(column)], *purposes]
        found.setdefault(table.renamed.get(column, column), []).extend(purposes)
    return {name: ", ".join(dict.fromkeys(uses)) or "the equations" for name, uses in found.items()}


def _left(table: Table) -> list[str]:
    """The columns that were not read, under any name."""
    named = {*table.uses, *table.renamed.values()}
    return [column for column in table.frame.columns if column not in named]


def _missed(table: Table, column: str) -> str | None:
    """The name that the model looked for in vain, and that this one nearly is."""
    wanted = (name for name in sorted(table.sought) if name in MEANINGS)
    near = [name for name in wanted if nearly(column, name) and family(column) != name]
    if "weights" in table.sought and "weight" in column.casefold():
        near.append("weights")
    return next(iter(near), None)


def _idle_renamings(tables: Mapping[str, Table]) -> Iterator[str]:
    renamed = {ours: theirs for table in tables.values() for ours, theirs in table.renamed.items()}
    for ours, theirs in renamed.items():
        having = [table for table in tables.values() if ours in table.renamed]
        is_read = any(ours in table.uses for table in having)
        # The firms and the price may be asked for only by an analysis.
        # A table of which no column was asked for has been read whole, by a user's own code.
        is_read = is_read or not all(table.uses for table in having)
        if is_read or family(ours) in PYBLP or ours in ("firm_ids", "product_ids", "prices"):
            continue
        near = [name for table in having if (name := _missed(table, ours))]
        is_wrong = any(name not in LABELS for name in near)
        near += [name for name in MEANINGS if nearly(ours, name) and family(ours) != name]
        hint = f"Did you mean '{_spelt(near[0], ours)}'?" if near else "Use it, or delete the line."
        message = f"[columns] {ours} = \"{theirs}\": the model reads no '{ours}'. {hint}"
        if is_wrong:
            having[0].reject(message)
        yield message


def _near_misses(table: Table, left: list[str]) -> Iterator[str]:
    for column in left:
        if column in table.renamed or (name := _missed(table, column)) is None:
            continue
        cells = table.frame[column]
        # A table that was made of another's frame has a renamed column under both names.
        is_copy = any(
            cells.equals(other) for name, other in table.frame.items() if name in table.uses
        )
        if is_copy or name in LABELS or cells.nunique() < 2:
            continue
        message = (
            f"{table.name}: '{column}' is not used, but looks meant for {MEANINGS[name]}. If it "
            f"is, name it '{_spelt(name, column)}', in the table or under [columns]. If not, "
            "delete it or give it another name."
        )
        if name in _DECISIVE and nearly(column, name):
            table.reject(message)
        yield message


def _unused_of_pyblp(table: Table, left: list[str], keys: Collection[str]) -> Iterator[str]:
    for name, group in groupby(sorted(left, key=family), family):
        columns = list(group)
        # Availability needs no column for a product that no market has.
        if name not in PYBLP or any(family(used) == name for used in table.uses):
            continue
        shown = f"'{columns[0]}'" + (f" to '{columns[-1]}' are" if columns[1:] else " is")
        key = PYBLP_KEYS.get(name)
        cure = f" The key '{key}' puts it to use." if key in keys else ""
        yield f"{table.name}: PyBLP's {shown} not used, {PYBLP[name]}.{cure}"


def _spelt(reserved: str, column: str) -> str:
    """A reserved name, with the number of the column that nearly has it."""
    return reserved.replace("#", "".join(filter(str.isdecimal, column)) or "0")
