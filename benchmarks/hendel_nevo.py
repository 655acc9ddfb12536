"""Hendel-Nevo at the paper's size, on purchases drawn by the tests' brute-force solver.

    python benchmarks/hendel_nevo.py [--methods mpec nfxp paper] [--seed N] [--panel FILE]

Prints each method's time and the peak memory, the estimates beside the truth, what finer
approximations do to them, and the static logit's biases.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import equicon
from equicon.models.hendel_nevo.inference import newton_shift, third_step_covariance
from equicon.solvers import Equilibrium, Reduced

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from references.storable_goods import redrawn_panel

FINER = [
    {"smoothing": 0.01},
    {"inventory_steps": 24},
    {"shock_nodes": 12},
    {"inventory_degree": 12},
    {"price_degree": 3},
    {"capacity": 4.0},
]


def paper_size(seed, panel_file):
    design = {"households": 221, "periods": 104, "types": 6, "brands": 6, "seed": seed}
    model = equicon.from_spec(
        "detergent", demographics="suburban + large_family", simulation=design
    )
    if panel_file and panel_file.exists():
        panel = pd.read_csv(panel_file)
    else:
        panel = redrawn_panel(model.tables, model.truth, np.random.default_rng([seed, 1]))
        if panel_file:
            panel.to_csv(panel_file, index=False)
    return model.on_same_data(panel=panel), pd.Series(model.truth)


def describe(fit, truth):
    params = fit.params.assign(truth=truth)
    params["z"] = (params["estimate"] - truth) / params["std_error"]
    system, x = fit.solved
    point = system.point(x)
    own = third_step_covariance(Reduced(Equilibrium(system).linearize(point), point))
    params["correction"] = params["std_error"] / pd.Series(np.sqrt(np.diag(own)), own.index)
    print(params.round(3).to_string(), fit.details, *fit.warnings, sep="\n")
    z = params["z"].abs()
    print(f"largest |z| {z.max():.2f}; {(z > 1.96).sum()} of {len(z)} beyond 1.96")
    print(f"root mean square z {np.sqrt((z**2).mean()):.2f}")

    for what in ("static-bias", "margins"):
        print(fit.analyze(what).tables[-1].round(3).to_string())
    print(fit.analyze("static-bias").notes[1])

    print("One Newton step under a finer approximation, in standard errors:")
    for changes in FINER:
        finer = fit.model.on_same_data(**changes)
        shift = newton_shift(finer, finer.dynamics, finer.theta(fit.values), own)
        shift = (shift / params["std_error"]).abs().dropna()
        print(f"  {changes}: mean {shift.mean():.3f}, largest {shift.max():.3f} ({shift.idxmax()})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["mpec", "nfxp", "paper"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--panel", type=Path, help="keep the purchases here, or reuse them")
    options = parser.parse_args()
    model, truth = paper_size(options.seed, options.panel)
    fits = []
    for method in options.methods:
        began, busy = time.perf_counter(), time.process_time()
        fits.append(fit := model.on_same_data().estimate(method))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        gap = (fit.params["estimate"] - fits[0].params["estimate"]).abs().max()
        print(
            f"{method}: {fit.status}, {fit.iterations} iterations, objective {fit.objective:.6f}, "
            f"{time.perf_counter() - began:.0f} s ({time.process_time() - busy:.0f} s of CPU), "
            f"peak so far {peak:.2f} GB, {gap:.0e} from {fits[0].method}"
        )
        if len(fits) == 1 and fit.converged:
            describe(fit, truth)


if __name__ == "__main__":
    main()
