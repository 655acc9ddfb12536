"""The products stored group by group, as nests and the product lines of firms need them."""

from __future__ import annotations

import numpy as np

from equicon.data.values.identifiers import places
from equicon.program import Array, Expression, Index, data


class Grouped:
    """The products again, as the members of groups within each market.

    Args:
        product: The products, nested in their markets.
        consumer: The consumers.
        codes: Each product's group. Groups are numbered across all markets, market by market.
        group: What a group is called.
        member: What a product is called as a member of its group.
        **finer: The codes of any subgroups, by their name.
    """

    def __init__(
        self, product: Index, consumer: Index, codes: Array, group: str, member: str, **finer: Array
    ) -> None:
        self._product, self._consumer, self._codes = product, consumer, codes
        self.group = _coarser(group, codes, product.within, product.groups)
        self.subgroups = [_coarser(name, own, self.group, codes) for name, own in finer.items()]
        self.member = product.regrouped(member, self.group, codes)
        # Groups are short, so arrays are faster with a later copy of the consumers innermost.
        self.consumer = consumer.alias(consumer.name)

    def by_member(self, value: Expression) -> Expression:
        """A quantity over products and consumers, as one over `member` and `consumer`."""
        value = value.at(self._consumer, self.consumer)
        return value.at(self._product, data(places(self._product.groups), self.member))

    def by_consumer(self, value: Expression) -> Expression:
        """A quantity over `consumer`, as one over the model's own consumers."""
        return value.at(self.consumer, self._consumer)

    def by_product(self, value: Expression) -> Expression:
        """A quantity over groups, for each product's own group."""
        own = data(places(self.group.groups)[self._codes], self._product)
        return self.by_consumer(value).at(self.group, own)


def _coarser(name: str, codes: Array, within: Index | None, groups: Array) -> Index:
    """The set that the products' `codes` number, nested in the one that their `groups` do."""
    own = groups[np.unique(codes, return_index=True)[1]]
    return Index(name, len(own), within=within, groups=own, outer=True)
