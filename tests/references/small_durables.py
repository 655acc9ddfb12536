"""A small market of durable goods, and its two consumers as the reference sees them."""

import numpy as np
import pandas as pd
from references.durable_goods import Consumer

AGENTS = pd.DataFrame(
    {"weights": [0.3, 0.7], "nodes0": [1.1, -0.4], "nodes1": [-0.8, 0.5], "nodes2": [0.6, -1.0]}
)
SPEC = {"linear": "1 + x", "price": "prices", "random": "1 + prices + x", "agents": AGENTS}
WEIGHTS = AGENTS["weights"].to_numpy()


def market(seed=0, periods=12):
    random = np.random.default_rng(seed)
    counts = random.integers(2, 6, periods)
    period = np.repeat(np.arange(periods), counts)
    rows = len(period)
    frame = pd.DataFrame(
        {
            "period_ids": period,
            "season_ids": period % 3,
            "product_ids": np.concatenate([np.arange(count) for count in counts]),
            "x": random.normal(period / periods, 0.5),
            "prices": 2 - 0.3 * period / periods + 0.1 * random.standard_normal(rows),
            "shares": 0.001,
            "market_size": (100 + 3 * random.standard_normal(periods).cumsum())[period],
        }
    )
    return frame.assign(**{f"demand_instruments{k}": random.random(rows) for k in range(5)})


def parameters(unit, price):
    lasting = {"constant": 3.0, "x": 1.0, "sigma[constant]": 0.8, "sigma[x]": 0.3}
    flows = {name: unit * value for name, value in lasting.items()}
    return flows | {"prices": price, "sigma[prices]": 0.2}


def consumers(frame, truth, xi=0.0, effect=0.0, **dynamics):
    """`effect` is what buying a row adds to utility once."""
    size = frame.groupby("period_ids")["market_size"].first().to_numpy()
    x, prices, period = (frame[name].to_numpy() for name in ("x", "prices", "period_ids"))
    return [
        Consumer(
            truth["constant"]
            + truth["sigma[constant]"] * a
            + (truth["x"] + truth["sigma[x]"] * c) * x
            + xi,
            -(truth["prices"] + truth["sigma[prices]"] * b) * prices - effect,
            period,
            market_size=size,
            **dynamics,
        )
        for _, a, b, c in AGENTS.to_numpy()
    ]
