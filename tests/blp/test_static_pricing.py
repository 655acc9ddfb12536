"""Counterfactuals, surplus and price equilibria in static demand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyblp
import pytest
from scipy.integrate import quad_vec

import equicon
from equicon.demand.responses import Change, Sales
from equicon.demand.responses.interface import Firms
from equicon.demand.responses.pricing import Game
from equicon.models.blp.demand import StaticDemand

pyblp.options.verbose = False
EXACT = {"method": "1s", "optimization": pyblp.Optimization("return")}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(3)


@pytest.fixture(scope="module")
def products():
    model = equicon.from_spec("blp", nodes=3, simulation={"markets": 6, "products": 8})
    frame = model.tables["products"].frame.sample(frac=1, random_state=0)
    return frame.assign(segment=1 * (frame["x1"] > frame["x1"].median()))


def fitted(products, price="prices", random=None, **fixed):
    keys = {"linear": "1 + x1 + x2", "price": price, "random": random or f"0 + x1 + {price}"}
    keys |= {"integration": "gauss-hermite", "nodes": 3, "steps": 1}
    return equicon.BLP(products, **keys, fixed=fixed).estimate("nfxp")


@pytest.fixture(scope="module")
def linear(products):
    fit = fitted(products, **{"sigma[x1]": 1.0, "sigma[prices]": 0.1})
    formulas = pyblp.Formulation("1 + x1 + x2 + prices"), pyblp.Formulation("0 + x1 + prices")
    problem = pyblp.Problem(formulas, products, integration=pyblp.Integration("product", 3))
    return fit, problem.solve(np.diag([1.0, 0.1]), **EXACT)


@pytest.fixture(scope="module")
def logs(products):
    fixed = {"log(prices)": -3.0, "sigma[log(prices)]": 0.3}
    return fitted(products, "log(prices)", "0 + log(prices)", **fixed)


def close(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(ours, np.squeeze(theirs), rtol=tolerance)


def plain_shares(fit, products, prices):
    """The shares of the model with a log price."""
    prices, same = np.asarray(prices), np.equal.outer(*[products["market_ids"].to_numpy()] * 2)
    mean = fit.rows["mean_utility"].to_numpy() - 3 * np.log(prices / products["prices"].to_numpy())
    odds = np.exp(mean[:, None] + 0.3 * np.outer(np.log(prices), NODES))
    return odds / (1 + same @ odds) @ (WEIGHTS / WEIGHTS.sum())


def test_elasticities_in_a_characteristic_are_those_of_pyblp(linear):
    fit, results = linear
    found = fit.analyze("elasticities", characteristic="x1").table["elasticity"]
    close(found, results.extract_diagonals(results.compute_elasticities("x1")))
    found = fit.analyze("elasticities", characteristic="x1", market=2).table
    close(found, results.compute_elasticities("x1", market_id=2))


@pytest.fixture(scope="module")
def rich(products):
    """Nests, a lognormal price taste, availability and a demographic that differs by product."""
    frame, random = products.sort_index(), np.random.default_rng(0)
    agents = pd.DataFrame(
        {"market_ids": np.repeat(frame["market_ids"].unique(), 4), "weights": 0.25}
    )
    agents[["nodes0", "nodes1"]] = random.standard_normal((len(agents), 2))
    for j in range(frame.groupby("market_ids").size().max()):
        agents[f"distance{j}"] = random.random(len(agents))
        agents[f"availability{j}"] = 1.0 * (agents.index % 4 != j)
    fixed = {"sigma[x1]": 0.8, "mu[prices]": 0.5, "sigma[prices]": 0.2, "rho": 0.4}
    keys = {"random": "0 + x1 + prices", "lognormal": "prices", "nests": "segment", "steps": 1}
    keys |= {"demographics": "0 + distance", "start": {"pi[x1, distance]": 0.3}, "agents": agents}
    fit = equicon.BLP(frame, linear="1 + x1 + x2", **keys, fixed=fixed | keys["start"]).estimate(
        "nfxp"
    )
    formulas = pyblp.Formulation("1 + x1 + x2"), pyblp.Formulation("0 + x1 + I(-prices)")
    nested, traits = frame.assign(nesting_ids=frame["segment"]), pyblp.Formulation("1 + distance")
    problem = pyblp.Problem(formulas, nested, traits, agents, rc_types=["linear", "log"])
    return fit, problem.solve(np.diag([0.8, 0.2]), [[0, 0.3], [0.5, 0]], rho=0.4, **EXACT), frame


def test_nests_and_richer_tastes_give_the_figures_of_pyblp(rich):
    fit, results, frame = rich
    for name in ("prices", "x1"):
        own = fit.analyze("elasticities", characteristic=name).table["elasticity"]
        close(own, results.extract_diagonals(results.compute_elasticities(name)))
    close(fit.analyze("elasticities", market=2).table, results.compute_elasticities(market_id=2))
    outside = results.extract_diagonals(results.compute_diversion_ratios())
    close(fit.analyze("diversion").table["to_outside"], outside)
    close(fit.analyze("surplus").table["surplus"], results.compute_consumer_surpluses())
    close(fit.analyze("markups").table["cost"], costs := results.compute_costs())
    prices = results.compute_prices(frame["firm_ids"].replace(2, 1), costs=costs)
    table = fit.analyze("merger", firms=[1, 2]).table
    close(table[["new_prices", "new_shares"]], np.c_[prices, results.compute_shares(prices)])
    # A copy of every product adds (1 − ρ) log 2 to the value of each nest, as a higher x2 would.
    doubled = fit.analyze("counterfactual", add=True).table["new_sales"]
    rise = 0.6 * np.log(2) / fit.params["estimate"]["x2"]
    close(
        doubled, fit.analyze("counterfactual", change={"x2": frame["x2"] + rise}).table["new_sales"]
    )


def test_a_price_on_a_threshold_has_the_elasticity_of_its_side(products):
    prices = 200 * (products["prices"] / products["prices"].iloc[0])
    step = "log(prices):I(prices >= 200)"
    keys = {"linear": f"1 + x1 + {step}", "price": "log(prices)"}
    fit = equicon.BLP(products.assign(prices=prices), **keys).estimate("nfxp")
    params = fit.params["estimate"]
    assert prices.iloc[0] == 200
    expected = (params["log(prices)"] + params[step] * (prices >= 200)) * (1 - products["shares"])
    close(fit.analyze("elasticities").table["elasticity"], expected, 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reprice": True},
        {"change": {"x1": "x1", "prices": "prices"}, "where": {"firm_ids": 1}, "reprice": True},
        {"tax": 0, "tax_rate": 0, "marginal_costs": "costs", "owners": "firm_ids"},
    ],
)
def test_no_change_returns_the_data(logs, products, options):
    found = logs.analyze("counterfactual", by="product", **options)
    close(found.table[["new_prices", "new_shares"]], products[["prices", "shares"]], 1e-9)
    np.testing.assert_allclose(found.summary["estimate"], 0, atol=1e-9)


def test_a_merger_with_savings_and_a_tax_are_those_of_pyblp(linear, products):
    (fit, results), parties = linear, products["firm_ids"].isin([1, 2]).to_numpy()
    costs, owners = results.compute_costs().ravel(), products["firm_ids"].replace(2, 1)
    new_costs = np.where(parties, 0.9 * costs + 0.05, costs)
    prices = results.compute_prices(owners, costs=new_costs)
    shares = results.compute_shares(prices)
    options = {"marginal_costs": "0.9 * costs", "tax": 0.05, "where": {"firm_ids": [1, 2]}}
    found = fit.analyze("counterfactual", merge=[1, 2], by="product", **options)
    close(found.table[["new_prices", "new_shares"]], np.c_[prices, shares])
    surplus = results.compute_consumer_surpluses(prices) - results.compute_consumer_surpluses()
    profit = results.compute_profits(prices, shares, new_costs) - results.compute_profits()
    expected = {
        "mean_surplus_change": surplus.mean(),
        "profit_change": profit.sum() / 6,
        "tax_revenue": 0.05 * shares[parties].sum() / 6,
    }
    close(found.summary.loc[list(expected), "estimate"], list(expected.values()))
    assert (found.summary["std_error"] > 0).all()


def test_each_firm_is_at_its_best_under_a_tax_on_some_goods_and_a_price_cap(logs, products):
    taxed = products["segment"].to_numpy(bool)
    costs = logs.analyze("markups").table["cost"]
    for options, rate, fixed in (
        ({"tax_rate": 0.2}, 0.2 * taxed, np.zeros(len(taxed), bool)),
        ({"change": {"prices": "0.9 * prices"}}, 0.0, taxed),
    ):
        keys = {"where": {"segment": 1}, "reprice": True, "by": "product"}
        prices = logs.analyze("counterfactual", **keys, **options).table["new_prices"]
        close(prices[fixed], 0.9 * products["prices"][fixed])
        for row in np.flatnonzero(~fixed)[:6]:
            own = products["firm_ids"] == products["firm_ids"].iloc[row]
            up, down = (
                (plain_shares(logs, products, p) * (p / (1 + rate) - costs))[own].sum()
                for p in (prices + s * (np.arange(len(own)) == row) for s in (1e-5, -1e-5))
            )
            assert abs(up - down) / 2e-5 < 1e-6 * products["shares"].iloc[row]


def test_products_are_removed_and_added_as_in_a_logit_by_hand(products):
    fit = equicon.BLP(products, linear="1 + x1 + x2").estimate("nfxp")
    beta, chosen = fit.params["estimate"], products["firm_ids"] == 1
    odds, keys = np.exp(fit.rows["mean_utility"]), {"where": {"firm_ids": 1}}
    for options, factor in (
        ({"remove": True}, 0.0),
        ({"add": True, "change": {"x1": "x1 + 1"}}, 1 + np.exp(beta["x1"])),
    ):
        total = odds.where(~chosen, factor * odds).groupby(products["market_ids"]).sum()
        found = fit.analyze("counterfactual", **keys, **options).table
        close(found["new_sales"], total / (1 + total))
        close(found["new_surplus"], np.log1p(total) / -beta["prices"])
    # In a logit, a firm puts the same margin on all of its products, new ones too.
    found = fit.analyze("counterfactual", **keys, **options, reprice=True, by="product").table
    assert found["added"].sum() == chosen.sum()
    own = found[found["firm_ids"] == 1]
    margins = own["new_prices"] - fit.analyze("markups").table["cost"][own.index]
    sold = own.groupby("market_ids")["new_shares"].transform("sum")
    close(margins, -1 / (beta["prices"] * (1 - sold)))


def test_surplus_with_a_log_price_is_the_area_under_demand(logs, products):
    markets = pd.factorize(products["market_ids"], sort=True)[0]

    def sales(rise):
        return np.bincount(markets, plain_shares(logs, products, products["prices"] + rise))

    before = quad_vec(sales, 0, np.inf, epsrel=1e-7)[0]
    close(logs.analyze("surplus").table["surplus"], before)
    after = logs.analyze("counterfactual", tax=1.0).summary
    lost = quad_vec(sales, 0, 1)[0].mean()
    close(after.loc["mean_surplus_change", "estimate"], -lost)
    # Roy's identity: a small rise in prices costs what is bought.
    found = logs.analyze("counterfactual", change={"prices": "prices + 1e-4 * x1"}).summary
    bill = -1e-4 * (products["x1"] * products["shares"]).sum() / 6
    close(found.loc[["mean_surplus_change", "rule_of_half"], "estimate"], [bill, bill], 1e-3)


def test_surplus_that_is_infinite_is_refused(products):
    fit = fitted(products, "log(prices)", "0", **{"log(prices)": -0.9})
    with pytest.raises(equicon.InputError, match="not finite"):
        fit.analyze("surplus")
    found = fit.analyze("counterfactual", tax=0.1)
    assert "surplus" not in found.table
    change, half = found.summary.loc[["mean_surplus_change", "rule_of_half"], "estimate"]
    assert change == pytest.approx(half, 1e-2)
    assert "not finite" in " ".join(fit.analyze("counterfactual", change={"x1": 0}).notes)


class Plain(Sales):
    """Sales that give only what the interface requires."""

    def __init__(self, sales):
        self.markets, self._sales = sales.markets, sales

    shares = property(lambda self: self._sales.shares)

    def slopes(self, rows, column):
        return self._sales.slopes(rows, column)

    def surplus(self):
        return self._sales.surplus()


class PlainDemand(StaticDemand):
    def sales(self, change):
        return Plain(super().sales(change))


@pytest.mark.parametrize("nested", [False, True])
def test_the_defaults_of_the_interface_agree_with_the_closed_forms(logs, rich, nested):
    exact, plain = (kind.of(rich[0] if nested else logs) for kind in (StaticDemand, PlainDemand))
    markets, random = exact.markets, np.random.default_rng(0)
    ids, count = markets.table.ids("firm_ids").codes, len(markets.codes)
    firms = Firms(markets, ids, retained=random.uniform(0.8, 1, count))
    game = Game(exact, Change(), firms, 0.6 * markets.prices, np.ones(count, bool))
    slow = replace(game, demand=plain)
    close(*(d.observed.own_and_total_slopes("prices") for d in (exact, plain)), 1e-10)
    found = game.equilibrium(markets.prices)
    close(slow.equilibrium(markets.prices).prices, found.prices, 1e-8)
    for ours, differenced in zip(
        game.hessians(found), slow.hessians(slow.at(found.prices)), strict=True
    ):
        np.testing.assert_allclose(ours, differenced, atol=1e-4 * np.abs(ours).max())


def test_prices_that_are_no_profit_maximum_are_named(shared):
    fit = equicon.from_spec(shared / "cases" / "autos" / "spec.toml", nodes=5).estimate("nfxp")
    found = fit.analyze("markups")
    assert "not a profit maximum" in found.notes[0]
    assert 0 < (~found.table["profit_maximum"]).sum() < len(found.table) / 2
    with pytest.raises(equicon.InputError, match=r"No equilibrium .* second-order conditions fail"):
        fit.analyze("merger", firms=[18, 19])


def test_a_merger_fails_at_once_where_consumers_like_higher_prices(products):
    fit = fitted(products, random="0 + prices", **{"prices": -0.5, "sigma[prices]": 1.0})
    with pytest.raises(equicon.InputError, match=r"do not fall as their prices rise.* maximum"):
        fit.analyze("merger")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("elasticities", {"characteristic": "x3"}, "not a column that enters utility"),
        ("elasticities", {"period": 3}, "this model does not have"),
        ("markups", {"pricing": "far"}, "'forward'"),
        ("counterfactual", {"tax_rate": -1}, "above -1"),
        ("counterfactual", {"tax": "log(0 * prices)"}, "'tax' is not finite"),
        ("counterfactual", {"tax": True}, "'tax' must be a formula"),
        ("counterfactual", {"tax": [1, 2]}, "one number for each row"),
        ("counterfactual", {"tax": -100}, "After the change"),
        ("counterfactual", {"marginal_costs": "2 * cost"}, "no column 'cost'"),
        ("counterfactual", {"remove": True, "tax": 1}, "either 'remove'"),
        ("counterfactual", {"merge": [1, 2], "owners": "firm_ids"}, "either 'merge' or"),
        ("counterfactual", {"tax": 1, "start": 2}, "no column 'period_ids'"),
    ],
)
def test_bad_options_are_refused(logs, name, options, message):
    with pytest.raises(equicon.InputError, match=message):
        logs.analyze(name, **options)


def test_a_counterfactual_says_what_its_new_values_do():
    fit = equicon.from_spec("blp", nodes=3, simulation={"markets": 8}).estimate("nfxp", starts=1)
    frame = fit.model.tables["products"].frame
    first, keys = frame["firm_ids"] == 1, {"where": {"firm_ids": 1}}

    def note(**options):
        return " ".join(fit.analyze("counterfactual", **keys, **options).notes)

    price = frame["prices"][first].mean()
    assert f"'prices' goes from {price:.4g} to 0.1." in note(change={"prices": "+0.1"})
    assert f"from {price:.4g} to {11 * price:.4g}." in note(tax_rate=10)
    cost = fit.analyze("markups").table["cost"][first].mean()
    repriced = note(marginal_costs=0.95, tax=0.1)
    assert f"'marginal_costs' goes from {cost:.4g} to 0.95." in repriced
    assert "'prices' goes" not in repriced
    for value in ("*1.1", "+10%"):
        with pytest.raises(equicon.InputError, match=r'such as "1\.1 \* prices"'):
            note(change={"prices": value})
