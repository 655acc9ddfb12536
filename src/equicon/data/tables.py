"""A user's table, read from a file or a DataFrame, with columns checked as they are asked for."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.errors import InputError, suggest

Source = pd.DataFrame | str | PathLike[str]


class Ids(NamedTuple):
    """A column of identifiers: each row's position among the sorted labels, and those labels."""

    codes: NDArray[np.intp]
    labels: list[Any]


class Table:
    """Rows in the input's order and under its labels, with our column names.

    Args:
        frame: The rows.
        name: What messages call the table: its file, or its key.
        first_line: The file's line number of the first row, or None for a DataFrame.
    """

    def __init__(self, frame: pd.DataFrame, name: str, first_line: int | None = None) -> None:
        self.frame, self.name, self._first_line = frame, name, first_line
        if frame.empty:
            raise InputError(f"{name} has no rows. Check the file.")

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, column: str) -> bool:
        """Whether there is such a column."""
        return column in self.frame.columns

    def numbered(self, prefix: str) -> list[str]:
        """The columns `prefix0`, `prefix1` and so on, in numerical order."""
        names = [str(name) for name in self.frame.columns if str(name).startswith(prefix)]
        found = [name for name in names if name.removeprefix(prefix).isdecimal()]
        return sorted(found, key=lambda name: int(name.removeprefix(prefix)))

    def column(self, column: str) -> pd.Series[Any]:
        """A column that must exist and have no missing value."""
        if not self.has(column):
            raise InputError(
                f"{self.name} has no column '{column}'. "
                f"{suggest(column, map(str, self.frame.columns))} If it goes by another name, "
                f'say so under [columns]: {column} = "its name".'
            )
        values = self.frame[column]
        self.refuse(values.isna().to_numpy(), column, "has no value", "Fill it in or drop the row.")
        return values

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column of finite numbers."""
        values = pd.to_numeric(self.column(column), errors="coerce").to_numpy(float)
        self.refuse(~np.isfinite(values), column, "is not a finite number", "Correct the value.")
        return values

    def ids(self, column: str) -> Ids:
        """A column of identifiers."""
        codes, labels = pd.factorize(self.column(column), sort=True)
        return Ids(codes, labels.tolist())

    def periods(self, column: str) -> tuple[Ids, NDArray[np.int64]]:
        """A column of periods in order of time, and each label's distance from the first."""
        values = self.numbers(column)
        self.refuse(values != np.round(values), column, "is not a whole number", "Number them.")
        labels, codes = np.unique(values.astype(np.int64), return_inverse=True)
        return Ids(codes, labels.tolist()), labels - labels[0]

    def rows(self, wrong: NDArray[np.bool_]) -> str:
        """The first few of these rows, as a message names them."""
        at = np.flatnonzero(wrong)
        shown = self.frame.index[at[:5]] if self._first_line is None else at[:5] + self._first_line
        word = ("row" if self._first_line is None else "line") + "s" * (len(at) > 1)
        more = f" and {len(at) - 5} more" if len(at) > 5 else ""
        return f"{word} {', '.join(map(str, shown))}{more}"

    def refuse(self, wrong: NDArray[np.bool_], column: str, fault: str, remedy: str) -> None:
        """Raise if any row is wrong."""
        if wrong.any():
            raise InputError(f"{self.name}: '{column}' {fault} in {self.rows(wrong)}. {remedy}")


def read_tables(
    sources: Mapping[str, Source | Table], columns: Mapping[str, str]
) -> dict[str, Table]:
    """Tables by key. `columns` maps our names to the user's, in whichever table has them."""
    tables = {key: _read(source, key) for key, source in sources.items()}
    for ours, theirs in columns.items():
        holders = [table for table in tables.values() if table.has(theirs)]
        if not holders:
            known = [str(name) for table in tables.values() for name in table.frame.columns]
            raise InputError(f"[columns] {ours}: no table has '{theirs}'. {suggest(theirs, known)}")
    for table in tables.values():
        found = {ours: table.frame[theirs] for ours, theirs in columns.items() if table.has(theirs)}
        table.frame = table.frame.assign(**found)
    return tables


def _read(source: Source | Table, key: str) -> Table:
    if isinstance(source, Table):
        return copy(source)
    if isinstance(source, pd.DataFrame):
        return Table(source.copy(), key)
    path = Path(source)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check '{key}'.")
    try:
        return Table(pd.read_csv(path), str(path), first_line=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as a table ({error}). Save it as CSV.") from None
