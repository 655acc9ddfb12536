"""How often Hansen's test rejects a true model whose consumers are only a few draws.

usage: python benchmarks/hansen_size.py [SPEC ...] [--replications N]

Each replication simulates shares with a Gauss-Hermite rule, which stands for the population. It
estimates them by NFXP in two steps of GMM, with Halton draws from a seed of its own. The objective
is then the statistic that ignores the error of those draws.
"""

import argparse

import pandas as pd
from scipy.stats import chi2

import equicon

POPULATION = {"integration": "gauss-hermite", "nodes": 9}
SIZES = {"blp": {"markets": 50, "products": 12}, "camcorders": {"periods": 30, "products": 20}}
DRAWS = 50


def replication(spec, seed):
    """Whether each statistic rejects at 5%, or nothing if the fit did not converge."""
    model = equicon.from_spec(spec, simulation=SIZES[spec] | {"seed": seed}, **POPULATION)
    keys = {"integration": "halton", "draws": DRAWS, "seed": 5 * seed, "steps": 2}
    fit = model.on_same_data(**keys).estimate("nfxp", starts=1, progress=False)
    if not fit.converged:
        return {}
    test = fit.details["hansen_j"]
    ignoring = chi2.sf(fit.objective, test["degrees_of_freedom"])
    return {"hansen_j": test["p_value"] < 0.05, "objective": ignoring < 0.05}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("specs", nargs="*", default=list(SIZES))
    parser.add_argument("--replications", type=int, default=200)
    arguments = parser.parse_args()
    for spec in arguments.specs:
        rows = pd.DataFrame(replication(spec, s) for s in range(arguments.replications)).dropna()
        rates = ", ".join(f"{name} {rate:.1%}" for name, rate in rows.mean().items())
        print(f"{spec}: rejections in {len(rows)} converged samples: {rates}")


if __name__ == "__main__":
    main()
