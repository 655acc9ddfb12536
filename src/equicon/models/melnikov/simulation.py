"""Simulated data: the Moore's law industry of section 4, and bootstrap samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.settings import fraction
from equicon.demand.reweighting import reweighted
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.parameters import by_name
from equicon.estimation.result import Result, estimates_of
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.melnikov.data import Data
from equicon.models.melnikov.data.approximation import Interval
from equicon.models.melnikov.data.choice import logit_shares
from equicon.models.melnikov.data.hazards import hazard_of, in_market
from equicon.models.melnikov.estimation.adoption import quality_paths, solve_threshold
from equicon.models.melnikov.estimation.inference import lags
from equicon.models.melnikov.spec import PARAMETERS, Spec, given_dynamics
from equicon.program import Array

_TASTES = {"x": 1.0, "prices": -1.0, "rho": 0.4}
_DYNAMICS = {"discount": 0.9, "breakdown": 0.05, "outside_flow": 0.0, "participation": 0.95}
_PROCESS = {"drift": 0.13, "intercept": 0.12, "persistence": 0.99, "variance": 0.0625}
_PROCESS |= {"ceiling": 20.0, "floor": -6.0}
# The first index lies this far below the value of never buying, where the hazard is about 1%.
_INCEPTION = 4.0
_HOUSEHOLDS, _FIRMS = 1e6, 4


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        periods: The number of periods.
        products: The number of products.
        nests: The number of nests, or 0 for a plain logit.
        progress: The mean of a step in x, which is l of (4.3).
        x_sd: The standard deviation of that step.
        effect_sd: The standard deviation of the product effects.
        error_sd: The standard deviation of the log error in recorded sales.
        growth: The growth of the market in a period.
    """

    periods: int = key(200, least=3)
    products: int = key(3, least=2)
    nests: int = key(0)
    progress: float = 0.1
    x_sd: float = key(0.25)
    effect_sd: float = key(1.0)
    error_sd: float = key(0.02)
    growth: float = key(0.0)


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """Products whose quality x is a random walk, with prices if `price` is not "0".

    The index is then only roughly a random walk, and consumers believe its expected drift and
    variance along the path. For another process, or a given drift or variance, a common term in
    x makes the index follow the process exactly. The same term offsets what prices add to it.
    """
    spec = empty.spec
    design = _design(table)
    truth = _truth(spec, design)
    random, shape = np.random.default_rng(design.seed), (design.periods, design.products)
    period, product = (codes.ravel() for codes in np.indices(shape))
    nests = period * design.nests + product % design.nests if design.nests else None
    effect = design.effect_sd * random.standard_normal(design.products)
    cost = random.standard_normal(len(period))
    prices = 2 * np.exp(0.2 * cost)
    rest, paid = (effect - effect.mean())[product], truth.get("prices", 0.0) * prices

    def draw_steps() -> Array:
        return random.normal(design.progress, design.x_sd, shape)

    def market(x: Array, paid: Array | float = 0.0) -> tuple[Array, Array]:
        return logit_shares(truth["x"] * x + rest + paid, period, nests, truth.get("rho", 0.0))

    x = draw_steps().cumsum(axis=0).ravel()
    (relative, priced_index), free_index = market(x, paid), market(x)[1]
    inception = truth["outside_flow"] / (1 - truth["discount"]) - _INCEPTION
    named = {*spec.fixed, *design.truth}
    if spec.process == "random-walk" and not named & {"drift", "variance"}:
        before = np.roll(x, design.products)
        ahead = np.array([market(before + draw_steps().ravel())[1] for _ in range(200)])
        steps = ahead[:, 1:] - free_index[:-1]
        truth |= {"drift": float(steps.mean()), "variance": float(steps.var())}
        quality = free_index - free_index[0] + inception
    else:
        inception = truth["floor"] + 2 if spec.process == "bounded" else inception
        shocks = random.standard_normal(design.periods - 1)
        quality = quality_paths(spec.process, truth, inception, shocks)
    x = x + (quality - priced_index)[period] / truth["x"]

    size = _HOUSEHOLDS * (1 + design.growth) ** np.arange(design.periods)
    try:
        curve = solve_threshold(spec.process, truth, Interval.around(quality, np.diff(quality)))
    except EquilibriumError as error:
        raise InputError(
            f"[simulation]: the model has no solution at these true values: {error}. "
            "Choose values nearer those of the bundled spec."
        ) from None
    hazard = hazard_of(curve(quality))
    sales = size * hazard * in_market(hazard, size, truth["participation"], truth["breakdown"])
    recorded = np.exp(design.error_sd * random.standard_normal(len(period)))
    frame = pd.DataFrame({"period_ids": period + 1, "product_ids": product + 1, "x": x})
    frame = frame.assign(quantities=sales[period] * relative * recorded, market_size=size[period])
    instruments = []
    if "prices" in truth:
        frame = frame.assign(prices=prices, firm_ids=product % _FIRMS + 1)
        instruments += [cost, cost**2]
    if nests is not None:
        frame["nesting_ids"] = product % design.nests + 1
        instruments.append(np.log(np.bincount(nests, np.exp(x - x.mean())))[nests])
    frame = frame.assign(**{f"demand_instruments{at}": z for at, z in enumerate(instruments)})
    return Simulated({"products": frame}, truth)


def resample(data: Data, fit: Result[Data], random: np.random.Generator) -> Data:
    """Shares are simulated at the estimates, with the signs of ξ and of the errors in sales
    drawn anew, and the shocks to the quality index get random weights.
    """
    assert fit.rows is not None
    panel, values = data.panel, fit.values
    estimates = estimates_of(fit)
    groups = np.arange(len(panel.shares)) if data.clusters is None else data.clusters
    flipped = random.integers(2, size=groups.max() + 1)[groups]
    utility, xi = fit.rows["mean_utility"].to_numpy(), fit.rows["xi"].to_numpy()
    codes, rho, noisy = panel.markets.codes, estimates.get("rho", 0.0), data.choice.noisy
    utility = utility if noisy else utility - 2 * flipped * xi
    relative, quality = logit_shares(utility, codes, data.nests, rho)
    hazard = hazard_of(data.interval.polynomial(values["reservation_value"])(quality))
    size, breakdown = panel.market_size, estimates["breakdown"]
    rate = in_market(hazard, size, values["in_market"], breakdown, data.follows)
    error = data.choice.sales / (values["in_market"] * values["hazard"])
    if data.spec.participation == "first-period":
        # The fit leaves no residual there, so another period lends its own.
        error[~data.follows] = random.choice(error[data.follows], (~data.follows).sum())
    run = np.arange(len(error)) // (lags(len(error)) + 1)
    total = np.minimum(rate * hazard * error ** random.choice([-1, 1], len(error))[run], 0.999)
    if noisy:
        recorded = panel.shares / (data.choice.sales[codes] * relative)
        relative = relative * recorded ** random.choice([-1, 1], len(error))[codes]
        total = np.minimum(total, 0.999 / panel.total(relative))
    frame = panel.table.frame.assign(shares=total[codes] * relative)
    return data.replace(products=reweighted(frame, random))


def _design(table: Mapping[str, Any]) -> Design:
    design = Design.read(table)
    if design.nests == 1 or design.nests >= design.products:
        raise InputError("'simulation.nests' must be 0, or from 2 to one less than the products.")
    return design


def _truth(spec: Spec, design: Design) -> dict[str, float]:
    tastes = ["x", *["prices"] * (spec.price != "0"), *["rho"] * bool(design.nests)]
    names = [*tastes, *PARAMETERS[spec.process], *_DYNAMICS]
    given = by_name(design.truth, names, "simulation.truth")
    values = {**_TASTES, **_PROCESS, **_DYNAMICS, **spec.fixed, **given_dynamics(spec), **given}
    for name in ("discount", "rho", "breakdown", "participation"):
        fraction(values[name], f"The true '{name}'", below_one=name in ("discount", "rho"))
    if values["x"] == 0 or values["variance"] <= 0 or values["ceiling"] <= values["floor"] + 2:
        raise InputError(
            "[simulation.truth]: 'x' must not be zero, 'variance' must be positive, and 'ceiling' "
            "must exceed 'floor' by more than 2."
        )
    return {name: float(values[name]) for name in names}
