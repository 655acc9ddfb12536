"""Every model by every method, beside its rivals, each in a process of its own.

usage: python benchmarks/speed.py [CASE ...] [--cap SECONDS] [--repeats N] [--rivals PYTHON]
                                  [--methods mpec,nfxp,paper,rival]

The cases are the main bundled specs, `nevo` and `autos`, whose data come with PyBLP, and `scanner`,
which is `blp` with 600 markets, 50 products and 200 draws. A rival (PyBLP or econirl) is left out,
with a note, if it is not installed for the Python of `--rivals`.
The paper's algorithm is stopped at 25 times MPEC's time, or at `--cap` if that comes first.
Run it on a machine that is doing nothing else. The status is 1 if two answers disagree.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tomli_w

HERE = Path(__file__).resolve().parent
BUNDLED = "blp scanner bus camcorders printers cameras pure-small pure-large detergent"
RIVALS = {"nevo": "pyblp", "autos": "pyblp", "blp": "pyblp", "scanner": "pyblp", "bus": "econirl"}
#: Nevo's (2000) starting values: for each term its sigma, and its pi by demographic.
NEVO = {
    "constant": (0.3302, {"income": 5.4819, "age": 0.2037}),
    "prices": (2.4526, {"income": 15.8935, "income_squared": -1.2, "child": 2.6342}),
    "sugar": (0.0163, {"income": -0.2506, "age": 0.0511}),
    "mushy": (0.2441, {"income": 1.265, "age": -0.8091}),
}
REAL = {
    "nevo": {
        "products": "nevo_products.csv",
        "agents": "nevo_agents.csv",
        "linear": "0",
        "absorb": "product_ids",
        "random": "1 + prices + sugar + mushy",
        "demographics": "0 + income + income_squared + age + child",
        "start": {f"sigma[{term}]": sigma for term, (sigma, _) in NEVO.items()}
        | {f"pi[{term}, {d}]": pi for term, (_, pis) in NEVO.items() for d, pi in pis.items()},
    },
    "autos": {
        "products": "blp_products.csv",
        "linear": "1 + hpwt + air + mpd + space",
        "random": "0 + prices + hpwt",
        "integration": "gauss-hermite",
        "nodes": 7,
        "start": {"sigma[prices]": 0.1, "sigma[hpwt]": 1.0},
    },
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# An installed package has its bytecode compiled, so a checkout may keep its own.
ENVIRONMENT = os.environ | ONE_THREAD | {"PYTHONDONTWRITEBYTECODE": ""}
PAPER_PATIENCE = 25


def measure(command, threads=1):
    """A command's JSON with its whole time and peak memory, or its last words if it gave none."""
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        began = time.perf_counter()
        environment = ENVIRONMENT | {"OMP_NUM_THREADS": str(threads)}
        child = subprocess.Popen(command, stdout=out, stderr=errors, env=environment)
        usage = os.wait4(child.pid, 0)[2]
        seconds = time.perf_counter() - began
        child.wait()
        out.seek(0), errors.seek(0)
        printed, complaint = out.read(), errors.read().decode().strip().splitlines()
    if not printed:
        return {"missing": complaint[-1] if complaint else "no output"}
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return json.loads(printed) | {"process": seconds, "megabytes": megabytes}


def ours(spec, method, *options):
    command = [sys.executable, "-m", "equicon", "estimate", str(spec), "--method", method]
    return [*command, "--starts", "1", "--json", "--quiet", *options]


def commands(case, spec, options):
    for method in options.methods.split(","):
        if method != "rival":
            yield method, ours(spec, method)
        elif rival := RIVALS.get(case):
            yield rival, [options.rivals, str(HERE / "speed_rivals.py"), rival, str(spec)]


def simulated(case, folder, draws=0, **design):
    """A bundled spec's data in files. Any `draws` become its agents, with one step of GMM."""
    keys = {f"simulation.{key}": value for key, value in design.items()}
    if draws:
        nodes = np.random.default_rng(0).standard_normal((draws // 2, 2))
        table = np.c_[np.full(draws, 1 / draws), np.r_[nodes, -nodes]]
        agents, header = Path(f"{folder}-agents.csv"), "weights,nodes0,nodes1"
        np.savetxt(agents, table, delimiter=",", header=header, comments="")
        keys |= {"agents": json.dumps(str(agents)), "steps": 1}
    changes = [part for key, value in keys.items() for part in ("--set", f"{key}={value}")]
    simulate = ["-m", "equicon", "simulate", case, "--out", str(folder), "--quiet", *changes]
    subprocess.run([sys.executable, *simulate], check=True)
    return Path(folder, "spec.toml")


def spec_of(case, folder):
    """The spec to estimate. A case that has a rival is written to files, which both can read."""
    spec = Path(folder, "spec.toml")
    if case in REAL:
        data = Path(find_spec("pyblp").origin).parent / "data"
        files = {
            key: str(data / v) for key, v in REAL[case].items() if key in ("products", "agents")
        }
        spec.write_text(tomli_w.dumps({"model": "blp", "steps": 1} | REAL[case] | files), "utf-8")
    elif case == "scanner":
        return simulated("blp", Path(folder, case), markets=600, products=50, draws=200)
    elif case in RIVALS:
        simulated(case, folder)
    return spec if spec.exists() else case


def patience(reference, options):
    """The seconds that the paper's algorithm gets."""
    if not (reference and reference.get("converged")):
        return options.cap
    return min(options.cap, PAPER_PATIENCE * reference["seconds"]["total"])


def difference(fit, reference):
    """The largest gap between two fits' estimates, in the reference's standard errors."""
    known = reference["params"]
    return max(
        abs(entry["estimate"] - known[name]["estimate"]) / known[name]["std_error"]
        for name, entry in fit["params"].items()
        if known[name]["std_error"]
    )


def row(case, method, fit, reference):
    """One line of the table, and whether its answer holds."""
    if "missing" in fit:
        return f"| {case} | {method} | left out: {fit['missing']} |", method not in ("mpec", "nfxp")
    capped, seconds = "time limit" in fit["status"], fit["seconds"]
    gap = difference(fit, reference) if fit["converged"] and reference["converged"] else None
    answer = "capped" if capped else "NOT CONVERGED" if gap is None else f"{gap:.0e}"
    times = [seconds.get("build"), seconds.get("solve"), seconds["total"], fit["process"]]
    cells = ["" if t is None else f"{'> ' * capped}{t:.2f}" for t in times]
    ratio = f"{'> ' * capped}{seconds['total'] / reference['seconds']['total']:.2f}"
    cells += [ratio, str(fit["iterations"] or ""), f"{fit['megabytes']:.0f}", answer]
    limit = 1e-3 if method in ("mpec", "nfxp") else 0.25
    return f"| {' | '.join([case, method, *cells])} |", capped or (gap is not None and gap < limit)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--cap", type=float, default=200, help="seconds for the paper's algorithm")
    parser.add_argument("--repeats", type=int, default=3, help="of our two methods; best kept")
    parser.add_argument("--rivals", default=sys.executable, help="the Python that has the rivals")
    parser.add_argument("--methods", default="mpec,nfxp,paper,rival")
    options = parser.parse_args()
    cases = options.cases or [*(REAL if find_spec("pyblp") else ()), *BUNDLED.split()]
    print(
        "| Case | Method | Build | Solve | Estimation | Process | × first | Iterations | MB | Gap |"
    )
    print("|---|---|" + "--:|" * 8)
    sound = True
    for case in cases:
        reference = None
        with tempfile.TemporaryDirectory() as folder:
            spec = spec_of(case, folder)
            for method, command in commands(case, spec, options):
                if method == "paper":
                    command.extend(["--set", f"solver.max_seconds={patience(reference, options)}"])
                repeats = options.repeats if method in ("mpec", "nfxp") else 1
                runs = [measure(command) for _ in range(repeats)]
                fit = min(runs, key=lambda run: run.get("process", 0))
                reference = reference or fit
                line, holds = row(case, method, fit, reference)
                print(line, flush=True)
                sound &= holds
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
