"""Every specification of Tables 1 and 2 on its own simulated data, and the checks on the way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from gowrisankaran_rysman.shares import true_shares
from references.small_durables import SPEC, market, parameters
from support import assert_recovers_truth

import equicon
from equicon.models.gowrisankaran_rysman.demand import DurableDemand
from equicon.models.gowrisankaran_rysman.estimation import other_equilibria
from equicon.models.gowrisankaran_rysman.simulation import resample
from equicon.program import System
from equicon.solvers import Equilibrium, Profile, Solution

KEYS = {"linear": "1 + x1 + x2", "random": "1", "draws": 5, "steps": 1, "refinements": 0}


def camcorders(simulation=(), **keys):
    simulation = {"periods": 20, "products": 12, **dict(simulation)}
    return equicon.GowrisankaranRysman(**(KEYS | keys), simulation=simulation)


@pytest.fixture(scope="module")
def fit():
    return camcorders().estimate("nfxp")


SPECIFICATIONS = {
    "base": {},
    "micro moment": {"steps": 2, "initial_update": True, "simulation": {"respondents": 4000}},
    "number of products": {"process": "products"},
    "perfect foresight": {"process": "perfect-foresight"},
    "extra random coefficients": {"random": "1 + log(prices) + x1"},
    "linear price": {
        "price": "prices",
        "random": "1 + prices",
        "value_nodes": 18,
        "holding_nodes": 16,
    },
    "no repurchase": {"repurchase": False},
    "melnikov": {"repurchase": False, "random": "0"},
    "static": {"discount": 0.0, "breakdown": 1.0},
    "month effects": {"seasonality": "effects", "simulation": {"seasons": 4}},
    "seasonal adjustment": {"seasonality": "adjusted", "simulation": {"seasons": 4}},
    "crowding": {"crowding": True},
}


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_both_methods_agree_and_recover_the_truth(name):
    keys = {"random": "1 + log(prices)", "draws": 8} | SPECIFICATIONS[name]
    model = camcorders({"periods": 24} | keys.pop("simulation", {}), **keys)
    comparison = model.compare()
    assert comparison.agree
    assert_recovers_truth(comparison.mpec, model.truth)


def test_industry_elasticities_differ_and_a_products_do_not(fit):
    """As in section IV.C: 2.55 and 1.23 for the industry, 2.59 and 2.41 for one product."""
    industry, product = (
        -fit.analyze("elasticities", product=which).summary["estimate"]
        for which in (None, "largest")
    )
    gap = industry["temporary_now"] - industry["permanent_now"]
    assert gap > 0.15 * industry["permanent_now"]
    assert 0 < product["temporary_now"] - product["permanent_now"] < gap / 3
    assert industry["recovered"] < product["recovered"] < 0


def test_a_log_price_has_no_cost_of_living_but_a_gain_from_lower_prices(fit):
    with pytest.raises(equicon.InputError, match="linear in price"):
        fit.analyze("cost-of-living")
    found = fit.analyze("counterfactual", change={"prices": "0.9 * prices"}, start=10)
    gain, half = found.summary["estimate"][["consumer_gain", "rule_of_half"]]
    assert found.summary.loc["rule_of_half", "lower"] > 0
    assert gain == pytest.approx(half, rel=0.01)
    assert any("not linear in price" in note for note in found.notes)
    assert found.summary.loc["sales_change", "lower"] > 0


def test_with_a_log_price_quality_is_valued_by_the_compensating_variation(fit):
    sales = DurableDemand.of(fit).observed
    gain = np.random.default_rng(0).standard_normal(sales.choice.value.shape)
    up, down = (
        replace(sales, choice=replace(sales.choice, value=sales.choice.value + step * gain))
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(sales.worth(gain), (up.surplus() - down.surplus()) / 2e-5, 1e-6)


def test_coarse_nodes_are_refined_or_warned_of():
    fit = camcorders({"periods": 24}, repurchase=False, random="0").estimate("nfxp")
    coarse = fit.model.on_same_data(value_nodes=6, value_reach=0.5)
    warned = coarse.estimate("nfxp")
    assert any("The approximation matters" in warning for warning in warned.warnings)
    refined = coarse.replace(refinements=1).estimate("nfxp")
    assert refined.model.value_nodes == refined.details["approximation"]["value_nodes"] == 18
    misses = [(f.params - fit.params)["estimate"].abs().sum() for f in (warned, refined)]
    assert misses[1] < misses[0]


def test_a_simulated_market_does_not_carry_the_error_of_coarse_nodes():
    keys = {"price": "prices", "random": "0", "discount": 0.95, "refinements": 1}
    model = camcorders({"periods": 40, "products": 30}, **keys)
    fit = model.estimate("nfxp")
    assert fit.model.value_nodes == 18
    errors = (fit.params["estimate"] - pd.Series(model.truth)) / fit.params["std_error"]
    assert errors.abs().max() < 3 and fit.details["hansen_j"]["p_value"] > 0.01


def test_importance_sampling_favours_buyers_and_keeps_the_estimates():
    exact = camcorders(integration="gauss-hermite", nodes=9, repurchase=False)
    sampled = exact.on_same_data(integration="importance", draws=30)
    agents = sampled._data.population
    assert agents.nodes.mean() > 0.2
    assert abs(agents.weights[0] @ agents.nodes[0, :, 0]) < 0.05
    np.testing.assert_allclose(
        sampled.estimate("nfxp").params["estimate"], list(exact.truth.values()), rtol=0.1
    )


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_a_start_with_no_equilibrium_is_moved(method):
    model = camcorders(initial_ownership=0.3, start={"log(prices)": -0.1}, random="0")
    fit = model.estimate(method)
    assert any("so the search began from" in warning for warning in fit.warnings)
    assert_recovers_truth(fit, model.truth)


def cars(shared, periods=range(1970, 2000), **columns):
    """German cars with one type of consumer, and no start."""
    model = equicon.from_spec(shared / "cases" / "german-cars" / "spec.toml")
    frame = model.tables["products"].frame.assign(**columns)
    frame = frame[frame["period_ids"].astype(int).isin(periods)]
    return model.replace(products=frame, start={}, random="0", agents=None, refinements=0)


def test_the_default_start_survives_outliers_and_any_units(shared):
    def skewed(frame):
        prices = frame["prices"].astype(float)
        return prices.mask(prices.rank(ascending=False) <= 10, 5 * prices)

    plain, outliers, cents = (
        cars(shared, prices=prices)._data.price_parameter
        for prices in (lambda f: f["prices"], skewed, lambda f: 1e6 * skewed(f))
    )
    assert outliers.start == pytest.approx(plain.start, rel=0.01)
    assert 1e6 * np.r_[cents.start, cents.scale] == pytest.approx([outliers.start, outliers.scale])
    assert abs(outliers.safe - outliers.start) > outliers.scale / 5


def test_a_short_steep_sample_converges_from_the_default_start(shared):
    fit = cars(shared, range(1980, 1990)).estimate("nfxp")
    assert fit.converged
    assert not any("search began" in warning for warning in fit.warnings)
    assert fit.params.loc["prices", "estimate"] == pytest.approx(-14.0656, abs=1e-3)


def test_a_failure_names_the_start_and_its_cause_in_the_data():
    frame = market().assign(prices=lambda f: f["prices"] / 100)
    keys = SPEC | {"price": "log(prices)", "random": "0", "initial_ownership": 0.5}
    fit = equicon.GowrisankaranRysman(frame, **keys).estimate("nfxp")
    assert not fit.converged
    assert "at the start, log(prices) = " in fit.status
    assert "'log(prices)' is not positive in" in fit.status


def test_seasonal_adjustment_is_that_of_footnote_21():
    frame = market(periods=14).assign(shares=lambda f: 0.002 * f["prices"] * (1 + f["season_ids"]))
    shares = equicon.GowrisankaranRysman(frame, **SPEC, seasonality="adjusted")._data.panel.shares
    factor = pd.Series(shares / frame["shares"]).groupby(frame["season_ids"])
    np.testing.assert_allclose(factor.max(), factor.min())
    sales = (shares * frame["market_size"]).groupby(frame["period_ids"]).sum()
    assert np.ptp(np.log(sales).groupby(sales.index % 3).mean()) < 1e-12
    assert sales.sum() == pytest.approx(frame["shares"] @ frame["market_size"])


SURVEY = pd.DataFrame(
    {"period_ids": [9, 2, 6], "penetration": [0.6, 0.3, 0.5], "respondents": [900, 400, 700]}
)


def test_the_survey_enters_the_objective_and_the_errors_as_gls_has_it():
    keys = SPEC | {"discount": 0.8, "process": "perfect-foresight", "holding_nodes": 8, "steps": 1}
    frame, truth = market(3), parameters(0.2, -2.5)
    fixed = {name: value for name, value in truth.items() if "sigma" in name}
    blank = equicon.GowrisankaranRysman(frame, **keys, fixed=fixed, refinements=0)
    noise = 0.05 * np.random.default_rng(0).standard_normal(len(frame))
    model = blank.replace(products=frame.assign(shares=true_shares(blank, truth, noise)))
    fit = model.replace(survey=SURVEY, start={"prices": -2.5}).estimate()
    basis = np.linalg.qr(np.c_[np.ones(len(frame)), frame["x"], frame.filter(like="demand")])[0]
    variances = SURVEY["penetration"] * (1 - SURVEY["penetration"]) / SURVEY["respondents"]
    changes = np.diff(np.eye(3), axis=0)
    whiten = np.linalg.solve(
        np.linalg.cholesky(changes * variances.to_numpy() @ changes.T), changes
    )

    def moments(price):
        there = model.replace(fixed=fixed | {"prices": price}).estimate("nfxp")
        owners = there.analyze("purchases").table["penetration"][SURVEY["period_ids"]].to_numpy()
        outcome = basis.T @ there.rows["mean_utility"] / 0.2
        return np.r_[outcome, whiten @ (owners - SURVEY["penetration"])]

    (constant, x, price), size = fit.params["estimate"].iloc[:3], basis.shape[1]
    up, down = moments(price + 1e-4), moments(price - 1e-4)
    linear = np.r_[basis.T @ np.c_[np.ones(len(frame)), frame["x"]] / 0.2, np.zeros((2, 2))]
    gaps, slopes = (up + down) / 2 - linear @ [constant, x], np.c_[-linear, (up - down) / 2e-4]
    assert fit.objective == pytest.approx(0.2**2 * gaps @ gaps, rel=1e-5)
    np.testing.assert_allclose(np.linalg.lstsq(slopes, gaps)[0], 0, atol=1e-5)
    noise = np.eye(size + 2)
    noise[:size, :size] = basis.T * (fit.rows["xi"].to_numpy() / 0.2) ** 2 @ basis
    errors = np.sqrt(np.diag(np.linalg.pinv(slopes) @ noise @ np.linalg.pinv(slopes).T))
    np.testing.assert_allclose(fit.params["std_error"].iloc[:3], errors, rtol=1e-4)
    sample = resample(fit.data, fit, np.random.default_rng(0)).tables["survey"].frame
    assert (sample["penetration"] != SURVEY["penetration"]).all()


def test_rivers_vuong_prefers_the_true_model_to_the_static_one(fit, tmp_path):
    static = equicon.BLP(
        fit.model.tables["products"].frame, linear="1 + x1 + x2", price="log(prices)"
    )
    static.estimate("nfxp").save(tmp_path / "static", report=False)
    found = fit.analyze("rivers-vuong", other=str(tmp_path / "static")).table["value"]
    assert found["objective"] == pytest.approx(fit.objective / 0.01**2)
    assert found["other_objective"] == pytest.approx(static.replace(steps=1).estimate().objective)
    assert found["statistic"] < -1.96
    with pytest.raises(equicon.InputError, match="same ξ"):
        fit.analyze("rivers-vuong", other=fit)
    with pytest.raises(equicon.InputError, match="different instruments"):
        fit.analyze("rivers-vuong", other=static.replace(linear="1 + x1").estimate("nfxp"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"survey": SURVEY.assign(period_ids=[2, 6, 40])}, "not a period of the products"),
        ({"survey": SURVEY.assign(period_ids=[2, 6, 6])}, "repeats"),
        ({"survey": SURVEY.head(1)}, "only wave"),
        ({"survey": SURVEY.assign(penetration=12)}, "not a percentage"),
        ({"seasonality": "effects", "process": "products"}, 'needs process = "ar1"'),
        ({"seasonality": "adjusted", "columns": {"season_ids": "x"}}, "varies within a period"),
        ({"seasonality": "effects", "columns": {"season_ids": "period_ids"}}, "without the year"),
        ({"seasonality": "effects", "columns": {"season_ids": "odd"}}, "out of turn"),
        ({"process": "random-walk"}, "perfect-foresight"),
    ],
)
def test_bad_input_is_refused(keys, message):
    frame = market().assign(odd=lambda f: f["period_ids"] ** 2 % 5)
    with pytest.raises(equicon.InputError, match=message):
        equicon.GowrisankaranRysman(frame, **SPEC, **keys)


def test_beliefs_that_fulfil_themselves_are_reported(shared):
    cars = shared / "data" / "european-cars"
    products = pd.read_csv(cars / "uk.csv").query("period_ids >= 1990")
    fixed = {"prices": -14.1, "sigma[constant]": 0.275, "sigma[prices]": 3.23}
    model = equicon.from_spec(cars / "uk-grb.toml", products=products, fixed=fixed, steps=1)
    system = System(model.program())
    equilibrium = Equilibrium(system)
    usual = equilibrium.solve(system.start(), 1e-6).x
    values = system.unpack(usual)
    values["inclusive_value"][values["belief_slope"].argmax()] = np.linspace(0, 45, 10)
    bubble = equilibrium.solve(system.start(values), 1e-6).x
    found = [other_equilibria(Solution(system, x, True, ""), Profile()) for x in (usual, bubble)]
    assert not found[0] and "not unique at these estimates: 1 of 40 consumers" in found[1][0]
