"""The memory limit, extreme numbers and many fixed effects."""

import gzip
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from reading.samples import dynamic, estimates, history, market, refusal, saved, static

import equicon

VARIABLE = "EQUICON_MEMORY_GB"


@contextmanager
def allocating_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.fixture(autouse=True)
def _default_limit(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    estimates(static(market()))


def test_a_product_rule_with_nine_to_the_seventh_nodes_is_refused_before_it_is_made():
    random = "1 + " + " + ".join(f"I(size**{power})" for power in range(1, 7))
    keys = {"random": random, "integration": "gauss-hermite", "nodes": 9, "fixed": {}}
    with allocating_under(5):
        message = refusal(static, market(), **keys)
    assert all(words in message for words in ("9^7 nodes", "Reduce 'nodes'", VARIABLE))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: static(market(), draws=10**10), "Reduce 'draws'"),
        (lambda: static(market(), integration="gauss-hermite", nodes=10**5), "Ask for fewer"),
        (lambda: dynamic(history(), value_nodes=20_000).estimate(), "20,000 nodes"),
        (lambda: dynamic(history(), random="1", draws=10**4, value_nodes=300).estimate(), "(300)"),
        (lambda: dynamic(history(), holding_nodes=10**10).estimate(), "'holding'"),
        (lambda: equicon.from_spec("blp", simulation={"markets": 10**9}), "Simulate fewer"),
    ],
)
def test_other_sizes_past_the_limit_say_what_to_reduce(build, words):
    assert words in refusal(build)


def test_many_small_markets_are_not_refused_for_the_sum_of_their_sizes(monkeypatch):
    # All 12 million pairs of a product and a consumer would take more than the limit.
    monkeypatch.setenv(VARIABLE, "0.25")
    model = equicon.BLP(simulation={"markets": 400, "products": 60}, random="0 + x1", draws=500)
    assert len(model.tables["products"]) > 20_000


def test_the_user_sets_the_limit_and_the_estimate_covers_what_is_used(monkeypatch):
    model = static(market(), draws=2000)
    monkeypatch.setenv(VARIABLE, "0.005")
    message = refusal(model.estimate)
    assert "market (6) by consumer (2,000) by product (7)" in message
    needed = float(message.split("about ")[1].split()[0])
    monkeypatch.setenv(VARIABLE, str(1.01 * needed))
    with allocating_under(1e3 * needed):
        assert model.estimate().converged
    monkeypatch.setenv(VARIABLE, "lots")
    assert "positive number" in refusal(model.estimate)


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    file = saved(tmp_path, gzip.compress(b"1,2\n" * 10**6))
    monkeypatch.setenv(VARIABLE, "0.01")
    assert "Keep only the rows" in refusal(static, file)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_shares_of_1e_12_are_fitted(method):
    frame = market()
    frame.loc[[0, 7, 20], "shares"] = 1e-12
    with warnings.catch_warnings(action="error"):
        fit = static(frame).estimate(method)
    system, x = fit.solved
    assert fit.converged
    shares = system.evaluate(system.program.outputs["shares"], x)
    np.testing.assert_allclose(shares, frame["shares"], rtol=1e-7)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_utilities_of_800_do_not_overflow(method):
    # One consumer in a thousand gets 800 from any product, and so always buys one. She and the
    # others split alike, so the mean utilities have a closed form.
    frame, weight = market(), 0.001
    agents = pd.DataFrame({"weights": [weight, 1 - 2 * weight, weight], "nodes0": [1, 0, -1]})
    model = static(frame, agents=agents, random="1", fixed={"sigma[constant]": 800.0})
    with warnings.catch_warnings(action="error"):
        fit = model.estimate(method)
    inside = frame.groupby("market_ids")["shares"].transform("sum")
    buy = (inside - weight) / (1 - 2 * weight)
    expected = np.log(frame["shares"] / inside * buy / (1 - buy))
    assert fit.converged
    np.testing.assert_allclose(fit.rows["mean_utility"], expected, atol=1e-7)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_units_change_only_the_units_of_the_estimates(method):
    keys = {"simulation": {"markets": 20, "products": 8}, "nodes": 3, "steps": 1}
    model = equicon.from_spec("blp", **keys).on_same_data(start={})
    frame, units = model.tables["products"].frame, {"prices": 1e4, "x1": 1e-6, "x2": 1e9}
    scaled = frame.assign(**{name: frame[name] * unit for name, unit in units.items()})
    scaled["demand_instruments0"] *= 1e12
    fit, again = (m.estimate(method) for m in (model, model.on_same_data(products=scaled)))
    assert fit.converged
    assert again.converged
    factors = [units.get(name.removeprefix("sigma[").rstrip("]"), 1) for name in fit.params.index]
    np.testing.assert_allclose(again.params.mul(factors, axis=0), fit.params, rtol=1e-5)


def test_500_fixed_effects_are_never_dummies():
    random = np.random.default_rng(0)
    markets, products = np.divmod(np.arange(20 * 500), 500)
    cost, effect = random.standard_normal(len(markets)), random.standard_normal(500)[products]
    utility = np.exp(effect - 2 * cost / 10 - 7 + markets / 20)
    shares = utility / (1 + np.bincount(markets, utility)[markets])
    frame = pd.DataFrame({"market_ids": markets, "product_ids": products, "shares": shares})
    frame = frame.assign(prices=cost / 10, demand_instruments0=cost)
    # The dummies alone would take 40 MB.
    with allocating_under(20):
        fit = equicon.BLP(frame, absorb="product_ids + market_ids", steps=1).estimate()
        message = refusal(equicon.BLP, frame, linear="C(product_ids)")
    assert fit.params.loc["prices", "estimate"] == pytest.approx(-2)
    assert "500 dummies" in message
    assert "'absorb'" in message
