"""Who buys what: the shares (15)-(19), their derivatives, and consumer surplus.

Given a draw of the horizontal tastes, each good's utility is a line in price sensitivity α, and the
goods that sell are those on the lines' upper envelope. Two neighbours on it meet at a *cut-off*:
consumers with a lower α prefer the dearer one. Everything here is a sum over the cut-offs.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.lines import Lines
from equicon.program import Array

_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))


class Entry(NamedTuple):
    """Where goods that do not sell would first do so: in which draw, and between which goods."""

    #: The rise in mean utility that it takes.
    shortfall: Array
    draw: Array
    #: By such good and any good: how a rise in the latter's mean utility lessens the shortfall.
    lead: Array
    #: The share that a further unit of mean utility would then win.
    slope: Array
    #: The price sensitivity of its first buyers.
    alpha: Array


class Envelope:
    """The cut-offs of all draws of one market, at the mean utilities `delta` of its goods."""

    def __init__(
        self, market: Market, delta: Array, theta: Array, lines: Lines | None = None
    ) -> None:
        self.market, self.delta, self.theta, self.sigma = market, delta, theta.copy(), theta[-1]
        self._lines = lines = lines or Lines(market, theta)
        self._cells = cells = lines.on_envelope(delta)
        draw = cells // len(market)
        good = cells - draw * len(market)
        at = np.flatnonzero(good)
        #: For each cut-off: its draw, and the goods on either side.
        self.draw, self.cheaper, self.dearer = draw[at], good[at - 1], good[at]
        self._pair = self.cheaper * len(market) + self.dearer
        self._gap, self._weight = market.gaps.take(self._pair), market.weights[self.draw]
        # Differences are taken before sums, because a tiny share is a difference of two cut-offs.
        taste = lines.deviations.take(cells)
        rise = (delta[self.dearer] - delta[self.cheaper]) + (taste[at] - taste[at - 1])
        self.cutoff = np.maximum(rise / self._gap, 1e-100)
        self._z = np.log(self.cutoff) / self.sigma
        # The distribution function is a step plus a signed tail, which keeps both tails exact.
        self._step, self._tail = self._z > 0, np.copysign(ndtr(-np.abs(self._z)), -self._z)

    def at(self, delta: Array) -> Envelope:
        """The same at other mean utilities."""
        return Envelope(self.market, delta, self.theta, self._lines)

    def raised_to_entry(self) -> Envelope:
        """The same with each product that does not sell raised until it is about to.

        That changes no share and no cut-off. The slopes are those of its first sales.
        """
        if not len(lost := self.lost):
            return self
        entry, raised = self.entry(lost), copy(self)
        raised.delta = self.delta + self._total(lost, np.maximum(entry.shortfall, 0.0))
        raised.in_delta = self.in_delta + entry.slope * entry.lead.T @ entry.lead
        return raised

    @cached_property
    def lost(self) -> Array:
        """The products that sell nothing, or so little that their derivatives say nothing."""
        return np.flatnonzero(self.shares[1:] < 1e-12 * self.market.shares[1:]) + 1

    @cached_property
    def shares(self) -> Array:
        """Equation (19), for every good."""
        follows = self.cheaper[1:] > 0
        step, tail = self._step.astype(float), self._tail.copy()
        step[:-1] -= self._step[1:] & follows
        tail[:-1] -= self._tail[1:] * follows
        shares = self._total(self.dearer, self._weight * np.maximum(step + tail, 0.0))
        shares[0] = self.market.weights.sum() - shares.sum()
        return shares

    @cached_property
    def surplus(self) -> float:
        """Mean utility of the best choice. It is convex in `delta`, with the shares as gradient."""
        paid = np.exp(self.sigma**2 / 2) * ndtr(self._z - self.sigma)
        return float((self._weight * self._gap) @ (self.cutoff * (self._step + self._tail) - paid))

    @property
    def money_surplus(self) -> float:
        """The mean of each consumer's utility over her own α: surplus in units of price."""
        worth = np.exp(self.sigma**2 / 2) * ndtr(self._z + self.sigma)
        return float((self._weight * self._gap) @ (self.cutoff * worth - self._step - self._tail))

    @cached_property
    def in_delta(self) -> Array:
        """The shares' derivatives in the mean utilities: the Laplacian of who borders on whom."""
        return self._laplacian(self._density / (self.cutoff * self._gap))

    @property
    def in_prices(self) -> Array:
        """At [j, k], the derivative of the share of j in the price of k."""
        return -self._laplacian(self._density / self._gap)

    def response(self, delta: Array, prices: Array, terms: Array) -> Array:
        """At [j, k], the slope of share j as the δ, price and terms of k move at these rates."""
        size, links = len(self.market), self._density / (self.cutoff * self._gap)
        tastes, matrix = self.market.traits[self.draw] * self.theta[:-1], np.zeros(size * size)
        for good, rival in ((self.dearer, self.cheaper), (self.cheaper, self.dearer)):
            gain = delta[good] - self.cutoff * prices[good] + (tastes * terms[good]).sum(axis=1)
            matrix += np.bincount(good * size + good, links * gain, size * size)
            matrix -= np.bincount(rival * size + good, links * gain, size * size)
        return matrix.reshape(size, size)

    @property
    def in_theta(self) -> Array:
        """The shares' derivatives in the parameters."""
        flows = [*(self._density / self.cutoff * self._moves), -self._density * self._z]
        return np.column_stack([self._net(flow) for flow in flows])

    def curvatures(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """The second derivatives of `multipliers @ shares`: δ by δ, δ by θ and θ by θ."""
        z, sigma, moves = self._z, self.sigma, self._moves
        scale = self._density * (multipliers[self.dearer] - multipliers[self.cheaper])
        twice = -scale * (z / sigma + 1) / self.cutoff**2
        mixed = scale * (z**2 - 1) / (sigma * self.cutoff)
        slopes = np.vstack([twice * moves, mixed])
        in_theta = np.empty((len(slopes),) * 2)
        in_theta[:-1] = moves @ slopes.T
        in_theta[-1] = np.r_[in_theta[:-1, -1], scale @ (z * (2 - z**2)) / sigma]
        across = np.column_stack([self._net(slope / self._gap) for slope in slopes])
        return self._laplacian(twice / self._gap**2), across, in_theta

    def entry(self, goods: Array) -> Entry:
        """How near some goods that are on no envelope are to selling.

        Consumers so far in a tail of α that they could not supply a good's share are passed over.
        """
        market, cells, size = self.market, self._cells, len(self.market)
        starts = np.arange(len(market.weights))[:, None] * size
        utility = self._lines.deviations + self.delta
        after = np.searchsorted(cells, starts + goods, side="right")
        cheaper = cells[after - 1] - starts
        dearer = np.append(cells, -1)[after] - starts
        dearer = np.where((dearer < 0) | (dearer >= size), cheaper, dearer)
        rise = utility.take(starts + dearer) - utility.take(starts + cheaper)
        alpha = rise / market.gaps[cheaper, dearer]
        reach = np.exp(-self.sigma * ndtri(np.minimum(market.shares[goods], 0.3)))
        inside = np.clip(alpha, 1 / reach, reach)
        if (moved := inside != alpha).any():
            # The cut-offs of a draw fall, so this key rises through all draws.
            keys = self.draw + 1 / (2 + self.cutoff)
            draws = np.nonzero(moved)[0]
            last = np.searchsorted(keys, draws + 1 / (2 + inside[moved]))
            best = np.where(
                np.append(-1, self.draw)[last] == draws, np.append(0, self.dearer)[last], 0
            )
            cheaper[moved] = dearer[moved] = best
        gap = np.where(cheaper == goods, 0.0, market.gaps[cheaper, goods])
        shortfall = utility.take(starts + cheaper) + inside * gap - utility[:, goods]
        draw = shortfall.argmin(axis=0)
        pick = draw, np.arange(len(goods))
        cheaper, dearer, alpha = cheaper[pick], dearer[pick], inside[pick]
        between = cheaper != dearer
        below, above = np.abs(market.gaps[cheaper, goods]), np.abs(market.gaps[goods, dearer])
        density = np.exp(-((np.log(alpha) / self.sigma) ** 2) / 2) / (_ROOT_TWO_PI * self.sigma)
        slope = market.weights[draw] * density / alpha * (1 / below + between / above)
        weight, each = (between * below / (below + above))[:, None], np.eye(size)
        lead = each[goods] - (1 - weight) * each[cheaper] - weight * each[dearer]
        return Entry(shortfall[pick], draw, lead, slope, alpha)

    @cached_property
    def _density(self) -> Array:
        """The consumers at each cut-off, per unit of its logarithm."""
        return np.asarray(self._weight * np.exp(-(self._z**2) / 2) / (_ROOT_TWO_PI * self.sigma))

    @cached_property
    def _moves(self) -> Array:
        """By taste and cut-off: the cut-off's derivative."""
        terms = self.market.terms.T
        differences = terms[:, self.dearer] - terms[:, self.cheaper]
        return np.asarray(self.market.traits.T[:, self.draw] * differences / self._gap)

    def _total(self, goods: Array, values: Array) -> Array:
        return np.bincount(goods, values, len(self.market)).astype(float, copy=False)

    def _net(self, flows: Array) -> Array:
        return np.asarray(self._total(self.dearer, flows) - self._total(self.cheaper, flows))

    def _laplacian(self, links: Array) -> Array:
        size = len(self.market)
        matrix = np.bincount(self._pair, -links, size * size).reshape(size, size)
        matrix = np.asarray(matrix + matrix.T, float)
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix
