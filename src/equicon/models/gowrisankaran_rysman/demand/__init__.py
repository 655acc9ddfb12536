"""What the estimated consumers buy when prices or products change.

Consumers who are surprised pass from one solution of their problem into another. So their holdings
are followed here, period by period, and not by the program's own equation.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import expit

from equicon.demand.responses import Change, Choice, DurableSales, ForwardDemand, Terms, Utility
from equicon.errors import InputError
from equicon.models.gowrisankaran_rysman.data import CROWDING, Data
from equicon.models.gowrisankaran_rysman.demand.behaviour import Behaviour, ConsumerProblem
from equicon.models.gowrisankaran_rysman.equations.market import Scenario
from equicon.program import Array

_NO_CHANGE = Change(beliefs="unchanged")


@dataclass(frozen=True, eq=False)
class DurableDemand(ForwardDemand):
    """Consumers who decide when to buy, and when to replace what they hold."""

    data: Data
    #: The compiled problem of each change in use. It serves for all values of the parameters.
    problems: WeakKeyDictionary[Change, ConsumerProblem] = field(default_factory=WeakKeyDictionary)

    def sales(self, change: Change) -> DurableSales:
        if change.beliefs == "unchanged":
            same = not change.columns and change.on_sale is None
            unaware = (
                self.usual if same else self._problem(change).unaware(self.values, self.params)
            )
            return self.follow(unaware, change)
        fixed = change.beliefs == "fixed"
        solved = self._problem(change).solve(self.values, self.params, fixed_beliefs=fixed)
        # Fixed beliefs keep their nodes, and polynomials say nothing beyond those.
        if fixed and not (change.marginal or solved.covers(self.choice(solved).inclusive_value)):
            raise InputError(
                "With fixed beliefs this change takes inclusive values beyond the nodes. Use "
                "beliefs = \"re-solved\", or estimate with a larger 'value_reach'."
            )
        return self.follow(solved, change)

    def outlook(self, gain: Array) -> Array:
        usual, markets, spec = self.usual, self.markets, self.data.spec
        choice = self.choice(usual)
        mix = markets.total(choice.chance[..., None] * usual.node_weights)
        mix = np.pad(mix, ((0, 0), (0, 0), (1, 0)))
        if spec.process != "perfect-foresight":
            # The outlook follows the inclusive value, of which a buyer's outlook is itself a part.
            slope = usual.option_slope / (1 - (mix * usual.option_slope).sum(2, keepdims=True))
            return np.asarray(slope[markets.codes] * gain[..., None])
        buying, same = (
            expit(choice.inclusive_value[..., None] - usual.reservation),
            np.eye(mix.shape[2]),
        )
        ageing = spec.discount * ((1 - spec.breakdown) * same + spec.breakdown * same[0])
        ids, found = markets.table.ids("product_ids"), np.empty((*gain.shape, len(same)))
        for t, rows in reversed(list(enumerate(markets.rows))):
            gains = np.zeros((len(ids.labels), gain.shape[1]))
            np.add.at(gains, ids.codes[rows], gain[rows])
            chance = buying[t, :, :, None]
            # Outlooks are by consumer, state and product, and each is linear in the next one.
            carried = ageing @ ((1 - chance) * same + chance * mix[t, :, None])
            added = ageing @ chance * gains.T[:, None]
            if markets.ends[t]:
                option = np.linalg.solve(same - carried, added)
            found[rows] = np.moveaxis(option[..., ids.codes[rows]], 2, 0)
            option = carried @ option + added
        return found

    @property
    def lasting_note(self) -> str:
        if self.data.spec.process == "perfect-foresight":
            return "From then on, consumers foresee all prices."
        return super().lasting_note

    def reads(self, columns: list[str]) -> list[str]:
        return super().reads(columns) + [CROWDING] * self.data.spec.crowding

    @cached_property
    def usual(self) -> Behaviour:
        """Behaviour in the data."""
        change = _NO_CHANGE if self.original is None else Change({}, self.original, 0, "unchanged")
        return self._problem(change).unaware(self.values, self.params)

    def choice(self, behaviour: Behaviour) -> Choice:
        """The choice among products of those who buy."""
        return Choice.of(self, behaviour.purchase_value)

    def follow(self, changed: Behaviour, change: Change = _NO_CHANGE) -> DurableSales:
        """The sales to consumers who behave as usual until the news, and as `changed` after it.

        The first owners bought their goods in the usual market.
        """
        markets, data, usual = self.markets, self.data, self.usual
        after = markets.date >= change.news

        def pick(name: str, when: Array) -> Array:
            if when.all():
                return np.asarray(getattr(changed, name))
            new, old = (getattr(behaviour, name).T for behaviour in (changed, usual))
            return np.asarray(np.where(when, new, old).T)

        reservation = pick("reservation", after)
        node_weights = pick("node_weights", after[markets.codes])
        choice = replace(self.choice(changed), value=pick("purchase_value", after[markets.codes]))
        chance = expit(choice.inclusive_value[..., None] - reservation)
        mix, renode = markets.total(choice.chance[..., None] * node_weights), changed.renode(usual)
        stock, goods = np.empty_like(chance), np.zeros_like(mix[0])
        for t, begins in enumerate(markets.begins):
            goods = self._first_goods[t] if begins else data.survival[t] * goods
            if after[t] and (begins or not after[t - 1]):
                goods = np.einsum("ik,ikl->il", goods, renode[t])
            stock[t] = np.c_[1 - goods.sum(axis=1), goods]
            buying = stock[t] * chance[t]
            goods = goods - buying[:, 1:] + buying.sum(axis=1, keepdims=True) * mix[t]

        def variety() -> Array:
            return self.params[CROWDING] * changed.worth_of_flow

        sales = DurableSales(
            markets=markets,
            change=change,
            utility=replace(self._utility(changed), refusal=self._refusal),
            choice=choice,
            weights=markets.spread(data.weights(self.params)),
            reservation=reservation,
            stock=stock,
            node_weights=node_weights,
            survival=data.survival,
            discount=data.spec.discount,
            option=pick("option", after),
            variety=variety if data.spec.crowding else None,
        )
        if not (sales.shares >= 0).all():
            raise InputError(
                "This counterfactual is beyond what the nodes approximate: some shares are not "
                "positive. Try a smaller change, or estimate with more 'holding_nodes'."
            )
        return sales

    @cached_property
    def _first_goods(self) -> Array:
        """For each period, what the first owners would hold if the data began with it."""
        bought = self.choice(self.usual).chance[..., None] * self.usual.node_weights
        return np.asarray(self.data.spec.initial_ownership * self.markets.total(bought))

    def _utility(self, behaviour: Behaviour) -> Utility:
        data = self.data
        tastes, one_off = Terms.tastes(data, self.params), data.involves_price(data.random_terms)
        paid = [Terms.common(data.normal(data.price_term), self.params)]
        paid += [terms.select(one_off) for terms in tastes]
        lasting = [Terms.common(data.linear_terms, self.params)]
        lasting += [terms.select(not p for p in one_off) for terms in tastes]
        flows = (terms._replace(worth=lambda: behaviour.worth_of_flow) for terms in lasting)
        return Utility(self.markets, [*paid, *flows])

    @cached_property
    def _refusal(self) -> str:
        """Why the terms do not give the slope in price, if a user's class has amended that."""
        if not self.data.amendments:
            return ""
        dearer = {self.markets.price: self.markets.prices * (1 + 1e-6)}
        change = Change(dearer, self.original, beliefs="unchanged", marginal=True)
        moved = self._problem(change).unaware(self.values, self.params).purchase_value
        gain = self._utility(self.usual).gain(change)
        if np.allclose(moved - self.usual.purchase_value, gain, rtol=1e-4, atol=1e-11):
            return ""
        return (
            "The amended 'payment' changes how utility moves with price, which this result does "
            "not follow. Put that change in the formula of 'price' instead."
        )

    def _problem(self, change: Change) -> ConsumerProblem:
        if change not in self.problems:
            self.problems[change] = self._compile(change)
        return self.problems[change]

    def _compile(self, change: Change) -> ConsumerProblem:
        data, markets, usual = self.data, self.markets, Scenario.observed(self.data)
        linear, price, random = (
            change.applied(terms, markets.table)
            for terms in (data.linear_terms, data.price_term, data.random_terms)
        )
        on_sale = usual.on_sale if change.on_sale is None else change.on_sale
        scenario = replace(usual, price=price.matrix[:, 0], random=random, on_sale=on_sale)
        new = dict(zip(linear.names, linear.matrix.T, strict=True))
        if data.spec.crowding:
            new[CROWDING] = np.log(markets.total(1.0 * on_sale))[markets.codes]
        gaps = {
            name: new[name] - old for name, old in zip(new, data.linear_terms.matrix.T, strict=True)
        }
        shifts = {name: gap for name, gap in gaps.items() if gap.any()}
        if shifts and change.beliefs != "unchanged" and not change.marginal:
            # Goods bought before the change are as they were, and the nodes must cover them too.
            old = self.values["mean_utility"]
            moved = (
                old + sum(self.params[n] * gap for n, gap in shifts.items()) / data.outcome_scale
            )
            beyond = np.maximum([moved.min() - old.min(), old.max() - moved.max()], 0)
            scenario = replace(scenario, margins=tuple(beyond / (moved.std() or 1)))
        return ConsumerProblem(data, scenario, shifts)
