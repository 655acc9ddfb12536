"""A user's table, with its columns checked as they are asked for."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.tables.frames import Source as Source
from equicon.data.tables.rows import Rows
from equicon.data.values.identifiers import Ids as Ids
from equicon.data.values.identifiers import identify, label_of
from equicon.data.values.names import tidy
from equicon.data.values.numerals import Numerals, is_error, is_missing
from equicon.data.values.periods import PeriodError, timeline

# How a spreadsheet shows, and saves as text, an id of twelve digits or more.
_ROUNDED = re.compile(r"\d([.,]\d{1,9})?E\+\d\d")

# What surveys write for a missing number. It is suspect this many ranges away from the others.
_MISSING_CODE, _FAR = re.compile(r"-9+|9{2,}|-?9{2,}\.9+"), 3.0


class Table(Rows):
    """Rows whose columns are read as numbers, ids or periods. A wrong cell is refused by name."""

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
        """A column of finite numbers.

        Args:
            column: The column's name, in any letter case.

        Returns:
            One float for each row.

        Raises:
            InputError: If the column is absent, or a cell is missing, ambiguous or no number.
        """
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
        self._note_codes(column, values)
        return values

    def ids(self, column: str) -> Ids:
        """A column of identifiers.

        Args:
            column: The column's name, in any letter case.

        Returns:
            The sorted `labels`, and as `codes` each row's position among them.

        Raises:
            InputError: If the column is absent, or a cell is missing.
        """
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
        """A column of periods.

        Args:
            column: The column's name, in any letter case.

        Returns:
            The periods as `ids` gives them but in order of time, and each label's distance from the
            first.

        Raises:
            InputError: If the column is absent, or a cell is missing, ambiguous or no period.
        """
        codes, labels = self.ids(column)
        try:
            distances = timeline(labels, self._notation.day_first)
        except PeriodError as error:
            wrong = error.wrong[codes]
            fault = f"({_sample(self._cells(column)[wrong])}) {error.fault}"
            raise self._refusal(wrong, column, fault, error.remedy) from None
        times, first, order = np.unique(distances, return_index=True, return_inverse=True)
        return Ids(order[codes], [labels[at] for at in first]), times

    def parts(self, groups: Iterable[NDArray[np.intp]]) -> list[Table]:
        """Some groups of rows, each of which has the whole table's numbers and categories."""
        numbers, ids = cache(self.numbers), cache(self.ids)
        return [_Part(self.take(rows), rows, numbers, ids) for rows in groups]

    def _note_codes(self, column: str, values: NDArray[np.float64]) -> None:
        """Warn of a number such as -999 that lies far from all others."""
        for code in (values.min(initial=0.0), values.max(initial=0.0)):
            if _MISSING_CODE.fullmatch(f"{code:.12g}"):
                rest = values[values != code]
                spread = np.ptp(rest) if len(rest) > len(values) / 2 else 0.0
                if 0 < _FAR * spread < np.abs(rest - code).min(initial=np.inf):
                    self.note(
                        f"{self._label(column)} is {code:.12g} in {self.rows(values == code)}, far "
                        "from all its other values. If that means a missing value, make it blank."
                    )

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


class _Part(Table):
    """Some rows, which look up their columns in what was read of the whole table."""

    def __init__(
        self,
        taken: Table,
        rows: NDArray[np.intp],
        numbers: Callable[[str], NDArray[np.float64]],
        ids: Callable[[str], Ids],
    ) -> None:
        vars(self).update(vars(taken))
        self._rows, self._numbers, self._ids = rows, numbers, ids

    def numbers(self, column: str) -> NDArray[np.float64]:
        return self._numbers(column)[self._rows]

    def ids(self, column: str) -> Ids:
        codes, labels = self._ids(column)
        return Ids(codes[self._rows], labels)


def _sample(cells: pd.Series[Any]) -> str:
    """The first few distinct cells, for a message."""
    texts = dict.fromkeys(str(label_of(cell))[:40] for cell in cells.iloc[:100])
    return ", ".join(f"'{text}'" for text in list(texts)[:3])
