"""The default start of the third stage, from a grid search on an approximation of the model.

In a short series, few households that buy often and many that buy seldom can both fit total sales,
and each is a local minimum. The approximation needs no reservation value, so it can try them all.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from equicon.estimation.parameters import default_start
from equicon.models.melnikov.data.choice import ConditionalChoice
from equicon.models.melnikov.data.hazards import hazard_of, in_market
from equicon.models.melnikov.data.processes import Beliefs, law
from equicon.models.melnikov.data.products import Products
from equicon.program import Array, Parameter

_DISCOUNTS = np.array([0.6, 0.8, 0.9, 0.95, 0.98])
# Over more periods than this the index moves too far for the approximation to hold.
_SHORT = 40
# A start whose hazard is near one lies where the objective is flat.
_HIGHEST_HAZARD = 0.7


def best_start(data: Products, first: ConditionalChoice, limits: list[Parameter]) -> list[float]:
    """The discount factor, breakdown rate and participation that fit best, within their limits."""
    if np.bincount(data.panel.regions.codes).max() > _SHORT:
        return [default_start(p) for p in limits]
    sales, quality = first.sales, first.quality()
    grids = (
        _DISCOUNTS,
        np.geomspace(min(sales.mean() / 2, 0.1), 0.95, 30),
        np.linspace(0.15, 0.95, 9),
    )
    pairs = zip(limits, grids, strict=True)
    axes = [[p.start] if p.fixed else np.clip(grid, p.lower, p.upper) for p, grid in pairs]
    discount, breakdown, initial = (axis.ravel() for axis in np.meshgrid(*axes))
    implied = _implied_hazards(data, sales, breakdown, initial)
    # At a constant hazard, a lasting gain in quality moves the log odds by this much.
    slope = (1 - discount) / (1 - discount + discount * implied.mean(axis=0))
    odds = np.log(-np.log1p(-implied)).mean(axis=0) + np.outer(quality - quality.mean(), slope)
    hazard = hazard_of(-odds)
    predicted = hazard * in_market(hazard, data.panel.market_size, initial, breakdown, data.follows)
    best = ((predicted - sales[:, None]) ** 2).sum(axis=0).argmin()
    return [float(values[best]) for values in (discount, breakdown, initial)]


def fitting_flow(
    data: Products, first: ConditionalChoice, beliefs: Beliefs, discount: float, *turnover: float
) -> float:
    """The outside payoff at which (3.16) holds on average, given breakdown and participation."""
    from scipy.special import exp1

    quality, odds = first.quality(), -np.log1p(-_implied_hazards(data, first.sales, *turnover))
    mean, _ = law(data.spec.process, {p.name: p.start for p in beliefs.parameters}, quality)
    waiting = mean + np.euler_gamma + exp1(odds)
    return float(np.mean(quality - np.log(odds) - discount * waiting))


def _implied_hazards(data: Products, sales: Array, breakdown: Any, initial: Any) -> Array:
    """The hazards that give the observed sales, with the periods along the first axis."""
    hazards, rate = [], initial
    for sold, follows in zip(sales, data.follows, strict=True):
        rate = rate if follows else initial
        hazards.append(np.minimum(sold / rate, _HIGHEST_HAZARD))
        rate = np.maximum(rate * (1 - hazards[-1]) + breakdown * (1 - rate), 1e-3)
    return np.array(hazards)
