"""The index sets, data and utilities that the equations are written in."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from equicon.econometrics.integration import gauss_hermite
from equicon.models.demand.tastes import Consumers
from equicon.program import Expression, Index, Program, data, full

if TYPE_CHECKING:
    from equicon.models.gowrisankaran_rysman.model import GowrisankaranRysman


class Market:
    """Declares the parameters and the mean utilities, and names everything else that is given.

    Utility is in lifetime units: a flow f a period is worth φ = f / (1 − β(1 − q)).
    """

    def __init__(self, model: GowrisankaranRysman, program: Program) -> None:
        panel, terms = model.panel, model.random_terms
        self.region = Index("region", panel.regions.labels)
        self.period = Index(
            "period",
            panel.markets.labels,
            within=self.region,
            groups=panel.regions.codes,
            outer=True,
        )
        self.consumer = Index("consumer", model.population.weights.shape[1])
        #: The nodes in the good held. An owner who never buys again needs only one.
        self.holding = Index("holding", model.holding_count)
        #: The nodes in the inclusive value, and in the shock to it.
        self.state, self.shock = (
            Index("state", model.value_nodes),
            Index("shock", model.shock_nodes),
        )
        self.next_state = self.state.alias("next_state")
        self.product = product = Index(
            "product", panel.table.frame.index, within=self.period, groups=panel.markets.codes
        )
        consumers = Consumers(model.population, self.consumer, self.region)
        self.weight = consumers.weight

        weights, nodes = gauss_hermite(model.shock_nodes)
        self.shock_weight, self.shock_size = (
            data(weights, self.shock),
            data(nodes[:, 0], self.shock),
        )
        self.shares = data(panel.shares, product)
        #: The share of all households that buy in a period.
        self.sales = data(panel.total(panel.shares), self.period)
        #: The share of last period's goods, per household, that is still there.
        self.survival = data(model.survival, self.period)

        price, alpha = model.price_term.matrix[:, 0], model.price_parameter
        coefficient = program.parameter(alpha)
        one_off = model.involves_price(terms)
        common = [bool((values == values[0]).all()) for values in terms.matrix.T]

        def deviation(name: str, wanted: list[bool]) -> Expression:
            tastes = [taste for taste in model.tastes if wanted[taste.term]]
            return consumers.deviation(program, tastes, terms, product, name)

        start = np.log(panel.shares) - alpha.start * price
        self.mean_utility = program.unknown("mean_utility", over=product, start=start)
        lasting = [not (p or c) for p, c in zip(one_off, common, strict=True)]
        level = [c and not p for p, c in zip(one_off, common, strict=True)]
        #: A product's lifetime utility φ is its `quality` plus the consumer's `liking` for any.
        self.quality = self.mean_utility + deviation("taste", lasting) / model.outcome_scale
        self.liking = deviation("liking", level) / model.outcome_scale + full(0.0, self.consumer)
        #: The one-off utility of paying for it, −P in the paper.
        self.payment = coefficient * data(price, product) + deviation("price_taste", one_off)
