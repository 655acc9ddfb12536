"""Nests, supply, micro moments and richer tastes in the static model, against PyBLP."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pyblp
import pytest
from support import assert_derivatives_match_finite_differences, assert_recovers_truth

import equicon
from equicon.demand.consumers import agents_table
from equicon.econometrics.integration import sparse_grid
from equicon.estimation.pipeline import estimate
from equicon.estimation.starts import started_at
from equicon.program import System
from equicon.solvers import Equilibrium
from equicon.solvers.ipopt.nlp import Nlp

pyblp.options.verbose = False
F, STAY = pyblp.Formulation, {"optimization": pyblp.Optimization("return"), "method": "1s"}
SMALL = {"markets": 12, "products": 12}
RULE = {"linear": "1 + x1 + x2", "integration": "gauss-hermite", "nodes": 3}
CASES = ["endogenous", "correlated", "lognormal", "nested", "optimal", "micro", "supply"]


def with_agents(model):
    """The model's products and agents, as PyBLP wants them."""
    products, agents = model.tables["products"].frame, model._data.population
    if "agents" in model.tables:
        return products, model.tables["agents"].frame
    table = agents_table(agents.weights[0], agents.nodes[0])
    return products, pd.concat([table.assign(market_ids=t) for t in set(products["market_ids"])])


def assert_is_pyblps_minimum(fit, theirs, errors):
    """`theirs` is PyBLP at our estimates, and `errors` its standard errors by our names."""
    assert fit.converged, fit.status
    assert fit.objective == pytest.approx(theirs.objective.item(), rel=1e-6)
    assert np.abs(theirs.gradient).max() < 1e-4 * (1 + fit.objective)
    assert fit.params["std_error"].dropna().to_dict() == pytest.approx(errors, rel=1e-5)


def named(names, values):
    return dict(zip(names.split(), np.ravel(values), strict=True))


@pytest.mark.parametrize("case", CASES)
def test_acceptance_cases(shared, case):
    expected = json.loads((shared / "cases" / case / "expected.json").read_text())
    both = equicon.from_spec(shared / "cases" / case / "spec.toml").compare(starts=1)
    assert both.agree
    for key, column in (("estimates", "estimate"), ("std_errors", "std_error")):
        for name, (value, tolerance) in expected[key].items():
            assert both.mpec.params[column][name] == pytest.approx(value, abs=tolerance)
    if "objective" in expected:
        value, tolerance = expected["objective"]
        assert both.mpec.objective == pytest.approx(value, abs=tolerance)


@pytest.fixture(scope="module")
def supplied():
    """Nests with supply. One firm has most products, so that its sums are running ones."""
    keys = {"random": "0 + x1", "nests": "segment", "costs": "1 + x1 + w", "steps": 1}
    return equicon.BLP(simulation=SMALL, **RULE, **keys)


@pytest.mark.filterwarnings("ignore:Detected that the estimated covariance")
@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_nests_with_supply_match_pyblp(supplied, method):
    frame, agents = with_agents(supplied)
    frame = frame.assign(firm_ids=np.where(frame["product_ids"] % 4, 0, frame["product_ids"]))
    model = supplied.on_same_data(products=frame, cluster="product_ids")
    fit = model.estimate(method, starts=1)
    p = fit.params["estimate"]
    frame = frame.assign(nesting_ids=frame["segment"], clustering_ids=frame["product_ids"])
    formulas = F("1 + x1 + x2 + prices"), F("0 + x1"), F("1 + x1 + w")
    theirs = pyblp.Problem(formulas, frame, None, agents).solve(
        p["sigma[x1]"], rho=p["rho"], beta=[None] * 3 + [p["prices"]], se_type="clustered",
        center_moments=False, **STAY,
    )  # fmt: skip
    errors = named("constant x1 x2 prices", theirs.beta_se)
    errors |= named("cost[constant] cost[x1] cost[w]", theirs.gamma_se)
    errors |= {"sigma[x1]": theirs.sigma_se.item(), "rho": theirs.rho_se.item()}
    assert_is_pyblps_minimum(fit, theirs, errors)
    np.testing.assert_allclose(fit.rows["cost"], theirs.compute_costs().ravel(), rtol=1e-7)
    np.testing.assert_allclose(fit.rows["omega"], theirs.omega.ravel(), atol=1e-7)


def test_simulated_prices_are_an_equilibrium_at_the_true_costs(supplied):
    exact = supplied.replace(simulation=SMALL | {"xi_sd": 0.0, "omega_sd": 0.0})
    fit = exact.estimate("nfxp", starts=1)
    assert fit.params["estimate"].to_dict() == pytest.approx(exact.truth, abs=1e-5)


def test_optimal_instruments_with_supply_and_nests_are_pyblps(supplied, tmp_path):
    first = supplied.estimate("nfxp", starts=1)
    fit = supplied.on_same_data(optimal_instruments=True).estimate("nfxp", starts=1)
    assert_recovers_truth(fit, supplied.truth)
    frame, agents = with_agents(supplied)
    formulas, p = (
        (F("1 + x1 + x2 + prices"), F("0 + x1"), F("1 + x1 + w")),
        first.params["estimate"],
    )
    problem = pyblp.Problem(formulas, frame.assign(nesting_ids=frame["segment"]), None, agents)
    results = problem.solve(p["sigma[x1]"], rho=p["rho"], beta=[None] * 3 + [p["prices"]], **STAY)
    z = np.c_[problem.products.ZD, problem.products.ZS]
    predicted = z @ np.linalg.lstsq(z, frame["prices"], rcond=1e-10)[0]
    best = results.compute_optimal_instruments(expected_prices=predicted)
    ours = fit.model.tables["products"].frame
    for theirs, key in ((best.demand_instruments, ""), (best.supply_instruments, "supply_")):
        z = np.c_[
            ours.filter(like=f"optimal_{key}instruments"), ours[["x1", "x2", "w"]], 1 + 0 * z[:, 0]
        ]
        np.testing.assert_allclose(z @ np.linalg.lstsq(z, theirs)[0], theirs, atol=1e-3)
    fit.save(tmp_path / "run")
    assert equicon.load(tmp_path / "run").solved[0].objective is not None


def test_optimal_instruments_survive_a_first_sigma_of_zero():
    simulation = SMALL | {"xi_sd": 1e-3, "truth": {"sigma[x1]": 0.0}}
    model = equicon.BLP(simulation=simulation, **RULE, random="0 + x1", optimal_instruments=True)
    fit = model.estimate("nfxp", starts=1)
    assert fit.converged and fit.model.instruments.count("optimal") == 2
    assert fit.params["estimate"].to_dict() == pytest.approx(model.truth, abs=0.05)


def test_correlated_price_tastes_with_supply_and_a_log_price_match_pyblp():
    keys = {"price": "log(prices)", "random": "0 + x1 + log(prices)", "correlated": True}
    keys |= {"costs": "1 + x1 + w", "log_costs": True, "steps": 1}
    truth = {"log(prices)": -4, "sigma[log(prices)]": 0.6, "sigma[log(prices), x1]": 0.3}
    simulation = SMALL | {"xi_sd": 0.03, "truth": truth}
    model = equicon.BLP(simulation=simulation, **RULE, **keys, bounds={"cost[w]": [0, 1]})
    fit = model.estimate(starts=1)
    assert_recovers_truth(fit, model.truth)
    p, (frame, agents) = fit.params["estimate"], with_agents(model)
    names = ["sigma[x1]", "sigma[log(prices), x1]", "sigma[log(prices)]"]
    sigma = np.zeros((2, 2))
    sigma[np.tril_indices(2)] = p[names]
    formulas = F("1 + x1 + x2 + log(prices)"), F("0 + x1 + log(prices)"), F("1 + x1 + w")
    problem = pyblp.Problem(formulas, frame, None, agents, costs_type="log")
    theirs = problem.solve(sigma, beta=[None] * 3 + [p["log(prices)"]], **STAY)
    errors = named("constant x1 x2 log(prices)", theirs.beta_se)
    errors |= named("cost[constant] cost[x1] cost[w]", theirs.gamma_se)
    errors |= dict(zip(names, theirs.sigma_se[np.tril_indices(2)], strict=True))
    assert_is_pyblps_minimum(fit, theirs, errors)


MICRO = [
    {"mean": "prices / exp(income)", "given": "inside and x2", "observations": 3000},
    {"mean": "inside", "given": "income > 0", "observations": 3000},
    {
        "mean": "x1 * second(x1)",
        "given": "second(inside)",
        "sampled": "inside",
        "observations": 900,
    },
]


@pytest.fixture(scope="module")
def surveyed():
    """Lognormal price tastes with micro moments, of first and of second choices."""
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1 + prices", "lognormal": "prices"}
    keys |= {"demographics": "0 + income", "draws": 20, "steps": 1, "micro_moments": MICRO}
    truth = {"pi[prices, income]": -0.2}
    return equicon.BLP(simulation=SMALL | {"truth": truth}, **keys, start=truth)


def test_lognormal_tastes_with_micro_moments_match_pyblp(surveyed):
    both = surveyed.compare(starts=1)
    assert both.agree
    assert_recovers_truth(fit := both.mpec, surveyed.truth)

    def part(dataset, function):
        def values(t, p, a):
            x1, x2, prices = (
                np.r_[0, column] for column in (p.X1[:, 1], p.X1[:, 2], p.prices[:, 0])
            )
            shape = (a.size, 1 + p.size, *[1 + p.size] * (dataset is buyers))
            return np.broadcast_to(function(a.demographics[:, 1:], x1, x2, prices), shape)

        return pyblp.MicroPart(str(id(function)), dataset, values)

    def inside(t, p, a):
        return np.ones((a.size, 1, 1 + p.size)) * np.r_[0, np.ones(p.size)][:, None]

    everyone = pyblp.MicroDataset("all", 3000, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    buyers = pyblp.MicroDataset("buyers", 900, inside)
    ratios = [
        (everyone, lambda y, x1, x2, p: p * x2 / np.exp(y), lambda y, x1, x2, p: x2),
        (everyone, lambda y, x1, x2, p: (y > 0) * (p > 0), lambda y, x1, x2, p: y > 0),
        (buyers, lambda y, x1, x2, p: np.outer(x1, x1), lambda y, x1, x2, p: p > 0),
    ]
    moments = [
        pyblp.MicroMoment(
            str(value), value, [part(dataset, top), part(dataset, bottom)],
            lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2],
        )
        for value, (dataset, top, bottom) in zip(surveyed._data.micro_values, ratios, strict=True)
    ]  # fmt: skip
    frame, agents = with_agents(surveyed)
    formulas = F("1 + x1 + x2"), F("0 + x1 + I(-prices)")
    problem = pyblp.Problem(formulas, frame, F("1 + income"), agents, rc_types=["linear", "log"])

    def at(p, **weights):
        sigma = np.diag([p["sigma[x1]"], p["sigma[prices]"]])
        pi = [[0, 0], [p["mu[prices]"], p["pi[prices, income]"]]]
        return problem.solve(sigma, pi, micro_moments=moments, **STAY, **weights)

    start = {p.name: p.start for p in surveyed._data.nonlinear_parameters}
    theirs = at(fit.params["estimate"], W=at(start).W)
    errors = named("constant x1 x2", theirs.beta_se)
    errors |= named("sigma[x1] sigma[prices]", np.diag(theirs.sigma_se))
    errors |= dict(zip(["mu[prices]", "pi[prices, income]"], theirs.pi_se[1], strict=True))
    assert_is_pyblps_minimum(fit, theirs, errors)
    means = [entry["model"] for entry in fit.details["micro_moments"].values()]
    np.testing.assert_allclose(means, theirs.micro_values.ravel(), rtol=1e-7)


def test_second_choices_within_nests_match_pyblp():
    keys = {"random": "0 + x1", "nests": "segment", "steps": 1}
    frame, agents = with_agents(equicon.BLP(simulation=SMALL, **RULE, **keys))
    frame.loc[0, "segment"] = 9
    survey = [{"mean": "x2 * second(x1)", "value": 0.05, "observations": 500}]
    start = {"sigma[x1]": 1.0, "rho": 0.4}
    fit = equicon.BLP(frame, **RULE, **keys, micro_moments=survey, start=start).estimate(starts=1)

    def values(t, p, a):
        return np.outer(np.r_[0, p.X1[:, 2]], np.r_[0, p.X1[:, 1]]) * np.ones((a.size, 1, 1))

    everyone = pyblp.MicroDataset("all", 500, lambda t, p, a: 1 + 0 * values(t, p, a))
    moments = [pyblp.MicroMoment("pair", 0.05, pyblp.MicroPart("pair", everyone, values))]
    formulas, frame = (
        (F("1 + x1 + x2 + prices"), F("0 + x1")),
        frame.assign(nesting_ids=frame["segment"]),
    )
    at = partial(pyblp.Problem(formulas, frame, None, agents).solve, micro_moments=moments, **STAY)
    p = fit.params["estimate"]
    theirs = at(p["sigma[x1]"], rho=p["rho"], W=at(1.0, rho=0.4).W)
    errors = named("constant x1 x2 prices", theirs.beta_se)
    errors |= {"sigma[x1]": theirs.sigma_se.item(), "rho": theirs.rho_se.item()}
    assert_is_pyblps_minimum(fit, theirs, errors)


def test_every_start_has_the_same_weights_of_micro_moments(surveyed):
    own = surveyed.estimate("nfxp", starts=1)
    other = estimate(started_at(surveyed._problem, {"sigma[x1]": 1.5}), "nfxp")
    assert other.objective == pytest.approx(own.objective, rel=1e-8)


@pytest.mark.parametrize("name", ["supplied", "surveyed"])
def test_derivatives_explanations_samples_and_saved_runs_follow(name, request, tmp_path):
    model = request.getfixturevalue(name)
    assert_derivatives_match_finite_differences(model.program())
    assert ("pricing" if name == "supplied" else "micro_mean") in str(model.explain())
    fit = model.estimate("nfxp", starts=1)
    fit.save(tmp_path / "run")
    system, x = equicon.load(tmp_path / "run").solved
    assert system.objective(system.point(x)) == pytest.approx(fit.objective)
    few = model.replace(simulation={**model.simulation, "markets": 6})
    for whole in (model, few):
        found = fit if whole is model else whole.estimate("nfxp", starts=1)
        again = whole.resample(found, np.random.default_rng(0)).estimate("nfxp", starts=1)
        moves = (again.params["estimate"] - found.params["estimate"]) / found.params["std_error"]
        assert again.converged and 0.05 < moves.abs().max() < 4


def test_the_jacobian_grows_no_faster_than_the_products():
    def entries(products):
        sizes = {"markets": 4, "products": products, "firms": 2}
        model = equicon.BLP(simulation=sizes, **RULE, random="0 + x1", nests="segment")
        system = System(model.on_same_data(costs="1 + x1").program())
        rows = len(system.program["markup"].start)
        return Nlp(Equilibrium(system), system.point(system.start())).jacobian_pattern.size / rows

    assert entries(160) < 1.1 * entries(40)


def test_availability_and_demographics_by_product_match_pyblp_within_nests(monkeypatch):
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1", "nests": "segment"}
    base = equicon.BLP(simulation=SMALL, **RULE | keys)
    (frame, agents), random = with_agents(base), np.random.default_rng(0)
    for j in range(frame["product_ids"].max()):
        agents[f"distance{j}"] = random.random(len(agents))
        agents[f"availability{j}"] = np.where(agents["nodes0"] < 0, j % 3 / 2, 1.0)
    keys |= {"agents": agents, "demographics": "0 + distance", "steps": 1}
    fit = equicon.BLP(frame, **keys).estimate(starts=1)
    p, formulas = fit.params["estimate"], (F("1 + x1 + x2 + prices"), F("0 + x1"))
    frame = frame.assign(nesting_ids=frame["segment"])
    problem = pyblp.Problem(formulas, frame, F("0 + distance"), agents)
    theirs = problem.solve(p["sigma[x1]"], p["pi[x1, distance]"], p["rho"], **STAY)
    errors = named("constant x1 x2 prices", theirs.beta_se) | {"rho": theirs.rho_se.item()}
    errors |= {"sigma[x1]": theirs.sigma_se.item(), "pi[x1, distance]": theirs.pi_se.item()}
    assert_is_pyblps_minimum(fit, theirs, errors)
    # Large data are analysed a few markets, and if need be a few consumers, at a time.
    monkeypatch.setattr("equicon.demand.responses.by_parts.CELLS", 20)
    own = theirs.extract_diagonals(theirs.compute_elasticities()).ravel()
    np.testing.assert_allclose(fit.analyze("elasticities").table["elasticity"], own, rtol=1e-6)


def test_discrete_types_are_recovered_from_plain_shares():
    frame = equicon.BLP(simulation=SMALL).tables["products"].frame
    truth = {"constant": -1, "x1": 0.5, "prices": -2, "pi[x1, type2]": 1.5}
    truth |= {"pi[prices, type2]": 0.8, "weight[type2]": 0.3}
    odds = [np.exp(-1 + a * frame["x1"] - b * frame["prices"]) for a, b in ((0.5, 2), (2, 1.2))]
    first, second = (o / (1 + o.groupby(frame["market_ids"]).transform("sum")) for o in odds)
    frame = frame.assign(shares=0.7 * first + 0.3 * second)
    model = equicon.BLP(frame, linear="1 + x1", random="0 + x1 + prices", types=2, steps=1)
    for fit in model.compare(starts=1).fits.values():
        assert fit.params["estimate"].to_dict() == pytest.approx(truth, abs=1e-5)
    slopes = -2 * 0.7 * first * (1 - first) - 1.2 * 0.3 * second * (1 - second)
    own = fit.analyze("elasticities").table.filter(like="elasticity").iloc[:, 0]
    np.testing.assert_allclose(own, slopes * frame["prices"] / frame["shares"], rtol=1e-4)


@pytest.mark.parametrize(("level", "dimensions"), [(1, 2), (4, 1), (3, 2), (4, 5)])
def test_sparse_grids_are_pyblps(level, dimensions):
    weights, nodes = sparse_grid(level, dimensions)
    theirs = pyblp.build_integration(pyblp.Integration("grid", level), dimensions)
    slope = np.linspace(0.3, 1.2, dimensions)
    assert weights.sum() == pytest.approx(1) and len(weights) <= len(theirs.weights)
    expected = theirs.weights.ravel() @ np.exp(theirs.nodes @ slope)
    assert weights @ np.exp(nodes @ slope) == pytest.approx(expected, rel=1e-10)


def test_two_way_clusters_and_absorbed_effects_match_dummies_and_the_formula():
    frame = equicon.from_spec("blp", nodes=2).tables["products"].frame
    keys = {"instruments": "demand_instruments0 + demand_instruments1", "steps": 1}
    absorbed = equicon.BLP(frame, linear="x1", absorb="market_ids + firm_ids", **keys)
    fit = absorbed.estimate()
    dummies = absorbed.replace(linear="x1 + C(market_ids) + C(firm_ids)", absorb=None).estimate()
    firms = fit.rows["effect[firm_ids]"].groupby(frame["firm_ids"]).mean()
    np.testing.assert_allclose(firms[1:] - firms[1], dummies.params["estimate"].filter(like="firm"))
    explained = frame[["x1", "prices"]] @ fit.params["estimate"] + fit.rows.iloc[:, 1:].sum(axis=1)
    np.testing.assert_allclose(explained, fit.rows["mean_utility"], atol=1e-9)

    def covariance(cluster):
        return equicon.BLP(frame, linear="1 + x1", cluster=cluster, **keys).estimate().covariance

    expected = covariance("market_ids") + covariance("product_ids") - covariance(None)
    np.testing.assert_allclose(covariance("market_ids + product_ids"), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"endogenous": "segment"}, "'endogenous' names 'segment', which is no term"),
        ({"lognormal": "x2"}, "'lognormal' names 'x2', which is no term of 'random'"),
        ({"correlated": True}, "needs two or more terms"),
        ({"nests": "product_ids"}, "a nest of its own"),
        ({"costs": None, "log_costs": True}, "'log_costs' needs 'costs'"),
        ({"costs": "1 + log(shares)", "supply_instruments": "0"}, "have no instruments"),
        ({"cluster": "x1 + x2 + w"}, "one column, or two"),
        ({"micro_moments": {"mean": "x1"}}, "must be a list of tables"),
        ({"micro_moments": [{"mean": "x1", "observations": 9}]}, "needs the key 'value'"),
        ({"mean": "x3"}, "'x3' is no column"),
        ({"mean": "log(x1)"}, "not finite"),
        ({"mean": "x1", "given": "x1"}, "must be 0 or 1"),
        ({"mean": "x1", "given": "x1 > 99"}, "no consumer can meet"),
        ({"mean": "x2", "given": "x2"}, "says nothing"),
        ({"mean": "x1 > market_ids"}, "joined only by"),
        ({"mean": "x1", "wieght": 1}, "'wieght' is not a key of micro moment 1"),
    ],
)
def test_bad_keys_are_refused(supplied, keys, message):
    if "mean" in keys:
        keys = {"micro_moments": [keys | {"value": 0.5, "observations": 100}]}
    with pytest.raises(equicon.InputError, match=message):
        supplied.on_same_data(**keys)
