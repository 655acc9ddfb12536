"""Simulated static markets, with prices that respond to costs and to unobserved quality."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from equicon.demand.consumers import agents_table
from equicon.demand.simulation import (
    blank_survey,
    surveyed,
    true_products,
    true_values,
    with_segments,
)
from equicon.econometrics.integration import halton
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.blp.data import Data
from equicon.models.blp.equations import equations

_TRUTH = {"constant": -1.0, "x1": 1.0, "x2": 0.5, "prices": -1.5}
_TRUTH |= {"sigma[constant]": 0.5, "sigma[x1]": 1.0, "sigma[x2]": 0.5, "sigma[prices]": 0.4}
_TRUTH |= {"cost[x1]": 0.15, "cost[x2]": 0.1, "cost[w]": 0.2}
_TRUTH |= {"pi[x1, type2]": 2.0, "pi[prices, type2]": 0.7, "weight[type2]": 0.3}


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        markets: The number of markets.
        products: The mean number of products in a market.
        firms: The number of firms.
        xi_sd: The standard deviation of unobserved quality.
        omega_sd: The standard deviation of unobserved cost, if the model has `costs`.
    """

    markets: int = key(60, least=1)
    products: int = key(20, least=2)
    firms: int = key(5, least=1)
    xi_sd: float = key(0.2)
    omega_sd: float = key(0.05)


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """Markets of unequal size, and agents with an `income` if the model has demographics."""
    spec = empty.spec
    design = Design.read(table)
    random = np.random.default_rng(design.seed)
    sizes = random.integers(design.products // 2, design.products * 3 // 2 + 1, design.markets)
    market = np.repeat(np.arange(design.markets), sizes)
    product = np.concatenate([np.arange(size) for size in sizes])
    x1, x2, cost, xi, level = random.standard_normal((5, len(market)))
    cost, x2, xi = cost + level[market], (x2 > 0).astype(float), design.xi_sd * xi
    expected = 2 * np.exp(0.15 * x1 + 0.1 * x2 + 0.25 * cost)
    frame = pd.DataFrame(
        {
            "market_ids": market + 1,
            "product_ids": product + 1,
            "firm_ids": product % design.firms + 1,
            "shares": 0.5 / sizes[market],
            "prices": expected * np.exp(0.3 * xi),
            "x1": x1,
            "x2": x2,
        }
    )
    instruments = [cost, expected, expected**2, x1**2]
    # With few markets, or with their effects, three means of the market would be collinear.
    has_means = design.markets > 3 and "market_ids" not in (spec.absorb or "")
    for values in (x1, x2, expected):
        means = (np.bincount(market, values) / sizes)[market]
        instruments += [means] * has_means + [values * means] * (design.markets > 1)
    frame = frame.assign(**{f"demand_instruments{at}": z for at, z in enumerate(instruments)})
    if spec.nests is not None:
        frame = with_segments(frame, ["market_ids"], random)
    omega = np.zeros(len(frame))
    if spec.costs is not None:
        frame = frame.assign(w=cost, supply_instruments0=x1**2, supply_instruments1=x1 * cost)
        omega = design.omega_sd * random.standard_normal(len(frame))
    tables = {"products": frame, **blank_survey(spec.micro_moments)}
    if spec.demographics is not None and spec.agents is None:
        weights, nodes = halton(spec.draws, 6, spec.seed)
        agents = agents_table(weights, nodes[:, 1:]).assign(income=nodes[:, 0])
        shifts = random.normal(0, 0.5, design.markets)
        tables["agents"] = pd.concat(
            [agents.assign(market_ids=t + 1, income=nodes[:, 0] + s) for t, s in enumerate(shifts)],
            ignore_index=True,
        )
    rule = "halton" if spec.integration == "importance" else spec.integration
    blank = empty.replace(integration=rule, **tables)
    defaults = _TRUTH | {"cost[constant]": 0.2 if spec.log_costs else 1.5}
    truth = true_values(blank, design.truth, defaults)
    tables["products"] = true_products(equations, blank, truth, xi, omega)
    if spec.micro_moments:
        tables["micro_values"] = surveyed(equations, blank.replace(**tables), truth, random)
    return Simulated(tables, truth)
