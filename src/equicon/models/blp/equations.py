"""The equations of the random-coefficients logit.

Consumer i gets δ_j + μ_ij + ε_ij from product j and ε_i0 from buying nothing. Her inclusive value
is an unknown of its own, so no product's equation contains another product.
"""

from __future__ import annotations

from equicon.demand.choices.nests import correlation, nested, utility_step
from equicon.demand.choices.purchases import Purchases
from equicon.demand.choices.types import type_weight
from equicon.demand.equations import Equations
from equicon.demand.extra_utility import extra_utility
from equicon.demand.tastes import Consumers
from equicon.models.blp.data import Data
from equicon.program import Expression, Index, Program, data, full, logaddexp, logistic
from equicon.program.functions import LogSumExp


def equations(markets: Data) -> Equations:
    """The share equations."""
    panel, program = markets.panel, Program()
    market = Index("market", panel.markets.labels)
    consumer = Index("consumer", markets.population.weights.shape[1])
    product = Index("product", panel.table.frame.index, within=market, groups=panel.markets.codes)
    consumers = Consumers(
        markets.population, consumer, market, type_weight(program, markets, consumer)
    )

    start = panel.logit_utility - markets.start_offset
    mean_utility = program.unknown("mean_utility", over=product, start=start)
    inclusive_value = program.unknown("inclusive_value", over=(market, consumer))
    deviation = consumers.deviation(program, markets.tastes, markets.random_terms, product, "taste")
    deviation += consumers.access(product, correlation(program, markets))
    deviation += extra_utility(markets, program, product, consumer)
    if consumer not in deviation.indices:
        deviation += full(0.0, consumer)
    utility, log_within, nests = nested(program, markets, product, mean_utility, deviation)
    # Taken apart from δ, the exponentials of μ serve for as long as the tastes stay the same.
    summands = [mean_utility, deviation] if nests is None else [utility]
    products = LogSumExp(summands, frozenset([product]))

    program.constrain(
        "inclusive_value",
        determines=inclusive_value,
        equation=inclusive_value == (products if nests is None else nests.inclusive_value()),
        latex=r"I_{it} = \log \sum_j \exp(\delta_{jt} + \mu_{ijt})",
        meaning="What the products of a market are worth to a consumer, taken together.",
    )

    total = logaddexp(0.0, inclusive_value)
    choice = products.shares(total)
    shares = (consumers.weight * choice).sum(consumer)
    delta: Expression
    if nests is None:
        predicted, delta, row = shares, mean_utility, product
    else:
        # The same shares are cheaper to solve for with the products stored nest by nest.
        predicted, row = nests.shares(consumers.weight, total), nests.member
        delta = nests.by_member(mean_utility)
    ratio = predicted / data(panel.shares, row)
    program.constrain(
        "shares",
        determines=mean_utility,
        equation=ratio == 1,
        update=delta - utility_step(program, markets, ratio, row),
        latex=r"s_{jt} = \sum_i w_i \frac{\exp(\delta_{jt} + \mu_{ijt})}{1 + \exp I_{it}}",
        meaning="Each product's predicted share is its observed share.",
    )

    buyers = logistic(inclusive_value)
    # A sum with a small negated array has cheaper derivatives than a difference of large ones.
    chances = products.shares(inclusive_value), utility + -inclusive_value, log_within
    program.outputs |= {"shares": shares, "choice": choice, "purchases": buyers.sum(market)}
    purchases = Purchases(consumers, product, buyers, buyers**2, inclusive_value, *chances, nests)
    return Equations(program, product, mean_utility, purchases=purchases)
