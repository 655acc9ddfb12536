"""The equations of Melnikov (2001), with their numbers in the paper.

A household that owns nothing buys the best product if it is worth more than the reservation value
W(r) of waiting, where r is the quality index of the market. Y(r) = W(r) − r sets the hazard of
buying. Buyers leave the market until their good breaks down.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from equicon.demand.equations import Equations
from equicon.estimation.run import State
from equicon.models.melnikov.data import Data
from equicon.models.melnikov.data.approximation import Interval, expected_maximum, normal_shock
from equicon.models.melnikov.data.processes import LATEX, law
from equicon.models.melnikov.spec import DYNAMIC
from equicon.program import (
    Array,
    Expression,
    Index,
    Parameter,
    Program,
    data,
    exp,
    first,
    log,
    tanh,
)

#: The solver sees the errors in sales in this unit, which is relative to average sales.
SALES_ERROR = 0.1


def reservation_value(
    program: Program, process: str, p: Mapping[str, Expression], interval: Interval
) -> tuple[Expression, Index]:
    """Y at the nodes of the interval, and those nodes."""
    node = Index("node", interval.size)
    shock, nu, weight = normal_shock()
    r = data(interval.nodes, node)
    mean, sigma = law(process, p, r)

    reservation = program.unknown("reservation_value", over=node)
    ahead = program.define(
        "next_reservation_value",
        interval.interpolate(reservation, node, mean + sigma * nu),
        latex=r"Y'(r, \nu) = Y(\mu(r) + \sigma(r) \nu), \quad " + LATEX[process],
        source="(3.8)",
        meaning="The reservation value in the next period, for each shock to the quality index.",
    )
    waiting = mean + (weight * expected_maximum(ahead)).sum(shock)
    program.constrain(
        "reservation_value",
        determines=reservation,
        equation=reservation == p["outside_flow"] + p["discount"] * waiting - r,
        latex=r"Y(r) = c + \beta \mu(r) - r + \beta E[\max(\varepsilon, Y'(r, \nu))]",
        source="(3.16)",
        meaning="How far the best product must exceed the quality index to be worth buying now.",
    )
    return reservation, node


def equations(markets: Data, parameters: Sequence[Parameter]) -> Equations:
    """The reservation value, the hazard, participation and sales. The outcome is their error."""
    panel, program = markets.panel, Program()
    region = Index("region", panel.regions.labels)
    period = Index(
        "period", panel.markets.labels, within=region, groups=panel.regions.codes, outer=True
    )
    p = {parameter.name: program.parameter(parameter) for parameter in parameters}
    observed, size = data(markets.choice.sales, period), data(panel.market_size, period)
    reservation, node = reservation_value(program, markets.spec.process, p, markets.interval)

    quality = program.define(
        "quality",
        _linear(markets.choice.quality_parts, markets, p, period),
        latex=r"r_t = \mathrm{mean}_j [\xi_j + y_{jt} b + \rho \log s_{j|g} - \log(s_{jt} / s_t)]",
        source="(3.25)",
        meaning="The quality index is the period effect in the shares among buyers.",
    )
    threshold = program.define(
        "threshold",
        markets.interval.interpolate(reservation, node, quality),
        latex=r"Y_t = Y(r_t)",
        meaning="The reservation value at each period's quality index.",
    )
    # This is 1 − exp(−exp(−Y)), in a form that does not round a small hazard to zero.
    half = tanh(exp(-threshold) / 2)
    hazard = program.define(
        "hazard",
        2 * half / (1 + half),
        latex=r"h_t = 1 - \exp(-\exp(-Y_t))",
        source="(3.22)",
        meaning="The chance that a household in the market buys.",
    )

    participation = program.unknown("in_market", over=period, start=1.0)
    owners = (1 - p["breakdown"]) * (1 - participation) + participation * hazard
    later = 1 - (size * owners).previous(period) / size
    initial = p.get("participation", (observed / hazard).at(period, 0))
    program.constrain(
        "participation",
        determines=participation,
        equation=participation == first(period) * initial + (1 - first(period)) * later,
        latex=r"M_{t+1} \mu_{t+1} = M_t [\mu_t (1 - h_t) + q (1 - \mu_t)] + M_{t+1} - M_t",
        source="(3.19)",
        meaning="In the market are those who waited, whose good broke down, or who are new.",
    )
    sales = program.define(
        "sales",
        size * participation * hazard / markets.mean_sales,
        latex=r"\hat Q_t = M_t \mu_t h_t",
        source="(3.20)",
        meaning="Predicted sales, relative to the average of observed sales.",
    )

    mean, sigma = law(markets.spec.process, p, quality.previous(period))
    target = size * observed / markets.mean_sales
    error = log(sales / target) if markets.choice.noisy else sales - target
    program.outputs |= p | {"shock": (quality - mean) / sigma, "sales_error": error}
    return Equations(program, period, error)


def least_squares(markets: Data, state: State) -> Program:
    """The least squares of the third stage, or of all stages if `state` makes them joint."""
    state = state or {}
    joint = bool(state.get("joint", markets.spec.joint))
    parameters = [
        p if joint or p.name in DYNAMIC else replace(p, fixed=True) for p in markets.all_parameters
    ]
    written, period, error, *_ = equations(markets, parameters)
    gap = r"\log \hat Q_t - \log Q_t" if markets.choice.noisy else r"\hat Q_t - Q_t"
    latex, moments = rf"\sum_t ({gap})^2 / s^2", []
    if joint:
        moments, latex = _earlier_moments(markets, written, period), f"g_1'g_1 + g_2'g_2 + {latex}"
    else:
        written.notes.append("The first two stages' parameters are fixed at their estimates.")
    unit = float(state.get("sales_error", SALES_ERROR))
    written.minimize_squares(error / unit, *moments, latex=latex)
    return written


def _earlier_moments(markets: Data, program: Program, period: Index) -> list[Expression]:
    """The moments of the first two stages, each with unit variance, for joint estimation."""
    moments: list[Expression] = []
    if markets.gmm.size:
        instrument = Index("instrument", markets.gmm.size)
        parts = markets.joint_weights @ markets.choice.moment_parts
        moments.append(
            program.define(
                "choice_moments",
                _linear(parts, markets, program.outputs, instrument),
                latex=r"g_1 = W^{1/2} Z' \xi",
                source="(3.25)",
                meaning="Unobserved quality is uncorrelated with the instruments.",
            )
        )
    if len(scores := markets.beliefs.scores * markets.beliefs.weights):
        score, shock = Index("score", len(scores)), program.outputs["shock"]
        level, spread = (data(part, (score, period)) for part in np.swapaxes(scores, 0, 1))
        moments.append(
            program.define(
                "process_moments",
                (level * shock + spread * (shock**2 - 1) / 2**0.5).sum(period.lineage[0]),
                latex=r"g_2 = \sum_t A_t \nu_t + B_t (\nu_t^2 - 1) / \sqrt{2}",
                source="(3.8)",
                meaning="The scores of the likelihood of the quality index are zero.",
            )
        )
    return moments


def _linear(parts: Array, markets: Data, p: Mapping[str, Expression], over: Index) -> Expression:
    total: Expression = data(parts[:, 0], over)
    for name, column in zip(markets.linear_terms.names, parts[:, 1:].T, strict=True):
        total = total - p[name] * data(column, over)
    return total
