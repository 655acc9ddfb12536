"""Gowrisankaran and Rysman (2012) by brute force, in the paper's own flow units.

There is no approximation in the good held: every row of the data is a state of its own. The value
function is iterated on a dense, even grid of inclusive values, and read off it by cubic splines.

A belief is a function of the path of δ. It returns δ in each state, the transition between
states, and the matrix that reads a function of the state in each period.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

SHOCKS, CHANCES = np.polynomial.hermite_e.hermegauss(15)
CHANCES = CHANCES / CHANCES.sum()


def _grid(values, size, below, above):
    grid = np.linspace(
        values.min() - below * values.std(), values.max() + above * values.std(), size
    )
    spline = CubicSpline(grid, np.eye(size))
    return grid, lambda points: spline(np.clip(points, grid[0], grid[-1]))


def autoregression(delta, season=None, size=200):
    """Equation (7), with a constant for each season if there are any."""
    season = np.zeros(len(delta), int) if season is None else season
    count = season.max() + 1
    regressors = np.c_[np.eye(count)[season[1:]], delta[:-1]]
    gamma = np.linalg.lstsq(regressors, delta[1:])[0]
    noise = np.std(delta[1:] - regressors @ gamma)
    grid, read = _grid(delta, size, 8, 16)
    transition, reading = np.zeros((count, size, count, size)), np.zeros((len(delta), count, size))
    for now in range(count):
        later = (now + 1) % count
        ahead = gamma[later] + gamma[-1] * grid[:, None] + noise * SHOCKS
        transition[now, :, later] = np.einsum("gsn,s->gn", read(ahead), CHANCES)
    reading[np.arange(len(delta)), season] = read(delta)
    return (
        np.tile(grid, count),
        transition.reshape(count * size, -1),
        reading.reshape(len(delta), -1),
    )


def with_products(delta, log_count):
    """Footnote 28: δ and log J, each regressed on both, with correlated errors."""
    both = np.c_[delta, log_count]
    regressors = np.c_[np.ones(len(delta) - 1), both[:-1]]
    gamma = np.linalg.lstsq(regressors, both[1:])[0]
    root = np.linalg.cholesky(np.cov((both[1:] - regressors @ gamma).T, bias=True))
    (values, read_value), (counts, read_count) = _grid(delta, 48, 6, 10), _grid(log_count, 12, 5, 5)
    states = np.array([(1.0, value, count) for value in values for count in counts])
    sizes, chances = np.polynomial.hermite_e.hermegauss(7)
    shocks, chances = (
        np.array([(a, b) for a in sizes for b in sizes]) @ root.T,
        chances / chances.sum(),
    )
    ahead = (states @ gamma)[:, None] + shocks
    by_value = read_value(ahead[..., 0]) * np.outer(chances, chances).reshape(-1, 1)
    transition = by_value.transpose(0, 2, 1) @ read_count(ahead[..., 1])
    reading = read_value(delta)[:, :, None] * read_count(log_count)[:, None]
    return states[:, 1], transition.reshape(len(states), -1), reading.reshape(len(delta), -1)


def perfect_foresight(delta):
    """The state is the period, and the last one lasts."""
    same = np.eye(len(delta))
    return delta, same[np.minimum(np.arange(len(delta)) + 1, len(delta) - 1)], same


def no_improvement(delta):
    """Every period is expected to last."""
    return delta, np.eye(len(delta)), np.eye(len(delta))


@dataclass(frozen=True)
class Plan:
    """For one consumer: the value of keeping each good in each period, and of buying each row."""

    keep: np.ndarray
    buy: np.ndarray
    delta: np.ndarray


@dataclass(frozen=True)
class Consumer:
    """The goods that she may hold are nothing, and then each row."""

    flow: np.ndarray
    payment: np.ndarray
    period: np.ndarray
    discount: float
    breakdown: float = 0.0
    repurchase: bool = True
    initial_ownership: float = 0.0
    market_size: np.ndarray | None = None

    @property
    def can_buy(self):
        return np.r_[True, np.full(len(self.flow), self.repurchase)]

    def plan(self, beliefs=autoregression, start=None):
        """The joint solution of equations (5), (6) and (7)."""
        held, survives = np.r_[0.0, self.flow], 1 - self.breakdown
        lifetime = self.flow / (1 - self.discount * survives)
        delta = self._inclusive(lifetime - self.payment) if start is None else start.delta
        value = np.zeros((len(held), len(beliefs(delta)[0])))
        for _ in range(200):
            grid, transition, reading = beliefs(delta)
            for _ in range(10):
                expected = (survives * value + self.breakdown * value[0]) @ transition.T
                keep, last = held[:, None] + self.discount * expected, value
                value = np.where(self.can_buy[:, None], np.logaddexp(keep, grid), keep)
            plan = self.given(keep @ reading.T)
            before, delta = delta, plan.delta
            if max(np.abs(delta - before).max(), np.abs(value - last).max()) < 1e-8:
                return plan
        raise AssertionError("the reference did not converge")

    def given(self, keep):
        """The plan if the goods are worth so much, whatever they cost now."""
        buy = keep[1:][np.arange(len(self.flow)), self.period] - self.payment
        return Plan(keep, buy, self._inclusive(buy))

    def follow(self, plan, other=None, when=()):
        """Each row's chance of being bought, and some series. In `when` she does `other`."""
        periods, size = len(plan.delta), self.market_size
        first = np.exp(plan.buy - plan.delta[0]) * (self.period == 0)
        holdings = np.r_[1 - self.initial_ownership, self.initial_ownership * first]
        shares, series = np.zeros(len(self.flow)), []
        for t in range(periods):
            now, sold = other if t in when else plan, self.period == t
            total = np.where(
                self.can_buy, np.logaddexp(now.keep[:, t], now.delta[t]), now.keep[:, t]
            )
            keeping, choice = np.exp(now.keep[:, t] - total), np.exp(now.buy[sold] - now.delta[t])
            buying = holdings * (1 - keeping)
            shares[sold] = buying.sum() * choice
            owners = (holdings - buying)[1:] + shares * sold
            odds = np.c_[keeping, np.outer(1 - keeping, choice)]
            shocks = -holdings @ (odds * np.log(np.maximum(odds, 1e-300))).sum(axis=1)
            flow = owners @ self.flow + shocks - shares[sold] @ self.payment[sold]
            series.append((buying[1:].sum(), owners.sum(), holdings @ total, flow))
            owners = (1 - self.breakdown) * owners
            if size is not None and t + 1 < periods and size[t + 1] > size[t]:
                owners *= size[t] / size[t + 1]
            holdings = np.r_[1 - owners.sum(), owners]
        return shares, dict(
            zip(("repeats", "owners", "value", "flow"), np.transpose(series), strict=True)
        )

    def paying(self, payment):
        return replace(self, payment=payment)

    def _inclusive(self, values):
        return np.array([logsumexp(values[self.period == t]) for t in range(self.period.max() + 1)])
