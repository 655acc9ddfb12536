"""A simulated detergent panel: stores hold short sales, and households stock up during them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.settings import at_least, fraction
from equicon.data.tables.reading import read_tables
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.parameters import by_name
from equicon.estimation.result import Result
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.data.columns import labels_in
from equicon.models.hendel_nevo.data.scanner import Scanner
from equicon.models.hendel_nevo.equations.bellman import solve_bellman
from equicon.models.hendel_nevo.equations.paths import draw_path
from equicon.models.hendel_nevo.equations.policy import Policy
from equicon.program import Array

# Default true values. Those of brand choice are near column (x) of the paper's Table 4.
_BRAND_CHOICE = {
    "prices": -0.75,
    "log(prices)": -3.0,
    "feature": 1.0,
    "display": 1.2,
    "pi[prices, suburban]": -0.2,
    "pi[prices, large_family]": -0.2,
}


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        households: The number of households.
        periods: The number of weeks.
        types: The number of types: three family sizes in the city, and then three in the suburbs.
        brands: The number of brands.
        sizes: The number of sizes, which are 32, 64 and so on.
        stores: The number of stores.
        visit_rate: A household's chance of a visit in any week.
        loyalty: The standard deviation of a household's own liking for a brand.
    """

    households: int = key(100, least=1)
    periods: int = key(104, least=2)
    types: int = key(2, least=1)
    brands: int = key(5, least=2)
    sizes: int = key(4, least=1)
    stores: int = key(9, least=1)
    visit_rate: float = 0.75
    loyalty: float = 0.0


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """Prices and visits, with the purchases that the model's households make."""
    spec = empty.spec
    design = _checked(Design.read(table))
    random = np.random.default_rng(design.seed)
    products, agents = _products(design, random), _agents(design, random)
    panel = _visits(design, random)
    # Stand-in purchases of every product make data that know all the offers. They are not
    # checked, since nothing is to be estimated from them.
    stand_ins = products["product_ids"].unique()
    at_least(
        len(panel), 2 * max(len(stand_ins), design.households), "The number of simulated visits"
    )
    panel["product_ids"] = np.resize(stand_ins, len(panel))
    tables = {"panel": panel, "products": products, "agents": agents}
    all_brands = replace(spec, consideration_sets=False)
    blank = replace(empty, spec=all_brands, tables=read_tables(tables, {}))
    scanner, brands = blank.scanner, blank.brands

    given = by_name(blank.for_each_type(design.truth), blank.parameter_names, "simulation.truth")
    truth = {name: given.get(name, _BRAND_CHOICE.get(name, 0.0)) for name in brands.names}
    utility = brands.terms() @ np.array(list(truth.values()))
    utility += _tastes(scanner, design, spec.consideration_sets, random)
    dynamics = blank.dynamics_at(brands.within_sizes(utility)[1])
    choice = np.zeros(len(panel), int)
    for kind, names in enumerate(blank.dynamic_names):
        own = dynamics.types[kind]
        mean = dynamics.seen[own.history.visit].mean(axis=0)
        defaults = _usual(kind, scanner.volumes, mean)
        defaults += [spec.shock_median, spec.shock_sd] if spec.estimate_shock else []
        truth |= {name: given.get(name, v) for name, v in zip(names, defaults, strict=True)}
        theta = np.array([truth[name] for name in names])
        if not (np.isfinite(theta).all() and theta[0] > 0):
            raise InputError(f"[simulation.truth]: '{names[0]}' must be positive, and all finite.")
        try:
            with np.errstate(all="ignore"):
                policy = Policy(dynamics.grid, theta, solve_bellman(own, theta))
        except EquilibriumError as error:
            raise InputError(f"[simulation.truth]: {error}. Choose milder values.") from None
        visited = own.history.visited
        choice[own.history.visit[visited]] = draw_path(policy, own, random).choice[visited]

    offers = pd.DataFrame({"visit": scanner.visit, "row": scanner.row})
    offers["utility"] = utility + random.gumbel(size=len(offers))
    offers = offers[choice[scanner.visit] == scanner.sizes.codes + 1]
    best = offers.loc[offers.groupby("visit")["utility"].idxmax()]
    bought = pd.Series(products["product_ids"].to_numpy()[best["row"]], best["visit"].to_numpy())
    return Simulated(tables | {"panel": panel.assign(product_ids=bought)}, truth)


def resample(data: Data, fit: Result, random: np.random.Generator) -> Data:
    """Households are drawn with replacement within their type. Prices stay as they are."""
    scanner, panel = data.scanner, data.tables["panel"].frame
    members = [np.flatnonzero(scanner.types.codes == k) for k in np.unique(scanner.types.codes)]
    drawn = np.concatenate([random.choice(own, len(own)) for own in members])
    rows = panel.groupby(labels_in(data.tables["panel"], "household_ids")).indices
    picks = [rows[scanner.households.labels[at]] for at in drawn]
    new = np.arange(len(drawn))
    owners = np.repeat(new, [len(pick) for pick in picks])
    tables = {"panel": panel.iloc[np.concatenate(picks)].assign(household_ids=owners)}
    if "agents" in data.tables:
        agents = data.tables["agents"].frame.iloc[scanner.agent_rows[drawn]]
        tables["agents"] = agents.assign(household_ids=new)
    return data.replace(**{k: t.reset_index(drop=True) for k, t in tables.items()})


def _checked(design: Design) -> Design:
    at_least(design.households, design.types, "'simulation.households'")
    if not fraction(design.visit_rate, "'simulation.visit_rate'"):
        raise InputError("'simulation.visit_rate' is 0, so nobody shops. Raise it.")
    if design.brands > 26 or design.sizes > 8 or not 0 <= design.loyalty < np.inf:
        raise InputError("[simulation] takes up to 26 brands, 8 sizes, and a loyalty of 0 or more.")
    return design


def _usual(kind: int, volumes: Array, inclusive: Array) -> list[float]:
    """Larger families use more and store more cheaply. Every second size sells well."""
    family, suburban = kind % 3, kind // 3 % 2
    consumption = 2.5 + 0.4 * family
    storage = 0.4 - 0.05 * family - 0.1 * suburban
    popular = np.where(np.arange(len(volumes)) % 2, 0.5, -0.8) - np.log(len(volumes) / 4)
    effects = popular - 2.8 - 7.8 * volumes - inclusive
    return [round(float(v), 2) for v in (consumption, storage, 0.6 * storage, *effects)]


def _tastes(scanner: Scanner, design: Design, sets: bool, random: np.random.Generator) -> Array:
    """Each offer's brand effects. With `sets`, a household considers only two brands."""
    shape = design.households, design.brands
    liking = design.loyalty * random.standard_normal(shape)
    considered = random.random(shape).argsort(axis=1) < 2
    considered |= not sets
    # The estimator gives a household's effects a mean of zero, so the truth has that mean too.
    liking -= liking.mean(axis=1, keepdims=True, where=considered)
    owner, brand = scanner.households.codes[scanner.visit], scanner.brands.codes
    quality = np.linspace(0.8, -0.8, design.brands)[brand] * scanner.volumes[scanner.sizes.codes]
    return np.asarray(quality + np.where(considered, liking, -np.inf)[owner, brand])


def _products(design: Design, random: np.random.Generator) -> pd.DataFrame:
    shape = design.periods, design.stores, design.brands, design.sizes
    period, store, brand, size = np.indices(shape).reshape(4, -1)
    # A store puts a brand on sale for one week, every four to nine weeks, in most of its sizes.
    weeks = random.integers(4, 10, shape[:3]).cumsum(axis=0) - random.integers(4, 10, shape[1:3])
    sale = (weeks[:, None] == np.arange(design.periods)[:, None, None]).any(axis=0)
    on_sale = sale[period, store, brand] & (random.random(len(period)) < 0.8)
    ounces = 32 * (size + 1)
    level = np.linspace(0.15, -0.15, design.brands)[brand]
    level += 0.03 * random.standard_normal(shape[1:])[store, brand, size]
    discount = on_sale * random.uniform(0.1, 0.4, len(on_sale))
    names = np.array(list(ascii_uppercase))[brand]
    return pd.DataFrame(
        {
            "period_ids": period + 1,
            "store_ids": store + 1,
            "product_ids": [f"{name} {volume}" for name, volume in zip(names, ounces, strict=True)],
            "brand_ids": names,
            "firm_ids": brand // 2 + 1,
            "sizes": ounces,
            "prices": np.round(2.2 * (size + 1) ** 0.8 * np.exp(level) * (1 - discount), 2),
            "feature": (random.random(len(on_sale)) < np.where(on_sale, 0.2, 0.005)).astype(int),
            "display": (random.random(len(on_sale)) < np.where(on_sale, 0.2, 0.04)).astype(int),
        }
    )


def _agents(design: Design, random: np.random.Generator) -> pd.DataFrame:
    kind = np.arange(design.households) % design.types
    # With too few types for a trait to vary among them, it varies within them.
    coins = random.integers(2, size=(2, design.households))
    return pd.DataFrame(
        {
            "household_ids": np.arange(design.households) + 1,
            "type_ids": kind + 1,
            "suburban": kind // 3 % 2 if design.types > 3 else coins[0],
            "large_family": (kind % 3 == 2).astype(int) if design.types > 2 else coins[1],
        }
    )


def _visits(design: Design, random: np.random.Generator) -> pd.DataFrame:
    """Each household shops in the first week, and mostly at one store."""
    shape = design.households, design.periods
    visits = random.random(shape) < design.visit_rate
    visits[:, 0] = True
    usual = random.integers(design.stores, size=(design.households, 1))
    stores = np.where(random.random(shape) < 0.85, usual, (usual + 1) % design.stores)
    household, period = np.nonzero(visits)
    columns = {"household_ids": household, "period_ids": period, "store_ids": stores[visits]}
    return pd.DataFrame(columns) + 1
