"""Equilibria of the industry under other conditions, with beliefs that come true (41)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from equicon.errors import EquilibriumError
from equicon.models.carranza.industry import Industry, remaining
from equicon.models.carranza.introductions import expected_entry
from equicon.program import Array

if TYPE_CHECKING:
    from equicon.models.carranza.model import Carranza

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Conditions:
    """What differs from the data."""

    #: How many firms are added, and the position of the leader that they are copies of.
    firms: int = 0
    like: int = 0
    #: What the introduction costs and the number of households are multiplied by.
    costs: float = 1.0
    market_size: float = 1.0


class Market:
    """The mapping Ψ of (41) for an estimated industry.

    The leaders' products since the first period are replaced by the expected introductions, which
    stay on sale for as long as the observed ones did. All other products stay as they are.
    """

    def __init__(
        self, model: Carranza, industry: Industry, costs: Mapping[str, float], utility: Array
    ) -> None:
        self._model, self._industry, self._costs = model, industry, costs
        record, time = model.record, model.panel.markets.codes
        new, (level, slope) = record.age >= 0, industry.utility
        self._others = model.panel.total(~new * np.exp(utility - industry.inclusive_value[time]))
        planned = level[record.owner, time] + slope[time] * model.chosen_quality
        periods = np.arange(len(slope))
        at_risk = np.array([(record.period + 1 + age < len(periods)).sum() for age in periods])
        survival = np.bincount(record.age[new], minlength=len(periods)) / np.maximum(at_risk, 1)
        age = periods[:, None] - periods[1:]
        #: By period and period of introduction: the chance of being on sale, times E exp(shocks).
        self._presence = (age >= 0) * survival[age] * np.exp(utility - planned)[new].mean()

    def equilibrium(self, conditions: Conditions) -> pd.DataFrame:
        """The introductions, their quality, the inclusive value and sales, at r = Ψ(r)."""
        from scipy.optimize import root

        def gap(path: Array) -> Array:
            return np.asarray(self.outcome(path, conditions)["inclusive_value"] - path)

        path = self._industry.inclusive_value
        with np.errstate(all="ignore"):
            try:
                for _ in range(10):
                    path = path + np.clip(gap(path) / 2, -1, 1)
                path = root(gap, path, tol=1e-13).x
                error = float(np.abs(gap(path)).max())
            except np.linalg.LinAlgError:
                error = np.nan
        if not error <= _TOLERANCE:
            raise EquilibriumError(
                "No consistent beliefs were found for these conditions: firms may have no best "
                "quality there. Try a smaller change."
            )
        table = pd.DataFrame(self.outcome(path, conditions)).iloc[1:]
        return table.set_axis(pd.Index(self._model.record.periods, name="period_ids"))

    def outcome(self, path: Array, conditions: Conditions) -> dict[str, Array]:
        """What happens in each period if firms and consumers expect a path of inclusive values."""
        model, observed = self._model, self._industry
        odds = model.hazard / (1 - model.hazard)
        hazard = 1 / (1 + np.exp(observed.pi2 * (path - observed.inclusive_value)) / odds)
        active = remaining(hazard, conditions.market_size * model.panel.market_size, model.horizon)
        industry = observed.believing(path, active)
        quality, chance = expected_entry(industry, self._costs, conditions.costs)
        copies = 1 + conditions.firms * (np.arange(len(quality)) == conditions.like)
        count = (copies[:, None] * model.record.attempts)[..., None] * chance
        level, slope = industry.utility
        utility = (level - observed.inclusive_value).T[..., None, None]
        utility = utility + slope[:, None, None, None] * quality
        new = np.einsum("ts,bsn,tbsn->t", self._presence, count, np.exp(utility))
        introductions = count.sum(axis=(0, 2))
        return {
            "introductions": np.r_[np.nan, introductions],
            "quality": np.r_[np.nan, (count * quality).sum(axis=(0, 2)) / introductions],
            "inclusive_value": observed.inclusive_value + np.log(self._others + new),
            "sales": active[: len(hazard)] * hazard,
        }
