"""A user's table, with its columns checked as they are asked for."""

from __future__ import annotations

import re
from collections.abc import Collection
from copy import copy
from typing import Any, Self
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.files.grids import Contents, Request
from equicon.data.tables.frames import Source as Source
from equicon.data.tables.tidying import Notation, tidied
from equicon.data.values.identifiers import Ids as Ids
from equicon.data.values.identifiers import identify, label_of
from equicon.data.values.names import folded, tidy
from equicon.data.values.numerals import Numerals, is_error, is_missing
from equicon.data.values.periods import PeriodError, timeline
from equicon.errors import InputError, first_few, suggest

# How a spreadsheet shows, and saves as text, an id of twelve digits or more.
_ROUNDED = re.compile(r"\d([.,]\d{1,9})?E\+\d\d")


class Table:
    """Rows in the input's order and under its labels. Columns are found in any letter case.

    Args:
        source: The rows: a DataFrame, or what a file holds.
        name: What messages call the table: its file, or its key.
        notation: What the user says about ambiguous numbers and dates.
        ids: The columns that hold ids, beside those whose names end in `_ids`.
    """

    def __init__(
        self,
        source: pd.DataFrame | Contents,
        name: str,
        notation: Notation | None = None,
        ids: Collection[str] = (),
    ) -> None:
        contents = Contents(source.copy()) if isinstance(source, pd.DataFrame) else source
        self.name = name
        #: Whether it comes from a saved run, which must open whatever its release let pass.
        self.reopened = bool(contents.frame.attrs.get("reopened"))
        contents, self._notation, self._repeated = tidied(
            contents, name, notation or Notation(), Request(ids).is_id
        )
        self.frame = contents.frame
        self._lines, self._unit, self._ragged = contents.lines, contents.unit, contents.ragged
        #: What a fit should say about how the table was read.
        self.notes = list(contents.notes)
        #: How many bad rows were left out on request.
        self.dropped = 0
        #: The user's name for each column that `[columns]` gives one of ours.
        self.renamed: dict[str, str] = {}
        #: The columns that were read, each with what it was said to be for.
        self.uses: dict[str, list[str]] = {}
        #: The names that were looked for and not found, and with a # those that are numbered.
        self.sought: set[str] = set()
        if self.frame.empty:
            raise InputError(f"{name} has no rows of data. Check the file.")

    def __len__(self) -> int:
        return len(self.frame)

    def header(self, column: str) -> str | None:
        """The name that a column has in `frame`, or None if there is no such column."""
        if column in self.frame.columns:
            return column
        alike = [name for name in self.frame.columns if folded(name) == folded(column)]
        if len(alike) > 1 and tidy(column) not in alike:
            raise InputError(
                f"{self.name}: '{column}' may be '{alike[0]}' or '{alike[1]}'. Rename one of them."
            )
        return tidy(column) if len(alike) > 1 else next(iter(alike), None)

    def has(self, column: str) -> bool:
        """Whether there is such a column."""
        if (header := self.header(column)) is None:
            self.sought.add(column)
        return header is not None

    def use(self, column: str, purpose: str) -> None:
        """Put on every fit's record what a column is for, such as the key that names it."""
        purposes = self.uses.setdefault(self.header(column) or column, [])
        purposes += [purpose] * (purpose not in purposes)

    def numbered(self, prefix: str) -> list[str]:
        """The columns `prefix0`, `prefix1` and so on, in numerical order, or `prefix` alone."""
        self.sought.add(f"{prefix}#")
        pattern = re.compile(re.escape(folded(prefix)) + r"([0-9]{1,9})")
        found = {m[1] for name in self.frame.columns if (m := pattern.fullmatch(folded(name)))}
        columns = [prefix + digits for digits in sorted(found, key=lambda d: (int(d), d))]
        return columns or [prefix] * (self.header(prefix) is not None)

    def column(self, column: str) -> pd.Series[Any]:
        """A column that must exist and have no missing value."""
        values = self._cells(column)
        self._refuse_gaps(values.isna().to_numpy(), column)
        return values

    def with_gaps(self, column: str) -> pd.Series[Any]:
        """A column that must exist, and in which a cell may be missing, but not in error."""
        cells = self._cells(column)
        gaps = [cell for cell in cells.dropna().unique() if is_missing(cell)]
        self._refuse_errors(column, [c for c in gaps if is_error(c) and c.strip()[0] in "#E"])
        if self.reopened:
            gaps = [cell for cell in gaps if not is_error(cell)]
        return cells.mask(cells.isin(gaps))

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column of finite numbers."""
        cells = self.column(column)
        plain = cells.dtype.kind in "biuf"
        values = cells.to_numpy(float, copy=True) if plain else self._spelt_numbers(column, cells)
        wrong, remedy = ~np.isfinite(values), "Correct the value or delete the row."
        if wrong.all():
            remedy = f"If it holds categories, write C({column}) in a formula, or absorb it."
            if re.fullmatch(r"\d{4}-\d\d-\d\d.*", str(cells.iloc[0])):
                remedy = f"For a trend, add a column that counts the periods. {remedy}"
        if wrong.any():
            fault = f"is not a {'finite ' * plain}number ({_sample(cells[wrong])})"
            self.refuse(wrong, column, fault, remedy, droppable=True)
        return values

    def ids(self, column: str) -> Ids:
        """A column of identifiers."""
        found = identify(self.column(column))
        words = [label for label in found.labels if isinstance(label, str)]
        # NA is also North America and Namibia, so among other words it may be an id.
        others = any(not (is_missing(word) or word.isdecimal()) for word in words)
        kept = {"NA", "None", "none"} if others else set()
        errors = list(filter(is_error, words))
        self._refuse_errors(column, errors)
        kept.update(errors)
        gaps = np.array([is_missing(label) and label not in kept for label in found.labels])
        self._refuse_gaps(gaps[found.codes], column)
        if "NA" in words:
            self.note(f"'NA' in {self._label(column)} was taken for an id, not a missing value.")
        if rounded := next(filter(_ROUNDED.fullmatch, words), None):
            self.note(
                f"'{rounded}' in {self._label(column)} looks like a long id that a spreadsheet has "
                "rounded, which merges ids. Format the column as text, and export it again."
            )
        spellings: dict[str, str] = {}
        for word in words:
            bare = normalize("NFKC", word).casefold().rstrip(".")
            if (first := spellings.setdefault(bare, word)) != word:
                self.note(f"'{first}' and '{word}' in {self._label(column)} count as two ids.")
                break
        return found

    def periods(self, column: str) -> tuple[Ids, NDArray[np.int64]]:
        """A column of periods in order of time, and each label's distance from the first."""
        codes, labels = self.ids(column)
        try:
            distances = timeline(labels, self._notation.day_first)
        except PeriodError as error:
            wrong = error.wrong[codes]
            fault = f"({_sample(self._cells(column)[wrong])}) {error.fault}"
            raise self._refusal(wrong, column, fault, error.remedy) from None
        times, first, order = np.unique(distances, return_index=True, return_inverse=True)
        return Ids(order[codes], [labels[at] for at in first]), times

    def rows(self, wrong: NDArray[np.bool_]) -> str:
        """The first few of these rows, as a message names them."""
        at = np.flatnonzero(wrong)
        if self._lines is not None:  # `take` may have repeated a line.
            at = at[np.unique(self._lines[at], return_index=True)[1]]
        labels = (self.frame.index if self._lines is None else self._lines)[at].tolist()
        return f"{self._unit}{'s' * (len(at) > 1)} {first_few(labels)}"

    def refuse(
        self,
        wrong: NDArray[np.bool_],
        column: str,
        fault: str,
        remedy: str,
        *,
        droppable: bool = False,
    ) -> None:
        """Raise if any row is wrong.

        A fault is `droppable` if it lies in the row alone, so that `drop_bad_rows` may cure it.
        """
        if not wrong.any():
            return
        if not droppable or wrong.all():
            raise self._refusal(wrong, column, fault, remedy)
        remedy += " To leave such rows out, set drop_bad_rows = true."
        error = self._refusal(wrong, column, fault, remedy)
        error.bad_rows = (self, wrong, f"{self._label(column)} {fault}")
        raise error

    def refuse_two_names(self, ours: str, used: Collection[str]) -> None:
        """Raise if formulas use a renamed column under both names, and so as two columns."""
        theirs = self.renamed.get(ours, ours)
        if theirs not in self.renamed and theirs != ours and {ours, theirs} <= set(used):
            raise InputError(
                f"{self.name}: '{theirs}' is the column '{ours}'. Use one of the two names in all "
                "formulas, 'price' included."
            )

    def note(self, text: str) -> None:
        """Have every fit warn of something in this table."""
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes = [*self.notes, note]

    def reject(self, message: str) -> None:
        """Raise for what an earlier release let pass, or only warn if a saved run is opened."""
        if not self.reopened:
            raise InputError(message)
        self.notes = list(dict.fromkeys([*self.notes, message]))

    def without(self, wrong: NDArray[np.bool_], reason: str) -> Self:
        """The table less some rows, which are counted. The others keep their labels."""
        table, count = self.take(np.flatnonzero(~wrong)), int(wrong.sum())
        table.note(f"dropped {count} row{'s' * (count > 1)} where {reason}: {self.rows(wrong)}.")
        table.dropped = self.dropped + count
        table.frame = table._notation.with_numbers(table.frame, Request().is_id)[0]
        return table

    def take(self, rows: NDArray[np.intp], columns: Collection[str] | None = None) -> Self:
        """Some rows, by position. Messages name them as before, and their use is this table's."""
        table = copy(self)
        headers = [self.header(column) for column in columns or ()]
        table.frame = (self.frame if columns is None else self.frame.filter(headers)).iloc[rows]
        table._lines = None if self._lines is None else self._lines[rows]
        table._ragged = None if self._ragged is None else self._ragged[rows]
        return table

    def _refuse_errors(self, column: str, errors: list[str]) -> None:
        if errors:
            cells = self._cells(column)
            wrong = cells.map(tidy).isin(list(map(tidy, errors))).to_numpy()
            fault = f"has no value ({_sample(cells[wrong])})"
            if self.reopened:
                return self.note(f"{self._label(column)} {fault} in {self.rows(wrong)}.")
            self._refuse_gaps(wrong, column, fault)

    def _refuse_gaps(
        self, gaps: NDArray[np.bool_], column: str, fault: str = "has no value"
    ) -> None:
        self.refuse(gaps, column, fault, "Fill it in or delete the row.", droppable=True)

    def _cells(self, column: str) -> pd.Series[Any]:
        if (header := self.header(column)) is None:
            raise InputError(
                f"{self.name} has no column '{column}'. {suggest(column, self.frame.columns)} If "
                f'it goes by another name, say so under [columns]: {_key(column)} = "its name".'
            )
        if (theirs := self.renamed.get(header, header)) in self._repeated:
            raise InputError(f"{self.name} has two columns named '{theirs}'. Rename one of them.")
        if self._ragged is not None:
            remedy = "Check for a lost cell, and put quotes around a cell that holds the delimiter."
            fault = "has more or fewer cells than the header"
            self.refuse(self._ragged, "", fault, remedy, droppable=True)
        self.uses.setdefault(header, [])
        return self.frame[header]

    def _spelt_numbers(self, column: str, cells: pd.Series[Any]) -> NDArray[np.float64]:
        codes, distinct = pd.factorize(cells)
        self._refuse_gaps(np.array([is_missing(cell) for cell in distinct])[codes], column)
        numerals = Numerals.of(distinct)
        if len(units := numerals.units) > 1:
            rarest = min(units, key=[numerals.cells[code].unit for code in codes].count)
            wrong = np.array([cell.unit == rarest for cell in numerals.cells])[codes]
            fault = f"({_sample(cells[wrong])}) has another unit than elsewhere"
            self.refuse(wrong, column, fault, "Give the whole column in one unit.")
        if (mark := self._notation.mark(numerals)) is None:
            wrong = numerals.doubtful[codes]
            raise self._refusal(
                wrong,
                column,
                f"({_sample(cells[wrong])}) is ambiguous, since the mark may set off decimals or "
                "thousands,",
                'Say which is the decimal mark, with decimal = "." or ",", or save the numbers '
                "without thousands separators.",
            )
        return numerals.values(mark)[codes]

    def _label(self, column: str) -> str:
        """A column as messages name it: as the user's table does, and as we do."""
        if column in self.renamed and folded(self.renamed[column]) != folded(column):
            return f"'{self.renamed[column]}' ({column})"
        return f"'{column}'" if column else "the table"

    def _refusal(
        self, wrong: NDArray[np.bool_], column: str, fault: str, remedy: str
    ) -> InputError:
        where = self.rows(wrong)
        return InputError(f"{self.name}: {self._label(column)} {fault} in {where}. {remedy}")


def _sample(cells: pd.Series[Any]) -> str:
    """The first few distinct cells, for a message."""
    texts = dict.fromkeys(str(label_of(cell))[:40] for cell in cells.iloc[:100])
    return ", ".join(f"'{text}'" for text in list(texts)[:3])


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
