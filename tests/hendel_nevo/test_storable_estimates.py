"""Estimation from start to end: the truth, the three methods, standard errors and analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from support import assert_recovers_truth

import equicon
from equicon.models.hendel_nevo.demand import StorableDemand
from equicon.models.hendel_nevo.equations import curvature
from equicon.models.hendel_nevo.equations.program import QUASI_NEWTON
from equicon.models.hendel_nevo.estimation.inference import newton_shift
from equicon.program import System
from equicon.solvers import optimize


def third_step(model, start):
    system = System(model.program(QUASI_NEWTON))
    solution = optimize(system, "nfxp", system.start(start))
    assert solution.converged
    return pd.Series(solution.x[system.free] * system.units, system.names)


def test_recovers_the_truth_of_the_brute_force_solver(fit, brute_force):
    assert_recovers_truth(fit, brute_force[1], std_errors=3)
    assert fit.params["std_error"].notna().all()
    assert fit.details["approximation"]["shift_in_std_errors"] < 0.5


def test_methods_agree(fit):
    other = fit.model.estimate("nfxp")
    assert other.converged
    np.testing.assert_allclose(other.params, fit.params, rtol=2e-4, atol=1e-4)


def test_newton_steps_find_what_quasi_newton_steps_do(tiny, monkeypatch):
    """A class that extends the program gets exact second derivatives, and so does a slow search."""

    class Extended(equicon.HendelNevo):
        def extend(self, program):
            """Add nothing."""

    known = {k: v for k, v in tiny.truth.items() if k.startswith("storage") or k.endswith("2]")}
    model = tiny.on_same_data(fixed=known, linear="1")
    keys = {name: getattr(model, name) for name in model.key_names()}
    quick, exact = model.estimate("paper"), Extended(**keys).estimate("mpec")
    monkeypatch.setattr(curvature, "_MOST_SECANTS", 0)
    slow = model.estimate("nfxp")
    assert quick.converged and slow.iterations < quick.iterations
    for other in (exact, slow):
        np.testing.assert_allclose(other.params, quick.params, rtol=1e-4)


def test_smoothing_and_approximation_do_not_move_the_estimates(fit):
    finer = {"smoothing": 0.005, "inventory_steps": 24, "inventory_degree": 12, "price_degree": 3}
    estimates = third_step(fit.model.on_same_data(**finer), fit.values)
    shifts = ((estimates - fit.params["estimate"]) / fit.params["std_error"]).dropna()
    assert shifts.abs().max() < 0.2


def test_covariance_with_the_first_step_is_how_the_estimates_follow_it(fit):
    price = fit.params.loc["prices", "estimate"]
    moved = third_step(fit.model.on_same_data(fixed={"prices": price + 1e-3}), fit.values)
    slopes = (moved - fit.params["estimate"][moved.index]) / 1e-3
    implied = fit.covariance["prices"][moved.index] / fit.covariance.loc["prices", "prices"]
    np.testing.assert_allclose(implied, slopes, rtol=0.02, atol=0.01)


def test_a_cost_of_storage_at_its_bound_still_counts_as_estimated(fit):
    name, (estimate, error) = "storage_squared[1]", fit.params.loc["storage_squared[1]"]
    start = fit.params["estimate"][fit.data.dynamic_names[0]].to_dict() | {name: estimate + error}
    model = fit.model.on_same_data(start=start, bounds={name: [estimate + 0.2 * error, np.inf]})
    bounded = model.estimate("nfxp")
    assert any("count it as estimated" in warning for warning in bounded.warnings)
    np.testing.assert_allclose(bounded.params["std_error"], fit.params["std_error"], rtol=0.25)
    # The likelihood rises across the bound, but the check on the approximation must stay within it.
    own = bounded.covariance.loc[list(start), list(start)]
    theta, value = model._data.theta(bounded.values), bounded.values["value"]
    shift = newton_shift(model._data, model._data.dynamics, theta, value, own)
    assert shift.abs().max() < 1e-5


def test_costs_that_rule_out_stockpiling_are_pointed_out(tiny):
    fixed = {name: tiny.truth[name] for own in tiny._data.dynamic_names for name in own}
    warnings = tiny.on_same_data(fixed=fixed | {"storage[2]": 50.0}).estimate("nfxp").warnings
    (warning,) = (warning for warning in warnings if "no stockpiling" in warning)
    assert "'storage[2]'" in warning


def test_static_logit_is_the_first_step_over_all_sizes_and_no_purchase(tiny):
    """At a logit's maximum, each term's expected total is its observed one."""
    model = tiny.on_same_data(effects="brand:volume", burn_in=0)
    static, scanner = StorableDemand.at(model._data, tiny.truth, {}, "static"), model._data.scanner
    terms, bought = model._data.brands.terms(), scanner.bought[scanner.bought >= 0]
    weeks = sum(len(history.age) for history in model._data.dynamics.histories)
    np.testing.assert_allclose(
        weeks * static.behaviour.purchases @ terms, terms[bought].sum(axis=0)
    )
    assert len(static.logit.coefficients) == len(model._data.brands.logit.coefficients)


def test_first_step_is_a_plain_conditional_logit():
    design = {"households": 10, "periods": 80, "brands": 3, "sizes": 2, "loyalty": 0.5}
    model = equicon.HendelNevo(
        simulation=design,
        demographics="suburban",
        effects="brand:household:volume",
        consideration_sets=True,
    )
    panel, products, agents = (table.frame for table in model.tables.values())
    bought = panel.reset_index().merge(products)
    rows = bought[["index", "household_ids", "period_ids", "store_ids", "sizes", "product_ids"]]
    rows = rows.rename(columns={"product_ids": "chosen"}).merge(products).merge(agents)
    rows = rows.merge(bought[["household_ids", "brand_ids"]].drop_duplicates())
    effects = pd.get_dummies(rows["brand_ids"] + rows["household_ids"].astype(str), dtype=float)
    terms = rows[["prices", "feature", "display"]].assign(pi=rows["prices"] * rows["suburban"])
    x = np.column_stack([terms, effects.mul(rows["sizes"] / 64, axis=0)])
    member = rows["index"].to_numpy() == rows["index"].unique()[:, None]
    chosen = (rows["chosen"] == rows["product_ids"]).to_numpy()

    def loss(b):
        inclusive = logsumexp(np.where(member, x @ b, -np.inf), axis=1)
        shares, pull = np.exp(x @ b - inclusive @ member), 0.01 * b * (np.arange(len(b)) > 3)
        return inclusive.sum() - chosen @ x @ b + pull @ b / 2, (shares - chosen) @ x + pull

    plain = minimize(loss, np.zeros(x.shape[1]), jac=True, options={"gtol": 1e-7})
    ours = model._data.brands.named(model._data.brands.logit)
    assert list(ours) == ["prices", "feature", "display", "pi[prices, suburban]"]
    np.testing.assert_allclose(list(ours.values()), plain.x[:4], atol=1e-5)


def test_price_process_is_least_squares_on_earlier_visits(fit):
    values = fit.analyze("inclusive-values").table
    lag = values.groupby("household_ids").shift
    regressors = pd.concat([lag(1), lag(2) + lag(3)], axis=1).dropna()
    regressors.insert(0, "constant", 1.0)
    expected = np.linalg.lstsq(regressors, values.loc[regressors.index, "64"])[0]
    table = fit.analyze("price-process", extra_lags=2).table.xs("64", level="size")
    np.testing.assert_allclose(table["estimate"][:-1], expected, atol=1e-9)


def test_the_quick_analyses_run_on_a_saved_run(fit, tmp_path):
    fit.save(tmp_path / "run")
    loaded = equicon.load(tmp_path / "run")
    found = {
        name: loaded.analyze(name)
        for name in loaded.model.analyses()
        if name not in ("merger", "shock-sensitivity")
    }
    shares, weeks = found["fit"].table, found["durations"].table
    np.testing.assert_allclose(shares["observed"], shares["predicted"], atol=0.005)
    misfit = weeks.sub(weeks["observed"], axis=0).abs().sum()
    assert misfit["dynamic"] < 0.5 * misfit["constant chance"]
    stocks = found["inventory"].table.iloc[0]
    assert stocks["consumption mean"] == pytest.approx(stocks["observed purchases"], rel=0.05)
    ratios = found["static-bias"].summary["estimate"]
    assert ratios["cross price"] < 0.7 and ratios["no purchase"] > 1.5
    margins, own = found["margins"].table, np.diag(found["elasticities"].table)
    np.testing.assert_allclose(margins["long-run, alone"], -1 / own)
    assert (margins["long-run"] > margins["long-run, alone"]).all()


def test_margins_make_each_firms_profit_stationary(fit):
    table, slopes = fit.analyze("margins").table, fit.analyze("elasticities").table[:-1]
    behaviour = StorableDemand.of(fit).behaviour
    prices = fit.model.tables["products"].numbers("prices")[fit.data.scanner.row]
    revenue = pd.Series(
        np.bincount(fit.data.scanner.products.codes, behaviour.purchases * prices), table.index
    )
    for _, own in table.groupby("firm"):
        profit = own["long-run"] * revenue[own.index]
        gain = revenue[own.index] + profit @ slopes.loc[own.index, own.index]
        assert (gain.abs() < 1e-9 * revenue[own.index]).all()


def test_bootstrap_sample_keeps_the_size_of_each_type(tiny):
    sample = tiny.resample(None, np.random.default_rng(0))
    np.testing.assert_array_equal(
        *(np.bincount(m._data.scanner.types.codes) for m in (sample, tiny))
    )
    assert len(sample._data.scanner.periods) != len(tiny._data.scanner.periods)


def test_small_program_exports_to_pyomo_and_a_large_one_says_why_not(tiny, fit):
    import pyomo.environ as pyo

    panel = tiny.tables["panel"].frame
    small = tiny.on_same_data(
        panel=panel[panel["household_ids"] == 1], fixed={"prices": -0.7}, linear="1"
    )
    with pytest.warns(UserWarning, match="stand-in"):
        concrete = small.to_pyomo()
    (objective,) = concrete.component_data_objects(pyo.Objective)
    system = System(small.program())
    start = equicon.solvers.Equilibrium(system).solve(system.start())
    assert pyo.value(objective) == pytest.approx(system.objective(start))
    with pytest.raises(equicon.InputError, match="fewer households"):
        fit.model.to_pyomo()


def test_real_detergent_purchases_by_both_methods(shared, searching):
    """On this coarse grid there is a local minimum with no quadratic cost, at 1214.94."""
    folder = shared / "data" / "detergent"
    purchases = pd.read_csv(folder / "purchases.csv").query("product_type.str.startswith('LIQUID')")
    promotions = pd.read_csv(folder / "promotions.csv.gz", dtype=str)
    promotions["feature"] = promotions["mailer_location"] != "0"
    promotions["display"] = promotions["display_location"] != "0"
    columns = {f"{name}_ids": f"{name}_id" for name in ("household", "store", "product")}
    columns |= {"period_ids": "week", "brand_ids": "manufacturer_id", "sizes": "loads"}
    columns |= {"prices": "unit_price", "quantities": "quantity"}
    data = equicon.HendelNevo.prepare(
        purchases, folder / "visits.csv.gz", promotions, sizes=[24, 32, 64], columns=columns
    )
    assert data.counts["purchases"] == len(purchases)
    assert data.panel["quantities"].sum() == purchases["quantity"].sum()
    weeks = purchases.groupby("household_id")["week"].nunique()
    panel = data.panel[data.panel["household_ids"].isin(weeks.index[weeks.between(10, 14)])]
    model = equicon.HendelNevo(
        panel=panel, products=data.products, inventory_steps=8, price_degree=1
    )
    comparison = model.compare()
    assert comparison.agree and comparison.mpec.objective < 1214.5
    assert comparison.mpec.params.loc["prices", "estimate"] < 0
    assert comparison.mpec.params.loc["consumption", "estimate"] > 0.1
