"""Elasticities, counterfactuals and indices against the brute-force reference."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from gowrisankaran_rysman.shares import true_shares
from references import durable_goods as reference
from references.small_durables import AGENTS, SPEC, WEIGHTS, consumers, market, parameters

import equicon
from equicon.demand.responses.interface import Firms
from equicon.models.gowrisankaran_rysman.demand import DurableDemand

DYNAMICS = {"discount": 0.8, "breakdown": 0.05, "initial_ownership": 0.1}
NODES = {"holding_nodes": 10, "value_nodes": 24, "shock_nodes": 9, "value_reach": 12}
MONEY = 2.0 - 0.2 * AGENTS["nodes1"].to_numpy()
AR1 = partial(reference.autoregression, size=120)
BELIEFS = {"ar1": AR1, "perfect-foresight": reference.perfect_foresight}


class Case:
    """A fit whose searched parameters are the true ones, and the reference at its estimates."""

    def __init__(self, frame=None, **keys):
        self.dynamics = {name: keys.pop(name, value) for name, value in DYNAMICS.items()}
        self.dynamics["repurchase"] = keys.pop("repurchase", True)
        frame, keys = market(3) if frame is None else frame, SPEC | self.dynamics | NODES | keys
        frame = frame.assign(firm_ids=frame["product_ids"] % 3)
        model = equicon.GowrisankaranRysman(frame, **keys, steps=1, refinements=0)
        truth = parameters(model._data.outcome_scale, -2.0) | {"log(products)": -0.05}
        xi = 0.01 * np.random.default_rng(1).standard_normal(len(frame))
        self.frame = frame.assign(shares=true_shares(model, truth, xi))
        fixed = {p.name: truth[p.name] for p in model._data.nonlinear_parameters}
        self.fit = model.replace(products=self.frame, fixed=fixed).estimate("nfxp")
        self.period, self.beliefs = frame["period_ids"].to_numpy(), BELIEFS[model.process]
        self.size = frame.groupby("period_ids")["market_size"].first().to_numpy()
        self.people = self.consumers(frame)
        self.plans = [one.plan(self.beliefs) for one in self.people]

    def consumers(self, frame, **changes):
        params = self.fit.params["estimate"]
        xi = self.fit.rows["mean_utility"] - params["constant"] - params["x"] * self.frame["x"]
        return consumers(
            frame, params, xi.to_numpy() + changes.pop("xi", 0), **changes, **self.dynamics
        )

    def sales(self, others, when, rows=1.0):
        triples = zip(self.people, self.plans, others, strict=True)
        shares = WEIGHTS @ [one.follow(plan, other, when)[0] for one, plan, other in triples]
        return np.bincount(self.period, shares * rows)

    def series(self, name, others=(None, None), when=()):
        triples = zip(self.people, self.plans, others, strict=True)
        return np.array([one.follow(plan, other, when)[1][name] for one, plan, other in triples])

    def replan(self, people, fixed=False):
        def kept(plan):
            grid, transition, _ = self.beliefs(plan.delta)
            spline = reference.CubicSpline(grid, np.eye(len(grid)))
            return lambda delta: (grid, transition, spline(delta))

        fixed = fixed and self.beliefs is AR1
        pairs = zip(people, self.plans, strict=True)
        return [one.plan(kept(plan) if fixed else self.beliefs, plan) for one, plan in pairs]


@pytest.fixture(scope="module")
def base():
    return Case()


@pytest.fixture(scope="module")
def foresight():
    return Case(market(3).assign(market_size=1.0), process="perfect-foresight", crowding=True)


@pytest.fixture(scope="module")
def once():
    return Case(repurchase=False)


@pytest.mark.parametrize(
    ("name", "product"), [("base", None), ("base", 1), ("foresight", None), ("once", None)]
)
def test_elasticities_match_finite_differences(request, name, product):
    case, now, step = request.getfixturevalue(name), 5, 1e-3
    rows = np.ones(len(case.frame)) if product is None else case.frame["product_ids"] == product
    temporary, permanent = [], []
    for sign in (1, -1):
        prices = case.frame["prices"] * np.exp(sign * step * rows * (case.period >= now))
        people = case.consumers(case.frame.assign(prices=prices))
        unaware = [one.given(plan.keep) for one, plan in zip(people, case.plans, strict=True)]
        temporary.append(case.sales(unaware, [now], rows))
        permanent.append(case.sales(case.replan(people, fixed=True), range(now, 12), rows))
    found = case.fit.analyze("elasticities", product=product, period=now, horizon=4)
    for column, (up, down) in (("temporary", temporary), ("permanent", permanent)):
        expected = np.log(up / down)[now:] / (2 * step)
        np.testing.assert_allclose(found.table[column], expected, rtol=1e-4, atol=2e-5)
        assert found.summary.loc[f"{column}_now", "estimate"] == pytest.approx(expected[0], 1e-4)
    units = case.size * (temporary[0] - temporary[1])
    recovered = -units[now + 1 : now + 5].sum() / units[now]
    assert found.summary.loc["recovered", "estimate"] == pytest.approx(recovered, 1e-4)


def test_an_elasticity_moves_with_the_price_coefficient_as_its_interval_says(base):
    fixed = {name: value for name, value in base.fit.model.fixed.items() if name != "prices"}
    model = base.fit.model.replace(process="perfect-foresight", fixed=fixed, start={"prices": -2.0})
    fit = model.estimate("nfxp")
    price, error = fit.params.loc["prices"]
    up, down = (
        model.replace(fixed=fixed | {"prices": price + step})
        .estimate("nfxp")
        .analyze("elasticities")
        for step in (1e-3, -1e-3)
    )
    slope = (up.summary - down.summary)["estimate"] / 2e-3
    found = fit.analyze("elasticities").summary
    np.testing.assert_allclose(found["std_error"], slope.abs() * error, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"change": {"prices": "prices", "x": "x + 0"}, "start": 4},
        {"change": {"prices": "1 * prices"}, "start": 4, "end": 6, "foreseen": True},
        {"owners": "firm_ids", "tax": 0, "start": 4},
        {"change": {"x": "x"}, "where": {"product_ids": [0, 1]}, "beliefs": "fixed"},
    ],
)
def test_changing_nothing_returns_the_observed_sales(base, options):
    found = base.fit.analyze("counterfactual", **options)
    observed = np.bincount(base.period, base.frame["shares"])
    np.testing.assert_allclose(found.table["new_sales"], observed, rtol=1e-9)
    np.testing.assert_allclose(found.summary["estimate"], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "applies", "acts"),
    [
        ({"start": 5}, range(12), range(5, 12)),
        ({"start": 5, "foreseen": True}, range(5, 12), range(12)),
        ({"start": 5, "end": 7}, range(5, 8), range(5, 12)),
        ({"start": 5, "beliefs": "fixed"}, range(5, 12), range(5, 12)),
    ],
    ids=["surprise", "foreseen", "for a while", "fixed beliefs"],
)
def test_price_changes_match_the_reference(base, options, applies, acts):
    rows = np.isin(base.period, applies) & (base.frame["product_ids"] < 2)
    people = base.consumers(base.frame.assign(prices=base.frame["prices"] * (1 + 0.1 * rows)))
    plans = base.replan(people, fixed="beliefs" in options)
    keys = {"change": {"prices": "1.1 * prices"}, "where": {"product_ids": [0, 1]}}
    found = base.fit.analyze("counterfactual", **keys, **options)
    np.testing.assert_allclose(found.table["new_sales"], base.sales(plans, acts), rtol=5e-5)
    gain = (base.series("value", plans, acts) - base.series("value"))[:, acts[0]]
    expected = found.summary.loc["expected_surplus_change", "estimate"]
    assert expected == pytest.approx(WEIGHTS @ (gain / MONEY), rel=1e-3)


def test_better_products_leave_the_goods_held_as_they_were(base):
    found = base.fit.analyze("counterfactual", change={"x": "x + 1.5"}, start=5)
    better, sales = base.consumers(base.frame.assign(x=base.frame["x"] + 1.5)), 0.0
    for weight, old, plan, new in zip(WEIGHTS, base.people, base.plans, better, strict=True):
        # The old goods are added as rows that nobody can buy, to learn what keeping them is worth.
        both = replace(
            new,
            flow=np.r_[new.flow, old.flow],
            payment=np.r_[new.payment, np.full(len(old.flow), 500.0)],
            period=np.tile(base.period, 2),
        )
        later, count = both.plan(AR1), len(old.flow)
        kept = np.r_[0, 1 + np.arange(count) + count * (base.period < 5)]
        later = replace(later, keep=later.keep[kept], buy=later.buy[:count])
        sales += weight * np.bincount(base.period, old.follow(plan, later, range(5, 12))[0])
    np.testing.assert_allclose(found.table["new_sales"], sales, rtol=1e-4)


def test_removing_products_matches_the_reference_and_foresight_is_borne_out(foresight):
    case = foresight
    gone = ((case.frame["product_ids"] == 0) & (case.period >= 4)).to_numpy()
    left = np.log(np.bincount(case.period, ~gone) / np.bincount(case.period))[case.period]
    relief = case.fit.params.loc["log(products)", "estimate"] * left
    plans = case.replan(case.consumers(case.frame, effect=-500.0 * gone, xi=relief))
    found = case.fit.analyze(
        "counterfactual", remove=True, where={"product_ids": 0}, start=4, foreseen=True
    )
    np.testing.assert_allclose(found.table["new_sales"], case.sales(plans, range(12)), rtol=5e-5)
    assert (found.table["new_selected_sales"].iloc[4:] == 0).all()
    assert found.table["new_sales"].iloc[3] > found.table["sales"].iloc[3]
    expected, realised = found.summary["estimate"].filter(like="surplus")
    assert expected < 0
    assert realised == pytest.approx(expected, rel=1e-7)
    within = np.polyval((found.table["new_surplus"] - found.table["surplus"])[::-1], 0.8)
    beyond = found.summary.loc["of_which_beyond_data", "estimate"]
    assert within + beyond == pytest.approx(realised)


def test_a_small_price_rise_costs_what_is_bought(foresight):
    """Roy's identity."""
    found = foresight.fit.analyze("counterfactual", change={"prices": "prices + 1e-5"}, start=6)
    spending = np.polyval(found.table["sales"].iloc[6:][::-1], 0.8)
    last = foresight.fit.analyze(
        "counterfactual", change={"prices": "prices + 1e-5"}, start=6, end=10
    )
    bought = np.polyval(found.table["sales"].iloc[6:11][::-1], 0.8)
    assert last.summary.loc["expected_surplus_change", "estimate"] == pytest.approx(
        -1e-5 * bought, 1e-4
    )
    # A change in the last period lasts beyond the data.
    assert found.summary.loc["expected_surplus_change", "estimate"] < -1e-5 * spending


@pytest.mark.parametrize(
    "options",
    [
        {"remove": True, "where": {"product_ids": 0}},
        {"add": True, "change": {"x": "x + 0.5"}, "tax": 0.3, "where": {"product_ids": 1}},
        {"change": {"x": "x - 0.3", "prices": "1.3 * prices"}, "foreseen": True},
    ],
    ids=["removed", "added", "worse and dearer"],
)
def test_with_foresight_the_area_under_demand_is_the_change_in_value(foresight, options):
    found = foresight.fit.analyze("counterfactual", start=4, end=9, **options)
    gain, expected = found.summary["estimate"][["consumer_gain", "expected_surplus_change"]]
    assert gain == pytest.approx(expected, rel=5e-5)
    news = 0 if "foreseen" in options else 4
    assert np.polyval(found.table["consumer_gain"][news:][::-1], 0.8) == pytest.approx(gain)


def test_a_price_rise_is_a_loss_even_if_it_raises_what_consumers_expect(base):
    rise, sold = 0.1 * (base.period == 2), []
    parts, weights = np.polynomial.legendre.leggauss(3)
    for part in parts:
        prices = base.frame["prices"] + rise * (1 + part) / 2
        plans = base.replan(base.consumers(base.frame.assign(prices=prices)))
        sold.append(base.sales(plans, range(12), rise))
    found = base.fit.analyze("counterfactual", tax=rise)
    np.testing.assert_allclose(found.table["consumer_gain"], -weights @ sold / 2, rtol=1e-4)
    assert (
        WEIGHTS / MONEY @ (base.series("value", plans, range(12)) - base.series("value"))[:, 0] > 0
    )
    assert found.summary["estimate"].filter(like="surplus").isna().tolist() == [True, True]
    assert any("reverse its sign" in note for note in found.notes)


@pytest.mark.parametrize("name", ["base", "foresight"])
def test_each_rows_permanent_response_is_that_of_its_products_path(request, name):
    case = request.getfixturevalue(name)
    for column, product, period in (("prices", 0, 5), ("x", 1, 11)):
        row = (case.frame["product_ids"] == product) & (case.period == period)
        analyze = partial(case.fit.analyze, "elasticities", characteristic=column)
        path = analyze(product=product, period=period).table["permanent"]
        assert analyze(by="product").table["permanent"][row].item() == pytest.approx(
            path[period], 1e-5
        )
    row = np.searchsorted(case.period, 5)
    outside = case.fit.analyze("diversion", product=0, period=5).summary["estimate"]
    found = case.fit.analyze("diversion").table["permanent"][row]
    assert found == pytest.approx(outside["permanent_to_outside"], 1e-5)


def surprised(case, prices, plans, row, step, start=0):
    """The reference's shares if one price is off for one period, among consumers with `plans`."""
    moved = prices + step * (np.arange(len(prices)) == row)
    people, when = case.consumers(case.frame.assign(prices=moved)), range(start, 12)
    triples = zip(people, case.plans, plans, strict=True)
    return moved, WEIGHTS @ [
        one.follow(old, one.given(new.keep), when)[0] for one, old, new in triples
    ]


def assert_at_best(case, prices, plans, owners, costs, forward=True, rate=0.0, start=0):
    """No firm gains from a surprise in one price, for the first rows of some periods.

    `owners` may have a row for each period.
    """
    prices, costs = map(np.asarray, (prices, costs))
    regimes = np.broadcast_to(owners, (12, len(prices)))
    for row in np.searchsorted(case.period, [start, 6, 9, 11]) + np.arange(4) % 2:
        ahead, owners = case.period - case.period[row], regimes[case.period[row]]
        counted = (owners == owners[row]) * (ahead >= 0 if forward else ahead == 0)
        weights = counted * 0.8**ahead * case.size[case.period] / case.size[case.period[row]]
        (up, more), (down, less) = (
            surprised(case, prices, plans, row, s, start) for s in (1e-4, -1e-4)
        )
        gain = weights @ (more * (up / (1 + rate) - costs) - less * (down / (1 + rate) - costs))
        assert abs(gain / 2e-4) < 1e-4 * more[row]


@pytest.mark.parametrize("name", ["base", "once"])
def test_the_costs_make_each_price_its_owners_best_in_the_reference(request, name):
    case, found = request.getfixturevalue(name), {}
    for pricing in ("myopic", "forward"):
        costs = found[pricing] = case.fit.analyze("markups", pricing=pricing).table["cost"]
        prices, owners = case.frame["prices"], case.frame["firm_ids"]
        assert_at_best(case, prices, case.plans, owners, costs, pricing == "forward")
    last = case.period == 11
    np.testing.assert_allclose(found["forward"][last], found["myopic"][last])
    assert np.abs(found["forward"] - found["myopic"]).max() > 1e-2


def test_prices_after_a_merger_are_an_equilibrium_of_the_reference(base):
    table = base.fit.analyze("merger", firms=[0, 1]).table
    costs, prices = base.fit.analyze("markups").table["cost"], table["new_prices"]
    plans = base.replan(base.consumers(base.frame.assign(prices=prices)))
    assert_at_best(base, prices, plans, base.frame["firm_ids"].replace(1, 0), costs)
    np.testing.assert_allclose(
        table["new_shares"], surprised(base, prices.to_numpy(), plans, 0, 0)[1], 1e-4
    )


def test_prices_under_a_surprise_tax_for_some_periods_are_an_equilibrium_too(base):
    options = {"tax_rate": 0.05, "start": 4, "end": 7, "reprice": True, "by": "product"}
    prices = base.fit.analyze("counterfactual", **options).table["new_prices"]
    np.testing.assert_array_equal(prices[base.period < 4], base.frame["prices"][base.period < 4])
    plans = base.replan(base.consumers(base.frame.assign(prices=prices)))
    costs, rate = (
        base.fit.analyze("markups").table["cost"],
        0.05 * np.isin(base.period, range(4, 8)),
    )
    assert_at_best(base, prices, plans, base.frame["firm_ids"], costs, rate=rate, start=4)


def test_prices_around_an_announced_merger_that_ends_are_an_equilibrium_too(base):
    options = {"merge": [0, 1], "start": 5, "end": 8, "foreseen": True, "by": "product"}
    prices = base.fit.analyze("counterfactual", **options).table["new_prices"]
    plans = base.replan(base.consumers(base.frame.assign(prices=prices)))
    firms, costs = base.frame["firm_ids"], base.fit.analyze("markups").table["cost"]
    owners = [firms.replace(1, 0) if 5 <= period <= 8 else firms for period in range(12)]
    assert_at_best(base, prices, plans, owners, costs)


def test_the_known_costs_and_merger_prices_of_another_solver_are_recovered(shared):
    folder = shared / "data" / "pricing"
    fit, truth = (
        equicon.from_spec(folder / "spec.toml").estimate(),
        pd.read_csv(folder / "truth.csv"),
    )
    for pricing in ("myopic", "forward"):
        costs = fit.analyze("markups", pricing=pricing).table["cost"]
        np.testing.assert_allclose(costs, truth[f"{pricing}_costs"], rtol=0, atol=1e-8)
    prices = fit.analyze("merger", firms=[0, 1]).table["new_prices"]
    np.testing.assert_allclose(prices, truth["merged_prices"], rtol=0, atol=1e-8)


def test_the_second_derivatives_of_profit_are_those_of_the_reference(base):
    demand = DurableDemand.of(base.fit)
    firms = Firms(demand.markets, base.frame["firm_ids"].to_numpy(), forward=True)
    margins, prices = demand.observed.margins(firms), demand.markets.prices
    pairs = zip(firms.portfolios.rows, demand.observed.profit_hessians(firms, margins), strict=True)
    rows, hessian = next(pair for pair in pairs if len(pair[0]) == 2 and base.period[pair[0][0]])
    ahead = base.period - base.period[rows[0]]
    weights = (firms.ids == firms.ids[rows[0]]) * (ahead >= 0) * 0.8**ahead * base.size[base.period]

    def profit(a, b):
        moved = prices + a * (np.arange(len(prices)) == rows[0])
        moved, shares = surprised(base, moved, base.plans, rows[1], b)
        return weights @ (shares * (moved - prices + margins)) / base.size[base.period[rows[0]]]

    for a, b in ((1, 0), (0, 1), (1, -1)):
        bend = (profit(a / 1e3, b / 1e3) - 2 * profit(0, 0) + profit(-a / 1e3, -b / 1e3)) * 1e6
        assert hessian @ [a, b] @ [a, b] == pytest.approx(bend, 1e-4)


def test_elasticities_by_row_and_diversion_match_the_reference(base):
    row, prices = int(np.searchsorted(base.period, 5)), base.frame["prices"].to_numpy()
    today, shares = base.period == 5, base.frame["shares"].to_numpy()
    up, down = (surprised(base, prices, base.plans, row, s)[1] for s in (1e-4, -1e-4))
    slopes = (up - down)[today] / 2e-4
    found = base.fit.analyze("elasticities", market=5).table.iloc[:, 0]
    np.testing.assert_allclose(found, slopes * prices[row] / shares[today], 1e-4)
    own = base.fit.analyze("elasticities", by="product").table["elasticity"]
    assert own[row] == pytest.approx(found.iloc[0])
    outside = base.fit.analyze("diversion").table["to_outside"]
    assert outside[row] == pytest.approx(slopes.sum() / slopes[0], 1e-4)

    raised = (base.frame["product_ids"] == 0) & (base.period >= 5)
    lasting = []
    for step in (1e-3, -1e-3):
        moved = prices * (1 + step * raised.to_numpy())
        plans = base.replan(base.consumers(base.frame.assign(prices=moved)), fixed=True)
        lasting.append(surprised(base, moved, plans, row, 0, start=5)[1][today])
    moves = np.c_[slopes, lasting[0] - lasting[1]]
    found = base.fit.analyze("diversion", product=0, period=5).table[["temporary", "permanent"]]
    np.testing.assert_allclose(found, -moves[1:] / moves[0], 1e-3)


def test_an_elasticity_in_a_characteristic_counts_the_life_of_the_good(foresight):
    case, row = foresight, int(np.searchsorted(foresight.period, 5))
    sold = []
    for step in (1e-4, -1e-4):
        x = case.frame["x"] * (1 + step * (np.arange(len(case.frame)) == row))
        # The outlook is as before, but a better good is kept for longer.
        people, plans = case.consumers(case.frame.assign(x=x)), []
        for one, plan in zip(people, case.plans, strict=True):
            plans.append(one.plan(lambda _, plan=plan: case.beliefs(plan.delta), plan))
        sold.append(case.sales(plans, [5], np.arange(len(x)) == row)[5])
    expected = np.log(sold[0] / sold[1]) / 2e-4
    own = case.fit.analyze("elasticities", characteristic="x", by="product").table["elasticity"]
    path = case.fit.analyze("elasticities", characteristic="x", product=0, period=5).table
    assert [own[row], path["temporary"].iloc[0]] == pytest.approx([expected] * 2, 1e-3)


def test_added_products_match_the_reference(foresight):
    case, new = foresight, (foresight.frame["product_ids"] == 0) & (foresight.period >= 4)
    options = {"where": {"product_ids": 0}, "start": 4, "foreseen": True}
    found = case.fit.analyze(
        "counterfactual", add=True, change={"prices": "prices + 0.3"}, **options
    )
    # A dearer copy of the same good is like one good with the sum of the two odds.
    more = np.log(np.bincount(case.period, 1 + new) / np.bincount(case.period))[case.period]
    crowding = case.fit.params.loc["log(products)", "estimate"] * more
    people = [
        one.paying(one.payment - new.to_numpy() * np.log1p(np.exp(-0.3 * money)))
        for one, money in zip(case.consumers(case.frame, xi=crowding), MONEY, strict=True)
    ]
    np.testing.assert_allclose(
        found.table["new_sales"], case.sales(case.replan(people), range(12)), 5e-5
    )


def test_surplus_over_waiting_is_the_area_under_the_references_demand(base):
    def sales(rise):
        people = base.consumers(base.frame.assign(prices=base.frame["prices"] + rise))
        plans = [one.given(plan.keep) for one, plan in zip(people, base.plans, strict=True)]
        return base.sales(plans, [5])[5]

    nodes, weights = np.polynomial.legendre.leggauss(30)
    area = 5 * weights @ [sales(5 + 5 * node) for node in nodes]
    assert base.fit.analyze("surplus").table["over_waiting"][5] == pytest.approx(area, 1e-4)


def test_a_static_and_a_dynamic_fit_stand_side_by_side(foresight, tmp_path):
    keys = {"linear": "1 + x", "fixed": {"prices": -2.0}}
    static = equicon.BLP(foresight.frame, **keys).estimate("nfxp")
    found = equicon.side_by_side({"static": static, "dynamic": foresight.fit}, pricing="myopic")
    markup = foresight.fit.analyze("markups", pricing="myopic").summary["estimate"]["mean_markup"]
    assert found.table["dynamic"]["markup"] == markup
    own = -2 * foresight.frame["prices"] * (1 - foresight.frame["shares"])
    assert found.table["static"]["own elasticity"] == pytest.approx(own.mean())
    assert found.table["static_std_error"]["x"] == static.params["std_error"]["x"]
    assert found.table.loc["industry elasticity, permanent"].notna().tolist() == [0, 0, 1, 1]
    assert (found.table.loc["merger: price of merged firms", ["static", "dynamic"]] > 0).all()
    found.save(tmp_path / "paper", "appendix")
    found.save(tmp_path / "paper", "main")
    with pytest.raises(equicon.InputError, match=r"main.* exists already"):
        found.save(tmp_path / "paper", "main")
    assert "static s.e." in (tmp_path / "paper" / "main.tex").read_text()
    with pytest.raises(equicon.InputError, match="the data have no '9'"):
        equicon.side_by_side([static], firms=[1, 9])


def test_purchases_and_figure_11_match_the_reference(base):
    sales = np.bincount(base.period, base.frame["shares"])
    found = base.fit.analyze("purchases").table
    np.testing.assert_allclose(
        found["repeat_share"], WEIGHTS @ base.series("repeats") / sales, 1e-4
    )
    np.testing.assert_allclose(found["penetration"], WEIGHTS @ base.series("owners"), 1e-5)
    found = base.fit.analyze("dynamics").table
    plans = [one.plan(reference.no_improvement) for one in base.people]
    np.testing.assert_allclose(found["no_improvement"], base.sales(plans, range(12)), 5e-5)
    fresh = WEIGHTS @ [1 / (1 + np.exp(plan.keep[0] - plan.delta)) for plan in base.plans]
    np.testing.assert_allclose(found["no_holdings"], fresh, 5e-5)
    means = base.fit.rows["xi"].groupby(base.period).mean()
    np.testing.assert_allclose(base.fit.analyze("xi").table["mean_xi"], means)


def test_inclusive_values_and_their_errors_match_the_reference(base):
    from scipy.special import ndtr

    percentiles = (100 * ndtr(AGENTS.filter(like="nodes").to_numpy())).tolist()
    found = base.fit.analyze("inclusive-values", percentiles=percentiles).table
    np.testing.assert_allclose(found.T, [plan.delta for plan in base.plans], atol=1e-4)
    median = base.fit.analyze("inclusive-values").table["50-50-50"].to_numpy()
    errors = median[1:] - np.polyval(np.polyfit(median[:-1], median[1:], 1), median[:-1])
    found = base.fit.analyze("residuals")
    np.testing.assert_allclose(found.table["residual"].iloc[1:], errors, atol=1e-7)
    moment = found.summary.loc["autocovariance", "estimate"]
    assert moment == pytest.approx(np.mean(errors[1:] * errors[:-1]))


@pytest.mark.parametrize("repurchase", [True, False])
def test_the_dynamic_index_is_flow_utility_with_prices_amortised(repurchase):
    case = Case(
        market(3).assign(market_size=1.0),
        repurchase=repurchase,
        breakdown=0.0,
        initial_ownership=0.0,
    )
    pairs = zip(case.people, case.plans, strict=True)
    shares = WEIGHTS @ [one.follow(plan)[0] for one, plan in pairs]
    spent = np.bincount(case.period, shares * case.frame["prices"])
    flow = (WEIGHTS / MONEY) @ case.series("flow") + spent - 0.2 * spent.cumsum()
    found = case.fit.analyze("cost-of-living").table
    np.testing.assert_allclose(found["dynamic"], flow - flow[0], atol=2e-5)
    assert_price_indices_are_equation_13(case.frame, found)


def assert_price_indices_are_equation_13(frame, found):
    periods = [part.set_index("product_ids") for _, part in frame.groupby("period_ids")]
    opening = np.average(periods[0]["prices"], weights=periods[0]["shares"])
    for name in ("bls", "pakes"):
        prices, basket = [100.0], [1.0]
        for now, later in pairwise(periods):
            new, stays = later["prices"].reindex(now.index), now.index.isin(later.index)
            growth = (now["shares"] * new).sum() / (now["shares"] * now["prices"])[stays].sum()
            hedonic = np.polyval(np.polyfit(later["x"], np.log(later["prices"]), 1), now["x"])
            new = new.where(stays, growth * now["prices"] if name == "bls" else np.exp(hedonic))
            outside = (1 - now["shares"].sum()) * opening
            before, after = now["shares"] @ now["prices"], now["shares"] @ new
            prices.append(prices[-1] * after / before)
            basket.append(basket[-1] * (after + outside) / (before + outside))
        np.testing.assert_allclose(found[f"{name}_prices"], prices)
        np.testing.assert_allclose(found[name], opening * (1 - np.array(basket)), atol=1e-12)


def test_regions_are_averaged_by_their_size():
    parts = [market(1, 8).assign(market_ids="b"), market(2, 12).assign(market_ids="a")]
    keys = SPEC | DYNAMICS | {"holding_nodes": 5, "value_nodes": 8, "steps": 1, "refinements": 0}
    truth = parameters(0.24, -2.0)

    def table(frame):
        model = equicon.GowrisankaranRysman(frame, **keys, fixed=truth)
        frame = frame.assign(shares=true_shares(model, truth, np.zeros(len(frame))))
        fit = model.replace(products=frame).estimate("nfxp")
        options = {"change": {"prices": "1.1 * prices"}, "start": 3}
        households = frame.groupby(["period_ids", "market_ids"])["market_size"].first()
        found = fit.analyze("counterfactual", **options).table[["new_sales", "new_surplus"]]
        return found.mul(households.groupby("period_ids").sum().to_numpy(), axis=0)

    together = table(pd.concat(parts).sample(frac=1, random_state=0))
    np.testing.assert_allclose(together, table(parts[0]).add(table(parts[1]), fill_value=0), 1e-7)


def test_inclusive_value_sufficiency_is_close_in_the_example_of_appendix_b(base):
    table = base.fit.analyze("sufficiency").table
    assert table["share"].corr(table["true_share"]) > 0.97
    assert table["share"].sum() == pytest.approx(table["true_share"].sum(), rel=0.1)
    option = table["true_inclusive_value"] - table["net_utility"]
    assert option.iloc[0] > option.iloc[-1] > 0


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("elasticities", {"product": 9}, "the data have no '9'"),
        ("elasticities", {"period": 40}, "the data have no '40'"),
        ("elasticities", {"product": 4, "period": 3}, "not on sale in period 3"),
        ("counterfactual", {"change": {"price": 1}}, "Did you mean 'prices'"),
        ("counterfactual", {"change": {"x": [1, 2]}}, "one number for each row"),
        ("counterfactual", {"change": {"x": "2 * y"}}, "no column 'y'"),
        ("counterfactual", {"change": {"x": 1}, "start": 5, "end": 2}, "No row"),
        ("counterfactual", {"remove": True}, "nothing on sale in period 0"),
        ("counterfactual", {"change": {"prices": 3.5}, "beliefs": "fixed"}, "re-solved"),
        ("elasticities", {"market": 3, "product": 1}, "do not go with 'market'"),
        ("inclusive-values", {"percentiles": [[50, 100, 50]]}, "between 0 and 100"),
        ("rivers-vuong", {"other": 3}, "folder of a saved run"),
    ],
)
def test_bad_options_are_refused(base, name, options, message):
    with pytest.raises(equicon.InputError, match=message):
        base.fit.analyze(name, **options)
