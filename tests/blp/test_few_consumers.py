"""A very large estimation starts from the minimum of a few consumers, and ends where it would."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import equicon
from equicon.data.markets.agents import Agents
from equicon.demand import coarse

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


def test_if_the_few_have_no_minimum_the_search_begins_at_the_users_start(monkeypatch):
    model = equicon.from_spec("blp", draws=80, steps=1, **MODELS["static"][1])
    plain = model.estimate("nfxp")
    monkeypatch.setattr(coarse, "_CELLS", 0)
    # Consumers of so little weight cannot buy the observed shares.
    monkeypatch.setattr(coarse, "moment_matched", lambda a: replace(a, weights=a.weights / 1e3))
    fit = model.estimate("nfxp")
    assert fit.converged and fit.warnings == plain.warnings
    np.testing.assert_array_equal(fit.params, plain.params)
