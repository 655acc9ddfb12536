"""The terms, nests and instruments of the first stage, and what rules out estimation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from equicon.data.formulas.design import Design, plain_columns
from equicon.data.values.identifiers import joint_codes
from equicon.demand.data import ProductData, typical
from equicon.econometrics.linear import demeaned, dependent_columns
from equicon.errors import InputError, first_few
from equicon.estimation.parameters import ParameterSettings
from equicon.models.melnikov.spec import DYNAMIC, PARAMETERS, Spec, given_dynamics
from equicon.program import Array, Parameter, Program

_ENOUGH_CLUSTERS = 30


@dataclass(frozen=True, eq=False, repr=False)
class Products(ProductData):
    """What the tables and keys give before anything is estimated."""

    dynamic: ClassVar[bool] = True
    linear_price: ClassVar[bool] = True
    corrects_for_effects: ClassVar[bool] = True

    spec: Spec

    @property
    def parameter_names(self) -> list[str]:
        return [*self.linear_terms.names, *PARAMETERS[self.spec.process], *DYNAMIC]

    @property
    def warnings(self) -> list[str]:
        note = "There is no column 'prices', so no price term. Name one in 'price', or set it to "
        return [*super().warnings, *[f'{note}"0".'] * self._lacks_prices]

    @cached_property
    def settings(self) -> ParameterSettings:
        """The user's tables, with the dynamics that are given as keys among the fixed values."""
        return self.settings_with(fixed={**self.spec.fixed, **given_dynamics(self.spec)})

    @cached_property
    def price_term(self) -> Design:
        return plain_columns(self.panel.table, ()) if self._lacks_prices else super().price_term

    @cached_property
    def nests(self) -> Array | None:
        """Each row's nest, numbered across markets, or None for a plain logit."""
        if not self.panel.table.has("nesting_ids"):
            return None
        return joint_codes(self.panel.markets.codes, self._groups("nesting_ids"))

    @cached_property
    def linear_terms(self) -> Design:
        terms, shares = super().linear_terms, self.panel.shares
        if self.nests is None:
            return terms
        within = np.log(shares / np.bincount(self.nests, shares)[self.nests])
        return terms + Design(("rho",), within[:, None], (frozenset(["shares"]),))

    @cached_property
    def effects(self) -> list[Array]:
        return [self.panel.markets.codes, *super().effects]

    @cached_property
    def clusterings(self) -> list[Array]:
        # The error in a nest's sales reaches all its products through the share within the nest.
        if self.spec.errors == "sales" and self.nests is not None and not self.spec.cluster:
            levels = self.panel.markets.codes, self.nests
            return [codes for codes in levels if codes.max() + 1 >= _ENOUGH_CLUSTERS][:1]
        return super().clusterings

    def involves_price(self, terms: Design) -> list[bool]:
        """Which terms are endogenous: those with the price, and the share within the nest."""
        pairs = zip(super().involves_price(terms), terms.uses, strict=True)
        return [priced or "shares" in used for priced, used in pairs]

    @cached_property
    def follows(self) -> Array:
        """Whether each period has one before it in its region."""
        return np.asarray(np.diff(self.panel.regions.codes, prepend=-1) == 0)

    @cached_property
    def mean_sales(self) -> float:
        """Average sales in a period."""
        return float(np.mean(self.panel.total(self.panel.shares) * self.panel.market_size))

    @cached_property
    def choice_parameters(self) -> list[Parameter]:
        """The parameters of the first stage."""
        terms = self.linear_terms
        spreads = map(typical, demeaned(terms.matrix, self.effects[:1]).T)
        defaults = [
            Parameter(name, 0.0, 0.0, 0.99, scale=0.1)
            if name == "rho"
            else Parameter(name, 0.0, scale=0.1 / spread)
            for name, spread in zip(terms.names, spreads, strict=True)
        ]
        return [self.settings.apply(default) for default in defaults]

    def check(self) -> None:
        if len(set(self.parameter_names)) < len(self.parameter_names):
            name = next(n for n in self.parameter_names if self.parameter_names.count(n) > 1)
            raise InputError(f"'{name}' is a parameter of this model. Rename the column.")
        self.settings.check(self.parameter_names)
        free = [p.name for p in self.choice_parameters if not p.fixed]
        self._check_periods()
        if self.gmm.size < len(free):
            raise InputError(
                f"There are {self.gmm.size} instruments that vary within a period for "
                f"{len(free)} coefficients ({first_few(free)}). Add columns demand_instruments0…, "
                "or name some in 'instruments'. Naming the price term there treats it as exogenous."
            )

    def check_program(self, write: Callable[[], Program]) -> None:
        """The third stage needs no instruments, so `check` has counted all that there are."""

    def _check_periods(self) -> None:
        held = {"floor", *self.spec.fixed, *given_dynamics(self.spec)}
        periods, moves = len(self.follows), int(self.follows.sum())
        fitted = moves if self.spec.participation == "first-period" else periods
        for names, count in ((DYNAMIC, fitted), (PARAMETERS[self.spec.process], moves)):
            free = [name for name in names if name not in held]
            if (needed := max(len(free) + 1, 2) - count) > 0:
                raise InputError(
                    f"{self.panel.table.name} has {periods} periods, too few to estimate "
                    f"{', '.join(free) or 'this model'}: that takes at least {periods + needed}. "
                    "Add periods, or give some of these parameters a value."
                )

    @property
    def _lacks_prices(self) -> bool:
        return self.spec.price == "prices" and not self.panel.table.has("prices")

    @cached_property
    def _instruments(self) -> tuple[Design, list[str]]:
        """The instruments, without the excluded ones that the effects make useless."""
        given, notes = super()._instruments
        sizes = np.linalg.norm(given.matrix, axis=0)
        dependent = dependent_columns(demeaned(given.matrix, self.effects), sizes)
        useless = [at for at in dependent if given.names[at] not in self.linear_terms.names]
        if useless:
            names = ", ".join(given.names[at] for at in useless)
            notes = [*notes, f"Instruments left out, as the period effects absorb them: {names}."]
        return given.select(at not in useless for at in range(len(sizes))), notes
