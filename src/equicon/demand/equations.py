"""From a model's equilibrium conditions to its GMM program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.micro import add_micro_moments
from equicon.demand.choices.purchases import Purchases
from equicon.demand.choices.supply import add_pricing
from equicon.demand.data import ProductData
from equicon.econometrics.gmm import Moment
from equicon.estimation.run import State
from equicon.program import Expression, Index, Program, data


class Equations(NamedTuple):
    """A model's equilibrium, before it has an objective."""

    program: Program
    #: The rows of the table of products.
    product: Index
    #: What is regressed on the linear terms, to leave ξ.
    outcome: Expression
    moments: Sequence[Moment] = ()
    #: Who buys what, in a model that may have a supply side and micro moments.
    purchases: Purchases | None = None


#: Writes the equilibrium conditions of a model, from its data.
EquationWriter = Callable[[Any], Equations]


def gmm_program(equations: Equations, markets: ProductData, state: State) -> Program:
    """The equations with the objective of GMM, at the weights in `state` or the first ones."""
    (program, product, outcome, moments, purchases), state = equations, state or {}
    searched = markets.linear_terms.select(markets.is_searched)
    for parameter, values in zip(markets.searched_linear, searched.matrix.T, strict=True):
        outcome = outcome - program.parameter(parameter) * data(values, product)
    costs = None
    if isinstance(markets, ChoiceData):
        assert purchases is not None
        if markets.firms is not None:
            costs = add_pricing(program, markets, purchases)
        if markets.micro_moments:
            micro = add_micro_moments(program, markets, purchases, state.get("micro_weights"))
            moments = [*moments, micro]
    weights = state.get("weights", markets.first_weights)
    if "signs" in state:
        # The weights may have been saved on a machine whose basis of the instruments differs.
        weights = weights * state["signs"] * markets.joint_gmm.signs
    markets.joint_gmm.set_objective(program, outcome, product, weights, moments, costs)
    return program
