"""Time and memory at the sizes of real data, on one thread and on two, and at a tenth of the size.

usage: python benchmarks/speed_scaling.py [blp] [camcorders] [wide] [analyses]

Time is that of the estimation alone, and memory the process's peak. "wide" is the shape on which
MPEC is known to lose: 2 markets of 1,000 products. "analyses" times those of a saved run of 600
markets, each in a process of its own.
"""

import subprocess
import sys
import tempfile

from speed import measure, ours, simulated

#: A bundled spec, its markets or periods and its products, and its draws.
CASES = {
    "blp": ("blp", {"markets": 3000, "products": 60, "draws": 500}),
    "camcorders": ("camcorders", {"periods": 100, "products": 300, "draws": 100}),
    "wide": ("blp", {"markets": 2, "products": 1000, "draws": 100}),
}


def show(label, spec, threads=1, base=None):
    """Print a row for both methods, with the time of `base` over its own, and return the fits."""
    fits, cells = {m: measure(ours(spec, m), threads) for m in ("mpec", "nfxp")}, []
    for method, fit in fits.items():
        seconds = fit["seconds"]["total"]
        ratio = f"{base[method]['seconds']['total'] / seconds:.1f}" if base else ""
        time = f"{seconds:.1f}" if fit["converged"] else "not converged"
        cells += [time, ratio, f"{fit['megabytes'] / 1024:.2f}"]
    print(f"| {' | '.join([label, *cells])} |", flush=True)
    return fits


def analyses():
    print("\n| Analysis | Process, s | On two threads, s | GB |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        spec = simulated("blp", f"{folder}/data", markets=600, products=50, draws=200)
        saving = ours(spec, "nfxp", "--out", f"{folder}/run", "--no-report")
        subprocess.run(saving, check=True, capture_output=True)
        for name in ("elasticities", "diversion", "surplus", "markups", "merger"):
            code = f"import equicon, sys; equicon.load(sys.argv[1]).analyze('{name}'); print({{}})"
            one, two = (measure([sys.executable, "-c", code, f"{folder}/run"], n) for n in (1, 2))
            times = f"{one['process']:.1f} | {two['process']:.1f}"
            print(f"| `{name}` | {times} | {two['megabytes'] / 1024:.2f} |", flush=True)


def main(names):
    print("| Size | MPEC, s | Faster by | GB | NFXP, s | Faster by | GB |\n|---|" + "--:|" * 6)
    for name in (name for name in names if name != "analyses"):
        case, sizes = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            spec = simulated(case, f"{folder}/whole", **sizes)
            base = show(", ".join(f"{count:,} {word}" for word, count in sizes.items()), spec)
            if name != "wide":
                show("on two threads", spec, 2, base)
                for word, count in sizes.items():
                    spec = simulated(case, f"{folder}/{word}", **sizes | {word: count // 10})
                    show(f"a tenth of the {word}", spec, 1, base)
    if "analyses" in names:
        analyses()


if __name__ == "__main__":
    main(sys.argv[1:] or [*CASES, "analyses"])
