"""Rivers and Vuong's (2002) test of which of two GMM models fits the same moments better."""

from __future__ import annotations

from math import erfc, hypot

import numpy as np
import pandas as pd

from equicon.demand.data import ProductData
from equicon.econometrics.linear import group_sums
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis
from equicon.estimation.pipeline import estimate
from equicon.estimation.result import Result
from equicon.program import Array

_NOTES = (
    "The objectives are those of the first GMM step. A durable good's ξ is in lifetime utility.",
    "If both runs fit equally well the statistic is standard normal. Below zero, this one fits "
    "better. The test assumes that neither fits exactly: it is not for nested models that hold.",
)


def rivers_vuong(fit: Result, *, other: Result) -> Analysis:
    """The Rivers-Vuong test of this run against another, saved one.

    Args:
        fit: A converged fit.
        other: A fit of the same shares with the same instruments, or the folder of its saved run.
    """
    fits = fit, other
    ours, theirs = (_comparable(each) for each in fits)
    shares = ours.panel.shares, theirs.panel.shares
    if len(shares[0]) != len(shares[1]) or not np.allclose(*shares, rtol=1e-9, atol=0):
        raise InputError(
            "The two runs are of different shares. Estimate both on the same rows, in the same "
            "order, and with the same seasonal adjustment."
        )
    basis, rival = ours.gmm.basis, theirs.gmm.basis
    if basis.shape != rival.shape or not np.allclose(basis @ (basis.T @ rival), rival, atol=1e-7):
        raise InputError(
            "The two runs have different instruments, so their objectives measure different "
            "things. Name in 'instruments' of each run the exogenous terms that only the other has."
        )
    parts, simulated = [], []
    for each, data in zip(fits, (ours, theirs), strict=True):
        xi, error = _first_step(each, data)
        simulated.append(error)
        fitted = basis @ (basis.T @ xi)
        # Each row's influence on ξ'Pξ, through the moments and through their weighting.
        parts.append(2 * xi * fitted - fitted**2)
    gaps = parts[0] - parts[1]
    noise = gaps - gaps.mean()
    if (clusters := ours.clusters) is not None:
        noise = group_sums(noise[:, None], clusters)
    if (spread := np.linalg.norm(noise)) <= 1e-6 * np.linalg.norm(parts[0]):
        raise InputError("The two runs leave the same ξ, so there is nothing to choose between.")
    statistic = float(gaps.sum() / hypot(spread, *simulated))
    results = {"objective": parts[0].sum(), "other_objective": parts[1].sum()}
    results |= {"statistic": statistic, "p_value": erfc(abs(statistic) / 2**0.5)}
    table = pd.Series(results).rename_axis("result").to_frame("value")
    return Analysis("Rivers-Vuong test", table, _NOTES)


def _comparable(fit: Result) -> ProductData:
    data = fit.data
    if not isinstance(data, ProductData) or fit.rows is None or "xi" not in fit.rows:
        raise InputError(f"The test needs a model of shares with ξ, and not '{fit.model_name}'.")
    if data.joint_gmm is not data.gmm or data.gmm.extra_moments(fit.solved[0].program):
        raise InputError("The test compares the moments of ξ alone. Estimate without the others.")
    return data


def _first_step(fit: Result, data: ProductData) -> tuple[Array, float]:
    """ξ in lifetime utility, and the standard deviation of the objective over the seeds of draws.

    A later step has weights of its own, which would not be comparable.
    """
    draws = fit.details.get("simulation_error")
    # A run that an earlier release saved may lack that standard deviation.
    if data.spec.steps > 1 or (draws and "objective_std_dev" not in draws):
        start = {name: float(fit.values[name]) for name in fit.solved[0].names}
        fit = estimate(fit.problem.replace(steps=1, start=start), "nfxp")
    if fit.rows is None:
        raise InputError(f"The first GMM step did not converge ({fit.status}). Use steps = 1.")
    error = fit.details.get("simulation_error", {}).get("objective_std_dev", 0.0)
    return fit.rows["xi"].to_numpy(float) / data.outcome_scale, error / data.outcome_scale**2
