"""GMM, with a guard against data that leave the scale of utility open."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from equicon.demand.estimation import estimate_gmm
from equicon.errors import InputError
from equicon.estimation.run import Estimate, Run
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.newton import vertical
from equicon.models.berry_pakes.estimation.search import UNBOUNDED, search

# At this sigma, the middle 95% of consumers differ in price sensitivity by a factor of 2,500.
_HIGH_SIGMA = 2.0
_SHRUNK = 0.05


def estimate(data: Data, run: Run) -> Estimate:
    """Estimate by GMM, and measure the error in the shares.

    Raises:
        InputError: If the objective only falls because the sigma of price shrinks all utilities.
    """
    sigma = data.price_sigma
    ceiling = np.inf if data.settings.restricts(sigma.name) else _ceiling(data.markets, sigma.start)
    own = partial(search, data, run.method, ceiling)
    found = estimate_gmm(data, run, None, None if run.profile.mpec.driver == "pyomo" else own)
    solution = found.solution
    if solution.status == UNBOUNDED:
        raise InputError(_unbounded(data.markets, sigma.name, ceiling))
    if not solution.converged:
        return found
    shares = solution.system.evaluate(solution.system.program.outputs["shares"], solution.x)
    error = float(np.abs(np.log(shares / data.panel.shares)).max())
    return found.adding(log_share_error=error)


def _ceiling(markets: Sequence[Market], start: float) -> float:
    """The sigma of price beyond which a falling objective only shows utility's unit shrinking.

    Where most consumers buy nothing, the buyers have the lowest α. A higher sigma lowers their α,
    and with it every δ and ξ, so the GMM objective tends to zero whatever the model's fit. The
    ceiling is the first sigma, well above the start, at which the vertical model's mean utility is
    a small part of the price for most products. It is infinite if there is none.
    """
    for sigma in np.arange(max(_HIGH_SIGMA, start + 1), 10, 0.25):
        ratios = [vertical(market, sigma)[1:] / market.prices[1:] for market in markets]
        if np.median(np.concatenate(ratios)) < _SHRUNK:
            return float(sigma)
    return np.inf


def _unbounded(markets: Sequence[Market], name: str, ceiling: float) -> str:
    """What to say when the search has passed its ceiling."""
    inside = np.mean([market.shares[1:].sum() / market.weights.sum() for market in markets])
    return (
        f"The data do not bound the scale of utility. Only {100 * inside:.2g}% of consumers buy, "
        f"so a higher '{name}' makes the buyers less sensitive to price, and shrinks every mean "
        f"utility and the GMM objective toward zero. The search passed {ceiling:g} with the "
        f'objective still falling. Put "{name}" = 1 under [fixed], and compare the results at a '
        "few such values. Or define a smaller market, in which about half of the consumers buy. "
        f"To search further, give '{name}' [bounds]."
    )
