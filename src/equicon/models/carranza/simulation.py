"""A simulated camera industry: firms introduce products and price them, and consumers adopt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from equicon.demand.resampling import has_other_markets, resample
from equicon.demand.reweighting import reweighted
from equicon.demand.simulation import true_shares
from equicon.econometrics.integration import gauss_hermite
from equicon.errors import InputError
from equicon.estimation.parameters import by_name
from equicon.estimation.result import Result
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.carranza.data import Data
from equicon.models.carranza.data.costs import Line
from equicon.models.carranza.equations import equations
from equicon.models.carranza.equations.entry import policy
from equicon.models.carranza.equations.industry import (
    Industry,
    autoregression,
    quality_grid,
    types_of,
)
from equicon.models.carranza.spec import Spec, cost_names, line_names
from equicon.program import Array

_DEMAND = {"resolution": 3.5, "prices": -0.005, "pi1": -0.3, "pi2": -0.36, "pi3": 0.0}
_DEMAND |= {"sigma[resolution]": 0.5}
_COSTS = {"cost_level[resolution]": 6.3, "cost_trend[resolution]": -0.11}
_COSTS |= {"zeta_V": 0.05, "zeta_x": 16.0, "zeta_H": -1.2, "sigma_F0": 1.5, "sigma_F1": 4.0}
_SEASONS = (15.6, 16.4, 15.4, 16.8)
# The households, and the share of them that buys in the first quarter, as in Table 1.
_HOUSEHOLDS, _FIRST_SALES = 1e8, 0.0022
_ROUNDS = 30


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        periods: The number of periods.
        products: The number of products on sale in the first period.
        firms: The number of firms.
        brand_sd: The standard deviation of the firms' brand utility.
        xi_sd: The standard deviation of unobserved quality.
        cost_sd: The standard deviation of a product's cost.
        trend_sd: The standard deviation of the log of the cost of quality around its trend.
    """

    periods: int = key(14, least=4)
    products: int = key(86, least=3)
    firms: int = key(10, least=1)
    brand_sd: float = key(0.8)
    xi_sd: float = key(0.1)
    cost_sd: float = key(30.0)
    trend_sd: float = key(0.04)


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """One history, in which the firms' beliefs (31) are those that the history itself gives."""
    spec = empty.spec
    design = Design.read(table)
    added = {p.name: p.start for change in empty.amendments for p in change.parameters}
    truth = _truth(spec, design, added)
    history = _History(spec, design, truth)
    industry = history.settle()
    frame, utility = history.products(industry)
    # Entry is discrete, so the beliefs that made the history are only close to those that fit it.
    path = pd.Series(utility).groupby(frame["period_ids"]).agg(np.logaddexp.reduce).to_numpy()
    belief = autoregression(path).coefficients.tolist()
    truth |= dict(zip(line_names([]), belief, strict=True), constant=history.constant)

    rule = "halton" if spec.integration == "importance" else spec.integration
    tastes = {name: value for name, value in truth.items() if name in _DEMAND | added}
    blank = empty.replace(
        products=frame,
        integration=rule,
        specification="II",
        quality=None,
        price_coefficient="instruments",
        start={},
        fixed={},
        bounds={},
    )
    values = dict.fromkeys(blank.parameter_names, 0.0) | tastes | blank.held
    terms = blank.linear_terms
    explained = terms.matrix @ [values[name] for name in terms.names]
    frame["shares"] = true_shares(equations, blank, values, utility - explained)
    names = [*blank.parameter_names, *[name for name in truth if spec.quality and _supply(name)]]
    return Simulated({"products": frame}, {name: (values | truth)[name] for name in names})


def reweighted_sample(data: Data, fit: Result[Data], random: np.random.Generator) -> Data:
    """Regions are drawn if there are many. Otherwise shares are simulated with the signs of ξ
    drawn anew, and prices, periods and attempts at new products get random weights.
    """
    sample = resample(equations, data, fit, random)
    if has_other_markets(data, sample):
        return sample
    return sample.replace(products=reweighted(sample.tables["products"].frame, random))


class _History:
    """The draws of one history. A row is a possible product: an initial one, or an attempt."""

    def __init__(self, spec: Spec, design: Design, truth: Mapping[str, float]) -> None:
        random, self._truth = np.random.default_rng(design.seed), truth
        self._time, self._spec = np.arange(design.periods), spec
        attempts = design.firms, design.periods - 1, spec.attempts or 8
        firm, period, _ = (codes.ravel() for codes in np.indices(attempts))
        self._firm = np.r_[np.arange(design.products) % design.firms, firm]
        age = random.integers(spec.horizon + 1, size=design.products)
        launch = np.r_[-age, period + 1][:, None]
        self._alive = (launch <= self._time) & (self._time <= launch + spec.horizon)
        self._initial = np.maximum(random.normal(0.9 - 0.04 * age, 0.25), 0.1)
        self._shocks = random.standard_normal((2, *attempts))
        xi, cost = random.standard_normal((2, *self._alive.shape))
        self._xi, self._cost = design.xi_sd * xi, design.cost_sd * cost
        brands = design.brand_sd * random.standard_normal(design.firms)
        self._brands = brands - brands.mean()
        line = np.array([truth[name] for name in line_names(["resolution"])[:2]])
        self._trend = Line(line, np.zeros((2, 2)), design.trend_sd)
        noise = design.trend_sd * random.standard_normal(design.periods)
        self._eta = np.exp(self._trend(self._time + 1) + noise)
        self.constant = 0.0
        first = np.logaddexp.reduce(self._utility(self._initial)[:, 0])
        self.constant = float(np.log(_FIRST_SALES / (1 - _FIRST_SALES)) / -truth["pi2"] - first)

    def settle(self) -> Industry:
        """Iterate on (41) with these draws. Entry is discrete, so the steps have to shrink."""
        path = np.log(_FIRST_SALES) / -self._truth["pi2"] + 0.4 * self._time
        weights, nodes = (part.ravel() for part in gauss_hermite(9))
        tastes = np.zeros((len(self._brands), 9)), self._truth["sigma[resolution]"] * nodes
        types = types_of(self._truth, weights, nodes, *tastes, 0 * nodes)
        paths = path + types.for_quality[:, None]
        industry = Industry(
            alpha=-self._truth["prices"],
            taste=self._truth["resolution"],
            brands=self.constant + self._brands,
            traits=np.zeros((len(self._brands), 1)),
            chosen=0,
            costs=self._eta[:, None],
            trends=(self._trend,),
            types=types,
            inclusive_values=paths,
            belief=autoregression(path),
            size=np.full(len(path), _HOUSEHOLDS),
            discount=self._spec.discount,
            horizon=self._spec.horizon,
            grid=quality_grid(self._initial),
        )
        for turn in range(_ROUNDS):
            quality, on_sale = self._entry(industry)
            utility = np.where(on_sale, np.exp(self._utility(quality) - path), 0.0)
            found = path + np.log(np.exp(np.outer(types.for_quality, quality)) @ utility)
            paths = paths + (found - paths) * min(0.5, 5 / (turn + 1))
            grid = quality_grid(np.repeat(quality, on_sale.sum(axis=1)))
            industry = replace(industry.believing(paths), grid=grid)
        return industry

    def products(self, industry: Industry) -> tuple[pd.DataFrame, Array]:
        """The table of products, with no shares yet, and their mean utilities."""
        quality, on_sale = self._entry(industry)
        period, row = np.nonzero(on_sale.T)
        x, time, cost = quality[row], period / len(self._time), self._cost[row, period]
        frame = pd.DataFrame(
            {
                "period_ids": period + 1,
                "product_ids": np.unique(row, return_inverse=True)[1] + 1,
                "firm_ids": self._firm[row] + 1,
                "shares": 1e-9,
                "market_size": _HOUSEHOLDS,
                "prices": self._prices(quality)[row, period],
                "resolution": x,
            }
        )
        instruments = [cost, x * self._eta[period], x**2, x * time, x**2 * time, x**3]
        instruments += [time, time**2, time**3, x * time**2]
        frame = frame.assign(**{f"demand_instruments{at}": z for at, z in enumerate(instruments)})
        return frame, self._utility(quality)[row, period]

    def _entry(self, industry: Industry) -> tuple[Array, Array]:
        """Each possible product's quality, and the periods in which it is on sale."""
        with np.errstate(all="ignore"):
            quality, cutoff = policy(industry, self._truth, self._shocks[1])
        enters = np.r_[np.ones(len(self._initial), bool), (self._shocks[0] < cutoff).ravel()]
        on_sale = self._alive & enters[:, None]
        if not np.isfinite(cutoff).all() or not on_sale.any(axis=0).all():
            raise InputError(
                "[simulation]: at these true values firms have no best quality, or a period has "
                "no products. Choose values nearer those of the bundled spec."
            )
        return np.r_[self._initial, quality.ravel()], on_sale

    def _prices(self, quality: Array) -> Array:
        cost = quality[:, None] * self._eta + self._cost[: len(quality)]
        return np.asarray(cost - 1 / self._truth["prices"])

    def _utility(self, quality: Array) -> Array:
        own = self.constant + self._brands[self._firm[: len(quality)]]
        own = own + self._truth["resolution"] * quality
        paid = self._truth["prices"] * self._prices(quality)
        return np.asarray(own[:, None] + paid + self._xi[: len(quality)])


def _truth(spec: Spec, design: Design, added: dict[str, float]) -> dict[str, float]:
    levels = np.resize(_SEASONS, spec.seasons).tolist()
    defaults = _DEMAND | _COSTS | added | dict(zip(cost_names(spec.seasons), levels, strict=False))
    if "resolution" not in spec.random or spec.specification == "I":
        defaults |= {"sigma[resolution]": 0.0, "pi1": 0.0}
    if spec.specification == "IV":
        defaults |= {"pi1": 0.0, "pi2": -1.0}
    fixed = {name: value for name, value in spec.fixed.items() if name in defaults}
    truth = defaults | fixed | by_name(design.truth, defaults, "simulation.truth")
    if max(truth["prices"], truth["pi2"], -truth["sigma_F0"]) >= 0:
        raise InputError(
            "[simulation.truth]: 'prices' and 'pi2' must be negative, and 'sigma_F0' positive."
        )
    return truth


def _supply(name: str) -> bool:
    return name not in _DEMAND and name != "constant"
