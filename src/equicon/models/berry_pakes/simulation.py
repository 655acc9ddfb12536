"""The paper's two designs: random markets (section 5.1), and a growing one (section 5.4)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from equicon.data.settings import at_least
from equicon.demand.resampling import drawn_markets
from equicon.demand.simulation import true_values
from equicon.econometrics.linear import demeaned, dependent_columns
from equicon.errors import InputError
from equicon.estimation.result import Result
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.program import Array

_FIRMS = 5
_TRUTH = {"constant": 2.0, "x": 1.0, "sigma[x]": 1.0, "sigma[prices]": 1.0}
# For each year of section 5.4: the number of products, and the least and the most megahertz / 10.
_YEARS = ((75, 2.5, 13.3), (100, 2.5, 20.0), (125, 3.3, 24.0))


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        design: "random" for the paper's section 5.1, or "computers" for its section 5.4, which has
            its own sizes and range of ξ. "crowded" is section 5.1 with prices that are convex in x
            too, so that every product sells even where there are many.
        markets: The number of markets.
        min_products: The fewest products in a market.
        max_products: The most products in a market.
        xi_range: Unobserved quality is uniform on plus and minus this.
        least_share: Products that sell less are left out.
        consumers: How many random draws of the horizontal tastes make the shares. By default the
            model's own draws do.
    """

    design: Literal["random", "crowded", "computers"] = "random"
    markets: int = key(20, least=1)
    min_products: int = key(2, least=1)
    max_products: int = key(10, least=1)
    xi_range: float = key(0.5)
    least_share: float = 1e-7
    consumers: int | None = key(None, least=1)


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """Products whose prices are convex in δ, with their exact shares at the true parameters."""
    spec = empty.spec
    design = Design.read(table)
    _check(design, table)
    random, given = np.random.default_rng(design.seed), {**_TRUTH, **spec.fixed, **design.truth}
    draw = _computers if design.design == "computers" else _random_markets
    with np.errstate(all="ignore"):
        frame = pd.concat(draw(design, given["constant"], given["x"], random), ignore_index=True)
    if frame.empty or not (np.isfinite(frame["prices"]) & (frame["prices"] > 0)).all():
        raise InputError("[simulation.truth] gives no usable prices. Moderate 'constant' and 'x'.")
    if spec.instruments is None:
        frame = frame.drop(columns=_collinear(frame, "market_ids" in (spec.absorb or "")))
    frame["shares"] = 0.1 / frame.groupby("market_ids")["x"].transform("size")
    fixed = {name: value for name, value in spec.fixed.items() if name != "logit_scale"}
    exact = {"inversion": "newton", "logit_scale": None, "start": {}, "bounds": {}, "fixed": fixed}
    xi = frame.pop("xi").to_numpy()
    blank = empty.replace(products=frame, **exact)
    truth = true_values(blank, design.truth, _TRUTH)
    theta = np.array([truth[parameter.name] for parameter in blank.nonlinear_parameters])
    if not theta[-1] > 0:
        raise InputError("[simulation.truth]: the sigma of price must be positive.")
    delta = blank.linear_terms.matrix @ [truth[name] for name in blank.linear_terms.names] + xi
    shares = np.zeros(len(frame))
    for market in blank.markets:
        if design.consumers is not None:
            # Correlated tastes share their nodes.
            nodes, at = np.unique([taste.trait for taste in blank.tastes], return_inverse=True)
            traits = random.standard_normal((design.consumers, len(nodes)))[:, at]
            market = replace(market, traits=traits, weights=np.full(len(traits), 1 / len(traits)))
        # Leaving a product out can only add to the others' shares, so twice is enough.
        for _ in range(2):
            found = Envelope(market, np.r_[0.0, delta[market.rows]], theta).shares[1:]
            shares[market.rows] = found
            columns = blank.prices, shares, blank.taste_terms, market.traits, market.weights
            market = Market.of(market.rows[found >= design.least_share], *columns)
            if len(market) == 1:
                raise InputError("[simulation]: a market sells nothing. Raise the true 'constant'.")
    products = frame.assign(shares=shares)[shares >= design.least_share].reset_index(drop=True)
    products.attrs["left_out"] = len(frame) - len(products)
    return Simulated({"products": products}, truth, own_draws=design.consumers is None)


def resample(data: Data, fit: Result, random: np.random.Generator) -> Data:
    """Whole markets are drawn with replacement.

    New errors will not do: with another ξ at its old price, a product often sells nothing.
    """
    return drawn_markets(data, random)


def _collinear(frame: pd.DataFrame, market_effects: bool) -> list[str]:
    """The design's instruments that add nothing, such as a size that all markets share."""
    columns = frame[["x"]].join(frame.filter(like="demand_instruments"))
    groups = pd.factorize(frame["market_ids"] * market_effects)[0]
    matrix = columns.to_numpy(float)
    dependent = dependent_columns(demeaned(matrix, [groups]), np.linalg.norm(matrix, axis=0))
    return [columns.columns[at] for at in dependent if at]


def _check(design: Design, table: Mapping[str, Any]) -> None:
    at_least(design.max_products, design.min_products, "'simulation.max_products'")
    if not 1e-12 <= design.least_share < 1:
        raise InputError("'simulation.least_share' must lie between 1e-12 and 1.")
    unused = [
        name for name in ("markets", "min_products", "max_products", "xi_range") if name in table
    ]
    if design.design == "computers" and unused:
        raise InputError(f"The design \"computers\" fixes 'simulation.{unused[0]}'. Leave it out.")


def _random_markets(
    design: Design, constant: float, slope: float, random: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Section 5.1, with the instruments of section 5.3.1 and two more."""
    for market in range(design.markets):
        size = int(random.integers(design.min_products, design.max_products + 1))
        x = 2 * random.random(size) + 0.5 * random.random()
        xi = random.uniform(-design.xi_range, design.xi_range, size)
        distances = np.abs(x[:, None] - x) + np.diag(np.full(size, 2.0))
        instruments = [x**2, x.mean(), distances.min(axis=1), x * x.mean(), size]
        prices = np.exp(constant + slope * x + xi) / 20
        if design.design == "crowded":
            # At the paper's prices each product is best for a consumer whose taste is exactly
            # average, and of many products some suit no draw. Now that taste differs by product.
            prices *= np.exp((x - 1.25) ** 2 / 2)
        yield _frame(market, x, xi, prices, instruments)


def _computers(
    design: Design, constant: float, slope: float, random: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Section 5.4. The range of ξ is cut on both sides where δ, and so (40), would be negative."""
    for year, (size, least, most) in enumerate(_YEARS):
        x = random.uniform(least, most, size)
        xi = np.minimum(most - least, constant + slope * x) * random.uniform(-1, 1, size)
        prices = 0.7**year * (constant + slope * x + xi) ** 1.1
        instruments = [(year == later) * z for later in (1, 2) for z in (1.0, x)]
        yield _frame(year, x, xi, prices, instruments)


def _frame(market: int, x: Array, xi: Array, prices: Array, instruments: list[Any]) -> pd.DataFrame:
    columns = {"market_ids": market + 1, "product_ids": np.arange(len(x)) + 1}
    columns |= {"firm_ids": np.arange(len(x)) % _FIRMS + 1, "shares": 0.0}
    excluded = {f"demand_instruments{at}": z for at, z in enumerate(instruments)}
    return pd.DataFrame({**columns, "prices": prices, "x": x, **excluded, "xi": xi})
