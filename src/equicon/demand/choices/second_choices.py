"""Second choices: what a consumer would buy if her first choice were gone.

The chance that j is first and k second is what k gains when j is taken away. In a logit that has a
closed form, so no array of products by products is needed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from equicon.demand.choices.nests import membership
from equicon.demand.choices.purchases import Purchases
from equicon.econometrics.linear import group_sums
from equicon.program import Array, Expression, Index, Program, data, exp, log, logaddexp, tanh

#: Makes a sum an unknown of the program, under a name.
Define = Callable[[str, Expression], Expression]
# Shares within a nest. A product counts wholly as a minor one below the first, and not at all above
# the second. Above the third, its neighbours' share is taken from the minor ones.
_MINOR, _MAJOR, _DOMINANT = 0.2, 0.9, 0.95
# The corners between those ranges are rounded over this width.
_ROUNDING = 2.5e-4
# The least share of the minor products, which keeps its log and the derivatives finite.
_LEAST = 1e-70


class Nesting(NamedTuple):
    """What second choices need to know of the nests."""

    #: Whether each product is in each of its market's nests, and the index set of those.
    member: Expression
    nest: Index
    rho: Expression
    #: Whether another product of its nest is available to the consumer.
    has_neighbours: Expression
    #: The share of each product within its nest, and how much of that counts as minor.
    within: Expression
    minor: Expression
    #: The log of the minor products' share of each nest.
    log_minors: Expression


def nesting_of(program: Program, nests: Array, purchases: Purchases) -> Nesting:
    """Add the minor products' share of each nest.

    With ρ near one, a consumer's favourite can take all but a rounding error of its nest, and her
    second choice is still likely to lie there. One less its share then has no digits left.
    """
    assert purchases.log_within is not None
    product, consumer = purchases.product, purchases.consumers.index
    available = purchases.consumers.agents.availability
    offered = np.ones(len(nests)) if available is None else 1.0 * (available > 0)
    others = data(group_sums(offered, nests)[nests] > offered, (product, consumer)[: offered.ndim])

    (member, nest), within = membership(nests, product), exp(purchases.log_within)
    high, low = (logaddexp(0.0, (end - within) / _ROUNDING) for end in (_MAJOR, _MINOR))
    minor = within * (high - low) * (_ROUNDING / (_MAJOR - _MINOR))
    log_minors = program.unknown("minor_share", over=(product.lineage[0], consumer, nest))
    total = (member * minor).sum(product) + _LEAST
    program.constrain(
        "minor_share",
        determines=log_minors,
        equation=total * exp(-log_minors) == 1,
        update=log(total),
        latex=r"M_{igt} = \log \sum_{j \in g} h(c_{ijt \mid g})\, c_{ijt \mid g}",
        meaning="The share of a nest's minor products, for second choices. The weight h falls "
        "from one to zero as a product comes to dominate its nest.",
    )
    return Nesting(member, nest, program["rho"], others, within, minor, log_minors)


def pair_means(
    purchases: Purchases,
    nesting: Nesting | None,
    first: Array,
    second: Array,
    part: Index,
    define: Define,
) -> Expression:
    """A consumer's mean of a function of her first choice times one of her second."""
    product, buyers, choice = purchases.product, purchases.buyers, purchases.choice
    of_first, of_second = (data(values[:-1], (product, part)) for values in (first, second))
    none_first, none_second = (data(values[-1], part) for values in (first, second))
    if nesting is None:
        inside = define("second_choice", (choice * of_second).sum(product))
        # Without j, all other chances rise by the factor 1 + odds.
        chance = buyers * choice
        odds = chance / (1 - chance)
        own = -((odds * chance) * (of_first * of_second)).sum(product)
    else:
        inside, odds, own = _within_nests(purchases, nesting, of_first, of_second, define)
    anything = buyers * inside + (1 - buyers) * none_second
    after = (odds * of_first).sum(product) * anything + own
    if (available := purchases.consumers.agents.availability) is not None:
        # Someone who can buy nothing has no product as her second choice either.
        assert product.within is not None
        shops = data(
            group_sums(available, product.groups) > 0, (product.within, purchases.consumers.index)
        )
        inside = shops * inside + (1 - shops) * none_second
    return after + (1 - buyers) * none_first * inside


def _within_nests(
    purchases: Purchases, nesting: Nesting, first: Expression, second: Expression, define: Define
) -> tuple[Expression, Expression, Expression]:
    """A buyer's mean of `second`, the odds by which chances rise without j, and what nests add.

    The data are multiplied first, so that no array of consumers by products has a third axis.
    """
    assert purchases.log_within is not None
    product, buyers, choice = purchases.product, purchases.buyers, purchases.choice
    member, nest, rho, has_neighbours, within, minor, log_minors = nesting

    def over_nests(weight: Expression, of_nest: Expression) -> Expression:
        """The sum over products of a weight, times `first`, times a value of the product's nest."""
        return ((weight * (member * first)).sum(product) * of_nest).sum(nest)

    by_nest = define("second_choice", (choice * (member * second)).sum(product))
    of_minors = define("minor_choice", (minor * (member * second)).sum(product) * exp(-log_minors))
    of_nest = buyers * exp(purchases.log_choice - purchases.log_within)
    # The neighbours of j are either the minor products, or the whole nest less j.
    dominant = (1 + tanh((within - _DOMINANT) / (4 * _ROUNDING))) / 2
    minors = dominant * (member * exp(log_minors)).sum(nest)
    rest = minors + (1 - dominant) * (1 - within)
    # Without j, its nest's odds shrink by the factor `left`, and its neighbours share them.
    left = has_neighbours * exp((1 - rho) * log(rest))
    lost = of_nest * (1 - left)
    rise = 1 / (1 - lost)
    growth = rise * left / rest
    whole = growth * (1 - dominant)
    gained = over_nests(growth * minors * of_nest, of_minors) + buyers * (
        over_nests(whole - rise, by_nest) + ((choice * (1 - whole)) * (first * second)).sum(product)
    )
    return by_nest.sum(nest), lost * rise, gained
