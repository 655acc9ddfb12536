"""Elasticities and diversion ratios."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.data.settings import at_least
from equicon.demand.labels import label_text, position, product_names, rows_with
from equicon.demand.responses.durable import ForwardDemand
from equicon.demand.responses.estimated import Estimated
from equicon.demand.responses.interface import Change, Demand
from equicon.demand.responses.markets import Markets
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE, DeltaEstimates
from equicon.program import Array

# Half the relative change over which sales are differenced.
_STEP = 1e-4


def own_elasticities(demand: Demand, column: str | None = None) -> Array:
    """Each row's elasticity in its own price, or in another column, without intervals."""
    slopes, _ = demand.observed.own_and_total_slopes(column := column or demand.markets.price)
    demand.check()
    return np.asarray(slopes * demand.markets.table.numbers(column) / demand.observed.shares)


def elasticities(
    estimated: Estimated,
    *,
    market: Any = None,
    characteristic: str | None = None,
    by: Literal["product", "period"] | None = None,
    product: Any = None,
    period: Any = None,
    horizon: int = 12,
) -> Analysis:
    """Elasticities in price or a characteristic: own, within one market, or over time.

    Args:
        estimated: The estimated demand.
        market: Give all own and cross elasticities of this market.
        characteristic: The column that changes, by default the price.
        by: "product" for each row's own elasticity. "period", the default in a dynamic model, for
            the path of sales after a temporary and after a permanent change.
        product: Whose price changes for that path: a product id, several, or "largest". By
            default all.
        period: When it changes, by default in the middle of the data.
        horizon: For how many periods after it lost sales may be recovered.

    Raises:
        InputError: If an option names nothing in the data, or does not apply to the model.
    """
    markets = estimated.markets
    column = markets.price if characteristic is None else estimated.demand.column(characteristic)
    timed = by == "period" or product is not None or period is not None
    if timed:
        _check_timed(markets, market is None and by != "product")
    if timed or (markets.dynamic and market is None and by is None):
        return _over_time(estimated, column, product, period, at_least(horizon, 1, "'horizon'"))
    rows, values = _rows_of(markets, market), markets.table.numbers(column)

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        own, total = demand.observed.own_and_total_slopes(column)
        shares = demand.observed.shares
        own = (own * values / shares)[rows]
        industry = markets.total(total * values) / markets.total(shares)
        mean = industry[np.unique(markets.codes[rows])].mean()
        results = {"elasticity": own, "mean_own": own.mean(), "mean_industry": mean}
        if lasting := _lasting_slopes(demand, column):
            own = (lasting[0] / shares)[rows]
            results |= {"permanent": own, "mean_own_permanent": own.mean()}
        return results

    found, what = estimated.with_std_errors(statistics, [column]), _words(markets, column)
    notes = [f"'mean_industry' is the elasticity of a market's sales when every {what} rises."]
    notes += _timing(estimated.demand, found)
    if market is None:
        name = "prices" if column == markets.price else column
        table = markets.by_row({name: values} | found.columns("elasticity") | _permanent(found))
        drawn = tuple(kind for kind in ("elasticity", "permanent") if kind in table)
        plot = Plot(drawn, x=name, kind="scatter", y_label="elasticity")
        title = f"Own-{what} elasticities"
        return Analysis(title, table, (*notes, INTERVAL_NOTE), plot, found.summary())
    sales = estimated.demand.observed
    table = markets.square(
        rows, sales.slopes(rows, column) * values[rows] / sales.shares[rows, None]
    )
    notes += [f"An entry is the elasticity of its row's share in its column's {what}."]
    title = f"{_title(markets, column)} in market {label_text(market)}"
    plot = Plot((), kind="matrix", y_label="elasticity")
    return Analysis(title, table, (*notes, INTERVAL_NOTE), plot, found.summary())


def diversion(
    estimated: Estimated, *, market: Any = None, product: Any = None, period: Any = None
) -> Analysis:
    """Where a product's lost buyers go when its price rises.

    Args:
        estimated: The estimated demand.
        market: Give the ratios between all products of this market.
        product: In a dynamic model, give the ratios from this product, or from the "largest", for
            a temporary and for a permanent rise.
        period: When that rise comes, by default in the middle of the product's life.

    Raises:
        InputError: If an option names nothing in the data, or does not apply to the model.
    """
    markets, sales = estimated.markets, estimated.demand.observed
    if product is not None or period is not None:
        _check_timed(markets, market is None)
        return _lasting_diversion(estimated, "largest" if product is None else product, period)
    rows = _rows_of(markets, market)

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        own, total = demand.observed.own_and_total_slopes(markets.price)
        ratio = (total / own)[rows]
        results = {"to_outside": ratio, "mean_to_outside": ratio.mean()}
        if lasting := _lasting_slopes(demand, markets.price):
            ratio = (lasting[1] / lasting[0])[rows]
            results |= {"permanent": ratio, "mean_to_outside_permanent": ratio.mean()}
        return results

    def ratios(rows: Array) -> Array:
        slopes = sales.slopes(rows, markets.price)
        return np.asarray(np.where(np.eye(len(rows)), np.nan, -slopes.T / np.diag(slopes)[:, None]))

    found = estimated.with_std_errors(statistics)
    waiting = _timing(estimated.demand, found) + ["The outside good is to wait."] * markets.dynamic
    if market is not None:
        table = markets.square(rows, ratios(rows)).assign(outside=found.values["to_outside"])
        note = "An entry is the part of its row's lost sales that goes to its column."
        title = f"Diversion ratios in market {label_text(market)}"
        plot = Plot((), kind="matrix", y_label="diversion ratio")
        return Analysis(title, table, (note, *waiting, INTERVAL_NOTE), plot, found.summary())
    rival, ratio = np.full(len(rows), None), np.full(len(rows), np.nan)
    names = product_names(markets.panel)
    for own in (own for own in markets.rows if len(own) > 1):
        matrix = np.nan_to_num(ratios(own), nan=-np.inf)
        rival[own], ratio[own] = names[own][matrix.argmax(axis=1)], matrix.max(axis=1)
    columns = found.columns("to_outside") | {"closest_rival": rival, "to_closest_rival": ratio}
    note = "Each is a part of the sales that a product loses when its price rises a little."
    table = markets.by_row(columns | {"prices": markets.prices} | _permanent(found))
    plot = Plot(("to_outside", "to_closest_rival"), "prices", "scatter", y_label="diversion ratio")
    return Analysis(
        "Diversion ratios", table, (note, *waiting, INTERVAL_NOTE), plot, found.summary()
    )


def _lasting_slopes(demand: Demand, column: str) -> tuple[Array, Array] | None:
    """The slopes in a lasting change, if consumers look ahead and products have ids."""
    if isinstance(demand, ForwardDemand) and demand.markets.table.has("product_ids"):
        return demand.lasting_slopes(column)
    return None


def _permanent(found: DeltaEstimates) -> dict[str, Array]:
    return found.columns("permanent", "permanent_") if "permanent" in found.values else {}


def _timing(demand: Demand, found: DeltaEstimates) -> list[str]:
    lasting = (
        " 'permanent' is the response in the same period if the change lasts for the rest of the "
        f"product's life. {demand.lasting_note}"
    )
    note = "These are for a surprise that lasts one period." + lasting * bool(_permanent(found))
    return [note] * demand.dynamic


class _Rise(NamedTuple):
    """The rows in which a column rises, the date from which it does, and what to call them."""

    rows: Array
    now: int
    whose: str


def _over_time(
    estimated: Estimated, column: str, product: Any, period: Any, horizon: int
) -> Analysis:
    markets = estimated.markets
    rows, now, whose = rise = _chosen(markets, product, period)
    respond = _responses(markets, column, rise)

    def sales(units: Array) -> Array:
        return np.bincount(markets.dates.codes, units * rows)

    observed = sales(estimated.demand.observed.shares * markets.size[markets.codes])
    shown = (observed > 0) & (np.arange(len(observed)) >= now)
    later = slice(now + 1, now + 1 + horizon)

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        moves = {name: sales(units) for name, units in respond(demand).items()}
        lost, regained = moves["temporary"][now], moves["temporary"][later].sum()
        return {
            **{name: move[shown] / observed[shown] for name, move in moves.items()},
            **{f"{name}_now": move[now] / observed[now] for name, move in moves.items()},
            "recovered": -regained / lost if lost else np.nan,
            "temporary_long_run": (lost + regained) / observed[now],
        }

    found = estimated.with_std_errors(statistics, [column])
    columns = found.columns("temporary", "temporary_") | found.columns("permanent", "permanent_")
    notes = (
        f"An entry is the percent change in a period's sales, for a 1% rise in "
        f"{_words(markets, column)} in period {label_text(markets.index[now])} that comes as a "
        "surprise. Consumers know whether it will last.",
        estimated.demand.lasting_note,
        f"'recovered' is the share of the sales lost to a temporary rise that comes back in the "
        f"next {len(observed[later])} periods, and 'temporary_long_run' is net of it.",
        INTERVAL_NOTE,
    )
    band = "temporary_lower", "temporary_upper"
    plot = Plot(("temporary", "permanent"), band=band, y_label="% change in sales")
    table = pd.DataFrame(columns, markets.index[shown])
    return Analysis(f"{_title(markets, column)} of {whose}", table, notes, plot, found.summary())


def _lasting_diversion(estimated: Estimated, product: Any, period: Any) -> Analysis:
    markets = estimated.markets
    rows, now, whose = rise = _chosen(markets, product, period)
    respond, ids = _responses(markets, markets.price, rise), markets.table.ids("product_ids")
    today = markets.dates.codes == now
    rivals = np.unique(ids.codes[today & ~rows])

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        results: dict[str, ArrayLike] = {}
        for name, units in respond(demand).items():
            ratios = np.bincount(ids.codes, units * today)[rivals] / -units[today & rows].sum()
            results |= {name: ratios, f"{name}_to_outside": 1 - ratios.sum()}
        return results

    found = estimated.with_std_errors(statistics)
    columns = found.columns("temporary", "temporary_") | found.columns("permanent", "permanent_")
    table = pd.DataFrame(columns, pd.Index([ids.labels[at] for at in rivals], name="product"))
    notes = (
        f"An entry is the part of the sales lost in period {label_text(markets.index[now])} that "
        "goes to a rival in that period. The outside good is to wait.",
        estimated.demand.lasting_note,
        INTERVAL_NOTE,
    )
    plot = Plot(("temporary", "permanent"), kind="bar", y_label="diversion ratio")
    return Analysis(f"Diversion from {whose}", table, notes, plot, found.summary())


def _responses(markets: Markets, column: str, rise: _Rise) -> Callable[[Demand], dict[str, Array]]:
    """The derivative of each row's units sold in the log of a column, if it lasts and if not."""
    values, dates = markets.table.numbers(column), markets.dates.codes

    def pair(when: Array, beliefs: Literal["unchanged", "fixed"]) -> list[Change]:
        moved = (values * (1 + step * (rise.rows & when)) for step in (_STEP, -_STEP))
        return [Change({column: new}, None, rise.now, beliefs, marginal=True) for new in moved]

    changes = {
        "temporary": pair(dates == rise.now, "unchanged"),
        "permanent": pair(dates >= rise.now, "fixed"),
    }
    scale = markets.size[markets.codes] / (2 * _STEP)
    return lambda demand: {
        name: scale * (demand.sales(up).shares - demand.sales(down).shares)
        for name, (up, down) in changes.items()
    }


def _chosen(markets: Markets, product: Any, period: Any) -> _Rise:
    dates = markets.dates.codes
    rows, whose = np.ones(len(dates), bool), "the industry"
    ids = None if product is None else markets.table.ids("product_ids")
    largest = ids is not None and product == "largest" and product not in ids.labels
    if ids is not None and not largest:
        rows = rows_with(markets.table, "product_ids", product, "product")
    on_sale = np.unique(dates[rows])
    now = markets.find(period, "period", int(on_sale[len(on_sale) // 2]))
    if ids is not None and largest:
        sold = markets.panel.shares * markets.size[markets.codes] * (dates == now)
        best = int(np.bincount(ids.codes, sold).argmax())
        rows, product = ids.codes == best, ids.labels[best]
    if ids is not None:
        whose = f"product {label_text(product)}"
    if now not in on_sale:
        first, last = (label_text(markets.index[at]) for at in on_sale[[0, -1]])
        raise InputError(
            f"'period': {whose} is not on sale in period {label_text(period)}. Choose one in "
            f"which it is, from {first} to {last}."
        )
    return _Rise(rows, now, whose)


def _check_timed(markets: Markets, alone: bool) -> None:
    options = "'product', 'period' and by = \"period\" ask for the response over time"
    if not markets.dynamic:
        raise InputError(f"{options}, which this model does not have. Use 'market'.")
    if not alone:
        raise InputError(f"{options}, so they do not go with 'market' or by = \"product\".")


def _rows_of(markets: Markets, market: Any) -> Array:
    if market is None:
        return np.arange(len(markets.codes))
    return markets.rows[position(markets.labels, market, "market")]


def _words(markets: Markets, column: str) -> str:
    return "price" if column == markets.price else column


def _title(markets: Markets, column: str) -> str:
    return "Price elasticities" if column == markets.price else f"Elasticities in {column}"
