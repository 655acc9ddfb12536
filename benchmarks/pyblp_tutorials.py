"""PyBLP's tutorials on the data in its package, by both methods and by PyBLP, in one run.

usage: python benchmarks/pyblp_tutorials.py [nested] [blp] [petrin] [--pyblp full|check|none]

"full" runs PyBLP's own search from the same start, which takes many minutes. "check" has it take
each GMM step at Equicon's estimates, and report its objective, gradient and standard errors there.
Times are CPU seconds on one thread.
"""

from __future__ import annotations

import argparse
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyblp
from threadpoolctl import threadpool_limits

import equicon

F = pyblp.Formulation
PAGES = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
CLUSTERED = {"W_type": "clustered", "se_type": "clustered"}


class Tutorial(NamedTuple):
    """One model in both packages."""

    model: equicon.BLP
    problem: pyblp.Problem
    #: The options of PyBLP's `solve`, and the bounds and search that its tutorial uses.
    options: dict[str, Any]
    search: dict[str, Any]


def model_of(page: str) -> equicon.BLP:
    """The model that a page of the manual defines in its first block."""
    text, names = (PAGES / f"{page}.md").read_text(encoding="utf-8"), {}
    exec(text.split("```python")[1].split("```")[0], names)
    return names["model"]


def nested() -> Tutorial:
    """The nested logit on Nevo's cereals."""
    model = model_of("nested-logit")
    cereals = model.products.assign(nesting_ids=model.products[model.nests])
    return Tutorial(model, pyblp.Problem(F("0 + prices"), cereals), {}, {})


def blp() -> Tutorial:
    """Berry, Levinsohn and Pakes (1995), with supply and price over income."""
    model = model_of("blp-1995")
    options = CLUSTERED | {"costs_bounds": (0.001, None), "initial_update": True}
    return Tutorial(model, _with_supply(model), options, {})


def petrin() -> Tutorial:
    """Petrin (2002), with supply and ten micro moments."""
    model = model_of("petrin")
    survey = pyblp.MicroDataset("CEX", 29125, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    traits, terms = ["age", "fs", "mid", "high"], _terms(model.random)

    def part(*factors: str) -> pyblp.MicroPart:
        def values(t: Any, p: Any, a: Any) -> Any:
            found = np.ones((a.size, 1 + p.size))
            for name in factors:
                if name in traits:
                    found = found * a.demographics[:, [4 + traits.index(name)]]
                else:
                    found = (
                        found * np.r_[0, p.X2[:, terms.index(name.replace("inside", "constant"))]]
                    )
            return found

        return pyblp.MicroPart(" * ".join(factors), survey, values)

    groups = {entry["given"]: part(entry["given"]) for entry in model.micro_moments}
    theirs = [
        pyblp.MicroMoment(
            f"{entry['mean']} | {entry['given']}",
            entry["value"],
            [part(entry["mean"], entry["given"]), groups[entry["given"]]],
            lambda v: v[0] / v[1],
            lambda v: [1 / v[1], -v[0] / v[1] ** 2],
        )
        for entry in model.micro_moments
    ]
    options = CLUSTERED | {"micro_moments": theirs}
    options |= {"iteration": pyblp.Iteration("squarem", {"atol": 1e-13})}
    search = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4})}
    return Tutorial(model, _with_supply(model, " + age + fs + mid + high"), options, search)


def _with_supply(model: equicon.BLP, traits: str = "") -> pyblp.Problem:
    formulas = F(model.linear), F(model.random), F(model.costs)
    demographics = F(f"{model.demographics}{traits}")
    return pyblp.Problem(formulas, model.products, demographics, model.agents, costs_type="log")


def _terms(formula: str | None) -> list[str]:
    names = (formula or "0").split(" + ")
    return ["constant" if name == "1" else name for name in names if name != "0"]


def as_matrices(tutorial: Tutorial, params: Mapping[str, float]) -> dict[str, Any]:
    """Parameters by name, as the arguments of PyBLP's `solve`."""
    if "rho" in params:
        return {"rho": params["rho"]}
    terms, traits = _terms(tutorial.model.random), _terms(tutorial.model.demographics)
    pi = np.zeros((len(terms), tutorial.problem.D))
    pi[:, : len(traits)] = [[params.get(f"pi[{a}, {b}]", 0.0) for b in traits] for a in terms]
    # To PyBLP an exact zero is a fixed value.
    sigma = [params.get(f"sigma[{term}]", 0.0) for term in terms]
    free = [f"sigma[{term}]" in tutorial.model.start for term in terms]
    return {"sigma": np.diag(np.where(free, np.add(sigma, 1e-12), 0.0)), "pi": pi}


def by_name(tutorial: Tutorial, results: Any) -> pd.DataFrame:
    """PyBLP's estimates and standard errors, under Equicon's names."""
    model, columns = tutorial.model, {}
    for column, suffix in (("estimate", ""), ("std_error", "_se")):
        beta, gamma, sigma, pi, rho = (
            getattr(results, name + suffix) for name in ("beta", "gamma", "sigma", "pi", "rho")
        )
        found = dict(zip(_terms(model.linear) or ["prices"], beta.ravel(), strict=True))
        found |= dict(zip((f"cost[{t}]" for t in _terms(model.costs)), gamma.ravel(), strict=True))
        found |= {"rho": rho.item()} if rho.size else {}
        for row, term in enumerate(_terms(model.random)):
            found[f"sigma[{term}]"] = sigma[row, row]
            traits = enumerate(_terms(model.demographics))
            found |= {f"pi[{term}, {trait}]": pi[row, at] for at, trait in traits}
        columns[column] = found
    return pd.DataFrame(columns)


def checked(tutorial: Tutorial, fit: equicon.Fit) -> Any:
    """PyBLP's results at Equicon's estimates, with weights that it has computed itself."""
    problem, model = tutorial.problem, tutorial.model
    stay = tutorial.options | {"optimization": pyblp.Optimization("return"), "method": "1s"}
    stay["check_optimality"] = "gradient"
    weights = problem.solve(**as_matrices(tutorial, model.start), **stay).W
    first = [iterate for iterate in fit.history if iterate.phase.startswith("step 1")][-1]
    for params in (first.parameters, fit.params["estimate"].to_dict()):
        given = {"W": weights, "initial_update": False, "delta": fit.rows["mean_utility"]}
        results = problem.solve(**as_matrices(tutorial, params), **stay | given)
        weights = results.updated_W
    return results


def timed(function: Callable[..., Any], *arguments: Any, **keys: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, **keys), time.process_time() - began


def report(name: str, tutorial: Tutorial, rival: str) -> None:
    fits = {}
    for method in ("nfxp", "mpec"):
        fit, seconds = fits[method] = timed(tutorial.model.estimate, method, starts=1)
        print(
            f"{name}: {method} {fit.status}, objective {fit.objective:.6f}, "
            f"{fit.iterations} iterations, {seconds:.1f} s",
            flush=True,
        )
    ours = fits["nfxp"][0]
    print(ours.params.dropna().to_string(), flush=True)
    if rival == "none":
        return
    if rival == "check":
        results, speed = checked(tutorial, ours), ""
    else:
        start = as_matrices(tutorial, tutorial.model.start)
        results, seconds = timed(
            tutorial.problem.solve, **start, **tutorial.options | tutorial.search
        )
        ratios = (f"{seconds / own:.0f} times {method}'s" for method, (_, own) in fits.items())
        speed = f", {seconds:.1f} s, which is {' and '.join(ratios)}"
    theirs, estimated = by_name(tutorial, results), ours.params.dropna()
    gaps = ((theirs - estimated).div(estimated["std_error"], axis=0)).abs().max()
    print(
        f"{name}: PyBLP objective {results.objective.item():.6f}, projected gradient "
        f"{results.projected_gradient_norm.item():.1e}{speed}. In standard errors, estimates "
        f"differ by at most {gaps['estimate']:.1e} and standard errors by {gaps['std_error']:.1e}.",
        flush=True,
    )


def main() -> None:
    tutorials = {"nested": nested, "blp": blp, "petrin": petrin}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(tutorials), help=", ".join(tutorials))
    parser.add_argument("--pyblp", choices=["full", "check", "none"], default="full")
    arguments = parser.parse_args()
    pyblp.options.verbose = False
    warnings.filterwarnings("ignore", module="pyblp")
    # Equicon has threads of its own, besides those of BLAS.
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        for name in arguments.names:
            report(name, tutorials[name](), arguments.pyblp)


if __name__ == "__main__":
    main()
