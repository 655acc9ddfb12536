"""The Monte Carlo studies of docs/studies.md.

    python benchmarks/studies.py OUT [NAME ...] [--replications N] [--jobs N] [--scheduler ADDRESS]

Each study is saved in OUT/NAME and resumes from there. With no NAME, all are run.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import equicon

#: A bundled spec, the keys laid over it, and the arguments of `montecarlo`.
Design = tuple[str, dict[str, Any], dict[str, Any]]


def berry_pakes(xi_ranges: list[float], **keys: Any) -> Design:
    """Section 5.3.1: shares from 5,000 consumers, and the paper's three excluded instruments."""
    instruments = " + ".join(f"demand_instruments{at}" for at in range(3))
    keys |= {"instruments": instruments, "simulation": {"consumers": 5000}}
    return "pure-small", keys, {"sweep": {"simulation.xi_range": xi_ranges}}


DEFAULTS = {"replications": 100, "methods": ["nfxp"], "starts": 1}
SU_JUDD = {"replications": 250, "methods": ["mpec", "nfxp"], "starts": 5}
# The paper gives no measurement error. This one gives about its standard errors.
ERROR_SD = 0.25
COVERAGE = {"replications": 200, "starts": 1}
BUNDLED = ["blp", "printers", "printers-nested", "camcorders"]
BUNDLED += ["camcorders-linear", "camcorders-seasons", "camcorders-survey"]
BUNDLED += ["pure-small", "pure-large"]
STUDIES: dict[str, Design] = {name: (name, {}, COVERAGE) for name in BUNDLED} | {
    "bus": ("bus", {}, COVERAGE | {"replications": 1000}),
    "cameras": ("cameras", {}, COVERAGE | {"replications": 400}),
    "su-judd": ("bus", {}, SU_JUDD | {"sweep": {"discount": [0.975, 0.995, 0.9999]}}),
    "berry-pakes": berry_pakes([0.5, 1.5]),
    "berry-pakes-30": berry_pakes([0.5], inversion="contraction", logit_scale=30.0),
    "berry-pakes-50": berry_pakes([1.5], inversion="contraction", logit_scale=50.0),
    "berry-pakes-scale": berry_pakes([0.5, 1.5], inversion="contraction"),
    "melnikov": ("printers", {"simulation": {"error_sd": ERROR_SD}}, COVERAGE),
    "melnikov-nested": ("printers-nested", {"simulation": {"error_sd": ERROR_SD}}, COVERAGE),
    "gowrisankaran-rysman-small": (
        "camcorders",
        {"draws": 10, "simulation": {"periods": 30, "products": 20}},
        {},
    ),
    "detergent": ("detergent", {}, {"replications": 50}),
}


def static_logit(seeds: Iterable[int]) -> pd.Series:
    """The coefficient on quality in Melnikov's static logit (4.6), in each of some samples."""
    found = []
    for seed in seeds:
        model = equicon.from_spec("printers", simulation={"seed": seed, "error_sd": ERROR_SD})
        frame = model._data.panel.table.frame.assign(y=model._data.panel.logit_utility)
        within = frame[["x", "y"]] - frame.groupby("product_ids")[["x", "y"]].transform("mean")
        found.append(within["x"] @ within["y"] / (within["x"] @ within["x"]))
    return pd.Series(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(STUDIES))
    parser.add_argument("--replications", type=int, help="in place of each study's own number")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--scheduler")
    given = parser.parse_args()
    if unknown := set(given.names) - set(STUDIES):
        parser.error(f"there is no study {', '.join(unknown)}")
    where = {"jobs": given.jobs, "scheduler": given.scheduler, "progress": True}
    if given.replications is not None:
        where["replications"] = given.replications
    for name in given.names or STUDIES:
        spec, keys, options = STUDIES[name]
        model = equicon.from_spec(spec, **keys)
        study = equicon.montecarlo(model, out=given.out / name, **DEFAULTS | options | where)
        print(f"== {name}\n\n{study}\n", flush=True)
        if name == "melnikov":
            found = static_logit(study.runs["seed"].unique().tolist())
            print(f"static logit: x has mean {found.mean():.4f}, spread {found.std():.4f}\n")


if __name__ == "__main__":
    main()
