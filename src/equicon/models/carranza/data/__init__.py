"""The data of Carranza's model, and what rules it out on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from equicon.data.formulas.design import Design, design
from equicon.data.markets.agents import Agents
from equicon.data.memory import require_memory
from equicon.demand.consumers import CONSUMER_KEYS, TasteData
from equicon.demand.tastes import Taste
from equicon.errors import InputError, suggest
from equicon.estimation.parameters import ParameterSettings
from equicon.models.carranza.data.costs import PricingRegression
from equicon.models.carranza.data.entrants import Entrants, read_entrants
from equicon.models.carranza.spec import Spec, cost_names, line_names
from equicon.program import Array, Parameter

_HELD = {
    "I": {"pi1": 0.0, "pi3": 0.0},
    "II": {},
    "III": {"pi3": 0.0},
    "IV": {"pi1": 0.0, "pi2": -1.0, "pi3": 0.0},
}
# Where total sales say little, the objective falls for ever as π grows. So unless the user bounds
# them, π1, π2 and π3 stay this close to zero, which is far beyond the appendix's condition.
REACH = (20.0, 10.0, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Data(TasteData):
    """The products and consumers, with the pricing equation and the firms' introductions."""

    dynamic: ClassVar[bool] = True
    linear_price: ClassVar[bool] = True
    takes_pairs: ClassVar[bool] = True

    spec: Spec

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        return [*self.reservation_parameters, *super().nonlinear_parameters, *self.added_parameters]

    @cached_property
    def reservation_parameters(self) -> list[Parameter]:
        """π1, π2 and π3 of (7). π0 is zero, as it cannot be told from the constant in utility."""
        defaults = [
            Parameter("pi1", 0.0, scale=0.5, safe=0.0),
            Parameter("pi2", -0.6, upper=-0.01, scale=0.25, safe=-0.8),
            Parameter("pi3", 0.0, scale=0.05, safe=0.0),
        ]
        for at, (p, reach) in enumerate(zip(defaults, REACH, strict=True)):
            if not self.settings.restricts(p.name):
                defaults[at] = replace(p, lower=-reach, upper=min(p.upper, reach))
        return [self.settings.apply(default) for default in defaults]

    @cached_property
    def held(self) -> dict[str, float]:
        """The values that the specification gives to some parameters."""
        held = dict(_HELD[self.spec.specification if self.taste_term is not None else "I"])
        if self.spec.specification == "I":
            held |= {f"sigma[{term}]": 0.0 for term in self.random_terms.names}
        return held | _HELD[self.spec.specification]

    @cached_property
    def given_settings(self) -> ParameterSettings:
        """The user's tables as they are, with the supply side's parameters."""
        return self.settings_with()

    @cached_property
    def settings(self) -> ParameterSettings:
        """The tables for demand, with what the specification and the pricing equation fix."""
        held = dict(self.held)
        if self.spec.price_coefficient == "pricing" and not self._price_is_fixed:
            held[self.price_term.names[0]] = -1 / self.pricing.markup
        start, fixed, bounds = (
            {name: value for name, value in table.items() if name not in self.supply_names}
            for table in (self.spec.start, self.spec.fixed, self.spec.bounds)
        )
        return self.settings_with(start=start, fixed=fixed | held, bounds=bounds)

    @cached_property
    def population(self) -> Agents:
        if self.spec.specification == "I":
            return Agents.everywhere(np.ones(1), np.zeros((1, self.dimensions)))
        return super().population

    @property
    def taste_term(self) -> int | None:
        """The first term of `random` but the constant, whose sigma would do what π1 does."""
        names = self.random_terms.names
        return next((at for at, name in enumerate(names) if name != "constant"), None)

    @property
    def first_taste(self) -> Array:
        """ε of (7): each consumer's node for that term."""
        agents, at = self.population, self.taste_term
        return np.zeros(agents.weights.shape) if at is None else agents.nodes[..., at]

    @cached_property
    def hazard(self) -> Array:
        """Each period's sales, as a share of the households that have not yet bought."""
        sales, owners = self.panel.total(self.panel.shares), self.panel.owners(self.panel.staying)
        return np.asarray(sales / np.maximum(1 - owners, 1e-300))

    @property
    def start_utility(self) -> Array:
        """The mean utilities that fit the shares if consumers are identical."""
        panel, odds = self.panel, np.log(self.hazard / (1 - self.hazard))
        level = odds / -self.reservation_parameters[1].start - np.log(panel.total(panel.shares))
        return np.asarray(np.log(panel.shares) + level[panel.markets.codes] - self.start_offset)

    @cached_property
    def cost_terms(self) -> Design:
        """The characteristics on which marginal cost depends."""
        formula, key = (
            (self.spec.linear, "linear") if self.spec.costs is None else (self.spec.costs, "costs")
        )
        terms = design(self.panel.table, formula, key).without_constant()
        terms = terms.select(not priced for priced in self.involves_price(terms))
        if not terms.names or not self.panel.table.has("".join(self.price_term.names)):
            raise InputError(
                "The pricing equation (19) needs utility that is linear in price, and a "
                "characteristic that costs depend on. Set 'price' to a column, and give 'costs'."
            )
        return terms

    @cached_property
    def pricing(self) -> PricingRegression:
        """The pricing equation (19)."""
        prices = self.price_term.matrix[:, 0]
        return PricingRegression(self.panel, self.cost_terms, prices, self.clusterings)

    @property
    def chosen_quality(self) -> Array:
        """The quality of each row."""
        return self.cost_terms.matrix[:, self.cost_terms.names.index(str(self.spec.quality))]

    @cached_property
    def entrants(self) -> Entrants:
        """The introductions that the supply side explains."""
        prices = self.price_term.matrix[:, 0]
        return read_entrants(self.spec, self.panel, prices, self.chosen_quality)

    @cached_property
    def supply_names(self) -> list[str]:
        """The supply side's parameters, if it is estimated."""
        if self.spec.quality is None:
            return []
        return [*line_names(self.cost_terms.names), *cost_names(self.spec.seasons)]

    @property
    def idle_keys(self) -> dict[str, str]:
        idle = {}
        if self.spec.quality is None:
            # The simulator's firms go by all of these but the first.
            keys = ["leaders", *["attempts", "seasons", "horizon"] * (not self.truth)]
            idle = dict.fromkeys(keys, "without 'quality' no supply side is estimated")
        if self.spec.specification == "I":
            keys = [*CONSUMER_KEYS, "correlated"]
            return idle | dict.fromkeys(keys, "specification I has identical consumers")
        return super().idle_keys | idle

    def mirrored_with(self, taste: Taste) -> list[Parameter]:
        """π1 and π3 multiply ε, unless they are held at zero."""
        tied = self.reservation_parameters[::2] if taste.trait == self.taste_term else []
        return super().mirrored_with(taste) + [p for p in tied if not p.fixed or p.start]

    @property
    def _price_is_fixed(self) -> bool:
        return any(map(self.given_settings.restricts, self.price_term.names))

    def check(self) -> None:
        size = len(self.panel.table) * (self.spec.seasons + (self.spec.attempts or 0))
        require_memory(100 * size, "The supply side", "Reduce 'seasons' or 'attempts'")
        if self.spec.price_coefficient == "pricing" and self._price_is_fixed:
            raise InputError(
                "The price coefficient is both fixed or bounded and taken from the pricing "
                "equation. Leave 'price_coefficient' out to hold it at a value."
            )
        self._check_tastes()
        self._check_demand()
        self.given_settings.check([*self.parameter_names, *self.supply_names])
        for name, value in self.given_settings.fixed_values(self.held).items():
            if self.held[name] != value:
                raise InputError(
                    f"[fixed]: '{name}' is {value}, but this specification, with these random "
                    f"terms, holds it at {self.held[name]}. Use \"II\" with a term in 'random'."
                )
        super().check()
        if self.spec.quality is not None:
            self._check_supply()

    def _check_tastes(self) -> None:
        """Raise for tastes that the firms' equations do not allow for."""
        if self.spec.price_coefficient == "pricing" and not self.normal(self.price_term).names:
            raise InputError(
                "The pricing equation (19) has one price coefficient for everyone. Take the price "
                "out of 'lognormal', or leave 'price_coefficient' out."
            )
        if self.spec.quality is not None and self.amendments:
            raise InputError("Firms cannot value new products under `amends`. Leave 'quality' out.")
        agents = self.population
        by_product = agents.by_product is not None or agents.availability is not None
        if self.spec.quality is not None and (self.lognormals or by_product):
            raise InputError(
                "The firms value new products with normal tastes that are the same for all "
                "products. Leave 'quality' out, or else 'lognormal' and the agents' columns that "
                "go by product."
            )

    def _check_demand(self) -> None:
        """Raise if the market runs out of buyers, is too short, or has no positive markup."""
        panel = self.panel
        if (self.hazard >= 1).any():
            period = panel.markets.labels[int((self.hazard >= 1).argmax())]
            raise InputError(
                f"{panel.table.name}: cumulative sales exceed the market in period {period}. In "
                "this model each household buys once, so nobody is left to buy. Keep the earlier "
                "periods, raise 'market_size', or use a model with replacement: 'melnikov' or "
                "'gowrisankaran-rysman'."
            )
        if self.spec.price_coefficient == "pricing" and self.pricing.markup <= 0:
            raise InputError(
                f"The pricing equation gives a markup of {self.pricing.markup:.4g}, which is not "
                "positive. Change 'costs', or estimate the price coefficient by instruments."
            )
        free = [p.name for p in self.reservation_parameters if not p.fixed]
        if free and (periods := len(self.hazard)) <= len(free):
            raise InputError(
                f"{panel.table.name} has {periods} periods, too few to estimate {', '.join(free)} "
                f"and the level of utility from total sales: that takes at least {len(free) + 1}. "
                "Add periods, or choose a specification with fewer parameters."
            )

    def _check_supply(self) -> None:
        """Raise if the supply side cannot be estimated, whatever demand turns out to be."""
        panel, quality = self.panel, str(self.spec.quality)
        for key, terms in (("linear", self.linear_terms), ("costs", self.cost_terms)):
            if quality not in terms.names:
                raise InputError(
                    f"quality = \"{quality}\" must be a term of '{key}'. "
                    f"{suggest(quality, terms.names)}"
                )
            own = terms.uses[terms.names.index(quality)]
            for name, used in zip(terms.names, terms.uses, strict=True):
                if name != quality and used & own:
                    raise InputError(
                        f"Utility and cost must be linear in '{quality}'. Drop '{name}'."
                    )
        if len(panel.regions.labels) > 1:
            raise InputError(
                f"{panel.table.name} has several 'market_ids', but the supply side is for one "
                "market. Add the regions up, or leave 'quality' out."
            )
        panel.table.column("market_size")
        for name in line_names(self.cost_terms.names):
            if self.given_settings.restricts(name):
                raise InputError(
                    f"'{name}' comes from a regression: it cannot be fixed or bounded."
                )
        if (periods := len(self.hazard)) < (needed := max(self.spec.seasons + 2, 4)):
            raise InputError(
                f"{panel.table.name} has {periods} periods, too few for the trends and the "
                f"{self.spec.seasons} seasons of the introduction costs: that takes at least "
                f"{needed}. Add periods, or lower 'seasons'."
            )
        if np.ptp(self.entrants.quality) == 0:
            raise InputError(
                f"All new products have the same '{quality}'. Choose another 'quality'."
            )
