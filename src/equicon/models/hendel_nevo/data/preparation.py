"""Shelf prices and size classes for a panel that records a price only with a purchase.

A *product* becomes a brand in a size class. Every product gets one shelf price a week, which holds
for those who bought it and those who did not. Using the price paid for the product chosen, and a
filled-in one for its rivals, would make the chosen product look cheap.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from equicon.data.settings import at_least, checked
from equicon.data.tables.reading import read_tables
from equicon.data.tables.table import Source, Table
from equicon.data.tables.usage import misnamed
from equicon.errors import InputError
from equicon.models.hendel_nevo.data.columns import (
    Calendar,
    labels_in,
    numbers_or_zero,
    packs_bought,
    spelled,
)
from equicon.program import Array

_OTHER = "other"
_PRODUCT = ["brand", "size"]
_SAID = {
    "purchases": "rows of purchases",
    "empty_purchases": "of them have a quantity of 0, and count as visits",
    "purchases_without_price": "have no positive price, and get the shelf price",
    "purchases_without_size": "have no size, and get their brand's commonest class and its price",
    "purchases_of_other_brands": f"are of small brands, which become one brand, '{_OTHER}'",
    "prices": "shelf prices, by product, store and week",
    "prices_from_other_stores": "of them were filled in from other stores in the same week",
    "prices_from_other_weeks": "were filled in from other weeks",
    "promotions_unmatched": "rows of promotions are of items that nobody bought, and are not used",
}


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """The tables `panel` and `products` of `HendelNevo`, and counts of what was done."""

    panel: pd.DataFrame
    products: pd.DataFrame
    counts: Mapping[str, int]
    #: What was guessed or left out in reading the tables.
    _warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        sizes = ", ".join(f"{size:g}" for size in np.unique(self.products["sizes"]))
        lines = [f"{self.counts[key]:>9,} {text}" for key, text in _SAID.items()]
        lines += [f"Warning: {warning}" for warning in self._warnings]
        return "\n".join([f"{self.products['brand_ids'].nunique()} brands; sizes {sizes}", *lines])


def prepare(
    purchases: Source,
    visits: Source,
    promotions: Source | None = None,
    *,
    sizes: int | Sequence[float] = 4,
    brands: int = 6,
    by_store: bool = False,
    columns: Mapping[str, str] | None = None,
) -> Prepared:
    """Build `panel` and `products` from purchases that carry their own prices.

    Args:
        purchases: `household_ids`, `period_ids`, `brand_ids`, `sizes` and the `prices` of one pack.
            Optionally `store_ids` and `quantities`; with promotions, `product_ids`.
        visits: `household_ids`, `period_ids` and `store_ids` of all visits, with a purchase or not.
        promotions: `product_ids`, `period_ids`, `store_ids`, and `feature`, `display` or both.
        sizes: The size classes, or their number.
        brands: The most brands to tell apart. If there are more, the last is all the rest.
        by_store: Whether a store's own price is used where it was seen, and not all stores' median.
        columns: Our column name = the data's, in whichever table has it.

    Returns:
        The tables `panel` and `products`, with `counts` of what was filled in or left out.

    Raises:
        InputError: If a table or an option cannot be used.
    """
    at_least(brands, 1, "'brands'")
    checked(by_store, bool, "'by_store'")
    given = {"purchases": purchases, "visits": visits, "promotions": promotions}
    tables = read_tables({k: v for k, v in given.items() if v is not None}, columns or {})
    if any(table.has("store_ids") for table in tables.values()):
        for key in ("purchases", "visits"):
            tables[key].column("store_ids")
    counts = dict.fromkeys(_SAID, 0)
    calendar = Calendar(tables.values())
    lines = _lines(tables["purchases"], calendar, counts)
    bought = _classified(lines[lines["packs"] > 0], sizes, brands, counts)
    trips = pd.concat(
        [_trips(tables[key], calendar) for key in ("visits", "purchases")]
    ).drop_duplicates()
    # The tables may spell one household in two ways, as 7 and "7".
    households = partial(calendar.ids, "household_ids")
    names = trips.groupby(households(trips["household"]).to_numpy())["household"].first()
    panel = pd.concat([bought, trips]).reset_index(drop=True)
    panel["household"] = names[households(panel["household"])].to_numpy()
    panel = panel[panel["packs"].notna() | ~panel.duplicated(["household", "period", "store"])]
    panel = panel.sort_values(["household", "period"], kind="stable", ignore_index=True)

    shelf = _shelf(bought, trips, by_store, tables["purchases"].name, counts)
    extras = ["filled"]
    if promotions is not None:
        tables["purchases"].column("product_ids")
        shelf, flags = _promoted(shelf, bought, tables["promotions"], calendar, counts)
        extras += flags
    panel = panel.assign(product=_labels(panel), packs=panel["packs"].fillna(0).astype(int))
    shelf = shelf.assign(product=_labels(shelf))
    panel, shelf = (f.assign(period=f["period"].map(calendar.labels)) for f in (panel, shelf))
    place = ["period", "store"] if tables["visits"].has("store_ids") else ["period"]
    return Prepared(
        panel[["household", *place, "product", "packs"]].rename(columns=_COLUMNS),
        shelf[[*place, "product", *_PRODUCT, "price", *extras]].rename(columns=_COLUMNS),
        counts,
        [*(note for table in tables.values() for note in table.notes), *misnamed(tables)],
    )


_COLUMNS = {name: f"{name}_ids" for name in ("household", "period", "store", "product", "brand")}
_COLUMNS |= {"packs": "quantities", "size": "sizes", "price": "prices"}


def size_classes(sizes: Array, count: int) -> Array:
    """The `count` sizes that lie nearest, in logs, to the packs bought."""
    values, weights = np.unique(sizes, return_counts=True)
    if len(values) > 500:
        values, weights = np.unique(
            np.quantile(sizes, np.linspace(0, 1, 500), method="nearest"), return_counts=True
        )
    distance = np.abs(np.log(values)[:, None] - np.log(values))
    picked: list[int] = []
    # Add the best size in turn, and then keep swapping the oldest pick for the best one.
    for _ in range(5 * count):
        picked = picked[len(picked) == min(count, len(values)) :]
        nearest = distance[picked].min(axis=0, initial=np.inf)
        picked.append(int((np.minimum(distance, nearest) @ weights).argmin()))
    return np.asarray(np.sort(values[picked]))


def _trips(table: Table, calendar: Calendar) -> pd.DataFrame:
    return calendar.places(table).assign(household=labels_in(table, "household_ids"))


def _positive(table: Table, column: str, unused: Array) -> Array:
    """A column of numbers, in which a gap, a zero or an unused row is NaN."""
    values = numbers_or_zero(table, column, unused | table.with_gaps(column).isna().to_numpy())
    table.refuse(values < 0, column, "is negative", "Correct it, or leave it empty.")
    return np.where(values > 0, values, np.nan)


def _lines(table: Table, calendar: Calendar, counts: dict[str, int]) -> pd.DataFrame:
    packs = packs_bought(table, np.ones(len(table), bool))
    lines = _trips(table, calendar).assign(
        brand=spelled(labels_in(table, "brand_ids")),
        volume=_positive(table, "sizes", packs == 0),
        price=_positive(table, "prices", packs == 0),
        packs=packs,
        item=calendar.ids("product_ids", table.with_gaps("product_ids"))
        if table.has("product_ids")
        else None,
    )
    counts["purchases"], counts["empty_purchases"] = len(lines), int((packs == 0).sum())
    if lines.loc[packs > 0, ["volume", "price"]].dropna().empty:
        raise InputError(f"{table.name}: no purchase has both 'sizes' and 'prices'. Fill them in.")
    return lines


def _classified(
    lines: pd.DataFrame, sizes: int | Sequence[float], brands: int, counts: dict[str, int]
) -> pd.DataFrame:
    """The purchases under their brand and size class, with the price of a pack of that class."""
    sold = lines.groupby("brand").agg({"packs": "size", "volume": "sum", "price": "sum"})
    ranked = sold.sort_values(["packs", "volume", "price"], ascending=False, kind="stable").index
    small = lines["brand"].isin(ranked[brands - 1 :]) & (len(ranked) > brands)
    lines = lines.assign(brand=lines["brand"].mask(small, _OTHER))
    volume = lines["volume"].to_numpy()
    known = ~np.isnan(volume)
    if np.ndim(sizes) == 0:
        classes = size_classes(volume[known], at_least(sizes, 1, "'sizes'"))
    else:
        classes = np.unique(
            [checked(size, float, "A size class") for size in np.ravel(sizes).tolist()]
        )
        if not (len(classes) and classes[0] > 0 and np.isfinite(classes[-1])):
            raise InputError("'sizes' must be a number of classes, or a list of positive sizes.")
    nearest = classes[np.abs(np.log(volume[:, None] / classes)).argmin(axis=1)]
    size = pd.Series(nearest, lines.index).where(known)
    usual = size.groupby(lines["brand"]).transform(lambda own: own.mode().min())
    size = size.fillna(usual).fillna(size.mode().min())
    counts["purchases_without_price"] = int(lines["price"].isna().sum())
    counts["purchases_without_size"] = int((~known).sum())
    counts["purchases_of_other_brands"] = int(small.sum())
    return lines.assign(size=size, price=lines["price"] * size / volume)


def _shelf(
    bought: pd.DataFrame, trips: pd.DataFrame, by_store: bool, name: str, counts: dict[str, int]
) -> pd.DataFrame:
    """Each product's price in each store and week that someone visits."""
    products = bought[_PRODUCT].drop_duplicates().sort_values(_PRODUCT)
    weeks = trips[["period", "store"]].drop_duplicates().sort_values(["period", "store"])
    shelf = weeks.merge(products, how="cross")
    weekly = bought.groupby([*_PRODUCT, "period"])["price"].median()
    levels = {
        "store": bought.groupby([*_PRODUCT, "period", "store"])["price"].median(),
        "week": weekly,
        "usual": weekly.groupby(_PRODUCT).median(),
        "unit": (bought["price"] / bought["size"]).groupby(bought["brand"]).median(),
    }
    found = {
        level: shelf.join(prices.rename("price"), on=list(map(str, prices.index.names)))["price"]
        for level, prices in levels.items()
    }
    price = found["store"].fillna(found["week"]) if by_store else found["week"]
    price = price.fillna(found["usual"]).fillna(found["unit"] * shelf["size"])
    if price.isna().any():
        brand = shelf["brand"][price.isna()].iloc[0]
        raise InputError(
            f"{name}: no purchase of the brand '{brand}' has both 'prices' and 'sizes'. Fill them "
            "in, or lower 'brands'."
        )
    counts["prices"] = len(shelf)
    counts["prices_from_other_stores"] = int((found["store"].isna() & found["week"].notna()).sum())
    counts["prices_from_other_weeks"] = int(found["week"].isna().sum())
    return shelf.assign(price=price, filled=found["store"].isna().astype(int))


def _promoted(
    shelf: pd.DataFrame,
    bought: pd.DataFrame,
    promotions: Table,
    calendar: Calendar,
    counts: dict[str, int],
) -> tuple[pd.DataFrame, list[str]]:
    """A product's promotion is the share of its purchases that its promoted items account for."""
    flags = [flag for flag in ("feature", "display") if promotions.has(flag)] or ["feature"]
    rows = calendar.places(promotions).assign(
        item=calendar.ids("product_ids", promotions.column("product_ids")),
        **{flag: promotions.numbers(flag) for flag in flags},
    )
    counts["promotions_unmatched"] = int((~rows["item"].isin(bought["item"])).sum())
    place = ["period", "store"] if promotions.has("store_ids") else ["period"]
    weights = bought.groupby(_PRODUCT)["item"].value_counts(normalize=True).reset_index()
    rows = rows.groupby([*place, "item"], as_index=False)[flags].max().merge(weights)
    rows[flags] = rows[flags].mul(rows["proportion"], axis=0)
    totals = rows.groupby([*place, *_PRODUCT], as_index=False)[flags].sum()
    return shelf.merge(totals, how="left").fillna(dict.fromkeys(flags, 0.0)), flags


def _labels(frame: pd.DataFrame) -> pd.Series[str]:
    sizes = frame["size"].map({size: f" {size:g}" for size in frame["size"].dropna().unique()})
    return frame["brand"].astype(object) + sizes.astype(object)
