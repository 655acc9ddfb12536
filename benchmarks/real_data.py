"""Every model on real data, from default starts: does each run end in time, and say something?

usage: python benchmarks/real_data.py [--data FOLDER] [--seconds 300] [--out DIR] [RUN ...]

FOLDER holds `data/european-cars`, `data/detergent` and `cases/german-cars`, which are not
distributed with Equicon. The runs are each spec of European cars, the same models on German cars
and on each country's decades, and Hendel-Nevo on detergent. A RUN is a pattern for their names,
such as '*-gr*', or a spec of your own.

A run passes if `equicon compare` ends within the time, either in a fit on which both methods agree
or in a message that names what defeats the model. Read those messages: only you can judge them.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from fnmatch import fnmatch
from pathlib import Path

import pandas as pd

import equicon

DECADES = {"": (1970, 1999), "70s": (1970, 1979), "80s": (1980, 1989), "90s": (1990, 1999)}


def grid(data, folder):
    """The arguments of `equicon compare` for each run. Samples are written to `folder`."""
    cars = sorted(data.glob("data/european-cars/*.toml"))
    runs = {spec.stem: [str(spec)] for spec in cars}
    countries = {path.stem: path for path in data.glob("data/european-cars/*.csv")}
    if (german := data / "cases" / "german-cars" / "products.csv").exists():
        countries["germany"] = german
    for country, path in sorted(countries.items()):
        products = pd.read_csv(path)
        for decade, years in DECADES.items():
            sample = folder / f"{country}{decade}.csv"
            products[products["period_ids"].between(*years)].to_csv(sample, index=False)
            for spec in (spec for spec in cars if spec.stem.startswith("uk-")):
                run = [str(spec), "--set", f"products={json.dumps(str(sample))}"]
                runs.setdefault(spec.stem.replace("uk", sample.stem), run)
    if (autos := data / "cases" / "autos" / "spec.toml").exists():
        runs["autos-pure"] = [str(autos), "--set", "model=berry-pakes", "--set", "start={}"]
    # On cars, Berry-Pakes says to fix the sigma of price. That advice has to lead to a fit.
    fixed = ["--set", 'fixed={"sigma[prices]" = 1}']
    runs |= {f"{name}-fixed": run + fixed for name, run in runs.items() if name.endswith("-pure")}
    if (source := data / "data" / "detergent").exists():
        runs |= detergent(source, folder)
    return runs


def detergent(source, folder):
    """Hendel-Nevo on all buyers of liquid detergent, and on those who buy it in 10 to 14 weeks."""
    purchases = pd.read_csv(source / "purchases.csv").query("product_type.str.startswith('LIQUID')")
    columns = {f"{name}_ids": f"{name}_id" for name in ("household", "store")}
    columns |= {"period_ids": "week", "brand_ids": "manufacturer_id", "sizes": "loads"}
    columns |= {"prices": "unit_price", "quantities": "quantity"}
    data = equicon.HendelNevo.prepare(purchases, source / "visits.csv.gz", columns=columns)
    data.products.to_csv(folder / "shelves.csv", index=False)
    weeks, runs = purchases.groupby("household_id")["week"].nunique(), {}
    for name, kept in (("detergent", weeks > 0), ("detergent-regular", weeks.between(10, 14))):
        panel = data.panel[data.panel["household_ids"].isin(weeks.index[kept])]
        panel.to_csv(folder / f"{name}.csv", index=False)
        spec = folder / f"{name}.toml"
        spec.write_text(f'model = "hendel-nevo"\npanel = "{name}.csv"\nproducts = "shelves.csv"\n')
        runs[name] = [str(spec)]
    return runs


def outcome(arguments, seconds, out=None):
    """Whether a run passes, and what it said. What it printed is kept in the file `out`."""
    command = [sys.executable, "-m", "equicon", "compare", *arguments, "--json", "--quiet"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return False, "no end"
    if out is not None:
        out.write_text(done.stdout or done.stderr)
    if done.returncode not in (0, 3):
        return done.returncode == 2, " ".join(done.stderr.split())
    found = json.loads(done.stdout)
    if not found["agree"]:
        ends = [{key: found[m][key] for key in ("status", "objective")} for m in ("mpec", "nfxp")]
        return False, f"{found['verdict']} {ends}"
    starts = [found[method]["details"].get("starts", {}) for method in ("mpec", "nfxp")]
    minima = max(search.get("distinct_minima", 1) for search in starts)
    text = f"agree, objective {found['mpec']['objective']:.6g}, minima met: {minima}"
    if draws := found["mpec"]["details"].get("simulation_error"):
        text += f", the draws multiply an error by {draws['std_error_factor']:.2f}"
    return True, text


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", default=["*"])
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    parser.add_argument("--seconds", type=float, default=300, help="the time for each run")
    parser.add_argument("--out", type=Path, help="a folder for what each run prints")
    options, passed = parser.parse_args(), []
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        known, runs = grid(options.data.resolve(), Path(folder)), {}
        for pattern in options.runs:
            matches = {name: run for name, run in known.items() if fnmatch(name, pattern)}
            if not matches and "*" in pattern:
                sys.exit(f"No run is named like {pattern} in {options.data}. Give --data FOLDER.")
            runs |= matches or {pattern: [pattern]}
        for name, arguments in runs.items():
            began, used = time.perf_counter(), os.times().children_user
            out = options.out and options.out / f"{Path(name).stem}.json"
            passes, text = outcome(arguments, options.seconds, out)
            passed.append(passes)
            verdict = "ok  " if passes else "FAIL"
            wall, cpu = time.perf_counter() - began, os.times().children_user - used
            print(f"{verdict} {name}, {wall:.0f} s ({cpu:.0f} s of CPU): {text}", flush=True)
    print(f"{sum(passed)} of {len(passed)} runs pass")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
