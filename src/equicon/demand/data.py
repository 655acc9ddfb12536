"""The markets, terms and instruments of a model that is estimated by GMM on market shares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from equicon.data.formulas.design import Design, design, excluded_instruments
from equicon.data.formulas.groups import groups
from equicon.data.markets.panel import Panel, read_panel
from equicon.demand.spec import ProductSpec
from equicon.demand.spec_warnings import (
    default_discount,
    ids_as_numbers,
    invalid_instrument,
    second_prices,
)
from equicon.econometrics.gmm import Gmm
from equicon.econometrics.instruments import built_instruments
from equicon.econometrics.linear import demeaned, dependent_columns, winsorised
from equicon.errors import InputError, first_few, suggest
from equicon.estimation.data import BaseData
from equicon.estimation.equation_checks import equalities
from equicon.program import Array, Parameter, Program

_FEWEST_CLUSTERS = 5


@dataclass(frozen=True, eq=False, repr=False)
class ProductData(BaseData):
    """The data of a model of market shares."""

    #: Whether markets follow one another in time.
    dynamic: ClassVar[bool] = False
    #: Whether the price coefficient is one of the linear parameters.
    linear_price: ClassVar[bool] = False
    #: Whether the standard errors allow for the degrees of freedom that absorbed effects cost.
    corrects_for_effects: ClassVar[bool] = False

    spec: ProductSpec

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        """The parameters of the equations."""
        raise NotImplementedError

    @property
    def outcome_scale(self) -> float:
        """The size of the outcome's units. The first step is solved in units free of it."""
        return 1.0

    @property
    def searched_parameters(self) -> Sequence[Parameter]:
        """All parameters of the program, which are those that are not concentrated out."""
        return [*self.searched_linear, *self.nonlinear_parameters]

    @property
    def parameter_names(self) -> list[str]:
        """All parameters, in the order of the report."""
        return [*self.linear_terms.names, *(p.name for p in self.nonlinear_parameters)]

    @cached_property
    def panel(self) -> Panel:
        """The markets and shares."""
        return read_panel(self.tables["products"], dynamic=self.dynamic)

    @cached_property
    def price_term(self) -> Design:
        """The price term, or no term if `price` is "0"."""
        table = self.panel.table
        if self._has_default_price and not table.has("prices"):
            none = ' For a model without a price, set price = "0".' * self.linear_price
            raise InputError(
                f"{table.name} has no column 'prices'. {suggest('prices', table.frame.columns)} If "
                'it goes by another name, say so under [columns]: prices = "its name".' + none
            )
        term = design(table, self.spec.price, "price").without_constant()
        if len(term.names) > 1:
            raise InputError(
                f'price = "{self.spec.price}" must be one term, such as "log(prices)".'
            )
        return term

    @property
    def price_columns(self) -> frozenset[str]:
        """The columns that the price term reads. Beside `prices`, any other is a characteristic."""
        used = frozenset[str]().union(*self.price_term.uses)
        return used & {"prices"} or used

    @property
    def price_column(self) -> str:
        """The column that the price term is a function of."""
        if len(self.price_columns) != 1:
            raise InputError(
                f"This needs a price term of one column, or 'prices', but price = "
                f'"{self.spec.price}".'
            )
        return min(self.price_columns)

    @cached_property
    def linear_terms(self) -> Design:
        """The terms whose coefficients enter ξ linearly."""
        terms = design(self.panel.table, self.spec.linear, "linear")
        if repeated := set(terms.names) & set(self.price_term.names):
            raise InputError(f"'{repeated.pop()}' is the price term: take it out of 'linear'.")
        if self.linear_price and self._spans_price(terms):
            # Beside the price term, the price coefficients of groups are those against the first.
            both = design(self.panel.table, f"{self.spec.price} + {self.spec.linear}", "linear")
            terms = both.select(name not in self.price_term.names for name in both.names)
        terms = terms.without_constant() if self.effects else terms
        return terms + self.price_term if self.linear_price else terms

    @cached_property
    def effects(self) -> list[Array]:
        """Each row's group, for each absorbed effect. `a:b` is an effect for each pair."""
        terms = self.spec.absorb.split("+") if self.spec.absorb else []
        return [self._groups(term, "absorb") for term in terms]

    @cached_property
    def clusterings(self) -> list[Array]:
        """Each row's cluster, for each way in which errors are clustered."""
        terms = self.spec.cluster.split("+") if self.spec.cluster else []
        if len(terms) > 2:
            raise InputError(f'cluster = "{self.spec.cluster}": name one column, or two.')
        return [self._groups(term, "cluster") for term in terms]

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, if errors are clustered, for whatever needs independent clusters."""
        if len(self.clusterings) > 1:
            raise InputError(
                f'With cluster = "{self.spec.cluster}" no two clusters are independent, as this '
                "needs them to be. Cluster by one column."
            )
        return next(iter(self.clusterings), None)

    @property
    def _has_default_price(self) -> bool:
        return self.spec.price == type(self.spec).price

    def _spans_price(self, terms: Design) -> bool:
        """Whether the terms give each category a price coefficient, as `C(region):prices` does."""
        by_group = terms.select(
            any(factor.categorical for factor in factors) for factors in terms.factors
        )
        if not (by_group.names and self.price_term.names):
            return False
        return len(by_group.names) in dependent_columns((by_group + self.price_term).matrix)

    @cached_property
    def _named_endogenous(self) -> Design:
        return design(self.panel.table, self.spec.endogenous or "0", "endogenous")

    def _has_endogenous(self, used: frozenset[str]) -> bool:
        """Whether some columns include all those of a term of `endogenous`."""
        return any(columns <= used for columns in self._named_endogenous.uses if columns)

    @property
    def sales_columns(self) -> set[str | None]:
        """The columns that hold sales, as the table spells them."""
        return {self.panel.table.header(name) for name in ("shares", "quantities")}

    def involves_price(self, terms: Design) -> list[bool]:
        """Which terms are functions of the price column, and so endogenous."""
        read = frozenset[str]().union(*self.price_term.uses, *terms.uses)
        self.panel.table.refuse_two_names("prices", read)
        return [bool(used & self.price_columns) for used in terms.uses]

    def is_endogenous(self, terms: Design) -> list[bool]:
        """Which terms use the price, or all the columns of a term of `endogenous`."""
        return [
            priced or self._has_endogenous(used)
            for priced, used in zip(self.involves_price(terms), terms.uses, strict=True)
        ]

    @cached_property
    def gmm(self) -> Gmm:
        """The regression that leaves ξ."""
        free = self.linear_terms.select(not searched for searched in self.is_searched)
        return Gmm(free, self._instruments[0], self.effects, self.clusterings, self._effects_name)

    @property
    def joint_gmm(self) -> Gmm:
        """That regression together with the one of marginal cost, if there is a supply side."""
        return self.gmm

    @property
    def updates_first_weights(self) -> bool:
        """Whether the first step's weights are the efficient ones at the start."""
        return False

    @property
    def warnings(self) -> list[str]:
        table, terms, price = self.panel.table, self.linear_terms, self.price_term
        found = [*super().warnings, *self._instruments[1], *ids_as_numbers(self._all_terms)]
        if self._has_default_price:
            priced = terms.select(self.involves_price(terms))
            others = priced.select(name not in price.names for name in priced.names)
            found += second_prices(others, self.spec.price)
        return [*found, *self._invalid(self.instruments), *default_discount(self.spec, table)]

    def _invalid(self, instruments: Design) -> list[str]:
        """Warnings of instruments that ξ moves. To name a term of price is taken as meant."""
        return [
            invalid_instrument(name)
            for name, used in zip(instruments.names, instruments.uses, strict=True)
            if used & self.sales_columns
            or self._has_endogenous(used)
            or (used & self.price_columns and name not in self._all_terms.names)
        ]

    @property
    def _effects_name(self) -> str:
        """A model has effects that the user did not name only if it absorbs its periods."""
        return "the absorbed effects" if self.spec.absorb else "the model's effects of the periods"

    @property
    def first_weights(self) -> Array:
        """The weights of the first GMM step."""
        return np.eye(self.gmm.size) / self.outcome_scale

    def check(self) -> None:
        self.settings.check(self.parameter_names)
        self._check_endogenous()
        _ = self.joint_gmm, self.searched_parameters

    def _check_endogenous(self) -> None:
        named, known = self._named_endogenous, self._all_terms
        for name, columns in zip(named.names, named.uses, strict=True):
            if not any(columns <= used for used in known.uses) and columns:
                raise InputError(
                    f"'endogenous' names '{name}', which is no term of the model. "
                    f"{suggest(name, known.names)} Add it to 'linear'."
                )

    @property
    def _all_terms(self) -> Design:
        return self.linear_terms + self.price_term

    def check_estimable(self) -> None:
        if (count := self.gmm.cluster_count) < _FEWEST_CLUSTERS:
            raise InputError(
                f'{self.panel.table.name}: cluster = "{self.spec.cluster}" makes only {count} '
                f"cluster{'s' * (count > 1)}, from which no standard error can be estimated. "
                "Cluster at a finer level, with 30 or more, or leave 'cluster' out."
            )

    def check_program(self, write: Callable[[], Program]) -> None:
        free = [*self.joint_gmm.names, *(p.name for p in self.searched_parameters if not p.fixed)]
        moments = self.joint_gmm.size + self._extra_moments
        if moments < len(free) or self.extended:
            program = write()
            declared = (p for group in program.declared.values() for p in group)
            free += [p.name for p in declared if not p.fixed and p.name not in free]
            moments += len(program.outside_moments) + equalities(program)
        if self.gmm.size < len(self.gmm.names) and moments >= len(free):
            # What is concentrated out is no part of the program, so only instruments can find it.
            moments, free = self.gmm.size, list(self.gmm.names)
        if moments < len(free):
            raise InputError(
                f"There are {moments} moments for {len(free)} parameters ({first_few(free, 12)}). "
                "Add columns demand_instruments0…, name others in 'instruments', set "
                'built_instruments = "differentiation", or fix some parameters.'
            )

    @property
    def _extra_moments(self) -> int:
        """How many further moments the equations return."""
        return 0

    @cached_property
    def is_searched(self) -> list[bool]:
        """Which linear parameters are fixed or bounded, and so cannot be concentrated out."""
        return [self.settings.restricts(name) for name in self.linear_terms.names]

    @cached_property
    def searched_linear(self) -> list[Parameter]:
        """Those linear parameters, as the program declares them."""
        terms = self.linear_terms.select(self.is_searched)
        pairs = zip(terms.names, terms.matrix.T, strict=True)
        return [self.settings.apply(self._linear_default(*pair)) for pair in pairs]

    def _linear_default(self, name: str, values: Array) -> Parameter:
        return Parameter(name, 0.0, scale=4 * self.outcome_scale / typical(values))

    @property
    def instruments(self) -> Design:
        """All instruments of demand."""
        return self._instruments[0]

    @property
    def included_instruments(self) -> Design:
        """The terms that are their own instruments."""
        return self.linear_terms.select(not e for e in self.is_endogenous(self.linear_terms))

    @cached_property
    def _instruments(self) -> tuple[Design, list[str]]:
        table, formula = self.panel.table, self.spec.instruments
        excluded = excluded_instruments(table, formula, "instruments", "demand_instruments")
        given = self.included_instruments | excluded
        if self.spec.built_instruments is None:
            return given, []
        firms = table.ids("firm_ids").codes if table.has("firm_ids") else np.arange(len(table))
        markets = self.panel.markets.codes
        both = given + built_instruments(
            self.spec.built_instruments, self._characteristics, markets, firms
        )
        sizes = np.linalg.norm(both.matrix, axis=0)
        dependent = dependent_columns(demeaned(both.matrix, self.effects), sizes)
        useless = [at for at in dependent if at >= len(given.names)]
        names = first_few([both.names[at] for at in useless], 12)
        note = f"Built instruments left out as collinear: {names}."
        return both.select(at not in useless for at in range(len(sizes))), [note] * bool(useless)

    @property
    def _characteristics(self) -> Design:
        """The exogenous terms from which instruments are built."""
        terms = design(self.panel.table, self.spec.linear, "linear")
        return terms.select(not endogenous for endogenous in self.is_endogenous(terms))

    def _groups(self, term: str, key: str = "") -> Array:
        return groups(self.panel.table, term, key)


def typical(values: Array) -> float:
    """The root mean square, with outliers moved in, or one for a column of zeros."""
    return float(np.sqrt(np.mean(winsorised(values) ** 2))) or 1.0
