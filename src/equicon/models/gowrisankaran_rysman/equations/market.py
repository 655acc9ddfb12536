"""The index sets, data and utilities that the equations are written in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from equicon.data.formulas.design import Design
from equicon.data.markets.agents import Agents
from equicon.demand.choices.nests import Nests, correlation
from equicon.demand.choices.types import type_weight
from equicon.demand.tastes import Consumers, Taste, log_availability
from equicon.econometrics.interpolation import Grid
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.program import Array, Expression, Index, Program, data, full


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a counterfactual may change, apart from the mean utilities."""

    price: Array
    random: Design
    on_sale: Array
    population: Agents
    #: A `process` of the model, or "no-improvement".
    process: str
    #: How far below and above the products the nodes in quality reach, in standard deviations.
    margins: tuple[float, float] = (0.0, 0.0)

    @staticmethod
    def observed(markets: Data) -> Scenario:
        """The market as it is in the data."""
        price = markets.price_term.matrix[:, 0]
        on_sale = np.ones(len(price), bool)
        return Scenario(
            price, markets.random_terms, on_sale, markets.population, markets.spec.process
        )


class Market:
    """Begins a program with the parameters and mean utilities, and names all else that is given.

    Utility is in lifetime units: a flow f a period is worth φ = f / (1 − β(1 − q)).
    """

    def __init__(self, markets: Data, scenario: Scenario | None = None) -> None:
        self.markets, self.program = markets, Program()
        self.scenario = scenario = scenario or Scenario.observed(markets)
        panel = markets.panel
        self.region = Index("region", panel.regions.labels)
        self.period = Index(
            "period",
            panel.markets.labels,
            within=self.region,
            groups=panel.regions.codes,
            outer=True,
        )
        self.consumer = Index("consumer", scenario.population.weights.shape[1])
        #: The nodes in the good held. An owner who never buys again needs only one.
        self.holding = Index("holding", markets.holding_count)
        self.product = Index(
            "product", panel.table.frame.index, within=self.period, groups=panel.markets.codes
        )
        own = scenario.population is markets.population
        weight = type_weight(self.program, markets, self.consumer) if own else None
        self.consumers = Consumers(scenario.population, self.consumer, self.region, weight)
        self.weight = self.consumers.weight
        self.shares = data(panel.shares, self.product)
        #: The share of all households that buy in a period.
        self.sales = data(panel.total(panel.shares), self.period)
        #: The share of last period's goods, per household, that is still there.
        self.survival = data(markets.survival, self.period)
        #: The nests, if there are any, once the equilibrium has been written.
        self.nests: Nests | None = None
        self._add_utilities()
        self._add_holdings()

    def _add_utilities(self) -> None:
        markets, program, product = self.markets, self.program, self.product
        panel, terms, price = markets.panel, self.scenario.random, self.scenario.price
        is_normal = bool(markets.normal(markets.price_term).names)
        coefficient = program.parameter(markets.price_parameter) if is_normal else 0.0
        one_off = markets.involves_price(terms)
        common = [bool((values == values[0]).all()) for values in terms.matrix.T]

        def kind_of(taste: Taste) -> str:
            is_level = common[taste.term] and taste.trait < markets.population.traits.shape[-1]
            return "price_taste" if one_off[taste.term] else "liking" if is_level else "taste"

        def deviation(kind: str) -> Expression:
            tastes = [taste for taste in markets.tastes if kind_of(taste) == kind]
            return self.consumers.deviation(program, tastes, terms, product, kind)

        start = np.log(panel.shares) - markets.start_offset
        self.mean_utility = program.unknown("mean_utility", over=product, start=start)
        sales = panel.total(panel.shares)
        premium = np.log(sales) - panel.total(panel.shares * start) / sales
        #: Inclusive values, less the mean utility of what is sold, that fit the starting shares.
        self.start_premium = np.tile(premium, (len(self.consumer), 1))
        #: A product's lifetime utility φ is its `quality` plus the consumer's `liking` for any.
        self.quality = self.mean_utility + deviation("taste") / markets.outcome_scale
        self.liking = deviation("liking") / markets.outcome_scale + full(0.0, self.consumer)
        #: The one-off utility of buying it: −P in the paper, and any effect of the season.
        self.payment = coefficient * data(price, product) + deviation("price_taste")
        if effects := markets.season_parameters:
            effect = Index("season_effect", [parameter.name for parameter in effects])
            dummies = data(markets.seasons.dummies[:, 1:], (self.period, effect))
            self.payment += (program.parameters(effects, over=effect) * dummies).sum(effect)
        self.payment += self.consumers.access(product, correlation(program, markets))
        self.payment = markets.amended(program, "payment", self.payment)
        if (self.scenario.on_sale != 1).any():
            self.payment += data(log_availability(self.scenario.on_sale), product)

    def _add_holdings(self) -> None:
        #: The nodes in quality, each product's weights on them, and what they are worth to own.
        self.goods: Grid | None = None
        self.node_weights: Expression = full(1.0, self.holding)
        self.held: Expression = full(0.0, self.holding)
        #: What an owner loses by buying again, which is all that her good is worth.
        self.given_up: Expression = self.held
        if self.markets.spec.repurchase:
            program, margins = self.program, self.scenario.margins
            covered = self.quality, self.period, self.holding
            self.goods = Grid(program, "quality", r"\phi", *covered, margins)
            self.node_weights = self.goods.weights(self.quality)
            self.held = program.define(
                "held_utility",
                self.goods.nodes + self.liking,
                latex=r"\phi_{ik} = \text{node } k \text{ of the range of } \phi_{ijt}",
                meaning="The lifetime utilities at which owners' values and holdings are kept.",
            )
            self.given_up = self.markets.amended(program, "good_given_up", self.held)
