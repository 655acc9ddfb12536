"""The Bellman equation, likelihood and elasticities against brute force and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from references.storable_goods import FineGrid, Household, autoregression

import equicon
from equicon.models.hendel_nevo.analyses.prices import elasticity_table
from equicon.models.hendel_nevo.demand import StorableDemand
from equicon.models.hendel_nevo.equations.bellman import bellman_map, solve_bellman
from equicon.models.hendel_nevo.equations.likelihood import by_visit
from equicon.models.hendel_nevo.equations.paths import draw_path
from equicon.models.hendel_nevo.estimation.inference import slopes
from equicon.program import System
from equicon.solvers import Equilibrium, ReducedGradient
from equicon.solvers.ipopt.nlp import Nlp


@pytest.fixture(scope="module")
def model():
    """Stores differ in price, so that inclusive values persist and beliefs matter."""
    design = {"households": 16, "periods": 50, "types": 1, "brands": 3, "sizes": 2}
    simulated = equicon.HendelNevo(simulation=design)
    products = simulated.tables["products"].frame
    dearness = 1 + 0.5 * np.sin(products["store_ids"] + products["period_ids"] / 5)
    model = simulated.on_same_data(
        products=products.assign(prices=products["prices"] * dearness), fixed={"prices": -0.75}
    )
    assert np.linalg.eigvals(model._data.dynamics.regressions[0].process[1:-1]).real.max() > 0.5
    return model, simulated.truth


def by_week(model, values):
    scanner = model._data.scanner
    spread = np.zeros(
        (len(scanner.households.labels), scanner.periods.max() + 1, *values.shape[1:])
    )
    spread[scanner.households.codes, scanner.periods] = values
    return spread


def brute_force(model, theta, inclusive):
    omega, visited = by_week(model, inclusive), by_week(model, np.ones(len(inclusive))) > 0
    beliefs = autoregression(omega, visited)
    rate = model._data.dynamics.histories[0].visit_rate
    household = Household(*theta[:3], theta[3:], model._data.scanner.volumes, *beliefs, rate)
    solved = FineGrid(household, inclusive.min(axis=0), inclusive.max(axis=0), steps=48, points=5)
    return solved, omega, visited


def test_likelihood_approaches_that_of_the_exact_model(model):
    model, truth = model
    theta = model._data.theta(truth)[0]
    solved, omega, visited = brute_force(model, theta, model._data.dynamics.inclusive)
    choices = by_week(model, model._data.scanner.choice).astype(int)
    exact = [solved.log_likelihood(*own, 10) for own in zip(omega, visited, choices, strict=True)]

    def error(**keys):
        (kind,) = model.on_same_data(**keys)._data.dynamics.types
        owners = kind.history.household[kind.history.counted]
        ours = np.bincount(owners, by_visit(kind, theta, solve_bellman(kind, theta)))
        return np.abs(np.sort(ours) / np.sort(exact) - 1).max()

    coarse, fine = error(), error(inventory_steps=36, smoothing=0.003, shock_nodes=11)
    assert coarse < 0.02
    assert fine < 0.005 < error(inventory_steps=36, smoothing=0.003, price_degree=0)


def test_long_run_elasticity_is_that_of_brute_force_households(model):
    model, truth = model
    demand, brands, scanner = (
        StorableDemand.at(model._data, truth, {}),
        model._data.brands,
        model._data.scanner,
    )
    prices = model.tables["products"].numbers("prices")[scanner.row]
    large = np.array([label.endswith(" 64") for label in scanner.products.labels])
    sold = demand.fitted_shares[large]
    ours = sold @ elasticity_table(demand).to_numpy()[:-1][large][:, large].sum(axis=1) / sold.sum()

    counts = []
    for change in (0.08, -0.08):
        utility = brands.utility - 0.75 * change * prices * large[scanner.products.codes]
        inclusive = brands.within_sizes(utility)[1]
        solved, omega, visited = brute_force(model, model._data.theta(truth)[0], inclusive)
        many = np.tile(omega, (40, 1, 1)), np.tile(visited, (40, 1))
        counts.append((solved.simulate(*many, np.random.default_rng(0))[:, 10:] == 2).sum())
    assert ours == pytest.approx(np.log(counts[0] / counts[1]) / 0.16, rel=0.1)


def test_without_storage_every_horizon_has_the_logit_elasticities(model):
    model, _ = model
    params = dict(zip(model._data.dynamic_names[0], [1.0, 100.0, 0.0, -1.0, -2.0], strict=True))
    demand, scanner = StorableDemand.at(model._data, params, {}), model._data.scanner
    weights, shocks = model._data.dynamics.grid.shocks
    extra = np.array([-1.0, -2.0])[:, None] + np.log1p(scanner.volumes[:, None] / shocks)
    odds = np.exp(model._data.brands.utility[:, None] + extra[scanner.sizes.codes]).reshape(
        -1, 6, len(shocks)
    )
    shares = (odds / (1 + odds.sum(axis=1, keepdims=True)))[model._data.dynamics.counted]
    prices = model.tables["products"].numbers("prices")[scanner.row].reshape(-1, 6)
    moved = -0.75 * prices[model._data.dynamics.counted, :, None] * shares * weights
    slope = np.diag(moved.sum(axis=(0, 2))) - np.einsum("viq,vjq->ij", shares, moved)
    order = np.argsort(scanner.products.codes[:6])
    expected = (slope / (shares @ weights).sum(axis=0)[:, None])[np.ix_(order, order)]
    for each in (StorableDemand.at(model._data, params, {}, "short-run"), demand):
        table = elasticity_table(each)
        np.testing.assert_allclose(table.to_numpy()[:-1], expected, rtol=1e-4)


def test_forecast_is_the_mean_of_simulated_paths_and_volume_is_conserved(model):
    model, truth = model
    demand, data = StorableDemand.at(model._data, truth, {}), model._data.dynamics.types[0]
    random = np.random.default_rng(0)
    paths = [draw_path(demand.behaviour.policies[0], data, random) for _ in range(15)]
    drawn = np.bincount(np.concatenate([path.choice for path in paths])) / (15 * len(data.choice))
    np.testing.assert_allclose(demand.behaviour.forecasts[0].chances.sum(axis=0), 1.0)
    np.testing.assert_allclose(demand.behaviour.forecasts[0].chances.mean(axis=1), drawn, atol=0.01)
    choice, opening, used = (values[data.history.household == 0] for values in paths[0])
    np.testing.assert_allclose((opening + choice / 2 - used)[:-1], opening[1:], atol=1e-12)
    assert used.min() >= 0


def test_policy_iteration_reaches_the_limit_of_value_iteration(model):
    model, truth = model
    bellman, theta = model._data.dynamics.types[0], model._data.theta(truth)[0]
    value = np.zeros(bellman.shape)
    for _ in range(250):
        value = bellman_map(bellman, theta, value)
    np.testing.assert_allclose(solve_bellman(bellman, theta), value, atol=1e-9)


def test_slopes_in_the_second_step_match_differences(model):
    model, truth = model
    dynamics, theta = model._data.dynamics, model._data.theta(truth)[0]
    bellman = dynamics.types[0]
    found = slopes(bellman, theta, solve_bellman(bellman, theta))
    move = np.random.default_rng(0).standard_normal(bellman.process.shape)

    up, down = (
        replace(
            bellman, process=bellman.process + step * move, visit_rate=bellman.visit_rate + step
        )
        for step in (1e-5, -1e-5)
    )
    high, low = (by_visit(kind, theta, solve_bellman(kind, theta)).sum() for kind in (up, down))
    change = np.vdot(found.projections, up.projections - down.projections)
    assert change == pytest.approx(high - low, rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_hand_written_derivatives_are_those_of_the_algebraic_program(tiny, seed):
    """With several packs, late first visits, and a size that is sometimes not on offer.

    With the second seed, the shock to consumption is estimated too.
    """
    random, (panel, products) = (
        np.random.default_rng(seed),
        (t.frame for t in tiny.tables.values() if not t.has("type_ids")),
    )
    panel = panel.assign(
        quantities=panel["product_ids"].notna() * random.integers(1, 4, len(panel))
    )
    panel = panel[panel["period_ids"] > panel["household_ids"]]
    short = panel[panel["product_ids"].isna() & (panel["period_ids"] % 5 == 0)]
    gone = (products["period_ids"] % 5 == 0) & (products["sizes"] == 32)
    panel = panel.drop(panel.index[panel["period_ids"] % 5 == 0].difference(short.index))
    model = tiny.on_same_data(
        panel=panel, products=products[~gone], linear="1", estimate_shock=bool(seed)
    )
    found = []
    for system in (System(model.program()), System(model.algebraic_program())):
        equilibrium = Equilibrium(system)
        point = equilibrium.solve(system.start())
        found.append(ReducedGradient(equilibrium.linearize(point), point))
    assert found[0].objective == pytest.approx(found[1].objective, rel=1e-11)
    np.testing.assert_allclose(found[0].gradient, found[1].gradient, rtol=1e-7, atol=1e-9)
    scale = np.abs(found[1].hessian).max()
    np.testing.assert_allclose(found[0].hessian, found[1].hessian, atol=1e-5 * scale)


def test_hessian_is_right_along_a_newton_step_from_an_infeasible_point(tiny):
    system, random = System(tiny.program()), np.random.default_rng(0)
    equilibrium = Equilibrium(system)
    nlp = Nlp(equilibrium, equilibrium.solve(system.start()))
    z = nlp.iterate.x[nlp.kept] + 0.01 * random.standard_normal(nlp.size)
    multipliers = random.standard_normal(nlp.rows)

    def dense(pattern, values, rows):
        matrix = np.zeros((rows, nlp.size))
        np.add.at(matrix, (pattern.rows, pattern.columns), values)
        return matrix

    def slope(z):
        return nlp.gradient(z) + multipliers @ dense(
            nlp.jacobian_pattern, nlp.jacobian(z), nlp.rows
        )

    jacobian = dense(nlp.jacobian_pattern, nlp.jacobian(z), nlp.rows)
    step = np.linalg.lstsq(jacobian, -nlp.constraints(z))[0]
    lower = dense(nlp.hessian_pattern, nlp.hessian(z, multipliers, 1.0), nlp.size)
    expected = (slope(z + 1e-4 * step) - slope(z - 1e-4 * step)) / 2e-4
    product = (lower + np.tril(lower, -1).T) @ step
    np.testing.assert_allclose(product, expected, atol=1e-4 * np.abs(expected).max())
