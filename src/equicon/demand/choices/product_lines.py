"""How the products are stored for sums over a firm's products.

Groups are stored at the size of the largest, which would be wasteful where firms are unequal. So a
market's products are put in *lines* of about one length. Either a few whole firms share a line, or
a large firm is cut into several, whichever makes the smaller arrays.
"""

from __future__ import annotations

import numpy as np

from equicon.data.values.identifiers import joint_codes, places
from equicon.demand.choices.groups import Grouped
from equicon.program import Array, Expression, Index, Program
from equicon.program.expressions import Data, data
from equicon.program.tensor import Tensor, union

# With no more firms in a line than this, no array grows with the square of the products.
_MOST_FIRMS = 8
# In elements of an array, an unknown costs the solvers the first number, or the second if firms are
# cut, since it is then found by iteration. A pair of a firm and a product costs the third.
_UNKNOWN, _ITERATED, _PAIR = 2.5, 5, 0.04


class ProductLines(Grouped):
    """The products in lines.

    Args:
        product: The products, nested in their markets.
        consumer: The consumers.
        firms: Each product's firm, numbered across all markets, market by market.
        may_share: Whether a line may hold several firms.
    """

    def __init__(self, product: Index, consumer: Index, firms: Array, *, may_share: bool) -> None:
        choices = [_cut(firms, product.groups)]
        if may_share:
            choices += [_shared(firms, product.groups, most) for most in range(_MOST_FIRMS)]
        codes = min(choices, key=lambda choice: choice[0])[1]
        owners = joint_codes(codes, firms)
        finer = {"line_firm": owners} if owners.max() > codes.max() else {}
        super().__init__(product, consumer, codes, "product_line", "priced_product", **finer)
        self._owners = owners

    def total(
        self,
        program: Program,
        name: str,
        value: Expression,
        owners: Array,
        *,
        latex: str,
        meaning: str,
    ) -> Expression:
        """For each product, the sum of `value` over the products of its owner, as an unknown."""
        line, member = self.group, self.member
        if self.subgroups:
            (firm,) = self.subgroups
            owned = _equal(data(self._owners, member), data(np.arange(len(firm)), firm))
            sums = (owned * value).sum(member)
            total = program.unknown(name, over=(firm, self.consumer))
            program.constrain(
                name, determines=total, equation=total == sums, latex=latex, meaning=meaning
            )
            return (owned * total).sum(firm)
        owner = owners[np.unique(member.groups, return_index=True)[1]]
        running, sums = program.unknown(name, over=(line, self.consumer)), value.sum(member)
        if (continued := places(owner) > 0).any():
            sums += data(continued, line) * running.previous(line)
            meaning += " It is a running sum over the firm's product lines."
        program.constrain(
            name, determines=running, equation=running == sums, latex=latex, meaning=meaning
        )
        last = places(line.groups)[np.searchsorted(owner, owner, side="right") - 1]
        return running.at(line, data(last, line)) if continued.any() else running


def _cut(firms: Array, markets: Array) -> tuple[float, Array]:
    """The cost, and each product's line, with firms cut at the best length."""
    sizes, market = _sizes(firms, markets)

    def cost(length: int) -> float:
        return float(np.bincount(market, -(-sizes // length)).max() * (length + _ITERATED))

    length = min(range(sizes.max(), 0, -1), key=cost)
    return cost(length), joint_codes(firms, places(firms) // length)


def _shared(firms: Array, markets: Array, others: int) -> tuple[float, Array]:
    """The same where a firm shares its line with at most so many others."""
    sizes, market = _sizes(firms, markets)
    count, order = -(-np.bincount(market).max() // (1 + others)), np.lexsort((-sizes, market))
    turn, place = np.divmod(places(market[order])[order.argsort()], count)
    line, loads = np.zeros(len(sizes), int), np.zeros((market.max() + 1, count), int)
    # In each turn every line takes one more firm: the shortest line the largest that is left.
    for now in range(most := turn.max() + 1):
        own = turn == now
        line[own] = loads.argsort(axis=1, kind="stable")[market[own], place[own]]
        loads[market[own], line[own]] += sizes[own]
    cost = count * (loads.max() * (1 + _PAIR * most) + _UNKNOWN * most)
    return float(cost), joint_codes(markets, line[firms])


def _sizes(firms: Array, markets: Array) -> tuple[Array, Array]:
    """Each firm's number of products, and its market."""
    return np.bincount(firms), markets[np.unique(firms, return_index=True)[1]]


def _equal(a: Data, b: Data) -> Data:
    axes = union(a.axes, b.axes)
    return Data(
        Tensor(a.tensor.aligned(axes) == b.tensor.aligned(axes), axes), a.indices | b.indices
    )
