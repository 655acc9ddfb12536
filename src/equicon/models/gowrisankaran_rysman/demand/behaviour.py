"""The estimated consumers in a market that may be changed, and what they do there.

A problem holds the mean utilities and solves the other equations. Holdings are left out of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equicon.errors import EquilibriumError, InputError
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.equations import equilibrium
from equicon.models.gowrisankaran_rysman.equations.market import Market, Scenario
from equicon.program import Array, Expression, Index, System, data
from equicon.solvers import Equilibrium

Values = Mapping[str, Array]
# What follows from behaviour, and is left to `DurableDemand.follow`.
_FOLLOWED = ("purchase_mix", "first_purchase", "holdings", "buyers")


class ConsumerProblem:
    """The consumers' dynamic problem in one scenario.

    Args:
        markets: The estimated model's data.
        scenario: The market, by default the observed one.
        shifts: For each linear term that changes, by how much in each row.
    """

    def __init__(
        self,
        markets: Data,
        scenario: Scenario | None = None,
        shifts: Mapping[str, Array] | None = None,
    ) -> None:
        self.markets, self.shifts = markets, shifts or {}
        self.market = Market(markets, scenario)
        self.system = System(equilibrium(self.market))
        self._solvers: dict[bool, Equilibrium] = {}

    def unaware(self, values: Values, params: Mapping[str, float]) -> Behaviour:
        """Behaviour if what is on offer now changes, and the outlook stays that of `values`."""
        flow = sum(params[name] * gap for name, gap in self.shifts.items())
        mean_utility = values["mean_utility"] + flow / self.markets.outcome_scale
        return Behaviour(self, self.system.start({**values, "mean_utility": mean_utility}))

    def solve(
        self, values: Values, params: Mapping[str, float], *, fixed_beliefs: bool = False
    ) -> Behaviour:
        """Optimal behaviour, with the regression of beliefs run anew or kept as in `values`."""
        if fixed_beliefs not in self._solvers:
            names = [unknown.name for unknown in self.system.program.unknowns]
            beliefs = [n for n in names if fixed_beliefs and n.startswith(("belief_", "value_"))]
            hold = ["mean_utility", *_FOLLOWED, *beliefs]
            self._solvers[fixed_beliefs] = Equilibrium(self.system, hold=hold)
        start = self.unaware(values, params).x
        try:
            return Behaviour(self, self._solvers[fixed_beliefs].solve(start, 1e-10, effort=10).x)
        except EquilibriumError as error:
            other = ', or beliefs = "re-solved"' * fixed_beliefs
            raise InputError(
                f"The consumers' problem could not be solved in this counterfactual: {error}. "
                f"Try a smaller change{other}."
            ) from None


@dataclass(frozen=True, eq=False)
class Behaviour:
    """A solved problem, as arrays by row or period, then consumer, then node in the good held."""

    problem: ConsumerProblem
    x: Array

    @cached_property
    def purchase_value(self) -> Array:
        """The value v of buying each product."""
        return self._by_row(self._output("purchase_value"))

    @cached_property
    def node_weights(self) -> Array:
        """The weight of each node in the good that a buyer of each product then holds."""
        return self._by_row(self.problem.market.node_weights, self.problem.market.holding)

    @cached_property
    def worth_of_flow(self) -> Array:
        """The derivative of the value of buying a product in the utility it gives each period."""
        system, m = self.problem.system, self.problem.market
        moves = np.zeros((1, system.size))
        moves[0, system.spans[m.mean_utility]] = 1 / self.problem.markets.outcome_scale
        value = self._output("purchase_value")
        return np.asarray(system.differentiate(value, self.x, moves, (m.product, m.consumer))[0])

    @cached_property
    def held(self) -> Array:
        """What an owner at each node gives up by buying again: φ, unless that is amended."""
        return self._by_period(self.problem.market.given_up, self.problem.market.holding)

    @cached_property
    def nodes(self) -> Array:
        """The lifetime utility φ at each node."""
        return self._by_period(self.problem.market.held, self.problem.market.holding)

    @cached_property
    def option(self) -> Array:
        """O: what later chances to buy are worth, first with nothing held and then by node."""
        owning = self._by_period(self._output("continuation"), self.problem.market.holding)
        return np.dstack([self._by_period(self._output("waiting")), owning])

    @cached_property
    def option_slope(self) -> Array:
        """Its derivative in the period's inclusive value, if beliefs are a regression."""
        system, m = self.problem.system, self.problem.market
        moves = np.zeros((1, system.size))
        (delta,) = (each for each in system.program.unknowns if each.name == "inclusive_value")
        moves[0, system.spans[delta]] = 1
        waiting, owning = (
            system.differentiate(self._output(name), self.x, moves, (m.period, m.consumer, *more))
            for name, more in (("waiting", ()), ("owning", (m.holding,)))
        )
        return np.dstack([waiting[0], owning[0]])

    @cached_property
    def reservation(self) -> Array:
        """The value of not buying, laid out as `option` is. It is infinite if she cannot buy."""
        held = np.where(self.problem.markets.spec.repurchase, self.held, np.inf)
        return np.asarray(self.option + np.pad(held, ((0, 0), (0, 0), (1, 0))))

    @property
    def lifetime_utility(self) -> Array:
        """φ of each product."""
        return self._by_row(self.problem.market.quality + self.problem.market.liking)

    def covers(self, inclusive_value: Array) -> bool:
        """Whether some inclusive values lie within the nodes, where beliefs have any."""
        outputs = self.problem.system.program.outputs
        if "lowest_node" not in outputs:
            return True
        low, high = (self._by_period(outputs[f"{end}_node"]) for end in ("lowest", "highest"))
        return bool(((low <= inclusive_value) & (inclusive_value <= high)).all())

    def renode(self, other: Behaviour) -> Array:
        """The weight of each of our nodes, on the last axis, in each of another's."""
        m = self.problem.market
        if m.goods is None or np.allclose(self.nodes, other.nodes, rtol=0, atol=1e-12):
            return np.broadcast_to(np.eye(len(m.holding)), (*self.held.shape, len(m.holding)))
        theirs = m.holding.alias("other_holding")
        nodes = data(other.nodes, (m.period, m.consumer, theirs)) - m.liking
        return self._by_period(m.goods.weights(nodes), theirs, m.holding)

    def _output(self, name: str) -> Expression:
        return self.problem.system.program.outputs[name]

    def _by_row(self, values: Expression, *nodes: Index) -> Array:
        m = self.problem.market
        return self.problem.system.evaluate(values, self.x, (m.product, m.consumer, *nodes))

    def _by_period(self, values: Expression, *nodes: Index) -> Array:
        m = self.problem.market
        return self.problem.system.evaluate(values, self.x, (m.period, m.consumer, *nodes))
