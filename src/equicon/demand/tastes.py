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
        plain, others = self._sorted(tastes)
        if plain:
            over = Index(name, [taste.parameter.name for taste in plain])
            program.parameters([taste.parameter for taste in plain], over=over)
        for own in others:
            mu = [own[0].lognormal.mu] if own[0].lognormal else []
            for parameter in (*mu, *(taste.parameter for taste in own)):
                program.parameter(parameter)
        return self.utility(program, tastes, terms, product)

    def utility(
        self, program: Program, tastes: Sequence[Taste], terms: Design, product: Index
    ) -> Expression:
        """What some tastes that were declared together add to utility, at these values of terms."""
        (plain, others), total = self._sorted(tastes), as_expression(0.0)
        # Tastes that are fixed at zero would only add work to every derivative.
        if used := [t for t in plain if t.parameter.start or not t.parameter.fixed] or plain[:1]:
            taste = Index("taste", [taste.parameter.name for taste in used])
            trait = self.values(self.agents.traits[..., [t.trait for t in used]], taste)
            values = column(terms.matrix[:, [t.term for t in used]], product, taste)
            total = ((_sizes(program, taste) * trait) * values).sum(taste)
        for own in others:
            values = column(terms.matrix[:, own[0].term], product)
            total += self._coefficient(program, own, product) * values
        return total

    def _sorted(self, tastes: Sequence[Taste]) -> tuple[list[Taste], list[list[Taste]]]:
        """The tastes that are linear in a consumer's own traits, and the others, term by term."""
        others = [t for t in tastes if t.lognormal or t.trait >= self.agents.traits.shape[-1]]
        terms = sorted({taste.term for taste in others})
        plain = [taste for taste in tastes if taste not in others]
        return plain, [[taste for taste in others if taste.term == term] for term in terms]

    def _coefficient(self, program: Program, tastes: Sequence[Taste], product: Index) -> Expression:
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


def _sizes(program: Program, taste: Index) -> Expression:
    """The parameters that label an index set, out of the vector in which they were declared."""
    for vector, group in program.declared.items():
        if taste.labels[0] in (names := [parameter.name for parameter in group]):
            places = [names.index(name) for name in taste.labels]
            units = data([group[at].unit for at in places], taste)
            return vector.at(vector.over[0], data(places, taste)) * units
    raise KeyError(taste.labels[0])


def log_availability(available: Array) -> Array:
    """What it adds to utility. A product that is not available at all is ruled out."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(1.0 * available).clip(-PROHIBITIVE))


def log_if_available(available: Array) -> Array:
    """What ρ takes off that, so that availability counts a product's copies within its nest."""
    return np.asarray(np.log(np.where(available > 0, available, 1.0)))


def column(values: Array, product: Index, *trailing: Index) -> Expression:
    """Values by row as data, which do not range over the products if all rows are the same."""
    if (values == values[0]).all():
        return data(values[0], trailing)
    return data(values, (product, *trailing))
