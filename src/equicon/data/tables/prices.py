"""The price in another guise: columns that are functions of it, and a price that is itself one."""

from __future__ import annotations

import re
from collections.abc import Iterator
from math import lgamma, log

import numpy as np
from numpy.typing import NDArray

from equicon.data.tables.table import Table

Values = NDArray[np.float64]

# What is called a log of the price: log_price, lnprice, lprice, logp, price_log.
_LOG_NAME = re.compile(r"^(log|ln)|^lp(ri|re|$)|[\W_](log|ln)(?![a-z])", re.IGNORECASE)
# A pattern counts if chance would give it less often than this.
_CHANCE = 1e-7
# About how many rows are searched.
_ROWS = 1000


def price_column(table: Table) -> str | None:
    """The column that the key `price` was read from, if that is clear."""
    used = [column for column, purposes in table.uses.items() if "price" in purposes]
    return "prices" if "prices" in used else used[0] if len(used) == 1 else None


def price_warnings(table: Table) -> Iterator[str]:
    """Warnings of the columns of utility that hide the price, and of a price column in logs."""
    if (price := price_column(table)) is None:
        return
    frame = table.frame.iloc[:: len(table) // _ROWS + 1].select_dtypes(["number", "bool"])
    if price not in frame:
        return
    values, names = frame.to_numpy(float, na_value=np.nan), list(frame.columns)
    prices, theirs = values[:, names.index(price)], table.renamed.get(price, price)
    with np.errstate(all="ignore"):
        levels = np.flatnonzero(_agreeing(prices, np.log(values)))
        terms = [prices[:, None], np.log(prices)[:, None]]
        products = np.hstack([term * factor for term in terms for factor in (values, 1 / values)])
    if len(levels) or _LOG_NAME.search(theirs):
        yield (
            f"{table.name}: '{theirs}' is taken as the price itself, in elasticities, markups "
            f"and surplus, but it looks like a log. Give the price in money, with price = "
            f'"log({names[levels[0]] if len(levels) else "prices"})".'
        )
    for name, column in zip(names, values.T, strict=True):
        uses, some = table.uses.get(name, []), column != 0
        if "price" in uses or not (keys := [key for key in uses if key in ("linear", "random")]):
            continue
        # A price that hardly varies would make any column a product of itself and the price.
        is_product = (_agreeing(column, products) & ~np.tile(_agreeing(column, values), 4)).any()
        if is_product or _is_function(column, prices) or _is_function(column[some], prices[some]):
            yield (
                f"{table.name}: '{name}' in '{keys[0]}' is a function of the price '{theirs}', but "
                "as a column of its own it counts as exogenous, and stays put when the price "
                f"changes. Write it in terms of the price, as in I({price}**2), log({price}) or "
                f"{price}:size."
            )


def _agreeing(column: Values, others: Values) -> NDArray[np.bool_]:
    """Which of some columns are this one, up to their units, their origin and rounding."""
    with np.errstate(all="ignore"):
        ours, theirs = column - column.mean(), others - others.mean(axis=0)
        fit = (ours @ theirs) ** 2 / (ours @ ours) / (theirs**2).sum(axis=0)
    # Two or three values agree with much by chance.
    return np.asarray((fit > 1 - 1e-6) & (len(np.unique(column)) > 5))


def _is_function(values: Values, prices: Values) -> bool:
    """Whether a column rises, or falls, or moves smoothly, with the price and nothing else."""
    pairs = np.unique(prices + 1j * values)
    _, ranks, counts = np.unique(pairs.imag, return_inverse=True, return_counts=True)
    orders = lgamma(len(pairs) + 1) - sum(lgamma(count + 1) for count in counts)
    if orders < -log(_CHANCE) or len(np.unique(pairs.real)) < 0.9 * len(pairs):
        return False
    steps = np.diff(ranks)
    return bool((steps >= 0).all() or (steps <= 0).all() or np.mean(steps**2) < 1e-3 * ranks.var())
