"""The data of the pure characteristics model: its markets, consumers and parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import exp
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from equicon.demand.consumers import CONSUMER_KEYS, TasteData
from equicon.demand.data import typical
from equicon.demand.tastes import Taste
from equicon.errors import InputError
from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.spec import Spec
from equicon.program import Array, Parameter

# A share is a difference of two cut-offs. Below this, rounding takes most of its digits.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Data(TasteData):
    """Independent markets, in which price sensitivity is lognormal with a median of one."""

    keeps_all_markets: ClassVar[bool] = True

    spec: Spec

    @property
    def exact(self) -> bool:
        """Whether this is the pure model, and not the modified BLP model with its logit errors."""
        return self.spec.inversion != "contraction"

    @cached_property
    def prices(self) -> Array:
        """The price term."""
        if not self.price_term.names:
            raise InputError("The pure characteristics model needs a price: name it in 'price'.")
        return self.price_term.matrix[:, 0]

    @cached_property
    def outcome_scale(self) -> float:
        """Utility is in units of price. This is the power of two nearest the median price."""
        return float(2.0 ** np.round(np.log2(np.median(self.prices))))

    @property
    def smoothing(self) -> float:
        """The logit scale of the algebraic form."""
        return 30 / self.outcome_scale

    @cached_property
    def tastes(self) -> list[Taste]:
        """The horizontal tastes. Price has its lognormal coefficient, in `random` or not."""
        price = {
            at for at, name in enumerate(self.random_terms.names) if name in self.price_term.names
        }
        return [taste for taste in super().tastes if not {taste.term, taste.trait} & price]

    @cached_property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        own = [
            Parameter(f"sigma[{self.price_term.names[0]}]", 0.75, 0.01, 10.0, scale=0.5, safe=1.0)
        ]
        if not self.exact:
            unit, given = 1 / self.outcome_scale, self.spec.logit_scale
            # The pure model lies at infinity, so by default the search has to stop somewhere.
            most = np.inf if self.settings.restricts("logit_scale") or given else 100 * unit
            least = min(1e-3 * unit, given or np.inf)
            own += [
                Parameter("logit_scale", given or 10 * unit, least, most, bool(given), 8 * unit)
            ]
        return [*super().nonlinear_parameters, *map(self.settings.apply, own)]

    @property
    def price_sigma(self) -> Parameter:
        """The standard deviation of log price sensitivity."""
        return self.nonlinear_parameters[len(self.tastes)]

    @cached_property
    def taste_terms(self) -> Array:
        """By row and taste: the characteristic that the taste is for."""
        return self.random_terms.matrix[:, [taste.term for taste in self.tastes]]

    @cached_property
    def markets(self) -> list[Market]:
        """Each market, with its draws. Draws that are the same in every taste are merged."""
        agents, codes, draws = self.population, self.panel.markets.codes, []
        traits = agents.traits[..., [t.trait for t in self.tastes]]
        for own, weights in zip(traits, agents.weights, strict=True):
            distinct, kind = np.unique(own[weights != 0], axis=0, return_inverse=True)
            draws.append((distinct, np.bincount(kind.ravel(), weights[weights != 0])))
        columns = self.prices, self.panel.shares, self.taste_terms
        return [
            Market.of(np.flatnonzero(codes == at), *columns, *draws[at % len(draws)])
            for at in range(len(self.panel.markets.labels))
        ]

    @property
    def warnings(self) -> list[str]:
        notes, table = super().warnings, self.panel.table
        if left_out := table.frame.attrs.get("left_out"):
            notes.append(
                f"The simulation left out {left_out} products whose shares were below "
                "'least_share'."
            )
        varies = np.array([not t.parameter.fixed or t.parameter.start for t in self.tastes], bool)
        twins = [rows for market in self.markets for rows in market.twins(varies)]
        if twins and self.exact:
            named = [table.rows(np.isin(np.arange(len(table)), rows)) for rows in twins[:3]]
            notes.append(
                "Groups of products with the same price and the same terms of 'random': "
                f"{len(twins)} ({'; '.join(named + ['and more'] * (len(twins) > 3))}). With no "
                "logit error, each group is one good. Its members get the same mean utility, and "
                "each keeps its own row and its own ξ. They are perfect substitutes: to tell them "
                "apart, add to 'random' a term in which they differ."
            )
        return notes

    @property
    def idle_keys(self) -> dict[str, str]:
        if self.tastes or not self.exact:
            return super().idle_keys
        return dict.fromkeys(CONSUMER_KEYS, "with no taste but that for price, shares are exact")

    def _taste_scale(self, term: int) -> float:
        # Where few buy, those who do have a low α, and utility is that much less than price.
        inside = min(0.5, self.panel.shares.sum() / len(self.panel.markets.labels))
        utility = exp(NormalDist().inv_cdf(inside)) * self.outcome_scale
        return utility / typical(self.random_terms.matrix[:, term])

    def check(self) -> None:
        table, prices = self.panel.table, self.prices
        price = self.price_term.names[0]
        remedy = "Utility falls by α times the price, so give it in levels, above zero."
        table.refuse(prices <= 0, price, "is not positive", remedy)
        if self.spec.demographics is not None and price in self.random_terms.names:
            raise InputError(
                "Price sensitivity is lognormal, and demographics do not shift it. Take "
                f"'{price}' out of 'random': it keeps its sigma."
            )
        if "agents" in self.tables and (agents := self.tables["agents"]).has("weights"):
            remedy = "Shares must rise with mean utility: use a rule with positive weights."
            agents.refuse(agents.numbers("weights") < 0, "weights", "is negative", remedy)
        super().check()
        for label, market in zip(self.panel.markets.labels, self.markets, strict=True):
            if market.shares[0] <= 0:
                table.refuse(
                    np.isin(np.arange(len(table)), market.rows),
                    "shares",
                    f"sums to {market.shares[1:].sum():.6g} in market {label}, which the draws "
                    f"cannot produce with weights that sum to {market.weights.sum():.6g},",
                    "Rescale the agents' weights to sum to one.",
                )
        table.refuse(
            (self.panel.shares < _LEAST_SHARE) & self.exact,
            "shares",
            f"is below {_LEAST_SHARE:g}, which the draws cannot produce within rounding,",
            "Leave those products out, or merge each with its closest rival.",
        )
