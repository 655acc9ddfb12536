"""Markets from known parameters: the equations solved with the mean utilities held."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.micro import sampling_noise
from equicon.demand.consumers import TasteData
from equicon.demand.data import ProductData
from equicon.demand.equations import EquationWriter, gmm_program
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.parameters import by_name
from equicon.program import Array, Program, System
from equicon.program.point import Point
from equicon.solvers import Equilibrium
from equicon.solvers.equilibrium.anderson import Anderson

D = TypeVar("D", bound=ProductData)
_PRICE_STEPS, _PRICE_TOLERANCE = 100, 1e-10


def true_values(
    data: ProductData, given: Mapping[str, float], defaults: Mapping[str, float]
) -> dict[str, float]:
    """A value for every parameter: the given one, its fixed one, or the simulator's default."""
    names = data.parameter_names
    fixed = data.settings.fixed_values(names)
    defaults = {"rho": 0.4} | _taste_defaults(data, defaults)
    values = {**defaults, **fixed, **by_name(given, names, "simulation.truth")}
    if lacking := [name for name in names if name not in values]:
        raise InputError(f"[simulation.truth] needs a value for '{lacking[0]}'.")
    return {name: float(values[name]) for name in names}


def _taste_defaults(data: ProductData, defaults: Mapping[str, float]) -> dict[str, float]:
    """The defaults, with those of lognormal and correlated tastes made from them."""
    found = dict(defaults)
    if not isinstance(data, TasteData):
        return found
    terms = data.random_terms.names
    for at, (mu, _) in data.lognormals.items():
        if size := abs(defaults.get(terms[at], 0.0)):
            sigma = f"sigma[{terms[at]}]"
            found |= {mu.name: np.log(size), sigma: min(defaults.get(sigma, size) / size, 0.5)}
    for taste in data.tastes:
        if taste.trait < taste.term and (spread := found.get(f"sigma[{terms[taste.term]}]")):
            found[taste.parameter.name] = spread / 2
    return found


def solved_at(
    program: Program, data: ProductData, values: Mapping[str, Array], utility: Array
) -> tuple[System, Point]:
    """A model's equilibrium at given mean utilities, whatever the shares, from `values` on."""
    system = System(program)
    x = system.start({**values, "mean_utility": utility / data.outcome_scale})
    return system, Equilibrium(system, hold=["mean_utility"]).solve(x, effort=10)


def true_shares(
    equations: EquationWriter, data: ProductData, truth: Mapping[str, float], xi: Array
) -> Array:
    """The shares at the true parameters, for a model whose outcome is its `mean_utility`."""
    nonlinear = {p.name: truth[p.name] for p in data.nonlinear_parameters}
    fixed = data.replace(fixed={**data.spec.fixed, **nonlinear}, bounds={})
    return _shares(*_true_point(equations(fixed).program, data, truth, xi, {}))


def true_products(
    equations: EquationWriter,
    data: ProductData,
    truth: Mapping[str, float],
    xi: Array,
    omega: Array | float = 0.0,
) -> pd.DataFrame:
    """The products with their shares and, if there is a supply side, with equilibrium prices."""
    frame = data.panel.table.frame
    if not isinstance(data, ChoiceData) or data.firms is None:
        return frame.assign(shares=true_shares(equations, data, truth, xi))
    if len(data.exogenous_costs.names) < len(data.cost_terms.names):
        raise InputError("Prices can be simulated only if all terms of 'costs' are exogenous.")
    costs = data.cost_terms.matrix @ [truth[name] for name in data.cost_terms.names] + omega
    costs = np.exp(costs) if data.spec.log_costs else costs
    market, column, unit = _at_truth(data, truth), data.price_column, data.price_unit
    anderson, prices = Anderson(len(costs)), costs + np.abs(costs).mean() / 2
    values: Mapping[str, Array] = {}
    for _ in range(_PRICE_STEPS):
        market = market.replace(products=frame.assign(**{column: prices}))
        program = gmm_program(equations(market), market, None)
        system, point = _true_point(program, market, truth, xi, values)
        steps = costs - system.evaluate(program.outputs["cost"], point.x)
        if np.abs(steps).max() < _PRICE_TOLERANCE * unit:
            return frame.assign(**{column: prices, "shares": _shares(system, point)})
        values = system.unpack(point.x)
        proposed = unit * anderson.propose((prices + steps) / unit, steps / unit)
        # No firm sells below cost.
        prices = np.maximum(proposed, (prices + costs) / 2)
        if not np.abs(prices).max() < 1e6 * unit:
            break
    raise InputError(
        "[simulation]: no equilibrium prices were found at these true values. Make demand more "
        "elastic, and the sigma of price smaller."
    )


def surveyed(
    equations: EquationWriter,
    data: ChoiceData,
    truth: Mapping[str, float],
    random: np.random.Generator,
) -> pd.DataFrame:
    """The table `micro_values`: the model's means in these markets, with errors of sampling."""
    market = _at_truth(data, truth)
    system = System(gmm_program(equations(market), market, None))
    try:
        x = Equilibrium(system).solve(system.start(), 1e-9, effort=10).x
    except EquilibriumError as error:
        raise InputError(f"The micro moments cannot be simulated: {error}.") from None
    means = system.evaluate(system.program.outputs["micro_means"], x)
    errors = sampling_noise(market, system, x) @ random.standard_normal(len(means))
    return pd.DataFrame({"value": means + errors})


def with_segments(
    frame: pd.DataFrame, market: list[str], random: np.random.Generator
) -> pd.DataFrame:
    """Simulated products with a `segment`, and with instruments for their shares within it."""
    products = frame["product_ids"].to_numpy()
    segment = random.integers(1, 4, products.max() + 1)[products]
    groups = frame.assign(segment=segment).groupby([*market, "segment"])["x1"]
    count = frame.filter(like="demand_instruments").shape[1]
    others = groups.transform("size"), groups.transform("sum") - frame["x1"]
    instruments = {f"demand_instruments{count + at}": z for at, z in enumerate(others)}
    return frame.assign(segment=segment, **instruments)


def blank_survey(entries: object) -> dict[str, pd.DataFrame]:
    """A stand-in for the table `micro_values`, until a simulator has drawn it."""
    if not isinstance(entries, list | tuple) or not entries:
        return {}
    return {"micro_values": pd.DataFrame({"value": np.zeros(len(entries))})}


def _at_truth(data: D, truth: Mapping[str, float]) -> D:
    searched = {p.name: truth[p.name] for p in data.searched_parameters}
    return data.replace(fixed={**data.spec.fixed, **searched}, bounds={})


def _true_point(
    program: Program,
    data: ProductData,
    truth: Mapping[str, float],
    xi: Array,
    values: Mapping[str, Array],
) -> tuple[System, Point]:
    terms = data.linear_terms
    utility = terms.matrix @ [truth[name] for name in terms.names] + xi
    try:
        return solved_at(program, data, values, utility)
    except EquilibriumError as error:
        raise InputError(
            f"[simulation]: the model has no equilibrium at these true values: {error}. "
            "Choose values nearer those of the bundled spec."
        ) from None


def _shares(system: System, point: Point) -> Array:
    shares = system.evaluate(system.program.outputs["shares"], point.x)
    if not (np.isfinite(shares) & (shares > 0)).all():
        raise InputError("[simulation]: some shares are zero at these true values. Moderate them.")
    return shares
