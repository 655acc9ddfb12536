"""A very large estimation starts from the minimum of a few consumers, and ends where it would."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.data.markets.agents import Agents
from equicon.demand import coarse
from equicon.estimation.run import Run
from equicon.models.gowrisankaran_rysman import estimation as durable
from equicon.solvers import Monitor

MODELS = {
    "static": ("blp", {"simulation": {"markets": 12, "products": 8}, "integration": "halton"}),
    "dynamic": ("camcorders", {"simulation": {"periods": 14, "products": 8}, "refinements": 0}),
}


@pytest.mark.parametrize("dimensions, degree", [(1, 7), (2, 7), (3, 5), (4, 4)])
def test_the_few_have_the_moments_of_the_many(dimensions, degree):
    random = np.random.default_rng(dimensions)
    nodes = 100 * random.lognormal(0, 0.3, (400, dimensions))
    many = Agents.everywhere(random.dirichlet(np.ones(400)), nodes)
    few = coarse.moment_matched(many)
    assert few.weights.size <= 80 and few.weights.min() > 0
    for powers in product(range(degree + 1), repeat=dimensions):
        if sum(powers) <= degree:
            ours, theirs = (a.weights[0] @ (a.nodes[0] ** powers).prod(axis=1) for a in (few, many))
            assert ours == pytest.approx(theirs, rel=1e-7)


def test_none_stand_in_for_agents_who_are_few_or_differ_by_market_or_product():
    nodes = np.random.default_rng(0).standard_normal((200, 2))
    many = Agents.everywhere(np.full(200, 1 / 200), nodes)
    by_market = Agents(*(np.repeat(a, 2, 0) for a in (many.weights, many.nodes, many.demographics)))
    for agents in (many.some(slice(50)), by_market, replace(many, availability=np.ones((3, 200)))):
        assert coarse.moment_matched(agents) is None


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.parametrize("name", MODELS)
def test_the_estimate_is_the_same_after_fewer_iterations_on_all(monkeypatch, name, method):
    spec, keys = MODELS[name]
    model = equicon.from_spec(spec, draws=80, steps=1, **keys)
    plain = model.estimate(method)
    monkeypatch.setattr(coarse, "_CELLS", 0)
    fit = model.estimate(method)
    on_all = [step for step in fit.history if not step.phase.startswith("few consumers")]
    assert fit.converged and fit.warnings == plain.warnings and len(on_all) < len(plain.history)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-4)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.parametrize("reach, nodes", [(0.5, 18), (8, 12)])
def test_the_few_say_beforehand_whether_the_nodes_are_too_few(monkeypatch, method, reach, nodes):
    design = {"periods": 24, "products": 8}
    made = equicon.from_spec(
        "camcorders", simulation=design, random="1", draws=40, repurchase=False
    )
    model = made.on_same_data(value_reach=reach, start={})
    plain = model.estimate(method)
    monkeypatch.setattr(coarse, "_CELLS", 0)
    solve, solves = Run.solve, []
    monkeypatch.setattr(Run, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    fit = model.estimate(method)
    assert len(solves) == 1 and fit.warnings == plain.warnings
    assert fit.model.value_nodes == plain.model.value_nodes == nodes
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-4)


@pytest.mark.usefixtures("searching")
def test_if_the_finer_nodes_fail_the_given_ones_are_searched(monkeypatch):
    design, keys = {"periods": 24, "products": 8}, {"random": "1", "repurchase": False, "steps": 1}
    made = equicon.from_spec("camcorders", simulation=design, draws=40, **keys)
    model, solve = made.on_same_data(value_reach=0.5, start={}), durable.estimate_gmm

    def failing_on_finer(data, run, values):
        found = solve(data, run, values)
        return replace(found, solution=replace(found.solution, converged=data.spec.value_reach < 1))

    monkeypatch.setattr(coarse, "_CELLS", 0)
    monkeypatch.setattr(durable, "estimate_gmm", failing_on_finer)
    fit = model.estimate("nfxp")
    assert fit.converged and fit.model.value_reach == 0.5
    assert fit.details["starts"]["minima"][0]["objective"] == pytest.approx(fit.objective)


def test_if_the_few_have_no_minimum_the_search_begins_at_the_users_start(monkeypatch):
    model = equicon.from_spec("blp", draws=80, steps=1, **MODELS["static"][1])
    plain = model.estimate("nfxp")
    monkeypatch.setattr(coarse, "_CELLS", 0)
    # Consumers of so little weight cannot buy the observed shares.
    monkeypatch.setattr(coarse, "moment_matched", lambda a: replace(a, weights=a.weights / 1e3))
    fit = model.estimate("nfxp")
    assert fit.converged and fit.warnings == plain.warnings
    np.testing.assert_array_equal(fit.params, plain.params)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.usefixtures("searching")
def test_trials_on_the_few_find_the_best_sign_with_less_work(monkeypatch, method, sign):
    nodes = pd.DataFrame(np.random.default_rng(0).gamma(4, 0.5, (200, 2)) - 2).add_prefix("nodes")
    design = {"markets": 30, "products": 8, "xi_sd": 0.05}
    made = equicon.from_spec(
        "blp", agents=nodes.assign(weights=1 / 200), simulation=design, steps=1
    )
    # With these skewed nodes turned round, the true sigma of x1 is below zero.
    agents = nodes.assign(weights=1 / 200, nodes0=sign * nodes["nodes0"])
    model, record, tasks = made.on_same_data(agents=agents), Monitor.record, []
    monkeypatch.setattr(Monitor, "record", lambda *a: tasks.append(a[0].task) or record(*a))
    plain, on_all = model.estimate(method), len(tasks)
    tasks.clear()
    monkeypatch.setattr(coarse, "_CELLS", 0)
    fit = model.estimate(method)
    assert np.sign(fit.params["estimate"]["sigma[x1]"]) == sign
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-4)
    assert "another start, few consumers" in tasks
    assert sum("few consumers" not in task for task in tasks) < on_all
