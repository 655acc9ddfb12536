"""The equations of Rust (1987). Each month a bus keeps its engine, or gets a new one for RC.

The expected value of keeping, EV, grows like 1 / (1 − β), but only its differences matter. So the
unknown is U(x) = EV(x) − β EV(0), which stays small however close β is to one.
"""

from __future__ import annotations

import numpy as np

from equicon.models.rust.data import Data
from equicon.models.rust.spec import cost_terms
from equicon.program import Index, Parameter, Program, data, exp, log, logaddexp


def equations(fleet: Data, program: Program) -> None:
    """The Bellman equation, and the likelihood of the decisions and of the mileage."""
    state, decision = Index("state", fleet.spec.states), Index("decision", ["keep", "replace"])
    increment, beta = Index("increment", fleet.transitions.possible), fleet.spec.discount
    replaced = data([0, 1], decision)

    replacement_cost = program.parameter(Parameter("replacement_cost", 4.0, scale=8.0))
    cost = sum(
        program.parameter(theta) * data(term, state) for theta, term in cost_terms(fleet.spec)
    )
    chance = fleet.transitions.chances(program, increment)

    value = program.unknown("expected_value", over=state)
    keep = beta * (value - value.at(state, 0)) - cost
    best = logaddexp(keep, -replacement_cost)
    ahead = np.minimum(np.add.outer(state.labels, increment.labels), fleet.spec.states - 1)
    expected = (chance * best.at(state, data(ahead, (state, increment)))).sum(increment)
    program.constrain(
        "bellman",
        determines=value,
        equation=value == expected,
        # This is EV ← T(EV), the contraction, written in U.
        plain_update=expected + beta * (value - expected).at(state, 0),
        latex=r"U(x) = \sum_j p_j \log(e^{v(x + j)} + e^{-RC}), \quad "
        r"v(x) = \beta [U(x) - U(0)] - c(x)",
        source="(4.14)",
        meaning="What a bus is worth before this month's mileage, if every later choice is best.",
    )

    log_choice = (1 - replaced) * keep - replaced * replacement_cost - best
    program.maximize_likelihood(
        log_choice + log(chance),
        counts=data(fleet.counts, (state, decision, increment)),
        latex=r"-\sum_{b, t} [\log P(d_{bt} \mid x_{bt}) + \log p_{j_{bt}}], \quad "
        r"P(\text{replace} \mid x) = 1 / (1 + e^{v(x) + RC})",
    )
    program.outputs |= {"replacement": exp(-replacement_cost - best), "chance": chance}
    program.outputs |= {"log_choice": log_choice}
