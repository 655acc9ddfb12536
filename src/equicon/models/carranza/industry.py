"""What a new product is worth to its firm: (32), and its approximation (33).

As in (30), firms follow one inclusive value, that of the consumer with mean tastes. Each takes it
as given, and so prices at cost plus 1/α.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equicon.econometrics.integration import gauss_hermite
from equicon.models.carranza.costs import Line
from equicon.program import Array

_WEIGHTS, _NODES = (part.ravel() for part in gauss_hermite(11))


@dataclass(frozen=True)
class Industry:
    """All that firms know when they value a product. Arrays run by firm, period and cost term."""

    #: Minus the price coefficient, π2 of (7), and the taste for the quality that firms choose.
    alpha: float
    pi2: float
    taste: float
    #: The utility of each firm's products apart from that quality and the price.
    brands: Array
    #: The firm's average of each cost term, with zero for the quality, which is term `chosen`.
    traits: Array
    chosen: int
    #: η, and the trends in its logs.
    costs: Array
    trends: tuple[Line, ...]
    #: The inclusive value, and its autoregression (31).
    inclusive_value: Array
    belief: Line
    #: The households that have not yet bought, up to `horizon` periods beyond the last.
    active: Array
    discount: float
    horizon: int
    #: The qualities on which (33) is fitted.
    grid: Array

    def believing(self, inclusive_value: Array, active: Array) -> Industry:
        """The industry on another path, with the beliefs that fit that path."""
        belief = autoregression(inclusive_value, np.ones(len(inclusive_value) - 1))
        return replace(self, inclusive_value=inclusive_value, belief=belief, active=active)

    @property
    def utility(self) -> tuple[Array, Array]:
        """A product's mean utility at its optimal price and no shocks, as a line in its quality.

        The intercept is by firm and period, and the slope by period.
        """
        level = self.brands[:, None] - 1 - self.alpha * self.traits @ self.costs.T
        return level, self.taste - self.alpha * self.costs[:, self.chosen]

    def log_value(self, quality: Array) -> Array:
        """The log of V (32), by firm, period of introduction and quality."""
        age = np.arange(self.horizon + 1)
        when = np.arange(len(self.costs))[:, None] + age
        sales = np.log(self.active[when] / self.alpha) + self._log_chance(age)
        terms = (sales + np.log(self.discount) * age)[..., None] + self.taste * quality
        terms = terms + self.brands[:, None, None, None] - 1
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

    def _log_chance(self, age: Array) -> Array:
        """The log of E 1 / (exp r + exp R), by period of introduction and age."""
        mean, variance, moments = self.inclusive_value, 0.0, []
        for _ in age:
            moments.append(mean[:, None] + variance**0.5 * _NODES)
            mean = self.belief(mean)
            variance = self.belief.coefficients[1] ** 2 * variance + self.belief.spread**2
        r = np.stack(moments, axis=1)
        return _log_mean(-np.logaddexp(r, (1 + self.pi2) * r))


def autoregression(inclusive_value: Array, weights: Array) -> Line:
    """The process (31)."""
    return Line.fit(inclusive_value[:-1], inclusive_value[1:], weights)


def remaining(hazard: Array, size: Array, horizon: int = 0) -> Array:
    """The households that have not yet bought. Beyond the data, the last hazard and size hold."""
    hazard, size = (np.pad(values, (0, horizon), "edge") for values in (hazard, size))
    share = np.ones(len(size))
    for t in range(len(size) - 1):
        share[t + 1] = 1 - min(1, size[t] / size[t + 1]) * (1 - share[t] * (1 - hazard[t]))
    return np.asarray(share * size)


def quality_grid(quality: Array) -> Array:
    """Points within two standard deviations of the mean quality on sale."""
    return np.asarray(quality.mean() + quality.std() * np.linspace(-2, 2, 9))


def _log_mean(values: Array) -> Array:
    """The log of the expectation of the exponential, over the nodes on the last axis."""
    return np.asarray(np.logaddexp.reduce(values + np.log(_WEIGHTS), axis=-1))
