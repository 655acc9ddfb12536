"""Maximum likelihood, with the reported parameters and their standard errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from equicon.econometrics.likelihood import bhhh_covariance
from equicon.econometrics.restrictions import restricted_influence
from equicon.estimation.run import Estimate, Run, Writer
from equicon.models.rust.data import Data
from equicon.program import System
from equicon.solvers import Equilibrium, ReducedGradient, Solution
from equicon.solvers.methods.polyalgorithm import solve_polyalgorithm


def estimate(fleet: Data, run: Run) -> Estimate:
    """Maximise the likelihood. The paper's method is Rust's polyalgorithm."""
    algorithm = solve_polyalgorithm if run.method == "paper" else None
    # The frequencies may well be the answer, so it is no bad sign if they do not move.
    run.start |= dict.fromkeys(fleet.transitions.names, np.nan)
    found = _infer(fleet, run.solve(run.system(fleet), algorithm=algorithm), run.write)
    return replace(found, details={"observations": int(fleet.counts.sum())})


def _infer(fleet: Data, solution: Solution, write: Writer) -> Estimate:
    """The estimates, with a value for each reported chance whether or not it was searched over."""
    system, transitions, estimate = solution.system, fleet.transitions, Estimate.of(solution)
    chances = np.zeros(len(transitions.start))
    chances[transitions.possible] = system.evaluate(system.program.outputs["chance"], solution.x)
    found = dict(zip(transitions.names, chances.tolist(), strict=False)) | dict(estimate.params)
    estimate = replace(estimate, params={n: found[n] for n in fleet.parameter_names} | found)
    if not solution.converged:
        return estimate
    full = fleet.spec.likelihood == "full"
    covariance = bhhh_covariance(solution) if full else _two_step_covariance(fleet, solution, write)
    others = covariance.index.isin(transitions.names)
    if transitions.implied < len(transitions.names) and others.any():
        weights = pd.DataFrame(np.eye(len(others)), covariance.index)
        weights.loc[transitions.names[transitions.implied]] = -others.astype(float)
        spread = weights.to_numpy() @ covariance.to_numpy() @ weights.to_numpy().T
        covariance = pd.DataFrame(spread, weights.index, weights.index)
    hazard, buses = system.evaluate(system.program.outputs["replacement"], solution.x), fleet.buses
    columns = {
        "state": buses.state,
        "increment": np.where(buses.used, buses.increment, np.nan),
        "replacement_probability": hazard[buses.state],
    }
    rows = pd.DataFrame(columns, fleet.tables["panel"].frame.index)
    return replace(estimate, covariance=covariance, rows=rows)


def _two_step_covariance(fleet: Data, solution: Solution, write: Writer) -> pd.DataFrame:
    """BHHH for the costs, plus what the error in the frequencies adds (Murphy and Topel 1985)."""
    assert solution.reduced is not None
    system = System(write(fleet.replace(likelihood="full"), None))
    point = system.point(system.start(solution.system.unpack(solution.x)))
    reduced = ReducedGradient(Equilibrium(system).linearize(point), point)
    names = np.array(system.names, object)
    first = np.isin(names, fleet.transitions.names)
    second = np.isin(names, np.array(solution.system.names, object)[~solution.reduced.at_bound])
    slopes = system.scores(point.x, reduced.tangents / system.units[:, None])
    chances = np.array([float(system.unpack(point.x)[name]) for name in names[first]])
    left = chances.sum() + fleet.transitions.start[fleet.transitions.implied]
    sampled = fleet.counts.sum() * left
    frequencies = (np.diag(chances) * left - np.outer(chances, chances)) / sampled
    choice = system.differentiate(
        system.program.outputs["log_choice"], point.x, (reduced.tangents / system.units[:, None])
    )
    own = restricted_influence(slopes[:, second], system.units[second], solution.reduced)
    roots = np.sqrt(fleet.counts.sum(axis=2)).ravel()
    choice = (choice.reshape(len(names), len(roots)) * roots).T
    moved = np.vstack(
        [-(own @ own.T) @ choice[:, second].T @ choice[:, first], np.eye(first.sum())]
    )
    covariance = moved @ frequencies @ moved.T
    covariance[: len(own), : len(own)] += own @ own.T
    labels = [*names[second], *names[first]]
    return pd.DataFrame(covariance, labels, labels)
