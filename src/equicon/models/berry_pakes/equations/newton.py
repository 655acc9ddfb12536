"""The exact inversion of the shares, by damped Newton steps.

The shares are the gradient of consumer surplus, which is convex in δ. So the δ that fits them
maximises `observed @ δ − surplus(δ)`, and every step can be held to raising that.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.models.berry_pakes.equations.logit import Logit
from equicon.program import Array

#: The error in log shares at which an inversion stops, if rounding does not stop it first.
TOLERANCE = 1e-12
# Nearly equal prices make a share a staircase in δ. Spreading them by these relative gaps, one
# after the other, leads Newton's method to the right stair.
_SPREADS = (1e-2, 1e-3, 1e-4, 1e-5)
# With few draws and little spread in α the problem is nearly a linear program, and needs hundreds.
_MOST = 1000
# With no more than this part of the buyers misplaced, an inversion is in its last steps.
_CLOSE = 1e-4

#: A market's choices at some mean utilities, without or with logit errors.
Choices = Envelope | Logit


class Inverted(NamedTuple):
    """Where an inversion ended."""

    choices: Choices
    iterations: int
    converged: bool

    @property
    def delta(self) -> Array:
        """The mean utilities of all goods."""
        return self.choices.delta

    @property
    def shares(self) -> Array:
        """The shares that they give."""
        return self.choices.shares


def vertical(market: Market, sigma: float) -> Array:
    """The δ of the purely vertical model, whose cut-offs are quantiles of α."""
    dearer = np.cumsum(market.shares[::-1])[::-1][1:] / market.weights.sum()
    rises = np.exp(sigma * ndtri(dearer)) * np.diagonal(market.gaps, 1)
    return np.asarray(np.r_[0.0, np.cumsum(rises)])


def newton(market: Market, theta: Array, guess: Array | None = None) -> Inverted:
    """The mean utilities that give the observed shares, from `guess` or the vertical model's."""
    envelope = partial(Envelope, theta=theta)
    sigma, unit, iterations = float(theta[-1]), utility_unit(market, theta), 0
    start, is_vertical = vertical(market, sigma), not theta[:-1].any()
    spaced = market.closest > _SPREADS[-1]
    here = None if guess is None or is_vertical else envelope(market, guess)
    # A guess that misplaces most buyers is further from the answer than no guess.
    if here is None or not _misplaced(here) < 1:
        here = envelope(market, start) if spaced or is_vertical else None
    if here is not None:
        found = damped_newton(here, unit, 40 if spaced else 15)
        if found.converged:
            return found
        iterations, start = found.iterations, found.delta
    stages = [*(market.spread(least) for least in _SPREADS if least > market.closest), market]
    start = start + vertical(stages[0], sigma) - vertical(market, sigma)
    for stage, following in pairwise(stages):
        found = damped_newton(envelope(stage, start), unit, _MOST, misplaced=1e-3)
        iterations += found.iterations
        start = _repriced(cast(Envelope, found.choices), following, unit)
    found = damped_newton(envelope(market, start), unit, _MOST)
    return found._replace(iterations=iterations + found.iterations)


def utility_unit(market: Market, theta: Array) -> float:
    """The typical size of a utility."""
    spread = np.abs(theta[:-1] * market.traits).mean(axis=0) @ np.abs(market.terms).mean(axis=0)
    return float(vertical(market, theta[-1])[1:].mean() + spread)


def damped_newton(here: Choices, unit: float, most: int, misplaced: float = 0.0) -> Inverted:
    """Newton's method, until the shares fit or only a part `misplaced` of the buyers does not."""
    observed = here.market.shares[1:]
    damping, best, least, before = 3.0, here, np.inf, np.zeros((len(observed) + 1,) * 2)
    for iteration in range(most + 20):
        here, wrong = here.raised_to_entry(), _misplaced(here)
        short = observed - here.shares[1:]
        error = float(np.abs(short / observed).max())
        # The limit does not cut short the last few steps.
        if not np.isfinite(error) or (iteration >= most and wrong > _CLOSE):
            break
        if error < TOLERANCE or wrong < misplaced:
            return Inverted(here, iteration, True)
        slopes = here.in_delta
        if error < 1e-3 and (np.abs(short) <= _attainable(here, slopes, unit)).all():
            stalled = error > least / 2 or error < 30 * TOLERANCE
            best, least = (here, error) if error < least else (best, least)
            if stalled:
                return Inverted(best, iteration, True)
        # Two goods that shared a cut-off a step ago will do so again after a small move, so the
        # link between them only fades. Near the answer it is dropped at once.
        if wrong > _CLOSE:
            slopes = np.where(before < 0, np.minimum(slopes, before / 2), slopes)
            np.fill_diagonal(slopes, 0.0)
            np.fill_diagonal(slopes, -slopes.sum(axis=1))
        before = slopes
        # The damping vanishes with the errors, so that the last steps are Newton's own.
        ridge = damping * (np.abs(short) + np.abs(short).mean()) / 2 + 1e-12 * observed
        here, length = _line_search(here, _step(slopes, ridge / unit, short))
        damping = max(damping / 4, 1e-2) if length == 1 else min(damping / max(length, 0.5), 1e4)
    return Inverted(here, iteration, False)


def _step(slopes: Array, ridge: Array, short: Array) -> Array:
    """The change in δ that makes up a shortfall of the shares. The outside good's stays zero."""
    matrix = slopes[1:, 1:] + np.diag(ridge)
    *_, step, failed = lapack.dposv(matrix.T, short)
    # Rounding can cost the matrix its definiteness where prices are tied.
    return np.append(0.0, np.linalg.solve(matrix, short) if failed else step)


def _attainable(here: Choices, slopes: Array, unit: float) -> Array:
    """The error allowed in each product's share, with what the rounding of δ adds to it."""
    rounding = np.abs(slopes[1:, 1:]) @ np.spacing(np.abs(here.delta[1:]) + unit)
    return np.asarray(TOLERANCE * here.market.shares[1:] + rounding)


def _misplaced(here: Choices) -> float:
    observed = here.market.shares[1:]
    return float(np.abs(here.shares[1:] - observed).sum() / observed.sum())


def _line_search(here: Choices, step: Array) -> tuple[Choices, float]:
    """A point along a step at which the concave objective has risen, and its slope has fallen."""
    observed = here.market.shares
    first = float((observed - here.shares) @ step)
    length, rising, falling = 1.0, (0.0, 0.0, first), (1.0, 0.0, -first)
    for trial in range(30):
        there = here.at(here.delta + length * step)
        slope = float((observed - there.shares) @ step)
        if slope >= 0 and (length == 1 or slope < 0.8 * first or trial > 8):
            break
        gain = length * (first + slope) / 2
        if length * first > 1e-12 * here.surplus:
            gain = length * float(observed @ step) - (there.surplus - here.surplus)
        if first <= 0 or (gain > 0.01 * length * first and (abs(slope) < 0.8 * first or trial > 8)):
            break
        found = length, gain, slope
        rising, falling = (found, falling) if slope > 0 else (rising, found)
        # The two tangents meet at the kink, if there is only one.
        width = falling[0] - rising[0]
        meeting = ((falling[1] - rising[1]) / width - falling[2]) / (rising[2] - falling[2])
        length = rising[0] + width * min(max(meeting, 0.02), 0.9)
    return there, length


def _repriced(here: Envelope, market: Market, unit: float) -> Array:
    """The δ that, to first order, gives the same shares at another market's prices."""
    change = np.cumsum(np.diagonal(market.gaps, 1) - np.diagonal(here.market.gaps, 1))
    change = np.r_[0.0, change]
    slopes = here.in_delta[1:, 1:] + np.diag(1e-3 * market.shares[1:] / unit)
    return np.asarray(here.delta - np.r_[0.0, np.linalg.solve(slopes, here.in_prices[1:] @ change)])
