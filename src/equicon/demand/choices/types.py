"""Discrete types of consumers, whose tastes and weights are estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equicon.data.markets.agents import Agents
from equicon.data.memory import require_memory
from equicon.demand.consumers import CONSUMER_KEYS, TasteData
from equicon.demand.spec import ChoiceSpec
from equicon.demand.tastes import Taste
from equicon.errors import InputError
from equicon.program import Array, Expression, Index, Parameter, Program, data, first


@dataclass(frozen=True, eq=False, repr=False)
class TypeData(TasteData):
    """The data of a model whose consumers may be a few `types`."""

    spec: ChoiceSpec

    @cached_property
    def population(self) -> Agents:
        """Discrete types (Berry, Carnall and Spiller 2006) are agents with a dummy each."""
        if (count := self.spec.types) == 1:
            return super().population
        if not self.dimensions:
            raise InputError("'types' needs the terms in which they differ. Name them in 'random'.")
        require_memory(100 * count**2 * len(self.panel.table), f"{count:,} types", "Use fewer")
        names = tuple(f"type{number}" for number in range(2, count + 1))
        nodes, dummies = np.zeros((1, count, self.dimensions)), np.eye(count)[None, :, 1:]
        return Agents(np.full((1, count), 1 / count), nodes, dummies, names)

    @cached_property
    def tastes(self) -> list[Taste]:
        if self.spec.types == 1:
            return super().tastes
        tastes = []
        for term, name in enumerate(self.random_terms.names):
            for at, kind in enumerate(self.population.demographic_names):
                scale = self._taste_scale(term)
                # Types that start alike would stay alike.
                default = Parameter(f"pi[{name}, {kind}]", (at + 1) * scale, scale=scale)
                tastes.append(Taste(self.settings.apply(default), term, self.dimensions + at))
        return tastes

    @cached_property
    def type_weights(self) -> list[Parameter]:
        """The share of consumers of each type but the first."""
        count = self.spec.types
        names = (f"weight[type{number}]" for number in range(2, count + 1))
        return [self.settings.apply(Parameter(n, 1 / count, 0.0, 1.0, scale=0.25)) for n in names]

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        return [*super().nonlinear_parameters, *self.type_weights]

    def weights(self, params: Mapping[str, float]) -> Array:
        others = [params[parameter.name] for parameter in self.type_weights]
        return np.array([[1 - sum(others), *others]]) if others else super().weights(params)

    @property
    def has_own_draws(self) -> bool:
        return self.spec.types == 1 and super().has_own_draws

    @property
    def idle_keys(self) -> dict[str, str]:
        keys = CONSUMER_KEYS if self.spec.types > 1 else ()
        return super().idle_keys | dict.fromkeys(keys, "the consumers are the discrete 'types'")


def type_weight(program: Program, markets: TypeData, consumer: Index) -> Expression | None:
    """Add the weights of the types, if there are any. The first has what the others leave."""
    if not markets.type_weights:
        return None
    other = Index("type", markets.population.demographic_names)
    dummies = data(markets.population.demographics[0], (consumer, other))
    weights = program.parameters(markets.type_weights, over=other)
    if markets.spec.types > 2:
        program.require("first_type", weights.sum(other) <= 1)
    return first(consumer) + (weights * (dummies - first(consumer))).sum(other)
