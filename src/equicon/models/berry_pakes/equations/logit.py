"""The modified BLP model (9): the same consumers, with logit errors of scale 1/μ."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from math import ceil

import numpy as np
from scipy.special import ndtri

from equicon.models.berry_pakes.data.market import Market
from equicon.program import Array

# With logit errors α is not integrated exactly. It gets this many draws at least, as in the paper.
_CONSUMERS = 500
_GOLDEN = (5**0.5 - 1) / 2


def consumers(market: Market) -> tuple[Array, Array, Array]:
    """Weights, nodes of log α, and traits. Each draw gets its own stratified nodes."""
    draws = len(market.weights)
    each, ranks = ceil(_CONSUMERS / draws), np.argsort(np.argsort(np.arange(draws) * _GOLDEN % 1))
    nodes = ndtri((np.arange(each) + (ranks[:, None] + 0.5) / draws) / each).ravel()
    return np.repeat(market.weights / each, each), nodes, np.repeat(market.traits, each, axis=0)


def stacked_consumers(markets: Sequence[Market]) -> list[Array]:
    """The same by market, filled up with consumers of no weight."""
    own = [consumers(market) for market in markets]
    size = max(len(weights) for weights, _, _ in own)
    stacks = [np.zeros((len(own), size, *part.shape[1:])) for part in own[0]]
    for at, parts in enumerate(own):
        for stack, part in zip(stacks, parts, strict=True):
            stack[at, : len(part)] = part
    return stacks


class Logit:
    """One market's demand under (9), with the attributes that `Envelope` has for the pure model."""

    def __init__(self, market: Market, delta: Array, theta: Array, scale: float) -> None:
        self.market, self.theta, self.scale = market, theta, scale
        self._weights, nodes, traits = consumers(market)
        self._tastes = traits * theta[:-1]
        self._alpha = np.exp(theta[-1] * nodes)
        self._rest = self._tastes @ market.terms.T - self._alpha[:, None] * market.prices
        self._choose(delta)

    def _choose(self, delta: Array) -> None:
        self.delta, scale, rest = delta, self.scale, self._rest
        utility = scale * (rest + delta)
        top = utility.max(axis=1)
        odds = np.exp(np.maximum(utility - top[:, None], -600.0))
        total = odds.sum(axis=1)
        self._choices, self._best = odds / total[:, None], (top + np.log(total)) / scale
        #: Equation (9), for every good.
        self.shares: Array = self._weights @ self._choices

    def at(self, delta: Array) -> Logit:
        """The same at other mean utilities."""
        moved = copy(self)
        moved._choose(delta)
        return moved

    def raised_to_entry(self) -> Logit:
        """The same after a step of the contraction for the products that sell far too little."""
        lost = self.shares < 1e-3 * self.market.shares
        return self.at(self.delta + lost * self.contraction) if lost[1:].any() else self

    @property
    def contraction(self) -> Array:
        """The step of BLP's contraction."""
        ratio = self.market.shares[1:] / self.shares[1:]
        return np.asarray(np.r_[0.0, np.log(ratio)] / self.scale)

    @property
    def surplus(self) -> float:
        """Mean utility of the best choice, up to Euler's constant."""
        return float(self._weights @ self._best)

    @property
    def money_surplus(self) -> float:
        """The mean of each consumer's utility over her own α."""
        return float((self._weights / self._alpha) @ self._best)

    @property
    def in_delta(self) -> Array:
        """The shares' derivatives in the mean utilities."""
        return self._slopes(np.ones(len(self.market)))

    def response(self, delta: Array, prices: Array, terms: Array) -> Array:
        """At [j, k], the slope of share j as the δ, price and terms of k move at these rates."""
        return self._slopes(delta - np.outer(self._alpha, prices) + self._tastes @ terms.T)

    def _slopes(self, gains: Array) -> Array:
        # Products of vanishing probabilities are subnormal numbers, which are very slow.
        choices = np.where(self._choices < 1e-100, 0.0, self._choices)
        links = (self._weights[:, None] * choices).T @ (choices * gains)
        np.fill_diagonal(links, 0.0)
        return np.asarray(self.scale * (np.diag(links.sum(axis=0)) - links))
