"""Elasticities, pricing and counterfactuals against finite differences of the plain reference."""

import numpy as np
import pytest
from carranza.test_carranza_demand import KEYS, NODES, TRUTH, WEIGHTS, market
from references import camera_industry as reference

import equicon


@pytest.fixture(scope="module")
def fit():
    frame = market(TRUTH | {"constant": -4.0}, noise=0.1, periods=8)
    frame = frame.assign(firm_ids=frame.index % 5, product_ids=frame.index % 15)
    fixed = {"pi1": -0.3, "pi3": 0.05}
    return equicon.Carranza(frame, **KEYS, fixed=fixed, discount=0.9).estimate("nfxp")


def units(fit, prices, believed=None):
    """Each row's sales, if the value of waiting is that of the `believed` prices."""
    frame, p = fit.model.tables["products"].frame, fit.params["estimate"]
    now, believed = (
        (fit.rows["mean_utility"] + p["prices"] * (values - frame["prices"])).to_numpy()
        for values in (prices, prices if believed is None else believed)
    )
    shares = reference.shares(frame, now, p, WEIGHTS / WEIGHTS.sum(), NODES, "x", believed)
    return shares * frame["market_size"].to_numpy()


def columns(fit, *names):
    return [fit.model.tables["products"].frame[name].to_numpy() for name in names]


def profit_slope(fit, row, prices, costs, owners, discount):
    """Relative to the row's sales."""
    (period,) = columns(fit, "period_ids")
    ahead, step = period - period[row], 1e-5 * (np.arange(len(prices)) == row)
    weight = (owners == owners[row]) * (ahead >= 0) * discount ** np.abs(ahead)
    up, down = (
        weight @ (units(fit, moved, prices) * (moved - costs))
        for moved in (prices + step, prices - step)
    )
    return (up - down) / 2e-5 / units(fit, prices)[row]


def test_temporary_and_permanent_elasticities_and_diversion(fit):
    prices, period = columns(fit, "prices", "period_ids")
    table = fit.analyze("elasticities", period=3).table
    for kind, when, believed in (
        ("temporary", period == 3, prices),
        ("permanent", period >= 3, None),
    ):
        up, down = (units(fit, prices * (1 + h * when), believed) for h in (1e-5, -1e-5))
        expected = np.bincount(period, up - down) / np.bincount(period, up + down) / 1e-5
        np.testing.assert_allclose(table[kind], expected[3:], rtol=1e-5)
    lasting = 1e-5 * (np.arange(len(prices)) % 15 == 5) * (period >= 3)
    up, down = (units(fit, prices * np.exp(h))[50] for h in (lasting, -lasting))
    own = fit.analyze("elasticities", by="product").table["permanent"][50]
    assert own == pytest.approx(np.log(up / down) / 2e-5, rel=1e-6)
    step = 1e-5 * (np.arange(len(prices)) == 50)
    lost = units(fit, prices + step, prices) - units(fit, prices - step, prices)
    outside = fit.analyze("diversion").table["to_outside"][50]
    assert outside == pytest.approx(lost[period == 3].sum() / lost[50], rel=1e-6)


@pytest.mark.parametrize(("pricing", "discount"), [("myopic", 0.0), ("forward", 0.9)])
def test_costs_and_merged_prices_meet_the_first_order_conditions(fit, pricing, discount):
    prices, owners, size = columns(fit, "prices", "firm_ids", "market_size")
    costs = fit.analyze("markups", pricing=pricing).table["cost"].to_numpy()
    table = fit.analyze("merger", firms=[0, 1], pricing=pricing).table
    new = table["new_prices"].to_numpy()
    np.testing.assert_allclose(table["new_shares"] * size, units(fit, new), rtol=1e-8)
    for row in (0, 47, 116):
        assert abs(profit_slope(fit, row, prices, costs, owners, discount)) < 1e-6
        assert abs(profit_slope(fit, row, new, costs, np.maximum(owners, 1), discount)) < 1e-6


def test_a_counterfactual_follows_the_reference_and_no_change_returns_the_data(fit):
    prices, period, size, shares = columns(fit, "prices", "period_ids", "market_size", "shares")
    same = fit.analyze("counterfactual", reprice=True, by="product").table
    np.testing.assert_allclose(same["new_shares"], shares, rtol=1e-8)
    table = fit.analyze("counterfactual", tax=-0.2, start=4, by="product").table
    expected = units(fit, prices - 0.2 * (period >= 4))
    np.testing.assert_allclose(table["new_shares"] * size, expected, rtol=1e-8)


def test_surplus_is_the_area_under_sales(fit):
    prices, period, size = columns(fit, "prices", "period_ids", "market_size")
    rises, weights = np.polynomial.laguerre.laggauss(20)
    now = period == 5
    sold = [(units(fit, prices + rise * now, prices) / size) @ now for rise in rises]
    area = weights * np.exp(rises) @ sold
    assert fit.analyze("surplus").table["surplus"][5] == pytest.approx(area, rel=1e-6)


def test_a_lasting_subsidy_is_worth_the_area_under_sales_in_all_periods(fit):
    prices, period, size = columns(fit, "prices", "period_ids", "market_size")
    cuts, weights = np.polynomial.legendre.leggauss(4)
    sold = [(units(fit, prices - 0.05 * (1 + cut)) / size) @ 0.9**period for cut in cuts]
    found = fit.analyze("counterfactual", tax=-0.1).summary["estimate"]
    assert found["consumer_gain"] == pytest.approx(0.05 * weights @ sold, rel=1e-6)
    assert found["expected_surplus_change"] > 0


def test_the_band_of_sales_is_that_of_the_reference_with_new_shocks(fit):
    frame, p = fit.model.tables["products"].frame, fit.params["estimate"]
    random, xi, sold = np.random.default_rng(3), fit.rows["xi"].to_numpy(), []
    for _ in range(5):
        utility = fit.rows["mean_utility"].to_numpy() - xi + random.choice(xi, len(xi))
        shares = reference.shares(frame, utility, p, WEIGHTS / WEIGHTS.sum(), NODES, "x")
        sold.append(np.bincount(frame["period_ids"], shares))
    table = fit.analyze("sales", draws=5, seed=3).table
    np.testing.assert_allclose(table["predicted"], np.mean(sold, axis=0), rtol=1e-8)
    np.testing.assert_allclose(table["upper"], np.quantile(sold, 0.975, axis=0), rtol=1e-8)


def test_the_hedonic_regression_is_least_squares_with_period_effects(fit):
    prices, period, x = columns(fit, "prices", "period_ids", "x")
    terms = np.column_stack([np.equal.outer(period, np.arange(8)), x])
    expected = np.linalg.lstsq(terms, np.log(prices))[0]
    found = fit.analyze("hedonic")
    assert found.summary["estimate"]["x"] == pytest.approx(expected[-1])
    np.testing.assert_allclose(found.table["hedonic"], 100 * np.exp(expected[:-1] - expected[0]))


def test_the_hedonic_index_is_missing_where_nothing_links_a_period_to_the_first(fit):
    frame = fit.model.tables["products"].frame
    # Every product is replaced after the fifth period.
    lines = frame["product_ids"] + 100 * (frame["period_ids"] >= 5)
    split = fit.model.on_same_data(
        products=frame.assign(lines=lines), absorb="lines", linear="0 + x"
    )
    found = split.estimate("nfxp").analyze("hedonic").table
    assert found["hedonic"].notna().tolist() == [True] * 5 + [False] * 3
    assert found["lower"].notna().tolist() == [True] * 5 + [False] * 3
