"""Hendel-Nevo at the paper's size, on purchases drawn by the tests' brute-force solver.

    python benchmarks/hendel_nevo.py [--methods mpec nfxp paper] [--seed N] [--panel FILE] [--brief]

Prints each method's time and the peak memory, the estimates beside the truth, the panel's sales
and inventories, the static logit's biases, and what finer approximations do to the estimates.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import equicon
from equicon.models.hendel_nevo.analyses.prices import elasticity_table, mean_elasticities
from equicon.models.hendel_nevo.demand import StorableDemand
from equicon.models.hendel_nevo.estimation.inference import newton_shift, third_step_covariance
from equicon.solvers import Equilibrium, ReducedGradient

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
    model = equicon.HendelNevo(
        demographics="suburban + large_family", consideration_sets=True, simulation=design
    )
    if panel_file and panel_file.exists():
        panel = pd.read_csv(panel_file)
    else:
        panel = redrawn_panel(model.tables, model.truth, np.random.default_rng([seed, 1]))
        if panel_file:
            panel.to_csv(panel_file, index=False)
    return model.on_same_data(panel=panel), pd.Series(model.truth)


def describe_panel(model):
    """The facts of the paper's Table 3. A sale is a price at least 5% below the usual one."""
    shelf = model.tables["products"].frame
    usual = shelf.groupby(["store_ids", "product_ids"])["prices"].transform("median")
    discount = 1 - shelf["prices"] / usual
    shelf = shelf.assign(sale=discount >= 0.05, discount=discount.where(discount >= 0.05))
    bought = model.tables["panel"].frame.merge(shelf)
    facts = shelf.groupby("sizes")[["sale", "discount"]].mean()
    facts["share of volume"] = bought.groupby("sizes")["sizes"].sum() / bought["sizes"].sum()
    print(facts.round(3).to_string())
    print(f"volume sold on sale {np.average(bought['sale'], weights=bought['sizes']):.3f}")


def static_biases(fit):
    """Static logits with the effects of two columns of Table 4, over one set of elasticities."""
    demand = StorableDemand.of(fit)

    def means(data, horizon):
        table = elasticity_table(other := StorableDemand.at(data, fit.values, {}, horizon))
        print(f"{horizon} 'prices' with {data.spec.effects}: {other.coefficients[0]:.3f}")
        return mean_elasticities(table, demand)

    long_run = means(fit.data, "long-run")
    ratios = {"short run": means(fit.data, "short-run") / long_run}
    for effects in ("brand:size", "brand:household:volume"):
        ratios[effects] = means(fit.data.replace(effects=effects), "static") / long_run
    print("Over the long-run elasticities:", pd.DataFrame(ratios).round(3).to_string(), sep="\n")


def describe(fit, truth):
    params = fit.params.assign(truth=truth)
    params["z"] = (params["estimate"] - truth) / params["std_error"]
    system, x = fit.solved
    point = system.point(x)
    model, reduced = fit.model, ReducedGradient(Equilibrium(system).linearize(point), point)
    theta = model._data.theta(fit.values)
    own = third_step_covariance(model._data, theta, fit.values["value"], reduced)
    params["correction"] = params["std_error"] / pd.Series(np.sqrt(np.diag(own)), own.index)
    print(params.round(3).to_string(), fit.details, *fit.warnings, sep="\n")
    z = params["z"].abs()
    print(f"largest |z| {z.max():.2f}; {(z > 1.96).sum()} of {len(z)} beyond 1.96")
    print(f"root mean square z {np.sqrt((z**2).mean()):.2f}")

    describe_panel(model)
    print(fit.analyze("inventory").table[["inventory median", "consumption mean"]].round(1))
    static_biases(fit)

    print("One Newton step under a finer approximation, in standard errors:")
    for changes in FINER:
        finer = model.on_same_data(**changes)._data.dynamics
        shift = newton_shift(model._data, finer, theta, fit.values["value"], own)
        shift = (shift / params["std_error"]).abs().dropna()
        print(f"  {changes}: mean {shift.mean():.3f}, largest {shift.max():.3f} ({shift.idxmax()})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["mpec", "nfxp"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--panel", type=Path, help="keep the purchases here, or reuse them")
    parser.add_argument("--brief", action="store_true", help="print only times and agreement")
    options = parser.parse_args()
    model, truth = paper_size(options.seed, options.panel)
    fits = []
    for method in options.methods:
        began, busy = time.perf_counter(), time.process_time()
        fits.append(fit := model.on_same_data().estimate(method, starts=1))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        gap = (fit.params["estimate"] - fits[0].params["estimate"]).abs().max()
        print(
            f"{method}: {fit.status}, {fit.iterations} iterations, objective {fit.objective:.6f}, "
            f"{time.perf_counter() - began:.0f} s ({time.process_time() - busy:.0f} s of CPU), "
            f"peak so far {peak:.2f} GB, {gap:.0e} from {fits[0].method}"
        )
        if len(fits) == 1 and fit.converged and not options.brief:
            describe(fit, truth)


if __name__ == "__main__":
    main()
