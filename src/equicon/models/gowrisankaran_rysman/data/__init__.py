"""The periods, seasons, survey and parameters of a market for durable goods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from equicon.data.formulas.design import Design
from equicon.data.markets.panel import Panel
from equicon.demand.choices.data import ChoiceData
from equicon.econometrics.linear import winsorised
from equicon.errors import InputError
from equicon.models.gowrisankaran_rysman.data.seasons import Seasons, adjusted, read_seasons
from equicon.models.gowrisankaran_rysman.data.starts import price_coefficient
from equicon.models.gowrisankaran_rysman.data.survey import Survey, read_survey
from equicon.models.gowrisankaran_rysman.spec import Spec
from equicon.program import Array, Parameter

#: The name of the crowding term.
CROWDING = "log(products)"

# The nodes in the good held suit a mean price that costs this much utility beyond the log number
# of products.
_USUAL_COST = 11.0
_LEAST_PERIODS = {"ar1": 4, "products": 6, "perfect-foresight": 1}


@dataclass(frozen=True, eq=False, repr=False)
class Data(ChoiceData):
    """Periods that follow one another, in one region or several."""

    dynamic: ClassVar[bool] = True

    spec: Spec

    @cached_property
    def panel(self) -> Panel:
        """The periods and shares, seasonally adjusted if that is asked for."""
        panel = super().panel
        return (
            adjusted(panel, read_seasons(panel)) if self.spec.seasonality == "adjusted" else panel
        )

    @cached_property
    def seasons(self) -> Seasons:
        """The season of each period."""
        return read_seasons(self.panel)

    @cached_property
    def ownership_survey(self) -> Survey | None:
        """The table `survey`."""
        return read_survey(self.tables["survey"], self.panel) if "survey" in self.tables else None

    @cached_property
    def linear_terms(self) -> Design:
        """The characteristics, and the crowding term if there is one."""
        terms, periods = super().linear_terms, self.panel.markets.codes
        log_count = np.log(np.bincount(periods))[periods, None]
        return (
            terms + Design((CROWDING,), log_count, (frozenset(),)) if self.spec.crowding else terms
        )

    @property
    def outcome_scale(self) -> float:
        """The utility per period of one unit of lifetime utility."""
        return 1 - self.spec.discount * (1 - self.spec.breakdown)

    @cached_property
    def price_parameter(self) -> Parameter:
        """The price coefficient. Its level matters here, so it is not a linear parameter."""
        name, price = self.price_term.names[0], self.price_term.matrix[:, 0]
        given = self.linear_terms.matrix, self._instruments[0].matrix, self.replacers
        return self.settings.apply(price_coefficient(name, self.panel, price, *given))

    @cached_property
    def owners(self) -> Array:
        """The share of households that own the good as each period begins, if none buys twice."""
        return self.panel.owners(self.survival, self.spec.initial_ownership)

    @property
    def replacers(self) -> Array:
        """The share of households that could replace a good in each period, by that count."""
        return self.owners * self.spec.repurchase

    @cached_property
    def season_parameters(self) -> list[Parameter]:
        """The effect of each season but the first, if they are estimated."""
        labels = self.seasons.labels[1:] if self.spec.seasonality == "effects" else []
        return [self.settings.apply(Parameter(f"season[{s}]", 0.0, safe=0.0)) for s in labels]

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        price = [self.price_parameter] if self.normal(self.price_term).names else []
        return [
            *price,
            *super().nonlinear_parameters,
            *self.season_parameters,
        ]

    def _lognormal_size(self, term: int) -> float:
        is_price = self.random_terms.names[term] in self.price_term.names
        return abs(self.price_parameter.start) if is_price else self._taste_scale(term)

    @property
    def start_offset(self) -> Array:
        price = self.normal(self.price_term).matrix.sum(axis=1)
        return np.asarray(super().start_offset + self.price_parameter.start * price)

    @property
    def _start_medians(self) -> Array:
        one_off = self.involves_price(self.random_terms)
        return np.asarray(super()._start_medians / np.where(one_off, 1.0, self.outcome_scale))

    @cached_property
    def survival(self) -> Array:
        """For each period, the share of last period's holdings per household that is left.

        Newcomers own nothing, so growth dilutes holdings. Leavers are like everyone else.
        """
        return (1 - self.spec.breakdown) * self.panel.staying

    @cached_property
    def holding_count(self) -> int:
        """The number of nodes in the good held. It does not depend on the start."""
        if not self.spec.repurchase:
            return 1
        shares, price = self.panel.shares, self.price_term.matrix[:, 0]
        mean, width = np.average(price, weights=shares), winsorised(price).std()
        cost = np.log(np.bincount(self.panel.markets.codes).mean()) + _USUAL_COST
        spread = np.std(
            np.log(shares) + price * (cost / mean if mean > width else 1 / (width or 1))
        )
        return self.spec.holding_nodes or int(np.clip(round(4.5 + 1.6 * spread), 6, 20))

    def finer(self) -> Data:
        """The data after one of their `refinements`: half as many nodes more, half as far again."""
        spec = self.spec
        return self.replace(
            holding_nodes=max(3, self.holding_count * 3 // 2),
            value_nodes=max(spec.value_nodes, Spec.value_nodes) * 3 // 2,
            shock_nodes=spec.shock_nodes + 2,
            # The value of waiting is convex in the reach: a short one hides its own error.
            value_reach=max(spec.value_reach, Spec.value_reach) * 1.5,
            refinements=max(spec.refinements - 1, 0),
        )

    @cached_property
    def _instruments(self) -> tuple[Design, list[str]]:
        given, notes = super()._instruments
        if names := tuple(parameter.name for parameter in self.season_parameters):
            dummies = self.seasons.dummies[self.panel.markets.codes, 1:]
            given += Design(names, dummies, (frozenset(),) * len(names))
        return given, notes

    @property
    def _extra_moments(self) -> int:
        changes = len(self.ownership_survey.contrasts) if self.ownership_survey else 0
        return super()._extra_moments + changes

    def _taste_scale(self, term: int) -> float:
        one_off = self.involves_price(self.random_terms)[term]
        return super()._taste_scale(term) * (1.0 if one_off else self.outcome_scale)

    def check(self) -> None:
        if not self.price_term.names:
            raise InputError("'price' needs a term, such as \"log(prices)\".")
        self._check_beliefs()
        self._check_history()
        super().check()

    def _check_beliefs(self) -> None:
        panel, regions = self.panel, self.panel.regions
        least = _LEAST_PERIODS[self.spec.process] + len(self.season_parameters)
        counts = np.bincount(panel.markets.codes)
        for at, label in enumerate(regions.labels):
            own = counts[regions.codes == at]
            where = f" in market {label}" * (len(regions.labels) > 1)
            if len(own) < least:
                raise InputError(
                    f"{panel.table.name}: 'period_ids' has only {len(own)} periods{where}. Beliefs "
                    f"are a regression on the last period, which needs at least {least}. Add "
                    "periods, or use the model 'blp'."
                )
            if self.spec.process == "products" and not np.ptp(own[:-1]):
                raise InputError(
                    f"{panel.table.name}: the number of products never changes{where} before the "
                    'last period, so it predicts nothing. Use process = "ar1".'
                )

    def _check_history(self) -> None:
        panel = self.panel
        full = np.flatnonzero(self.owners + panel.total(panel.shares) >= 1)
        if len(full) and not self.spec.repurchase:
            raise InputError(
                f"{panel.table.name}: cumulative sales exceed the market by period "
                f"{panel.markets.labels[full[0]]}, which cannot happen if nobody buys twice. Set "
                "repurchase = true, raise 'breakdown' or the market size, or lower "
                "'initial_ownership'."
            )
