"""The data of nests, of marginal costs and of micro moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from equicon.data.formulas.changes import slopes
from equicon.data.formulas.design import Design, design, excluded_instruments
from equicon.data.markets.agents import read_agents
from equicon.data.values.identifiers import joint_codes
from equicon.demand.choices.surveys import MicroMoment, Separable, SurveyReader, check_entries
from equicon.demand.choices.types import TypeData
from equicon.demand.data import typical
from equicon.econometrics.gmm import Gmm, JointGmm
from equicon.errors import InputError
from equicon.program import Array, Parameter

# At the default start, a plain logit's markups are at most this share of prices.
_START_MARKUP = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceData(TypeData):
    """The data of a model that may have nests, a supply side and micro moments."""

    takes_pairs: ClassVar[bool] = True

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        rho = [] if self.nests is None else [self.rho]
        return [*super().nonlinear_parameters, *rho, *self.added_parameters]

    @property
    def searched_parameters(self) -> Sequence[Parameter]:
        return [*super().searched_parameters, *self.searched_costs]

    @property
    def parameter_names(self) -> list[str]:
        return [*super().parameter_names, *self.cost_terms.names]

    @property
    def updates_first_weights(self) -> bool:
        return bool(self.spec.initial_update or self.micro_moments)

    @property
    def _extra_moments(self) -> int:
        return len(self.micro_moments)

    def check(self) -> None:
        super().check()
        if self.micro_moments:
            _ = self.micro_values, self.micro_units

    @cached_property
    def nests(self) -> Array | None:
        """Each row's nest, numbered across all markets, if there are nests."""
        if self.spec.nests is None:
            return None
        nests = joint_codes(self.panel.markets.codes, self._groups(self.spec.nests, "nests"))
        if nests.max() + 1 == len(nests):
            raise InputError(
                f'{self.panel.table.name}: nests = "{self.spec.nests}" gives every product a nest '
                "of its own, so 'rho' would change nothing. Name a column that groups products."
            )
        return nests

    @cached_property
    def rho(self) -> Parameter:
        """The correlation within a nest. It stays in [0, 0.99] unless the user bounds it."""
        lower, upper = (-np.inf, 0.999) if self.settings.restricts("rho") else (0.0, 0.99)
        return self.settings.apply(Parameter("rho", 0.3, lower, upper, scale=0.25, safe=0.1))

    @property
    def within_shares(self) -> Array:
        """Each row's share of its nest's sales."""
        assert self.nests is not None
        return np.asarray(
            self.panel.shares / np.bincount(self.nests, self.panel.shares)[self.nests]
        )

    @property
    def start_offset(self) -> Array:
        nesting = 0.0 if self.nests is None else self.rho.start * np.log(self.within_shares)
        return np.asarray(super().start_offset + nesting)

    @cached_property
    def firms(self) -> Array | None:
        """Each row's firm, if the model has a supply side."""
        if self.spec.costs is None:
            return None
        if not self.panel.table.has("firm_ids"):
            raise InputError(
                f"{self.panel.table.name} has no column 'firm_ids', which 'costs' needs in order "
                "to know who sets each price. Add it, or name it under [columns]."
            )
        return self.panel.table.ids("firm_ids").codes

    @cached_property
    def cost_terms(self) -> Design:
        """The terms of marginal cost, or of its log, under the names of their coefficients."""
        terms = design(self.panel.table, self.spec.costs or "0", "costs")
        return replace(terms, names=tuple(f"cost[{name}]" for name in terms.names))

    @cached_property
    def searched_costs(self) -> list[Parameter]:
        """The coefficients of cost that are fixed or bounded, and so are not concentrated out."""
        terms = self.cost_terms.select(map(self.settings.restricts, self.cost_terms.names))
        return [
            self.settings.apply(Parameter(name, 0.0, scale=self.cost_unit / typical(values)))
            for name, values in zip(terms.names, terms.matrix.T, strict=True)
        ]

    @property
    def prices(self) -> Array:
        """The prices that firms set."""
        return self.panel.table.numbers(self.price_column)

    @property
    def price_unit(self) -> float:
        """The power of two nearest a typical price. The program's markups are in this unit."""
        return float(2.0 ** np.round(np.log2(typical(self.prices))))

    @property
    def cost_unit(self) -> float:
        """A typical size of what the terms of cost explain."""
        return 1.0 if self.spec.log_costs else self.price_unit

    @property
    def common_price_terms(self) -> Design:
        """The terms through which price enters utility with one coefficient for everyone."""
        terms = self.linear_terms if self.linear_price else self.normal(self.price_term)
        return terms.select(self.involves_price(terms))

    @cached_property
    def is_searched(self) -> list[bool]:
        """Markups depend on the price coefficients, so with a supply side those are searched."""
        priced = self.involves_price(self.linear_terms)
        pairs = zip(super().is_searched, priced, strict=True)
        return [fixed or (price and self.firms is not None) for fixed, price in pairs]

    def _linear_default(self, name: str, values: Array) -> Parameter:
        default = super()._linear_default(name, values)
        if self.firms is None or name not in self.price_term.names:
            return default
        size = self._price_sensitivity
        return replace(default, start=-size, scale=size / 4, safe=-2 * size)

    def _lognormal_size(self, term: int) -> float:
        is_price = self.random_terms.names[term] in self.price_term.names
        supplied = is_price and self.firms is not None
        return self._price_sensitivity if supplied else super()._lognormal_size(term)

    @property
    def _price_sensitivity(self) -> float:
        """Minus a plain logit's price coefficient, or more if that would make costs negative."""
        assert self.firms is not None
        panel, owners = self.panel, joint_codes(self.panel.markets.codes, self.firms)
        slope = slopes(self.price_term, panel.table, self.price_column).matrix[:, 0]
        elasticity = np.abs(slope * self.prices) * (1 - np.bincount(owners, panel.shares)[owners])
        least = np.quantile(elasticity[elasticity > 0], 0.0 if self.spec.log_costs else 0.5)
        logit = self.logit_coefficient(self.price_term.names[0])
        return max(-logit, float(1 / (_START_MARKUP * least)))

    @property
    def warnings(self) -> list[str]:
        of_supply = [] if self.firms is None else self._invalid(self.cost_instruments)
        return [*super().warnings, *of_supply]

    @property
    def _all_terms(self) -> Design:
        return super()._all_terms + self.cost_terms

    @property
    def exogenous_costs(self) -> Design:
        """The terms of cost that are their own instruments. Those of sales or prices are not."""
        terms, sales = self.cost_terms, self.sales_columns
        pairs = zip(self.is_endogenous(terms), terms.uses, strict=True)
        return terms.select(not (endogenous or used & sales) for endogenous, used in pairs)

    @cached_property
    def cost_instruments(self) -> Design:
        """Those terms, and the excluded instruments of supply."""
        key, formula = "supply_instruments", self.spec.supply_instruments
        own, given = self.exogenous_costs, excluded_instruments(self.panel.table, formula, key, key)
        return own + given.select(f"cost[{name}]" not in own.names for name in given.names)

    @cached_property
    def joint_gmm(self) -> Gmm:
        if self.firms is None:
            return self.gmm
        self._check_supply()
        terms = self.cost_terms
        free = terms.select(not self.settings.restricts(name) for name in terms.names)
        if len(self.cost_instruments.names) < len(free.names):
            raise InputError(
                "Some terms of 'costs' are endogenous, and have no instruments. Add columns "
                "supply_instruments0…, or name others in 'supply_instruments'."
            )
        return JointGmm(self.gmm, Gmm(free, self.cost_instruments))

    @property
    def first_weights(self) -> Array:
        """Costs count as in PyBLP. In a dynamic model they are, like ξ, free of their units."""
        size = self.joint_gmm.size - self.gmm.size
        costs = np.full(size, 1 / self.cost_unit if size and self.dynamic else 1.0)
        return np.diag(np.r_[np.diag(super().first_weights), costs])

    def _check_supply(self) -> None:
        if not self.price_term.names:
            raise InputError("'costs' needs a price in utility. Name its term in 'price'.")
        if self.spec.log_costs:
            remedy = "Leave 'log_costs' out, or correct the price."
            self.panel.table.refuse(self.prices <= 0, self.price_column, "is not positive", remedy)
        lasting = self.linear_terms.select(self.involves_price(self.linear_terms)).names
        if lasting and not self.linear_price:
            raise InputError(
                f"With 'costs', the price is paid once, but '{lasting[0]}' in 'linear' would give "
                "utility in every period. Take it out."
            )

    @cached_property
    def micro_moments(self) -> list[MicroMoment]:
        """What surveys measured."""
        check_entries(entries := self.spec.micro_moments or [])
        reader = SurveyReader(self.panel, self.tables.get("agents"), self._demographic)
        moments = [reader.moment(entry, at) for at, entry in enumerate(entries, 1)]
        if self.dynamic and any((m.mean * m.given).has_second_choice for m in moments):
            raise InputError("A micro moment on second choices needs the model 'blp'.")
        return moments

    @cached_property
    def micro_values(self) -> Array:
        """The surveyed means: each moment's `value`, or the table `micro_values`."""
        given = [entry.get("value") for entry in self.spec.micro_moments or []]
        if (table := self.tables.get("micro_values")) is None:
            if None in given:
                raise InputError(f"Micro moment {given.index(None) + 1} needs the key 'value'.")
            return np.array(given, float)
        if set(given) != {None}:
            table.note("it takes the place of each 'value' in [[micro_moments]]. Leave those out.")
        if len(table) != len(given):
            raise InputError(
                f"{table.name} has {len(table)} rows for {len(given)} micro moments. Give one "
                "'value' for each, in their order."
            )
        return table.numbers("value")

    @cached_property
    def micro_sizes(self) -> Array:
        """How many would meet each moment's condition, if all consumers chose alike."""
        sizes = np.array([self._plain_sum(moment.given) for moment in self.micro_moments])
        if (sizes <= 0).any():
            at = int(sizes.argmin())
            raise InputError(
                f"Micro moment {at + 1} ({self.micro_moments[at].name}): no consumer can meet its "
                "condition. Correct 'given' or 'sampled'."
            )
        return sizes

    @cached_property
    def micro_units(self) -> Array:
        """The standard deviation of what each moment measures, if all consumers chose alike."""
        units: list[float] = []
        for moment, size in zip(self.micro_moments, self.micro_sizes, strict=True):
            mean = self._plain_sum(moment.given * moment.mean) / size
            square = self._plain_sum(moment.given * moment.mean * moment.mean) / size
            if square - mean**2 <= 1e-12 * square:
                raise InputError(
                    f"Micro moment {len(units) + 1} ({moment.name}) is the same for all who meet "
                    "its condition, so it says nothing. Take it out."
                )
            units.append((square - mean**2) ** 0.5)
        return np.array(units)

    def _plain_sum(self, function: Separable) -> float:
        """A function's sum if every consumer's two choices had the observed shares as chances."""
        panel, weights = self.panel, self.population.weights
        if self.dynamic and len(weights) > 1:
            weights = weights[panel.regions.codes]

        def mean(values: Array) -> Array:
            values = np.broadcast_to(values, len(panel.shares) + 1)
            return np.asarray(values[-1] + panel.total(panel.shares * (values[:-1] - values[-1])))

        parts = ((weights * a).sum(axis=1) * mean(b) * mean(c) for a, b, c in function.terms)
        return float(sum(part.sum() for part in parts))

    def _demographic(self, name: str) -> Array:
        """A column of the agents, by market and consumer."""
        found = read_agents(self.tables["agents"], self.panel, [], f"0 + `{name}`").demographics
        copies = self.population.weights.shape[1] // found.shape[1]
        values = np.repeat(found[..., 0], copies, axis=1)
        return values if len(values) == 1 else values[self.panel.regions.codes]
