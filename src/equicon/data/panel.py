"""Products and their shares, grouped into markets, or into the periods of regions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from equicon.data.tables import Ids, Table
from equicon.errors import InputError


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


def read_panel(table: Table, *, dynamic: bool) -> Panel:
    """A table of products. A dynamic model needs `period_ids`, and no period missing."""
    whole = Ids(np.zeros(len(table), np.intp), ["all"])
    timed = dynamic or table.has("period_ids")
    named = table.has("market_ids") or not timed
    regions = table.ids("market_ids") if named else whole
    periods, times = table.periods("period_ids") if dynamic else (whole, np.zeros(1, np.int64))
    if timed and not dynamic:
        periods = table.ids("period_ids")
    keys, codes = np.unique(
        regions.codes * len(periods.labels) + periods.codes, return_inverse=True
    )
    region, period = np.divmod(keys, len(periods.labels))
    pairs = [(regions.labels[r], periods.labels[t]) for r, t in zip(region, period, strict=True)]
    labels = pairs if named and timed else [pair[timed] for pair in pairs]
    markets = Ids(codes, labels)
    if dynamic and (gaps := (np.diff(times[period]) != 1) & (np.diff(region) == 0)).any():
        at = int(gaps.argmax())
        raise InputError(
            f"{table.name}: 'period_ids' jumps from {labels[at]} to {labels[at + 1]}. A dynamic "
            "model needs every period: add the missing ones, or keep one unbroken stretch."
        )
    if table.has("product_ids"):
        key = codes * len(table) + table.ids("product_ids").codes
        _, pair, counts = np.unique(key, return_inverse=True, return_counts=True)
        where = "period" if timed else "market"
        remedy = "Add up its sales into one row, or give each version an id of its own."
        table.refuse(counts[pair] > 1, "product_ids", f"repeats within a {where}", remedy)
    size = _market_size(table, markets)
    return Panel(table, markets, Ids(region, regions.labels), _shares(table, markets, size), size)


def _market_size(table: Table, markets: Ids) -> NDArray[np.float64]:
    size = np.ones(len(markets.labels))
    if table.has("market_size") or (table.has("quantities") and not table.has("shares")):
        given = table.numbers("market_size")
        table.refuse(given <= 0, "market_size", "is not positive", "Give the number of households.")
        size[markets.codes] = given
        differs = ~np.isclose(given, size[markets.codes], rtol=1e-9, atol=0)
        table.refuse(differs, "market_size", "varies within a market", "Give one size for each.")
    return size


def _shares(table: Table, markets: Ids, size: NDArray[np.float64]) -> NDArray[np.float64]:
    column = "quantities" if table.has("quantities") and not table.has("shares") else "shares"
    shares = table.numbers(column) / (size[markets.codes] if column == "quantities" else 1.0)
    table.refuse(
        shares <= 0,
        column,
        "is zero or negative",
        "If the product was not on sale, delete the row. If it was on sale and none was sold, "
        "the model cannot fit that: merge periods or similar products until it sells.",
    )
    totals = np.bincount(markets.codes, shares)
    if (totals >= 1).any():
        worst = int(totals.argmax())
        remedy = "A share is of all households, those who buy nothing included: raise the size."
        if column == "shares" and 1.001 < totals.max() <= 100.1:
            remedy = f"If they are in percent, divide by 100. {remedy}"
        fault = f"gives shares that sum to {totals[worst]:.6g} in market {markets.labels[worst]},"
        table.refuse(markets.codes == worst, column, fault, remedy)
    return np.asarray(shares)
