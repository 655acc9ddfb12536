"""The demand equations of Carranza (2009), with their numbers in the paper.

A consumer who has not yet bought compares the inclusive value r of the products on sale with the
reservation value R of waiting, which (7) approximates by a polynomial in r and in her taste ε.
Those who buy leave the market for good.
"""

from __future__ import annotations

from equicon.demand.equations import Equations
from equicon.demand.extra_utility import extra_utility
from equicon.demand.tastes import Consumers
from equicon.models.carranza.data import Data
from equicon.program import Index, Program, data, full, log, logistic, logsumexp, sqrt


def equations(markets: Data) -> Equations:
    """Inclusive values, reservation values, survival weights and shares."""
    panel, agents, program = markets.panel, markets.population, Program()
    region = Index("region", panel.regions.labels)
    consumer = Index("consumer", agents.weights.shape[1])
    period = Index(
        "period", panel.markets.labels, within=region, groups=panel.regions.codes, outer=True
    )
    product = Index("product", panel.table.frame.index, within=period, groups=panel.markets.codes)
    consumers = Consumers(agents, consumer, region)
    pi1, pi2, pi3 = map(program.parameter, markets.reservation_parameters)
    epsilon = consumers.values(markets.first_taste)

    mean_utility = program.unknown("mean_utility", over=product, start=markets.start_utility)
    inclusive_value = program.unknown("inclusive_value", over=(consumer, period))
    deviation = consumers.deviation(program, markets.tastes, markets.random_terms, product, "taste")
    utility = mean_utility + (deviation + full(0.0, consumer)) + consumers.access(product)
    utility += extra_utility(markets, program, product, consumer)
    products = logsumexp(utility, over=product)
    program.constrain(
        "inclusive_value",
        determines=inclusive_value,
        equation=inclusive_value == products,
        latex=r"r_{it} = \log \sum_j \exp(\delta_{jt} + x_j \sigma \varepsilon_i)",
        source="(3)",
        meaning="What the products on sale are worth to a consumer, taken together.",
    )

    reservation = program.define(
        "reservation_value",
        pi1 * epsilon + (1 + pi2 + pi3 * epsilon) * inclusive_value,
        latex=r"R_{it} = \pi_1 \varepsilon_i + (\pi_2 + 1) r_{it} + \pi_3 r_{it} \varepsilon_i",
        source="(7)",
        meaning="What waiting is worth to her.",
    )
    hazard = logistic(inclusive_value - reservation)

    survival = program.unknown("survival", over=(consumer, period), start=1.0)
    owners = 1 - survival * (1 - hazard)
    staying = data(markets.panel.staying, period)
    program.constrain(
        "survival",
        determines=survival,
        equation=survival == 1 - staying * owners.previous(period),
        latex=r"1 - \psi_{i,t+1} = \min(1, M_t / M_{t+1}) [1 - \psi_{it} (1 - h_{it})], \quad "
        r"h_{it} = 1 / (1 + \exp(R_{it} - r_{it}))",
        source="(8)",
        meaning="The share of a consumer type that has not yet bought. New households have not.",
    )

    sales = data(panel.total(panel.shares), period)
    buyers = program.define(
        "buyers",
        survival * hazard / sales,
        latex=r"B_{it} = \psi_{it} h_{it}",
        source="(4)",
        meaning="The share of a consumer type that buys, relative to the period's sales.",
    )
    choice = products.shares(inclusive_value)
    shares = ((consumers.weight * buyers) * choice).sum(consumer) * sales
    ratio = shares / data(panel.shares, product)

    # Raising all of a period's utilities raises its sales by only this elasticity. The paper's
    # step (26) takes it to be one, and so creeps, or diverges if it is above two.
    mass = consumers.weight * buyers
    elasticity = (mass * (hazard - 1) * (pi2 + pi3 * epsilon)).sum(consumer) / mass.sum(consumer)
    level = (1 / sqrt(elasticity**2 + 1e-3) - 1) * log(mass.sum(consumer))
    program.constrain(
        "shares",
        determines=mean_utility,
        equation=ratio == 1,
        update=mean_utility - log(ratio) - level,
        plain_update=mean_utility - log(ratio),
        latex=r"s_{jt} = \sum_i w_i B_{it} \exp(\delta_{jt} + x_j \sigma \varepsilon_i - r_{it})",
        source="(8), (9)",
        meaning="Each product's predicted share of all households is its observed share.",
    )

    if markets.spec.quality is not None:
        program.notes.append(
            "This is the demand side. The introduction costs have a program of their own, which "
            "takes these estimates as data."
        )
    program.outputs |= {
        "shares": shares,
        "mean_utility": mean_utility,
        "purchases": (buyers * sales).sum(region),
    }
    return Equations(program, product, mean_utility)
