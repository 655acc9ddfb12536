"""Elasticities, pricing and counterfactuals against finite differences of the plain reference."""

import numpy as np
import pandas as pd
import pytest
from references import optimal_stopping as reference
from scipy.integrate import quad

import equicon

PERIODS = 16


class Market:
    """The reference at a fit's estimates. Each row keeps its ratio of observed to fitted sales."""

    def __init__(self, fit):
        self.fit, self.p = fit, fit.params["estimate"].to_dict()
        self.frame = fit.model.tables["products"].frame
        self.prices, self.period = (self.frame[c].to_numpy() for c in ("prices", "period_ids"))
        self.utility = fit.rows["mean_utility"].to_numpy()
        self.waiting = fit.values["threshold"] + fit.values["quality"]
        fitted, self.index = reference.product_sales(self.frame, self.utility, self.p, self.waiting)
        self.ratio = self.frame["quantities"].to_numpy() / fitted

    def units(self, prices, waiting=None, gain=0.0):
        utility = self.utility + self.p["prices"] * (prices - self.prices) + gain
        waiting = self.waiting if waiting is None else waiting
        units, index = reference.product_sales(self.frame, utility, self.p, waiting)
        return self.ratio * units, index

    def waiting_after(self, index, refit):
        beliefs = dict(self.p)
        if refit:
            slope, level = np.polyfit(index[:-1], index[1:], 1)
            variance = np.var(index[1:] - slope * index[:-1])
            beliefs |= {"intercept": level, "persistence": slope, "variance": variance}
        return reference.reservation_utility("ar1", beliefs, index)

    def profit_slope(self, row, prices, costs, owners, discount, waiting=None):
        """Relative to the row's sales."""
        ahead = self.period - self.period[row]
        weight = (owners == owners[row]) * (ahead >= 0) * discount ** np.abs(ahead)
        step = 1e-5 * (np.arange(len(prices)) == row)
        up, down = (
            weight @ (self.units(moved, waiting)[0] * (moved - costs))
            for moved in (prices + step, prices - step)
        )
        return (up - down) / 2e-5 / self.units(prices, waiting)[0][row]


def estimated(**keys):
    design = {"periods": PERIODS, "products": 6, "nests": 2, "error_sd": 0.05, "effect_sd": 0.3}
    design["truth"] = {"intercept": 0.2, "persistence": 0.8, "participation": 0.8}
    keys = {"errors": "quality", "discount": 0.8, "participation": 0.8, "breakdown": 0.1} | keys
    return equicon.from_spec("printers-nested", simulation=design, **keys).estimate("nfxp")


@pytest.fixture(scope="module")
def market():
    return Market(estimated())


@pytest.fixture
def no_intervals(monkeypatch):
    """Intervals solve a result again twice for each parameter."""
    monkeypatch.setattr("equicon.estimation.delta._steps", lambda *_: {})


@pytest.mark.usefixtures("no_intervals")
def test_elasticities_and_diversion_are_those_of_a_surprise(market):
    rows = np.flatnonzero(market.period == 8)
    steps = 1e-5 * np.eye(len(market.prices))[rows]
    moves = [market.units(market.prices + h)[0] - market.units(market.prices - h)[0] for h in steps]
    slopes, sold = np.array(moves).T / 2e-5, market.units(market.prices)[0]
    expected = slopes[rows] * market.prices[rows] / sold[rows, None]
    np.testing.assert_allclose(market.fit.analyze("elasticities", market=8).table, expected, 1e-6)
    outside = market.fit.analyze("diversion").table["to_outside"][rows]
    np.testing.assert_allclose(outside, slopes[rows].sum(axis=0) / np.diag(slopes[rows]), 1e-6)

    table = market.fit.analyze("elasticities").table
    path = np.bincount(market.period - 1, slopes @ market.prices[rows])
    over_time = market.fit.analyze("elasticities", period=8).table["temporary"]
    np.testing.assert_allclose(over_time, (path / np.bincount(market.period - 1, sold))[7:], 1e-5)
    for kind in ("temporary", "permanent"):
        assert table.loc[9, kind] == pytest.approx(table.loc[9, f"industry_{kind}"], rel=1e-5)
    product = market.frame["product_ids"][rows[1]]
    path = market.fit.analyze("elasticities", product=product, period=8).table["permanent"]
    own = market.fit.analyze("elasticities", by="product").table["permanent"]
    assert own[rows[1]] == pytest.approx(path[8], rel=1e-6)


@pytest.mark.parametrize(
    ("pricing", "breakdown"), [("myopic", 0.1), ("forward", 0.1), ("forward", 1.0)]
)
@pytest.mark.usefixtures("no_intervals")
def test_costs_meet_the_first_order_conditions(market, pricing, breakdown):
    market = market if breakdown == 0.1 else Market(estimated(breakdown=breakdown))
    costs = market.fit.analyze("markups", pricing=pricing).table["cost"].to_numpy()
    owners, discount = market.frame["firm_ids"].to_numpy(), 0.8 * (pricing == "forward")
    for row in (0, 27, 58, 95):
        assert abs(market.profit_slope(row, market.prices, costs, owners, discount)) < 1e-6


@pytest.mark.usefixtures("no_intervals")
def test_a_merger_is_an_equilibrium_with_beliefs_that_fit_it(market):
    costs = market.fit.analyze("markups").table["cost"].to_numpy()
    table = market.fit.analyze("merger", firms=[1, 3]).table
    prices, owners = table["new_prices"].to_numpy(), table["firm_ids"].replace(3, 1).to_numpy()
    waiting = market.waiting_after(market.units(prices)[1], refit=True)
    units = table["new_shares"] * market.frame["market_size"]
    np.testing.assert_allclose(units, market.units(prices, waiting)[0], rtol=2e-4)
    assert (prices > market.prices)[owners == 1].all()
    for row in (0, 27, 56, 95):
        assert abs(market.profit_slope(row, prices, costs, owners, 0.8, waiting)) < 2e-4


def test_a_lasting_change_that_comes_as_a_surprise(market):
    gain = 0.3 * market.p["x"] * (market.period >= 6)
    index = market.units(market.prices, gain=gain)[1]
    expected = market.units(market.prices, market.waiting_after(index, refit=False), gain)[0]
    options = {"change": {"x": "x + 0.3"}, "start": 6, "beliefs": "fixed", "by": "product"}
    found = market.fit.analyze("counterfactual", **options).table["new_shares"]
    np.testing.assert_allclose(found * market.frame["market_size"], expected, rtol=2e-4)


@pytest.mark.parametrize("keys", [{}, {"errors": "sales", "process": "random-walk"}])
@pytest.mark.usefixtures("no_intervals")
def test_no_change_returns_the_data(market, keys):
    fit = market.fit.model.on_same_data(**keys).estimate("nfxp") if keys else market.fit
    table = fit.analyze("counterfactual", reprice=True, by="product").table
    np.testing.assert_allclose(table["new_shares"], fit.data.panel.shares, rtol=1e-8)
    np.testing.assert_allclose(table["new_prices"], market.prices, rtol=1e-8)


@pytest.mark.usefixtures("no_intervals")
def test_a_copy_of_a_product_is_worth_as_much_as_a_gain_in_its_utility(market):
    options = {"where": {"product_ids": 2}, "start": 5}
    gain = (1 - market.p["rho"]) * np.log(2) / market.p["x"]
    added = market.fit.analyze("counterfactual", add=True, **options).table
    better = market.fit.analyze("counterfactual", change={"x": f"x + {gain}"}, **options).table
    assert added["consumer_gain"].sum() == pytest.approx(better["consumer_gain"].sum(), rel=5e-3)
    pd.testing.assert_series_equal(added["new_sales"], better["new_sales"], rtol=1e-9)


def test_surplus_over_waiting_is_the_area_under_sales(market):
    now = market.period == 8
    area = quad(lambda rise: market.units(market.prices + rise * now)[0] @ now, 0, 40)[0]
    found = market.fit.analyze("surplus").table["over_waiting"][8]
    assert found * market.frame["market_size"][now].iloc[0] == pytest.approx(area, rel=1e-7)
