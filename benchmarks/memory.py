"""The estimate of memory beside what a solve really adds to its process at the peak.

usage: python benchmarks/memory.py [CASE ...]

Each case and method gets a process of its own, in which the script is called with both.
"""

import ctypes
import subprocess
import sys
import threading
from unittest import mock

import psutil

import equicon
from equicon.program import System

STATIC = {"integration": "halton", "steps": 1}
USUAL = STATIC | {"draws": 200}
PRICING = {"costs": "1 + x1 + w", "random": "0 + x1"}
NESTS = {"nests": "segment"}
SURVEY = {"micro_moments": [{"mean": "x1 * second(x1)", "given": "inside", "observations": 5000}]}
EXCLUDED = " + ".join(f"demand_instruments{at}" for at in range(10))
WIDE = {"instruments": f"{EXCLUDED} + C(product_ids):demand_instruments0:x1"}
COARSE = {"draws": 100, "refinements": 0}
CORRELATED = {
    "random": "1 + x1 + x2 + prices",
    "correlated": True,
    "instruments": "demand_instruments0 * x1 * x2 + demand_instruments1 * x1 + demand_instruments2",
    "built_instruments": "differentiation",
}
LOG_CORRELATED = CORRELATED | {"random": "1 + x1 + x2 + log(prices)"}
CASES = {
    "static": ("blp", {"markets": 600, "products": 50}, USUAL),
    "wide": ("blp", {"markets": 600, "products": 50}, USUAL | WIDE),
    "many-draws": ("blp", {"markets": 300, "products": 20}, STATIC | {"draws": 1000}),
    "one-market": ("blp", {"markets": 1, "products": 2000}, STATIC | {"draws": 1500}),
    "nests": ("blp", {"markets": 200, "products": 40}, USUAL | NESTS),
    "big-nests": ("blp", {"markets": 800, "products": 60}, STATIC | {"draws": 500} | NESTS),
    "supply": ("blp", {"markets": 200, "products": 40}, USUAL | PRICING),
    "nests-supply": ("blp", {"markets": 200, "products": 50}, USUAL | NESTS | PRICING),
    "second-choices": ("blp", {"markets": 600, "products": 50}, USUAL | SURVEY),
    "optimal": ("blp", {"markets": 1000, "products": 50}, USUAL | {"optimal_instruments": True}),
    "durable": ("camcorders", {"periods": 75, "products": 90}, {"draws": 40, "refinements": 0}),
    "many-goods": ("camcorders", {"periods": 60, "products": 250}, {"draws": 80, "refinements": 0}),
    "many-tastes": ("camcorders", {"periods": 60, "products": 30}, {"draws": 300}),
    "refined": ("camcorders", {"periods": 100, "products": 300}, {"draws": 100}),
    "linear": ("camcorders-linear", {"periods": 60, "products": 200}, {"draws": 100}),
    "seasons": ("camcorders-seasons", {"periods": 72, "products": 150}, {"draws": 100}),
    "regions": ("camcorders", {"periods": 30, "products": 40, "regions": 8}, {"draws": 40}),
    "few-draws": ("blp", {"markets": 3000, "products": 30}, STATIC | {"draws": 30}),
    "scanner": ("blp", {"markets": 1500, "products": 60}, STATIC | {"draws": 500}),
    "more-nests": ("blp", {"markets": 400, "products": 30}, STATIC | {"draws": 400} | NESTS),
    "more-supply": ("blp", {"markets": 600, "products": 30}, USUAL | PRICING),
    "few-regions": ("camcorders", {"periods": 40, "products": 60, "regions": 4}, COARSE),
    "long": ("camcorders", {"periods": 120, "products": 100}, COARSE),
    "correlated": ("blp", {"markets": 800, "products": 20}, STATIC | {"draws": 500} | CORRELATED),
    "durable-correlated": ("camcorders", {"periods": 60, "products": 60}, COARSE | LOG_CORRELATED),
    "cameras": ("cameras", {}, {}),
}


def measure(case, method):
    """The largest estimate of any program of the fit, and the peak, in bytes."""
    spec, sizes, keys = CASES[case]
    model, estimates = equicon.from_spec(spec, simulation=sizes, **keys), []
    equicon.from_spec("blp", nodes=2).estimate(method, starts=1)  # which loads the libraries
    if sys.platform == "linux":
        ctypes.CDLL(None).malloc_trim(0)  # or the solve would reuse what the simulation freed
    footprint, process, done = System.footprint, psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def noted(system):
        estimates.append(footprint(system))
        return estimates[-1]

    def watch():
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    with mock.patch.object(System, "footprint", noted):
        model.estimate(method, starts=1)
    done.set()
    return max(e.mpec if method == "mpec" else e.nested for e in estimates), max(
        max(sizes) - sizes[0], 1
    )


if __name__ == "__main__":
    if sys.argv[-1] in ("mpec", "nfxp"):
        estimate, peak = measure(*sys.argv[1:])
        figures = f"{estimate / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{estimate / peak:.2f}"
        print(f"| {' | '.join([*sys.argv[1:], *figures])} |")
    else:
        print(
            "| Case | Method | Estimate, MB | Peak, MB | Ratio |\n|---|---|--:|--:|--:|", flush=True
        )
        for case in sys.argv[1:] or CASES:
            for method in ("nfxp", "mpec"):
                subprocess.run([sys.executable, __file__, case, method], check=True)
