"""Markups, mergers, new products and surplus, against brute force and closed forms."""

import numpy as np
import pytest
from references.storable_goods import long_run_shares
from scipy.integrate import quad
from scipy.special import expit

import equicon
from equicon.errors import InputError
from equicon.models.hendel_nevo.demand import StorableDemand

DESIGN = {"households": 12, "periods": 25, "types": 1, "brands": 2, "sizes": 2, "stores": 3}
COARSE = {"inventory_steps": 4, "capacity": 2, "shock_nodes": 3, "smoothing": 0.1}


def at_the_truth(design=DESIGN, **keys):
    """A fit with only the brands' effects free. The products of brand B have two owners."""
    model = equicon.HendelNevo(simulation=design, linear="1", burn_in=5, **keys)
    products = model.tables["products"].frame
    products = products.assign(
        firm_ids=products["product_ids"].map({"B 32": 2, "B 64": 3}).fillna(1)
    )
    return model.on_same_data(products=products, fixed=model.truth).estimate("nfxp")


@pytest.fixture(scope="module")
def fit():
    return at_the_truth(capacity=2, price_degree=1)


@pytest.fixture(scope="module")
def merger(fit):
    return fit.analyze("merger", firms=[1, 2]).table


def brute_force_shares(fit, scales):
    """The reference's purchases of each product, at some multiples of its prices."""
    scanner = fit.data.scanner
    week = scanner.households.codes[scanner.visit], scanner.periods[scanner.visit]
    visited, (utility, prices) = np.zeros((12, 25), bool), np.zeros((2, 12, 25, 4))
    visited[week], utility[*week, scanner.products.codes] = True, fit.data.brands.utility
    prices[*week, scanner.products.codes] = fit.data.tables["products"].numbers("prices")[
        scanner.row
    ]
    utility = (utility + fit.model.fixed["prices"] * prices * (scales - 1)).reshape(12, 25, 2, 2)
    theta, grid = fit.data.theta(fit.values)[0], {"steps": 48, "capacity": 2}
    return long_run_shares(utility, visited, theta, scanner.volumes, 5, points=2, **grid).ravel()


def test_markups_and_a_merger_are_those_of_brute_force_households(fit, merger):
    def slope(scales, move):
        up, down = (brute_force_shares(fit, scales + step * move) for step in (0.02, -0.02))
        return np.sqrt(up * down), np.sqrt(up * down) * np.log(up / down) / 0.04

    costs, owners = fit.analyze("markups").table["cost"], np.array([1, 1, 2, 3])
    sold, slopes = np.stack([slope(np.ones(4), move) for move in np.eye(4)], axis=1)
    margins = np.linalg.solve(
        (owners[:, None] == owners) * slopes, -np.diag(sold) * merger["prices"]
    )
    np.testing.assert_allclose(merger["prices"] - costs, margins, rtol=0.03)
    # At the new prices, the merged firm gains nothing from raising them all.
    scales = (merger["new_prices"] / merger["prices"]).to_numpy()
    sold, slopes = slope(scales, scales * (owners < 3))
    gain, loss = merger["new_prices"] * sold, (costs - merger["new_prices"]) * slopes
    assert gain[:3].sum() == pytest.approx(loss[:3].sum(), rel=0.03)


def test_merged_prices_maximise_profit_on_data_that_hold_them(fit, merger, purchases_on):
    costs, products = fit.analyze("markups").table, fit.data.tables["products"].frame
    np.testing.assert_allclose(costs["markup"], fit.analyze("margins").table["long-run"])
    assert (merger["change"] > 0).all() and merger["profit_maximum"].all()

    def profit(prices):
        scale = products["product_ids"].map(prices / merger["prices"])
        return ((prices - costs["cost"]) * purchases_on(fit, products["prices"] * scale))[:3].sum()

    best = profit(merger["new_prices"])
    assert best == pytest.approx(
        ((merger["new_prices"] - costs["cost"]) * merger["new_shares"])[:3].sum()
    )
    for move in 1e-3 * np.random.default_rng(0).standard_normal((3, 4)) * [1, 1, 1, 0]:
        up, down = (profit(merger["new_prices"] + sign * move) - best for sign in (1, -1))
        assert up < 0 and up == pytest.approx(down, rel=0.02)


@pytest.mark.parametrize("beliefs", ["re-solved", "fixed"])
def test_a_copy_of_a_product_is_the_product_with_twice_the_odds(fit, beliefs):
    """A cheaper copy multiplies the odds by one plus the exponential of its gain in utility."""
    options = {"where": {"brand_ids": "A"}, "beliefs": beliefs, "by": "product"}
    added = fit.analyze("counterfactual", add=True, change={"prices": "0.9 * prices"}, **options)
    prices = fit.data.tables["products"].numbers("prices")[fit.data.scanner.row]
    gain = np.log1p(np.exp(0.075 * prices)) * (fit.data.scanner.brands.codes == 0)
    behaviour = StorableDemand.at(
        fit.data, fit.values, {}, "long-run" if beliefs == "re-solved" else "fixed beliefs"
    ).behaviour
    expected, table = behaviour.at(behaviour.utility + gain), added.table
    assert table["added"].tolist() == [False] * 4 + [True] * 2
    np.testing.assert_allclose(table.groupby("product_ids")["new_shares"].sum(), expected.shares)
    money = np.full(len(fit.data.scanner.periods), 0.75)
    change = added.summary.loc["mean_surplus_change", "estimate"]
    assert change == pytest.approx(expected.surplus(money) - behaviour.surplus(money))


def test_firms_choose_the_price_of_a_new_product():
    fit = at_the_truth(DESIGN | {"sizes": 1, "truth": {"prices": -2.0}}, price_degree=1, **COARSE)
    options = {"add": True, "where": {"brand_ids": "A"}, "reprice": True, "by": "product"}
    old, rival, new = fit.analyze("counterfactual", **options).table.to_dict("records")
    assert new["new_prices"] == pytest.approx(old["new_prices"], rel=1e-5)
    assert old["new_prices"] > old["prices"] and rival["new_prices"] < rival["prices"]


def test_surplus_with_a_log_price_is_the_area_under_demand():
    """With one size and no storage, demand is a mean of logits."""

    known = {"log(prices)": -1.5, "consumption[1]": 1.0, "storage[1]": 100.0, "size[32, 1]": -2.0}
    design = DESIGN | {"sizes": 1, "truth": known}
    fit = at_the_truth(design, price="log(prices)", price_degree=1, **COARSE)
    data, (weights, shocks) = fit.data, fit.data.dynamics.grid.shocks
    prices = data.tables["products"].numbers("prices")[data.scanner.row].reshape(-1, 2)
    weeks = (data.dynamics.histories[0].age >= 5).sum()

    def sold(new, brands=(1, 1)):
        odds = np.exp(data.brands.utility.reshape(-1, 2)) * (new / prices) ** -1.5 * brands
        buys = expit(np.log(odds.sum(axis=1))[:, None] - 2 + np.log1p(1 / shocks)) @ weights
        return (buys * data.dynamics.counted / weeks / odds.sum(axis=1))[:, None] * odds

    def area(brands):
        return quad(lambda rise: sold(prices + rise, brands).sum(), 0, np.inf)[0]

    def change(**options):
        return fit.analyze("counterfactual", **options).summary["estimate"]["mean_surplus_change"]

    assert fit.analyze("surplus").table["surplus"].item() == pytest.approx(area((1, 1)), rel=1e-4)
    added = change(add=True, where={"brand_ids": "A"})
    assert added == pytest.approx(area((2, 1)) - area((1, 1)), rel=1e-4)
    lost = quad(lambda scale: (sold(scale * prices) * prices).sum(), 1, 1.5)[0]
    assert change(change={"prices": "1.5 * prices"}) == pytest.approx(-lost, rel=1e-6)
    inelastic = fit.model.on_same_data(fixed=fit.model.fixed | {"log(prices)": -0.9}).estimate(
        "nfxp"
    )
    with pytest.raises(InputError, match="not finite"):
        inelastic.analyze("surplus")


def test_a_monopoly_of_a_necessity_has_no_prices_and_says_so():
    needed = {"consumption": 20.0, "size[32]": -26.0, "size[64]": -48.0}
    truth = {name.replace("]", ", 1]"): value for name, value in needed.items()}
    fit = at_the_truth(DESIGN | {"truth": truth}, price_degree=1, **COARSE)
    with pytest.raises(InputError, match="No equilibrium prices were found"):
        fit.analyze("merger", firms=[1, 2, 3])


def test_firms_do_not_reprice_against_fixed_beliefs(fit):
    with pytest.raises(InputError, match="set prices for the long run"):
        fit.analyze("counterfactual", reprice=True, beliefs="fixed")
