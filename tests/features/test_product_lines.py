"""Markups are the same however the products are put in lines."""

import numpy as np
import pytest

import equicon
from equicon.demand.choices import product_lines
from equicon.program import System
from equicon.solvers import Equilibrium
from equicon.solvers.ipopt.nlp import Nlp

RULE = {"linear": "1 + x1", "random": "0 + x1", "integration": "gauss-hermite", "nodes": 3}


def with_firms(firms_of, products):
    """A model with supply on unequal markets, whose rows are in no order."""
    model = equicon.BLP(simulation={"markets": 5, "products": products}, **RULE)
    frame = model.tables["products"].frame.sample(frac=0.9, random_state=0)
    frame = frame.assign(firm_ids=firms_of(len(frame)))
    return model.on_same_data(products=frame, costs="1 + x1", start={"prices": -2.0})


def plain_markups(model, values):
    """Each market's first-order conditions as one linear system."""
    frame, agents = model.tables["products"].frame, model._data.population
    alpha, weights, markups = values["prices"], agents.weights[0], np.empty(len(frame))
    for rows in frame.groupby("market_ids").indices.values():
        own = frame.iloc[rows]
        tastes = values["sigma[x1]"] * np.outer(own["x1"], agents.nodes[0, :, 0])
        odds = np.exp(values["mean_utility"][rows, None] + tastes)
        chances = odds / (1 + odds.sum(axis=0))
        slopes = alpha * (np.diag(chances @ weights) - chances * weights @ chances.T)
        owned = np.equal.outer(*[own["firm_ids"].to_numpy()] * 2)
        markups[rows] = np.linalg.solve(owned * slopes, -chances @ weights)
    return markups


@pytest.mark.parametrize("shared", [True, False], ids=["shared", "cut"])
@pytest.mark.parametrize("seed", range(3))
def test_the_markups_of_unequal_firms_are_those_of_the_plain_formula(monkeypatch, seed, shared):
    monkeypatch.setattr(product_lines, "_ITERATED" if shared else "_UNKNOWN", 1e3)
    model = with_firms(lambda rows: np.random.default_rng(seed).geometric(0.2, rows), 40)
    system = System(model.program())
    equilibrium = Equilibrium(system)
    point = equilibrium.solve(system.start())
    assert equilibrium.structure.is_direct(point) or not shared
    cost = system.evaluate(system.program.outputs["cost"], point.x)
    found = model.tables["products"].frame["prices"] - cost
    np.testing.assert_allclose(found, plain_markups(model, system.unpack(point.x)), rtol=1e-8)


@pytest.mark.parametrize("largest", [0.0, 0.5], ids=["a fringe alone", "and a dominant firm"])
def test_the_jacobian_grows_no_faster_than_the_products(largest):
    def entries(products):
        model = with_firms(lambda rows: np.maximum(np.arange(rows), int(largest * rows)), products)
        system = System(model.program())
        nlp = Nlp(Equilibrium(system), system.point(system.start()))
        return nlp.jacobian_pattern.size / products

    assert entries(400) < 1.25 * entries(100)
