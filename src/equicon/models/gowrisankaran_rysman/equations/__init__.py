"""The equations of Gowrisankaran and Rysman (2012), with their numbers in the paper.

An owner's value is φ + V(φ, δ): the lifetime utility φ of what she holds, and what her chances to
replace it add. With O the value of those chances from next period on and q the breakdown rate,

    V(φ, δ) = log(exp O(φ, δ) + exp(δ − φ)),    O(φ, δ) = β E[(1 − q) V(φ, δ′) + q V(0, δ′)].

Someone who owns nothing has φ = 0, and her O is called the value of waiting. Both are kept at
Chebyshev nodes, and holdings as interpolation weights on the nodes in φ.
"""

from __future__ import annotations

from equicon.demand.choices.nests import nested, utility_step
from equicon.demand.choices.purchases import Purchases
from equicon.demand.equations import Equations
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.equations.beliefs import beliefs_about
from equicon.models.gowrisankaran_rysman.equations.market import Market
from equicon.models.gowrisankaran_rysman.equations.survey import survey_moments
from equicon.program import Program, first, logaddexp, logistic, logsumexp


def equations(markets: Data) -> Equations:
    """The equilibrium of the observed market, and the moments of the survey if there is one."""
    m, survey = Market(markets), markets.ownership_survey
    program = equilibrium(m)
    moments = survey_moments(survey, m) if survey else []
    staying = program["staying"]
    if markets.firms is not None:
        staying = m.sales * program.define(
            "staying_buyers",
            staying / m.sales,
            latex=r"K_{it} = (1 - \sum_k h_{ikt})\, b_{i0t}^2 + \sum_k h_{ikt} b_{ikt}^2",
            meaning="Buyers, less their slope in the inclusive value with beliefs held.",
        )
    chances = program["choice"], program["log_choice"], program.outputs.get("log_within")
    delta, buyers = program["level"] + program["inclusive_value"], program["buyers"] * m.sales
    purchases = Purchases(m.consumers, m.product, buyers, staying, delta, *chances, m.nests)
    return Equations(program, m.product, markets.outcome_scale * m.mean_utility, moments, purchases)


def equilibrium(m: Market) -> Program:
    """Beliefs, Bellman equations, inclusive values, holdings and shares."""
    spec, program, node_weights, held = m.markets.spec, m.program, m.node_weights, m.given_up
    period, consumer, product, holding = m.period, m.consumer, m.product, m.holding
    beta, breakdown = spec.discount, spec.breakdown

    # Measuring δ from the period's mean utility lets it move with the mean utilities in a sweep.
    level = program.define(
        "level",
        (m.shares * m.mean_utility).sum(product) / m.sales,
        latex=r"\bar\phi_t = \sum_j s_{jt} \phi_{jt} / \sum_j s_{jt}",
        meaning="The mean lifetime utility of what is sold in a period.",
    )
    premium = program.unknown("inclusive_value", over=(consumer, period), start=m.start_premium)
    delta = level + premium
    beliefs = beliefs_about(m, delta)

    waiting = program.unknown("waiting_value", over=(*beliefs.holders, *beliefs.states))
    without = logaddexp(beliefs.ahead(waiting), beliefs.next_value)
    program.constrain(
        "bellman_waiting",
        determines=waiting,
        equation=waiting == beta * beliefs.expect(without),
        contraction=True,
        latex=r"O_i(0, \delta) = \beta E[\log(e^{O_i(0, \delta')} + e^{\delta'}) \mid \delta]",
        source="(5)",
        meaning="The value of not buying now, to someone who owns nothing.",
    )

    option = program.unknown("option_value", over=(*beliefs.holders, holding, *beliefs.states))
    owning = beliefs.ahead(option)
    if spec.repurchase:
        owning = logaddexp(owning, beliefs.next_value - held)
    program.constrain(
        "bellman",
        determines=option,
        equation=option == beta * (1 - breakdown) * beliefs.expect(owning) + breakdown * waiting,
        contraction=True,
        latex=r"O_i(\phi, \delta) = \beta (1 - q) E[\log(e^{O_i(\phi, \delta')} + "
        r"e^{\delta' - \phi}) \mid \delta] + q\, O_i(0, \delta)",
        source="(5)",
        meaning="What later chances to buy are worth to an owner.",
    )
    continuation = program.define(
        "continuation",
        beliefs.now(option),
        latex=r"O_{ikt} = O_i(\phi_{ik}, \delta_{it})",
        source="(5)",
        meaning="That value at each period's inclusive value.",
    )

    purchase = m.quality + m.payment + m.liking + (node_weights * continuation).sum(holding)
    value, log_within, m.nests = nested(program, m.markets, product, purchase)
    best = logsumexp(value, over=product)
    choice = best.shares(delta)
    program.constrain(
        "inclusive_value",
        determines=premium,
        equation=choice.sum(product) == 1,
        update=best - level,
        latex=r"\delta_{it} = \log \sum_j e^{v_{ijt}}, \quad "
        r"v_{ijt} = \phi_{ijt} - P_{ijt} + O_i(\phi_{ijt}, \delta_{it})",
        source="(6)",
        meaning="The value of buying one's favourite among a period's products.",
    )
    bought = program.define(
        "purchase_mix",
        (choice * node_weights).sum(product),
        latex=r"m_{ikt} = \sum_j e^{v_{ijt} - \delta_{it}} L_k(\phi_{ijt})",
        source="(10)",
        meaning="How a period's purchases spread over the nodes in the good held.",
    )

    entering = program.define(
        "first_purchase",
        logistic(delta - beliefs.now(waiting)) / m.sales,
        latex=r"b_{i0t} = 1 / (1 + \exp(O_i(0, \delta_{it}) - \delta_{it}))",
        source="(10)",
        meaning="The chance that someone who owns nothing buys, relative to the period's sales.",
    )
    replacing = logistic(delta - held - continuation) if spec.repurchase else 0.0
    holdings = program.unknown("holdings", over=(consumer, period, holding))
    repeat = (holdings * replacing).sum(holding)
    new = (1 - holdings.sum(holding)) * entering * m.sales
    buyers = new + repeat
    after = holdings * (1 - replacing) + buyers * bought
    initial = first(period) * spec.initial_ownership
    program.constrain(
        "holdings",
        determines=holdings,
        equation=holdings == m.survival * after.previous(period) + initial * bought,
        latex=r"h_{ik,t+1} = (1 - q) \min(1, M_t / M_{t+1}) "
        r"[h_{ikt} (1 - b_{ikt}) + B_{it} m_{ikt}]",
        source="section II.C",
        meaning="Owners keep their good, replace it, or lose it; buyers join them.",
    )
    buying = program.define(
        "buyers",
        buyers / m.sales,
        latex=r"B_{it} = (1 - \sum_k h_{ikt})\, b_{i0t} + \sum_k h_{ikt} b_{ikt}",
        source="(10)",
        meaning="The share of a consumer type that buys, relative to the period's sales.",
    )

    ratio = ((m.weight * buying) * choice).sum(consumer) * (m.sales / m.shares)
    program.constrain(
        "shares",
        determines=m.mean_utility,
        equation=ratio == 1,
        update=m.mean_utility - utility_step(program, m.markets, ratio, product),
        latex=r"s_{jt} = \sum_i w_i B_{it} \exp(v_{ijt} - \delta_{it})",
        source="(10), (11)",
        meaning="Each product's predicted share is its observed share.",
    )

    program.outputs |= {
        "shares": ratio * m.shares,
        "purchases": (buying * m.sales).sum(m.region),
        "penetration": (m.weight * after).sum((consumer, holding)),
        "purchase_value": purchase,
        "purchase_mix": (choice * node_weights).sum(product),
        "continuation": continuation,
        "waiting": beliefs.now(waiting),
        "owning": beliefs.now(option),
        "choice": choice,
        "log_choice": value - delta,
        "staying": new * entering * m.sales + (holdings * replacing**2).sum(holding),
    } | ({} if log_within is None else {"log_within": log_within})
    return program
