"""What a new product is worth to its firm: (20), and its approximation (33).

Firms add up the purchases of every type of consumer. They forecast one inclusive value by (31),
that of the consumer with mean tastes, and expect each type's own to move in proportion. Each firm
takes these as given, and so prices at cost plus 1/α.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equicon.econometrics.integration import gauss_hermite
from equicon.models.carranza.data.costs import Line
from equicon.program import Array

_WEIGHTS, _NODES = (part.ravel() for part in gauss_hermite(11))


@dataclass(frozen=True)
class Types:
    """The consumers as firms see them. The first has mean tastes and no weight."""

    weights: Array
    #: The reservation value (7) is `intercept + slope * r`.
    intercept: Array
    slope: Array
    #: What a type's tastes add to her utility: for each firm's other characteristics, by firm and
    #: type, and for a unit of quality and of price.
    for_firm: Array
    for_quality: Array
    for_price: Array

    def deviation(self, quality: Array, price: Array) -> Array:
        """Utility less its mean. `price` has the firms on its first axis; the types come last."""
        own = self.for_firm.reshape(len(self.for_firm), *[1] * (price.ndim - 1), -1)
        own = own + quality[..., None] * self.for_quality
        return np.asarray(own + price[..., None] * self.for_price if self.for_price.any() else own)

    def hazard(self, inclusive_values: Array) -> Array:
        """The chance of buying, by type and period."""
        waiting = self.intercept[:, None] + (self.slope[:, None] - 1) * inclusive_values
        return np.asarray(np.exp(-np.logaddexp(0.0, waiting)))


@dataclass(frozen=True)
class Industry:
    """All that firms know when they value a product. Arrays run by firm, period and cost term."""

    #: Minus the price coefficient, and the mean taste for the quality that firms choose.
    alpha: float
    taste: float
    #: The utility of each firm's products apart from that quality and the price.
    brands: Array
    #: The firm's average of each cost term, with zero for the quality, which is term `chosen`.
    traits: Array
    chosen: int
    #: η, and the trends in its logs.
    costs: Array
    trends: tuple[Line, ...]
    types: Types
    #: The inclusive values by type and period, and the autoregression (31) of the first type's.
    inclusive_values: Array
    belief: Line
    #: The number of households in each period.
    size: Array
    discount: float
    horizon: int
    #: The qualities on which (33) is fitted.
    grid: Array

    def believing(self, inclusive_values: Array) -> Industry:
        """The industry on another path, with the beliefs that fit that path."""
        belief = autoregression(inclusive_values[0])
        return replace(self, inclusive_values=inclusive_values, belief=belief)

    @property
    def inclusive_value(self) -> Array:
        """That of the consumer with mean tastes, by period."""
        return np.asarray(self.inclusive_values[0])

    @cached_property
    def active(self) -> Array:
        """The households yet to buy, by type and period. Beyond the data the last hazard holds."""
        periods = np.minimum(np.arange(len(self.size) + self.horizon), len(self.size) - 1)
        hazard, size = self.types.hazard(self.inclusive_values)[:, periods], self.size[periods]
        share = surviving(hazard.T, np.minimum(1.0, np.roll(size, 1) / size)).T
        return np.asarray(share * size * self.types.weights[:, None])

    @property
    def buyers(self) -> Array:
        """The households that buy, by type and period."""
        hazard = self.types.hazard(self.inclusive_values)
        return np.asarray(self.active[:, : len(self.size)] * hazard)

    def prices(self, quality: Array, costs: Array) -> Array:
        """(19) with no shock, by firm and then the axes that `quality` and η broadcast to."""
        others = np.moveaxis(costs @ self.traits.T, -1, 0)
        return np.asarray(others + costs[..., self.chosen] * quality + 1 / self.alpha)

    def sales(self, quality: float) -> Array:
        """The sales of a product with no shocks, by firm and period."""
        (level, slope), x = self.utility, np.array(quality)
        utility = self.types.deviation(x, self.prices(x, self.costs)) - self.inclusive_values.T
        utility = utility + (level + slope * x)[..., None]
        return np.asarray((np.exp(utility) * self.buyers.T).sum(axis=-1))

    @property
    def utility(self) -> tuple[Array, Array]:
        """A product's mean utility at its optimal price and no shocks, as a line in its quality.

        The intercept is by firm and period, and the slope by period.
        """
        level = self.brands[:, None] - 1 - self.alpha * self.traits @ self.costs.T
        return level, self.taste - self.alpha * self.costs[:, self.chosen]

    def log_value(self, quality: Array) -> Array:
        """The log of V (20), by firm, period of introduction and quality."""
        age = np.arange(self.horizon + 1)
        when = np.arange(len(self.costs))[:, None] + age
        costs = np.stack([np.exp(line(when + 1) + line.spread**2 / 2) for line in self.trends], -1)
        costs[:, 0] = self.costs
        liking = np.exp(self.types.deviation(quality, self.prices(quality, costs[:, :, None])))
        reach = self.active.T[when] * self._chance(age)
        terms = np.log((liking @ reach[..., None])[..., 0]) - self.inclusive_value[:, None, None]
        terms += (np.log(self.discount) * age - np.log(self.alpha))[:, None] + self.taste * quality
        terms += self.brands[:, None, None, None] - 1
        for at, trend in enumerate(self.trends):
            # Today's cost is known, and later ones are lognormal around the trend.
            cost = np.exp(trend(when + 1)[..., None] + trend.spread * _NODES)
            cost[:, 0] = self.costs[:, at, None]
            amount = quality if at == self.chosen else self.traits[:, at, None, None, None]
            terms = terms + _log_mean(-self.alpha * cost[:, :, None] * amount[..., None])
        return np.asarray(np.logaddexp.reduce(terms, axis=2))

    @cached_property
    def value_line(self) -> tuple[Array, Array]:
        """λ0 and λ1 of (33), by firm and period."""
        values, centred = self.log_value(self.grid), self.grid - self.grid.mean()
        slope = values @ centred / (centred @ centred)
        return values.mean(axis=-1) - slope * self.grid.mean(), slope

    def _chance(self, age: Array) -> Array:
        """E exp(r_τ) / (exp r_i + exp R_i), by period of introduction τ, age and type."""
        now, types = self.inclusive_value, self.types
        centred = now - now.mean()
        follows = self.inclusive_values @ centred / max(centred @ centred, 1e-300)
        mean, variance, chances = now, 0.0, []
        for _ in age:
            r = self.inclusive_values.T + (mean - now)[:, None] * follows
            noise = variance**0.5 * _NODES[:, None, None] * follows
            waiting = np.exp(types.intercept + types.slope * r - now[:, None])
            both = np.exp(r - now[:, None]) * np.exp(noise) + waiting * np.exp(types.slope * noise)
            chances.append(np.tensordot(_WEIGHTS, 1 / both, 1))
            mean = self.belief(mean)
            variance = self.belief.coefficients[1] ** 2 * variance + self.belief.spread**2
        return np.stack(chances, axis=1)


def types_of(
    p: Mapping[str, float], weights: Array, epsilon: Array, for_firm: Array, *units: Array
) -> Types:
    """Some consumers, after one with mean tastes. `units` are the tastes for quality and price."""
    weights, epsilon, for_firm, for_quality, for_price = (
        np.insert(values, 0, 0.0, axis=-1) for values in (weights, epsilon, for_firm, *units)
    )
    slope = 1 + p["pi2"] + p["pi3"] * epsilon
    return Types(weights, p["pi1"] * epsilon, slope, for_firm, for_quality, for_price)


def surviving(hazard: Array, staying: Array) -> Array:
    """The share that has not yet bought (8), with periods along the first axis.

    `staying` is the share of a period's households that were there in the period before.
    """
    share = np.ones(hazard.shape)
    for t in range(1, len(share)):
        share[t] = 1 - staying[t] * (1 - share[t - 1] * (1 - hazard[t - 1]))
    return share


def autoregression(inclusive_value: Array) -> Line:
    """The process (31). In an equilibrium (41), firms believe the one that fits its own path."""
    return Line.fit(inclusive_value[:-1], inclusive_value[1:], np.ones(len(inclusive_value) - 1))


def quality_grid(quality: Array) -> Array:
    """Points within two standard deviations of the mean quality on sale."""
    return np.asarray(quality.mean() + quality.std() * np.linspace(-2, 2, 9))


def _log_mean(values: Array) -> Array:
    """The log of the expectation of the exponential, over the nodes on the last axis."""
    return np.asarray(np.logaddexp.reduce(values + np.log(_WEIGHTS), axis=-1))
