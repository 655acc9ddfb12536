"""Who buys what: the part of a model's equations that pricing and micro moments are written in."""

from __future__ import annotations

from typing import NamedTuple

from equicon.demand.choices.nests import Nests
from equicon.demand.tastes import Consumers
from equicon.program import Expression, Index


class Purchases(NamedTuple):
    """Each consumer's choices in each market. No expression here may hold a sum over products."""

    consumers: Consumers
    product: Index
    #: The share of a consumer type that buys any product.
    buyers: Expression
    #: That share less its derivative in the inclusive value: buyers who stay if a price rises.
    staying: Expression
    #: What the market's products are worth to a consumer, taken together.
    inclusive_value: Expression
    #: A buyer's chance of each product, from the exponentials that demand has taken, and its log.
    choice: Expression
    log_choice: Expression
    #: That log among the products of its nest, if there are nests.
    log_within: Expression | None = None
    nests: Nests | None = None
