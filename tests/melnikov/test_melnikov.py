import numpy as np
import pandas as pd
import pytest
from references import optimal_stopping as reference
from scipy.integrate import quad
from support import assert_derivatives_match_finite_differences, assert_recovers_truth

import equicon
from equicon.demand.reweighting import reweighted
from equicon.errors import InputError
from equicon.models.melnikov.data.approximation import expected_maximum
from equicon.models.melnikov.estimation import inference
from equicon.program import Index, Program, System, data

CARS = "1 + power + width + height + fuel + domestic"


def printers(periods=60, simulation=(), **keys):
    keys = {"price": "0"} | keys
    return equicon.from_spec(
        "printers", simulation={"periods": periods, **dict(simulation)}, **keys
    )


def estimates(fit):
    return fit.params["estimate"].to_dict()


def resampled(fit, random):
    sample = fit.model._definition.resample(fit.data, fit, random)
    return fit.model.on_same_data(**sample.tables)


@pytest.fixture(scope="module")
def bundled():
    return equicon.from_spec("printers").compare()


@pytest.fixture(scope="module")
def nested():
    keys = {"errors": "quality", "participation": "first-period", "simulation": {"periods": 50}}
    return equicon.from_spec("printers-nested", **keys).estimate()


def test_the_expected_maximum_is_its_integral():
    points, at = np.array([-40, -6, -2.5, -1, 0, 0.7, 3, 12, 40.0]), Index("point", 9)
    found = System(Program()).evaluate(expected_maximum(data(points, at)), np.empty(0))
    for z, value in zip(points, found, strict=True):
        above = quad(lambda x: -np.expm1(-np.exp(-x)), z, 80, epsabs=1e-13, epsrel=1e-13)[0]
        assert value == pytest.approx(z + above, abs=1e-9)


def test_the_design_of_section_4_is_recovered_and_the_static_logit_misses(bundled):
    assert bundled.agree
    assert_recovers_truth(bundled.mpec, bundled.mpec.model.truth)
    quality = bundled.mpec.analyze("static").table.loc["x"]
    assert quality["dynamic"] == pytest.approx(1, abs=0.01)
    assert quality["static"] < 0


@pytest.mark.parametrize("process", ["random-walk", "ar1", "bounded"])
def test_sales_match_a_dense_grid_and_exact_data_give_the_truth(process):
    floor = {"floor": -6.0} if process == "bounded" else {}
    model = printers(80, {"error_sd": 0.0, "growth": 0.004}, process=process, fixed=floor)
    truth, size = model.truth, model._data.panel.market_size
    observed = model._data.panel.total(model._data.panel.shares) * size
    expected = reference.total_sales(process, truth, model._data.choice.quality(), size)
    np.testing.assert_allclose(observed, expected, rtol=3e-4)
    assert_recovers_truth(model.estimate("nfxp"), truth | {"x": model._data.choice.coefficients[0]})

    beliefs = {p.name: truth[p.name] for p in model._data.beliefs.parameters}
    fit = model.on_same_data(fixed=beliefs).estimate()
    assert estimates(fit) == pytest.approx(truth, abs=2e-4)
    np.testing.assert_allclose(fit.values["sales"] * model._data.mean_sales, expected, rtol=3e-4)


def test_myopic_consumers_have_a_closed_form():
    fit = printers(30, discount=0).estimate()
    threshold = estimates(fit)["outside_flow"] - fit.values["quality"]
    np.testing.assert_allclose(fit.values["hazard"], 1 - np.exp(-np.exp(-threshold)), rtol=1e-8)
    assert np.isnan(fit.params["std_error"]["discount"])


def test_patient_consumers_match_the_dense_grid():
    fit = printers(30, discount=0.99).estimate()
    quality = fit.values["quality"]
    waiting = reference.reservation_utility("random-walk", estimates(fit), quality)
    np.testing.assert_allclose(fit.values["threshold"], waiting - quality, atol=2e-3)


def test_the_nested_logit_is_recovered_and_its_index_is_log_g(nested):
    assert_recovers_truth(nested, nested.model.truth)
    frame = nested.model.tables["products"].frame.join(nested.rows).query("period_ids == 7")
    relative, index = reference.nested_logit(
        frame["mean_utility"].to_numpy(), frame["nesting_ids"].to_numpy(), estimates(nested)["rho"]
    )
    np.testing.assert_allclose(relative, frame["quantities"] / frame["quantities"].sum())
    assert index == pytest.approx(nested.values["quality"][6])
    first = nested.analyze("fit").table.iloc[0]
    assert first["predicted"] == pytest.approx(first["observed"])


def test_joint_estimation_agrees_across_methods_and_has_exact_derivatives():
    model = printers(40, process="ar1", joint=True, nodes=30, participation=0.95)
    both = model.compare()
    assert both.agree
    assert {"x", "persistence", "discount"} <= set(both.mpec.gradient)
    assert_recovers_truth(both.mpec, model.truth)
    assert_derivatives_match_finite_differences(model.program())


def test_the_papers_algorithm_finds_the_same_estimates():
    model = printers(30, breakdown=0.05, participation=0.95, discount=0.8, start={})
    paper = model.estimate("paper")
    assert paper.converged
    assert estimates(paper) == pytest.approx(estimates(model.estimate()), abs=1e-5)


def test_standard_errors_carry_the_earlier_stages():
    model = printers(80, {"error_sd": 0.002}, participation=0.95)
    fit = model.estimate("nfxp")
    found, covariance = estimates(fit), fit.covariance
    earlier = ["x", "drift", "variance"]

    def discount(**moved):
        held = {name: found[name] + moved.get(name, 0.0) for name in earlier}
        return model.on_same_data(fixed=held).estimate("nfxp").params.loc["discount"]

    alone = discount()
    slopes = (
        np.array([discount(**{n: 1e-4})["estimate"] - alone["estimate"] for n in earlier]) / 1e-4
    )
    carried = slopes @ covariance.loc[earlier, earlier].to_numpy() @ slopes
    assert carried > 25 * alone["std_error"] ** 2
    assert covariance.loc["discount", "discount"] == pytest.approx(carried, rel=0.1)


@pytest.mark.parametrize("kind", ["quality", "sales"])
def test_the_error_in_a_first_period_that_is_fitted_exactly_counts(monkeypatch, kind):
    known = {"x": 1.0, "drift": 0.11, "variance": 0.04}
    design = {"error_sd": 0.0, "truth": {"participation": 0.8}}
    exact = printers(40, design, participation="first-period", fixed=known, errors=kind)
    frame = exact.tables["products"].frame

    def fitted(errors):
        recorded = frame["quantities"] * np.exp(errors[frame["period_ids"] - 1])
        return exact.on_same_data(products=frame.assign(quantities=recorded)).estimate("nfxp")

    errors = np.random.default_rng(0).normal(0, 0.002, 40)
    fit = fitted(errors)
    panel = fit.data.panel
    sales = panel.total(panel.shares)
    residuals = np.log(sales / (fit.values["in_market"] * fit.values["hazard"]))
    moved = fitted(errors + (np.arange(40) == 0) * np.mean(residuals[1:] ** 2) ** 0.5)
    shift = (moved.params["estimate"] - fit.params["estimate"]).iloc[3:6]
    monkeypatch.setattr(inference, "_first_period_errors", lambda *_: np.zeros((40, 1)))
    added = (fit.covariance - fitted(errors).covariance).loc[shift.index, shift.index]
    np.testing.assert_allclose(added, np.outer(shift, shift), rtol=0.1)

    sample = resampled(fit, np.random.default_rng(0))._data.panel
    borrowed = abs(np.log(sample.total(sample.shares)[0] / sales[0]))
    assert np.isclose(borrowed, np.abs(residuals[1:]), rtol=1e-4).any()


def test_large_errors_in_sales_bias_the_papers_estimator_but_not_ours(bundled):
    model = printers(120, {"error_sd": 0.5}, discount=0.9, participation=0.95, errors=None)
    papers, ours = model.on_same_data(errors="quality").estimate("nfxp"), model.estimate("nfxp")
    assert any("autocorrelation" in warning for warning in papers.warnings)
    assert estimates(papers)["variance"] > 3 * model.truth["variance"]
    assert ours.model.errors == "sales"
    assert any("errors in recorded sales" in warning for warning in ours.warnings)
    assert_recovers_truth(ours, model.truth)
    assert not bundled.mpec.warnings


def test_unobserved_quality_is_not_taken_for_errors_in_sales():
    model = printers(120, {"error_sd": 0.0}, discount=0.9, participation=0.95, errors=None)
    frame = model.tables["products"].frame
    seen = frame["x"] + np.random.default_rng(0).normal(0, 0.3, len(frame))
    hidden = model.on_same_data(products=frame.assign(x=seen), fixed={"x": 1.0})
    assert hidden.estimate("nfxp").model.errors is None


def test_a_first_period_that_needs_more_households_than_there_are_is_not_fitted():
    model = printers(40, participation="first-period")
    frame = model.tables["products"].frame
    high = frame["quantities"] * np.where(frame["period_ids"] == 1, 1.5, 1.0)
    fit = model.on_same_data(products=frame.assign(quantities=high)).estimate("nfxp")
    assert fit.converged
    assert 0 < fit.values["in_market"].min() <= fit.values["in_market"].max() <= 1
    assert fit.params["std_error"]["participation"] > 0
    assert "above 1" in fit.warnings[0]


def test_a_price_on_a_step_has_the_elasticity_of_its_own_side(nested):
    frame = nested.model.tables["products"].frame.copy()
    frame.loc[0, "prices"] = 2.0
    term = "log(prices):I(prices >= 2)"
    keys = {"price": "log(prices)", "linear": f"0 + x + {term}", "participation": 0.8}
    keys["instruments"] = "demand_instruments0 + demand_instruments1 + demand_instruments2"

    def own(price):
        frame.loc[0, "prices"] = price
        fit = nested.model.on_same_data(products=frame.copy(), **keys).estimate("nfxp")
        return fit.analyze("elasticities", by="product").table["own_temporary"][0]

    assert own(2.0) == pytest.approx(own(2.001), rel=1e-2)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_level_of_quality_and_the_order_of_rows_change_only_the_outside_flow(seed):
    model = printers(40, {"seed": seed})
    frame = model.tables["products"].frame
    moved = frame.assign(x=frame["x"] + 7).sample(frac=1, random_state=seed)
    before, after = model.estimate("nfxp"), model.on_same_data(products=moved).estimate("nfxp")
    p = estimates(before)
    p["outside_flow"] += (1 - p["discount"]) * 7 * p["x"]
    assert estimates(after) == pytest.approx(p, abs=1e-5)
    np.testing.assert_allclose(after.rows["xi"].sort_index(), before.rows["xi"], atol=1e-9)


def test_regions_share_the_parameters_and_keep_their_own_households():
    model = printers(40, {"truth": {"participation": 0.8}}, participation="first-period")
    frame = model.tables["products"].frame
    both = pd.concat([frame.assign(market_ids=name) for name in "ab"], ignore_index=True)
    fit = model.on_same_data(products=both).estimate("nfxp")
    assert estimates(fit) == pytest.approx(estimates(model.estimate("nfxp")), abs=1e-6)
    assert fit.analyze("forecast", periods=2).table.index.tolist()[1:3] == [("a", 42), ("b", 41)]


def test_elasticities_match_changed_prices(nested):
    p, model, period = estimates(nested), nested.model, 20
    frame = model.tables["products"].frame.join(nested.rows).query(f"period_ids == {period + 1}")
    utility, nests = frame["mean_utility"].to_numpy(), frame["nesting_ids"].to_numpy()

    def log_sales(change, lasting):
        cheaper = utility + p["prices"] * frame["prices"].to_numpy() * change
        relative, index = reference.nested_logit(cheaper, nests, p["rho"])
        shift = lasting * (index - nested.values["quality"][period])
        beliefs = p | {"intercept": p["intercept"] + (1 - p["persistence"]) * shift}
        now = nested.values["quality"][[period]] + shift
        waiting = reference.reservation_utility("ar1", beliefs, now)[0]
        return np.log(relative * (1 - np.exp(-np.exp(index - waiting))))

    own = nested.analyze("elasticities", by="product").table.loc[frame.index[0]]
    industry = nested.analyze("elasticities").table.iloc[period]
    for lasting, kind in enumerate(("temporary", "permanent")):
        one = 1e-3 * (np.arange(len(frame)) == 0)
        slope = (log_sales(one, lasting) - log_sales(-one, lasting))[0] / 2e-3
        assert own[f"own_{kind}"] == pytest.approx(slope, rel=1e-3)
        up, down = (np.logaddexp.reduce(log_sales(step, lasting)) for step in (1e-3, -1e-3))
        assert industry[f"industry_{kind}"] == pytest.approx((up - down) / 2e-3, rel=1e-3)


def test_the_hedonic_index_finds_a_known_fall_in_prices(nested):
    frame = nested.model.tables["products"].frame
    falling = frame["prices"] * 0.98 ** (frame["period_ids"] - 1)
    fit = nested.model.on_same_data(products=frame.assign(prices=falling)).estimate("nfxp")
    ratio = fit.analyze("hedonic").table["hedonic"] / nested.analyze("hedonic").table["hedonic"]
    np.testing.assert_allclose(ratio, 0.98 ** np.arange(50))


def test_first_purchases_use_up_the_market_and_the_forecast_continues_it(bundled, tmp_path):
    bundled.mpec.save(tmp_path / "run", report=False)
    fit = equicon.load(tmp_path / "run")
    p, sales = estimates(fit), fit.analyze("sales").table
    assert sales["first"].sum() == pytest.approx(1e6 * p["participation"], rel=1e-6)
    assert sales["replacement"].iloc[0] == 0
    # Once everyone buys at once, a share q / (1 + q) of the households replaces in each period.
    forecast = fit.analyze("forecast", periods=40).table["sales"]
    assert forecast.iloc[-1] == pytest.approx(1e6 * p["breakdown"] / (1 + p["breakdown"]), rel=0.01)
    assert fit.analyze("hazard").table["hazard"].is_monotonic_increasing
    band = fit.analyze("quality").table.dropna()
    assert 0.9 < band["quality_index"].between(band["lower"], band["upper"]).mean() < 0.99


def test_the_bootstrap_reaches_every_stage():
    fit = printers(50, participation=0.95).estimate("nfxp")
    random = np.random.default_rng(0)
    draws = [resampled(fit, random).estimate("nfxp").params["estimate"] for _ in range(8)]
    ratio = (pd.DataFrame(draws).std() / fit.params["std_error"]).dropna()
    assert len(ratio) == 6
    assert ratio.between(1 / 3, 3).all(), ratio


def test_a_discount_factor_that_sales_do_not_reveal_has_no_standard_error():
    fit = printers(30, {"progress": 0.0, "x_sd": 0.02}).estimate("nfxp")
    assert np.isnan(fit.params["std_error"]["discount"])
    assert any("do not reveal the discount factor" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"periods": 4}, "4 periods, too few to estimate discount.*at least 5"),
        ({"discount": 1.0}, r"'discount' is 1.0, but must lie in \[0, 1\)"),
        ({"participation": 0.5, "initial_ownership": 0.5}, "not both"),
        ({"breakdown": 0.1, "fixed": {"breakdown": 0.2}}, "both as a key and in"),
        ({"absorb": "period_ids"}, "nothing links period 1 to period 2"),
        ({"price": "prices", "instruments": "0"}, "1 instruments .* for 2 coefficients"),
        ({"process": "ar1", "fixed": {"drift": 0.1}}, "'drift' is not a parameter"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        printers(**keys)


def test_an_index_that_stands_still_is_refused():
    rows = [(t, j, 0.01 * j, float(j)) for t in range(10) for j in (1, 2, 3)]
    frame = pd.DataFrame(rows, columns=["period_ids", "product_ids", "shares", "x"])
    with pytest.raises(InputError, match="cannot identify the discount factor"):
        equicon.Melnikov(frame, linear="x", price="0")


def test_the_default_start_leads_to_the_lower_of_two_minima_in_a_short_series(shared):
    cars = pd.read_csv(shared / "cases/german-cars/products.csv").query("1980 <= period_ids < 1990")
    spec = shared / "data/european-cars/uk-melnikov.toml"
    both = equicon.from_spec(spec, products=cars).compare(starts=1)
    assert both.agree
    assert both.mpec.objective < 0.07  # The other minimum is at 0.076.


def test_german_cars_with_breakdown(shared):
    both = equicon.Melnikov(shared / "cases/german-cars/products.csv", linear=CARS).compare()
    assert both.agree
    p = estimates(both.mpec)
    assert p["prices"] < 0 < p["breakdown"]
    assert any("demand_instruments11" in warning for warning in both.mpec.warnings)


def test_optimal_instruments_keep_the_note_that_a_key_was_changed():
    design = {"periods": 60, "error_sd": 0.25}
    frame = equicon.from_spec("printers", simulation=design).tables["products"].frame
    keys = {"linear": "0 + x", "absorb": "product_ids", "discount": 0.9}
    fit = equicon.Melnikov(frame, **keys, optimal_instruments=True).estimate("nfxp")
    assert sum('estimated with errors = "sales"' in note for note in fit.warnings) == 1


def test_a_second_step_that_has_no_weights_is_pointed_out(nested):
    frame = nested.model.tables["products"].frame
    keys = {"products": frame.assign(fifths=frame["period_ids"] % 5), "cluster": "fifths"}
    model = nested.model.on_same_data(**keys, built_instruments="differentiation")
    for steps in (1, 2):
        fit = model.on_same_data(steps=steps).estimate("nfxp")
        assert sum("covariance is singular" in note for note in fit.warnings) == steps - 1


def test_joint_estimation_follows_the_bootstraps_weights_on_the_quality_index(nested):
    frame, moves = nested.model.tables["products"].frame, []
    for joint in (False, True):
        plain, weighted = (
            estimates(nested.model.on_same_data(products=products, joint=joint).estimate("nfxp"))
            for products in (frame, reweighted(frame, np.random.default_rng(0)))
        )
        moves.append(weighted["variance"] - plain["variance"])
    assert moves[1] == pytest.approx(moves[0], rel=0.25)


def test_the_forecast_makes_up_no_thirteenth_month(nested):
    frame = nested.model.tables["products"].frame
    year, month = np.divmod(frame["period_ids"] + 9, 12)
    monthly = nested.model.on_same_data(
        products=frame.assign(period_ids=100 * (2018 + year) + month + 1)
    )
    index = monthly.estimate("nfxp").analyze("forecast", periods=2).table.index
    assert (index.name, index.tolist()) == ("periods_ahead", [1, 2])


def test_a_start_at_which_the_first_hazards_are_below_rounding():
    model = equicon.from_spec("printers", simulation={"periods": 800})
    fit = model.estimate("nfxp", starts=1)
    assert fit.converged and estimates(fit)["discount"] == pytest.approx(0.9, abs=0.01)
