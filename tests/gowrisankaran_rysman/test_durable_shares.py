"""The model's shares against the brute-force reference, and against the static logit."""

import numpy as np
import pandas as pd
import pytest
from references.durable_goods import one_consumer
from support import assert_derivatives_match_finite_differences

import equicon
from equicon.models.demand.simulation import true_shares

AGENTS = pd.DataFrame(
    {
        "weights": [0.3, 0.7],
        "nodes0": [1.1, -0.4],
        "nodes1": [-0.8, 0.5],
        "nodes2": [0.6, -1.0],
    }
)
SPEC = {"linear": "1 + x", "price": "prices", "random": "1 + prices + x", "agents": AGENTS}


def market(seed=0, periods=12):
    random = np.random.default_rng(seed)
    period = np.repeat(np.arange(periods), random.integers(2, 6, periods))
    rows = len(period)
    frame = pd.DataFrame(
        {
            "period_ids": period,
            "x": random.normal(period / periods, 0.5),
            "prices": 2 - 0.3 * period / periods + 0.1 * random.standard_normal(rows),
            "shares": 0.001,
            "market_size": (100 + 3 * random.standard_normal(periods).cumsum())[period],
        }
    )
    return frame.assign(**{f"demand_instruments{k}": random.random(rows) for k in range(5)})


def parameters(unit, price):
    lasting = {"constant": 3.0, "x": 1.0, "sigma[constant]": 0.8, "sigma[x]": 0.3}
    return {name: unit * value for name, value in lasting.items()} | {
        "prices": price,
        "sigma[prices]": 0.2,
    }


@pytest.mark.parametrize(
    ("price", "dynamics", "repeats"),
    [
        (-4.0, {}, (0.0, 0.02)),
        (-1.2, {}, (0.5, 1.0)),
        (-2.0, {"breakdown": 0.1, "initial_ownership": 0.4}, (0.2, 1.0)),
        (-2.0, {"breakdown": 0.1, "initial_ownership": 0.3, "repurchase": False}, (0.0, 0.0)),
        (-3.0, {"repurchase": False}, (0.0, 0.0)),
    ],
    ids=["few repeats", "many repeats", "breakdown", "breakdown, bought once", "bought once"],
)
def test_shares_match_the_reference(price, dynamics, repeats):
    frame, dynamics = market(), {"discount": 0.8, **dynamics}
    model = equicon.GowrisankaranRysman(frame, **SPEC, **dynamics)
    truth = parameters(model.outcome_scale, price)
    expected, replaced = np.zeros(len(frame)), 0.0
    for weight, a, b, c in AGENTS.to_numpy():
        flow = truth["constant"] + truth["sigma[constant]"] * a
        flow = flow + (truth["x"] + truth["sigma[x]"] * c) * frame["x"].to_numpy()
        payment = -(price + truth["sigma[prices]"] * b) * frame["prices"].to_numpy()
        size = frame.groupby("period_ids")["market_size"].first().to_numpy()
        period = frame["period_ids"].to_numpy()
        shares, part = one_consumer(flow, payment, period, market_size=size, **dynamics)
        expected, replaced = expected + weight * shares, replaced + weight * part
    assert repeats[0] <= replaced <= repeats[1]

    xi = np.zeros(len(frame))
    np.testing.assert_allclose(true_shares(model, truth, xi), expected, rtol=2e-3)
    fine = model.replace(holding_nodes=16, value_nodes=48, shock_nodes=15, value_reach=24)
    np.testing.assert_allclose(true_shares(fine, truth, xi), expected, rtol=2e-5)


def test_with_no_patience_and_no_durability_it_is_static_blp():
    frame = equicon.from_spec("blp", simulation={"markets": 20}).tables["products"].frame
    frame = frame.rename(columns={"market_ids": "period_ids"})
    keys = {"linear": "1 + x1 + x2", "price": "prices", "random": "0 + x1 + prices"}
    keys |= {"integration": "gauss-hermite", "nodes": 3}
    static = equicon.BLP(frame, **keys).estimate("nfxp")
    dynamic = equicon.GowrisankaranRysman(
        frame, **keys, discount=0.0, breakdown=1.0, start={"prices": -1.0}
    ).estimate("nfxp")
    assert static.converged and dynamic.converged
    assert dynamic.objective == pytest.approx(static.objective, rel=1e-7)
    pd.testing.assert_frame_equal(dynamic.params, static.params, rtol=1e-6)


def test_regions_are_separate_markets():
    parts = [market(seed, periods) for seed, periods in ((1, 9), (2, 13))]
    together = pd.concat(
        [part.assign(market_ids=name) for name, part in zip("ba", parts, strict=True)]
    )
    order = np.random.default_rng(0).permutation(len(together))
    keys = {**SPEC, "discount": 0.8, "breakdown": 0.1, "initial_ownership": 0.2, "holding_nodes": 8}

    def shares(frame):
        model = equicon.GowrisankaranRysman(frame, **keys)
        return true_shares(model, parameters(model.outcome_scale, -2.0), np.zeros(len(frame)))

    apart = np.concatenate([shares(part) for part in parts])
    np.testing.assert_allclose(shares(together.iloc[order]), apart[order], rtol=1e-9)


@pytest.mark.parametrize("repurchase", [True, False])
def test_derivatives(repurchase):
    frame = pd.concat([market(seed, 5 + seed).assign(market_ids=seed) for seed in (1, 2)])
    model = equicon.GowrisankaranRysman(
        frame, **SPEC, discount=0.8, breakdown=0.1, initial_ownership=0.1, repurchase=repurchase
    )
    assert_derivatives_match_finite_differences(model.program())
