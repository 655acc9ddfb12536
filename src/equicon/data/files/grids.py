"""Finding the table in a grid of cells: its header, its rows, and what only surrounds it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import median_high
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.values.names import folded, is_standard, narrow
from equicon.data.values.numerals import Numerals, is_missing
from equicon.errors import InputError

#: How many rows are looked at to find the header.
SAMPLE = 60
_NUMERIC = re.compile(r"[-+−(\s$€£¥]*\.?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)%\s$€£¥]*")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of one row, and its number in the file."""

    line: int
    cells: Sequence[Any]


@dataclass(frozen=True)
class ReadOptions:
    """What a reader must know beforehand: which columns hold ids, and the user's encoding."""

    #: The folded names that `[columns]` gives for ids, and the one among them for periods.
    ids: Collection[str] = ()
    periods: str = "period_ids"
    encoding: str | None = None

    def is_id(self, column: str) -> bool:
        """Whether a column holds ids, which are never read as decimals."""
        return folded(column).endswith("_ids") or folded(column) in self.ids

    def is_period(self, column: str) -> bool:
        """Whether a column holds the periods."""
        return folded(column) == self.periods


@dataclass(frozen=True)
class Contents:
    """A table as a file holds it. The frame's column names may be empty, and may repeat."""

    frame: pd.DataFrame
    #: Each row's number in a file that has such numbers, and the word for one.
    lines: NDArray[np.intp] | None = None
    unit: str = "row"
    #: The delimiter, if the cells are text and have yet to be given types.
    delimiter: str | None = None
    #: The rows whose cells do not line up with the header.
    ragged: NDArray[np.bool_] | None = None
    notes: list[str] = field(default_factory=list)


def is_filled(cell: Any) -> bool:
    """Whether a cell holds more than spaces."""
    return cell is not None and not (isinstance(cell, str) and not cell.strip())


def is_numeric(cell: Any) -> bool:
    """Whether a cell looks like a number in any country's spelling."""
    if isinstance(cell, str):
        return _NUMERIC.fullmatch(narrow(cell)) is not None
    return isinstance(cell, int | float)


def is_total(cells: Sequence[Any]) -> bool:
    """Whether a row opens with a word such as Total."""
    return _TOTAL.fullmatch(str(next(filter(is_filled, cells), "")).strip()) is not None


def is_units(rows: Sequence[Row]) -> bool:
    """Whether the first of some rows gives units: it has words where the others have numbers."""
    below = [Numerals.of(row.cells).readable for row in rows[1:6]]
    cells = [
        cell
        for at, cell in enumerate(rows[0].cells if below else ())
        if is_filled(cell) and not is_missing(cell) and all(r[at : at + 1].any() for r in below)
    ]
    return 2 * int(Numerals.of(cells).readable.sum()) < len(cells)


def find_header(rows: Sequence[Row]) -> int | None:
    """The position of the header among rows that are not empty.

    It comes before the first row that looks like data. Among such rows, it is the first that has
    one of our column names and, unlike a title, about as many cells as the data.
    """
    sample = [row.cells for row in rows[:SAMPLE]]
    if sample and len(sample[0]) >= max(map(len, sample)) and _is_plain_header(sample[0]):
        return 0
    filled = [sum(map(is_filled, cells)) for cells in sample]
    if len(sample) < 2:
        return 0 if sample else None
    width = median_high(filled[len(sample) // 2 :])
    numbers = median_high(sum(map(is_numeric, cells)) for cells in sample[len(sample) // 2 :][-7:])

    def has_ours(at: int) -> bool:
        named = any(isinstance(cell, str) and is_standard(cell) for cell in sample[at])
        return named and 2 * filled[at] >= width

    def is_data(at: int) -> bool:
        numeric = sum(map(is_numeric, sample[at]))
        return 2 * filled[at] > width and 2 * numeric > numbers and not has_ours(at)

    first = next(filter(is_data, range(len(sample))), len(sample))
    # The first cell does not count, since an index column has no name.
    return max(
        range(first),
        key=lambda at: (has_ours(at), sum(map(is_filled, sample[at][1:])), at * (width == 1)),
        default=None,
    )


def contents_of(rows: Sequence[Row], name: str, delimiter: str | None) -> Contents:
    """The table among some rows: those of a text file, or with no delimiter those of a sheet."""
    rows = [row for row in rows if any(map(is_filled, row.cells))]
    unit = "line" if delimiter else "row"
    if not rows:
        raise InputError(f"{name} is empty. Check the file.")
    if (at := find_header(rows)) is None:
        raise InputError(
            f"{name}: {unit} {rows[0].line} holds numbers, so the table has no header. Put a row "
            "of column names above it."
        )
    header, body = list(rows[at].cells), list(rows[at + 1 :])
    notes: list[str] = []
    while sum(map(is_filled, header)) > 1 and body and _is_remark(body[-1].cells):
        notes.insert(0, f"{name}: {unit} {body.pop().line} was taken for a note under the table.")
    if body and is_total(body[-1].cells) and sum(is_total(row.cells) for row in body) == 1:
        notes.insert(0, f"{name}: {unit} {body.pop().line} was taken for a row of totals.")
    if is_units(body):
        notes.insert(0, f"{name}: {unit} {body.pop(0).line} was taken for a row of units.")
    width = len(header)
    if delimiter and body and _has_row_names(body, width):
        header, width = ["", *header], width + 1
        notes.append(f"{name}: the header is one name short, so the first column was left out.")
    ragged = np.zeros(len(body), bool)
    if delimiter:
        # A row may leave out an empty remark at its end, but a missing number may be any of them.
        ends = [row.cells[width - 1] for row in body if len(row.cells) >= width]
        needed = width if any(map(is_numeric, ends)) else _numeric_width(body[:SAMPLE], width)
        ragged[:] = [len(c) < needed or any(map(is_filled, c[width:])) for _, c in body]
    cells = [[*row.cells[:width], *[None] * (width - len(row.cells))] for row in body]
    frame = pd.DataFrame(cells, columns=pd.Index(header, dtype=object), dtype=object)
    lines = np.array([row.line for row in body], np.intp)
    return Contents(frame, lines, unit, delimiter, ragged, notes)


def _is_plain_header(cells: Sequence[Any]) -> bool:
    return all(map(is_filled, cells)) and any(map(is_standard, cells))


def _is_remark(cells: Sequence[Any]) -> bool:
    """Whether a row is a line of prose, such as a source, and no row of data."""
    filled = [cell for cell in cells if is_filled(cell)]
    if not all(isinstance(cell, str) for cell in filled):
        return False
    first = filled[0].strip()
    opens = re.match(r"#|```|(sources?|notes?)\s*:", first, re.IGNORECASE) is not None
    is_prose = " " in first and not is_numeric(first)
    return (opens and not any(map(is_numeric, filled))) or (len(filled) == 1 and is_prose)


def _has_row_names(body: Sequence[Row], width: int) -> bool:
    """Whether each row opens with a name of its own that the header leaves out, as R writes."""
    longer = all(len(cells) == width + 1 for _, cells in body)
    longer = longer and any(is_filled(cells[-1]) for _, cells in body)
    return longer and len({cells[0] for _, cells in body}) == len(body)


def _numeric_width(body: Sequence[Row], width: int) -> int:
    """How far a row must reach to hold every column of numbers."""
    reach = (at + 1 for _, cells in body for at in range(len(cells)) if is_numeric(cells[at]))
    return min(width, max(reach, default=0))
