"""What consumers expect of the inclusive value: the AR(1) of equation (7), and its alternatives.

The names of the unknowns begin with `belief_` for coefficients and `value_` for the nodes, so a
counterfactual can hold them fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equicon.econometrics.integration import gauss_hermite
from equicon.econometrics.interpolation import Grid, cardinal_polynomials, normal_nodes
from equicon.models.gowrisankaran_rysman.equations.market import Market
from equicon.program import Expression, Index, data, first, polynomials, sqrt

Operator = Callable[[Expression], Expression]

# Keeps a regression defined where its regressor hardly moves.
_FLOOR = 1e-10


def _same(values: Expression) -> Expression:
    return values


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Takes functions of the consumer's state to next period's state, or to the observed one."""

    #: Who holds the beliefs, and the states at which their value functions are kept.
    holders: tuple[Index, ...]
    states: tuple[Index, ...]
    #: Next period's inclusive value, from each state after each shock.
    next_value: Expression
    #: Some values at next period's state.
    ahead: Operator = _same
    #: Their expectation over the shocks.
    expect: Operator = _same
    #: Some values at each period's observed state.
    now: Operator = _same


def beliefs_about(m: Market, delta: Expression) -> Beliefs:
    """The beliefs of the market's `process`."""
    process, period = m.scenario.process, m.period
    if process == "no-improvement":
        return Beliefs((m.consumer,), (period,), delta)
    if process == "perfect-foresight":
        # The last period is its own next one: the market stays as it is then.
        return Beliefs((m.consumer,), (period,), delta.next(period), lambda v: v.next(period))
    fit = _Regression(m, delta)
    if m.markets.season_parameters:
        return _seasonal(fit)
    return _with_products(fit) if process == "products" else _autoregression(fit)


class _Regression:
    """The parts of a regression on last period, for each consumer, and the nodes in δ."""

    def __init__(self, m: Market, delta: Expression) -> None:
        self.m, self._delta, markets = m, delta, m.markets
        self.season = Index("season", markets.seasons.labels if markets.season_parameters else 1)
        self.state = Index("state", markets.spec.value_nodes)
        self.count = Index("count", markets.spec.shock_nodes // 2 + 1)
        self.shock = Index("shock", markets.spec.shock_nodes)
        self.next_state = self.state.alias("next_state")
        margins = markets.spec.value_reach / 6, markets.spec.value_reach
        self.grid = Grid(m.program, "value", r"\delta", delta, m.period, self.state, margins)
        #: The inclusive value and its nodes, measured from its mean.
        self.value, self.nodes = delta - self.grid.mean, self.grid.nodes - self.grid.mean
        self.later = 1 - first(m.period)
        for name, end in (("lowest_node", 0), ("highest_node", -1)):
            m.program.outputs[name] = self.grid.nodes.at(self.state, end)

    def average(self, values: Expression, among: Expression | None = None) -> Expression:
        """The mean over the periods that have one before them, or over some of those."""
        counted = self.later if among is None else self.later * among
        return (values * (counted / counted.sum(self.m.period))).sum(self.m.period)

    def define(self, name: str, value: Expression, latex: str, meaning: str) -> Expression:
        """A coefficient that has a closed form."""
        name = f"belief_{name}"
        return self.m.program.define(name, value, latex=latex, source="(7)", meaning=meaning)

    def means(self, among: Expression | None = None) -> tuple[Expression, Expression]:
        """The means of last period's inclusive value and of this period's."""
        return self.define(
            "origin",
            self.average(self.value.previous(self.m.period), among),
            r"\bar\delta_{i,-1} = \mathrm{mean}_t\, \delta_{i,t-1}",
            "The mean of the regressor.",
        ), self.define(
            "level",
            self.average(self.value, among),
            r"\gamma_{1i} + \gamma_{2i} \bar\delta_{i,-1} = \mathrm{mean}_t\, \delta_{it}",
            "The regression line passes through the means.",
        )

    def slope(
        self, name: str, y: Expression, x: Expression, symbols: tuple[str, str, str]
    ) -> tuple[Expression, Expression]:
        """The slope of y on x, both centred, and the residual. `symbols` are y, slope and x."""
        m, (left, coefficient, right) = self.m, symbols
        slope = m.program.unknown(f"belief_{name}", over=(m.region, m.consumer))
        residual = y - slope * x
        m.program.constrain(
            f"belief_{name}",
            determines=slope,
            equation=self.average(residual * x) == _FLOOR * slope,
            latex=rf"\mathrm{{cov}}_t ({left} - {coefficient} {right},\, {right}) = 0",
            source="(7)",
            meaning="The regression's errors are uncorrelated with its regressor.",
        )
        return slope, residual

    def spread(self, name: str, error: Expression, symbol: str) -> Expression:
        """The standard deviation of a regression's errors."""
        latex = rf"\sigma_{{{symbol} i}}^2 = \mathrm{{mean}}_t\, {symbol}_{{it}}^2"
        meaning = "The variance of the regression's errors."
        return sqrt(self.define(name, self.average(error**2), latex, meaning) + _FLOOR)

    def shocks(self, error: Expression) -> Expression:
        """The nodes of a normal shock that is as large as the past forecast errors."""
        return self.spread("variance", error, r"\nu") * normal_nodes(self.shock)[1]

    def beliefs(self, outcome: Expression) -> Beliefs:
        """The belief that each node and shock lead to this δ, measured from its mean."""
        m, grid, state, following = self.m, self.grid, self.state, self.next_state
        chance, _ = normal_nodes(self.shock)
        next_value = m.program.define(
            "next_value",
            grid.clamp(grid.mean + outcome),
            latex=r"\delta' = \gamma_{1i} + \gamma_{2i} \delta + \nu",
            source="(7)",
            meaning="Next period's inclusive value from each node, kept within the nodes' range.",
        )
        later, observed = grid.weights(next_value, following), grid.weights(self._delta)
        return Beliefs(
            (m.region, m.consumer),
            (state,),
            next_value,
            ahead=lambda values: (values.at(state, following) * later).sum(following),
            expect=lambda values: (chance * values).sum(self.shock),
            now=lambda values: (values * observed).sum(state),
        )


_AR1 = r"\delta_{it}", r"\gamma_{2i}", r"\delta_{i,t-1}"


def _autoregression(fit: _Regression) -> Beliefs:
    """Equation (7): δ′ = γ1 + γ2 δ + ν, fitted to each consumer's own path."""
    origin, level = fit.means()
    last = fit.value.previous(fit.m.period) - origin
    slope, error = fit.slope("slope", fit.value - level, last, _AR1)
    return fit.beliefs(level + slope * (fit.nodes - origin) + fit.shocks(error))


def _seasonal(fit: _Regression) -> Beliefs:
    """Equation (7) with a constant for each season, which is then a state too (section III)."""
    season, period, seasons = fit.season, fit.m.period, fit.m.markets.seasons
    current, following = data(seasons.codes, period), data(seasons.following, season)
    dummies = data(seasons.dummies, (period, season))
    origin, level = fit.means(among=dummies)
    last = fit.value.previous(period) - origin.at(season, current)
    slope, error = fit.slope("slope", fit.value - level.at(season, current), last, _AR1)
    forecast = level.at(season, following) + slope * (fit.nodes - origin.at(season, following))
    plain = fit.beliefs(forecast + fit.shocks(error))
    return Beliefs(
        plain.holders,
        (season, *plain.states),
        plain.next_value,
        ahead=lambda values: plain.ahead(values.at(season, following)),
        expect=plain.expect,
        now=lambda values: plain.now(values.at(season, current)),
    )


def _with_products(fit: _Regression) -> Beliefs:
    """δ and log J, each regressed on the last values of both (Table 2, column 1).

    The two trend together. So the second state is z, the part of log J that δ does not explain,
    standardised. That is the same information, and it needs only a few nodes.
    """
    m, period, count = fit.m, fit.m.period, fit.count
    origin, level = fit.means()
    known, nodes = fit.value - origin, fit.nodes - origin
    last = known.previous(period)
    logs = data(np.log(m.markets.panel.total(m.scenario.on_sale)), period)
    log_count = logs - fit.average(logs.previous(period))
    symbols = r"\ln J_{t-1}", "a_i", _AR1[2]
    loading, rest = fit.slope("count_loading", log_count.previous(period), last, symbols)
    z = (log_count - loading * known) / fit.spread("count_scale", rest, "u")
    last_z, (_, z_nodes) = z.previous(period), normal_nodes(count)

    slope, error = fit.slope("slope", fit.value - level, last, _AR1)
    lift, error = fit.slope("count_effect", error, last_z, (_AR1[0], r"\gamma_{3i}", "z_{i,t-1}"))
    shock = fit.shocks(error)
    plain = fit.beliefs(level + slope * nodes + lift * z_nodes + shock)

    latex = r"\bar z_i = \mathrm{mean}_t\, z_{it}"
    next_z = fit.define("count_level", fit.average(z), latex, "The mean of the second state.")
    surprise, other_shock = z - next_z, Index("count_shock", len(count) - 1)
    for name, x, at_nodes, symbol in (
        ("count_on_value", last, nodes, _AR1[2]),
        ("count_persistence", last_z, z_nodes, "z_{i,t-1}"),
        ("count_on_shock", error, shock, r"\nu_{it}"),
    ):
        coefficient, surprise = fit.slope(name, surprise, x, ("z_{it}", "b_i", symbol))
        next_z = next_z + coefficient * at_nodes
    chance, size = normal_nodes(other_shock)
    next_z = m.program.define(
        "next_count",
        next_z + fit.spread("count_variance", surprise, r"\eta") * size,
        latex=r"z' = b_{0i} + b_{1i} \delta + b_{2i} z + b_{3i} \nu + \eta",
        source="footnote 28",
        meaning="Next period's second state: the log number of products, net of δ.",
    )
    following = count.alias("next_count")
    cardinal = cardinal_polynomials(gauss_hermite(len(count))[1][:, 0])
    later, observed = polynomials(next_z, cardinal, following), polynomials(z, cardinal, count)
    return Beliefs(
        plain.holders,
        (*plain.states, count),
        plain.next_value,
        ahead=lambda values: (plain.ahead(values.at(count, following)) * later).sum(following),
        expect=lambda values: plain.expect((chance * values).sum(other_shock)),
        now=lambda values: (plain.now(values) * observed).sum(count),
    )
