from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from studies.toys import Mean, sample

import equicon
from equicon import InputError
from equicon.estimation.analysis import Analysis
from equicon.parallel.fingerprint import described
from equicon.studies.cells import cells

pytestmark = pytest.mark.usefixtures("in_this_process")
SIGMAS = {"sigma[constant]": 0.02, "sigma[log(prices)]": 0.2}


def static(markets=12, **keys):
    simulation = {"markets": markets, "products": 8}
    return equicon.from_spec("blp", nodes=3, steps=1, simulation=simulation, **keys).on_same_data()


def with_columns(model, **keys):
    frame = model.tables["products"].frame
    return model.on_same_data(products=frame.assign(pair=(frame["market_ids"] - 1) // 2), **keys)


def drawn(model, fit=None):
    return model.resample(fit, np.random.default_rng(0))


def test_the_bootstrap_of_a_mean_is_the_textbook_one(tmp_path, monkeypatch):
    monkeypatch.setattr(equicon.Bootstrap, "figures", lambda _: {})
    y = sample(3)
    fit = Mean(pd.DataFrame({"y": y})).estimate("nfxp")
    study = equicon.bootstrap(fit, 50, seed=7, jobs=1, out=tmp_path)
    means = [y[np.random.default_rng([7, at]).integers(30, size=30)].mean() for at in range(50)]
    expected = {
        "estimate": y.mean(),
        "std_error": np.std(means, ddof=1),
        "asymptotic": y.std() / np.sqrt(30),
        "bias": np.mean(means) - y.mean(),
        "lower": np.quantile(means, 0.025),
        "upper": np.quantile(means, 0.975),
    }
    assert study.params.loc["mean"].to_dict() == pytest.approx(expected, abs=1e-7)
    assert study.covariance.iloc[0, 0] == pytest.approx(np.var(means, ddof=1))
    assert "Rows are drawn with replacement." in str(study)
    other = Mean(pd.DataFrame({"y": y[::-1]})).estimate("nfxp")
    with pytest.raises(InputError, match=r"'spec\.panel' has changed"):
        equicon.bootstrap(other, 50, seed=7, out=tmp_path)


def test_drawing_markets_gives_the_standard_errors_clustered_by_market():
    fit = static(60, cluster="market_ids", random="0 + x1").estimate("nfxp")
    params = equicon.bootstrap(fit, 60, jobs=1).params
    # The noise in a standard deviation of 60 draws is 9%.
    np.testing.assert_allclose(params["std_error"], params["asymptotic"], rtol=0.3)


def test_a_drawn_market_is_whole_and_keeps_its_agents():
    pis = {"pi[x1, income]": 0.3, "pi[prices, income]": 0.0}
    simulation = {"markets": 12, "products": 8, "truth": pis}
    model = equicon.from_spec("blp", demographics="0 + income", draws=5, simulation=simulation)

    def markets(model):
        products, agents = (model.tables[key].frame for key in ("products", "agents"))
        return [
            (*rows["shares"], *agents.loc[agents["market_ids"] == market, "income"])
            for market, rows in products.groupby("market_ids")
        ]

    found = markets(drawn(model))
    assert len(found) == 12 > len(set(found))
    assert set(found) < set(markets(model))


def test_clusters_of_markets_are_drawn_together():
    model = with_columns(static(20), cluster="pair")
    assert model._resampling_scheme() == "The 10 groups of 'pair' are drawn with replacement."
    frame = drawn(model).tables["products"].frame
    copies = frame.groupby(drawn(model)._data.clusters)[["pair", "market_ids"]].nunique()
    assert copies.to_numpy().tolist() == [[1, 2]] * 10


@pytest.mark.parametrize(
    "build",
    [
        lambda: static(6),
        lambda: static(cluster="product_ids"),
        lambda: static().on_same_data(linear="1 + x1 + x2 + market_ids"),
        lambda: equicon.from_spec(
            "camcorders",
            integration="gauss-hermite",
            nodes=2,
            refinements=0,
            fixed=SIGMAS,
            simulation={"periods": 10, "products": 8},
        ),
    ],
    ids=["few markets", "clusters across markets", "a trend in the ids", "one time series"],
)
def test_otherwise_the_shares_are_those_of_xi_with_new_signs(build):
    model = build()
    assert "sign of ξ" in model._resampling_scheme()
    fit = model.estimate("nfxp")
    held = drawn(fit.model, fit).on_same_data(fixed=fit.params["estimate"].to_dict())
    signs = held.estimate("nfxp").rows["xi"] / fit.rows["xi"]
    np.testing.assert_allclose(signs.abs(), 1, rtol=1e-4)
    assert set(signs.round()) == {-1, 1}
    if model._data.clusters is not None:
        assert (signs.round().groupby(model._data.clusters).nunique() == 1).all()


def test_the_command_bootstraps_a_saved_run_and_its_analysis(tmp_path, run):
    fit = equicon.from_spec("bus").estimate()
    fit.save(tmp_path / "run", report=False)
    options = ["--replications", 5, "--jobs", 1, "--analysis", "demand", "--json"]
    done = run("bootstrap", tmp_path / "run", *options, "--out", tmp_path / "boot")
    assert done.status == 0, done.err
    result = done.json
    assert result["converged"] == 1
    assert result["params"]["maintenance"]["estimate"] == fit.params["estimate"]["maintenance"]
    assert result["params"]["maintenance"]["std_error"] > 0
    assert result["analysis"].keys() == set(cells(fit.analyze("demand")).index)
    assert list(result["analysis"].values())[20]["std_error"] > 0
    assert (tmp_path / "boot" / "estimates.png").is_file()


def test_an_analysis_is_of_the_users_markets_when_others_are_drawn():
    fit = static().estimate("nfxp")
    study = equicon.bootstrap(fit, 3, analysis="elasticities", jobs=1)
    own = study.analysis.filter(like=": elasticity", axis="index")
    assert own["estimate"].tolist() == fit.analyze("elasticities").table["elasticity"].tolist()
    assert (own["bias"] / own["estimate"]).abs().max() < 0.2
    assert study.analysis["std_error"].notna().all()


def test_the_numbers_of_an_analysis_are_named_by_row_and_column():
    table = pd.DataFrame({"kind": ["a", "a", "b"], "value": [1.0, 2.0, 3.0], "std_error": 0.1})
    assert cells(Analysis("", table)).to_dict() == {"a: value": 1, "a #2: value": 2, "b: value": 3}


def test_a_curve_whose_grid_moves_is_read_at_the_points_of_the_run():
    grid = np.linspace(0.7, 3.1, 6)
    curve = Analysis("", pd.DataFrame({"square": grid**2}, grid))
    found = cells(curve, pd.Index([0.0, 1.0, 2.0]))
    assert found.to_dict() == pytest.approx({"1: square": 1, "2: square": 4})


def test_what_cannot_be_bootstrapped_is_refused():
    fit = Mean(simulation={}).estimate()
    with pytest.raises(InputError, match="did not converge"):
        equicon.bootstrap(replace(fit, converged=False), 5)
    with pytest.raises(InputError, match="at least 2"):
        equicon.bootstrap(fit, 1)
    with pytest.raises(InputError, match="not an analysis"):
        equicon.bootstrap(fit, 5, analysis="elasticities")


def test_the_wild_bootstrap_of_an_analysis_is_of_the_users_markets_too():
    fit = static(markets=6).estimate("nfxp")
    study = equicon.bootstrap(fit, 8, analysis="markups", jobs=1)
    assert "sign of ξ" in study.scheme
    by_delta = fit.analyze("markups").summary["std_error"]["mean_markup"]
    assert 0.4 < study.analysis["std_error"]["mean_markup: estimate"] / by_delta < 2.5
    own = study.analysis["std_error"].filter(like=": markup").to_numpy()
    assert np.median(own / fit.analyze("markups").table["std_error"]) < 2.5


def test_a_term_in_the_markets_own_column_keeps_them_from_being_drawn():
    frame = static().tables["products"].frame.rename(columns={"market_ids": "city"})
    keys = {"columns": {"market_ids": "city"}, "instruments": "demand_instruments0"}
    model = equicon.BLP(frame, linear="1 + x1 + C(city)", **keys)
    assert "sign of ξ" in equicon.bootstrap(model.estimate("nfxp"), 2, jobs=1).scheme


def test_a_study_notices_a_change_anywhere_in_a_long_series():
    tax = pd.Series(np.zeros(500))
    assert described({"tax": tax}) != described({"tax": tax.mask(tax.index == 250, 1.0)})


def test_a_coefficient_may_have_the_name_of_a_key():
    frame, errors = static().tables["products"].frame, []
    for name in ("prices", "price"):
        fit = equicon.BLP(frame.rename(columns={"prices": name}), price=name).estimate("nfxp")
        errors.append(
            equicon.bootstrap(fit, 3, analysis="elasticities", jobs=1).analysis["std_error"]
        )
    np.testing.assert_allclose(*errors)


@pytest.mark.parametrize(
    "markets, integration", [(12, "halton"), (3, "halton"), (12, "importance")]
)
def test_each_sample_has_its_own_draws_if_those_have_an_error(markets, integration):
    keys = {"linear": "1 + x1 + x2", "random": "0 + x1", "steps": 1}
    design = {"markets": markets, "products": 120 // markets, "xi_sd": 0.001}
    frame = equicon.BLP(simulation=design, integration="gauss-hermite", **keys).tables["products"]
    models = [
        equicon.BLP(frame.frame, integration=integration, draws=20, seed=seed, **keys)
        for seed in range(12)
    ]
    fits = [model.estimate("nfxp") for model in models]
    spread = np.std([fit.params["estimate"]["sigma[x1]"] for fit in fits], ddof=1)
    study = equicon.bootstrap(fits[0], 12, analysis="surplus", jobs=1)
    assert "new draws" in study.scheme and not study.runs["status"].ne("solved").any()
    assert 1 / 3 < study.params["std_error"]["sigma[x1]"] / spread < 3
