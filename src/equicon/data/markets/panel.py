"""Products and their shares, grouped into markets, or into the periods of regions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.tables.table import Ids, Table
from equicon.errors import InputError

_ROUNDING = 1e-13
_TELLING_RISES = 30


@dataclass(frozen=True)
class Panel:
    """Which products compete, and what they sell.

    A *market* is a set of products on sale together: one value of `market_ids` in one period.
    Markets are numbered by region, which is the value of `market_ids`, and then by time.
    """

    table: Table
    #: The market of each row.
    markets: Ids
    #: The region of each market.
    regions: Ids
    shares: NDArray[np.float64]
    #: The number of households in each market, or ones where it is not given.
    market_size: NDArray[np.float64]

    def total(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """The sum of one value a row within each market."""
        return np.bincount(self.markets.codes, values).astype(float)

    @property
    def logit_utility(self) -> NDArray[np.float64]:
        """The mean utilities of a plain logit: the log of each share over the outside share."""
        outside = 1 - self.total(self.shares)[self.markets.codes]
        return np.asarray(np.log(self.shares / outside))

    @property
    def staying(self) -> NDArray[np.float64]:
        """The share of each period's households that were there in the period before."""
        size, follows = self.market_size, np.diff(self.regions.codes, prepend=-1) == 0
        return np.asarray(follows * np.minimum(1.0, np.roll(size, 1) / size))

    def owners(self, survival: NDArray[np.float64], initial: float = 0.0) -> NDArray[np.float64]:
        """The share of households that own the good as each period begins, if none buys twice.

        `survival` is the share of the last period's holdings that is left in each period.
        """
        sales, owners = self.total(self.shares), np.full(len(survival), initial, float)
        for at in np.flatnonzero(np.diff(self.regions.codes) == 0):
            owners[at + 1] = min(survival[at + 1] * (owners[at] + sales[at]), 1.0)
        return owners


def read_panel(table: Table, *, dynamic: bool) -> Panel:
    """A table of products. A dynamic model needs `period_ids`, and no period missing."""
    whole = Ids(np.zeros(len(table), np.intp), ["all"])
    timed = dynamic or table.has("period_ids")
    named = table.has("market_ids") or not timed
    regions = table.ids("market_ids") if named else whole
    periods, times = table.periods("period_ids") if dynamic else (whole, np.zeros(1, np.int64))
    if timed and not dynamic:
        periods = _in_time_if_possible(table)
    keys, codes = np.unique(
        regions.codes * len(periods.labels) + periods.codes, return_inverse=True
    )
    region, period = np.divmod(keys, len(periods.labels))
    pairs = [(regions.labels[r], periods.labels[t]) for r, t in zip(region, period, strict=True)]
    labels = pairs if named and timed else [pair[timed] for pair in pairs]
    markets = Ids(codes, labels)
    if dynamic and (gaps := (np.diff(times[period]) != 1) & (np.diff(region) == 0)).any():
        at = int(gaps.argmax())
        where = f" of market {pairs[at][0]}" if named else ""
        table.refuse(
            codes == at + 1,
            "period_ids",
            f"has a gap: it jumps from {pairs[at][1]} to {pairs[at + 1][1]}{where}, which is",
            "A dynamic model needs every period: add the missing ones, or keep one unbroken "
            "stretch. If none is missing, number the periods 1, 2, 3 and so on.",
        )
    if table.has("product_ids"):
        key = codes * len(table) + table.ids("product_ids").codes
        _, pair, counts = np.unique(key, return_inverse=True, return_counts=True)
        where = "period" if timed else "market"
        remedy = "Add up its sales into one row, or give each version an id of its own."
        table.refuse(counts[pair] > 1, "product_ids", f"repeats within a {where}", remedy)
    size = _market_size(table, markets)
    shares = _shares(table, markets, size)
    if timed and table.has("product_ids"):
        _check_flows(table, regions.codes, codes, shares * size[codes])
    return Panel(table, markets, Ids(region, regions.labels), shares, size)


def _check_flows(
    table: Table, regions: NDArray[np.intp], markets: NDArray[np.intp], sales: NDArray[np.float64]
) -> None:
    """Warn of sales that look like running totals, since those of no product ever fall."""
    series = regions * len(table) + table.ids("product_ids").codes
    order = np.lexsort((markets, series))
    changes = np.diff(sales[order])[np.diff(series[order]) == 0]
    if (changes >= 0).all() and np.count_nonzero(changes) >= _TELLING_RISES:
        table.note(
            "no product's sales ever fall. If they are running totals, or the stock of goods in "
            "use, give each period's own sales instead."
        )


def _in_time_if_possible(table: Table) -> Ids:
    """To a static model any label will do for a period."""
    try:
        return table.periods("period_ids")[0]
    except InputError:
        return table.ids("period_ids")


def _market_size(table: Table, markets: Ids) -> NDArray[np.float64]:
    size = np.ones(len(markets.labels))
    if table.has("market_size") or (not table.has("shares") and table.has("quantities")):
        given = table.numbers("market_size")
        remedy = "Give the number of households."
        table.refuse(given <= 0, "market_size", "is not positive", remedy, droppable=True)
        size[markets.codes] = given
        differs = ~np.isclose(given, size[markets.codes], rtol=1e-9, atol=0)
        table.refuse(differs, "market_size", "varies within a market", "Give one size for each.")
    return size


def _shares(table: Table, markets: Ids, size: NDArray[np.float64]) -> NDArray[np.float64]:
    column = "quantities" if not table.has("shares") and table.has("quantities") else "shares"
    shares = table.numbers(column) / (size[markets.codes] if column == "quantities" else 1.0)
    table.refuse(
        shares <= 0,
        column,
        "is zero or negative",
        "If the product was not on sale, delete the row. If it was on sale and none was sold, "
        "the model cannot fit that: merge periods or similar products until it sells.",
        droppable=True,
    )
    totals = np.bincount(markets.codes, shares)
    # Shares that were made to sum to one may fall short of it by rounding.
    if (totals >= 1 - _ROUNDING).any():
        worst = int(totals.argmax())
        remedy = (
            "They must sum to less than one, since a share is of all households, those who choose "
            "the outside good included: use a larger market size."
        )
        if column == "shares" and 1.001 < totals.max() <= 100.1:
            remedy = f"If they are in percent, divide by 100. {remedy}"
        elif column == "shares" and shares.min() >= 1:
            remedy = "If these are units sold, name them 'quantities' and add a 'market_size'."
        fault = f"gives shares that sum to {totals[worst]:.6g} in market {markets.labels[worst]},"
        table.refuse(markets.codes == worst, column, fault, remedy)
    if column == "shares" and {"quantities", "market_size"} <= set(table.frame):
        sold = pd.to_numeric(table.frame["quantities"], errors="coerce").to_numpy(float)
        # Shares may have been rounded.
        if (differs := np.abs(sold / size[markets.codes] - shares) > 0.01 * shares + 5e-7).any():
            table.note(
                f"'shares' is used, and is not 'quantities' over 'market_size' in "
                f"{table.rows(differs)}. To use those, delete 'shares'."
            )
    if totals.min() > 0.999:
        table.note(
            "the shares sum to almost one in every market. If they are shares of sales, make them "
            "shares of all households, those who choose the outside good included."
        )
    return np.asarray(shares)
