"""What consumers expect of the inclusive value: the AR(1) of equation (7), fitted to its path."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.econometrics.interpolation import Grid
from equicon.models.gowrisankaran_rysman.market import Market
from equicon.program import Expression, Program, first, sqrt


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Takes functions kept at the nodes of δ to next period's δ, or to the observed one."""

    market: Market
    slope: Expression
    #: Next period's inclusive value, from each node after each shock.
    next_value: Expression
    _next_weights: Expression
    _observed_weights: Expression

    def ahead(self, values: Expression) -> Expression:
        """The values at `next_value`."""
        m = self.market
        return (values.at(m.state, m.next_state) * self._next_weights).sum(m.next_state)

    def expect(self, values: Expression) -> Expression:
        """The expectation over the shock."""
        return (self.market.shock_weight * values).sum(self.market.shock)

    def now(self, values: Expression) -> Expression:
        """The values at each period's inclusive value."""
        return (values * self._observed_weights).sum(self.market.state)


def autoregression(
    program: Program, m: Market, delta: Expression, margins: tuple[float, float]
) -> Beliefs:
    """Regress each consumer's inclusive value on its last value, and believe the result."""
    grid = Grid(program, "value", r"\delta", delta, m.period, m.state, margins)
    later = 1 - first(m.period)

    def average(values: Expression) -> Expression:
        return (values * (later / later.sum(m.period))).sum(m.period)

    def define(name: str, value: Expression, latex: str, meaning: str) -> Expression:
        return program.define(name, value, latex=latex, source="(7)", meaning=meaning)

    now, last = delta - grid.mean, (delta - grid.mean).previous(m.period)
    last_mean = define(
        "belief_origin",
        average(last),
        r"\bar\delta_{i,-1} = \mathrm{mean}_t\, \delta_{i,t-1}",
        "The mean of the regressor.",
    )
    mean = define(
        "belief_level",
        average(now),
        r"\gamma_{1i} + \gamma_{2i} \bar\delta_{i,-1} = \mathrm{mean}_t\, \delta_{it}",
        "The regression line passes through the means.",
    )
    slope = program.unknown("belief_slope", over=(m.region, m.consumer))
    error = (now - mean) - slope * (last - last_mean)
    program.constrain(
        "belief_slope",
        determines=slope,
        equation=average(error * (last - last_mean)) == _FLOOR * slope,
        latex=r"\sum_t (\delta_{it} - \gamma_{1i} - \gamma_{2i} \delta_{i,t-1}) \delta_{i,t-1} = 0",
        source="(7)",
        meaning="The forecast errors are uncorrelated with what was known.",
    )
    variance = define(
        "belief_variance",
        average(error**2),
        r"\sigma_i^2 = \mathrm{mean}_t (\delta_{it} - \gamma_{1i} - \gamma_{2i} \delta_{i,t-1})^2",
        "The variance of the forecast errors.",
    )
    forecast = grid.mean + mean + slope * (grid.nodes - grid.mean - last_mean)
    next_value = program.define(
        "next_value",
        grid.clamp(forecast + sqrt(variance + _FLOOR) * m.shock_size),
        latex=r"\delta' = \gamma_{1i} + \gamma_{2i} \delta + \sigma_i \nu",
        source="(7)",
        meaning="Next period's inclusive value from each node, kept within the nodes' range.",
    )
    return Beliefs(
        m, slope, next_value, grid.weights(next_value, m.next_state), grid.weights(delta)
    )


# Keeps the regression defined where the inclusive value hardly moves.
_FLOOR = 1e-10
