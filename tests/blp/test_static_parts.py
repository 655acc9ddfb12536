"""Analyses of a few markets at a time, as for large data, against those of all at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.demand.responses import by_parts
from equicon.models.blp.analyses import ANALYSES
from equicon.models.blp.demand import StaticDemand

RULE = {"integration": "gauss-hermite", "nodes": 3, "steps": 1}
REQUESTS = [
    ("elasticities", {"characteristic": "x1"}),
    ("elasticities", {"market": 4}),
    ("diversion", {}),
    ("surplus", {}),
    ("markups", {}),
    ("merger", {"firms": [1, 3]}),
    ("counterfactual", {"remove": True, "where": {"firm_ids": 2}, "reprice": True}),
    ("counterfactual", {"tax_rate": 0.1, "where": {"firm_ids": 1}, "reprice": True}),
    ("counterfactual", {"add": True, "where": {"market_ids": 2}, "change": {"x1": "x1 + 0.2"}}),
    ("counterfactual", {"add": True, "where": {"firm_ids": 1}, "reprice": True, "by": "product"}),
]


def keys_of(case, frame):
    """The keys of a model, and the parameters that it holds so that every firm has a best price."""
    if case == "categories":
        # The first parts have no cans, so they must take their categories from the whole table.
        keys = {"linear": "1 + x1 + C(kind):prices + C(kind):x1", "random": "0 + x1"}
        return RULE | keys | {"price": "prices"}, {"sigma[x1]": 1.0}
    if case == "log price":
        keys = {"linear": "1 + x1", "price": "log(prices)", "random": "0 + log(prices)"}
        return RULE | keys, {"log(prices)": -3.5, "sigma[log(prices)]": 0.2}
    random = np.random.default_rng(0)
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(1, 8), 4), "weights": 0.25})
    agents["nodes0"] = random.standard_normal(len(agents))
    for j in range(frame["product_ids"].max()):
        agents[f"distance{j}"] = random.random(len(agents))
        agents[f"availability{j}"] = np.where(agents["nodes0"] < 0, 0.5 + j % 2, 1.0)
    keys = {"linear": "1 + x1", "random": "0 + x1", "demographics": "0 + distance", "steps": 1}
    return keys | {"agents": agents, "nests": "x2"}, {"rho": 0.4, "pi[x1, distance]": 0.5}


@pytest.mark.parametrize(
    ("case", "cells"), [("categories", 45), ("log price", 45), ("nests and agents", 12)]
)
def test_parts_give_the_numbers_and_notes_of_the_whole(case, cells, monkeypatch):
    model = equicon.from_spec("blp", nodes=3, simulation={"markets": 7, "products": 8})
    frame = model.tables["products"].frame.sample(frac=1, random_state=0)
    late = (frame["market_ids"] > 4) & (frame["firm_ids"] == 1)
    frame = frame.assign(kind=np.where(late, "can", np.where(frame["firm_ids"] % 2, "jar", "tub")))
    keys, fixed = keys_of(case, frame)
    fit = equicon.BLP(frame, **keys, fixed=fixed).estimate("nfxp", starts=1)
    wholes = [ANALYSES[name](fit, **options) for name, options in REQUESTS]
    monkeypatch.setattr(by_parts, "CELLS", cells)
    assert len(by_parts.parts_of(StaticDemand.of(fit), 3)) > 2
    for (name, options), whole in zip(REQUESTS, wholes, strict=True):
        found = ANALYSES[name](fit, **options)
        assert found.notes == whole.notes
        pd.testing.assert_frame_equal(found.table, whole.table, rtol=1e-6, atol=1e-9)
        pd.testing.assert_frame_equal(found.summary, whole.summary, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("markets", [1, 100])
def test_an_analysis_holds_no_array_over_all_consumers_and_products(markets, monkeypatch):
    monkeypatch.setattr(by_parts, "CELLS", 40_000)
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1", "draws": 400, "fixed": {"sigma[x1]": 1.0}}
    sizes = {"markets": markets, "products": 2000 // markets}
    fit = equicon.BLP(simulation=sizes, **keys).estimate(starts=1)
    static = StaticDemand.of(fit)
    tracemalloc.start()
    try:
        shares, (own, _) = static.observed.shares, static.observed.own_and_total_slopes("prices")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(shares, fit.model.tables["products"].numbers("shares"))
    assert (own < 0).all()
    assert peak < 8 * 400 * len(shares)


@pytest.mark.parametrize("size", [0.6, 1.5])
def test_added_products_may_take_one_market_past_the_size_of_a_part(size, monkeypatch):
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1", "fixed": {"sigma[x1]": 1.0}}
    fit = equicon.BLP(simulation={"markets": 1, "products": 30}, **RULE | keys).estimate(starts=1)
    whole = ANALYSES["counterfactual"](fit, add=True)
    monkeypatch.setattr(by_parts, "CELLS", int(size * 3 * len(fit.rows)))
    found = ANALYSES["counterfactual"](fit, add=True)
    pd.testing.assert_frame_equal(found.summary, whole.summary, rtol=1e-6, atol=1e-9)
