"""Other packages on a spec's data, for speed.py. Prints JSON in the shape of `equicon estimate`.

usage: python benchmarks/speed_rivals.py pyblp|econirl SPEC
"""

import json
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd


def pyblp(spec, folder):
    """BFGS to a gradient of 1e-5, with PyBLP's defaults for the rest."""
    import pyblp

    pyblp.options.verbose = False
    products = pd.read_csv(folder / spec["products"])
    terms = [term.strip() for term in spec["random"].split("+")]
    terms = ["constant" if term == "1" else term for term in terms if term != "0"]
    traits = [trait.strip() for trait in spec.get("demographics", "0").split("+")[1:]]
    start, began = spec["start"], time.perf_counter()
    absorb = f"C({spec['absorb']})" if "absorb" in spec else None
    formulas = [
        pyblp.Formulation(f"{spec['linear']} + prices", absorb),
        pyblp.Formulation(spec["random"]),
    ]
    if "agents" in spec:
        agents = pd.read_csv(folder / spec["agents"])
        if "market_ids" not in agents:
            agents = products[["market_ids"]].drop_duplicates().merge(agents, how="cross")
        demographics = pyblp.Formulation(spec["demographics"]) if traits else None
        problem = pyblp.Problem(formulas, products, demographics, agents)
    else:
        problem = pyblp.Problem(
            formulas, products, integration=pyblp.Integration("product", spec["nodes"])
        )
    results = problem.solve(
        np.diag([start[f"sigma[{term}]"] for term in terms]),
        [[start.get(f"pi[{t}, {d}]", 0) for d in traits] for t in terms] if traits else None,
        method=f"{spec['steps']}s",
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}),
    )
    params = {"prices": results.beta.ravel()[results.beta_labels.index("prices")]}
    return params, time.perf_counter() - began, results.cumulative_optimization_iterations


def econirl(spec, folder):
    """Its NFXP with its defaults, on the same states and choices. It includes JAX's compiling."""
    from econirl import NFXP
    from econirl.datasets import rust_bus_reward_spec

    panel, states = pd.read_csv(folder / spec["panel"]), spec["states"]
    state = np.ceil(states * panel["mileage"] / spec["max_mileage"]).astype(int) - 1
    panel = panel.assign(state=state.clip(0, states - 1))
    began = time.perf_counter()
    model = NFXP(n_states=states, discount=spec["discount"], utility=rust_bus_reward_spec(states))
    model.fit(panel, state="state", action="replace", id="unit_ids")
    found = model.params_
    params = {
        "replacement_cost": found["replacement_cost"],
        "maintenance": 1000 * found["operating_cost"],
    }
    return params, time.perf_counter() - began, None


def main(rival, path):
    run = {"pyblp": pyblp, "econirl": econirl}[rival]
    params, seconds, iterations = run(tomllib.loads(path.read_text()), path.parent)
    params = {name: {"estimate": float(value)} for name, value in params.items()}
    result = {"converged": True, "status": "", "iterations": iterations, "params": params}
    print(json.dumps(result | {"seconds": {"total": seconds}}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).resolve())
