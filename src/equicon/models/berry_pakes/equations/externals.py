"""The shares and their inverse as functions of a program, for all markets at once.

Their arguments are the mean utilities by market and product, and the parameters by market.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from equicon.errors import EquilibriumError
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.models.berry_pakes.equations.inversions import EXACT, contraction, logit_newton
from equicon.program import Array

#: The envelope last worked out in each market. The shares and their inverse keep it in common.
Latest = dict[Market, Envelope]


class Shares:
    """Equation (19), with exact first and second derivatives wherever it has them.

    With `continued`, a product that does not sell has a negative share, in proportion to how far it
    is from selling. No solution has one, but it tells a solver that strays there the way back.
    """

    def __init__(self, markets: Sequence[Market], latest: Latest, *, continued: bool) -> None:
        self._markets, self._latest, self._continued = markets, latest, continued

    def value(self, *arguments: Array) -> Array:
        shares = np.zeros(arguments[0].shape)
        for at, slots, here in self._envelopes(*arguments):
            shares[at, slots] = here.shares[1:]
            if self._continued and len(lost := here.lost):
                entry = here.entry(lost)
                shares[at, slots[lost - 1]] -= entry.slope * np.maximum(entry.shortfall, 0.0)
        return shares

    def jacobians(self, *arguments: Array) -> Sequence[Array]:
        delta, theta = arguments
        in_delta, in_theta = (np.zeros((*delta.shape, a.shape[1])) for a in (delta, theta))
        for at, slots, here in self._envelopes(delta, theta):
            own, parameters = here.in_delta.copy(), here.in_theta
            if self._continued and len(lost := here.lost):
                entry, market = here.entry(lost), here.market
                own[lost] += (lead := entry.slope[:, None] * entry.lead)
                parameters[lost, :-1] += lead @ market.terms * market.traits[entry.draw]
            in_delta[at, slots[:, None], slots], in_theta[at, slots] = own[1:, 1:], parameters[1:]
        return in_delta, in_theta

    def hessians(self, weights: Array, *arguments: Array) -> Mapping[tuple[int, int], Array]:
        delta, theta = arguments
        shapes = ((delta, delta), (delta, theta), (theta, theta))
        own, across, rest = (np.zeros((*a.shape, b.shape[1])) for a, b in shapes)
        for at, slots, here in self._envelopes(delta, theta):
            twice, mixed, rest[at] = here.curvatures(np.r_[0.0, weights[at, slots]])
            own[at, slots[:, None], slots], across[at, slots] = twice[1:, 1:], mixed[1:]
        return {(0, 0): own, (0, 1): across, (1, 1): rest}

    def _envelopes(self, deltas: Array, thetas: Array) -> Iterator[tuple[int, Array, Envelope]]:
        for at, market in enumerate(self._markets):
            delta, last = np.r_[0.0, deltas[at, market.slots]], self._latest.get(market)
            if last is None or (last.delta != delta).any() or (last.theta != thetas[at]).any():
                last = self._latest[market] = Envelope(market, delta, thetas[at])
            yield at, market.slots, last


class Inverse:
    """The mean utilities that fit the shares, from a guess. It is an update, so it has no slopes.

    Under the modified BLP model the last parameter is the logit scale. With `plain` the paper's
    own algorithm takes the place of Newton's method.
    """

    def __init__(self, data: Data, latest: Latest, *, plain: bool) -> None:
        self._data, self._latest, self._plain = data, latest, plain
        # A search comes back to the same parameters, above all from its other starts.
        self._known: dict[bytes, Array] = {}

    def value(self, *arguments: Array) -> Array:
        if (key := arguments[1].tobytes()) not in self._known:
            self._known[key] = self._solve(arguments[0].copy(), arguments[1])
        return self._known[key].copy()

    def _solve(self, deltas: Array, thetas: Array) -> Array:
        data = self._data
        name = (
            "homotopy" if self._plain and data.spec.inversion == "newton" else data.spec.inversion
        )
        for at, (market, theta) in enumerate(zip(data.markets, thetas, strict=True)):
            # The declared start is all zeros, which stands for no guess.
            guess = np.r_[0.0, deltas[at, market.slots]] if deltas[at].any() else None
            if name == "contraction":
                invert = contraction if self._plain else logit_newton
                found = invert(market, theta[:-1], float(theta[-1]), guess)
            else:
                found = EXACT[name](market, theta, guess)
            if not found.converged:
                raise EquilibriumError(self._failure(at, name, found.shares), "shares")
            deltas[at, market.slots] = found.delta[1:]
            if isinstance(found.choices, Envelope):
                self._latest[market] = found.choices
        return deltas

    def jacobians(self, *arguments: Array) -> Sequence[Array]:
        raise TypeError("an update is not differentiated")

    def hessians(self, weights: Array, *arguments: Array) -> Mapping[tuple[int, int], Array]:
        raise TypeError("an update is not differentiated")

    def _failure(self, at: int, name: str, shares: Array) -> str:
        market, panel = self._data.markets[at], self._data.panel
        errors = np.nan_to_num(np.abs(shares / market.shares - 1)[1:], nan=np.inf)
        worst = np.isin(np.arange(len(panel.table)), market.rows[errors >= errors.max() / 10])
        remedy = "use more draws, or merge or leave out those products"
        if name in ("element", "homotopy"):
            remedy = 'use inversion = "newton" with the method "mpec" or "nfxp"'
        return (
            f"the {name} inversion did not produce the shares of market {panel.markets.labels[at]}"
            f": {panel.table.rows(worst)} of {panel.table.name} missed by up to "
            f"{errors.max():.1e} of the share; {remedy}"
        )
