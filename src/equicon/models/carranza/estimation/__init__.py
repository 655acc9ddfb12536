"""What Carranza's estimates need beyond those of any GMM model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from equicon.demand.estimation import estimate_gmm
from equicon.demand.inference import Sensitivity, with_hansen_j
from equicon.errors import InputError, listed
from equicon.estimation.run import Estimate, Run
from equicon.models.carranza.data import Data
from equicon.models.carranza.estimation.supply import with_supply


def demand_and_supply(data: Data, run: Run) -> Estimate:
    """Estimate demand, and then the supply side if `quality` asks for it.

    Raises:
        InputError: If the search fails because the data put no bound on π.
    """
    estimate = _with_contraction(data, estimate_gmm(data, run), run.method)
    if runaway := _runaway(data, estimate.params):
        if not estimate.solution.converged and run.method != "paper":
            raise InputError(runaway)
        estimate = replace(estimate, warnings=[runaway, *estimate.warnings])
    if not estimate.solution.converged:
        unknown = dict.fromkeys(data.supply_names, np.nan)
        return replace(estimate, params={**estimate.params, **unknown})
    if data.spec.price_coefficient == "pricing":
        estimate = _with_markup_error(data, estimate)
    return estimate if data.spec.quality is None else with_supply(data, run, estimate)


def _runaway(data: Data, params: Mapping[str, float]) -> str | None:
    """A message, if some π has run to a limit that the user did not set."""
    names = [
        p.name
        for p in data.reservation_parameters
        if not data.settings.restricts(p.name)
        and min(params[p.name] - p.lower, p.upper - params[p.name]) < 1e-3 * p.scale
    ]
    if not names:
        return None
    simpler = '"IV", which is static' if "pi2" in names else '"I"' if "pi1" in names else '"III"'
    return (
        f"Total sales in these {len(data.hazard)} periods do not identify the value of waiting: "
        f"the search took {listed(names)} to the limit of the range that it covers, which is no "
        "estimate. Add periods, or instruments that vary by period, give a value under [fixed], "
        f"or use specification = {simpler}."
    )


def _with_contraction(data: Data, estimate: Estimate, method: str) -> Estimate:
    """Report whether ∂R/∂r lies in [0, 1) for every consumer, which makes (26) a contraction."""
    taste, params = data.first_taste[data.population.weights > 0], estimate.params
    slopes = 1 + params["pi2"] + params["pi3"] * taste
    least, greatest = float(slopes.min()), float(slopes.max())
    report = {"holds": least >= 0 and greatest < 1, "least": least, "greatest": greatest}
    warning = (
        f"The reservation value's slope in the inclusive value runs from {least:.3g} to "
        f"{greatest:.3g}. Outside [0, 1) the paper's iteration need not converge, and the mean "
        "utilities need not be unique."
    ) + " MPEC does not rely on that iteration." * (method == "paper")
    return estimate.adding([warning] * (not report["holds"]), contraction=report)


def _with_markup_error(data: Data, estimate: Estimate) -> Estimate:
    """Add the error of a price coefficient that came from (19). Cost shocks are unrelated to ξ."""
    assert estimate.covariance is not None and estimate.rows is not None
    gmm, prices, name = data.gmm, data.price_term.matrix[:, 0], data.price_term.names[0]
    sensitivity = Sensitivity(gmm, estimate.solution, estimate.state["weights"])
    moves = pd.concat([sensitivity.shift(-prices), pd.Series({name: 1.0})])
    covariance = estimate.covariance.reindex(index=moves.index, columns=moves.index, fill_value=0.0)
    covariance += np.outer(moves, moves) * data.pricing.variance / data.pricing.markup**4
    # Hansen's test must not count against the instruments what the markup's error explains.
    xi = estimate.rows["xi"].to_numpy()
    slopes = np.column_stack([sensitivity.slopes, gmm.basis.T @ prices])
    test = partial(gmm.hansen_j, slopes, gmm.efficient_weights(xi))
    return with_hansen_j(replace(estimate, covariance=covariance, hansen_j=test), xi)
