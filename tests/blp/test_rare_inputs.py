"""Rare combinations of keys and data, in which nothing that the user gave may be lost."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.data.formulas.design import Design
from equicon.econometrics.instruments import built_instruments

AGENTS = pd.DataFrame({"weights": [0.2, 0.8], "nodes0": [-2.0, 0.5]})


def static(markets, **keys):
    simulation = {"markets": markets, "products": 8}
    data = equicon.from_spec("blp", nodes=3, simulation=simulation).tables["products"].frame
    return equicon.BLP(data, **{"linear": "1 + x1 + x2", "random": "0 + x1", **keys})


def test_the_bootstrap_keeps_a_price_that_is_fixed_for_want_of_instruments():
    model = static(5, random="0", instruments="0", fixed={"prices": -1.5})
    sample = model.resample(model.estimate(), np.random.default_rng(0))
    assert sample.estimate().converged


def test_a_drawn_market_finds_agents_whose_id_is_spelt_otherwise():
    agents = pd.concat(AGENTS.assign(market_ids=f"{t:03}", nodes0=[-t, t]) for t in range(1, 13))
    model = static(12, agents=agents)
    products = model.tables["products"].frame
    model = model.on_same_data(products=products.assign(origin=products["market_ids"]))
    sample = model.resample(None, np.random.default_rng(0)).tables
    origins = sample["products"].frame.groupby("market_ids")["origin"].first()
    np.testing.assert_array_equal(
        sample["agents"].frame.groupby("market_ids")["nodes0"].max(), origins
    )


def test_columns_are_not_silently_ignored_beside_a_simulation():
    agents, columns = AGENTS.rename(columns={"weights": "w"}), {"weights": "w"}
    with pytest.raises(equicon.InputError, match="Rename those of 'agents'"):
        equicon.BLP(simulation={}, random="0 + x1", agents=agents, columns=columns)


@pytest.mark.parametrize(("first", "best"), [(5.0, "nfxp"), (50.0, "mpec"), (20.0, "mpec")])
def test_of_two_minima_the_better_is_that_of_the_first_step(first, best):
    fit = static(12, agents=AGENTS).estimate()
    mpec = replace(fit, objective=1.0, details={"first_step_objective": 20.0})
    nfxp = replace(mpec, method="nfxp", params=fit.params + 1, objective=2.0)
    nfxp = replace(nfxp, details={"first_step_objective": first})
    found = equicon.Comparison(mpec, nfxp, None, {"mpec": True, "nfxp": True})
    assert found.best.method == best
    assert (
        f"{best.upper()}'s has the lower {'first-step ' * (first != 20)}objective" in found.verdict
    )


@pytest.mark.parametrize("method", ["mpec", "nfxp", "paper"])
def test_a_sigma_that_ends_at_zero_gives_the_errors_and_the_test_of_one_held_there(method):
    simulation = {"markets": 15, "products": 8, "seed": 3, "truth": {"sigma[prices]": 0.0}}
    model = equicon.from_spec("blp", nodes=3, simulation=simulation)
    fit, held = model.estimate(method), model.replace(fixed={"sigma[prices]": 0.0}).estimate()
    np.testing.assert_allclose(fit.params, held.params, rtol=1e-4, atol=1e-5)
    assert fit.details["hansen_j"] == pytest.approx(held.details["hansen_j"], rel=1e-4)
    assert fit.details["hansen_j"]["statistic"] == pytest.approx(fit.objective)


class Mine(equicon.BLP):
    """Its file, which travels with it, holds the word market_ids."""


def test_a_class_of_the_user_is_resampled_as_its_base_is():
    base = static(12, agents=AGENTS)
    assert Mine(**base.tables, random="0 + x1")._resampling_scheme() == base._resampling_scheme()


@pytest.mark.parametrize(("seed", "negative"), [(0, False), (1, True)])
def test_a_sigma_that_stays_negative_under_our_own_draws_is_warned_of(seed, negative):
    simulation = {"markets": 15, "products": 8, "seed": seed, "truth": {"sigma[prices]": 0.0}}
    fit = equicon.from_spec("blp", integration="halton", draws=30, simulation=simulation).estimate()
    assert (fit.params["estimate"]["sigma[prices]"] < 0) == negative
    assert any("'sigma[prices]' ends below zero" in text for text in fit.warnings) == negative


def test_differentiation_instruments_leave_out_what_is_the_same_within_each_market():
    markets = np.repeat(np.arange(20), np.arange(20) % 7 + 3)
    shifter = Design(("z",), (markets[:, None] + 1) / 10, (frozenset("z"),))
    built = built_instruments("differentiation", shifter, markets, np.arange(len(markets)) % 2)
    assert not built.matrix.any()
