"""Columns of scanner tables: those that must match across tables, and those that may have gaps."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.tables.table import Table
from equicon.data.tables.tidying import Notation
from equicon.data.values.identifiers import label_of, positions
from equicon.program import Array

_SHARED_IDS = ("household_ids", "store_ids", "product_ids")


class Calendar:
    """The periods of several tables on one line of time, where the earliest is 0, and their ids."""

    def __init__(self, tables: Iterable[Table], day_first: bool | None = None) -> None:
        tables = list(tables)
        labels = [label for table in tables for label in table.periods("period_ids")[0].labels]
        name = " and ".join(table.name for table in tables)
        frame = pd.DataFrame({"period_ids": labels})
        periods, times = Table(frame, name, Notation(day_first=day_first)).periods("period_ids")
        self._times = dict(zip(labels, times[periods.codes].tolist(), strict=True))
        #: Each time as the tables write it.
        self.labels = dict(zip(times.tolist(), periods.labels, strict=True))
        self._spellings = {column: _spellings(tables, column) for column in _SHARED_IDS}

    @property
    def warnings(self) -> list[str]:
        """What suggests that the periods are not one week after another."""
        times, count = np.array(sorted(self.labels)), len(self.labels)
        remedy = "Give 'period_ids' a count of weeks, or one date for each week."
        if len(jumps := np.flatnonzero(np.diff(times) > 1)):
            return [
                f"No table has {times[-1] + 1 - count:,} of the {times[-1] + 1:,} periods, the "
                f"first of them after {self.labels[times[jumps[0]]]}. They count as weeks in which "
                f"nobody shops, which biases the estimates if they are not. {remedy}"
            ]
        with suppress(ValueError):
            first, last = (date.fromisoformat(str(self.labels[at])) for at in times[[0, -1]])
            if 0 < (last - first).days < 5 * times[-1]:
                return [f"The periods are days, but the model takes each for a week. {remedy}"]
        return []

    def ids(self, column: str, values: pd.Series[Any] | Array) -> pd.Series[Any]:
        """Some values of a column of ids, as text that is the same in all the tables."""
        return spelled(values).replace(self._spellings[column])

    def places(self, table: Table) -> pd.DataFrame:
        """Each row's period and store. With no column of stores, all are at the same one."""
        periods, _ = table.periods("period_ids")
        times = np.array([self._times[label] for label in periods.labels])
        has_stores = table.has("store_ids")
        store = self.ids("store_ids", labels_in(table, "store_ids")) if has_stores else ""
        return pd.DataFrame({"period": times[periods.codes], "store": store})


def _spellings(tables: list[Table], column: str) -> dict[str, str]:
    """The ids that an earlier table writes with other leading zeros, and how it writes them."""
    known, found = list[str](), dict[str, str]()
    for table in (table for table in tables if table.has(column)):
        own = spelled(table.with_gaps(column)).dropna().unique().tolist()
        pairs = list(zip(own, positions(own, known), strict=True))
        found |= {label: known[at] for label, at in pairs if at >= 0 and label != known[at]}
        known += [label for label, at in pairs if at < 0]
    return found


def spelled(values: pd.Series[Any] | Array) -> pd.Series[Any]:
    """Identifiers as text, so that 7, 7.0 and "7" match across tables. Gaps stay gaps."""
    codes, labels = pd.factorize(values)
    text = np.array([*(str(label_of(label)) for label in labels), None], object)
    return pd.Series(text[codes], dtype=object)


def labels_in(table: Table, column: str) -> Array:
    """Each row's id."""
    codes, labels = table.ids(column)
    return np.asarray(pd.Series(labels).to_numpy()[codes])


def numbers_or_zero(table: Table, column: str, blank: Array) -> Array:
    """A column of numbers, in which the rows `blank` are first set to zero."""
    cells = table.with_gaps(column)
    numeric = pd.api.types.is_numeric_dtype(cells)
    filled = cells.mask(blank, 0) if numeric else cells.astype(object).mask(blank, "0")
    table.frame = table.frame.assign(**{str(table.header(column)): filled})
    return table.numbers(column)


def packs_bought(table: Table, buys: Array) -> Array:
    """The column `quantities` in the rows that name a product, where it is 1 by default."""
    if not table.has("quantities"):
        return np.asarray(buys, float)
    gaps = table.with_gaps("quantities").isna().to_numpy()
    packs = numbers_or_zero(table, "quantities", gaps & ~buys)
    wrong, remedy = (packs < 0) | (packs != np.round(packs)), "Give 0, 1, 2 and so on."
    table.refuse(wrong, "quantities", "is not a number of packs", remedy, droppable=True)
    remedy = "Name the product, or set 'quantities' to 0."
    table.refuse(~buys & (packs > 0), "product_ids", "has no value for a purchase", remedy)
    return packs
