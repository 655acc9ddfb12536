"""How often a plain `estimate()` returns the global minimum, and what its search costs.

usage: python benchmarks/minima.py [MODEL ...] [--markets N] [--first SEED] [--out DIR] [--again]
       python benchmarks/minima.py [SPEC ...] --cost

Each seed gives a small, noisy market and a start in which every searched parameter is between a
third of its true value and three times it; every fifth seed takes the default start instead. MPEC
takes the even seeds and NFXP the odd ones. The global minimum is taken to be the lowest objective
from any of: that start with the search and without it, the truth, and some more random starts. The
target is 98 in 100 for each model.

`--cost` prints, for each bundled spec, the CPU time with the search over that without it. Each
is the least of three runs.
"""

import argparse
import json
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import equicon
from equicon.data.bundled import bundled
from equicon.estimation.run import Run
from equicon.estimation.starts import searched_parameters
from equicon.solvers import Monitor, load_profile

# The dispersion of tastes in Gowrisankaran and Rysman's Table 1, which makes for rival minima.
WIDE = {
    "constant": 0.01,
    "log(prices)": -3.3,
    "sigma[constant]": 0.079,
    "sigma[log(prices)]": 0.345,
}
DURABLE = {"periods": 24, "products": 12, "xi_sd": 0.02, "truth": WIDE}
COARSE = {"holding_nodes": 6, "value_nodes": 8, "shock_nodes": 3}
# How many random starts look for the global minimum, and their reach, where not 2 and 3.
RIVALS = {"blp": (5, 10), "carranza": (3, 5)}
# The solves that only look for the global minimum are given up early.
BRIEF = {"nfxp": {"max_iterations": 40}}
#: For each model: a bundled spec, the changes to its `[simulation]` and to its keys, and a number
#: of plain random draws. Those are not symmetric, so each sign of a sigma has its own minimum.
MODELS = {
    "blp": ("blp", {"markets": 15, "products": 8, "xi_sd": 0.7}, {"random": "1 + x1 + prices"}, 20),
    "rust": ("bus", {}, {"discount": 0.9999, "cost": "quadratic"}, 0),
    "melnikov": ("printers", {"periods": 60, "error_sd": 0.25}, {}, 0),
    "berry-pakes": ("pure-small", {}, {"draws": 200}, 0),
    "carranza": ("cameras", {"periods": 10, "products": 20, "xi_sd": 0.3}, {}, 20),
    "gowrisankaran-rysman": ("camcorders", DURABLE, COARSE, 8),
    "gowrisankaran-rysman-halton": ("camcorders", DURABLE, COARSE | {"draws": 20}, 0),
    "hendel-nevo": (
        "detergent",
        {"households": 30, "periods": 52, "types": 1, "sizes": 2},
        # With two brands each, so few households often choose their brands without error.
        {"consideration_sets": False},
        0,
    ),
}


def market(name, seed):
    """A model on newly simulated data, and its true values."""
    spec, design, keys, draws = MODELS[name]
    if draws:
        terms = {"blp": 3, "carranza": 1}.get(name, 2)
        nodes = pd.DataFrame(np.random.default_rng(seed).standard_normal((draws, terms)))
        keys = keys | {"agents": nodes.add_prefix("nodes").assign(weights=1 / draws)}
    model = equicon.from_spec(spec, simulation=design | {"seed": seed}, **keys)
    names = [parameter.name for parameter in searched_parameters(model._problem)]
    return model, {name: model.truth[name] for name in names if name in model.truth}


def random_start(model, truth, random, reach):
    """The truth times factors between 1 / reach and reach, kept inside the bounds."""
    start = {}
    for parameter in searched_parameters(model._problem):
        if parameter.name in truth and not (model.key == "rust" and parameter.name[0] == "p"):
            value = truth[parameter.name] * reach ** random.uniform(-1, 1)
            if not parameter.lower < value < parameter.upper:
                bound = np.clip(value, parameter.lower, parameter.upper)
                value = bound + random.uniform(0.1, 1) * (truth[parameter.name] - bound)
            start[parameter.name] = float(value)
    return start


class SolvedError(Exception):
    """Ends an estimation after its first program, which is the one that is searched."""


class FirstProgram(Run):
    """A run that spends no time on later steps and standard errors."""

    def solve(self, *arguments, **options):
        self.best = super().solve(*arguments, **options)
        raise SolvedError


def objectives(model, start, method, searches=False, solver=None):
    """The objective from the start alone, and after any search. It is infinite on failure."""
    problem = model._problem.replace(start=start)
    run = FirstProgram(method, load_profile(solver), Monitor(), problem.write, searches)
    with suppress(SolvedError), np.errstate(all="ignore"):
        problem.estimator(problem.data, run)
    ends = run.search.first if run.search else run.best, run.best
    return [end.objective if end.converged else np.inf for end in ends]


def one_market(name, seed, others):
    """What one seed's start leads to, and what other starts do unless that is given."""
    model, truth = market(name, seed)
    random, method = np.random.default_rng(seed), ("mpec", "nfxp")[seed % 2]
    start = random_start(model, truth, random, 3)
    count, reach = RIVALS.get(name, (2, 3))
    rivals = [random_start(model, truth, random, reach) for _ in range(count)]
    start, began = start if seed % 5 else {}, time.process_time()
    alone, searched = objectives(model, start, method, searches=True)
    seconds = time.process_time() - began
    if others is None:
        others = [objectives(model, rival, "nfxp", solver=BRIEF)[0] for rival in (truth, *rivals)]
    found = {"method": method, "start": start, "alone": alone, "searched": searched}
    return found | {"seconds": seconds, "others": others}


def reliability(name, seeds, out, again):
    """Print how many markets gave the global minimum, with the search and without it."""
    rows = []
    for seed in seeds:
        file = out / f"{name}-{seed}.json"
        row = json.loads(file.read_text()) if file.exists() else None
        if row is None or again:
            # What an earlier search found is one more rival.
            row = one_market(name, seed, row and [*row["others"], row["searched"]])
            file.write_text(json.dumps(row))
        least = min(row["alone"], row["searched"], *row["others"])
        if least == np.inf:
            print(f"  seed {seed}: no start converged, so the market is not counted", flush=True)
            continue
        level = least + 1e-3 * min(abs(least), 10) + 1e-9
        traps = any(level < end < np.inf for end in (row["alone"], *row["others"]))
        rows.append([row["searched"] <= level, row["alone"] <= level, traps])
        if not rows[-1][0]:
            print(
                f"  seed {seed}, {row['method']}: {row['searched']:.6g} for {least:.6g}", flush=True
            )
    searched, alone, traps = np.sum(rows, axis=0)
    print(
        f"{name}: {searched} of {len(rows)} with the search, {alone} with one start; "
        f"some start ended in a higher minimum in {traps}",
        flush=True,
    )


def cost(spec):
    """Print the CPU time of a plain estimate over that of one solve, for both methods."""
    model, ratios = equicon.from_spec(spec), []
    equicon.from_spec("bus").estimate(starts=1, progress=False)  # IPOPT is loaded once
    for method in ("mpec", "nfxp"):
        seconds = []
        for starts in (None, 1) * 3:
            fresh, began = model.on_same_data(), time.process_time()
            fresh.estimate(method, starts=starts, progress=False)
            seconds.append(time.process_time() - began)
        ratios.append(f"{method} {min(seconds[::2]) / min(seconds[1::2]):.2f}")
    print(f"{spec}: {', '.join(ratios)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*")
    parser.add_argument("--markets", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--out", type=Path, help="a folder in which to save, and resume")
    parser.add_argument("--again", action="store_true", help="repeat the searches that are saved")
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.markets)
    with tempfile.TemporaryDirectory() as folder:
        (out := options.out or Path(folder)).mkdir(parents=True, exist_ok=True)
        for name in options.models or (bundled("models") if options.cost else MODELS):
            cost(name) if options.cost else reliability(name, seeds, out, options.again)
