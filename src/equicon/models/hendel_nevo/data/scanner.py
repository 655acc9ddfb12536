"""Scanner tables as visits and offers: one visit a household and week, and what it could buy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.tables.table import Ids, Table
from equicon.data.values.identifiers import identify, positions
from equicon.errors import InputError
from equicon.models.hendel_nevo.data.columns import (
    Calendar,
    labels_in,
    packs_bought,
    spelled,
)
from equicon.program import Array

_MOST_SIZES = 8
_PREPARE = "HendelNevo.prepare builds shelf prices and size classes from purchases."
#: What is said of each count that is not zero.
TREATMENTS = {
    "filled_prices": "Shelf prices that were filled in: {}. They are treated as if observed.",
    "visits_without_prices": "Visits to a store and week with no prices: {}. They do not count as "
    "visits.",
    "merged_visits": "Visits to a further store in the same week: {}. They are merged into one.",
    "weeks_with_several_packs": "Weeks in which a household bought several packs: {}. The largest "
    "is its choice, and the others join its inventory at the end of the week.",
    "households_without_purchases": "Households that never buy: {}. They are left out.",
    "sizes_never_bought": "Sizes that nobody chooses: {}. They are left out of the choices.",
    "products_never_bought": "Combinations of brand and size that nobody chooses: {}. They are "
    "left out of the choices.",
}


@dataclass(frozen=True, eq=False)
class Scanner:
    """Visits are sorted by household and period, and offers by visit."""

    #: By visit: its household and period, and the offer bought, or −1.
    households: Ids
    periods: Array
    bought: Array
    #: By visit: the volume of further packs, in packs of the largest size.
    further: Array
    #: By household: its row of `agents`, if there is that table, and its type.
    agent_rows: Array
    types: Ids
    #: By offer: its visit, its row of `products`, its brand and its size.
    visit: Array
    row: Array
    brands: Ids
    sizes: Ids
    calendar: Calendar
    counts: Mapping[str, int]

    @property
    def volumes(self) -> Array:
        """The sizes, in packs of the largest."""
        return np.asarray(np.array(self.sizes.labels) / self.sizes.labels[-1])

    @property
    def choice(self) -> Array:
        """By visit: 0 for no purchase, and otherwise the size, counted from 1."""
        return np.where(self.bought < 0, 0, self.sizes.codes[self.bought] + 1)

    @property
    def cell(self) -> Array:
        """By offer: its position in an array by visit and size."""
        return np.asarray(self.visit * len(self.sizes.labels) + self.sizes.codes)

    @cached_property
    def products(self) -> Ids:
        """By offer: its brand and size together, which is what analyses call a product."""
        count, brands, sizes = len(self.sizes.labels), self.brands.labels, self.sizes.labels
        cells, codes = np.unique(self.brands.codes * count + self.sizes.codes, return_inverse=True)
        return Ids(codes, [f"{brands[cell // count]} {sizes[cell % count]:g}" for cell in cells])

    @property
    def visit_types(self) -> Array:
        """By visit: its household's type."""
        return np.asarray(self.types.codes[self.households.codes])


def read_scanner(
    tables: Mapping[str, Table], consideration_sets: bool, day_first: bool | None
) -> Scanner:
    """Check and join `panel`, `products` and `agents`, counting whatever needs a treatment."""
    panel, products = tables["panel"], tables["products"]
    calendar = Calendar([panel, products], day_first)
    shelf = _shelf(products, calendar)
    lines = _lines(panel, products, shelf, calendar)
    counts = dict.fromkeys(TREATMENTS, 0)
    if products.has("filled"):
        counts["filled_prices"] = int((products.numbers("filled") != 0).sum())
    visits = _visits(lines, shelf, counts)

    purchases = visits[visits["row"] >= 0]
    if purchases.empty:
        raise InputError(f"{panel.name}: no row has a purchase. Fill in 'product_ids'.")
    counts["households_without_purchases"] = (
        lines["household"].nunique() - purchases["household"].nunique()
    )
    visits = visits[visits["household"].isin(purchases["household"])].reset_index(drop=True)
    chosen = shelf.iloc[purchases["row"]].assign(household=purchases["household"].to_numpy())
    sold = chosen[["brand", "size"]].drop_duplicates()
    kept = shelf.merge(sold)
    counts["sizes_never_bought"] = shelf["size"].nunique() - kept["size"].nunique()
    counts["products_never_bought"] = len(shelf[["brand", "size"]].drop_duplicates()) - len(sold)
    if (number := kept["size"].nunique()) > _MOST_SIZES:
        raise InputError(
            f"{products.name}: 'sizes' has {number} values, and each is a state of the dynamic "
            f"problem. Group them into at most {_MOST_SIZES}. {_PREPARE}"
        )
    offers = visits[["household", "store", "period"]].reset_index(names="visit").merge(kept)
    if consideration_sets:
        offers = offers.merge(chosen[["household", "brand"]].drop_duplicates())
    offers = offers.sort_values(["visit", "size", "brand", "product"], ignore_index=True)
    taken = np.flatnonzero(offers["row"].to_numpy() == visits["row"].to_numpy()[offers["visit"]])
    bought = np.full(len(visits), -1)
    bought[offers["visit"].to_numpy()[taken]] = taken

    owners = identify(visits["household"])
    return Scanner(
        owners,
        visits["period"].to_numpy(),
        bought,
        visits["further"].to_numpy() / kept["size"].max(),
        *_agents(tables.get("agents"), panel, owners.labels),
        offers["visit"].to_numpy(),
        offers["row"].to_numpy(),
        identify(offers["brand"]),
        identify(offers["size"]),
        calendar,
        counts,
    )


def _shelf(products: Table, calendar: Calendar) -> pd.DataFrame:
    shelf = calendar.places(products).assign(
        product=calendar.ids("product_ids", products.column("product_ids")),
        brand=labels_in(products, "brand_ids"),
        size=products.numbers("sizes"),
        price=products.numbers("prices"),
        row=np.arange(len(products)),
    )
    products.refuse((shelf["size"] <= 0).to_numpy(), "sizes", "is not positive", "Correct it.")
    products.refuse((shelf["price"] < 0).to_numpy(), "prices", "is negative", "Correct it.")
    repeated = shelf.duplicated(["store", "period", "product"]).to_numpy()
    products.refuse(repeated, "product_ids", "repeats within a store and week", "Keep one row.")
    for ours, column in (("brand", "brand_ids"), ("size", "sizes")):
        changed = (shelf[ours] != shelf.groupby("product")[ours].transform("first")).to_numpy()
        remedy = "Give each brand and size a value of 'product_ids' of its own."
        products.refuse(changed, column, "differs from the product's first row", remedy)
    return shelf


def _lines(panel: Table, products: Table, shelf: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """The panel's rows, each with its row of `products`, or −1 if nothing was bought."""
    lines = calendar.places(panel).assign(household=labels_in(panel, "household_ids"))
    if products.has("store_ids"):
        panel.column("store_ids")
    else:
        lines["store"] = ""
    lines["product"] = calendar.ids("product_ids", panel.with_gaps("product_ids"))
    lines["packs"] = packs_bought(panel, lines["product"].notna().to_numpy())
    lines = lines.merge(shelf, how="left", on=["store", "period", "product"])
    panel.refuse(
        ((lines["packs"] > 0) & lines["row"].isna()).to_numpy(),
        "product_ids",
        f"is a purchase with no price in {products.name} for its store and week",
        f"Add the price. {_PREPARE}",
        droppable=True,
    )
    buys = lines["packs"] > 0
    rows = lines["row"].where(buys, -1).astype(int)
    bought = {column: lines[column].where(buys) for column in ("product", "price")}
    return lines.assign(row=rows, size=lines["size"].where(buys, 0.0), **bought)


def _visits(lines: pd.DataFrame, shelf: pd.DataFrame, counts: dict[str, int]) -> pd.DataFrame:
    """One row a household and week: the largest pack, or else the store that it visits most."""
    week, trip = ["household", "period"], ["household", "period", "store"]
    priced = lines.merge(shelf[["store", "period"]].drop_duplicates())
    trips = len(priced.drop_duplicates(trip))
    counts["visits_without_prices"] = len(lines.drop_duplicates(trip)) - trips
    priced["volume"] = priced["packs"] * priced["size"]
    totals = priced.groupby(week)[["packs", "volume"]].transform("sum")
    priced = priced.assign(total=totals["packs"], further=totals["volume"] - priced["size"])
    # Ties go by what the data say, in this order, so that the names of ids do not matter.
    ranks = {
        "alike": priced.groupby([*trip, "row"])["packs"].transform("sum"),
        "habit": priced.groupby(["household", "store"])["period"].transform("nunique"),
        "loyalty": priced.groupby(["household", "product"])["packs"].transform("sum"),
        "sales": priced.groupby("product")["packs"].transform("sum"),
        "custom": priced.groupby("store")["household"].transform("nunique"),
        "recency": priced.groupby(["household", "store"])["period"].transform("max"),
        "takings": priced.groupby("store")["volume"].transform("sum"),
    }
    order = [*week, "size", *ranks, "price", "store", "product"]
    visits = priced.assign(**ranks).sort_values(order).drop_duplicates(week, keep="last")
    counts["merged_visits"] = trips - len(visits)
    counts["weeks_with_several_packs"] = int((visits["total"] > 1).sum())
    return visits


def _agents(agents: Table | None, panel: Table, labels: list[Any]) -> tuple[Array, Ids]:
    rows, everyone = np.arange(len(labels)), Ids(np.zeros(len(labels), np.intp), [None])
    if agents is None:
        if panel.has("type_ids"):
            raise InputError(f"{panel.name}: move 'type_ids' to 'agents', one row a household.")
        return rows, everyone
    known = spelled(agents.column("household_ids"))
    agents.refuse(known.duplicated().to_numpy(), "household_ids", "repeats", "Keep one row each.")
    wanted = spelled(pd.Series(labels))
    rows = positions(wanted.tolist(), known.tolist())
    absent = spelled(panel.column("household_ids")).isin(wanted[rows < 0]).to_numpy()
    remedy = "Add the household there, or drop its rows."
    panel.refuse(absent, "household_ids", f"is not in {agents.name}", remedy)
    if not agents.has("type_ids"):
        return rows, everyone
    return rows, identify(pd.Series(labels_in(agents, "type_ids")[rows]))
