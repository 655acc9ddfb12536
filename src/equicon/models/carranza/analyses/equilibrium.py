"""Equilibria of the industry under other conditions, with beliefs that come true (41)."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from equicon.errors import EquilibriumError
from equicon.models.carranza.data import Data
from equicon.models.carranza.equations.entry import expected_entry
from equicon.models.carranza.equations.industry import Industry
from equicon.models.carranza.estimation.primitives import inclusive_values
from equicon.models.carranza.spec import cost_names
from equicon.program import Array
from equicon.solvers.equilibrium.anderson import Anderson

_TOLERANCE, _MOST_STEPS = 1e-10, 300


@dataclass(frozen=True)
class Conditions:
    """What differs from the data."""

    #: How many firms are added, and the position of the leader that they are copies of.
    firms: int = 0
    like: int = 0
    #: What the introduction costs and the number of households are multiplied by.
    costs: float = 1.0
    market_size: float = 1.0


class IndustryEquilibrium:
    """The mapping Ψ of (41) for an estimated industry.

    The leaders' products since the first period are replaced by the expected introductions, which
    stay on sale for as long as the observed ones did. All other products stay as they are.
    """

    def __init__(
        self, data: Data, industry: Industry, params: Mapping[str, float], utility: Array
    ) -> None:
        self._data, self._industry = data, industry
        self._costs = {name: params[name] for name in cost_names(data.spec.seasons)}
        entrants, time = data.entrants, data.panel.markets.codes
        new, (level, slope) = entrants.age >= 0, industry.utility
        self._others = np.exp(
            inclusive_values(data, params, utility, ~new) - industry.inclusive_value
        )
        planned = level[entrants.owner, time] + slope[time] * data.chosen_quality
        periods = np.arange(len(slope))
        at_risk = np.array([(entrants.period + 1 + age < len(periods)).sum() for age in periods])
        survival = np.bincount(entrants.age[new], minlength=len(periods)) / np.maximum(at_risk, 1)
        age = periods[:, None] - periods[1:]
        #: By period and period of introduction: the chance of being on sale, times E exp(shocks).
        self._presence = (age >= 0) * survival[age] * np.exp(utility - planned)[new].mean()

    def equilibrium(self, conditions: Conditions) -> pd.DataFrame:
        """The introductions, their quality, the inclusive value and sales, at r = Ψ(r)."""
        path = self._industry.inclusive_values
        anderson, gap = Anderson(path.size), np.full(path.shape, np.nan)
        with np.errstate(all="ignore"), suppress(ValueError, OverflowError):
            for _ in range(_MOST_STEPS):
                gap = self.outcome(path, conditions)[0] - path
                if not np.abs(gap).max() > _TOLERANCE:
                    break
                step = np.clip(gap / 2, -1, 1).ravel()
                path = anderson.propose(path.ravel() + step, step).reshape(path.shape)
        if not np.abs(gap).max() <= _TOLERANCE:
            raise EquilibriumError(
                "No consistent beliefs were found for these conditions: firms may have no best "
                "quality there. Try a smaller change."
            )
        table = pd.DataFrame(self.outcome(path, conditions)[1]).iloc[1:]
        return table.set_axis(pd.Index(self._data.entrants.periods, name="period_ids"))

    def outcome(self, path: Array, conditions: Conditions) -> tuple[Array, dict[str, Array]]:
        """The inclusive values that follow if a path of them is expected, and a summary."""
        observed = self._industry
        industry = replace(observed.believing(path), size=conditions.market_size * observed.size)
        quality, chance = expected_entry(industry, self._costs, conditions.costs)
        copies = 1 + conditions.firms * (np.arange(len(quality)) == conditions.like)
        count = (copies[:, None] * self._data.entrants.attempts)[..., None] * chance
        level, slope = industry.utility
        # These run by firm, period, and the product's period of introduction and node of ξ_1.
        x = quality.reshape(len(quality), 1, -1)
        utility = (level - observed.inclusive_value)[..., None] + slope[:, None] * x
        on_sale = (self._presence[..., None] * count[:, None]).reshape(utility.shape)
        prices = industry.prices(x, industry.costs[:, None])
        liking = np.exp(industry.types.deviation(x, prices))
        new = ((on_sale * np.exp(utility))[:, :, None] @ liking).sum(axis=(0, 2)).T
        values = observed.inclusive_value + np.log(self._others + new)
        introductions = count.sum(axis=(0, 2))
        return values, {
            "introductions": np.r_[np.nan, introductions],
            "quality": np.r_[np.nan, (count * quality).sum(axis=(0, 2)) / introductions],
            "inclusive_value": values[0],
            "sales": industry.buyers.sum(axis=0),
        }
