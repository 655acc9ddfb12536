"""The pure characteristics model's demand at any prices and characteristics."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from equicon.data.formulas.changes import slopes
from equicon.demand.responses import Change, Demand, Markets, Sales
from equicon.demand.responses.interface import Firms
from equicon.errors import InputError
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.demand.pricing import MarketGame
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.models.berry_pakes.equations.inversions import logit_newton
from equicon.models.berry_pakes.equations.logit import Logit
from equicon.models.berry_pakes.equations.newton import Choices, newton
from equicon.program import Array

MONEY = "Surplus is per consumer and in units of price: each one's utility over her own α."


@dataclass(frozen=True, eq=False)
class PureDemand(Demand):
    """Each consumer takes her best good, with logit errors if the fit had them."""

    takes_copies: ClassVar[bool] = True

    data: Data
    rough: bool = field(default=True, kw_only=True)

    def sales(self, change: Change) -> PureSales:
        return PureSales(self.markets, self, change)

    def equilibrium_prices(
        self, change: Change, firms: Firms, margins: Array, free: Array
    ) -> Array | None:
        if self.logit_scale is not None:
            return None
        games = zip(self.sales(change).games(firms, margins), self.markets.rows, strict=True)
        moves = (game.equilibrium(free, self.markets.named(rows)) for game, rows in games)
        return sum(moves, change.columns[self.markets.price])

    @cached_property
    def theta(self) -> Array:
        """The horizontal tastes, and then the sigma of price."""
        own = self.data.nonlinear_parameters[: len(self.data.tastes) + 1]
        return np.array([self.params[parameter.name] for parameter in own])

    @cached_property
    def beta(self) -> Array:
        """The coefficients of the linear terms."""
        return np.array([self.params[name] for name in self.data.linear_terms.names])

    @property
    def logit_scale(self) -> float | None:
        """One over the scale of the logit errors, or None if there are none."""
        return None if self.data.exact else self.params["logit_scale"]

    @cached_property
    def mean_utility(self) -> Array:
        """Each row's δ in the data.

        The shares are inverted again. The hybrid needs that, and so do the nearby parameters of an
        interval, where a small share is far from linear in δ.
        """
        if "inclusive_value" in self.values and self.data.exact:
            raise InputError(
                "This run solved Pyomo's smoothed stand-in, whose mean utilities are not the pure "
                "model's. Estimate with the default solver, and analyse that run."
            )
        delta = self.values["mean_utility"] * self.data.outcome_scale
        for market in self.data.markets:
            guess = np.r_[0.0, delta[market.rows]]
            if self.logit_scale is None:
                found = newton(market, self.theta, guess)
            else:
                found = logit_newton(market, self.theta, self.logit_scale, guess)
            if not found.converged:
                raise InputError(
                    f"The model does not produce the shares of "
                    f"{self.markets.named(market.rows)} at these parameters. Use more draws."
                )
            delta[market.rows] = found.delta[1:]
        return delta


@dataclass(frozen=True, eq=False)
class HybridDemand(PureDemand):
    """The paper's hybrid: the pure model at a fit's sigmas, with the shares inverted again."""

    @property
    def logit_scale(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class PureSales(Sales):
    """The choices in all markets after a change."""

    markets: Markets
    demand: PureDemand
    change: Change

    @cached_property
    def choices(self) -> list[Choices]:
        """Who buys what in each market."""
        return [self.among(rows) for rows in self.markets.rows]

    @cached_property
    def shares(self) -> Array:
        shares = np.zeros(len(self.markets.codes))
        for choice in self.choices:
            shares[choice.market.rows] = choice.shares[1:]
        return shares

    def among(self, rows: Array, moves: Array | float = 0.0) -> Choices:
        """The choices if only some rows of a market are offered, with price terms moved so."""
        delta, prices, terms = self._columns
        return self._choices(rows, delta, prices + moves, terms)

    def with_row_of(self, other: PureSales, row: int) -> Choices:
        """The choices in a row's market, if that row alone is as in another change."""
        columns = [ours.copy() for ours in self._columns]
        for ours, theirs in zip(columns, other._columns, strict=True):
            ours[row] = theirs[row]
        return self._choices(self.markets.rows[self.markets.codes[row]], *columns)

    def _choices(self, rows: Array, delta: Array, prices: Array, terms: Array) -> Choices:
        demand = self.demand
        own = demand.data.markets[self.markets.codes[rows[0]]]
        rows = rows if self.change.on_sale is None else rows[self.change.on_sale[rows]]
        shares = self.markets.panel.shares
        market = Market.of(rows, prices, shares, terms, own.traits, own.weights)
        utility = np.r_[0.0, delta[market.rows]]
        if demand.logit_scale is None:
            return Envelope(market, utility, demand.theta)
        return Logit(market, utility, demand.theta, demand.logit_scale)

    def slopes(self, rows: Array, column: str) -> Array:
        choice = self.choices[self.markets.codes[rows[0]]]
        goods, matrix = choice.market.rows, np.zeros((len(rows), len(rows)))
        moves = (np.insert(part[goods], 0, 0.0, axis=0) for part in self._slopes(column))
        at = np.searchsorted(rows, goods)
        matrix[np.ix_(at, at)] = choice.response(*moves)[1:, 1:]
        return matrix

    def surplus(self) -> Array:
        return np.array([choice.money_surplus / self.price_unit for choice in self.choices])

    def surplus_notes(self) -> list[str]:
        return [MONEY]

    def profit_hessians(self, firms: Firms, margins: Array) -> Iterator[Array] | None:
        if self.demand.logit_scale is not None:
            return None
        games, codes = self.games(firms, margins), self.markets.codes
        return (games[codes[owned[0]]].hessian(owned) for owned in firms.portfolios.rows)

    def games(self, firms: Firms, margins: Array) -> list[MarketGame]:
        """The firms' choice of prices in each market, from these margins."""
        shared = firms.ids, firms.retained * np.ones(len(margins)), margins, self.price_unit
        return [MarketGame(partial(self.among, rows), *shared) for rows in self.markets.rows]

    @cached_property
    def price_unit(self) -> float:
        """What one unit of money adds to the price term."""
        in_delta, units, in_tastes = self._slopes(self.markets.price)
        if in_delta.any() or in_tastes.any() or np.ptp(units) > 1e-9 * units.max():
            raise InputError(
                "Pricing and surplus in the pure model need utility that is linear in the price. "
                'Use price = "prices", and leave the price out of the other terms.'
            )
        return float(units[0])

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array]:
        """By row: mean utility, the price term, and the terms of the horizontal tastes."""
        data, table = self.demand.data, self.markets.table
        designs = data.linear_terms, data.price_term, data.random_terms
        linear, prices, random = (self.change.applied(terms, table).matrix for terms in designs)
        if (wrong := prices[:, 0] <= 0).any():
            raise InputError(
                f"The pure characteristics model needs positive prices, but they would not be in "
                f"{self.markets.named(wrong)}. Choose a smaller change."
            )
        delta = self.demand.mean_utility + (linear - data.linear_terms.matrix) @ self.demand.beta
        return delta, prices[:, 0], random[:, [taste.term for taste in data.tastes]]

    def _slopes(self, column: str) -> tuple[Array, Array, Array]:
        """The derivatives of `_columns` in a column of each row."""
        if column not in self._known_slopes:
            data, table, columns = self.demand.data, self.markets.table, self.change.columns
            designs = data.linear_terms, data.price_term, data.random_terms
            linear, prices, random = (slopes(d, table, column, columns).matrix for d in designs)
            tastes = random[:, [taste.term for taste in data.tastes]]
            self._known_slopes[column] = linear @ self.demand.beta, prices[:, 0], tastes
        return self._known_slopes[column]

    @cached_property
    def _known_slopes(self) -> dict[str, tuple[Array, Array, Array]]:
        return {}
