"""The third stage, which fits total sales, and joint estimation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from equicon.demand.optimal import Expected, instrument_keys
from equicon.estimation.run import Estimate, Run, State
from equicon.models.melnikov.data import LEAST_ERROR, Data
from equicon.models.melnikov.data.choice import logit_shares, shows_noise
from equicon.models.melnikov.equations import SALES_ERROR
from equicon.models.melnikov.estimation.inference import infer


def estimate(data: Data, run: Run, values: State = None) -> Estimate:
    """Solve the third stage, and then with `joint` all stages together."""
    if data.spec.errors is None and shows_noise(data, data.choice):
        note = (
            "The data show that the first stage's residuals are errors in recorded sales, "
            "so the model was estimated with errors = \"sales\". Set 'errors' to decide yourself."
        )
        return _instead(data, run, note, errors="sales")
    # Plain iteration leaves an error in the objective, which a smaller unit would magnify.
    unit = 1.0 if run.method == "paper" else SALES_ERROR
    state = {"joint": np.array(0.0), "sales_error": np.array(unit)}
    if data.spec.participation == "first-period" and run.method != "paper":
        # From afar, a vanishing hazard and a boundless participation fit the first period too.
        bounded = data.replace(participation=None)
        pilot = run.solve(run.system(bounded, state), values, "pilot", scale=unit**2)
        values = pilot.system.unpack(pilot.x) if pilot.converged else values
    solution = run.solve(run.system(data, state), values, "third stage", scale=unit**2)
    found = solution.system.unpack(solution.x)
    if data.spec.participation == "first-period" and found["in_market"][~data.follows].max() > 1:
        note = (
            "The first period's sales would need a 'participation' above 1, so it was "
            "estimated from all periods instead."
        )
        return _instead(data, run, note, values, participation=None)
    if not (data.spec.joint and solution.converged):
        return infer(data, solution, state, run.write)
    squares = unit**2 * solution.objective
    error = max((squares / len(data.follows)) ** 0.5, LEAST_ERROR)
    state = state | {"joint": np.array(1.0), "sales_error": np.array(error)}
    system = run.system(data, state)
    solution = run.solve(system, solution.system.unpack(solution.x), "all stages")
    return infer(data, solution, state, run.write).adding(first_step_objective=squares)


def optimal_instruments(data: Data, first: Estimate, run: Run) -> dict[str, Any]:
    """The keys with the expected terms of the first stage as instruments.

    With nests, one of those is the share within the nest, which is not linear in the others.
    """
    _, terms, gain = Expected.of(data, first, data.instruments)
    if data.nests is not None:
        rho = first.params["rho"]
        utility = np.log(data.panel.shares) - rho * terms[:, -1] + gain
        terms[:, -1] = np.log(logit_shares(utility, data.nests, data.nests, rho)[0])
    endogenous = data.is_endogenous(data.linear_terms)
    free = [not p.fixed for p in data.choice_parameters]
    chosen = terms[:, np.array(endogenous, bool) & np.array(free, bool)]
    return instrument_keys(data, {"instruments": [chosen]}, sum(free))


def _instead(data: Data, run: Run, note: str, values: State = None, **keys: Any) -> Estimate:
    """The estimate under other keys, with a note that says why."""
    other = data.replace(**keys)
    run.warnings.append(note)
    found = estimate(other, run, values)
    return replace(found, data=found.data or other)
