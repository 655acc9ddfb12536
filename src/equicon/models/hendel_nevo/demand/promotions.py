"""Shelf prices under another policy of sales."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from equicon.errors import InputError
from equicon.models.hendel_nevo.data import Data
from equicon.program import Array

#: A price is a sale if it is at least this far below the regular one, as in the paper.
SALE = 0.05


class Shelves(NamedTuple):
    """By row of the products: the regular price, and the discount of a sale or else zero."""

    regular: Array
    discount: Array
    prices: Array


def observed_shelves(data: Data) -> Shelves:
    """The data's sales. The regular price is a product's median in its store."""
    table = data.tables["products"]
    places, prices = data.scanner.calendar.places(table), table.numbers("prices")
    groups = [places["store"].to_numpy(), table.ids("product_ids").codes]
    regular = pd.Series(prices).groupby(groups).transform("median").to_numpy()
    discount = 1 - np.divide(prices, regular, out=np.ones(len(prices)), where=regular > 0)
    return Shelves(regular, discount * (discount >= SALE), prices)


def changed_shelves(
    data: Data, chosen: Array, depth: float, frequency: float, random: np.random.Generator
) -> Shelves:
    """The shelves if the `chosen` products' sales were so many times as deep and as frequent.

    The weeks in which sales are added or cancelled are drawn, together for the sizes of a brand. An
    added sale has the discount of one of the product's own.

    Raises:
        InputError: If there is no such sale, or the new ones do not fit in the weeks or the price.
    """
    table, scanner, (regular, old, prices) = (
        data.tables["products"],
        data.scanner,
        observed_shelves(data),
    )
    places = scanner.calendar.places(table).assign(brand=table.ids("brand_ids").codes)
    occasion = places.groupby(["period", "store", "brand"]).ngroup().to_numpy()
    priority, new, sales = random.random(int(occasion.max()) + 1)[occasion], old.copy(), 0
    for product in np.flatnonzero(chosen):
        rows = np.unique(scanner.row[scanner.products.codes == product])
        rows = rows[np.argsort(priority[rows], kind="stable")]
        on, off = rows[old[rows] > 0], rows[old[rows] == 0]
        wanted, sales = round(frequency * len(on)), sales + len(on)
        if wanted > len(rows):
            raise InputError(
                f"'{scanner.products.labels[product]}' is on sale in {len(on) / len(rows):.0%} of "
                f"its weeks, so 'frequency' can be at most {len(rows) / len(on):.3g}."
            )
        added = off[: max(wanted - len(on), 0)]
        new[on[wanted:]], new[added] = 0.0, np.resize(old[on], len(added))
        new[rows] *= depth
    if not sales:
        raise InputError(
            f"{table.name}: no price of these products is {SALE:.0%} or more below its median in "
            "the store, so there is no sale to change. Choose other products."
        )
    if new.max() >= 1:
        raise InputError(
            f"That makes some prices negative. Keep 'depth' below {depth / new.max():.3g}."
        )
    return Shelves(regular, new, np.where(new == old, prices, regular * (1 - new)))
