"""Estimation, its refusals, the simulator and the analyses."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from references import pure_characteristics as reference
from support import assert_derivatives_match_finite_differences, assert_recovers_truth

import equicon
from equicon.errors import InputError
from equicon.models.berry_pakes.equations import equations
from equicon.models.berry_pakes.estimation.kinks import AT_KINK
from equicon.program import System
from equicon.solvers import Equilibrium

KEYS = {"linear": "1 + x", "random": "0 + x", "draws": 60, "steps": 1}


@pytest.fixture(scope="module")
def model():
    return equicon.BerryPakes(**KEYS, simulation={"markets": 10, "xi_range": 0.2})


@pytest.fixture(scope="module")
def fit(model):
    return model.estimate()


@pytest.fixture
def products(model):
    return model.tables["products"].frame.copy()


def shares_by_the_letter(fit, rows, prices):
    agents, params = fit.data.population, fit.params["estimate"]
    tastes = params["sigma[x]"] * np.outer(agents.nodes[0], rows["x"])
    delta = fit.rows.loc[rows.index, "mean_utility"].to_numpy()
    return reference.shares(delta, prices, tastes, agents.weights[0], params["sigma[prices]"])


@pytest.mark.parametrize("case", ["pure-small", "pure-large"])
def test_acceptance_cases(shared, case):
    comparison = equicon.from_spec(shared / "cases" / case / "spec.toml").compare()
    assert comparison.agree
    expected = json.loads((shared / "cases" / case / "expected.json").read_text())["estimates"]
    for name, (value, tolerance) in expected.items():
        np.testing.assert_allclose(comparison.params.loc[name], value, atol=tolerance)


def test_both_methods_recover_the_truth(model, fit):
    assert_recovers_truth(fit, model.truth)
    np.testing.assert_allclose(model.estimate("nfxp").params, fit.params, rtol=1e-5)


def test_the_solution_satisfies_the_unsmoothed_equations(fit, products):
    assert fit.details["log_share_error"] < 1e-10
    for _, rows in products.groupby("market_ids"):
        found = shares_by_the_letter(fit, rows, rows["prices"])
        np.testing.assert_allclose(found, rows["shares"], rtol=1e-8)


def test_a_minimum_on_a_kink_is_one():
    sizes = {"markets": 3, "min_products": 30, "max_products": 40, "xi_range": 1.5}
    model = equicon.BerryPakes(**KEYS, simulation=sizes | {"seed": 1})
    comparison = model.compare()
    assert comparison.agree
    assert comparison.mpec.status == AT_KINK
    system, x = comparison.mpec.solved
    equilibrium, lowest = Equilibrium(system), system.objective(system.point(x))
    for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False):
        moved = x.copy()
        moved[system.free] += 1e-4 * np.array([np.cos(angle), np.sin(angle)])
        assert system.objective(equilibrium.solve(moved)) > lowest - 1e-9


def test_a_sigma_that_ends_at_zero_leaves_the_vertical_models_errors():
    model = equicon.from_spec("pure-small", simulation={"markets": 20, "seed": 32})
    fit, vertical = model.estimate("nfxp"), model.on_same_data(random="0", start={}).estimate()
    np.testing.assert_allclose(fit.params.drop("sigma[x]"), vertical.params, rtol=1e-4)
    assert fit.params.loc["sigma[x]", "estimate"] == 0


@pytest.mark.parametrize("keys", [{}, {"inversion": "contraction"}])
def test_derivatives(products, keys):
    few = products[products["market_ids"] <= 5]
    model = equicon.BerryPakes(few, **KEYS | {"random": "1 + x"}, **keys)
    assert_derivatives_match_finite_differences(model.program(), noise=1e-7)


def test_row_order_and_units_of_price_do_not_matter(fit, products):
    changed = products.assign(prices=1000 * products["prices"]).sample(frac=1, random_state=0)
    other = equicon.BerryPakes(changed, **KEYS).estimate("nfxp")
    expected = fit.params.mul([1000, 1000, 1000, 1], axis=0)
    np.testing.assert_allclose(other.params["estimate"], expected["estimate"], rtol=1e-3)
    np.testing.assert_allclose(other.rows["xi"], 1000 * fit.rows.loc[changed.index, "xi"], atol=1)


def test_the_vertical_model_in_two_steps():
    model = equicon.BerryPakes(linear="1 + x", simulation={"markets": 30})
    comparison = model.compare()
    assert comparison.agree
    assert list(comparison.params.index) == ["constant", "x", "sigma[prices]"]
    assert_recovers_truth(comparison.mpec, model.truth)


def test_tied_prices_that_differ_horizontally(products):
    tied = products.assign(prices=np.ceil(2 * products["prices"]) / 2)
    assert tied.duplicated(["market_ids", "prices"]).sum() > 10
    comparison = equicon.BerryPakes(tied, **KEYS, fixed={"sigma[prices]": 1.0}).compare()
    assert comparison.agree
    assert comparison.mpec.max_violation < 1e-10
    assert "Prices are tied" in " ".join(comparison.mpec.analyze("rivals").notes)


def test_the_papers_algorithm_ends_at_the_same_point(products):
    model = equicon.BerryPakes(
        products[products["market_ids"] <= 4], **KEYS, fixed={"sigma[prices]": 1.0}
    )
    expected = model.estimate("nfxp").params["estimate"]
    for fit in (model.estimate("paper"), model.replace(inversion="homotopy").estimate("nfxp")):
        np.testing.assert_allclose(fit.params["estimate"], expected, rtol=1e-5)


def test_the_modified_blp_model_and_its_hybrid(model, fit):
    logit = model.replace(inversion="contraction", logit_scale=30).estimate("nfxp")
    assert logit.params.loc["logit_scale", "estimate"] == 30
    misses = (logit.params["estimate"] - fit.params["estimate"]) / fit.params["std_error"]
    assert misses.abs().max() < 1
    sigmas = logit.params["estimate"].filter(like="sigma").to_dict()
    pure = model.on_same_data(fixed=sigmas).estimate("nfxp").analyze("derivatives").table
    np.testing.assert_allclose(logit.analyze("derivatives", form="hybrid").table, pure, atol=1e-8)
    assert (pure == 0).any(axis=None)
    assert (logit.analyze("derivatives").table != 0).all(axis=None)


def test_the_logit_scale_can_be_estimated(model):
    truth = model.truth | {"logit_scale": 4.0}
    blank = model.on_same_data(
        inversion="contraction",
        fixed={k: v for k, v in truth.items() if k not in ("constant", "x")},
    )
    products, system = model.tables["products"].frame, System(equations(blank._data).program)
    x = system.start({"mean_utility": (2 + products["x"].to_numpy()) / blank._data.outcome_scale})
    point = Equilibrium(system, hold=["mean_utility"]).solve(x)
    shares = system.evaluate(system.program.outputs["shares"], point.x)
    found = equicon.BerryPakes(
        products.assign(shares=shares),
        **KEYS,
        inversion="contraction",
        instruments="prices + I(prices**2) + I(x**2) + demand_instruments1 + demand_instruments4",
    )
    estimates = found.estimate("nfxp").params["estimate"]
    np.testing.assert_allclose(estimates, [truth[name] for name in estimates.index], rtol=1e-5)


def test_the_algebraic_form_says_that_it_is_smoothed(model):
    program = model.algebraic_program()
    system = System(program)
    assert "smoothed" in program.notes[0]
    assert system.names == ["sigma[x]", "sigma[prices]"]
    assert system.violations(Equilibrium(system).solve(system.start()))["shares"] < 1e-9


def test_a_run_on_the_smoothed_form_is_not_analysed_as_exact(fit):
    smoothed = replace(fit, values=fit.values | {"inclusive_value": np.zeros(1)})
    with pytest.raises(InputError, match="smoothed stand-in"):
        smoothed.analyze("surplus")


def test_twins_are_one_good(products):
    products = products[products["market_ids"] <= 3].copy()
    keys = KEYS | {"linear": "1", "fixed": {"sigma[x]": 1.0, "sigma[prices]": 1.0}}
    merged = equicon.BerryPakes(products, **keys).estimate("nfxp").rows["mean_utility"]
    twin = products.loc[[1]].assign(product_ids=99, shares=0.3 * products.loc[1, "shares"])
    products.loc[1, "shares"] *= 0.7
    split = equicon.BerryPakes(pd.concat([products, twin], ignore_index=True), **keys).estimate()
    np.testing.assert_allclose(split.rows["mean_utility"], [*merged, merged[1]], rtol=1e-5)
    assert f"1 (rows 1, {len(products)})" in split.warnings[0]


def test_products_that_no_draw_tells_apart_are_twins(products):
    products.loc[[1, 3], "prices"] = 1.0
    assert not equicon.BerryPakes(products, **KEYS)._data.warnings
    for keys in ({"fixed": {"sigma[x]": 0.0}}, {"integration": "gauss-hermite", "nodes": 1}):
        assert "(rows 1, 3)" in equicon.BerryPakes(products, **KEYS, **keys)._data.warnings[0]


def test_the_truth_is_found_where_few_consumers_buy():
    """The objective tends to zero as the sigma of price grows, but has a minimum at the truth."""
    random, markets = np.random.default_rng(0), np.repeat(np.arange(60), 3)
    x, cost = np.tile([1.0, 2.0, 3.0], 60), random.uniform(1, 4, 60)[markets]
    delta, prices = x + random.uniform(-0.05, 0.05, 180), 3 * cost * x**1.5
    pairs = zip(delta.reshape(60, 3), prices.reshape(60, 3), strict=True)
    shares = np.ravel([reference.shares(*own, np.zeros((1, 3)), [1.0], 1.3) for own in pairs])
    products = pd.DataFrame({"market_ids": markets, "shares": shares, "prices": prices, "x": x})
    assert shares.sum() / 60 < 0.15
    model = equicon.BerryPakes(products, linear="1 + x", instruments="prices + I(prices**2)")
    assert_recovers_truth(model.estimate(), {"constant": 0.0, "x": 1.0, "sigma[prices]": 1.3})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"price": "log(prices)"}, "is not positive in rows"),
        ({"price": "0"}, "needs a price"),
        ({"logit_scale": 5}, "no logit error"),
        ({"logit_scale": 0, "inversion": "contraction"}, "positive number"),
        ({"integration": "importance"}, "no importance sampling"),
        ({"agents": pd.DataFrame({"weights": 0.1, "nodes0": [-1, 1]})}, "in rows 0, .*Rescale"),
        ({"agents": pd.DataFrame({"weights": [2, -1], "nodes0": [-1, 1]})}, "is negative"),
    ],
)
def test_refusals(products, keys, message):
    with pytest.raises(InputError, match=message):
        equicon.BerryPakes(products, **KEYS | keys)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_real_cars_have_twins_and_do_not_bound_the_scale(shared, method):
    spec = shared / "cases/autos/spec.toml"
    model = equicon.from_spec(spec, model="berry-pakes")
    assert "16 (lines 650, 677; " in model._data.warnings[0]
    with pytest.raises(InputError, match=r"do not bound the scale.* 11% .*\[fixed\]"):
        model.replace(random="0", start={}).estimate(method)


@pytest.mark.parametrize(
    "remedy",
    [{"fixed": {"sigma[prices]": 1.0}}, {"random": "0", "shares": 5.0}],
    ids=["sigma fixed", "smaller market"],
)
def test_the_remedies_for_an_unbounded_scale_lead_to_a_fit(shared, remedy):
    cars = pd.read_csv(shared / "cases/autos/products.csv").query("market_ids <= 1973")
    keys = {"linear": "1 + hpwt + space", "random": "0 + hpwt", "draws": 30, "steps": 1} | remedy
    cars["shares"] *= keys.pop("shares", 1.0)
    comparison = equicon.BerryPakes(cars, **keys).compare()
    assert comparison.agree
    assert comparison.mpec.details["log_share_error"] < 1e-5
    assert 0.1 < comparison.mpec.params.loc["sigma[prices]", "estimate"] < 2


@pytest.mark.parametrize(
    ("column", "count", "factor"),
    [("prices", 10, 5.0), ("prices", 1, 1e3), ("x", 1, 100.0), ("x", 1000, 1e-6)],
)
def test_default_starts_survive_skew_outliers_and_units(products, column, count, factor, searching):
    products = products.query("market_ids <= 6").copy()
    products.loc[products[column].nlargest(count).index, column] *= factor
    model = equicon.BerryPakes(products, **KEYS | {"draws": 20})
    assert model.compare().agree
    assert all(p.safe not in (None, p.start) for p in model._data.nonlinear_parameters)


def test_every_product_sells_in_the_crowded_design():
    assert not equicon.from_spec("pure-large")._data.warnings


@pytest.mark.parametrize(
    ("sizes", "kept"),
    [
        ({"markets": 20, "min_products": 5, "max_products": 5}, "0123"),
        ({"markets": 1, "min_products": 30, "max_products": 30}, "02"),
    ],
)
def test_the_simulator_makes_no_collinear_instrument(sizes, kept):
    model = equicon.BerryPakes(**KEYS, simulation=sizes | {"xi_range": 0.05})
    instruments = model.tables["products"].frame.filter(like="demand_instruments")
    assert "".join(name[-1] for name in instruments) == kept
    assert_recovers_truth(model.estimate(starts=1), model.truth)


def test_the_design_of_computers():
    model = equicon.BerryPakes(**KEYS, simulation={"design": "computers"})
    products = model.tables["products"].frame
    assert f"left out {300 - len(products)} products" in model._data.warnings[0]
    truth = model.on_same_data(fixed={"sigma[x]": 1, "sigma[prices]": 1}).estimate("nfxp")
    prices = 0.7 ** (products["market_ids"] - 1) * truth.rows["mean_utility"] ** 1.1
    np.testing.assert_allclose(prices, products["prices"], rtol=1e-7)


@pytest.mark.parametrize("change", [0.0, 0.01, -0.3])
def test_elasticities_are_differences_of_the_reference(fit, products, change):
    rows, step = products[products["market_ids"] == 1], change or 1e-7
    table = fit.analyze("elasticities", market=1, change=change).table
    assert list(table.index) == list(rows["product_ids"])
    for at, moved in enumerate(1 + step * np.eye(len(rows))):
        after = shares_by_the_letter(fit, rows, rows["prices"] * moved)
        np.testing.assert_allclose(
            table.iloc[:, at], (after / rows["shares"] - 1) / step, 1e-3, 1e-3
        )


def test_in_the_vertical_model_only_neighbours_in_price_compete(products):
    fit = equicon.BerryPakes(products, linear="1 + x", steps=1).estimate("nfxp")
    table = fit.analyze("rivals").table
    prices = products.groupby("market_ids")["prices"]
    cheapest, dearest = (products["prices"] == prices.transform(end) for end in ("min", "max"))
    assert (table["rivals"] == 2 - cheapest.astype(int) - dearest).all()
    assert ((table["to_outside"] > 0) == cheapest).all()


def test_surplus_and_new_products(fit, products):
    surplus, each = fit.analyze("surplus"), fit.analyze("new-products").table
    levels = surplus.table["surplus"]
    assert surplus.summary["estimate"].iloc[0] == pytest.approx(levels.iloc[-1] - levels.iloc[0])
    everything = fit.analyze(
        "new-products", products=list(range(1, products["product_ids"].max() + 1))
    )
    np.testing.assert_allclose(everything.table["gain"], levels)
    one = fit.analyze("new-products", products=2).table["gain"]
    np.testing.assert_allclose(one, each.query("product == 2")["gain"])
    with pytest.raises(InputError, match="no product '99'"):
        fit.analyze("new-products", products=99)


def test_a_saved_run_compares_the_inversions(fit, tmp_path):
    fit.save(tmp_path / "run")
    table = equicon.load(tmp_path / "run").analyze("inversions", market=1, iterations=40).table
    assert table.loc["homotopy", "utility_error"] < 1e-8
    assert table.filter(like="contraction", axis=0)["utility_error"].min() > 1e-3
