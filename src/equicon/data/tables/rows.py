"""The rows of a user's table: finding its columns, and naming its rows in messages."""

from __future__ import annotations

import re
from collections.abc import Collection
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.files.grids import Contents, ReadOptions
from equicon.data.tables.tidying import Notation, tidied
from equicon.data.values.names import folded, tidy
from equicon.errors import InputError, first_few, suggest


class Rows:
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
            contents, name, notation or Notation(), ReadOptions(ids).is_id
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
        """Whether there is such a column.

        Args:
            column: The column's name, in any letter case.

        Raises:
            InputError: If two columns differ only in letter case, and neither is spelt so.
        """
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
        """Stop if any row is wrong.

        Args:
            wrong: For each row, whether it is wrong.
            column: The column to name in the message.
            fault: What follows that name, such as "is negative".
            remedy: A sentence that says what to do.
            droppable: Whether the fault lies in the row alone, so that `drop_bad_rows` may cure it.

        Raises:
            InputError: With the table, the column, the first wrong rows and the remedy.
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
        table.frame = table._notation.with_numbers(table.frame, ReadOptions().is_id)[0]
        return table

    def take(self, rows: NDArray[np.intp], columns: Collection[str] | None = None) -> Self:
        """Some rows, by position. Messages name them as before, and their use is this table's."""
        table = copy(self)
        headers = [self.header(column) for column in columns or ()]
        table.frame = (self.frame if columns is None else self.frame.filter(headers)).iloc[rows]
        table._lines = None if self._lines is None else self._lines[rows]
        table._ragged = None if self._ragged is None else self._ragged[rows]
        return table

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


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
