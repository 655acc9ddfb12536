"""A simulated camcorder market: models come and go, get better, and fall in price."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.tables.table import Table
from equicon.demand import resampling
from equicon.demand.simulation import (
    blank_survey,
    surveyed,
    true_products,
    true_values,
    with_segments,
)
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.result import Result
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.data.survey import Survey, read_survey
from equicon.models.gowrisankaran_rysman.equations import equations
from equicon.program import Array, System
from equicon.solvers import Equilibrium

# Default true values: those of the characteristics in lifetime utility, and those of the price.
_LASTING = {"constant": 5.0, "x1": 1.0, "x2": 0.5, "sigma[constant]": 2.0, "sigma[x1]": 0.4}
_LASTING |= {"sigma[x2]": 0.4, "log(products)": -0.5}
_ONE_OFF = {"log(prices)": -2.5, "sigma[log(prices)]": 0.2, "prices": -0.03, "sigma[prices]": 0.002}
# Those of log marginal cost, which falls over time.
_COSTS = {"constant": 6.0, "x1": 0.25, "x2": 0.1, "w": 0.2, "trend": -0.9}
# What the last two seasons of a year add to utility or to log sales: the paper's Christmas.
_CHRISTMAS = 0.25, 0.72
# Finer nodes are not needed if they change no share by more than this part of it.
_SAME_SHARES = 0.01


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        periods: The number of periods.
        products: The number of products on sale in the last period. It starts at half of that.
        regions: The number of separate markets.
        firms: The number of firms.
        xi_sd: The standard deviation of unobserved quality, in lifetime utility.
        omega_sd: The standard deviation of unobserved cost, if the model has `costs`.
        growth: The growth of the market in a period.
        seasons: The number of periods in a year, if the model has `seasonality`.
        respondents: The size of a survey of ownership in two periods, or zero for none.
    """

    periods: int = key(60, least=4)
    products: int = key(40, least=2)
    regions: int = key(1, least=1)
    firms: int = key(8, least=1)
    xi_sd: float = key(0.05)
    omega_sd: float = key(0.02)
    growth: float = 0.0
    seasons: int = key(12, least=2)
    respondents: int = key(0)


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """Products, with the shares that the model's consumers give them."""
    spec = empty.spec
    design = Design.read(table)
    if not -1 < design.growth < np.inf:
        raise InputError(f"'simulation.growth' is {design.growth}, but must exceed -1.")
    random = np.random.default_rng(design.seed)
    regions = [_region(design, random).assign(market_ids=r + 1) for r in range(design.regions)]
    frame = pd.concat(regions, ignore_index=True)
    xi = frame.pop("xi").to_numpy()
    if design.regions == 1:
        frame = frame.drop(columns="market_ids")
    peaks = np.r_[np.zeros(design.seasons), _CHRISTMAS][-design.seasons :]
    if spec.seasonality:
        frame["season_ids"] = (frame["period_ids"] - 1) % design.seasons + 1
    if spec.nests is not None:
        frame = with_segments(frame, ["market_ids"] * (design.regions > 1) + ["period_ids"], random)
    omega = np.zeros(len(frame))
    if spec.costs is not None:
        frame = _with_cost_shifters(frame)
        omega = design.omega_sd * random.standard_normal(len(frame))
    rule = "halton" if spec.integration == "importance" else spec.integration
    tables = {"products": frame, **blank_survey(spec.micro_moments)}
    blank = empty.replace(**tables, integration=rule)
    defaults = _ONE_OFF | {name: value * blank.outcome_scale for name, value in _LASTING.items()}
    defaults |= {f"season[{at + 1}]": peak - peaks[0] for at, peak in enumerate(peaks)}
    defaults |= {f"cost[{term}]": value for term, value in _COSTS.items() if spec.log_costs}
    truth = true_values(blank, design.truth, defaults)
    blank, frame = _on_enough_nodes(blank, truth, xi * blank.outcome_scale, omega)
    tables["products"], shares = frame, frame["shares"].to_numpy()
    exact = None if spec.seasonality == "adjusted" else spec.seasonality
    if design.respondents or spec.micro_moments:
        market = blank.replace(**tables, seasonality=exact)
    if spec.micro_moments:
        tables["micro_values"] = surveyed(equations, market, truth, random)
    if design.respondents:
        utility = market.linear_terms.matrix @ [truth[name] for name in blank.linear_terms.names]
        values = {name: np.array(value) for name, value in truth.items()}
        values["mean_utility"] = utility / blank.outcome_scale + xi
        survey = read_survey(Table(_waves(design), "survey"), market.panel)
        tables["survey"] = _asked_again(survey, market, values, random)
    if spec.seasonality == "adjusted":
        raw = shares * np.exp(peaks)[frame["season_ids"] - 1]
        tables["products"] = frame.assign(shares=raw * shares.sum() / raw.sum())
    return Simulated(tables, truth)


def _on_enough_nodes(
    blank: Data, truth: Mapping[str, float], xi: Array, omega: Array
) -> tuple[Data, pd.DataFrame]:
    """The nodes to simulate on, and the products that they give.

    An estimate refines its nodes, so it would miss a truth that had the error of coarse ones.
    """
    frame = true_products(equations, blank, truth, xi, omega)
    with suppress(InputError, EquilibriumError):
        while blank.spec.refinements:
            closer = true_products(equations, finer := blank.finer(), truth, xi, omega)
            if np.allclose(closer["shares"], frame["shares"], rtol=_SAME_SHARES, atol=0):
                break
            blank, frame = finer, closer
    return blank, frame


def resample(data: Data, fit: Result[Data], random: np.random.Generator) -> Data:
    """One bootstrap sample of the products, with any survey asked again."""
    if (survey := data.ownership_survey) is None:
        return resampling.resample(equations, data, fit, random)
    sample = resampling.resample(equations, data.replace(survey=None), fit, random)
    if resampling.has_other_markets(data, sample):
        raise InputError(
            "With this many markets the bootstrap draws whole ones, to which the 'survey' "
            "does not apply. Use the run's own standard errors."
        )
    return sample.replace(survey=_asked_again(survey, sample, fit.values, random))


def _asked_again(
    survey: Survey, data: Data, values: Mapping[str, Array], random: np.random.Generator
) -> pd.DataFrame:
    """The survey asked again, of the model's consumers at these parameters."""
    system = System(equations(data).program)
    x = Equilibrium(system).solve(system.start(values), 1e-8, effort=10).x
    owners = system.evaluate(system.program.outputs["penetration"], x)[survey.periods]
    asked = np.ceil(survey.respondents).astype(int)
    found = random.binomial(asked, np.clip(owners, 0, 1))
    # A wave in which all give the same answer would seem to have no sampling error.
    return survey.table.frame.assign(penetration=np.clip(found, 0.5, asked - 0.5) / asked)


def _with_cost_shifters(frame: pd.DataFrame) -> pd.DataFrame:
    """Products with the columns `w` and `trend`, which are otherwise known only as instruments."""
    own, time, common = (frame[f"demand_instruments{at}"] for at in (0, 5, 7))
    w = own + common / _COSTS["w"]
    return frame.assign(
        w=w, trend=time, supply_instruments0=frame["x1"] ** 2, supply_instruments1=frame["x1"] * w
    )


def _waves(design: Design) -> pd.DataFrame:
    """A blank survey, at the same points of the sample as the paper's."""
    periods = [round(0.4 * design.periods), round(0.9 * design.periods)]
    rows = [(r + 1, t, 0.5, design.respondents) for r in range(design.regions) for t in periods]
    frame = pd.DataFrame(rows, columns=["market_ids", "period_ids", "penetration", "respondents"])
    return frame if design.regions > 1 else frame.drop(columns="market_ids")


def _region(design: Design, random: np.random.Generator) -> pd.DataFrame:
    on_sale: list[tuple[int, int, float, float]] = []
    rows, launched = [], 0
    for month in range(design.periods):
        progress = month / design.periods
        on_sale = [product for product in on_sale if random.random() > 1 / 12]
        while len(on_sale) < max(2, design.products * (1 + progress) / 2):
            launched += 1
            traits = random.normal(progress, 0.6), float(random.random() < 0.2 + 0.4 * progress)
            on_sale.append((launched, int(random.integers(design.firms)) + 1, *traits))
        rows += [(month + 1, *product) for product in on_sale]
    frame = pd.DataFrame(rows, columns=["period_ids", "product_ids", "firm_ids", "x1", "x2"])
    period = frame["period_ids"].to_numpy() - 1
    time, x1, x2 = period / design.periods, frame["x1"].to_numpy(), frame["x2"].to_numpy()
    cost, xi = random.standard_normal((2, len(frame)))
    common = 0.06 * random.standard_normal(design.periods)[period]
    expected = 0.2 * cost + 0.25 * x1 + 0.1 * x2 + common - 0.9 * time
    xi = design.xi_sd * xi
    frame = frame.assign(prices=650 * np.exp(expected + 0.2 * xi), shares=1e-9, xi=xi)
    if design.growth:
        frame["market_size"] = 1e8 * (1 + design.growth) ** period
    instruments = [cost, expected**2, expected * x1, x1**2, expected * time, time, time**2, common]
    return frame.assign(**{f"demand_instruments{at}": z for at, z in enumerate(instruments)})
