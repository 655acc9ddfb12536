"""The rows of the products, grouped into markets, and the labels of tables of results."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from equicon.data.markets.panel import Panel
from equicon.data.tables.table import Ids
from equicon.data.values.identifiers import joint_codes
from equicon.demand.labels import label_text, position, product_names
from equicon.program import Array

_IDS = ("market_ids", "period_ids", "product_ids", "firm_ids")


class Groups:
    """The rows that agree in some codes, such as those of one firm in one market."""

    def __init__(self, *codes: Array) -> None:
        #: The group of each row.
        self.codes: Array = joint_codes(*codes)
        rows = np.arange(len(self.codes))
        self._order = np.argsort(self.codes, kind="stable")
        self._starts = np.flatnonzero(np.diff(self.codes[self._order], prepend=-1))
        self._adder = csr_array((np.ones(len(rows)), (self.codes, rows)))

    @cached_property
    def rows(self) -> list[Array]:
        """The rows of each group."""
        return np.split(self._order, self._starts[1:])

    def total(self, values: Array) -> Array:
        """The sum within each group, of values that have the rows on their first axis."""
        flat = self._adder @ values.reshape(len(values), -1)
        return np.asarray(flat).reshape(-1, *values.shape[1:])

    def logit(self, values: Array) -> tuple[Array, Array]:
        """The log of the sum of exponentials within each group, and each row's part of that sum."""
        top = np.maximum.reduceat(values[self._order], self._starts)
        chances = np.exp(values - top[self.codes])
        totals = self.total(chances)
        chances /= totals[self.codes]
        return top + np.log(totals), chances


class Markets(Groups):
    """The markets of a panel. In a dynamic model, a market is one period of one region.

    Args:
        panel: The products and their shares.
        price: The name of the column of prices.
        dynamic: Whether the markets of a region follow one another in time.
    """

    def __init__(self, panel: Panel, price: str, *, dynamic: bool) -> None:
        super().__init__(panel.markets.codes)
        self.panel, self.table, self.price, self.dynamic = panel, panel.table, price, dynamic
        self.labels, self.size = panel.markets.labels, panel.market_size
        #: Whether each market is the first, or the last, of its region.
        self.begins = np.diff(panel.regions.codes, prepend=-1) > 0
        self.ends = np.roll(self.begins, -1)

    @cached_property
    def prices(self) -> Array:
        """The observed price of each row."""
        return self.table.numbers(self.price)

    @cached_property
    def dates(self) -> Ids:
        """The date of each row: its value of `period_ids`, which several regions may share."""
        return self.table.periods("period_ids")[0]

    @cached_property
    def date(self) -> Array:
        """The date of each market. In a static model, each market counts as a date of its own."""
        if not self.dynamic:
            return np.arange(len(self.labels))
        return np.array([self.dates.codes[rows[0]] for rows in self.rows])

    @cached_property
    def index(self) -> pd.Index[Any]:
        """The labels of the values of `date`."""
        labels = self.dates.labels if self.dynamic else self.labels
        names = [label_text(label) if isinstance(label, tuple) else label for label in labels]
        index: pd.Index[Any] = pd.Index(names, name="period" if self.dynamic else "market")
        return index

    def find(self, period: Any, option: str, default: int) -> int:
        """The date that an option names."""
        return default if period is None else position(self.dates.labels, period, option)

    def spread(self, values: Array) -> Array:
        """An array of the agents, with one entry for each market even if they are all alike."""
        if len(values) > 1 and self.dynamic:
            return np.asarray(values[self.panel.regions.codes])
        return np.broadcast_to(values, (len(self.labels), *values.shape[1:]))

    def by_date(self, values: Array) -> Array:
        """The mean over the households of each date, of one value for each market."""
        households = np.bincount(self.date, self.size)
        return np.asarray(np.bincount(self.date, self.size * values) / households)

    def by_date_from(self, values: Array, first: int) -> Array:
        """The same from one date on, over the households of every region that has such a date.

        Before its first period and after its last, a region has the nearer one's size and no value.
        """
        dates, regions = np.arange(first, len(self.index)), self.panel.regions.codes
        later = (regions == region for region in np.unique(regions[self.date >= first]))
        households = sum(np.interp(dates, self.date[own], self.size[own]) for own in later)
        return np.asarray(np.bincount(self.date, self.size * values)[first:] / households)

    def by_row(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """A table with the data's rows, their ids and these columns."""
        ids = {name: self.table.column(name).to_numpy() for name in _IDS if self.table.has(name)}
        return pd.DataFrame({**ids, **columns}, self.table.frame.index)

    def square(self, rows: Array, matrix: Array) -> pd.DataFrame:
        """A table with a row and a column for each of some products."""
        names = product_names(self.panel)[rows]
        return pd.DataFrame(matrix, pd.Index(names, name="product"), list(map(label_text, names)))

    def named(self, rows: Array) -> str:
        """The markets of the marked rows, as a message names them."""
        found = np.unique(self.codes[rows])
        names = "; ".join(label_text(self.labels[at]) for at in found[:5])
        more = f" and {len(found) - 5} more" * (len(found) > 5)
        return f"{'period' if self.dynamic else 'market'}{'s' * (len(found) > 1)} {names}{more}"
