"""The shared features in the other models, against their plain references and known truths."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from references import durable_goods as reference
from references.small_durables import AGENTS, SPEC, WEIGHTS, market
from support import assert_derivatives_match_finite_differences, assert_recovers_truth

import equicon
from equicon.demand.simulation import solved_at

DYNAMICS = {"discount": 0.8, "breakdown": 0.1, "initial_ownership": 0.4}
UNIT = 1 - 0.8 * 0.9
FINE = {"holding_nodes": 14, "value_nodes": 40, "shock_nodes": 15, "value_reach": 20}


@dataclass(frozen=True)
class NestedConsumer(reference.Consumer):
    """She picks a nest and then a product in it, among those that are available to her."""

    nest: np.ndarray | None = None
    rho: float = 0.0

    def given(self, keep):
        odds = np.exp((super().given(keep).buy - 20) / (1 - self.rho))
        same = (self.nest[:, None] == self.nest) & (self.period[:, None] == self.period)
        buy = 20 + np.log(odds / (same @ odds) * (same @ odds) ** (1 - self.rho))
        return reference.Plan(keep, buy, self._inclusive(buy))


def test_durable_goods_with_every_feature_match_the_reference():
    """Nests, correlated and lognormal tastes, data by product, micro moments and pricing."""
    frame = market(periods=8)
    frame = frame.assign(segment=frame["product_ids"] % 2, firm_ids=frame["product_ids"] // 3)
    x, prices, period = (frame[name].to_numpy() for name in ("x", "prices", "period_ids"))
    access = np.array([[1.0, 0.5, 1.0, 0.2, 1.0], [1.0, 1.0, 0.7, 1.0, 1.0]])
    agents = AGENTS.assign(age=[30, 55], **{f"availability{j}": a for j, a in enumerate(access.T)})
    distances = np.random.default_rng(0).random(access.shape)
    agents = agents.assign(**{f"distance{j}": d for j, d in enumerate(distances.T)})
    truth = {"sigma[constant]": 0.8 * UNIT, "mu[prices]": 0.7, "sigma[prices]": 0.1, "rho": 0.35}
    truth |= {"sigma[prices, constant]": -0.05, "mu[x]": np.log(UNIT), "sigma[x]": 0.3}
    truth |= {"sigma[x, constant]": 0.1, "sigma[x, prices]": -0.15}
    truth |= {"pi[constant, distance]": -0.4 * UNIT}
    micro = [
        {"mean": "age * x", "given": "inside and period_ids > 2", "value": 1, "observations": 9}
    ]
    keys = {"lognormal": "prices + x", "correlated": True, "nests": "segment", "costs": "1"}
    keys |= {"demographics": "0 + distance", "start": {"pi[constant, distance]": -0.4 * UNIT}}
    keys |= {"agents": agents, "micro_moments": micro, "fixed": truth}
    model = equicon.GowrisankaranRysman(frame, **SPEC | keys, **DYNAMICS, **FINE)
    system, point = solved_at(model.program(), model._data, {}, np.full(len(x), 3 * UNIT))
    shares, costs, means = (
        system.evaluate(system.program[name], point.x) for name in ("shares", "cost", "micro_means")
    )

    size = frame.groupby("period_ids")["market_size"].first().to_numpy()
    people, alphas = [], []
    for (_, a, b, c), available, far in zip(AGENTS.to_numpy(), access, distances, strict=True):
        alphas.append(np.exp(0.7 - 0.05 * a + 0.1 * b))
        flow = UNIT * (3 + 0.8 * a + np.exp(0.1 * a - 0.15 * b + 0.3 * c) * x)
        flow -= 0.4 * UNIT * far[frame["product_ids"]]
        payment = alphas[-1] * prices - (1 - 0.35) * np.log(available[frame["product_ids"]])
        nests = {"nest": frame["segment"].to_numpy(), "rho": 0.35}
        people.append(NestedConsumer(flow, payment, period, market_size=size, **DYNAMICS, **nests))
    plans = [one.plan() for one in people]
    bought = np.array([one.follow(plan)[0] for one, plan in zip(people, plans, strict=True)])
    np.testing.assert_allclose(shares, WEIGHTS @ bought, rtol=5e-5)
    late = WEIGHTS[:, None] * bought * (period > 2)
    assert means[0] == pytest.approx([30, 55] @ late @ x / late.sum(), rel=5e-5)

    def profit(row, change, costs=costs, discount=0.0):
        """Its firm's profit from its period on, if the row's price is a surprise."""
        moved, sales = change * (np.arange(len(x)) == row), 0.0
        for weight, alpha, one, plan in zip(WEIGHTS, alphas, people, plans, strict=True):
            surprised = one.paying(one.payment + alpha * moved).given(plan.keep)
            sales = sales + weight * one.follow(plan, surprised, [period[row]])[0]
        owned = (frame["firm_ids"] == frame["firm_ids"][row]) & (period >= period[row])
        weights = discount ** np.abs(period - period[row]) * size[period] / size[period[row]]
        return (prices + moved - costs) * sales @ (owned * weights)

    fitted = model.replace(
        products=frame.assign(shares=shares), costs=None, micro_moments=[], steps=1, refinements=0
    )
    fit = fitted.estimate("nfxp")
    np.testing.assert_allclose(fit.analyze("markups", pricing="myopic").table["cost"], costs, 1e-6)
    forward = fit.analyze("markups").table["cost"].to_numpy(), 0.8

    for row in range(0, len(x), 3):
        assert abs(profit(row, 1e-5) - profit(row, -1e-5)) / 2e-5 < 1e-4 * shares[row]
        gain = profit(row, 1e-5, *forward) - profit(row, -1e-5, *forward)
        assert abs(gain) / 2e-5 < 1e-4 * shares[row]


SIZES = {"periods": 16, "products": 10, "firms": 3}
SMALL = {"linear": "1 + x1 + x2", "integration": "gauss-hermite", "nodes": 2, "discount": 0.9}
SMALL |= {"steps": 1, "refinements": 0, "holding_nodes": 5, "value_nodes": 8}
SURVEY = [{"mean": "x1", "given": "inside and period_ids > 8", "observations": 10**7}]


@pytest.mark.parametrize(
    "keys",
    [
        {"random": "0 + x1", "costs": "1 + x1 + w + trend", "log_costs": True, "nests": "segment"},
        {"random": "0 + x1 + log(prices)", "lognormal": "log(prices)", "micro_moments": SURVEY},
        {"random": "0 + x1 + x2", "correlated": True, "optimal_instruments": True},
    ],
    ids=[
        "nests with supply",
        "lognormal with micro moments",
        "correlated with optimal instruments",
    ],
)
def test_durable_goods_recover_the_truth_by_both_methods(keys):
    noise = {"xi_sd": 0.001, "omega_sd": 0.001}
    model = equicon.GowrisankaranRysman(simulation=SIZES | noise, **SMALL, **keys)
    both = model.compare(starts=1)
    assert both.agree
    assert_recovers_truth(both.mpec, model.truth)
    if "costs" in keys:
        assert both.mpec.params["estimate"].to_dict() == pytest.approx(model.truth, rel=0.05)
        assert_derivatives_match_finite_differences(model.program(), noise=1e-4)


def unexplained(x, *instruments):
    """A ξ that moves with x, and is orthogonal to a constant and the instruments."""
    z = np.column_stack([np.ones(len(x)), *instruments])
    return x - z @ np.linalg.lstsq(z, x)[0]


def test_discrete_types_and_an_endogenous_term_are_recovered_from_the_references_shares():
    frame = market(periods=10)
    x, prices, period = (frame[name].to_numpy() for name in ("x", "prices", "period_ids"))
    size = frame.groupby("period_ids")["market_size"].first().to_numpy()
    xi = unexplained(x, prices, prices * x, x**2, x**3, period)
    people = (
        reference.Consumer(
            UNIT * (3 + taste * x + xi), 2 * prices, period, market_size=size, **DYNAMICS
        )
        for taste in (0.5, 2.5)
    )
    bought = [one.follow(one.plan(reference.perfect_foresight))[0] for one in people]
    frame = frame.assign(shares=0.7 * bought[0] + 0.3 * bought[1])
    keys = {"linear": "1 + x", "price": "prices", "random": "0 + x", "types": 2, "steps": 1}
    keys |= {"process": "perfect-foresight", "holding_nodes": 14, "refinements": 0}
    keys |= {
        "instruments": "prices + I(prices * x) + I(x**2) + I(x**3) + period_ids",
        "endogenous": "x",
    }
    truth = {"constant": 3 * UNIT, "x": 0.5 * UNIT, "prices": -2, "pi[x, type2]": 2 * UNIT}
    for fit in (
        equicon.GowrisankaranRysman(frame, **keys, **DYNAMICS).compare(starts=1).fits.values()
    ):
        assert fit.params["estimate"].to_dict() == pytest.approx(
            truth | {"weight[type2]": 0.3}, abs=1e-3
        )
    assert fit.analyze("inclusive-values").table.columns.tolist() == ["type1", "type2"]
    np.testing.assert_allclose(
        fit.analyze("counterfactual").table["new_sales"], np.bincount(period, frame["shares"])
    )


def test_melnikovs_optimal_instruments_and_two_way_clusters_are_those_of_a_nested_logit():
    known = {"discount": 0.9, "breakdown": 0.05, "participation": 0.8, "errors": "quality"}
    sizes = {"periods": 20, "products": 9, "effect_sd": 0.02}
    model = equicon.from_spec("printers-nested", simulation=sizes, steps=1, absorb=None, **known)
    first = model.estimate("nfxp", starts=1)
    frame, p = model.tables["products"].frame, first.params["estimate"]
    nests, dummies = (
        [frame["period_ids"], frame["nesting_ids"]],
        pd.get_dummies(frame["period_ids"]),
    )
    z = np.c_[frame.filter(like="demand_instruments"), frame["x"], dummies].astype(float)
    prices = z @ np.linalg.lstsq(z, frame["prices"])[0]
    odds = np.exp((p["x"] * frame["x"] + p["prices"] * prices) / (1 - p["rho"]))
    expected, within = (
        np.log(v / v.groupby(nests).transform("sum")) for v in (odds, frame["quantities"])
    )
    z = np.c_[frame["x"], prices, expected, dummies].astype(float)
    terms = np.c_[frame[["x", "prices"]], within, dummies].astype(float)
    moves = np.linalg.solve(z.T @ terms, z.T)
    b = moves @ np.log(frame["quantities"])
    better = model.on_same_data(optimal_instruments=True, cluster="period_ids + product_ids")
    fit = better.estimate("nfxp", starts=1).params.loc[["x", "prices", "rho"]]
    np.testing.assert_allclose(fit["estimate"], b[:3], rtol=1e-7)
    scores = pd.DataFrame((moves[:3] * (np.log(frame["quantities"]) - terms @ b).to_numpy()).T)
    a, b = ((scores.groupby(frame[ids]).sum() ** 2).sum() for ids in ("period_ids", "product_ids"))
    freedom = len(frame) / (len(frame) - 4)
    np.testing.assert_allclose(fit["std_error"] ** 2, (a + b - (scores**2).sum()) * freedom, 1e-6)


def test_carranza_returns_correlated_and_lognormal_tastes_and_an_endogenous_term():
    random, time = np.random.default_rng(0), np.repeat(np.arange(8), 15)
    x, cost = random.standard_normal((2, len(time)))
    x, prices = 0.6 * x + 0.2 * time, 2 + 0.4 * cost
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    a, b = (grid.reshape(-1, 1) for grid in np.meshgrid(nodes, nodes))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    terms = [cost, cost**2, cost**3, cost * x, time, time**2, x**2, x * time, x**3, cost * time]
    odds = np.exp(
        -5
        + 0.3 * unexplained(x, *terms)
        + (1.5 + 0.6 * a) * x
        - np.exp(0.1 + 0.1 * a + 0.3 * b) * prices
    )
    shares, waiting = np.empty(len(x)), weights
    for at in time == np.arange(8)[:, None]:
        value = odds[:, at].sum(axis=1)
        buying = 1 / (1 + np.exp(-0.3 * a[:, 0] - 0.6 * np.log(value)))
        shares[at], waiting = waiting * buying / value @ odds[:, at], waiting * (1 - buying)
    frame = pd.DataFrame({"period_ids": time, "x": x, "prices": prices, "shares": shares})
    frame = frame.assign(**{f"demand_instruments{at}": z for at, z in enumerate(terms)})
    keys = {"random": "0 + x + prices", "lognormal": "prices", "correlated": True, "nodes": 3}
    keys |= {"endogenous": "x"}
    model = equicon.Carranza(
        frame, linear="1 + x", specification="III", integration="gauss-hermite", steps=1, **keys
    )
    truth = {"constant": -5, "x": 1.5, "pi1": -0.3, "pi2": -0.6, "pi3": 0, "mu[prices]": 0.1}
    truth |= {"sigma[x]": 0.6, "sigma[prices, x]": 0.1, "sigma[prices]": 0.3}
    for fit in model.compare(starts=1).fits.values():
        assert fit.params["estimate"].to_dict() == pytest.approx(truth, abs=1e-4)


def test_berry_pakes_recovers_correlated_tastes_with_optimal_instruments():
    truth = {"sigma[constant]": 0.5, "sigma[x, constant]": 0.4, "sigma[x]": 0.8}
    keys = {"random": "1 + x", "correlated": True, "draws": 30, "optimal_instruments": True}
    simulation = {"markets": 12, "xi_range": 1e-4, "truth": truth}
    # So few markets leave rival minima, and the start is near the true one.
    start = truth | {"sigma[prices]": 0.9}
    model = equicon.from_spec("pure-small", simulation=simulation, start=start, **keys)
    fit = model.estimate("nfxp", starts=1)
    assert fit.converged and "optimal_instruments" in fit.details
    assert fit.params["estimate"].to_dict() == pytest.approx(model.truth, abs=0.02)


@pytest.mark.parametrize("name", ["GowrisankaranRysman", "Carranza", "Melnikov", "BerryPakes"])
def test_an_endogenous_term_is_no_instrument_in_any_model(name):
    model = getattr(equicon, name)(market(), linear="1 + x + I(x**2)")
    changed = model.replace(endogenous="x")._data
    assert set(model._data.instruments.names) - set(changed.instruments.names) == {"x", "I(x**2)"}


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (equicon.BerryPakes, {"lognormal": "x"}, "no other taste can be"),
        (equicon.BerryPakes, {"integration": "sparse-grid"}, "needs positive weights"),
        (
            equicon.GowrisankaranRysman,
            {"micro_moments": [{"mean": "second(x)", "value": 1, "observations": 9}]},
            "second choices needs",
        ),
        (equicon.Carranza, {"random": "0 + x", "lognormal": "x", "quality": "x"}, "normal tastes"),
    ],
)
def test_a_model_refuses_what_it_cannot_honour(model, keys, message):
    with pytest.raises(equicon.InputError, match=message):
        model(market(), linear="1 + x", **keys)
