"""Features of demand on data whose units, sizes or gaps once misled them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import equicon

KEYS = {"linear": "1 + x1 + x2", "random": "0 + x1"}
RULE = {"integration": "gauss-hermite", "nodes": 3}


@pytest.fixture(scope="module")
def frame():
    model = equicon.BLP(simulation={"markets": 12, "products": 6}, **KEYS, **RULE)
    return model.tables["products"].frame


def model_means(frame, moments, method="nfxp", **keys):
    entries = [{"value": 0.3, "observations": 2 + at} | own for at, own in enumerate(moments)]
    fit = equicon.BLP(frame, micro_moments=entries, **KEYS, **keys).estimate(method)
    assert fit.converged
    return [entry["model"] for entry in fit.details["micro_moments"].values()]


def test_every_market_gets_its_draws_however_many_agents_another_has(frame):
    markets = np.r_[np.ones(50, int), np.repeat(np.arange(2, 13), 2)]
    agents = pd.DataFrame({"market_ids": markets, "income": np.arange(len(markets)) % 2})
    keys = {"agents": agents, "demographics": "0 + income", "draws": 100}
    consumers = equicon.BLP(frame, **KEYS, **keys)._data.population
    assert (consumers.weights > 0).sum(axis=1).tolist() == [100] * 12
    for values, mean in ((1.0, 1.0), (consumers.demographics[..., 0], 0.5)):
        np.testing.assert_allclose((consumers.weights * values).sum(axis=1), mean)
    np.testing.assert_allclose((consumers.weights * consumers.nodes[..., 0] ** 2).sum(1), 1, 0.1)


def test_someone_who_can_buy_nothing_has_no_product_as_her_second_choice(frame):
    shop, count = [1, 1, 0, 0], frame.groupby("market_ids").size().max()
    columns = {"nodes0": [-1.0, 1.0] * 2, "shop": shop}
    agents = pd.DataFrame(columns | {f"availability{at}": shop for at in range(count)})
    moments = [{"mean": "second(inside)", "given": given} for given in ("all", "shop")]
    halved = frame.assign(shares=frame["shares"] / 2)
    everyone, shoppers = model_means(halved, moments, agents=agents)
    assert everyone == pytest.approx(shoppers / 2)


def test_the_mean_of_a_sum_with_inside_is_the_sum_of_the_means(frame):
    moments = [{"mean": mean} for mean in ("x1", "1 - inside", "-(x1 + (1 - inside)) / 2")]
    first, second, both = model_means(frame, moments, **RULE)
    assert both == pytest.approx(-(first + second) / 2)


def test_the_order_of_a_sum_does_not_change_what_it_is_for_those_who_buy_nothing(frame):
    agents = pd.DataFrame({"nodes0": [-1.0, 1.0], "income": [0.2, 0.4]})
    texts = "x1", "inside", "x1 + 1 - inside", "x1 + 1 + income"
    x1, inside, *sums = model_means(frame, [{"mean": text} for text in texts], agents=agents)
    assert sums == pytest.approx([x1 + 1 - inside, x1 + 1.3])


def test_mpec_meets_a_micro_moment_in_any_unit(frame):
    found = []
    for unit in (1.0, 1e5):
        moment = {"mean": "kg * second(kg)", "given": "inside", "value": 0.5 * unit**2}
        weighed = frame.assign(kg=unit * (1 + frame["x2"]))
        found += [mean / unit**2 for mean in model_means(weighed, [moment], "mpec", **RULE)]
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_a_lognormal_taste_for_minus_the_price_is_one_against_the_price(frame):
    plain, minus = (
        equicon.BLP(
            frame, linear="1 + x1", price=term, random=f"0 + {term}", lognormal=term, **RULE
        )
        .estimate("nfxp")
        .params
        for term in ("prices", "I(-prices)")
    )
    np.testing.assert_allclose(minus["estimate"], plain["estimate"], atol=1e-6)


def test_a_counterfactual_does_not_move_a_product_to_another_nest(frame):
    fit = equicon.BLP(frame, linear="1 + x1 + x2", nests="x2").estimate("nfxp")
    with pytest.raises(equicon.InputError, match="also makes the groups of 'nests'"):
        fit.analyze("counterfactual", change={"x2": 1})


def test_the_pyomo_model_of_a_fit_has_the_instruments_that_it_ended_with(frame):
    from pyomo.environ import Objective, value

    model = equicon.BLP(frame, **KEYS, **RULE, optimal_instruments=True)
    fit = model.estimate("nfxp")
    (objective,) = model.to_pyomo(fit).component_data_objects(Objective)
    assert value(objective) == pytest.approx(fit.objective, abs=1e-10)


@pytest.mark.parametrize("kind", ["tuples", "durations"])
def test_unusual_row_labels_are_saved(frame, tmp_path, kind):
    pairs = pd.Index([(at, "a") for at in range(len(frame))], tupleize_cols=False)
    labels = pairs if kind == "tuples" else pd.to_timedelta(frame.index, unit="D")
    fit = equicon.BLP(frame.set_axis(labels), linear="1 + x1").estimate("nfxp")
    fit.save(tmp_path / "run", report=False)
    assert equicon.load(tmp_path / "run").rows.index.tolist() == labels.tolist()


def second_choice_by_removal(frame, utility, rho):
    """The mean of x1 of the second choice among buyers, with each product taken away in turn."""

    def chances(values, nests):
        nest = pd.Series(values / (1 - rho)).groupby(nests).transform(logsumexp).to_numpy()
        odds = np.exp(values / (1 - rho) - rho * nest)
        return odds / (1 + odds.sum())

    total = bought = 0.0
    for node in (-1.0, 1.0):
        for _, own in frame.assign(value=utility + node * frame["x1"]).groupby("market_ids"):
            values, nests, x1 = own[["value", "segment", "x1"]].to_numpy().T
            first = chances(values, nests)
            for rest in ~np.eye(len(own), dtype=bool):
                total += (chances(values[rest], nests[rest]) - first[rest]) @ x1[rest]
            bought += first.sum()
    return total / bought


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.parametrize("rho", [0.3, 0.92])
def test_second_choices_are_exact_where_one_product_dominates_its_nest(frame, rho, method):
    frame = frame.assign(segment=frame["product_ids"] % 3)
    moment = {"mean": "second(x1)", "given": "inside", "value": 0.3, "observations": 9}
    keys = {"agents": pd.DataFrame({"nodes0": [-1.0, 1.0]}), "micro_moments": [moment], "steps": 1}
    keys |= {"fixed": {"sigma[x1]": 1}, "start": {"rho": rho}, "bounds": {"rho": [rho, rho + 0.01]}}
    fit = equicon.BLP(frame, nests="segment", **KEYS, **keys).estimate(method, starts=1)
    (found,) = (entry["model"] for entry in fit.details["micro_moments"].values())
    exact = second_choice_by_removal(frame, fit.rows["mean_utility"], fit.params["estimate"]["rho"])
    assert found == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_fixed_tastes_and_nests_whose_utilities_span_more_than_an_exponential_can(frame, method):
    frame = frame.assign(segment=frame["product_ids"] % 2)
    keys = {"agents": pd.DataFrame({"nodes0": [-1.0, 1.0]}), "nests": "segment", "steps": 1}
    fixed = {"sigma[x1]": 10, "rho": 0.99}
    fit = equicon.BLP(frame, fixed=fixed, **KEYS, **keys).estimate(method, starts=1)
    nests, shares = [frame["market_ids"], frame["segment"]], 0
    for node in (-1, 1):
        scaled = (fit.rows["mean_utility"] + 10 * node * frame["x1"]) / 0.01
        value = scaled.groupby(nests).transform(np.logaddexp.reduce)
        odds = np.exp(scaled - 0.99 * value)
        shares += odds / (1 + odds.groupby(frame["market_ids"]).transform("sum")) / 2
    np.testing.assert_allclose(shares, frame["shares"], rtol=1e-7)


def test_too_few_clusters_for_the_first_weights_still_give_clustered_errors(frame):
    moment = {"mean": "x1", "given": "inside", "value": 1.0, "observations": 500}
    keys = KEYS | RULE | {"micro_moments": [moment], "steps": 1}
    plain, clustered = (
        equicon.BLP(frame, cluster=cluster, **keys).estimate(starts=1)
        for cluster in (None, "market_ids + product_ids")
    )
    ratios = clustered.params / plain.params
    np.testing.assert_allclose(ratios["estimate"], 1, rtol=1e-6)
    assert (ratios["std_error"] - 1).abs().max() > 0.1
    assert any("ignore the clusters" in warning for warning in clustered.warnings)


def test_a_simulation_has_instruments_that_survive_market_effects():
    model = equicon.BLP(simulation={}, linear="0 + x1 + x2", absorb="market_ids")
    price = model.estimate(starts=1).params.loc["prices"]
    assert abs(price["estimate"] - model.truth["prices"]) < 3 * price["std_error"]
