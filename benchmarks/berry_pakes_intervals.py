"""How often Berry-Pakes intervals for own elasticities and markups hold the truth.

usage: python benchmarks/berry_pakes_intervals.py [SAMPLES]

Each sample of a bundled design is estimated by NFXP from one start, with 200 draws. The truth is
the same analysis with the sigmas fixed at their true values.
"""

import sys

import pandas as pd

import equicon

ANALYSES = {"elasticities": {"by": "product"}, "markups": {}}

for spec in ("pure-small", "pure-large"):
    rows = []
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 50):
        model = equicon.from_spec(spec, simulation={"seed": seed}, draws=200)
        sigmas = {name: value for name, value in model.truth.items() if "sigma" in name}
        fits = [own.estimate("nfxp", starts=1) for own in (model, model.on_same_data(fixed=sigmas))]
        row = {}
        for name, options in ANALYSES.items():
            found, true = (fit.analyze(name, **options) for fit in fits)
            value = true.table.columns[true.table.columns.get_loc("std_error") - 1]
            row[name] = true.table[value].between(found.table["lower"], found.table["upper"]).mean()
            held = true.summary["estimate"].between(found.summary["lower"], found.summary["upper"])
            row |= held.to_dict()
        rows.append(row)
    print(spec, pd.DataFrame(rows).mean().to_string(float_format="{:.0%}".format), sep="\n")
