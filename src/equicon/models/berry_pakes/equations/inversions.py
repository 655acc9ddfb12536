"""The paper's three inversions of the shares (section 4.3)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.models.berry_pakes.equations.logit import Logit
from equicon.models.berry_pakes.equations.newton import (
    Inverted,
    damped_newton,
    newton,
    utility_unit,
    vertical,
)
from equicon.program import Array

_TOLERANCE = 1e-11
# The values of t in (32). The paper stops at 0.998 where there are many products.
_PATH = (0.9, 0.99, 0.995, 0.998, 0.9995, 0.9999, 1 - 1e-5, 1 - 1e-6, 1 - 1e-8, 1.0)
# The element-by-element inverse compares this many pairs of goods at a time.
_PAIRS = 2_000_000


def contraction(
    market: Market, theta: Array, scale: float, guess: Array | None = None, most: int = 100_000
) -> Inverted:
    """BLP's contraction on the modified BLP model (9), whose logit errors have scale 1/`scale`."""
    here = Logit(market, vertical(market, theta[-1]) if guess is None else guess, theta, scale)
    for iteration in range(most):
        if np.abs(step := here.contraction).max() * scale < _TOLERANCE:
            return Inverted(here, iteration, True)
        here = here.at(here.delta + step)
    return Inverted(here, most, False)


def logit_newton(market: Market, theta: Array, scale: float, guess: Array | None) -> Inverted:
    """The contraction's fixed point, found by Newton's method."""
    unit = utility_unit(market, theta) + 1 / scale
    if guess is not None:
        found = damped_newton(Logit(market, guess, theta, scale), unit, 50)
        if found.converged:
            return found
    return damped_newton(Logit(market, newton(market, theta).delta, theta, scale), unit, 500)


def element_by_element(
    market: Market, theta: Array, guess: Array | None = None, most: int = 20_000
) -> Inverted:
    """Successive approximation on δ = r(s, δ), equation (24): a weak contraction only."""
    delta = vertical(market, theta[-1]) if guess is None else guess
    for iteration in range(most):
        here = Envelope(market, delta, theta)
        if _fits(here):
            return Inverted(here, iteration, True)
        delta = element_inverse(market, theta, delta).values
    return Inverted(Envelope(market, delta, theta), most, False)


def homotopy(market: Market, theta: Array, guess: Array | None = None, most: int = 400) -> Inverted:
    """The homotopy (32) from a few steps of the contraction, with Newton steps at each t.

    Before each t, plain Newton steps on the shares are tried, to see if they end it sooner.
    """
    unit, iterations = utility_unit(market, theta), 0
    origin = contraction(market, theta, 30 / unit, most=100).delta if guess is None else guess
    delta, inverse = origin, None
    for t in (*_PATH, None):
        here, steps = _plain_newton(Envelope(market, delta, theta))
        iterations += steps
        if t is None or _fits(here):
            break
        inverse = inverse or element_inverse(market, theta, delta)
        for _ in range(most // len(_PATH)):
            fault = delta - (1 - t) * origin - t * inverse.values
            if np.abs(fault).max() < 1e-2 * (1 - t) * np.abs(delta - origin).max() + 1e-14 * unit:
                break
            iterations += 1
            slopes = np.eye(len(delta)) - min(t, 1 - 1e-12) * inverse.slopes
            step = np.linalg.solve(slopes, -fault)
            # The last resort is the paper's recursion (34), which cannot make matters worse.
            for move in (step, step / 3, step / 10, step / 100, -fault):
                trial = element_inverse(market, theta, delta + move)
                left = delta + move - (1 - t) * origin - t * trial.values
                if np.linalg.norm(left) < np.linalg.norm(fault):
                    break
            delta, inverse = delta + move, trial
    return Inverted(here, iterations, _fits(here))


#: The inversions of the pure model, by the value of the key `inversion`.
EXACT: dict[str, Callable[[Market, Array, Array | None], Inverted]] = {
    "newton": newton,
    "element": element_by_element,
    "homotopy": homotopy,
}


class ElementInverse(NamedTuple):
    """Each good's r_j of (23), and its derivatives in the other goods' mean utilities."""

    values: Array
    slopes: Array


def element_inverse(market: Market, theta: Array, delta: Array) -> ElementInverse:
    """For each product, the δ_j that gives it its share while all others keep theirs."""
    size, unit = len(market), utility_unit(market, theta)
    utility = market.deviations(theta) + delta
    values, slopes = delta.copy(), np.zeros((size, size))
    batches = min(size - 1, 1 + utility.size * size // _PAIRS)
    for batch in np.array_split(np.arange(1, size), batches):
        draws, goods = np.repeat(np.arange(len(utility)), len(batch)), np.tile(batch, len(utility))
        low, high, reach = np.full(size, -np.inf), np.full(size, np.inf), 0.02 * unit
        rise, unsolved = np.zeros(size), np.isin(np.arange(size), batch)
        for _ in range(200):
            mass, links = _alone(market, utility, theta[-1], draws, goods, rise)
            short = market.shares - np.bincount(goods, mass, size)
            slope = np.maximum(links.sum(axis=1), 1e-300)
            slopes[unsolved] = (links / slope[:, None])[unsolved]
            low, high = np.where(short > 0, rise, low), np.where(short > 0, high, rise)
            reach *= 2
            proposal = rise + np.clip(short, -reach * slope, reach * slope) / slope
            outside = ~((low < proposal) & (proposal < high)) & np.isfinite(high - low)
            proposal[outside] = (low[outside] + high[outside]) / 2
            unsolved &= np.abs(short) > 1e-13 * market.shares + 4e-16 * unit * slope
            unsolved &= high - low > 4e-16 * unit
            if not unsolved.any():
                break
            rise = np.where(unsolved, proposal, rise)
            # A draw that does not buy a good at too high a δ will not buy it at the right one.
            keep = unsolved[goods] & ((mass > 0) | (short[goods] > 0))
            draws, goods = draws[keep], goods[keep]
        values += rise
    return ElementInverse(values, slopes)


def _alone(
    market: Market, utility: Array, sigma: float, draws: Array, goods: Array, rise: Array
) -> tuple[Array, Array]:
    """(15) and (17) for pairs of a draw and a good, with that good alone raised by its `rise`.

    Returns each pair's buyers, and by good and rival the buyers won per unit of utility.
    """
    size, gaps = len(market), market.gaps[goods]
    cutoffs = (utility[draws] - (utility[draws, goods] + rise[goods])[:, None]) / gaps
    side = np.arange(size) - goods[:, None]
    upper, lower = np.where(side < 0, cutoffs, np.inf), np.where(side > 0, cutoffs, 0.0)
    pairs, rivals = np.arange(len(goods)), np.array([upper.argmin(axis=1), lower.argmax(axis=1)])
    ends = np.maximum([upper[pairs, rivals[0]], lower[pairs, rivals[1]]], 1e-100)
    z, weight = np.log(ends) / sigma, market.weights[draws] * (ends[0] > ends[1])
    sign = np.where(z[1] > 0, -1.0, 1.0)
    mass = weight * sign * (ndtr(sign * z[0]) - ndtr(sign * z[1]))
    density = weight * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * sigma * ends)
    won = density * (ends > 1e-100) / np.abs(gaps[pairs, rivals])
    links = np.bincount((goods * size + rivals).ravel(), won.ravel(), size * size)
    return mass, links.reshape(size, size)


def _plain_newton(here: Envelope) -> tuple[Envelope, int]:
    """Full Newton steps, for as long as all products sell and the shares' errors fall."""
    observed, steps = here.market.shares[1:], 0
    while steps < 20 and not len(here.lost) and not _fits(here):
        short, steps = observed - here.shares[1:], steps + 1
        step = np.linalg.lstsq(here.in_delta[1:, 1:], short)[0]
        there = here.at(here.delta + np.r_[0.0, step])
        if not np.abs(observed - there.shares[1:]).sum() < np.abs(short).sum():
            break
        here = there
    return here, steps


def _fits(here: Envelope) -> bool:
    observed = here.market.shares[1:]
    rounding = np.abs(here.in_delta[1:]) @ np.spacing(np.abs(here.delta) + np.abs(here.delta).max())
    allowed = np.minimum(_TOLERANCE * observed + 4 * rounding, 1e-3 * observed)
    return bool((np.abs(here.shares[1:] - observed) <= allowed).all())
