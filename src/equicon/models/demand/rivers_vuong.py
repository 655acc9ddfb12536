"""Rivers and Vuong's (2002) test of which of two GMM models fits the same moments better."""

from __future__ import annotations

from math import erfc
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

import equicon
from equicon.econometrics.linear import group_sums
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis
from equicon.estimation.comparison import Comparison
from equicon.estimation.fit import Fit
from equicon.models.demand.products import ProductModel
from equicon.program import Array

_NOTES = (
    "The objectives are those of the first GMM step. A durable good's ξ is in lifetime utility.",
    "If both runs fit equally well the statistic is standard normal. Below zero, this one fits "
    "better. The test assumes that neither fits exactly: it is not for nested models that hold.",
)


def rivers_vuong(fit: Fit, *, other: Any) -> Analysis:
    """The Rivers-Vuong test of this run against another, saved one."""
    fits = fit, _opened(other)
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
    parts = []
    for each, model in zip(fits, (ours, theirs), strict=True):
        xi = _first_step_xi(each, model) / model.outcome_scale
        fitted = basis @ (basis.T @ xi)
        # Each row's influence on ξ'Pξ, through the moments and through their weighting.
        parts.append(2 * xi * fitted - fitted**2)
    gaps = parts[0] - parts[1]
    noise = gaps - gaps.mean()
    if (clusters := ours.clusters) is not None:
        noise = group_sums(noise[:, None], clusters)
    if (spread := np.linalg.norm(noise)) <= 1e-6 * np.linalg.norm(parts[0]):
        raise InputError("The two runs leave the same ξ, so there is nothing to choose between.")
    statistic = float(gaps.sum() / spread)
    results = {"objective": parts[0].sum(), "other_objective": parts[1].sum()}
    results |= {"statistic": statistic, "p_value": erfc(abs(statistic) / 2**0.5)}
    table = pd.Series(results).rename_axis("result").to_frame("value")
    return Analysis("Rivers-Vuong test", table, _NOTES)


def _opened(other: Any) -> Fit:
    run = equicon.load(other) if isinstance(other, str | PathLike) else other
    run = run.best if isinstance(run, Comparison) else run
    if not isinstance(run, Fit):
        raise InputError("'other' must be the folder of a saved run, or a fit.")
    if not run.converged:
        raise InputError(f"The other run did not converge ({run.status}). Estimate it again.")
    return run


def _comparable(fit: Fit) -> ProductModel:
    model = fit.model
    if not isinstance(model, ProductModel) or fit.rows is None or "xi" not in fit.rows:
        raise InputError(f"The test needs a model of shares with ξ, and not '{fit.model_name}'.")
    if model.gmm.extra_moments(fit.solved[0].program):
        raise InputError("The test compares the moments of ξ alone. Estimate without the others.")
    return model


def _first_step_xi(fit: Fit, model: ProductModel) -> Array:
    """A later step has weights of its own, which would not be comparable."""
    if model.steps > 1:
        start = {name: float(fit.values[name]) for name in fit.solved[0].names}
        fit = model.on_same_data(steps=1, start=start).estimate("nfxp", progress=False)
    if fit.rows is None:
        raise InputError(f"The first GMM step did not converge ({fit.status}). Use steps = 1.")
    return fit.rows["xi"].to_numpy(float)
