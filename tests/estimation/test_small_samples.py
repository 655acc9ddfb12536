"""Standard errors that are too small get a warning, and Hansen's test keeps its size."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from equicon import BLP, from_spec


def logit(seed, markets, products, instruments, common):
    """A logit whose price coefficient is -1. `common` scales the shocks that a market shares."""
    random, market = np.random.default_rng(seed), np.repeat(np.arange(markets), products)
    shocks = random.normal(size=(len(market), instruments + 2))
    x, xi, *costs = (shocks + common * random.normal(size=(markets, instruments + 2))[market]).T
    prices = 3 + 0.6 * sum(costs) / instruments**0.5 + 0.1 * xi
    odds = np.exp(x - prices + 0.3 * xi)
    columns = {"market_ids": market, "product_ids": np.tile(np.arange(products), markets), "x": x}
    columns |= {"shares": odds / (1 + np.bincount(market, odds)[market]), "prices": prices}
    return pd.DataFrame(columns | {f"demand_instruments{at}": z for at, z in enumerate(costs)})


def fitted(seed, design, **keys):
    return BLP(logit(seed, *design), linear="1 + x", **keys).estimate("nfxp", starts=1)


@pytest.mark.parametrize(
    ("design", "keys", "factor", "remedy"),
    [
        ((40, 5, 20, 1.0), {"cluster": "market_ids"}, 2.0, {"steps": 1}),
        ((2, 300, 4, 0.0), {"absorb": "product_ids"}, 1.4, {"cluster": "product_ids"}),
    ],
    ids=["clusters", "effects"],
)
def test_a_warning_says_by_how_much_the_errors_are_too_small(design, keys, factor, remedy):
    fits = [fitted(seed, design, **keys) for seed in range(60)]
    prices = pd.DataFrame(fit.params.loc["prices"] for fit in fits)
    assert prices["estimate"].std() / prices["std_error"].mean() == pytest.approx(factor, rel=0.2)
    assert all(f"by a factor of about {factor}." in " ".join(fit.warnings) for fit in fits)
    assert not fitted(0, design, **keys, **remedy).warnings

    tests = pd.DataFrame(fit.details["hansen_j"] for fit in fits)
    in_large_samples = stats.chi2.sf(tests["statistic"], tests["degrees_of_freedom"])
    assert (in_large_samples < 0.05).mean() > 0.2
    assert stats.kstest(tests["p_value"], "uniform").pvalue > 0.01


def test_dummies_use_up_rows_as_absorbed_effects_do():
    frame = logit(0, 2, 120, 4, 0.0)
    absorbed = BLP(frame, linear="1 + x", absorb="product_ids", steps=1).estimate("nfxp")
    dummies = BLP(frame, linear="1 + x + C(product_ids)", steps=1).estimate("nfxp")
    assert dummies.params.loc["prices"].tolist() == pytest.approx(absorbed.params.loc["prices"])
    for fit in (absorbed, dummies):
        assert any("use up 5" in warning and "about 1.4." in warning for warning in fit.warnings)


def test_hansens_p_value_is_hotellings():
    test = fitted(0, (35, 4, 9, 1.0), cluster="market_ids").details["hansen_j"]
    assert test["degrees_of_freedom"] == 8
    expected = stats.f.sf(test["statistic"] * (35 - 8) / (35 * 8), 8, 35 - 8)
    assert test["p_value"] == pytest.approx(expected, rel=1e-10)


def test_quality_that_lasts_asks_for_clusters_by_the_users_own_column():
    frame, keys = logit(0, 8, 150, 3, 0.0), {"linear": "1 + x + size", "steps": 1}
    size, lasting = np.random.default_rng(1).normal(size=(2, 150))[:, frame["product_ids"]]
    frame["size"] = size
    assert not BLP(frame, **keys).estimate("nfxp").warnings
    frame = frame.assign(shares=frame["shares"] * np.exp(lasting) / 5)
    model = BLP(
        frame.rename(columns={"product_ids": "car"}), columns={"product_ids": "car"}, **keys
    )
    fit, clustered = (own.estimate("nfxp") for own in (model, model.replace(cluster="car")))
    factors = clustered.params["std_error"] / fit.params["std_error"]
    (warning,) = fit.warnings
    assert f"'{factors.idxmax()}' is likely to be too small" in warning
    assert warning.endswith(f'about {factors.max():.1f}. Set cluster = "car".')
    assert not clustered.warnings


def test_a_model_that_clusters_by_default_is_not_asked_to():
    assert not from_spec("printers-nested").estimate("nfxp", starts=1).warnings


@pytest.mark.parametrize(
    ("keys", "lone"), [({}, "'row'"), ({"cluster": "market_ids"}, "'row', 'one'")]
)
def test_a_dummy_for_one_row_or_cluster_has_a_warning(keys, lone):
    frame = logit(0, 40, 5, 2, 0.0)
    dummies = {"row": frame.index == 7, "one": frame["market_ids"] == 3, "two": frame.index > 189}
    fit = BLP(frame.assign(**dummies), linear="x + row + one + two", steps=1, **keys).estimate()
    (warning,) = fit.warnings
    assert f"bears on each of {lone}, so" in warning


def test_noise_is_called_weak_though_few_clusters_inflate_its_f_statistic():
    fits = []
    for seed in range(20):
        frame, noise = (logit(own, 40, 5, 33, 1.0) for own in (seed, seed + 100))
        frame.update(noise.filter(like="instruments"))
        fits.append(BLP(frame, linear="1 + x", cluster="market_ids", steps=1).estimate("nfxp"))
    assert sum(fit.details["first_stage"]["prices"]["f_statistic"] > 10 for fit in fits) >= 8
    assert sum("should be above 57" in " ".join(fit.warnings) for fit in fits) >= 18
    assert not fitted(0, (40, 5, 33, 1.0), cluster="market_ids", steps=1).warnings
