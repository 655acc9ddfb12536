"""Hendel and Nevo (2005) by brute force: a fine grid, exact maximisation, and value iteration.

Quantities are in packs of the largest size. The shock v is integrated on many quantiles, and the
value function is interpolated on a full tensor grid of inclusive values.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy.special import ndtri


@dataclass
class Household:
    """One type. `intercept + omega @ slopes` is the next visit's mean inclusive value."""

    gamma: float
    storage: float
    storage_squared: float
    size_effects: np.ndarray
    sizes: np.ndarray
    intercept: np.ndarray
    slopes: np.ndarray
    shock_sds: np.ndarray
    visit_rate: float
    discount: float = 0.999
    shock_median: float = 0.1
    shock_sd: float = 1.0


def autoregression(omega, visited):
    """Least squares from each visit to the household's next. omega is (household, week, size)."""
    before = np.vstack([values[seen][:-1] for values, seen in zip(omega, visited, strict=True)])
    after = np.vstack([values[seen][1:] for values, seen in zip(omega, visited, strict=True)])
    regressors = np.column_stack([np.ones(len(before)), before])
    coefficients = np.linalg.lstsq(regressors, after, rcond=None)[0]
    return coefficients[0], coefficients[1:], (after - regressors @ coefficients).std(axis=0)


class FineGrid:
    """W(i, ω), the expected value of next week, for i up to `capacity` and ω within a box."""

    def __init__(self, household, low, high, steps=64, capacity=3, points=4, shocks=16):
        self.h, self.steps = household, steps
        self.inventory = np.arange(capacity * steps + 1) / steps
        self.packs = np.rint(np.append(0, household.sizes) * steps).astype(int)
        self.cost = household.storage * self.inventory
        self.cost += household.storage_squared * self.inventory**2
        position = (1 - np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2
        self.axes = [a + (b - a) * position for a, b in zip(low, high, strict=True)]
        self.states = np.array(list(product(*self.axes)))
        self.shocks = self.shock(ndtri((np.arange(shocks) + 0.5) / shocks))
        self.value = self._iterate()

    def shock(self, normal):
        return self.h.shock_median * np.exp(self.h.shock_sd * normal)

    def weights(self, omega, sds=None):
        """The states' weights in W at each row of ω, or in its mean over normal shocks to ω."""
        nodes, chances = np.polynomial.hermite_e.hermegauss(7)
        parts = []
        for at, axis in enumerate(self.axes):
            values = omega[:, at, None] + (0 if sds is None else sds[at]) * nodes
            powers = values[..., None] ** np.arange(len(axis))
            lagrange = powers @ np.linalg.inv(np.vander(axis, increasing=True))
            parts.append(np.einsum("nqp,q->np", lagrange, chances / chances.sum()))
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), parts)

    def consume(self, keeping, v):
        """M(s) = max over 0 ≤ i ≤ s, for every row of `keeping` and every stock, and its i."""
        stocks, levels = len(self.inventory) + self.steps, len(self.inventory)
        best, kept = np.empty((len(keeping), stocks)), np.empty((len(keeping), stocks), int)
        for stock in range(stocks):
            top = min(stock + 1, levels)
            used = stock / self.steps - self.inventory[:top]
            total = self.h.gamma * np.log(used + np.reshape(v, (-1, 1))) + keeping[:, :top]
            kept[:, stock] = total.argmax(axis=1)
            best[:, stock] = total[np.arange(len(total)), kept[:, stock]]
        return best, kept

    def _iterate(self):
        h, levels = self.h, len(self.inventory)
        ahead = self.weights(h.intercept + self.states @ h.slopes, h.shock_sds)
        appeal = np.column_stack([np.ones(len(self.states)), np.exp(self.states + h.size_effects)])
        value, rows = np.zeros((len(self.states), levels)), np.arange(len(self.states))[:, None]
        stock = np.arange(levels + self.steps) / self.steps
        for _ in range(200):
            keeping = h.discount * value - self.cost
            policies = [self.consume(keeping, v)[1] for v in self.shocks]
            start = value
            # Maximising is the dear part, so each consumption rule serves for several weeks.
            for _ in range(10):
                keeping, following = h.discount * value - self.cost, 0
                for v, kept in zip(self.shocks, policies, strict=True):
                    best = h.gamma * np.log(stock - self.inventory[kept] + v) + keeping[rows, kept]
                    worth = np.exp(best)
                    offers = zip(appeal.T, self.packs, strict=True)
                    total = sum(a[:, None] * worth[:, pack : pack + levels] for a, pack in offers)
                    following += h.visit_rate * ahead @ np.log(total)
                    following += (1 - h.visit_rate) * best[:, :levels]
                value = (following - following[0, 0]) / len(self.shocks)
            if np.ptp(value - start) < 1e-3:
                return value
        raise AssertionError("value iteration did not converge")

    def keeping(self, omega):
        return self.h.discount * self.weights(omega) @ self.value - self.cost

    def simulate(self, omega, visited, random):
        """Each week's choice, 0 for none, from no inventory. omega is (household, week, size)."""
        count, choices = len(omega), np.zeros(visited.shape, int)
        level, seen, rows = np.zeros(count, int), omega[:, 0], np.arange(count)
        for week in range(visited.shape[1]):
            seen = np.where(visited[:, week, None], omega[:, week], seen)
            v = self.shock(random.standard_normal((count, 1, 1)))
            used = (level[:, None] + self.packs)[..., None] / self.steps - self.inventory
            total = np.where(used > -1e-9, self.h.gamma * np.log(np.abs(used) + v), -np.inf)
            total += self.keeping(seen)[:, None]
            utility = total.max(axis=2) + random.gumbel(size=(count, len(self.packs)))
            utility[:, 1:] += seen + self.h.size_effects
            choices[:, week] = utility.argmax(axis=1) * visited[:, week]
            level = total[rows, choices[:, week]].argmax(axis=1)
        return choices

    def chances(self, omega, visited):
        """The chance of each size in each week, from an inventory that starts even on [0, 1]."""
        levels, seen = len(self.inventory), omega[:, 0]
        belief = np.tile((self.inventory <= 1) / (self.inventory <= 1).sum(), (len(omega), 1))
        stocked, found = np.arange(levels) + self.packs[:, None], np.zeros(omega.shape)
        owner = np.tile(np.arange(len(omega)), len(self.shocks))
        for week in range(omega.shape[1]):
            seen = np.where(visited[:, week, None], omega[:, week], seen)
            best, kept = self.consume(self.keeping(seen)[owner], np.repeat(self.shocks, len(omega)))
            offers = np.exp(seen + self.h.size_effects) * visited[:, week, None]
            odds = np.exp(best[:, stocked]) * np.insert(offers, 0, 1, axis=1)[owner, :, None]
            joint = belief[owner, None] * odds / odds.sum(axis=1, keepdims=True) / len(self.shocks)
            np.add.at(found[:, week], owner, joint[:, 1:].sum(axis=2))
            cells = owner[:, None, None] * levels + kept[:, stocked]
            belief = np.bincount(cells.ravel(), joint.ravel(), belief.size).reshape(belief.shape)
        return found

    def log_likelihood(self, omega, visited, choices, burn_in):
        """Equation (2) for one household, whose inventory starts even on [0, 1]."""
        levels = len(self.inventory)
        belief, total = (self.inventory <= 1) / (self.inventory <= 1).sum(), 0.0
        for week, choice in enumerate(choices):
            if visited[week]:
                keeping = np.repeat(self.keeping(omega[week, None]), len(self.shocks), axis=0)
                best, kept = self.consume(keeping, self.shocks)
            appeal = np.append(1, np.exp(omega[week] + self.h.size_effects) * visited[week])
            stocked = np.arange(levels) + self.packs[:, None]
            odds = np.exp(best[:, stocked]) * appeal[:, None]
            joint = belief * odds[:, choice] / odds.sum(axis=1) / len(self.shocks)
            total += np.log(joint.sum()) * (week >= burn_in)
            belief = np.bincount(kept[:, stocked[choice]].ravel(), joint.ravel(), levels)
            belief /= belief.sum()
        return total


def long_run_shares(utility, visited, theta, sizes, burn_in, shocks=16, **fineness):
    """Each brand and size's purchases for each household and week after the first `burn_in`.

    `utility` is (household, week, brand, size). Everyone shops in the first week, and is followed
    to their last visit. Beliefs are the autoregression of the inclusive values that it gives.
    """
    omega, weeks = np.log(np.exp(utility).sum(axis=2)), np.arange(visited.shape[1])
    followed = weeks <= (weeks * visited).max(axis=1, keepdims=True)
    rate = visited[:, 1:][followed[:, 1:]].mean()
    household = Household(*theta[:3], theta[3:], sizes, *autoregression(omega, visited), rate)
    # So few quantiles have too little variance, unless they are stretched.
    household.shock_sd /= ndtri((np.arange(shocks) + 0.5) / shocks).std()
    box = omega[visited].min(axis=0), omega[visited].max(axis=0)
    chances = FineGrid(household, *box, shocks=shocks, **fineness).chances(omega, visited)
    bought = (chances / np.exp(omega))[:, :, None] * np.exp(utility)
    return bought[:, burn_in:].sum(axis=(0, 1)) / followed[:, burn_in:].sum()


def redrawn_panel(tables, truth, random, **fineness):
    """The visits of a simulated panel, with purchases drawn from the brute-force solution.

    Each household considers the brands that it bought in that panel.
    """
    panel, products, agents = (tables[key].frame for key in ("panel", "products", "agents"))
    keys = ["period_ids", "store_ids", "brand_ids", "sizes"]
    shelf, shape = products.sort_values(keys), [products[key].nunique() for key in keys]
    labels = shelf["product_ids"].to_numpy().reshape(shape)[0, 0]
    sizes = np.unique(shelf["sizes"])
    who, when, where = (panel[f"{k}_ids"].to_numpy() - 1 for k in ("household", "period", "store"))

    def shown(column):
        return shelf[column].to_numpy().reshape(shape)[when, where]

    slope = truth["prices"] + sum(
        truth.get(f"pi[prices, {trait}]", 0) * agents[trait].to_numpy() for trait in agents
    )
    utility = slope[who, None, None] * shown("prices")
    utility += truth["feature"] * shown("feature") + truth["display"] * shown("display")
    utility += np.outer(np.linspace(0.8, -0.8, shape[2]), sizes / sizes[-1])
    for brand, own in enumerate(labels):
        utility[~np.isin(who, who[panel["product_ids"].isin(own)]), brand] = -np.inf
    omega = np.zeros((len(agents), shape[0], len(sizes)))
    visited, choices = np.zeros(omega.shape[:2], bool), np.zeros(omega.shape[:2], int)
    omega[who, when], visited[who, when] = np.log(np.exp(utility).sum(axis=1)), True

    for kind in agents["type_ids"].unique():
        own = (agents["type_ids"] == kind).to_numpy()
        household = Household(
            *(truth[f"{name}[{kind}]"] for name in ("consumption", "storage", "storage_squared")),
            np.array([truth[f"size[{size}, {kind}]"] for size in sizes]),
            sizes / sizes[-1],
            *autoregression(omega[own], visited[own]),
            visited[own, 1:].mean(),
        )
        box = np.quantile(omega[own][visited[own]], [0.001, 0.999], axis=0)
        solved = FineGrid(household, *box, **fineness)
        choices[own] = solved.simulate(omega[own], visited[own], random)
    size = choices[who, when] - 1
    of_size = utility[np.arange(len(who)), :, size]
    brand = (of_size + random.gumbel(size=of_size.shape)).argmax(axis=1)
    return panel.assign(product_ids=np.where(size < 0, None, labels[brand, size]))
