"""Random coefficients: how each consumer's tastes differ from the mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equicon.data.formulas.design import Design
from equicon.data.markets.agents import Agents
from equicon.program import Array, Expression, Index, Parameter, Program, data, exp
from equicon.program.expressions import as_expression

#: What it costs in utility to buy a product that is not on sale: nobody does.
PROHIBITIVE = 1e3


class Lognormal(NamedTuple):
    """A coefficient that is sign × exp(mu + what its tastes add)."""

    mu: Parameter
    sign: float


@dataclass(frozen=True)
class Taste:
    """One sigma or pi: it multiplies a term of `random` and one of a consumer's traits."""

    parameter: Parameter
    #: The position of its term in `random`.
    term: int
    #: The position of its trait among the nodes, the demographics, and those that go by product.
    trait: int
    #: How it enters the term's coefficient, if that is lognormal.
    lognormal: Lognormal | None = None


@dataclass(frozen=True)
class Consumers:
    """The agents as an index set of a program."""

    agents: Agents
    index: Index
    #: The index set along which the agents may differ: markets, or regions.
    region: Index
    #: The weights, if they are estimated.
    estimated_weight: Expression | None = None

    @property
    def weight(self) -> Expression:
        """Each consumer's weight."""
        estimated = self.estimated_weight
        return self.values(self.agents.weights) if estimated is None else estimated

    def values(self, array: Array, *trailing: Index) -> Expression:
        """An array by region and consumer as data."""
        if len(array) == 1:
            return data(array[0], (self.index, *trailing))
        return data(array, (self.region, self.index, *trailing))

    def access(self, product: Index, rho: Expression | None = None) -> Expression:
        """What each product's availability to a consumer adds to its utility."""
        if (available := self.agents.availability) is None:
            return as_expression(0.0)
        over = product, self.index
        access = data(log_availability(available), over)
        return access if rho is None else access - rho * data(log_if_available(available), over)

    def deviation(
        self, program: Program, tastes: Sequence[Taste], terms: Design, product: Index, name: str
    ) -> Expression:
        """Declare some tastes, and return what they add to a consumer's utility of a product.

        If their terms are all constant, the result does not range over products.
        """
        traits, total = self.agents.traits, as_expression(0.0)
        others = [t for t in tastes if t.lognormal or t.trait >= traits.shape[-1]]
        if plain := [taste for taste in tastes if taste not in others]:
            taste = Index(name, [taste.parameter.name for taste in plain])
            size = program.parameters([taste.parameter for taste in plain], over=taste)
            trait = self.values(traits[..., [taste.trait for taste in plain]], taste)
            values = column(terms.matrix[:, [taste.term for taste in plain]], product, taste)
            total = ((size * trait) * values).sum(taste)
        for term in sorted({taste.term for taste in others}):
            own = [taste for taste in others if taste.term == term]
            mu = [own[0].lognormal.mu] if own[0].lognormal else []
            for parameter in (*mu, *(taste.parameter for taste in own)):
                program.parameter(parameter)
            values = column(terms.matrix[:, term], product)
            total += self.coefficient(program, own, product) * values
        return total

    def coefficient(self, program: Program, tastes: Sequence[Taste], product: Index) -> Expression:
        """What some declared tastes for one term add to each consumer's coefficient on it."""
        traits, total = self.agents.traits, as_expression(0.0)
        for taste in tastes:
            if (at := taste.trait - traits.shape[-1]) < 0:
                trait = self.values(traits[..., taste.trait])
            else:
                assert self.agents.by_product is not None
                trait = data(self.agents.by_product[..., at], (product, self.index))
            total += program[taste.parameter.name] * trait
        lognormal = tastes[0].lognormal
        return lognormal.sign * exp(program[lognormal.mu.name] + total) if lognormal else total


def log_availability(available: Array) -> Array:
    """What it adds to utility. A product that is not available at all is ruled out."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(1.0 * available).clip(-PROHIBITIVE))


def log_if_available(available: Array) -> Array:
    """What ρ takes off that, so that availability counts a product's copies within its nest."""
    return np.log(np.where(available > 0, available, 1.0))


def column(values: Array, product: Index, *trailing: Index) -> Expression:
    """Values by row as data, which do not range over the products if all rows are the same."""
    if (values == values[0]).all():
        return data(values[0], trailing)
    return data(values, (product, *trailing))
