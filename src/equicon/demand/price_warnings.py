"""Whether estimated demand slopes down."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from equicon.data.formulas.changes import slopes
from equicon.demand.consumers import TasteData, product_deviations, taste_deviations
from equicon.demand.data import ProductData
from equicon.errors import InputError
from equicon.estimation.run import Estimate
from equicon.program import Array

if TYPE_CHECKING:
    from equicon.demand.responses import Demand

#: Imports a model's demand. That takes as long as a small estimation, so it waits for a doubt.
DemandClass = Callable[[], "type[Demand]"]

# A normal price coefficient always has a tail above zero. One this small does little harm.
_TAIL = 0.05
# So many pairs of a product and a consumer are looked at together.
_CELLS = 200_000


def price_warnings(
    demand: DemandClass | None, data: ProductData, estimate: Estimate
) -> Iterator[str]:
    """Warnings of consumers who like higher prices, and of sales that rise with their price."""
    try:
        share = _liking_higher_prices(data, estimate.params)
    except InputError:
        # There is no one column that is the price.
        return
    if share > 0.5:
        yield (
            f"At these estimates {share:.0%} of consumers like higher prices, so elasticities, "
            "markups and surplus mean nothing. Prices probably reflect unobserved quality: use "
            "cost shifters as 'instruments', or absorb product effects."
        )
    elif share > _TAIL:
        yield (
            f"At these estimates {share:.0%} of consumers like higher prices, which makes markups, "
            "mergers and surplus unreliable. Name the price in 'lognormal', or bound its sigma."
        )
    if not share or demand is None:
        return
    from equicon.demand.responses import own_elasticities

    values = estimate.solution.system.unpack(estimate.solution.x)
    with suppress(InputError):
        own = own_elasticities(demand().at(data, values, estimate.params))
        if rising := int((own > 0).sum()):
            yield (
                f"Sales rise with the price for {rising:,} of {len(own):,} products: own-price "
                f"elasticities reach {own.max():+.2g}. No firm would set those prices. Name the "
                "price in 'lognormal', bound its sigma, or use stronger instruments."
            )


def _liking_higher_prices(data: ProductData, params: Mapping[str, float]) -> float:
    """The share of consumers whose utility rises with a product's price, over all products."""
    column, table, markets = data.price_column, data.panel.table, data.panel.markets.codes
    terms = data.linear_terms if data.linear_price else data.linear_terms + data.price_term
    if not data.linear_price and not any(p.name in terms.names for p in data.nonlinear_parameters):
        # The model fixes the sign itself, as the pure characteristics model does.
        return 0.0
    mean = slopes(terms, table, column).matrix @ [params.get(name, 0.0) for name in terms.names]
    if not isinstance(data, TasteData):
        return float((mean > 0).mean())
    spread = slopes(data.random_terms, table, column).matrix
    deviations, weights = taste_deviations(data, params), data.weights(params)
    groups = data.panel.regions.codes[markets] if data.dynamic else markets
    groups = groups if len(weights) > 1 else 0 * groups
    by_row, liking = product_deviations(data, params), 0.0
    rows: Array = np.arange(len(mean))
    counts: Array = np.ones(len(mean))
    if by_row is None:
        # Where utility is linear in price, one row stands for its whole group.
        alike = pd.DataFrame(np.c_[groups, mean, spread])
        codes = alike.groupby([*alike], sort=False, dropna=False).ngroup().to_numpy()
        _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
    for at in range(0, len(rows), step := max(_CELLS // weights.shape[1], 1)):
        some = rows[at : at + step]
        tastes = deviations[groups[some]] + (0.0 if by_row is None else by_row[some])
        marginal = mean[some, None] + np.einsum("jk,jik->ji", spread[some], tastes)
        shares = np.average(marginal > 0, axis=1, weights=weights[groups[some]])
        liking += float(shares @ counts[at : at + step])
    return liking / len(mean)
