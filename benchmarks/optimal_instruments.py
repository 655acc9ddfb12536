"""What optimal instruments gain in the model of durable goods.

usage: python benchmarks/optimal_instruments.py [--replications N]

Each replication simulates a small camcorder market, and estimates it by NFXP in one GMM step, first
with the simulator's instruments and then with the optimal ones. It does so from the truth, which
gives the errors of the estimates, and from one start in which each searched parameter is between a
third of its true value and three times it. That start *misses* if it does not converge, or ends
more than half a standard error from the estimates that the truth led to, at a higher objective.
"""

import argparse

import numpy as np
import pandas as pd

import equicon

SEARCHED = ["log(prices)", "sigma[constant]", "sigma[log(prices)]"]
SIZES = {"periods": 30, "products": 12}
KEYS = {"integration": "gauss-hermite", "nodes": 3, "refinements": 0}
KEYS |= {"holding_nodes": 5, "value_nodes": 8, "shock_nodes": 3}


def with_optimal(given):
    """The fit with optimal instruments that follows a fit with the given ones."""
    if not given.converged:
        return given
    again = {"start": given.params["estimate"][SEARCHED].to_dict(), "optimal_instruments": True}
    return given.model.on_same_data(**again).estimate("nfxp", starts=1)


def replication(seed):
    """One row for each kind of instruments."""
    model = equicon.from_spec("camcorders", simulation=SIZES | {"seed": seed}, **KEYS)
    truth = pd.Series(model.truth)[SEARCHED]
    start = truth * 3 ** np.random.default_rng(seed).uniform(-1, 1, len(truth))
    near, far = (
        model.on_same_data(start=values.to_dict()).estimate("nfxp", starts=1)
        for values in (truth, start)
    )
    worse = not far.converged or far.objective > near.objective * (1 + 1e-6)
    optimal = with_optimal(near)
    # A start that did no worse with the given instruments cannot miss with the optimal ones.
    pairs = {"given": (near, far), "optimal": (optimal, with_optimal(far) if worse else optimal)}
    for kind, (best, other) in pairs.items():
        estimates, errors = best.params.loc[SEARCHED].T.to_numpy()
        gaps = np.abs(other.params["estimate"][SEARCHED] - estimates) / errors
        row = {"instruments": kind, "converged": best.converged}
        row["start_misses"] = not other.converged or bool(worse and not gaps.max() < 0.5)
        yield row | dict(zip(SEARCHED, estimates - truth, strict=True))


def summary(rows):
    """Errors are over the replications in which both kinds converged from the truth."""
    table = pd.DataFrame(rows)
    kept = table[table["converged"].groupby(table.index // 2).transform("all")]
    errors = kept.groupby("instruments")[SEARCHED]
    parts = {
        "count": table.groupby("instruments")[["converged", "start_misses"]].sum(),
        "root mean squared error": errors.agg(lambda e: np.sqrt(np.mean(e**2))),
        "median absolute error": errors.agg(lambda e: e.abs().median()),
    }
    return f"{len(table) // 2} replications\n{pd.concat(parts, axis=1).T.to_string()}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    rows = []
    for seed in range(parser.parse_args().replications):
        rows += replication(seed)
        print(summary(rows), flush=True)
