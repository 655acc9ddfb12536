"""How time and memory grow with ten times the markets or periods, the products, or the draws.

usage: python benchmarks/speed_scaling.py [blp] [camcorders] [wide]

Time is that of the estimation alone, and memory the process's peak. "wide" is the shape on which
MPEC is known to lose: 2 markets of 1,000 products.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from speed import measure, ours

STATIC = {"integration": "halton", "steps": 1}
BASES = {
    "blp": ({"simulation.markets": 40, "simulation.products": 20, "draws": 100}, STATIC),
    "camcorders": ({"simulation.periods": 24, "simulation.products": 16, "draws": 12}, {}),
}


def fits(spec, keys):
    with tempfile.TemporaryDirectory() as folder:
        changes = [part for key, value in keys.items() for part in ("--set", f"{key}={value}")]
        simulate = ["-m", "equicon", "simulate", spec, "--out", folder, "--quiet", *changes]
        subprocess.run([sys.executable, *simulate], check=True)
        return {m: measure(ours(Path(folder, "spec.toml"), m)) for m in ("mpec", "nfxp")}


def show(label, found, base=None):
    cells = []
    for method, fit in found.items():
        assert fit.get("converged"), fit
        seconds, megabytes = fit["seconds"]["total"], fit["megabytes"]
        cells += [f"{seconds:.2f} s", f"{megabytes:.0f} MB"]
        if base:
            cells[-2] += f" (× {seconds / base[method]['seconds']['total']:.1f})"
            cells[-1] += f" (× {megabytes / base[method]['megabytes']:.1f})"
    print(f"| {' | '.join([label, *cells])} |", flush=True)


def main(names):
    print("| Size | MPEC time | MPEC memory | NFXP time | NFXP memory |\n|---|--:|--:|--:|--:|")
    for spec in (name for name in names if name != "wide"):
        sizes, keys = BASES[spec]
        words = {key: key.split(".")[-1] for key in sizes}
        base = fits(spec, sizes | keys)
        show(f"{spec}: {', '.join(f'{sizes[key]} {word}' for key, word in words.items())}", base)
        for key, word in words.items():
            show(f"10 times the {word}", fits(spec, sizes | keys | {key: 10 * sizes[key]}), base)
    if "wide" in names:
        wide = {"simulation.markets": 2, "simulation.products": 1000, "draws": 100}
        show("blp: 2 markets, 1000 products, 100 draws", fits("blp", wide | STATIC))


if __name__ == "__main__":
    main(sys.argv[1:] or [*BASES, "wide"])
