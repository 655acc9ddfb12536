"""The third step of Hendel and Nevo (2005) as one program.

W(i, ω) is the expected value of next week to a household that ends this one with inventory i and
last saw the inclusive values ω. It visits a store with chance π. With M as in `policy.py`,

    W(i, ω) = π E[log(exp M(i, v, ω′) + Σ_x exp(ω′_x + f_x + M(i + x, v, ω′))) | ω]
              + (1 − π) E[M(i, v, ω)].

`algebraic.py` writes the same program out term by term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from equicon.estimation.run import State
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.equations.externals import (
    BellmanMap,
    NegativeLogLikelihood,
    TypeFunctions,
)
from equicon.program import Expression, Index, Program, Variable, external

CONSUMPTION = (
    r"M(s, v, \omega) = \tau \log \sum_{i \le s} \exp\frac{\gamma \log(s - i + v) - \beta_1 i "
    r"- \beta_2 i^2 + \delta W(i, \omega)}{\tau}"
)
BELLMAN = (
    r"W(i, \omega) = \pi E[\log \sum_x e^{\omega'_x + f_x + M(i + x, v, \omega')} \mid \omega] "
    r"+ (1 - \pi) E[M(i, v, \omega)]"
)
LIKELIHOOD = r"-\sum_h \sum_t \log \sum_i \Pr(i \mid x_{h1}, \ldots, x_{h,t-1}) \Pr(x_{ht} \mid i)"
#: Asks for second derivatives that are cheap, but only good enough to steer a search.
QUASI_NEWTON = {"quasi_newton": np.ones(())}


class Unknowns(NamedTuple):
    """Each type's parameters and coefficients of W, with their index sets."""

    kind: Index
    parameter: Index
    #: The polynomial's terms in the inclusive values and in log inventory.
    terms: tuple[Index, Index]
    theta: Expression
    value: Variable


def declare(sample: Data, program: Program) -> Unknowns:
    """Add the parameters and the value function."""
    by_type, labels = sample.dynamic_parameters, sample.scanner.types.labels
    kind = Index("type", ["all" if label is None else label for label in labels])
    parameters = [parameter for own in by_type for parameter in own]
    groups = np.repeat(np.arange(len(kind)), len(by_type[0]))
    parameter = Index("parameter", [p.name for p in parameters], within=kind, groups=groups)
    in_prices, in_inventory = sample.dynamics.types[0].shape
    terms = Index("price_term", in_prices), Index("inventory_term", in_inventory)
    theta = program.parameters(parameters, over=parameter)
    program.notes += [
        "Brand choice and the process of the inclusive values are estimated before this program.",
        "Consumption cannot exceed the stock. That is kept, in a smooth form, by choosing the "
        f"inventory left on a grid, under a logit of scale {sample.spec.smoothing:g} γ.",
    ]
    return Unknowns(kind, parameter, terms, theta, program.unknown("value", over=(kind, *terms)))


def equations(sample: Data, state: State = None) -> Program:
    """The likelihood of the sizes bought, subject to each type's Bellman equation.

    The second derivatives are exact, unless `state` is `QUASI_NEWTON`.
    """
    program = Program()
    kind, parameter, terms, theta, value = declare(sample, program)
    arguments = [(theta, (parameter,)), (value, terms)]

    types = [TypeFunctions(own, "quasi_newton" in (state or {})) for own in sample.dynamics.types]
    expected = external(BellmanMap(types), arguments, result=terms, batch=kind)
    # An error in W moves consumption in proportion to 1 / τ, so the violation's unit does too.
    program.constrain(
        "bellman",
        determines=value,
        equation=(value - expected) / (10 * sample.spec.smoothing) == 0,
        latex=rf"{BELLMAN}, \quad {CONSUMPTION}",
        source="Section 4.2.3",
        meaning="What inventory is worth, when sizes and consumption are chosen optimally. It "
        "holds in least squares, for a polynomial in log inventory and the inclusive values.",
    )

    loss = external(NegativeLogLikelihood(types), arguments, batch=kind)
    program.minimize(loss.sum(kind), latex=LIKELIHOOD)
    return program
