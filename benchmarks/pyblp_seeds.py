"""Seven features of static demand on new samples, by both methods and by PyBLP.

usage: python benchmarks/pyblp_seeds.py [FEATURE ...] [--seeds N]

PyBLP simulates each sample and searches from the truth. Equicon begins at its default start, but
with micro moments at the truth too, because their first weights depend on the start. A line gives
the largest gaps between the two, in PyBLP's standard errors, over all seeds and both methods.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pyblp

import equicon

F, RULE = pyblp.Formulation, pyblp.Integration("product", 7)
LINEAR, COSTS = "1 + x1 + x2", "1 + x1 + w"
BETA = {"constant": -1.0, "x1": 1.0, "x2": 0.5, "prices": -1.5}
#: For each feature: Equicon's keys, and the true values under PyBLP's names.
FEATURES = {
    "endogenous": ({"random": "0 + x1", "endogenous": "x2"}, {"sigma": [[1.0]]}),
    "correlated": (
        {"random": "0 + x1 + x2", "correlated": True},
        {"sigma": [[1.2, 0], [0.5, 0.8]]},
    ),
    "lognormal": ({"random": "0 + prices", "lognormal": "prices"}, {"sigma": [[0.3]], "pi": 0.4}),
    "nested": ({"random": "0 + x1", "nests": "nesting_ids"}, {"sigma": [[1.0]], "rho": 0.4}),
    "optimal": ({"random": "0 + x1 + x2"}, {"sigma": [[1.2, 0], [0, 0.6]]}),
    "micro": ({"random": "0 + x1", "demographics": "0 + income"}, {"sigma": [[1.0]], "pi": 0.4}),
    "supply": ({"random": "0 + x1", "costs": COSTS, "log_costs": True}, {"sigma": [[1.0]]}),
}
RESPONDENTS = 5000


def exogenous(random):
    """Thirty markets of 8 to 20 products, with their characteristics and instruments."""
    markets = np.repeat(np.arange(30), random.integers(8, 21, 30))
    size = len(markets)
    frame = pd.DataFrame({"market_ids": markets, "firm_ids": random.integers(5, size=size)})
    frame["nesting_ids"] = random.integers(3, size=size)
    x1, x2, w = random.uniform(0, 2, size), random.normal(size=size), random.uniform(size=size)
    frame = frame.assign(x1=x1, x2=x2, w=w)
    groups = ["market_ids"], ["market_ids", "firm_ids"], ["market_ids", "nesting_ids"]
    sums = [frame.groupby(by)["x1"].transform(how) for by in groups for how in ("sum", "size")]
    for name in ("x1", "x2"):
        by_market = frame.groupby("market_ids")[name]
        sums.append(by_market.transform(lambda x: (np.subtract.outer(*[x.values] * 2) ** 2).sum(1)))
    demand = [w, w**2, w * x1, x1**2, x2**2, x1 * x2, x2 + random.normal(size=size), *sums]
    frame = frame.assign(**{f"demand_instruments{at}": z for at, z in enumerate(demand)})
    return frame.assign(**{f"supply_instruments{at}": z for at, z in enumerate([x2, *sums])})


def consumers(dimensions, random):
    """A product rule in each market, with an income for each node."""
    rule = pyblp.build_integration(RULE, dimensions)
    table = pd.DataFrame(rule.nodes).add_prefix("nodes").assign(weights=rule.weights.ravel())
    table = pd.concat([table.assign(market_ids=t) for t in range(30)], ignore_index=True)
    return table.assign(income=random.lognormal(0, 0.5, len(table)))


def sample(name, seed):
    """Equicon's model, PyBLP's problem, and the options of its solve."""
    keys, truth = FEATURES[name]
    random, lognormal = np.random.default_rng(seed), name == "lognormal"
    frame, agents = exogenous(random), consumers(len(truth["sigma"]), random)
    frame = frame if name == "nested" else frame.drop(columns="nesting_ids")
    linear, tastes = F(LINEAR + " + prices" * (not lognormal)), F(keys["random"])
    traits = F("1") if lognormal else F(keys["demographics"]) if name == "micro" else None
    kinds = {"rc_types": ["log"]} if lognormal else {}
    formulas = linear, F("0 + I(-prices)") if lognormal else tastes, F(COSTS)
    beta = list(BETA.values())[: 4 - lognormal]
    errors = {"xi_variance": 0.04, "omega_variance": 0.02, "correlation": 0.5, "seed": seed}
    market = pyblp.Simulation(
        formulas, frame, beta, gamma=[0.1, 0.3, 0.6], agent_formulation=traits, agent_data=agents,
        costs_type="log", **truth, **kinds, **errors,
    ).replace_endogenous()  # fmt: skip
    frame = frame.assign(prices=market.product_data.prices, shares=market.product_data.shares)
    theirs, options = frame, dict(truth)
    if name == "supply":
        options["beta"] = [None, None, None, BETA["prices"]]
        kinds = {"costs_type": "log"}
    else:
        formulas, frame = formulas[:2], frame.drop(columns=frame.filter(like="supply_"))
    if name == "endogenous":
        count = frame.filter(like="demand_instruments").shape[1]
        included = {f"demand_instruments{count}": 1, f"demand_instruments{count + 1}": frame["x1"]}
        theirs = frame.assign(**included)
        kinds = {"add_exogenous": False}
    if name == "micro":
        options["micro_moments"], asked = survey(market, seed)
        keys = keys | {"micro_moments": [asked], "start": {"sigma[x1]": 1.0, "pi[x1, income]": 0.4}}
    problem = pyblp.Problem(formulas, theirs, traits, agents, **kinds)
    keys = keys | {"optimal_instruments": name == "optimal"}
    return equicon.BLP(frame, agents=agents, linear=LINEAR, **keys), problem, options


def survey(market, seed):
    """The mean of income times x1 among some buyers, as each package takes it."""
    asked = pyblp.MicroDataset("all", RESPONDENTS, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    parts = [
        pyblp.MicroPart("sum", asked, lambda t, p, a: a.demographics * np.r_[0, p.X2[:, 0]]),
        pyblp.MicroPart("buyers", asked, lambda t, p, a: a.weights**0 * np.r_[0, p.X2[:, 0] ** 0]),
    ]
    ratio = parts, lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
    value = market.compute_micro_values([pyblp.MicroMoment("mean", 0, *ratio)]).item()
    value += np.random.default_rng(seed).normal(0, RESPONDENTS**-0.5)
    ours = {"mean": "income * x1", "given": "inside", "value": value, "observations": RESPONDENTS}
    return [pyblp.MicroMoment("mean", value, *ratio)], ours


def by_pyblp(name, problem, options):
    """Its estimates and standard errors, in the order in which Equicon lists the parameters."""
    options = options | {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-8})}
    results = problem.solve(**options)
    if name == "optimal":
        z = problem.products.ZD
        prices = z @ np.linalg.lstsq(z, problem.products.prices)[0]
        better = results.compute_optimal_instruments(expected_prices=prices).to_problem()
        results = better.solve(**options | {"sigma": results.sigma})
    free = np.array(options["sigma"]) != 0
    order = ["pi", "sigma"] if name == "lognormal" else ["sigma", "pi"]
    columns = []
    for suffix in ("", "_se"):
        arrays = {k: getattr(results, k + suffix) for k in ("beta", *order, "rho", "gamma")}
        arrays["sigma"] = arrays["sigma"][free]
        columns.append(np.concatenate([array.ravel() for array in arrays.values()]))
    return np.column_stack(columns)


def gaps(name, seed):
    """For each method, the largest gap in an estimate and in a standard error."""
    model, problem, options = sample(name, seed)
    theirs, both = by_pyblp(name, problem, options), model.compare(progress=False)
    for fit in (both.mpec, both.nfxp):
        ours = fit.params.to_numpy() if fit.converged else np.inf
        yield np.abs((ours - theirs) / theirs[:, 1:]).max(axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("features", nargs="*", default=list(FEATURES), help=", ".join(FEATURES))
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    pyblp.options.verbose = False
    warnings.filterwarnings("ignore", module="pyblp")
    for feature in given.features:
        found = np.array([list(gaps(feature, seed)) for seed in range(given.seeds)]).max(axis=1)
        estimate, error = found.max(axis=0)
        print(
            f"{feature}: estimates {estimate:.1e} (seed {found[:, 0].argmax()}), "
            f"standard errors {error:.1e} (seed {found[:, 1].argmax()})",
            flush=True,
        )
