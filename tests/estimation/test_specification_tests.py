"""A converged fit that should not be published says so, and a sound one says nothing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from support import equicon_command

import equicon
from equicon import BLP, Comparison, CustomModel, InputError
from equicon.program import Index, Parameter, data

EXCLUDED = [f"demand_instruments{at}" for at in range(4)]


@pytest.fixture(scope="module")
def frame():
    return equicon.from_spec("blp", simulation={"markets": 40}).tables["products"].frame


def static(frame, **keys):
    keys = {"linear": "1 + x1 + x2", "integration": "gauss-hermite", "nodes": 5} | keys
    return BLP(frame, **keys).estimate("nfxp", starts=1)


def warned(fit, text):
    return any(text in warning for warning in fit.warnings)


def test_a_sound_fit_raises_no_doubt(frame):
    fit = static(frame, random="0 + x1 + prices")
    assert not fit.warnings
    assert set(fit.details["identification"]) == {"prices", "sigma[x1]", "sigma[prices]"}
    assert "prices F " in repr(fit)


@pytest.mark.parametrize("cluster", [None, "market_ids"])
def test_the_first_stage_is_that_of_linearmodels(frame, cluster):
    from linearmodels import IV2SLS

    ours = static(frame, instruments=" + ".join(EXCLUDED), cluster=cluster).details["first_stage"]
    exogenous = frame[["x1", "x2"]].assign(constant=1.0)
    errors = {"cov_type": "clustered", "clusters": frame[cluster]} if cluster else {}
    theirs = IV2SLS(frame["shares"], exogenous, frame["prices"], frame[EXCLUDED]).fit(**errors)
    expected = theirs.first_stage.diagnostics.loc["prices"]
    assert ours["prices"]["f_statistic"] * len(EXCLUDED) == pytest.approx(expected["f.stat"])
    assert ours["prices"]["partial_r_squared"] == pytest.approx(expected["partial.rsquared"])


def test_instruments_that_are_noise_are_called_weak(frame):
    noise = np.random.default_rng(0).normal(size=(3, len(frame)))
    noisy = frame.assign(a=noise[0], b=noise[1], c=noise[2])
    fit = static(noisy, instruments="a + b + c")
    assert warned(fit, "weak for 'prices'")
    assert not warned(static(noisy, instruments="a + b + c", fixed={"prices": -1.5}), "weak")
    page = fit.report([]).to_html()
    assert 'class="doubtful"' in page
    assert page.index("weak for") < page.index('id="estimates"') < page.index('id="time"')


def test_a_sigma_that_no_instrument_bears_on_is_named(frame):
    random = np.random.default_rng(1)
    noisy = frame.assign(**{name: random.normal(size=len(frame)) for name in "abc"})
    fit = static(noisy, random="0 + x1", instruments="a + b + c", fixed={"prices": -1.2})
    assert fit.converged and warned(fit, "may not identify 'sigma[x1]'")


def test_an_invalid_instrument_fails_hansens_test(frame):
    tainted = frame.assign(demand_instruments3=static(frame, random="0 + x1 + prices").rows["xi"])
    assert warned(static(tainted, random="0 + x1 + prices"), "Hansen's J test rejects")


def test_hansens_test_is_heeded_whatever_the_unit_of_marginal_cost(frame):
    xi = static(frame, random="0 + x1 + prices").rows["xi"]
    tainted = frame.assign(demand_instruments3=xi, prices=1e5 * frame["prices"])
    fit = static(tainted, random="0 + x1", costs="1 + x1 + x2 + demand_instruments0")
    assert fit.rows["cost"].std() > 1e4 * fit.rows["xi"].std()
    assert warned(fit, "Hansen's J test rejects")


def test_a_negative_covariance_of_tastes_is_no_error_of_simulation():
    design = {"markets": 20, "truth": {"sigma[prices, x1]": -0.3}}
    model = equicon.from_spec(
        "blp", correlated=True, integration="halton", draws=30, simulation=design
    )
    fit = model.estimate("nfxp", starts=1)
    assert fit.params["estimate"]["sigma[prices, x1]"] < 0
    assert fit.converged and "simulation_error" not in fit.details


def test_too_few_clusters_are_refused_and_few_get_a_warning(frame):
    with pytest.raises(InputError, match="only 1 cluster,"):
        static(frame.assign(everyone=1), cluster="everyone")
    assert warned(static(frame, cluster="firm_ids", steps=1), "only 5 clusters")


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_a_sigma_at_zero_is_held_and_costs_the_others_nothing(method):
    class Spread(CustomModel):
        """To first order a sigma of zero does what the mean does, since the nodes are lopsided."""

        def equations(self, program):
            table = self.tables["panel"]
            row, node = Index("row", len(table)), Index("node", 2)
            mean = program.parameter(Parameter("mean", 0.5))
            sigma = program.parameter(Parameter("sigma", 0.3))
            slope = mean + sigma * data([-0.8, 1.2], node)
            x, y = (data(table.numbers(name), row) for name in "xy")
            program.minimize_squares(y - slope.mean(node) * x - (sigma * x) ** 2)

    x = np.linspace(0, 1, 50)
    y = x - 0.3 * x**2 + np.random.default_rng(0).normal(0, 0.02, 50)
    model = Spread(pd.DataFrame({"x": x, "y": y}))
    fit = model.estimate(method, starts=1)
    held = model.replace(fixed={"sigma": 0.0}).estimate(method, starts=1)
    assert fit.params["estimate"]["sigma"] == 0 and np.isnan(fit.params["std_error"]["sigma"])
    assert fit.params["std_error"]["mean"] == pytest.approx(held.params["std_error"]["mean"])
    assert len(fit.warnings) == 1 and "held at zero" in fit.warnings[0]


def test_a_standard_error_wider_than_the_bounds_is_pointed_out(frame):
    sigma = static(frame, random="0 + x1").params.loc["sigma[x1]"]
    bounds = [sigma["estimate"] + side * sigma["std_error"] / 3 for side in (-1, 1)]
    assert warned(static(frame, random="0 + x1", bounds={"sigma[x1]": bounds}), "covers all")


def test_methods_that_differ_in_a_standard_error_do_not_agree(frame):
    fit = static(frame, random="0 + x1")
    other = replace(fit, method="mpec", params=fit.params * [1, 1.5])
    comparison = Comparison(other, fit)
    assert not comparison.agree and "DISAGREE on the standard error" in comparison.verdict


@pytest.mark.parametrize(
    ("error", "factor", "blamed"),
    [(np.nan, 1, True), (1e3, 1, True), (0.1, 1, False), (1e3, 2, False)],
)
def test_a_disagreement_is_blamed_on_the_data_only_where_they_say_nothing(
    frame, error, factor, blamed
):
    fit = static(frame, random="0 + x1", steps=1)
    params = fit.params.copy()
    params.loc["sigma[x1]"] = params["estimate"]["sigma[x1]"] + 0.1, error
    other = replace(fit, method="mpec", params=params, objective=factor * fit.objective)
    comparison = Comparison(other, fit, local_minima={"mpec": True, "nfxp": True})
    assert not comparison.agree
    assert ("equally well, but DISAGREE on 'sigma[x1]'" in comparison.verdict) == blamed
    assert ("Try more starts" in comparison.verdict) != blamed


def test_standard_errors_carry_the_spread_of_the_estimates_over_seeds(frame):
    keys = {"random": "0 + x1", "integration": "halton", "draws": 12, "steps": 1}
    fits = [static(frame, seed=seed, **keys) for seed in range(5)]
    consumers = fits[0].data.population
    agents = pd.DataFrame({"weights": consumers.weights[0], "nodes0": consumers.nodes[0, :, 0]})
    sampling = static(frame, agents=agents, **keys).params["std_error"]
    spread = pd.concat([fit.params["estimate"] for fit in fits], axis=1).std(axis=1)
    assert (spread / sampling).max() > 2
    np.testing.assert_allclose(fits[0].params["std_error"], np.hypot(sampling, spread), rtol=0.2)


@pytest.mark.parametrize("starts", [1, 2])
@pytest.mark.parametrize(
    "spec, keys, counted",
    [
        ("blp", {"integration": "halton"}, False),
        ("blp", {"integration": "importance"}, True),
        ("pure-small", {"simulation": {"markets": 8}}, False),
        ("pure-small", {"simulation": {"markets": 8, "consumers": 500}}, True),
    ],
)
def test_simulated_data_count_the_error_of_draws_that_did_not_make_them(
    spec, keys, counted, starts
):
    fit = equicon.from_spec(spec, draws=40, **keys).estimate("nfxp", starts=starts, jobs=1)
    assert ("simulation_error" in fit.details) == counted


def test_too_few_nodes_have_a_warning_with_what_one_more_would_do():
    design = {"markets": 40, "products": 15, "truth": {"sigma[x1]": 2.0}}
    frame = equicon.from_spec("blp", simulation=design, nodes=31).tables["products"].frame
    keys = {"random": "0 + x1 + prices", "steps": 1}
    few, more, many = (static(frame, nodes=nodes, **keys) for nodes in (7, 8, 25))
    shifts = (more.params["estimate"] - few.params["estimate"]).abs() / few.params["std_error"]
    found = few.details["quadrature_error"]
    assert found["parameter"] == shifts.idxmax() and shifts.max() > 2
    # The prediction is of the first order.
    assert found["shift_in_std_errors"] == pytest.approx(shifts.max(), rel=0.25)
    assert warned(few, "7 nodes are too few") and not warned(many, "nodes")
    assert warned(static(frame, integration="sparse-grid", nodes=4, **keys), "4 nodes are too few")


def test_hansens_test_passes_a_true_model_with_almost_no_noise():
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1 + prices"}
    design = {"markets": 30, "products": 10, "xi_sd": 0.001}
    frame = BLP(simulation=design, integration="gauss-hermite", **keys).tables["products"].frame
    assert not warned(BLP(frame, integration="gauss-hermite", **keys).estimate("nfxp"), "Hansen")


def test_hansens_test_does_not_take_the_error_of_the_draws_for_the_models():
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1 + prices"}
    design = {"markets": 30, "products": 10, "xi_sd": 0.02}
    frame = BLP(simulation=design, integration="gauss-hermite", **keys).tables["products"].frame
    fits = [static(frame, integration="halton", draws=30, seed=5 * s, **keys) for s in range(8)]
    tests = pd.DataFrame(fit.details["hansen_j"] for fit in fits)
    # The efficient objective is the statistic that ignores the draws.
    critical = chi2.isf(0.05, tests["degrees_of_freedom"][0])
    assert sum(fit.objective > critical for fit in fits) >= 5
    assert (tests["p_value"] < 0.05).sum() <= 1
    invalid, keys["linear"] = frame.assign(demand_instruments0=frame["x2"]), "1 + x1"
    assert warned(static(invalid, integration="halton", draws=30, **keys), "Hansen's J test")


def test_rivers_vuong_does_not_prefer_a_model_for_its_lucky_draws():
    design = {"markets": 150, "xi_sd": 0.02}
    frame = equicon.from_spec("blp", simulation=design).tables["products"].frame
    keys = {"random": "0 + x1", "integration": "halton", "draws": 10, "steps": 1}
    fits = [static(frame, seed=seed, **keys) for seed in range(5)]
    spread = fits[0].details["simulation_error"]["objective_std_dev"]
    assert spread == pytest.approx(np.std([fit.objective for fit in fits], ddof=1), rel=0.25)
    best, *_, worst = sorted(fits, key=lambda fit: fit.objective)
    found = best.analyze("rivers-vuong", other=worst).table["value"]
    assert abs(found["statistic"]) < 1.96
    earlier = replace(best, details={"simulation_error": {"std_error_factor": 2.0}})
    again = earlier.analyze("rivers-vuong", other=worst).table["value"]
    assert again["statistic"] == pytest.approx(found["statistic"], rel=1e-4)
    as_given = [replace(fit, details={}) for fit in (best, worst)]
    assert as_given[0].analyze("rivers-vuong", other=as_given[1]).table["value"]["statistic"] < -3


def test_compare_shows_the_first_answer_before_the_second_method_ends(tmp_path):
    done = equicon_command("compare", "bus", "--json", "--no-report", "--out", tmp_path / "run")
    assert "rust by MPEC: converged" in done.stderr and "replacement_cost" in done.stderr
    assert equicon.load(tmp_path / "run").agree and not (tmp_path / "run" / "data.json").exists()


def test_consumers_who_like_higher_prices_and_rising_demand_are_counted(frame):
    fit = static(frame, random="0 + prices", nodes=3, fixed={"prices": -1, "sigma[prices]": 1})
    # The upper one of three nodes has a weight of a sixth.
    assert warned(fit, "17% of consumers like higher prices")
    own = fit.analyze("elasticities").table["elasticity"]
    assert warned(fit, f"for {(own > 0).sum()} of {len(own)} products")
    assert warned(fit, f"reach {own.max():+.2g}")


def test_a_taste_for_price_that_differs_by_product_is_counted(frame):
    frame = frame[frame["market_ids"] <= 8]
    sizes = frame.groupby("market_ids").size()
    agents = pd.DataFrame({"market_ids": sizes.index.repeat(2), "weights": [0.3, 0.7] * len(sizes)})
    # The first consumer of each market likes a higher price for every other product.
    for at in range(sizes.max()):
        agents[f"distance{at}"] = [2.0 * (at % 2), 0.0] * len(sizes)
    keys = {"linear": "1 + x1", "random": "0 + prices", "demographics": "0 + distance", "steps": 1}
    fixed = {"prices": -1, "sigma[prices]": 0, "pi[prices, distance]": 1}
    fit = BLP(frame, agents=agents, fixed=fixed, **keys).estimate("nfxp", starts=1)
    share = 0.3 * (sizes // 2).sum() / len(frame)
    assert warned(fit, f"{share:.0%} of consumers like higher prices")


def test_italian_cars_have_the_errors_of_the_model_without_their_zero_sigmas(shared):
    spec = shared / "data" / "european-cars" / "italy-gr.toml"
    fit = equicon.from_spec(spec, draws=4, refinements=0).estimate(starts=1)
    assert (fit.params["estimate"][["sigma[constant]", "sigma[prices]"]] == 0).all()
    assert fit.params.loc["prices", "std_error"] == pytest.approx(0.1237, abs=1e-4)


def test_a_price_whose_coefficient_is_a_normalisation_needs_no_strong_instrument():
    fit = equicon.from_spec("pure-small").estimate("nfxp", starts=1)
    assert fit.details["first_stage"]["prices"]["f_statistic"] < 10 and not fit.warnings


def test_a_characteristic_in_the_price_term_is_not_taken_for_the_price(frame):
    frame = frame.assign(size=np.exp(frame["x1"] / 4))
    keys = {"linear": "1 + x2 + size", "random": "0 + size", "lognormal": "size"}
    written = static(frame, price="I(prices / size)", **keys)
    computed = static(frame.assign(prices=frame["prices"] / frame["size"]), **keys)
    assert written.converged
    np.testing.assert_allclose(written.params, computed.params, rtol=1e-6)


def test_a_lognormal_price_has_its_first_stage_too(frame):
    normal, lognormal = (
        static(frame, random="0 + prices", lognormal=term).details["first_stage"]["prices"]
        for term in (None, "prices")
    )
    assert lognormal == pytest.approx(normal)


def test_optimal_instruments_add_no_error_of_simulation_to_simulated_data():
    keys = {"integration": "halton", "draws": 10, "optimal_instruments": True}
    fit = equicon.from_spec("blp", simulation={"markets": 20}, **keys).estimate("nfxp", starts=1)
    assert fit.converged and "simulation_error" not in fit.details


def test_only_our_own_importance_draws_have_an_error_of_simulation(frame, tmp_path):
    keys = {"random": "0 + x1", "integration": "importance", "draws": 10}
    agents = pd.DataFrame({"weights": 0.1, "nodes0": np.random.default_rng(0).normal(size=10)})
    assert "simulation_error" not in static(frame, agents=agents, **keys).details
    (fit := static(frame, **keys)).save(tmp_path / "run", report=False)
    again = equicon.load(tmp_path / "run").model.estimate("nfxp", starts=1)
    assert "simulation_error" in again.details and again.warnings == fit.warnings
