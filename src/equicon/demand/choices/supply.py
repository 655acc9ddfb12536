"""Bertrand-Nash pricing, as constraints that determine each product's markup η = p − c.

A firm's first-order condition for product j is

    s_j + Σ_i w_i c_ij u′_ij [B_i η_j − K_i Π_i] = 0,    Π_i = Σ_k c_ik η_k.

Here B_i is the share of consumer type i that buys, c_ij a buyer's chance of j, u′_ij the derivative
of its utility in its price, K_i = B_i − ∂B_i/∂I_i, and Π_i what the firm earns from a buyer over
all of its products k. Π is an unknown of its own, so no product's equation contains another.
"""

from __future__ import annotations

import numpy as np

from equicon.data.formulas.changes import slopes
from equicon.data.values.identifiers import joint_codes
from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.product_lines import ProductLines
from equicon.demand.choices.purchases import Purchases
from equicon.demand.tastes import column
from equicon.program import Expression, Index, Program, asinh, data, exp, full

# The logarithm of cost is bent at this share of the price, so that it exists at every trial.
_LEAST_COST = 1e-6


def add_pricing(
    program: Program, markets: ChoiceData, purchases: Purchases
) -> tuple[Expression, Index]:
    """Add the first-order conditions. Returns marginal cost, or its log, and its index set."""
    assert markets.firms is not None
    product, consumers = purchases.product, purchases.consumers
    portfolios = joint_codes(product.groups, markets.firms)
    ranges = portfolios if markets.nests is None else joint_codes(portfolios, markets.nests)
    lines = ProductLines(product, consumers.index, ranges, may_share=markets.nests is None)
    offer, unit = lines.member, markets.price_unit

    # Demand does not depend on the markups.
    program._leading = len(program.blocks)
    markup = program.unknown("markup", over=offer)
    if purchases.nests is None:
        choice, in_nest = exp(lines.by_member(purchases.log_choice)), None
    else:
        of_nest, in_nest = purchases.nests.chances(lines, purchases.inclusive_value)
        choice = of_nest * in_nest
    profit = lines.total(
        program,
        "firm_profit",
        choice * markup,
        portfolios,
        latex=r"\Pi_{ift} = \sum_{k \in f} c_{ikt}\, \eta_{kt}",
        meaning="What a firm earns from a buyer, who takes product k with the chance c.",
    )
    weight, buyers, staying = map(
        lines.by_member, (consumers.weight, purchases.buyers, purchases.staying)
    )
    diverted, direct = staying * profit, buyers
    latex = r"B_{it} \eta_{jt} - K_{it} \Pi_{ift}"
    if in_nest is not None:
        within = lines.total(
            program,
            "firm_nest_profit",
            in_nest * markup,
            ranges,
            latex=r"\Pi_{ifgt} = \sum_{k \in f \cap g} c_{ikt \mid g}\, \eta_{kt}",
            meaning="The same from someone who buys in one nest.",
        )
        direct = direct / (1 - program["rho"])
        diverted += program["rho"] * direct * within
        latex = r"B_{it} (\eta_{jt} - \rho \Pi_{ifgt}) / (1 - \rho) - K_{it} \Pi_{ift}"

    shares = data(markets.panel.shares, offer)
    slope = weight * unit * lines.by_member(_price_slope(program, markets, purchases))
    sold, own, others = (
        (factor * choice).sum(lines.consumer) / shares
        for factor in (weight * buyers, slope * direct, slope * diverted)
    )
    program.constrain(
        "pricing",
        determines=markup,
        equation=sold + own * markup == others,
        update=(others - sold) / own,
        latex=r"s_{jt} + \sum_i w_i c_{ijt} \frac{\partial u_{ijt}}{\partial p_{jt}} "
        rf"[{latex}] = 0",
        meaning="Each price maximises its firm's profit in the market, at the markup η. B is the "
        "share of a consumer type that buys, and K is B less its slope in the inclusive value.",
    )

    cost = data(markets.prices, offer) - unit * markup
    program.outputs["cost"] = cost
    if markets.spec.log_costs:
        least = _LEAST_COST * unit
        cost = np.log(least) + asinh(cost / (2 * least))
    terms = markets.cost_terms.select(map(markets.settings.restricts, markets.cost_terms.names))
    for parameter, values in zip(markets.searched_costs, terms.matrix.T, strict=True):
        cost = cost - program.parameter(parameter) * data(values, offer)
    return cost, offer


def _price_slope(program: Program, markets: ChoiceData, purchases: Purchases) -> Expression:
    """The derivative of each consumer's utility of a product in its price."""
    table, price, product = markets.panel.table, markets.price_column, purchases.product
    total: Expression = full(0.0, purchases.consumers.index)
    common = markets.common_price_terms
    for name, values in zip(common.names, slopes(common, table, price).matrix.T, strict=True):
        total += program[name] * column(values, product)
    terms = slopes(markets.random_terms, table, price)
    tastes = [taste for taste in markets.tastes if terms.matrix[:, taste.term].any()]
    return total + purchases.consumers.utility(program, tastes, terms, product)
