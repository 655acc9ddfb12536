"""Marginal costs, markups and mergers."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from equicon.demand.labels import label_text, rows_with
from equicon.demand.responses.estimated import Estimated
from equicon.demand.responses.interface import Change, Demand, Firms
from equicon.demand.responses.markets import Groups, Markets
from equicon.demand.responses.pricing import Game, Prices
from equicon.demand.responses.welfare import Welfare
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE
from equicon.estimation.progress import progress_line
from equicon.program import Array

Pricing = Literal["myopic", "forward"]
# The seconds after which a search begins to show its progress.
_PAUSE = 3.0


def markups(estimated: Estimated, *, pricing: Pricing = "forward") -> Analysis:
    """Marginal costs and markups, if firms set prices as Bertrand competitors.

    Args:
        estimated: The estimated demand.
        pricing: Whether firms count only the period's profit, or their later profits too. It
            matters only for durable goods.

    Raises:
        InputError: If the data have no `firm_ids`, or some shares do not respond to prices.
    """
    markets, firms = estimated.markets, observed_firms(estimated.markets, pricing)

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        margins = demand.observed.margins(firms)
        with np.errstate(all="ignore"):
            markup, cost = margins / markets.prices, markets.prices - margins
        means = {"mean_markup": markup.mean(), "mean_cost": cost.mean()}
        return {"markup": markup, "cost": cost, **means}

    found = estimated.with_std_errors(statistics)
    wrong, doubts = cost_warnings(estimated.demand, firms)
    columns = {"prices": markets.prices, "cost": found.values["cost"]} | found.columns("markup")
    table = markets.by_row(columns | {"profit_maximum": ~wrong})
    notes = (*doubts, "A markup is price less marginal cost, over price.", *conduct(firms))
    plot = Plot(("markup",), x="prices", kind="scatter")
    return Analysis("Costs and markups", table, (*notes, INTERVAL_NOTE), plot, found.summary())


def merger(
    estimated: Estimated,
    *,
    firms: Any = None,
    owners: str | None = None,
    pricing: Pricing = "forward",
) -> Analysis:
    """Bertrand prices after some firms merge, or under the owners in another column.

    Args:
        estimated: The estimated demand.
        firms: The ids of the firms that merge, by default the two that sell most.
        owners: A column of the products with the new owners, in place of `firms`.
        pricing: As for `markups`.

    Raises:
        InputError: If an option names nothing in the data, or no equilibrium is found.
    """
    markets, before = estimated.markets, observed_firms(estimated.markets, pricing)
    ids, what = new_owners(markets, firms, owners, "firms")
    after = replace(before, ids=ids)
    kept = Groups(markets.codes, before.ids, ids)
    merged = (_sizes(before.portfolios) != _sizes(kept)) | (
        _sizes(after.portfolios) != _sizes(kept)
    )

    def game(demand: Demand) -> Game:
        costs = markets.prices - demand.observed.margins(before)
        return Game(demand, Change(), after, costs, np.ones(len(ids), bool))

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        new = game(demand).equilibrium(solved.prices, show)
        change = new.prices / markets.prices - 1
        results = {"change": change, "mean_change": change.mean()}
        if merged.any():
            results["mean_change_of_merged"] = change[merged].mean()
        return results | welfare.of(demand, new, demand.observed)

    wrong, doubts = cost_warnings(estimated.demand, before)
    with searching(doubts) as show:
        solved = game(estimated.demand).equilibrium(markets.prices, show)
        wrong = check_maximum(game(estimated.demand), solved, wrong)
        old = estimated.demand.observed
        welfare = Welfare(estimated.demand, solved, old, Change(), by_value=False)
        found = estimated.with_std_errors(statistics)
    columns = {"merged": merged, "prices": markets.prices, "new_prices": solved.prices}
    columns |= found.columns("change")
    columns |= {"shares": old.shares, "new_shares": solved.sales.shares}
    table = markets.by_row(columns | {"profit_maximum": ~wrong})
    note = "'change' is that of price, as a fraction. Marginal costs stay as they were."
    notes = (*doubts, note, *conduct(before), *welfare.notes, INTERVAL_NOTE)
    plot = Plot(("change",), x="prices", kind="scatter", y_label="change in price")
    return Analysis(f"Prices {what}", table, notes, plot, found.summary())


def observed_firms(markets: Markets, pricing: Pricing) -> Firms:
    """The owners in the column `firm_ids`."""
    forward = markets.dynamic and pricing == "forward"
    return Firms(markets, markets.table.ids("firm_ids").codes, forward)


def new_owners(markets: Markets, firms: Any, owners: str | None, option: str) -> tuple[Array, str]:
    """Each row's owner after the merger of `firms` or in the column `owners`, and that in words."""
    table, (before, labels) = markets.table, markets.table.ids("firm_ids")
    if owners is not None:
        if firms is not None:
            raise InputError(f"Give either '{option}' or 'owners', not both.")
        return table.ids(owners).codes, f"under the owners in '{owners}'"
    if firms is None:
        sales = markets.panel.shares * markets.size[markets.codes]
        firms = [labels[at] for at in np.argsort(-np.bincount(before, sales), kind="stable")[:2]]
    merging = rows_with(table, "firm_ids", firms, option)
    if len(parties := np.unique(before[merging])) < 2:
        raise InputError(f"A merger needs two or more firms, such as {option} = [1, 2].")
    names = " and ".join(label_text(labels[at]) for at in parties)
    return np.where(merging, parties[0], before), f"after firms {names} merge"


def conduct(firms: Firms) -> list[str]:
    """A note on what the sellers of a durable good count."""
    counted = "that period's profit and their later ones, up to the last period of the data"
    counted = counted if firms.forward else "only that period's profit"
    note = f"Firms weigh a surprise in one price for one period, and count {counted}."
    return [note] * firms.markets.dynamic


def cost_warnings(demand: Demand, firms: Firms) -> tuple[Array, list[str]]:
    """The rows whose observed prices are no profit maximum, and notes on the implied costs."""
    markets, margins = demand.markets, demand.observed.margins(firms)
    costs, notes = markets.prices - margins, []
    game = Game(demand, Change(), firms, costs, np.ones(len(costs), bool))
    if (wrong := game.not_maximal(Prices(markets.prices, demand.observed, margins))).any():
        notes.append(
            f"The observed prices of {wrong.sum():,} of {len(wrong):,} rows are not a profit "
            f"maximum: their owners' second-order conditions fail, in {markets.named(wrong)}. The "
            "costs there, and all prices that follow from them, are not to be trusted. The usual "
            "cause is consumers who like, or hardly mind, higher prices: bound the sigma of price."
        )
    for rows, fault in (
        (costs < 0, "are negative: demand is too inelastic for those prices"),
        (margins < 0, "are above the price"),
    ):
        if rows.any():
            notes.append(f"{rows.sum()} of {len(rows)} costs {fault}.")
    return wrong, notes


def check_maximum(game: Game, found: Prices, wrong: Array) -> Array:
    """The rows that were `wrong` in the data, or fail the second-order conditions at new prices.

    Raises:
        InputError: If those fail in a market where the observed prices were a maximum.
    """
    markets, now = game.demand.markets, game.not_maximal(found)
    if (fresh := now & ~np.isin(markets.codes, markets.codes[wrong])).any():
        raise InputError(
            f"No equilibrium prices were found in {markets.named(fresh)}: those that meet the "
            "first-order conditions fail the second-order ones, so a firm would gain by leaving "
            "them. Try a smaller change, or bound the sigma of price."
        )
    return np.asarray(wrong | now)


@contextmanager
def searching(doubts: list[str]) -> Iterator[Callable[[str], None]]:
    """Show the progress of a search for prices, and add the likely causes to its failure."""
    began = time.perf_counter()
    lines: list[Callable[[str], None] | None] = []

    def show(text: str) -> None:
        # Most searches are over at once, and reports and studies run many of them.
        if not lines and time.perf_counter() - began > _PAUSE:
            lines.append(stack.enter_context(progress_line("Prices and their intervals", True)))
        for line in filter(None, lines):
            line(text)

    try:
        with ExitStack() as stack:
            yield show
    except InputError as error:
        raise InputError(" ".join([str(error), *doubts])) from None


def _sizes(groups: Groups) -> Array:
    return np.asarray(np.bincount(groups.codes)[groups.codes])
