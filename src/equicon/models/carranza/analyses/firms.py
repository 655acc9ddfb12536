"""The analyses of Carranza's supply side."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from equicon.data.settings import at_least
from equicon.demand.labels import position
from equicon.errors import InputError
from equicon.estimation.analysis import Analyses, Analysis, Plot
from equicon.estimation.result import Result, estimates_of
from equicon.estimation.run import Estimate
from equicon.models.carranza.analyses.equilibrium import Conditions, IndustryEquilibrium
from equicon.models.carranza.data import Data
from equicon.models.carranza.equations.entry import expected_entry
from equicon.models.carranza.equations.industry import Industry
from equicon.models.carranza.equations.introductions import SHARE_EFFECTS, introduction_program
from equicon.models.carranza.equations.moments import Moments
from equicon.models.carranza.estimation.primitives import industry_of
from equicon.models.carranza.estimation.supply import cost_parameters, sensitivity
from equicon.models.carranza.spec import cost_names
from equicon.program import Array, Parameter, System
from equicon.solvers import Equilibrium, ReducedGradient, optimize

_COLUMNS = ["estimate", "std_error", "without_shares"]
_EQUILIBRIUM = (
    "Each is an equilibrium: firms' beliefs are the autoregression of the inclusive values that "
    "their introductions produce. The baseline is the model's under the observed conditions."
)


def introductions(fit: Result[Data]) -> Analysis:
    """Observed and predicted new products: number, quality, inclusive value (Figures 7 and 8)."""
    data, industry, costs = _supply(fit)
    entrants, (level, slope) = data.entrants, (part[..., 1:] for part in industry.utility)
    quality, chance = expected_entry(industry, costs)
    count = entrants.attempts[..., None] * chance
    seen = np.exp(level[entrants.firm, entrants.period] + slope[entrants.period] * entrants.quality)
    parts = {
        "observed": [
            np.bincount(entrants.period, f, len(slope)) for f in (None, entrants.quality, seen)
        ],
        "predicted": [
            (count * f).sum(axis=(0, 2))
            for f in (1.0, quality, np.exp(level[..., None] + slope[:, None] * quality))
        ],
    }
    table = pd.DataFrame(index=pd.Index(entrants.periods, name="period_ids"))
    for name, (number, total, attraction) in parts.items():
        some = np.where(number > 0, 1.0, np.nan)
        table[name], table[f"{name}_quality"] = number, total / (some * number)
        table[f"{name}_inclusive_value"] = np.log(some * attraction)
    note = "The inclusive value is that of the period's new products, without their shocks."
    plot = Plot(("observed", "predicted"), y_label="New products")
    return Analysis("The leading firms' introductions", table, (note,), plot)


def values(fit: Result[Data], period: int | str | None = None) -> Analysis:
    """What a new product is worth (20) by its quality, and the approximation (33) (Figure 6).

    Args:
        fit: A converged fit.
        period: When it is introduced, by default in the middle of the data.
    """
    data, industry, _ = _supply(fit)
    periods = data.panel.markets.labels
    at, firm = _position(period, periods, "period", len(periods) // 2), _middle_firm(industry)
    exact, (level, slope) = industry.log_value(industry.grid), industry.value_line
    fitted = level[..., None] + slope[..., None] * industry.grid
    columns = {"value": np.exp(exact[firm, at]), "approximation": np.exp(fitted[firm, at])}
    table = pd.DataFrame(columns, pd.Index(industry.grid, name=data.spec.quality))
    notes = (
        f"Discounted profits of firm {data.entrants.firms[firm]}, whose brand is the median one, "
        f"from a product introduced in period {periods[at]}.",
        f"Over all firms and periods, (33) misses log V by at most "
        f"{np.abs(exact - fitted)[:, 1:].max():.2g}.",
    )
    plot = Plot(tuple(columns), y_label="Value", log_y=True)
    return Analysis("The value of a new product", table, notes, plot)


def life_cycle(
    fit: Result[Data],
    quality: float | None = None,
    period: int | str | None = None,
    firm: int | str | None = None,
) -> Analysis:
    """The price and share of a product after its introduction (Figure 9).

    Args:
        fit: A converged fit.
        quality: Its quality, by default that of a typical new product of its period.
        period: When it is introduced, by default in the second period.
        firm: Its firm, by default the one with the median brand.
    """
    data, industry, _ = _supply(fit)
    entrants, periods = data.entrants, data.panel.markets.labels
    begin = _position(period, periods, "period", 1)
    maker = _position(firm, entrants.firms, "firm", _middle_firm(industry))
    if quality is None:
        quality = float(Moments(industry, entrants).centre[max(begin - 1, 0)])
    columns = {
        "price": industry.prices(np.array(quality), industry.costs)[maker],
        "share": industry.sales(quality)[maker] / industry.size,
    }
    table = pd.DataFrame(columns, pd.Index(periods, name="period_ids"))
    table = table.iloc[begin : begin + data.spec.horizon + 1]
    table = table.join((table / table.iloc[0]).add_prefix("relative_"))
    note = (
        f"A product of firm {entrants.firms[maker]} with {data.spec.quality} = {quality:.4g} and "
        "no shocks, at the estimated costs and inclusive values. Its share is of all households."
    )
    plot = Plot(("relative_price", "relative_share"), y_label="Relative to the first period")
    return Analysis("The life cycle of a product", table, (note,), plot)


def counterfactual(
    fit: Result[Data],
    firms: int = 0,
    like: int | str | None = None,
    costs: float = 1.0,
    market_size: float = 1.0,
) -> Analysis:
    """The equilibrium with more firms, or with introduction costs or the market multiplied.

    Args:
        fit: A converged fit.
        firms: How many firms are added.
        like: The firm that they are copies of, by default the one with the median brand.
        costs: What the introduction costs are multiplied by.
        market_size: What the number of households is multiplied by.
    """
    for name, factor in (("costs", costs), ("market_size", market_size)):
        if not 0 < factor < np.inf:
            raise InputError(f"'{name}' is {factor}, but must be a positive factor, such as 2.")
    data, industry, market = _market(fit)
    copied = _position(like, data.entrants.firms, "like", _middle_firm(industry))
    conditions = Conditions(at_least(firms, 0, "'firms'"), copied, costs, market_size)
    table = market.equilibrium(conditions).join(
        market.equilibrium(Conditions()).add_prefix("baseline_")
    )
    table["observed_inclusive_value"] = industry.inclusive_value[1:]
    note = (
        f"Introduction costs are multiplied by {costs:g} and the market by {market_size:g}, and "
        f"{firms} firms like firm {data.entrants.firms[copied]} are added."
    )
    plot = Plot(("introductions", "baseline_introductions"), y_label="New products")
    return Analysis("A counterfactual equilibrium", table, (note, _EQUILIBRIUM), plot)


def experiments(fit: Result[Data], firms: int = 30) -> Analysis:
    """The paper's six counterfactual equilibria (Tables 8 and 9).

    Args:
        fit: A converged fit.
        firms: How many strong or weak firms are added.
    """
    data, industry, market = _market(fit)
    at_least(firms, 0, "'firms'")
    best, worst = int(industry.brands.argmax()), int(industry.brands.argmin())
    cases = {
        "baseline": Conditions(),
        "more strong firms": Conditions(firms, best),
        "more weak firms": Conditions(firms, worst),
        "costs halved": Conditions(costs=0.5),
        "costs doubled": Conditions(costs=2.0),
        "market halved": Conditions(market_size=0.5),
        "market doubled": Conditions(market_size=2.0),
    }
    table = pd.concat(
        {name: market.equilibrium(case) for name, case in cases.items()}, names=["case"]
    )
    note = (
        f"The {firms} added firms are like firm {data.entrants.firms[best]}, which has the best "
        f"brand, or like firm {data.entrants.firms[worst]}, which has the worst."
    )
    plot = Plot(("introductions",), y_label="New products", log_y=True)
    return Analysis("Counterfactual equilibria", table, (note, _EQUILIBRIUM), plot)


def share_test(fit: Result[Data]) -> Analysis:
    """Whether a firm's share of sales bears on its introductions, as it should not (40)."""
    data, industry, costs = _supply(fit)
    moments, entrants = Moments(industry, data.entrants, with_shares=True), data.entrants
    level, slope = (part[entrants.firm, entrants.period + 1] for part in industry.value_line)
    size = float(np.exp(np.median(level + slope * entrants.quality)))
    parameters = [replace(p, start=costs[p.name]) for p in cost_parameters(data, moments)]
    for power, name in enumerate(SHARE_EFFECTS, 1):
        parameters.append(Parameter(name, 0.0, scale=size / entrants.shares.max() ** power / 4))
    system = System(introduction_program(moments, parameters))
    equilibrium = Equilibrium(system)
    point = equilibrium.solve(system.start())
    _, moves, noise = sensitivity(moments, ReducedGradient(equilibrium.linearize(point), point))
    test = chi_square_test("score", moves[-2:] @ moments.errors(costs).ravel(), noise[-2:, -2:])

    solution = optimize(system, "nfxp", point.x)
    table = pd.DataFrame(np.nan, pd.Index([*costs, *SHARE_EFFECTS], name="parameter"), _COLUMNS)
    table["without_shares"] = pd.Series(costs)
    if solution.converged and solution.reduced is not None:
        names, _, noise = sensitivity(moments, solution.reduced)
        table["estimate"] = pd.Series(Estimate.of(solution).params)
        table["std_error"] = pd.Series(np.diag(noise) ** 0.5, names)
    else:
        test += f" The model with shares has no estimates: {solution.status}."
    notes = (
        test,
        "zeta_c1 and zeta_c2 add to a product's profit, times its firm's share of sales in the "
        f"period before and its square. A typical new product is worth {size:.3g}.",
        "The test and these standard errors take demand and marginal costs as known.",
    )
    return Analysis("The firm-share test", table, notes)


def chi_square_test(kind: str, gap: Array, covariance: Array) -> str:
    """The test that some estimates' distances from their hypothesised values are all zero."""
    if not np.isfinite(covariance).all():
        return "The data do not identify these parameters, so there is no test."
    statistic = float(gap @ np.linalg.solve(covariance, gap))
    return (
        f"The {kind} statistic is {statistic:.4g} with {len(gap)} degrees of freedom, and its "
        f"p-value is {chdtrc(len(gap), statistic):.3g}."
    )


def _supply(fit: Result[Data]) -> tuple[Data, Industry, dict[str, float]]:
    data, params = fit.data, estimates_of(fit)
    industry = industry_of(data, params, fit.values["mean_utility"])
    return data, industry, {name: params[name] for name in cost_names(data.spec.seasons)}


def _market(fit: Result[Data]) -> tuple[Data, Industry, IndustryEquilibrium]:
    data, industry, _ = _supply(fit)
    utility = fit.values["mean_utility"]
    return data, industry, IndustryEquilibrium(data, industry, estimates_of(fit), utility)


def _middle_firm(industry: Industry) -> int:
    return int(np.argsort(industry.brands)[len(industry.brands) // 2])


def _position(label: object, labels: list[Any], option: str, default: int) -> int:
    return default if label is None else position(labels, label, option)


SUPPLY_ANALYSES: Analyses = {
    "fit": introductions,
    "values": values,
    "life-cycle": life_cycle,
    "counterfactual": counterfactual,
    "experiments": experiments,
    "share-test": share_test,
}
