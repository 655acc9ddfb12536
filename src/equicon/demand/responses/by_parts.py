"""Static sales, worked out a few markets at a time.

Nothing over products and consumers is kept between visits to a part. So memory follows the part,
its arrays stay in the processor's cache, and threads have work to share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from equicon.data.markets.panel import Panel
from equicon.data.tables.table import Ids
from equicon.demand.responses.interface import Change, Demand, Firms, Sales
from equicon.demand.responses.logit import LogitSales, money_notes
from equicon.demand.responses.markets import Groups, Markets
from equicon.demand.responses.utility import Terms, Utility
from equicon.program import Array
from equicon.program.threads import each, spans

R = TypeVar("R")
#: About how many pairs of a product and a consumer a part has.
CELLS = 300_000


class Part(NamedTuple):
    """Some consecutive markets, and their share of what is given for all."""

    markets: Markets
    nests: Groups | None
    #: Their place among all markets, and their rows in the order of the data.
    span: slice
    rows: Array
    #: The consumers, or those of one segment.
    consumers: range

    @property
    def cells(self) -> int:
        """The pairs of a product and a consumer."""
        return len(self.rows) * len(self.consumers)

    def segments(self) -> list[Part]:
        """The same markets with a few consumers at a time, if they are too large for one part."""
        cuts = spans(len(self.consumers), self.cells // CELLS)
        return [self._replace(consumers=self.consumers[cut]) for cut in cuts]

    def of_consumers(self, values: Array) -> Array:
        """An array whose second axis is the consumer, unless it is the same for all."""
        own = slice(self.consumers.start, self.consumers.stop)
        return values if values.shape[1] == 1 else values[:, own]

    def change(self, whole: Change) -> Change:
        """What a change does to these markets."""
        columns = {name: values[self.rows] for name, values in whole.columns.items()}
        on_sale = None if whole.on_sale is None else whole.on_sale[self.rows]
        return replace(whole, columns=columns, on_sale=on_sale)

    def firms(self, whole: Firms) -> Firms:
        """The owners of these rows."""
        retained = np.broadcast_to(whole.retained, len(whole.ids))[self.rows]
        return Firms(self.markets, whole.ids[self.rows], retained=retained)

    def utility(self, whole: Utility) -> Utility:
        """The terms of utility in these markets."""
        return replace(whole, markets=self.markets, parts=list(map(self._terms, whole.parts)))

    def _terms(self, whole: Terms) -> Terms:
        design, coefficients = whole.design, self.of_consumers(whole.coefficients)
        if len(coefficients) > 1:
            coefficients = coefficients[self.rows if whole.by_row else self.span]
        design = replace(design, matrix=design.matrix[self.rows])
        return whole._replace(design=design, coefficients=coefficients)


def is_small(demand: Demand, consumers: int) -> bool:
    """Whether the data's own rows make less than one part, so that their arrays may be kept."""
    rows = len(demand.markets.codes) if demand.original is None else int(demand.original.sum())
    return rows * consumers < CELLS


def parts_of(demand: Demand, consumers: int) -> list[Part]:
    """The markets, in parts. Added rows do not move the cuts between those."""
    markets, panel = demand.markets, demand.markets.panel
    counts = np.bincount(markets.codes, demand.original).astype(int)
    firsts = np.unique((np.cumsum(counts) - counts) * consumers // CELLS, return_index=True)[1]
    cuts = [slice(*ends) for ends in pairwise([*firsts, len(counts)])]
    groups = [np.sort(np.concatenate(markets.rows[span])) for span in cuts]
    parts = []
    for span, rows, table in zip(cuts, groups, panel.table.parts(groups), strict=True):
        ids = Ids(markets.codes[rows] - span.start, markets.labels[span])
        regions = panel.regions._replace(codes=panel.regions.codes[span])
        own = Panel(table, ids, regions, panel.shares[rows], panel.market_size[span])
        nests = demand.nests and Groups(demand.nests.codes[rows])
        some = Markets(own, markets.price, dynamic=False)
        parts.append(Part(some, nests, span, rows, range(consumers)))
    return parts


class SalesByParts(Sales):
    """The sales in all markets, given a function that makes those of any part."""

    def __init__(
        self, markets: Markets, parts: Sequence[Part], sales: Callable[[Part], LogitSales]
    ) -> None:
        self.markets, self._parts, self._sales = markets, parts, sales
        self._shares: Array | None = None
        self._latest: tuple[Part, LogitSales] | None = None

    @property
    def shares(self) -> Array:
        if self._shares is None:
            self._shares = self._over_consumers(lambda own: [own.shares])[0]
        return self._shares

    def slopes(self, rows: Array, column: str) -> Array:
        # Markets are asked for one after the other, so the latest part is kept.
        market, latest = self.markets.codes[rows[0]], self._latest
        if latest is None or not latest[0].span.start <= market < latest[0].span.stop:
            part = next(part for part in self._parts if market < part.span.stop)
            latest = self._latest = part, self._sales(part)
        return latest[1].slopes(np.searchsorted(latest[0].rows, rows), column)

    def own_and_total_slopes(self, column: str) -> tuple[Array, Array]:
        self._shares, own, total = self._over_consumers(
            lambda sales: [sales.shares, *sales.own_and_total_slopes(column)]
        )
        return own, total

    def margins(self, firms: Firms) -> Array:
        return self._by_row(lambda part, own: own.margins(part.firms(firms)))

    def profit_slopes(self, firms: Firms, margins: Array) -> Array:
        return self._by_row(
            lambda part, own: own.profit_slopes(part.firms(firms), margins[part.rows])
        )

    def price_steps(self, firms: Firms, margins: Array, free: Array) -> Array:
        return self._by_row(
            lambda part, own: own.price_steps(
                part.firms(firms), margins[part.rows], free[part.rows]
            )
        )

    def profit_hessians(self, firms: Firms, margins: Array) -> Iterator[Array]:
        return chain.from_iterable(
            self._sales(part).profit_hessians(part.firms(firms), margins[part.rows])
            for part in self._parts
        )

    def surplus(self) -> Array:
        return np.concatenate(self._visit(lambda _, own: own.surplus()))

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        earlier = {part.span.start: part for part in before._parts}
        found = self._visit(
            lambda part, own: own.surplus_changes(before._sales(earlier[part.span.start]), news)
        )
        counts = [len(part.markets.labels) for part in self._parts]
        return {name: np.average([own[name] for own in found], weights=counts) for name in found[0]}

    def surplus_notes(self) -> list[str]:
        found = self._visit(lambda _, s: (s.liking_higher_prices, s.utility.is_linear_in_price))
        liking, linear = zip(*found, strict=True)
        return super().surplus_notes() + money_notes(np.concatenate(liking), linear=all(linear))

    def _over_consumers(self, function: Callable[[LogitSales], list[Array]]) -> Array:
        """Some sums over consumers, by row. Even a single market can give them in segments."""
        segments = [segment for part in self._parts for segment in part.segments()]
        found = each(lambda segment: function(self._sales(segment)), segments)
        totals = np.zeros((len(found[0]), len(self.markets.codes)))
        for segment, own in zip(segments, found, strict=True):
            totals[:, segment.rows] += own
        return totals

    def _by_row(self, function: Callable[[Part, LogitSales], Array]) -> Array:
        """What each part gives for its rows, in the order of the data."""
        found = np.empty(len(self.markets.codes))
        for part, own in zip(self._parts, self._visit(function), strict=True):
            found[part.rows] = own
        return found

    def _visit(self, function: Callable[[Part, LogitSales], R]) -> list[R]:
        """A function of each part and its sales. The shares are noted on the way."""
        shares = np.empty(len(self.markets.codes))

        def visit(part: Part) -> R:
            sales = self._sales(part)
            shares[part.rows] = sales.shares
            return function(part, sales)

        found = each(visit, self._parts)
        self._shares = shares
        return found
