"""Gowrisankaran and Rysman (2012) by brute force, in the paper's own flow units.

There is no approximation in the good held: every row of the data is a state of its own. The value
function is iterated on a dense, even grid of inclusive values, and read off it by cubic splines.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

GRID = 200


def one_consumer(
    flow,
    payment,
    period,
    *,
    discount,
    breakdown=0.0,
    repurchase=True,
    initial_ownership=0.0,
    market_size=None,
):
    """Each row's chance of being bought, and the part of all purchases that replace a good."""
    periods = period.max() + 1
    size = np.ones(periods) if market_size is None else market_size
    held = np.r_[0.0, flow]
    can_buy = np.r_[True, np.full(len(flow), repurchase)]
    lifetime = flow / (1 - discount * (1 - breakdown))
    delta = np.array([logsumexp((lifetime - payment)[period == t]) for t in range(periods)])
    value = np.zeros((len(held), GRID))
    for _ in range(2000):
        grid, transition = _beliefs(delta)
        value = _bellman(value, held, can_buy, grid, transition, discount, breakdown)
        expected = ((1 - breakdown) * value + breakdown * value[0]) @ transition.T
        keep = held[:, None] + discount * CubicSpline(grid, expected, axis=1)(delta)
        buy = keep[1:][np.arange(len(flow)), period] - payment
        before, delta = delta, np.array([logsumexp(buy[period == t]) for t in range(periods)])
        if np.abs(delta - before).max() < 1e-8:
            break
    else:
        raise AssertionError("the reference did not converge")

    choice = np.exp(buy - delta[period])
    holdings = np.r_[1 - initial_ownership, initial_ownership * choice * (period == 0)]
    shares, repeats = np.zeros(len(flow)), 0.0
    for t in range(periods):
        buying = holdings * can_buy / (1 + np.exp(keep[:, t] - delta[t]))
        bought = buying.sum() * choice * (period == t)
        shares, repeats = shares + bought, repeats + buying[1:].sum()
        owners = (1 - breakdown) * ((holdings - buying)[1:] + bought)
        if t + 1 < periods and size[t + 1] > size[t]:
            owners *= size[t] / size[t + 1]
        holdings = np.r_[1 - owners.sum(), owners]
    return shares, repeats / shares.sum()


def _beliefs(delta):
    slope, intercept = np.polyfit(delta[:-1], delta[1:], 1)
    noise = np.std(delta[1:] - intercept - slope * delta[:-1])
    grid = np.linspace(delta.min() - 8 * delta.std(), delta.max() + 16 * delta.std(), GRID)
    shocks, weights = np.polynomial.hermite_e.hermegauss(15)
    ahead = np.clip(intercept + slope * grid[:, None] + noise * shocks, grid[0], grid[-1])
    reading = CubicSpline(grid, np.eye(GRID))(ahead)
    return grid, np.einsum("gsn,s->gn", reading, weights / weights.sum())


def _bellman(value, held, can_buy, grid, transition, discount, breakdown):
    for _ in range(100_000):
        expected = ((1 - breakdown) * value + breakdown * value[0]) @ transition.T
        keep = held[:, None] + discount * expected
        before, value = value, np.where(can_buy[:, None], np.logaddexp(keep, grid), keep)
        if np.abs(value - before).max() < 1e-10:
            return value
    raise AssertionError("the reference's value function did not converge")
