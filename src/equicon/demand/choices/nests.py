"""Nests of products whose logit shocks are correlated (Berry 1994; Grigolon and Verboven 2014).

With N the value of a product's nest, the nested logit in the values v is the plain logit in
N + (v − N) / (1 − ρ). So a model's other equations stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from equicon.data.values.identifiers import places
from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.groups import Grouped
from equicon.program import Array, Expression, Index, Program, data, exp, log, logsumexp
from equicon.program.functions import LogSumExp

# From a start of ρ beyond this, exponentials that are taken apart could underflow.
_APART_UP_TO = 0.9


class Nests(Grouped):
    """The nests of all markets. Making them adds the value of each nest to each consumer."""

    def __init__(
        self, program: Program, codes: Array, summands: Sequence[Expression], product: Index
    ) -> None:
        value = sum(summands[1:], summands[0])
        (consumer,) = value.indices - set(product.lineage)
        super().__init__(product, consumer, codes, "nest", "nested_product")
        self._of_products = value
        self.scale = scale = 1 - program["rho"]
        self.value = program.unknown("nest_value", over=(self.group, self.consumer))
        members = LogSumExp([self.by_member(s) / scale for s in summands], frozenset([self.member]))
        self._within = members.shares(self.value / scale)
        program.constrain(
            "nest_value",
            determines=self.value,
            equation=self._within.sum(self.member) == 1,
            update=scale * members,
            latex=r"N_{igt} = (1 - \rho) \log \sum_{j \in g} \exp(v_{ijt} / (1 - \rho))",
            meaning="What the products of one nest are worth to a consumer. In the other "
            "equations, N + (v - N) / (1 - ρ) takes the place of a product's value v.",
        )

    def inclusive_value(self) -> Expression:
        """What all nests of a market are worth to a consumer."""
        return logsumexp(self.by_consumer(self.value), over=self.group)

    def shares(self, weight: Expression, total: Expression) -> Expression:
        """Each `member`'s share, given each consumer's weight and value of all her options."""
        of_nest = self.by_member(weight) * exp(self.value - self.by_member(total))
        return (of_nest * self._within).sum(self.consumer)

    def chances(self, finer: Grouped, inclusive_value: Expression) -> tuple[Expression, Expression]:
        """For groups that each lie in one nest: a buyer's chance of it, and a member's in it."""
        nest = self._codes[np.unique(finer.member.groups, return_index=True)[1]]
        own = self.value.at(self.consumer, finer.consumer)
        own = own.at(self.group, data(places(self.group.groups)[nest], finer.group))
        within = exp((finer.by_member(self._of_products) - own) / self.scale)
        return exp(own - finer.by_member(inclusive_value)), within


class Nested(NamedTuple):
    """The values of products after nesting."""

    #: The values that give the same chances in a plain logit.
    value: Expression
    #: The log of each product's chance within its nest, or None if there are no nests.
    log_within: Expression | None = None
    nests: Nests | None = None


def correlation(program: Program, markets: ChoiceData) -> Expression | None:
    """Add ρ, if the model has nests."""
    return None if markets.nests is None else program.parameter(markets.rho)


def nested(program: Program, markets: ChoiceData, product: Index, *summands: Expression) -> Nested:
    """Add the value of each nest, if the model has nests. A product's is the sum of `summands`."""
    value = sum(summands[1:], summands[0])
    if markets.nests is None:
        return Nested(value)
    apart = markets.rho.start <= _APART_UP_TO
    nests = Nests(program, markets.nests, summands if apart else [value], product)
    own = nests.by_product(nests.value)
    log_within = (value - own) / nests.scale
    return Nested(own + log_within, log_within, nests)


def utility_step(
    program: Program, markets: ChoiceData, ratio: Expression, product: Index
) -> Expression:
    """What a sweep takes off each mean utility, given the ratios of predicted to observed shares.

    With nests, a product's share within its nest moves 1 / (1 − ρ) times as fast as the nest's.
    """
    if markets.nests is None:
        return log(ratio)
    rho, (member, nest) = program["rho"], membership(markets.nests, product)
    of_nest = (member * data(markets.within_shares, product) * ratio).sum(product)
    return (1 - rho) * log(ratio) + rho * log((member * of_nest).sum(nest))


def membership(nests: Array, product: Index) -> tuple[Expression, Index]:
    """Whether each product is in each of its market's nests, and the index set of those."""
    place = places(product.groups[np.unique(nests, return_index=True)[1]])[nests]
    nest = Index("nest", int(place.max()) + 1)
    return data(np.equal.outer(place, np.arange(len(nest))), (product, nest)), nest
