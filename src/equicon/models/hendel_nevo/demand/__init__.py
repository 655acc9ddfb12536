"""Long-run demand for each brand and size, as one market.

A product's share is its expected purchases for each household and week, and its price is the mean
that its buyers pay. A change in that price, or in another column, changes its values in all stores
and weeks in proportion, so that sales stay as deep and as frequent as they were.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import roots_sh_legendre

from equicon.data.formulas.design import Design
from equicon.data.markets.panel import Panel
from equicon.data.tables.table import Ids, Table
from equicon.demand.responses import Change, Demand, Markets, Sales
from equicon.demand.responses.interface import Firms
from equicon.errors import InputError
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.data.logit import Logit
from equicon.models.hendel_nevo.demand.behaviour import Behaviour, Horizon
from equicon.program import Array

# The relative changes over which sales are differenced, for slopes and for profit's curvature.
_STEP, _WIDE_STEP = 1e-6, 1e-2
# Differenced slopes cannot place a price more exactly than this part of it.
_RESOLUTION = 1e-6
# The nodes of the integrals over a change in prices, and over a rise without end.
_PATH_NODES, _RISE_NODES = 5, 16
# The last ends where prices have risen by this much in logs, and must be falling by then.
_LONGEST_RISE, _SLOWEST_DECAY = 10.0, 0.05
_PLACES = ("product_ids", "period_ids", "store_ids")


@dataclass(frozen=True, eq=False)
class StorableDemand(Demand):
    """The panel's households, with the prices and promotions that they saw."""

    prices_for_long_run: ClassVar[bool] = True

    data: Data
    horizon: Horizon = "long-run"

    @classmethod
    def at(
        cls,
        data: Data,
        values: Mapping[str, Array],
        params: Mapping[str, float],
        horizon: Horizon = "long-run",
    ) -> Self:
        behaviour = _behaviour(data, values, _logit(data, params, horizon), horizon)
        demand = cls(data, _one_market(data, behaviour), values, params, None, horizon)
        vars(demand)["behaviour"] = behaviour
        return demand

    def sales(self, change: Change) -> StorableSales:
        columns, scanner = {}, self.data.scanner
        for name, values in change.columns.items():
            moves = (values - self.markets.table.numbers(name))[scanner.products.codes]
            columns[name] = self.data.tables["products"].numbers(name).copy()
            columns[name][scanner.row] += moves * self.proportions(name)
        return self.on_shelves(columns, change)

    def on_shelves(
        self, columns: Mapping[str, Array], change: Change | None = None
    ) -> StorableSales:
        """The sales at new values of some columns of the products, by store and week."""
        change, behaviour, brands = change or Change(), self.behaviour, self.data.brands
        if columns or change.on_sale is not None:
            withdrawn = change.offered(np.zeros((len(behaviour.shares), 1)))[:, 0]
            gain = brands.gain(self.coefficients, columns)
            behaviour = behaviour.at(
                behaviour.utility + gain + withdrawn[self.data.scanner.products.codes]
            )
        if change.beliefs == "fixed":
            behaviour = replace(behaviour, horizon="fixed beliefs")
        if behaviour is self.behaviour and "observed" in vars(self):
            assert isinstance(self.observed, StorableSales)
            return self.observed
        return StorableSales(self.markets, self, behaviour, columns, change)

    def with_copies(self, rows: Array) -> Self:
        """The same demand, with a copy of some products wherever and whenever they are offered."""
        if not len(rows):
            return self
        data, offers = self.data.with_copies(rows)
        panel, count = self.markets.panel, len(self.markets.codes)
        source = np.r_[np.arange(count), rows]
        markets = _markets(panel.table.take(source), panel.shares[source])
        demand = replace(self, data=data, markets=markets, original=np.arange(len(source)) < count)
        behaviour = replace(self.behaviour.at(self.behaviour.utility[offers]), data=data)
        vars(demand).update(behaviour=behaviour, logit=self.logit)
        return demand

    def proportions(self, column: str) -> Array:
        """By offer, how much a column moves when the product's mean of it rises by one."""
        scanner = self.data.scanner
        means = self.markets.table.numbers(column)[scanner.products.codes]
        values = self.data.tables["products"].numbers(column)[scanner.row]
        return np.asarray(np.divide(values, means, out=np.ones(len(means)), where=means != 0))

    @cached_property
    def logit(self) -> Logit:
        """The choice of brand."""
        return _logit(self.data, self.params, self.horizon)

    @cached_property
    def coefficients(self) -> Array:
        """Its coefficients on the named terms."""
        return np.array(list(self.data.brands.named(self.logit).values()))

    @cached_property
    def behaviour(self) -> Behaviour:
        """What the households do at the data's offers."""
        return _behaviour(self.data, self.values, self.logit, self.horizon)

    @property
    def fitted_shares(self) -> Array:
        return self.behaviour.shares

    @property
    def terms(self) -> Design:
        return self.data.brands.product_terms

    def reads(self, columns: list[str]) -> list[str]:
        return self.data.brands.free


@dataclass(frozen=True, eq=False)
class StorableSales(Sales):
    """Purchases at some offers. Each column of slopes takes one solution of the dynamic problem."""

    markets: Markets
    demand: StorableDemand
    behaviour: Behaviour
    #: The columns of the products that differ from the data's.
    columns: Mapping[str, Array]
    change: Change

    @property
    def shares(self) -> Array:
        return self.behaviour.shares

    def slopes(self, rows: Array, column: str) -> Array:
        if column not in self._known_slopes:
            products, marginal, found = (
                self.demand.data.scanner.products.codes,
                self._marginal(column),
                [],
            )
            for at, mean in enumerate(self.markets.table.numbers(column)):
                step = _STEP * (abs(mean) or 1.0)
                utility = self.behaviour.utility + step * marginal * (products == at)
                found.append((self.behaviour.at(utility).shares - self.shares) / step)
            self._known_slopes[column] = np.column_stack(found)
        return self._known_slopes[column]

    def surplus(self) -> Array:
        if (money := self._money) is None:
            return np.array([self._area_under_demand])
        return np.array([self.behaviour.surplus(money)])

    def surplus_changes(self, before: Self, news: int) -> dict[str, Any]:
        if self._money is not None and before._money is not None:
            return super().surplus_changes(before, news)
        # On the straight path from the old prices to the new, a small rise costs households what
        # it adds to their bill. Any other change is then valued by its effect on surplus.
        old, rows = before._shelf_prices, before.demand.data.scanner.row
        moves, gained = self._shelf_prices[: len(old)] - old, 0.0
        for node, weight in zip(*roots_sh_legendre(_PATH_NODES), strict=True):
            gained -= weight * before._at(old + node * moves).behaviour.purchases @ moves[rows]
        if self.demand.original is not None or not self.change.is_only_in("prices"):
            gained += (self.surplus() - before._at(old + moves).surplus()).item()
        return {"mean_surplus_change": gained}

    def surplus_notes(self) -> list[str]:
        if self._money is not None:
            return [
                "Surplus is a household's mean weekly utility over never having the good, in money."
            ]
        return [
            "Utility is not linear in price, so surplus is the area under a household's weekly "
            "purchases as all prices rise by the same amount. A change in prices is valued by the "
            "area under demand between the old and the new ones."
        ]

    def price_steps(self, firms: Firms, margins: Array, free: Array) -> Array:
        """The moves of Morrow and Skerlos's iteration, which is Newton's for a firm in a logit.

        Each is the slope of profit, over the sum of purchases times their utility of money.
        """
        codes = self.demand.data.scanner.products.codes
        pull = firms.retained * np.bincount(
            codes, self.behaviour.purchases * self._marginal("prices")
        )
        steps = np.where(free, np.nan, 0.0)
        np.divide(-self.profit_slopes(firms, margins), pull, out=steps, where=free & (pull < 0))
        return steps * ~(np.abs(steps) < _RESOLUTION * self.markets.prices).all()

    def profit_hessians(self, firms: Firms, margins: Array) -> Iterator[Array]:
        """Each firm's curvature of profit, along the principal axes of its demand's slopes."""
        prices = self.change.columns.get("prices", self.markets.prices)
        slopes = self.slopes(self.markets.rows[0], "prices")
        gradient = self.profit_slopes(firms, margins)
        for owned in firms.portfolios.rows:
            own, hessian = slopes[np.ix_(owned, owned)], np.zeros((len(owned), len(owned)))
            for axis in np.linalg.eigh(own + own.T)[1].T:
                moves, length = np.zeros(len(prices)), _WIDE_STEP * prices[owned].min()
                moves[owned] = length * axis
                shares = self.demand.sales(self.change.setting("prices", prices + moves)).shares
                gain = (margins + firms.retained * moves) * shares - margins * self.shares
                bend = 2 * (gain[owned].sum() - gradient @ moves) / length**2
                hessian += bend * np.outer(axis, axis)
            yield hessian

    @property
    def _shelf_prices(self) -> Array:
        return self.columns.get("prices", self.demand.data.tables["products"].numbers("prices"))

    def _marginal(self, column: str) -> Array:
        """By offer, utility's derivative in its product's mean of a column."""
        slope = self.demand.data.brands.slope(self.demand.coefficients, column, self.columns)
        return np.asarray(slope * self.demand.proportions(column))

    def _at(self, shelf_prices: Array) -> StorableSales:
        return self.demand.on_shelves({**self.columns, "prices": shelf_prices}, self.change)

    @cached_property
    def _money(self) -> Array | None:
        """By visit, the utility of a unit of money, or None if it differs among the offers."""
        data, visit = self.demand.data, self.demand.data.scanner.visit
        slope = -data.brands.slope(self.demand.coefficients, "prices", self.columns)
        if (slope <= 0).any():
            raise InputError("Surplus in money needs demand that falls with every offer's price.")
        money = np.bincount(visit, slope) / np.maximum(np.bincount(visit), 1)
        return money if np.allclose(slope, money[visit], atol=0) else None

    @cached_property
    def _area_under_demand(self) -> float:
        """The integral of total purchases as all prices rise by one amount, in the rise's log."""
        nodes, weights = roots_sh_legendre(_RISE_NODES)
        logs, scale = _LONGEST_RISE * nodes**2, self.markets.prices.mean()
        sold = [self._at(self._shelf_prices + scale * np.expm1(log)).shares.sum() for log in logs]
        heights = scale * np.exp(logs) * sold
        # Further out, purchases are a power of the price.
        decay = np.log(heights[-2] / heights[-1]) / (logs[-1] - logs[-2]) if sold[-1] else np.inf
        if not decay > _SLOWEST_DECAY:
            raise InputError(
                "Surplus in money is not finite: demand does not die out as prices rise. With a "
                "log price, every household's coefficient must be well below -1. Changes in prices "
                'can still be valued. For a level, estimate with price = "prices".'
            )
        beyond = heights[-1] * np.exp(decay * (logs[-1] - _LONGEST_RISE)) / decay
        return float(2 * _LONGEST_RISE * nodes * weights @ heights + beyond)

    @cached_property
    def _known_slopes(self) -> dict[str, Array]:
        return {}


def _logit(data: Data, params: Mapping[str, float], horizon: Horizon) -> Logit:
    return data.brands.static_logit if horizon == "static" else data.brands.logit_at(params)


def _behaviour(
    data: Data, values: Mapping[str, Array], logit: Logit, horizon: Horizon
) -> Behaviour:
    matrix, offset = data.brands.design
    return Behaviour(data, data.theta(values), offset + matrix @ logit.coefficients, horizon)


def _one_market(data: Data, behaviour: Behaviour) -> Markets:
    """The brands and sizes, with their own columns and their buyers' means of utility's columns."""
    table, (codes, labels), rows = data.tables["products"], data.scanner.products, data.scanner.row
    offers = table.frame.iloc[rows].groupby(codes)
    frame = offers.first().loc[:, (offers.nunique() <= 1).all()]
    frame = frame.drop(columns=[table.header(c) for c in _PLACES], errors="ignore")
    weights = behaviour.purchases + 1e-100
    for column in frozenset[str]().union(*data.brands.product_terms.uses).difference(frame):
        if pd.api.types.is_numeric_dtype(table.frame[column]):
            totals = np.bincount(codes, weights * table.numbers(column)[rows])
            frame[column] = totals / np.bincount(codes, weights)
    if not table.has("firm_ids"):
        frame["firm_ids"] = frame[table.header("brand_ids")]
    frame = frame.assign(product_ids=labels).set_axis(pd.Index(labels, name="product"))
    name = f"{table.name}, in the columns that have one value for each brand and size"
    return _markets(Table(frame, name), behaviour.shares)


def _markets(table: Table, shares: Array) -> Markets:
    whole = Ids(np.zeros(1, np.intp), ["all"])
    everywhere = whole._replace(codes=np.zeros(len(table), np.intp))
    return Markets(Panel(table, everywhere, whole, shares, np.ones(1)), "prices", dynamic=False)
