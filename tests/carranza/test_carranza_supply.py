from dataclasses import replace

import casadi
import numpy as np
import pandas as pd
import pytest
from references import camera_industry as reference
from scipy.stats import linregress
from support import (
    assert_derivatives_match_finite_differences,
    assert_recovers_truth,
    equicon_command,
)

import equicon
from equicon.errors import InputError
from equicon.models.carranza.analyses.equilibrium import Conditions, IndustryEquilibrium
from equicon.models.carranza.equations.entry import expected_entry
from equicon.models.carranza.equations.introductions import introduction_program
from equicon.models.carranza.equations.moments import Moments
from equicon.models.carranza.estimation.primitives import industry_of
from equicon.models.carranza.estimation.supply import cost_parameters
from equicon.models.carranza.spec import cost_names
from equicon.program import System
from equicon.program.nl import read_nl
from equicon.report.sparsity import sparsity
from equicon.solvers import Equilibrium

COSTS = cost_names(4)


def cameras(**keys):
    return equicon.from_spec("cameras", integration="gauss-hermite", **keys)


def resampled(fit, random):
    sample = fit.model._definition.resample(fit.data, fit, random)
    return fit.model.on_same_data(**sample.tables)


@pytest.fixture(scope="module")
def both():
    return cameras().compare()


@pytest.fixture(scope="module")
def fit(both, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cameras") / "run"
    both.mpec.save(folder, report=False)
    return equicon.load(folder)


@pytest.fixture(scope="module")
def params(fit):
    return fit.params["estimate"].to_dict()


@pytest.fixture(scope="module")
def industry(fit, params):
    return industry_of(fit.data, params, fit.values["mean_utility"])


def test_both_methods_recover_demand_and_supply(both):
    assert both.agree
    assert_recovers_truth(both.mpec, both.mpec.model.truth)
    assert both.mpec.params["std_error"][["prices", *COSTS]].notna().all()
    assert np.linalg.eigvalsh(both.mpec.covariance.drop(index="pi3", columns="pi3")).min() > -1e-12


def test_a_large_industry_gives_the_introduction_costs_closely():
    design = {"firms": 60, "products": 500, "seed": 1, "trend_sd": 0.01}
    model = cameras(leaders=60, simulation=design)
    fit = model.estimate("nfxp")
    assert_recovers_truth(fit, model.truth)
    for name in ("zeta_q1", "zeta_x", "zeta_H", "sigma_F0", "sigma_F1"):
        assert fit.params["estimate"][name] == pytest.approx(model.truth[name], rel=0.15)


def test_a_sigma_at_zero_costs_the_supply_side_no_standard_error():
    design = {"truth": {"sigma[resolution]": 0.0, "pi1": 0.0}}
    free, held = (
        cameras(simulation=design, fixed={"pi1": 0.0} | more).estimate("nfxp").params
        for more in ({}, {"sigma[resolution]": 0.0})
    )
    assert free["estimate"]["sigma[resolution]"] == 0
    assert free["std_error"][COSTS].notna().all()
    np.testing.assert_allclose(free["std_error"], held["std_error"], rtol=1e-4, atol=1e-9)


def test_the_markup_and_costs_are_those_of_one_regression(fit):
    frame = fit.model.tables["products"].frame
    by_period = pd.get_dummies(frame["period_ids"]).mul(frame["resolution"], axis=0)
    terms = np.column_stack([np.ones(len(frame)), by_period])
    expected = np.linalg.lstsq(terms, frame["prices"])[0]
    costs = fit.analyze("costs")
    assert costs.summary["estimate"]["markup"] == pytest.approx(expected[0])
    np.testing.assert_allclose(costs.table["resolution"], expected[1:])
    errors = np.linalg.pinv(terms) * (frame["prices"].to_numpy() - terms @ expected)
    assert costs.summary["std_error"]["markup"] == pytest.approx(np.linalg.norm(errors[0]))


def test_the_markups_error_is_clustered_as_unobserved_quality_is(fit):
    frame = fit.model.tables["products"].frame
    keys = {"linear": "0 + resolution", "absorb": "firm_ids", "costs": "0 + resolution"}
    keys |= {"specification": "I", "price_coefficient": "pricing", "cluster": "product_ids"}
    twice = pd.concat([frame.assign(market_ids=region) for region in (1, 2)], ignore_index=True)
    errors = [
        equicon.Carranza(products, **keys).estimate("nfxp").params["std_error"]["prices"]
        for products in (frame, twice)
    ]
    assert errors[1] == pytest.approx(errors[0])


def test_beliefs_have_the_error_of_the_estimated_path_and_not_that_of_a_regression(fit, industry):
    names, path = ["inclusive_intercept", "inclusive_slope"], industry.inclusive_value
    line = linregress(path[:-1], path[1:])
    np.testing.assert_allclose(fit.params["estimate"][names], [line.intercept, line.slope])
    textbook = pd.Series(fit.details["autoregression_std_errors"])[names]
    np.testing.assert_allclose(textbook, [line.intercept_stderr, line.stderr])
    assert (fit.params["std_error"][names] < textbook / 10).all()


def test_product_values_match_a_simulation(fit, params):
    frame = fit.model.tables["products"].frame
    zoom = 1.0 + frame["product_ids"] % 3
    frame = frame.assign(zoom=zoom, prices=frame["prices"] + 60 * zoom)
    model = fit.model.on_same_data(products=frame, costs="resolution + zoom")
    industry = industry_of(model._data, params, fit.values["mean_utility"])
    random = np.random.default_rng(0)
    for firm, period, quality in ((0, 1, 1.0), (4, 7, 1.8), (9, 13, 2.3)):
        expected = reference.product_value(industry, firm, period, quality, 40_000, random)
        found = np.exp(industry.log_value(np.array([quality])))[firm, period, 0]
        assert found == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("term", ["resolution", "prices"])
def test_firms_expect_the_sales_that_consumers_of_all_types_give(fit, params, term):
    model = fit.model.on_same_data(random=f"0 + {term}")
    p = params | {"sigma[prices]": 0.001, "pi3": 0.02}
    utility, frame = fit.values["mean_utility"], model.tables["products"].frame
    industry = industry_of(model._data, p, utility)
    firm, period, quality = 3, 8, 1.7
    price = industry.costs[period, 0] * quality + 1 / industry.alpha
    mean = industry.brands[firm] + industry.taste * quality - industry.alpha * price
    new = {"period_ids": period + 1, "resolution": quality, "prices": price, "market_size": 1e8}
    # Firms take the inclusive values as given, so the product is added at a vanishing scale.
    frame, utility = pd.concat([frame, pd.DataFrame([new])]), np.r_[utility, mean - 20]
    agents = model._data.population.weights[0], model._data.population.nodes[0, :, 0]
    sales = 1e8 * np.exp(20) * reference.shares(frame, utility, p, *agents, term)[-1]
    assert industry.sales(quality)[firm, period] == pytest.approx(sales, rel=1e-7)
    first = replace(industry, horizon=0).log_value(np.array([quality]))[firm, period, 0]
    assert np.exp(first) == pytest.approx(sales / industry.alpha, rel=1e-7)


def test_integrating_the_shocks_out_matches_simulated_firms(industry, params):
    quality, chance = expected_entry(industry, params)
    random, draws = np.random.default_rng(0), 6000
    for firm, period in ((0, 2), (3, 9)):
        level, slope = (part[firm, period] for part in industry.value_line)
        entered = reference.attempts(level, slope, period + 1, params, draws, random)
        weights, x = chance[firm, period - 1], quality[firm, period - 1]
        assert len(entered) / draws == pytest.approx(weights.sum(), abs=3.5 * 0.5 / draws**0.5)
        error = 3.5 * entered.std() / len(entered) ** 0.5
        assert entered.mean() == pytest.approx(weights @ x / weights.sum(), abs=error)


def test_the_program_has_the_closed_forms_moments_and_exact_derivatives(fit, industry):
    moments = Moments(industry, fit.data.entrants)
    parameters = cost_parameters(fit.data, moments)
    system = System(program := introduction_program(moments, parameters))
    found = system.unpack(Equilibrium(system).solve(system.start()).x)["introduction_moments"]
    np.testing.assert_allclose(
        found, moments.errors({p.name: p.start for p in parameters}), atol=1e-9
    )
    assert_derivatives_match_finite_differences(program)


def test_a_counterfactual_that_changes_nothing_is_the_baseline(fit, industry, params):
    table = fit.analyze("counterfactual", firms=0, costs=1.0, market_size=1.0).table
    for column in ("introductions", "quality", "inclusive_value", "sales"):
        np.testing.assert_allclose(table[column], table[f"baseline_{column}"], rtol=1e-12)
    np.testing.assert_allclose(
        table["inclusive_value"], table["observed_inclusive_value"], atol=0.3
    )
    assert table["introductions"].sum() == pytest.approx(len(fit.data.entrants.quality), rel=0.05)

    market = IndustryEquilibrium(fit.data, industry, params, fit.values["mean_utility"])
    path = industry.inclusive_values
    for _ in range(80):
        path = (path + market.outcome(path, Conditions())[0]) / 2
    np.testing.assert_allclose(path[0, 1:], table["inclusive_value"], atol=1e-8)


def test_the_experiments_have_the_signs_of_table_8(fit):
    table = fit.analyze("experiments").table
    count = table["introductions"].groupby("case").sum()
    assert count["more strong firms"] > count["more weak firms"] > count["baseline"]
    assert count["costs halved"] > count["baseline"] > count["costs doubled"]
    # Only the ratio of the market to the costs matters to firms.
    larger, cheaper = table.loc["market doubled"], table.loc["costs halved"]
    np.testing.assert_allclose(larger, cheaper * [1, 1, 1, 2], rtol=1e-7)


def test_beliefs_adjust_so_that_entry_rises_by_less(fit, industry, params):
    naive = expected_entry(industry, params, 0.5)[1].sum() * fit.model.attempts
    table = fit.analyze("counterfactual", costs=0.5).table
    assert table["baseline_introductions"].sum() < table["introductions"].sum() < 0.95 * naive


def test_an_advanced_product_falls_in_price_and_its_share_rises_and_falls(fit):
    table = fit.analyze("life-cycle", quality=2.2).table
    assert table["price"].iloc[-1] < 0.5 * table["price"].iloc[0]
    assert 0 < table["share"].argmax() < len(table) - 1


def test_the_share_test_accepts_the_model_and_fitted_counts_add_up(fit):
    test = fit.analyze("share-test")
    assert float(test.notes[0].split("p-value is ")[1].split()[0].rstrip(".")) > 0.01
    assert {"zeta_c1", "zeta_c2"} < set(test.table.index)
    table = fit.analyze("fit").table
    assert table["predicted"].sum() == pytest.approx(table["observed"].sum(), rel=0.03)
    values = fit.analyze("values").table
    # Tastes for quality make log V convex, so the line is below it at both ends.
    line = np.polynomial.Polynomial.fit(values.index, np.log(values["value"]), 1)
    np.testing.assert_allclose(np.log(values["approximation"]), line(values.index))
    np.testing.assert_allclose(
        values["approximation"].iloc[1:-1], values["value"].iloc[1:-1], rtol=0.05
    )


def test_the_bootstrap_reaches_the_supply_side(fit):
    random = np.random.default_rng(0)
    draws = [resampled(fit, random).estimate("nfxp").params["estimate"] for _ in range(8)]
    ratio = (pd.DataFrame(draws).std() / fit.params["std_error"]).drop("pi3")
    assert ratio.between(1 / 3, 3).all(), ratio


def test_a_supply_side_that_cannot_be_estimated_is_no_result(fit):
    weak = {"resolution": 0.5, "pi1": -0.3, "pi2": -0.36, "sigma[resolution]": 0.5}
    failed = fit.model.on_same_data(fixed=weak).estimate("nfxp")
    assert not failed.converged
    assert "lowers a product's value" in failed.status
    assert failed.params["std_error"].isna().all()


def test_bad_supply_input_is_refused(fit):
    frame = fit.model.tables["products"].frame
    for keys, message in (
        ({"attempts": 2}, "'attempts' is 2, but firm"),
        ({"products": frame.query("period_ids < 6")}, "5 periods, too few for the trends"),
        ({"products": frame.drop(columns="market_size")}, "no column 'market_size'"),
        ({"fixed": {"inclusive_slope": 1.0}}, "comes from a regression"),
        ({"linear": "resolution + I(resolution**4)"}, "linear in 'resolution'"),
    ):
        with pytest.raises(InputError, match=message):
            fit.model.on_same_data(**keys)
    with pytest.raises(InputError, match="Run them apart"):
        fit.analyze("counterfactual", costs=0.5, tax=10)
    assert "new_sales" in fit.analyze("counterfactual", tax=10).table
    with pytest.raises(InputError, match="positive factor"):
        fit.analyze("counterfactual", costs=0.0)
    with pytest.raises(InputError, match="'like': the data have no '99'"):
        fit.analyze("counterfactual", firms=1, like=99)


def test_explain_shows_the_supply_program_that_is_solved(fit):
    explanation = cameras(start={"zeta_x": 14.0}).explain()
    supply, system = (
        explanation.later_stages["supply"],
        System(fit.model.later_stages()["supply"](fit)),
    )
    assert supply.constraints == fit.details["introductions"]["constraints"]
    assert list(supply.parameters.index) == COSTS
    assert supply.parameters["start"].dropna().to_dict() == {"zeta_x": 14.0}
    np.testing.assert_array_equal(supply.sparsity.entries, sparsity(system).entries)
    assert "(35) in the paper" in repr(explanation)
    assert explanation.to_dict()["later_stages"]["supply"]["degrees_of_freedom"] == len(COSTS)
    assert not cameras(quality=None).explain().later_stages


def test_the_exported_supply_program_is_at_its_optimum(fit, tmp_path):
    fit.save(tmp_path / "run", report=False)
    equicon_command("export", "run", "--stage", "supply", "--out", "supply.nl", cwd=tmp_path)
    nl = read_nl((tmp_path / "supply.nl").read_text())
    objective, rows = casadi.Function("f", [nl.x], [nl.objective, nl.constraints])(nl.start)
    assert float(objective) == pytest.approx(fit.details["introductions"]["objective"], rel=1e-7)
    np.testing.assert_allclose(rows.full().ravel(), nl.constraint_bounds[0], atol=1e-7)
    start = pd.Series(nl.start, (tmp_path / "supply.col").read_text().splitlines())
    np.testing.assert_allclose(start[COSTS], fit.params["estimate"][COSTS])
    with pytest.raises(InputError, match="converged run"):
        fit.model.to_pyomo(stage="supply")
