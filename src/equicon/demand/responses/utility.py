"""How each consumer's utility of each product moves with the product's columns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equicon.data.formulas.changes import changed, slopes
from equicon.data.formulas.design import Design
from equicon.demand.consumers import TasteData, product_deviations, taste_deviations
from equicon.demand.extra_utility import TERM
from equicon.demand.responses.interface import Change, Demand
from equicon.demand.responses.markets import Markets
from equicon.demand.tastes import log_availability, log_if_available
from equicon.errors import InputError
from equicon.program import Array

Worth = Callable[[], Array]


class Terms(NamedTuple):
    """Some terms of utility, and their coefficients."""

    design: Design
    #: By market, consumer and term. The first two axes may have length one.
    coefficients: Array
    #: For what a durable good gives in every period: gives its worth to each buyer of a row.
    worth: Worth | None = None
    #: Whether the coefficients' first axis is the row, in place of the market.
    by_row: bool = False

    @staticmethod
    def common(design: Design, params: Mapping[str, float], worth: Worth | None = None) -> Terms:
        """Terms whose coefficients are the parameters of the same names, for everyone."""
        return Terms(design, np.array([[[params[name] for name in design.names]]]), worth)

    @staticmethod
    def tastes(data: TasteData, params: Mapping[str, float]) -> list[Terms]:
        """The terms of `random`, with what each consumer adds to the linear coefficients."""
        deviations, by_row = taste_deviations(data, params), product_deviations(data, params)
        if data.dynamic and len(deviations) > 1:
            deviations = deviations[data.panel.regions.codes]
        more = [] if by_row is None else [Terms(data.random_terms, by_row, by_row=True)]
        return [Terms(data.random_terms, deviations), *more]

    def select(self, keep: Iterable[bool]) -> Terms:
        """Some of the terms."""
        kept = np.fromiter(keep, bool)
        return self._replace(
            design=self.design.select(kept), coefficients=self.coefficients[..., kept]
        )


@dataclass(frozen=True, eq=False)
class Utility:
    """The part of utility that the terms explain. Results are by row and consumer."""

    markets: Markets
    parts: Sequence[Terms]
    #: If the terms are not all that moves utility, the error to raise when it is asked for.
    refusal: str = ""

    @staticmethod
    def of(demand: Demand) -> Utility:
        """That of a model whose linear terms and tastes all count once, when the good is bought."""
        means = Terms.common(demand.data.linear_terms, demand.params)
        return Utility(demand.markets, [means, *Terms.tastes(demand.data, demand.params)])

    @staticmethod
    def observed(demand: Demand) -> Array:
        """All of utility in the data of such a model, with the products' availability."""
        tastes = Utility(demand.markets, Terms.tastes(demand.data, demand.params))
        return np.asarray(Utility.without_tastes(demand) + tastes.level())

    @staticmethod
    def without_tastes(demand: Demand) -> Array:
        """The same, less what each consumer's own tastes add."""
        value = demand.values["mean_utility"][:, None]
        if (available := demand.data.population.availability) is not None:
            rho = demand.params.get("rho", 0.0)
            value = value + log_availability(available) - rho * log_if_available(available)
        return np.asarray(value)

    def level(self) -> Array:
        """Its value in the data."""
        return self._sum((part, part.design.matrix) for part in self.parts)

    def gain(self, change: Change) -> Array:
        """What a change adds to it."""
        return self._sum(
            (part, change.applied(part.design, self.markets.table).matrix - part.design.matrix)
            for part in self._using(change.columns)
        )

    def slope(self, column: str, change: Change, order: int = 1) -> Array:
        """Its exact derivative in a column of the row, after a change."""
        return self._sum(
            (part, slopes(part.design, self.markets.table, column, change.columns, order).matrix)
            for part in self._using([column])
        )

    @cached_property
    def is_linear_in_price(self) -> bool:
        """Whether a unit of money is worth the same to a consumer whatever she buys."""
        markets = self.markets
        higher = 2 * markets.prices + np.abs(markets.prices).mean()
        for part in self._using([markets.price]):
            if part.by_row and part.coefficients.any():
                return False
            slope = slopes(part.design, markets.table, markets.price).matrix[0]
            for prices in (markets.prices, higher):
                values = changed(part.design, markets.table, {markets.price: prices}).matrix
                line = part.design.matrix[0] + np.outer(prices - markets.prices[0], slope)
                if not np.allclose(values, line, rtol=1e-9, atol=1e-9 * np.abs(values).max()):
                    return False
        return True

    @property
    def lasting_price(self) -> str | None:
        """A term through which the price paid gives utility in every period, if there is one."""
        lasting = (part for part in self._using([self.markets.price]) if part.worth is not None)
        return next((part.design.names[0] for part in lasting), None)

    def _using(self, columns: Iterable[str]) -> Iterator[Terms]:
        headers = {self.markets.table.header(column) for column in columns}
        for header in filter(None, headers):
            if TERM in self.markets.table.uses.get(header, ()):
                raise InputError(
                    f"This cannot follow a change of '{header}' through the amended '{TERM}'."
                )
        for part in self.parts:
            if any(keep := [bool(used & headers) for used in part.design.uses]):
                yield part.select(keep)

    def _sum(self, pairs: Iterable[tuple[Terms, Array]]) -> Array:
        if self.refusal:
            raise InputError(self.refusal)
        # The terms that are alike in all markets take one product of matrices between them.
        columns, rows, others = [np.zeros((len(self.markets.codes), 1))], [np.zeros((1, 1))], []
        for (_, coefficients, worth, by_row), values in pairs:
            if len(coefficients) > 1:
                own = coefficients if by_row else coefficients[self.markets.codes]
                added = np.einsum("jk,jik->ji", values, own)
                others.append(added if worth is None else worth() * added)
            elif worth is not None:
                others.append(worth() * (values @ coefficients[0].T))
            else:
                columns.append(values)
                rows.append(coefficients[0].T)
        consumers = max(row.shape[1] for row in rows)
        stacked = np.vstack([np.broadcast_to(row, (len(row), consumers)) for row in rows])
        return np.asarray(sum(others, np.hstack(columns) @ stacked))
