"""Slopes, markups, mergers and counterfactuals, against the shares of the plain reference."""

from dataclasses import replace

import numpy as np
import pytest
from references import pure_characteristics as reference

import equicon
from equicon.estimation.delta import delta_method
from equicon.models.berry_pakes.demand import PureDemand

KEYS = {"linear": "1 + x", "random": "0 + x", "draws": 40, "steps": 1}
DESIGN = {"markets": 4, "min_products": 4, "max_products": 7, "xi_range": 0.2}


@pytest.fixture(scope="module")
def fit():
    model = equicon.BerryPakes(**KEYS, simulation=DESIGN, fixed={"sigma[prices]": 1.0})
    return model.estimate("nfxp")


@pytest.fixture(scope="module")
def rows(fit):
    return fit.data.tables["products"].frame.query("market_ids == 1")


def shares(fit, rows, **columns):
    agents, params, new = fit.data.population, fit.params["estimate"], rows.assign(**columns)
    delta = fit.rows.loc[rows.index, "mean_utility"] + params["x"] * (new["x"] - rows["x"])
    tastes = params["sigma[x]"] * np.outer(agents.nodes[0], new["x"])
    return reference.shares(delta.to_numpy(), new["prices"], tastes, agents.weights[0], 1.0)


def slopes(fit, rows, column):
    moved = (rows[column] + step for step in 1e-7 * np.eye(len(rows)))
    after = np.column_stack([shares(fit, rows, **{column: values}) for values in moved])
    return (after - shares(fit, rows)[:, None]) / 1e-7


def test_elasticities_in_a_characteristic(fit, rows):
    table = fit.analyze("elasticities", characteristic="x").table
    expected = slopes(fit, rows, "x") * rows["x"].to_numpy() / rows[["shares"]].to_numpy()
    np.testing.assert_allclose(table, expected, rtol=1e-4, atol=1e-4)


def test_markups_and_diversion(fit, rows):
    matrix, firms = slopes(fit, rows, "prices"), rows["firm_ids"].to_numpy()
    margins = np.linalg.solve(matrix.T * (firms[:, None] == firms), -rows["shares"])
    found = fit.analyze("markups").table.loc[rows.index]
    np.testing.assert_allclose(found["prices"] - found["cost"], margins, rtol=1e-4)
    outside = fit.analyze("diversion", market=1).table["outside"]
    np.testing.assert_allclose(outside, matrix.sum(axis=0) / np.diag(matrix), atol=1e-5)


def test_no_firm_gains_by_leaving_the_merged_prices(fit, rows):
    costs = fit.analyze("markups").table.loc[rows.index, "cost"]
    table = fit.analyze("merger", firms=[1, 2]).table.loc[rows.index]
    prices, owners = table["new_prices"], rows["firm_ids"].replace(2, 1)
    np.testing.assert_allclose(table["new_shares"], shares(fit, rows, prices=prices), atol=1e-9)
    assert table["change"].max() > 0.01

    def profits(prices):
        return ((prices - costs) * shares(fit, rows, prices=prices)).groupby(owners).sum()

    best = profits(prices)
    for row, owner in owners.items():
        for move in (-0.1, -0.01, 0.01, 0.1):
            moved = prices + move * (prices - costs) * (rows.index == row)
            # Among the kinks of finitely many draws, this is what the search guarantees.
            assert profits(moved)[owner] < best[owner] + 1e-4 * best.sum()


def test_counterfactuals(fit, rows):
    same = fit.analyze("counterfactual", reprice=True, by="product").table
    np.testing.assert_allclose(same["new_prices"], same["prices"], rtol=1e-10)
    np.testing.assert_allclose(same["new_shares"], same["shares"], rtol=1e-9)
    options = {"where": {"product_ids": 2}, "by": "product"}
    better = fit.analyze("counterfactual", change={"x": "x + 0.1"}, **options).table
    expected = shares(fit, rows, x=rows["x"] + 0.1 * (rows["product_ids"] == 2))
    np.testing.assert_allclose(better.loc[rows.index, "new_shares"], expected, atol=1e-9)
    gone = fit.analyze("counterfactual", remove=True, **options)
    left = rows.query("product_ids != 2")
    np.testing.assert_allclose(
        gone.table.loc[left.index, "new_shares"], shares(fit, left), atol=1e-9
    )


def test_a_copy_of_a_product_adds_no_surplus(fit):
    copied = fit.analyze("counterfactual", add=True, where={"product_ids": 2})
    assert copied.summary.loc["mean_surplus_change", "estimate"] == pytest.approx(0, abs=1e-9)


def test_with_logit_errors_slopes_are_those_of_its_own_shares(fit):
    logit = fit.model.on_same_data(inversion="contraction", logit_scale=5.0).estimate("nfxp")
    slope = logit.analyze("elasticities", characteristic="x").table.iloc[:, 0]
    options = {"change": {"x": "1.000001 * x"}, "where": {"product_ids": 1}, "by": "product"}
    table = logit.analyze("counterfactual", **options).table.query("market_ids == 1")
    np.testing.assert_allclose(slope, (table["new_shares"] / table["shares"] - 1) * 1e6, rtol=1e-3)
    assert logit.analyze("merger").summary.loc["mean_change_of_merged", "estimate"] > 0


def test_correlated_tastes_enter_the_shares(fit, rows):
    factor = {"sigma[constant]": 0.5, "sigma[x, constant]": -0.4, "sigma[x]": 0.8}
    fixed = factor | {"sigma[prices]": 1.0}
    own = fit.model.on_same_data(random="1 + x", correlated=True, fixed=fixed).estimate("nfxp")
    agents, delta = own.data.population, own.rows.loc[rows.index, "mean_utility"].to_numpy()
    tastes = agents.nodes[0] @ np.array([[0.5, -0.4], [0, 0.8]]) @ [np.ones(len(rows)), rows["x"]]
    found = reference.shares(delta, rows["prices"], tastes, agents.weights[0], 1.0)
    np.testing.assert_allclose(found, rows["shares"], rtol=1e-8)


def test_results_are_in_the_unit_of_the_price_column_whatever_the_price_term(fit):
    def with_price(term, unit=1):
        frame = fit.data.tables["products"].frame
        products, fixed = frame.assign(prices=unit * frame["prices"]), {f"sigma[{term}]": 1.0}
        return fit.model.on_same_data(products=products, price=term, fixed=fixed).estimate("nfxp")

    cents, plain = with_price("I(prices / 100)", 100), with_price("prices")
    for name, options, column, factor in (
        ("surplus", {}, "surplus", 100),
        ("new-products", {}, "gain", 100),
        ("derivatives", {"change": 0.01}, slice(None), 0.01),
        ("rivals", {}, "elasticity", 1),
    ):
        ours, theirs = (own.analyze(name, **options).table[column] for own in (cents, plain))
        np.testing.assert_allclose(ours, factor * theirs, rtol=1e-4, atol=1e-9)

    curved = with_price("I(prices**1.1)")
    exact, differenced = (curved.analyze("elasticities", change=h).table for h in (0, 1e-7))
    np.testing.assert_allclose(differenced, exact, rtol=1e-3, atol=1e-3)
    with pytest.raises(equicon.InputError, match="linear in the price"):
        curved.analyze("surplus")


def test_intervals_of_elasticities_match_their_spread_over_the_parameters():
    """Among many products an elasticity jumps at most steps of the parameters."""
    fit = equicon.from_spec("pure-large").estimate("nfxp", starts=1)
    demand, names = PureDemand.of(fit), ["sigma[x]", "sigma[prices]"]
    mean, covariance = fit.params.loc[names, "estimate"], fit.covariance.loc[names, names]

    def elasticities(sigmas):
        params = demand.params | dict(zip(names, sigmas, strict=True))
        sales = replace(demand, params=params).observed
        return sales.own_and_total_slopes("prices")[0] * demand.markets.prices / sales.shares

    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 40)
    moves = np.array([elasticities(sigmas) for sigmas in draws]) - elasticities(mean)
    errors = fit.analyze("elasticities", by="product").table["std_error"]
    ratios = errors / np.sqrt((moves**2).mean(axis=0))
    assert 0.8 < ratios.median() < 1.25
    assert ratios.quantile(0.9) < 2


def test_an_interval_shortens_a_step_to_parameters_with_no_result(fit):
    estimate, error = fit.params.loc["sigma[x]", ["estimate", "std_error"]]
    reach = 0.6 * min(error, 0.5 * fit.solved[0].units[0])

    def twice(x, params):
        if abs(params["sigma[x]"] - estimate) > reach:
            raise equicon.InputError("No equilibrium prices were found.")
        return {"twice": 2 * params["sigma[x]"]}

    assert delta_method(fit, twice, rough=True).std_errors["twice"] == pytest.approx(2 * error)
