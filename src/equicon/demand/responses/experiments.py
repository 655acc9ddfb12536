"""Turns the options of a counterfactual into a changed market, and solves it."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from equicon.data.formulas.syntax import Factor, parse
from equicon.data.tables.table import Table
from equicon.demand.labels import rows_with
from equicon.demand.responses.interface import Change, Demand, Firms, Sales
from equicon.demand.responses.markets import Markets
from equicon.demand.responses.pricing import Game, Prices
from equicon.demand.responses.supply import Pricing, new_owners, observed_firms
from equicon.errors import InputError
from equicon.program import Array


@dataclass(frozen=True)
class Options:
    """What the user asked for. The analysis `counterfactual` describes each."""

    change: Mapping[str, Any]
    remove: bool
    where: Mapping[str, Any]
    start: Any
    end: Any
    foreseen: bool
    beliefs: Literal["re-solved", "fixed"]
    add: bool
    tax: Any
    tax_rate: Any
    marginal_costs: Any
    merge: Any
    owners: str | None
    reprice: bool
    pricing: Pricing

    def __post_init__(self) -> None:
        if self.remove and replace(self, remove=False).alters_rows:
            raise InputError(
                "Give either 'remove' or another change: what is not on sale cannot change."
            )

    @property
    def alters_rows(self) -> bool:
        """Whether anything happens to the selected rows."""
        given = (self.tax, self.tax_rate, self.marginal_costs)
        return bool(self.change) or self.remove or self.add or any(v is not None for v in given)

    @property
    def reprices(self) -> bool:
        """Whether firms choose new prices."""
        given = (self.marginal_costs, self.merge, self.owners)
        return self.reprice or any(value is not None for value in given)


class Outcome(NamedTuple):
    """The market before and after, at one value of the parameters."""

    #: The demand, with any added rows.
    demand: Demand
    old: Sales
    new: Prices
    #: If firms choose new prices: their game, and their margins in the data.
    game: Game | None
    old_margins: Array


class Experiment:
    """A changed market. Its rows are those of the data, followed by any that are added."""

    def __init__(self, demand: Demand, options: Options) -> None:
        self.options, self._data = options, demand.markets
        if options.reprices and options.beliefs == "fixed" and demand.prices_for_long_run:
            raise InputError(
                "In this model firms set prices for the long run, in which beliefs adjust. Leave "
                "out beliefs = \"fixed\", or give the new prices in 'change'."
            )
        chosen, during, news, lasting = _selection(demand.markets, options)
        # A regression across a lasting step would take it for a trend, which no one who has just
        # seen the step does. So beliefs become those of a market in which it had always applied.
        applies = during | lasting
        self._copies = np.flatnonzero(chosen & applies & options.add)
        #: The row of the data that each row is, or is a copy of.
        self.source = np.r_[np.arange(len(chosen)), self._copies]
        self.added = np.arange(len(self.source)) >= len(chosen)
        self.markets = markets = demand.with_copies(self._copies).markets
        #: The rows that `where` selects, and those of them between `start` and `end`.
        self.chosen = self.added if options.add else chosen
        self.rows = self.chosen & during[self.source]
        self.since = markets.date[markets.codes] >= news
        self._altered, self._lasting = self.chosen & applies[self.source], lasting and news > 0
        # Before the news a removal only shapes beliefs, so there it leaves no market empty.
        is_all = markets.total(1.0 * ~self._altered)[markets.codes] == 0
        self.on_sale = ~(self._altered & options.remove) | (is_all & ~self.since)
        if not (left := markets.total(1.0 * self.on_sale)).all():
            empty = markets.named(markets.rows[left.argmin()])
            raise InputError(
                f"That leaves nothing on sale in {empty}. Name "
                "the products to remove in 'where', such as where.firm_ids = 3."
            )
        columns = self._columns(demand)
        self.free = self.on_sale & ~(self._altered & (markets.price in columns))
        self._price_taxes(columns)
        self.change = Change(
            columns, self.on_sale if options.remove else None, news, options.beliefs
        )
        self.before = observed_firms(demand.markets, options.pricing) if options.reprices else None
        self.ownership = ""
        self._after = self.before and self._new_firms(self.before, applies)

    def padded(self, values: Array) -> Array:
        """Values for the rows of the data, with zeros for the added ones."""
        return np.pad(values, (0, len(self._copies)))

    def outcome(
        self, demand: Demand, near: Outcome | None, show: Callable[[str], None] | None
    ) -> Outcome:
        """What happens, searched for from the outcome at nearby parameters if there is one."""
        changed, price = demand.with_copies(self._copies), self.markets.price
        prices = self.change.columns.get(price, self.markets.prices)
        if self.before is None or self._after is None:
            new = Prices(prices, changed.sales(self.change), 0 * prices)
            return Outcome(changed, demand.observed, new, None, 0 * prices)
        margins = demand.observed.margins(self.before)
        costs = self._data.prices - margins
        costs = self._values("marginal_costs", self.options.marginal_costs, costs, "costs")
        game = Game(changed, self.change, self._after, self.tax + costs / self.retained, self.free)
        prices = prices if near is None else near.new.prices
        if self._lasting:
            always = replace(game, change=replace(self.change, news=0))
            prices = always.equilibrium(prices, show).prices
        game = replace(game, free=self.free & self.since)
        new = game.equilibrium(prices, show)
        return Outcome(changed, demand.observed, new, game, margins[self.source])

    def _columns(self, demand: Demand) -> dict[str, Array]:
        columns = {}
        for name, value in self.options.change.items():
            column = demand.column(name)
            for key in {"nests", "absorb"}.intersection(self._data.table.uses.get(column, ())):
                raise InputError(
                    f"'change.{name}': that column also makes the groups of '{key}', which stay as "
                    "they are. Put a copy of it in the formulas, and change that."
                )
            columns[column] = self._values(
                f"change.{name}", value, self._data.table.numbers(column), name
            )
        return columns

    def _price_taxes(self, columns: dict[str, Array]) -> None:
        """Read the taxes, and pass them on in full."""
        options, nothing, price = self.options, np.zeros(len(self._data.codes)), self._data.price
        self.tax = self._values("tax", options.tax, nothing)
        rate = self._values("tax_rate", options.tax_rate, nothing)
        if (rate <= -1).any():
            raise InputError("'tax_rate' must be above -1: 0.1 is a tax of 10%, -0.1 a subsidy.")
        self.retained = 1 / (1 + rate)
        if self.tax.any() or rate.any():
            columns[price] = columns.get(price, self.markets.prices) * (1 + rate) + self.tax

    def _new_firms(self, before: Firms, applies: Array) -> Firms:
        options, ids, regimes = self.options, before.ids, list[Array]()
        if options.merge is not None or options.owners is not None:
            new, self.ownership = new_owners(self._data, options.merge, options.owners, "merge")
            regimes = [ids, new + ids.max() + 1]
            ids = np.where(applies, *regimes[::-1])
        claims = tuple(owners[self.source] for owners in regimes)
        return Firms(self.markets, ids[self.source], before.forward, self.retained, claims)

    def _values(self, option: str, value: Any, old: Array, name: str | None = None) -> Array:
        """A column with the option's values in the rows that it applies to."""
        new = old if value is None else _read(self._data.table, option, value, old, name)
        values = np.where(self._altered, new[self.source], old[self.source])
        if not np.isfinite(values).all():
            rows = self._data.table.rows(
                np.isin(np.arange(len(old)), self.source[~np.isfinite(values)])
            )
            raise InputError(f"'{option}' is not finite in {rows}. Give one number for each row.")
        return values


def _selection(markets: Markets, options: Options) -> tuple[Array, Array, int, bool]:
    """The rows of `where`, those from `start` to `end`, the date of the news, and if it lasts."""
    chosen, during = np.ones((2, len(markets.codes)), bool)
    for column, wanted in options.where.items():
        chosen &= rows_with(markets.table, column, wanted, f"where.{column}")
    news, lasting = 0, False
    if options.start is not None or options.end is not None:
        dates, final = markets.dates.codes, len(markets.dates.labels) - 1
        first, last = (
            markets.find(options.start, "start", 0),
            markets.find(options.end, "end", final),
        )
        during = (first <= dates) & (dates <= last)
        if markets.dynamic and not options.foreseen:
            news, lasting = first, last == final and options.beliefs == "re-solved"
    if not (chosen & during).any():
        raise InputError("No row of the products fits 'where' between 'start' and 'end'.")
    return chosen, during, news, lasting


def _read(table: Table, option: str, value: Any, old: Array, name: str | None) -> Array:
    """One value for each row, from a formula, a number or a list. `name` stands for `old`."""
    if isinstance(value, str):
        try:
            parts = parse(text := f"I(0 * `_` + ({value}))", table.has)
        except InputError as error:
            example = f'Write a formula for the new value, such as "1.1 * {name or "prices"}".'
            fault = example if re.search(r"^\s*[*/]|%", value) else str(error).replace(text, value)
            raise InputError(f'{option} = "{value}": {fault}') from None
        if len(parts) == 1 and isinstance(parts[0], Factor):
            value = parts[0].values(lambda c: old if c in ("_", name) else table.numbers(c))
    elif isinstance(value, pd.Series) and not value.index.equals(table.frame.index):
        value = value.reindex(table.frame.index) if value.index.is_unique else None
    is_switch = isinstance(value, bool) and not option.startswith("change.")
    is_number = isinstance(value, Real) and not is_switch
    values = np.full(len(table), value) if is_number else np.asarray(value, object)
    if values.shape != (len(table),) or not all(isinstance(v, Real | np.bool_) for v in values):
        raise InputError(
            f"'{option}' must be a formula such as \"0.9 * {name or 'prices'}\", a number, or one "
            "number for each row of the products."
        )
    return values.astype(float)
