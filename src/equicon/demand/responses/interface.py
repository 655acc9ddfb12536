"""What a model supplies to have elasticities, surplus, markups, mergers and counterfactuals.

A `Demand` answers one question: given a `Change` in the market, what are the `Sales`? Unobserved
quality stays as it was estimated. Sales know their shares, the derivatives of those within one
market, and consumer surplus. Everything else has a default that follows from these three.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from equicon.data.formulas.changes import changed, slopes
from equicon.data.formulas.design import Design
from equicon.data.settings import reject_unknown
from equicon.data.tables.table import Table
from equicon.demand.responses.markets import Groups, Markets
from equicon.demand.tastes import log_availability
from equicon.errors import InputError
from equicon.estimation.result import Result, estimates_of
from equicon.program import Array
from equicon.program.threads import cached

# In a market of more products than this, each firm's first-order conditions are solved apart.
_SOLVED_TOGETHER = 300


@dataclass(frozen=True, eq=False)
class Change:
    """How a market differs from the data. The default is no change."""

    #: New values of some columns of the products, for all rows.
    columns: Mapping[str, Array] = field(default_factory=dict)
    #: Which rows can be bought, or None for all. Logit demand also takes degrees between 0 and 1.
    on_sale: Array | None = None
    #: The date at which consumers learn of it. Until then they face, and do, what the data show,
    #: and the earlier rows of `columns` serve only to form their new beliefs.
    news: int = 0
    #: With "re-solved", the law of motion that consumers believe in is fitted again. With "fixed"
    #: it is kept, and they respond to the new state. With "unchanged" they take the change to be
    #: over by the next period, so their value of waiting stays as it was.
    beliefs: Literal["re-solved", "fixed", "unchanged"] = "re-solved"
    #: Whether the change stands for a derivative, so that no term may jump at a threshold.
    marginal: bool = False
    #: The terms of utility make only this part of their move, but for that of one column.
    part: float = 1.0
    in_full: str = ""

    def applied(self, terms: Design, table: Table) -> Design:
        """What some terms become."""
        if self.part != 1:
            first = changed(terms, table, {self.in_full: self.columns[self.in_full]}).matrix
            last = changed(terms, table, self.columns).matrix
            return replace(terms, matrix=first + self.part * (last - first))
        if not self.marginal:
            return changed(terms, table, self.columns)
        moves = (
            slopes(terms, table, name).matrix * (values - table.numbers(name))[:, None]
            for name, values in self.columns.items()
        )
        return replace(terms, matrix=sum(moves, terms.matrix))

    def offered(self, value: Array) -> Array:
        """The values of the products, by row and consumer, with those not on sale ruled out."""
        return value if self.on_sale is None else value + log_availability(self.on_sale)[:, None]

    def is_only_in(self, column: str) -> bool:
        """Whether nothing changes but one column."""
        return self.on_sale is None and set(self.columns) <= {column}

    def setting(self, column: str, values: Array) -> Change:
        """The same change, with new values of one more column."""
        return replace(self, columns={**self.columns, column: values})


@dataclass(frozen=True, eq=False)
class Firms:
    """Who sets each row's price, and what they count."""

    markets: Markets
    #: The owner of each row, as a whole number.
    ids: Array
    #: Whether they count their profits in later periods.
    forward: bool = False
    #: The part of a rise in each price that is left to the firm after tax.
    retained: Array | float = 1.0
    #: If the owners change over time, those of all rows under each regime, with ids of its own. A
    #: firm counts the later profits of the products that it has under the present one.
    claims: tuple[Array, ...] = ()

    @cached
    def portfolios(self) -> Groups:
        """The products of each firm in each market."""
        return Groups(self.markets.codes, self.ids)

    def together(self, rows: Array) -> Array:
        """Whether each pair of some rows has the same owner."""
        return np.asarray(self.ids[rows, None] == self.ids[rows])


class Sales(ABC):
    """Demand in all markets at one set of prices and characteristics.

    In a dynamic model, derivatives are for a surprise that lasts one period. A *margin* is what a
    firm receives for a unit, less its marginal cost.
    """

    markets: Markets

    @property
    @abstractmethod
    def shares(self) -> Array:
        """The share of all households that buy each row."""

    @abstractmethod
    def slopes(self, rows: Array, column: str) -> Array:
        """At [j, k], the derivative of share j in a column of row k, for all rows of one market."""

    @abstractmethod
    def surplus(self) -> Array:
        """Consumer surplus in each market, in money for each household.

        Raises:
            InputError: If there is no such number. The message says why.
        """

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        """What consumers gain over other sales, as one or more named numbers."""
        return {"mean_surplus_change": self.overall(self.surplus() - before.surplus(), news)}

    def overall(self, money: Array, news: int) -> float:
        """One number from the money for each household in each market: its mean."""
        return float(money.mean())

    def surplus_notes(self) -> list[str]:
        """What a reader should know of `surplus` and its changes."""
        return ["Surplus is for each household, in the units of price."]

    def own_and_total_slopes(self, column: str) -> tuple[Array, Array]:
        """The derivatives, in a column of each row, of its own share and of its market's total."""
        own, total = np.empty((2, len(self.shares)))
        for rows in self.markets.rows:
            matrix = self.slopes(rows, column)
            own[rows], total[rows] = np.diag(matrix), matrix.sum(axis=0)
        return own, total

    def margins(self, firms: Firms) -> Array:
        """The margins at which these prices meet every firm's first-order conditions."""
        margins = np.empty(len(self.shares))
        for rows in self.markets.rows:
            margins[rows] = self.margins_in(rows, firms, self.shares[rows])
        return margins

    def margins_in(self, rows: Array, firms: Firms, gains: Array) -> Array:
        """One market's margins at which lost sales offset the other `gains` from higher prices."""
        owned = firms.together(rows) * self.slopes(rows, self.markets.price).T
        try:
            if len(rows) <= _SOLVED_TOGETHER:
                return np.asarray(np.linalg.solve(owned, -gains))
            margins = np.empty(len(rows))
            for own in Groups(firms.ids[rows]).rows:
                margins[own] = np.linalg.solve(owned[np.ix_(own, own)], -gains[own])
            return margins
        except np.linalg.LinAlgError:
            where = self.markets.named(rows)
            raise InputError(f"In {where}, some shares do not respond to prices.") from None

    def profit_slopes(self, firms: Firms, margins: Array) -> Array:
        """The derivative in each price of its owner's profit, for each household of the market."""
        found = self.shares * firms.retained
        for rows in self.markets.rows:
            owned = firms.together(rows) * self.slopes(rows, self.markets.price)
            found[rows] += margins[rows] @ owned
        return found

    def price_steps(self, firms: Firms, margins: Array, free: Array) -> Array:
        """Moves of the `free` prices toward equilibrium: Newton's step if demand were linear.

        A move is not a number where a product's sales do not fall as its price rises.
        """
        steps, gradient = np.zeros(len(free)), self.profit_slopes(firms, margins)
        retained = firms.retained * np.ones(len(free))
        for market in self.markets.rows:
            direct = retained[market, None] * self.slopes(market, self.markets.price)
            rows, direct = market[free[market]], direct[np.ix_(free[market], free[market])]
            if (falling := np.diag(direct) < 0).all():
                hessian = direct + firms.together(rows) * direct.T
                steps[rows] = np.linalg.lstsq(hessian, -gradient[rows])[0]
            steps[rows[~falling]] = np.nan
        return steps

    def profit_hessians(self, firms: Firms, margins: Array) -> Iterator[Array] | None:
        """Each portfolio's second derivatives of profit, or None to have them differenced."""
        return None


@dataclass(frozen=True, eq=False)
class Demand(ABC):
    """A model's demand at one value of its parameters.

    Intervals come from copies with other `values` and `params`. Any further field that a subclass
    declares is shared by those copies, and so can hold what is costly to build.
    """

    #: Whether today's purchases change tomorrow's demand.
    dynamic: ClassVar[bool] = False
    #: Whether `sales` can work on the data that `with_copies` makes.
    takes_copies: ClassVar[bool] = False
    #: Whether firms weigh lasting changes of price, to which the consumers' beliefs adjust.
    prices_for_long_run: ClassVar[bool] = False

    #: The model's data, with a `panel`, a `price_term` and `linear_terms`.
    data: Any
    markets: Markets
    #: Every parameter and unknown of the estimated program.
    values: Mapping[str, Array]
    #: Every parameter, those that were concentrated out included.
    params: Mapping[str, float]
    #: If rows were added, which rows are the data's own.
    original: Array | None = None
    #: Whether the slopes of sales jump at many nearby parameters, which intervals must allow for.
    rough: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, result: Result) -> Self:
        """Demand at the estimates."""
        return cls.at(result.data, result.values, estimates_of(result))

    @classmethod
    def at(cls, data: Any, values: Mapping[str, Array], params: Mapping[str, float]) -> Self:
        """Demand at any solution of the model's program."""
        markets = Markets(data.panel, data.price_column, dynamic=cls.dynamic)
        return cls(data, markets, values, params)

    @abstractmethod
    def sales(self, change: Change) -> Sales:
        """The sales after a change.

        Raises:
            InputError: If the model cannot say what they are.
        """

    @cached
    def observed(self) -> Sales:
        """The sales in the data."""
        return self.sales(Change(beliefs="unchanged"))

    def check(self) -> None:
        """Refuse a fit whose shares this demand does not reproduce."""
        if (gap := np.abs(self.observed.shares / self.fitted_shares - 1).max()) > 1e-4:
            raise InputError(
                f"This analysis does not cover the model as it is specified: its demand misses the "
                f"fitted shares by up to {gap:.2%}. A changed program, or a key that alters "
                "consumers' choices, may be the cause."
            )

    @property
    def fitted_shares(self) -> Array:
        """The shares that the estimates imply, which in most models are the data's."""
        return self.markets.panel.shares

    @property
    def lasting_note(self) -> str:
        """What consumers believe after a permanent change."""
        return "The coefficients of beliefs stay as estimated."

    @property
    def terms(self) -> Design:
        """All terms of utility."""
        terms: Design = self.data.linear_terms + self.data.price_term
        return terms + self.data.random_terms if hasattr(self.data, "random_terms") else terms

    @cached
    def nests(self) -> Groups | None:
        """The rows of each nest of each market, if the model has nests."""
        codes = getattr(self.data, "nests", None)
        return None if codes is None else Groups(codes)

    def equilibrium_prices(
        self, change: Change, firms: Firms, margins: Array, free: Array
    ) -> Array | None:
        """The equilibrium near a change's prices, if demand is too rough for the shared search."""
        return None

    def column(self, name: str) -> str:
        """The header of a column that enters utility, from the name that a user gave it."""
        header = self.markets.table.header(name) or name
        known = sorted(frozenset[str]().union(*self.terms.uses))
        reject_unknown([header], known, "a column that enters utility")
        return header

    def with_copies(self, rows: Array) -> Self:
        """The same demand, over the data's rows followed by a copy of some of them."""
        if not len(rows):
            return self
        if not self.takes_copies or self.data.amendments:
            raise InputError("This model cannot add products. Use 'change' or 'remove'.")
        panel, count = self.markets.panel, len(self.observed.shares)
        source, data = np.r_[np.arange(count), rows], copy(self.data)
        ids = panel.markets._replace(codes=panel.markets.codes[source])
        panel = replace(
            panel, table=panel.table.take(source), markets=ids, shares=panel.shares[source]
        )
        # The copy keeps the draws, nodes and categories that the data's own rows gave.
        designs = {name: terms for name, terms in vars(data).items() if isinstance(terms, Design)}
        longer = {name: replace(d, matrix=d.matrix[source]) for name, d in designs.items()}
        vars(data).update(longer, panel=panel)
        if self.nests is not None:
            vars(data)["nests"] = data.nests[source]
        if agents := vars(data).get("population"):
            pairs = {name: getattr(agents, name) for name in ("by_product", "availability")}
            by_row = {name: values[source] for name, values in pairs.items() if values is not None}
            vars(data)["population"] = replace(agents, **by_row)
        markets = Markets(panel, self.markets.price, dynamic=self.dynamic)
        values = {**self.values, "mean_utility": self.values["mean_utility"][source]}
        return type(self)(data, markets, values, self.params, np.arange(len(source)) < count)

    def reads(self, columns: list[str]) -> list[str]:
        """The concentrated parameters that matter when some columns change."""
        terms: Design = self.data.linear_terms
        headers = {self.markets.table.header(column) for column in columns}
        return list(terms.select(bool(used & headers) for used in terms.uses).names)
