"""The industry that the estimates of demand imply."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from equicon.demand.consumers import taste_deviations
from equicon.demand.reweighting import observation_weights
from equicon.econometrics.linear import group_sums
from equicon.errors import InputError
from equicon.models.carranza.data import Data
from equicon.models.carranza.data.costs import Line
from equicon.models.carranza.equations.industry import (
    Industry,
    autoregression,
    quality_grid,
    types_of,
)
from equicon.program import Array


def industry_of(data: Data, params: Mapping[str, float], utility: Array) -> Industry:
    """The industry that some demand parameters and mean utilities imply."""
    panel, owner, quality = data.panel, data.entrants.owner, data.chosen_quality
    alpha, taste = -params[data.price_term.names[0]], params[str(data.spec.quality)]
    costs = data.pricing.costs(markup_of(data, params))
    chosen = data.cost_terms.names.index(str(data.spec.quality))
    rest = utility + alpha * data.price_term.matrix[:, 0] - taste * quality
    led = np.column_stack([rest, data.cost_terms.matrix])[owner >= 0]
    means = group_sums(led, owner[owner >= 0]) / np.bincount(owner[owner >= 0])[:, None]
    means[:, 1 + chosen] = 0.0
    names, random = data.random_terms.names, data.random_terms.matrix
    deviations = taste_deviations(data, params)[0]
    units = [np.array(names, str) == name for name in (data.spec.quality, *data.price_term.names)]
    others = group_sums(random[owner >= 0], owner[owner >= 0]) * ~(units[0] | units[1])
    types = types_of(
        params,
        data.population.weights[0],
        data.first_taste[0],
        others / np.bincount(owner[owner >= 0])[:, None] @ deviations.T,
        *(deviations @ unit for unit in units),
    )
    values = inclusive_values(data, params, utility, np.ones(len(utility), bool))
    return Industry(
        alpha=alpha,
        taste=taste,
        brands=means[:, 0],
        traits=means[:, 1:],
        chosen=chosen,
        costs=costs,
        trends=cost_trends(data, costs),
        types=types,
        inclusive_values=values,
        belief=autoregression(values[0]),
        size=panel.market_size,
        discount=data.spec.discount,
        horizon=data.spec.horizon,
        grid=quality_grid(quality),
    )


def inclusive_values(data: Data, params: Mapping[str, float], utility: Array, rows: Array) -> Array:
    """(3) over some rows, by type and period. The first type has mean tastes."""
    deviations = np.insert(taste_deviations(data, params)[0], 0, 0.0, axis=0)
    found = np.full((len(deviations), len(data.hazard)), -np.inf)
    for period in np.unique(data.panel.markets.codes[rows]):
        at = rows & (data.panel.markets.codes == period)
        values = utility[at] + deviations @ data.random_terms.matrix[at].T
        top = values.max(axis=1)
        found[:, period] = top + np.log(np.exp(values - top[:, None]).sum(axis=1))
    return found


def markup_of(data: Data, params: Mapping[str, float]) -> float:
    """1/α."""
    if (coefficient := params[data.price_term.names[0]]) >= 0:
        raise InputError(
            f"The price coefficient is {coefficient:.4g}, so firms have no best price. Use "
            'price_coefficient = "pricing", other instruments, or a value under [fixed].'
        )
    return -1 / coefficient


def cost_trends(data: Data, costs: Array) -> tuple[Line, ...]:
    """The line in time of the log of each term's cost (25). The first period is t = 1."""
    if (costs <= 0).any():
        period, term = np.argwhere(costs <= 0)[0]
        raise InputError(
            f"The marginal cost of '{data.cost_terms.names[term]}' is {costs[period, term]:.4g} "
            f"in period {data.panel.markets.labels[period]}, so it has no logarithmic trend. "
            "Leave the term out of 'costs', or check the markup that the price coefficient implies."
        )
    time = np.arange(len(costs)) + 1
    weights = observation_weights(data.panel.table, "trend", len(costs))
    return tuple(Line.fit(time, np.log(column), weights) for column in costs.T)
