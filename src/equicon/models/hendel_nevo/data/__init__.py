"""The data of the model of storable goods, with the first two steps of its estimation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from equicon.data.tables.table import Ids
from equicon.errors import InputError
from equicon.estimation.data import BaseData
from equicon.estimation.parameters import ParameterSettings
from equicon.models.hendel_nevo.data.brands import BrandChoice
from equicon.models.hendel_nevo.data.dynamics import Dynamics
from equicon.models.hendel_nevo.data.grid import SIZE_EFFECTS, Grid, fitting_steps
from equicon.models.hendel_nevo.data.scanner import TREATMENTS, Scanner, read_scanner
from equicon.models.hendel_nevo.spec import RANGES, Spec
from equicon.program import Array, Parameter

T = TypeVar("T")
#: The lower bound of γ, whose multiple is the scale of the logit over consumption.
LEAST_GAMMA = 0.01
# The effect of a size that a type never buys, which the likelihood would drive to −∞.
_NEVER = -100.0
_DYNAMIC = ("consumption", "storage", "storage_squared")
_SHOCK = ("shock_median", "shock_sd")
# A fit warns if more than this share of the offers have a price that was filled in.
_MOSTLY_FILLED = 0.25
# It also warns if a week's use is fewer steps of the default grid than this.
_FEW_STEPS = 1.25
# The marginal utility of a largest pack at which the search starts.
_WORTH = 9.0


@dataclass(frozen=True, eq=False, repr=False)
class Data(BaseData):
    """A household panel, its choices of brand, and the dynamic problem of each type."""

    spec: Spec

    @cached_property
    def scanner(self) -> Scanner:
        """The visits, and the offers at each."""
        if "products" not in self.tables:
            raise InputError(
                "Give 'products': prices by product, store and week. HendelNevo.prepare builds "
                "them from purchases."
            )
        return read_scanner(self.tables, self.spec.consideration_sets, self.spec.day_first)

    @cached_property
    def brands(self) -> BrandChoice:
        """The first step."""
        return BrandChoice(self.spec, self.tables, self.scanner, self.settings)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The second step, and what the third takes as given."""
        return self.dynamics_at(self.brands.within_sizes(self.brands.utility)[1])

    def dynamics_at(self, inclusive: Array) -> Dynamics:
        """The same at any inclusive values."""
        sizes = self.scanner.volumes
        grid = Grid(
            sizes,
            *(self.spec.discount, self.spec.shock_median, self.spec.shock_sd, self.spec.capacity),
            self.spec.inventory_steps or fitting_steps(sizes),
            *(self.spec.shock_nodes, self.spec.smoothing, self.spec.inventory_degree),
        )
        pooled = self.spec.process == "pooled"
        return Dynamics(
            self.scanner, grid, inclusive, pooled, self.spec.burn_in, self.spec.price_degree
        )

    def with_copies(self, products: Array) -> tuple[Data, Array]:
        """These data with a copy of some products, and the offer that each offer is or copies.

        The copies follow the data's own products, offers and rows, and nobody has bought them.
        """
        scanner, table = self.scanner, self.tables["products"]
        codes, labels = scanner.products
        copied = np.flatnonzero(np.isin(codes, products))
        shelved, places = np.unique(scanner.row[copied], return_inverse=True)
        offers, rows = np.r_[np.arange(len(codes)), copied], np.r_[np.arange(len(table)), shelved]
        longer = replace(
            scanner,
            visit=scanner.visit[offers],
            row=np.r_[scanner.row, len(table) + places],
            brands=scanner.brands._replace(codes=scanner.brands.codes[offers]),
            sizes=scanner.sizes._replace(codes=scanner.sizes.codes[offers]),
        )
        codes = np.r_[codes, len(labels) + np.searchsorted(products, codes[copied])]
        vars(longer)["products"] = Ids(codes, [*labels, *(labels[at] for at in products)])
        data = replace(self, tables={**self.tables, "products": table.take(rows)})
        vars(data).update(scanner=longer, dynamics=self.dynamics)
        terms = self.brands.product_terms
        data.brands.product_terms = replace(terms, matrix=terms.matrix[rows])
        return data, offers

    @cached_property
    def dynamic_names(self) -> list[list[str]]:
        """The third step's parameters, by type."""
        sizes, names = [f"{size:g}" for size in self.scanner.sizes.labels], []
        for label in self.scanner.types.labels:
            alone, last = ("", "") if label is None else (f"[{label}]", f", {label}")
            own = [name + alone for name in _DYNAMIC]
            own += [f"size[{size}{last}]" for size in sizes]
            names.append(own + [name + alone for name in _SHOCK if self.spec.estimate_shock])
        return names

    def for_each_type(self, table: Mapping[str, T]) -> dict[str, T]:
        """A table by parameter, in which a name with no type, such as `storage`, stands for all."""
        shared = {name: value for name, value in table.items() if name in (*_DYNAMIC, *_SHOCK)}
        names = [name for own in self.dynamic_names for name in own]
        spread = {name: shared[stem] for name in names if (stem := name.split("[")[0]) in shared}
        used = {name.split("[")[0] for name in spread}
        return spread | {name: value for name, value in table.items() if name not in used}

    @cached_property
    def settings(self) -> ParameterSettings:
        spec = self.spec
        start, fixed, bounds = map(self.for_each_type, (spec.start, spec.fixed, spec.bounds))
        return self.settings_with(start=start, fixed=fixed, bounds=bounds)

    @property
    def parameter_names(self) -> list[str]:
        """The parameters of the first step and the third."""
        return [*self.brands.names, *(name for own in self.dynamic_names for name in own)]

    @property
    def weekly_use(self) -> list[float]:
        """By type, the mean volume that a household chooses in a week, in largest packs."""
        volumes = np.r_[0.0, self.scanner.volumes]
        return [
            float(volumes[kind.choice[kind.history.counted]].mean() * kind.history.visit_rate)
            for kind in self.dynamics.types
        ]

    @cached_property
    def dynamic_parameters(self) -> list[list[Parameter]]:
        """The third step's parameters by type. Size effects start near the observed shares."""
        found, volumes = [], self.scanner.volumes
        for names, kind, used in zip(
            self.dynamic_names, self.dynamics.types, self.weekly_use, strict=True
        ):
            counted = kind.history.counted
            counts = np.bincount(kind.choice[counted], minlength=len(volumes) + 1)
            odds = (counts[1:] + 0.5) / (counts[0] + 0.5)
            appeal = np.logaddexp.reduce(kind.inclusive[:, counted], axis=1) - np.log(counted.sum())
            need = used + self.spec.shock_median
            gamma = self.settings.apply(
                Parameter(names[0], max(_WORTH * need, 2 * LEAST_GAMMA), LEAST_GAMMA, safe=2.5)
            )
            worth = gamma.start / need
            effects = np.log(odds) - appeal - 0.7 * worth * volumes
            # Under a concave cost households hoard, and the Bellman equation is nearly singular.
            # They mostly hold a part of a pack, so the square needs the larger scale.
            own = [
                Parameter(names[1], 1.0, safe=1.0),
                Parameter(names[2], 1.0, 0.0, safe=1.0, scale=4.0),
            ]
            own += [
                Parameter(name, float(start) if count else _NEVER, fixed=not count, scale=4.0)
                for name, start, count in zip(
                    names[SIZE_EFFECTS:], effects, counts[1:], strict=False
                )
            ]
            if self.spec.estimate_shock:
                median, sd = self.spec.shock_median, self.spec.shock_sd
                own += [Parameter(names[-2], median, *RANGES["shock_median"], scale=median)]
                own += [Parameter(names[-1], sd, *RANGES["shock_sd"], scale=0.5)]
            found.append([gamma, *map(self.settings.apply, own)])
        return found

    @property
    def free_names(self) -> list[str]:
        """The third step's parameters that are estimated."""
        return [p.name for own in self.dynamic_parameters for p in own if not p.fixed]

    def theta(self, params: Mapping[str, Any]) -> Array:
        """The third step's parameters as an array by type."""
        return np.array([[params[name] for name in own] for own in self.dynamic_names], float)

    @property
    def warnings(self) -> list[str]:
        counts, grid = self.scanner.counts, self.dynamics.grid
        said = [text.format(f"{counts[key]:,}") for key, text in TREATMENTS.items() if counts[key]]
        said += self.scanner.calendar.warnings
        if missing := int(np.isinf(self.dynamics.inclusive).any(axis=1).sum()):
            said.append(
                f"Visits at which some size is not on offer: {missing:,}. It cannot be chosen "
                "there, and enters beliefs as a poor offer."
            )
        products = self.tables["products"]
        if products.has("filled"):
            filled = (products.numbers("filled") != 0)[self.scanner.row].mean()
            if filled > _MOSTLY_FILLED:
                said.append(
                    f"{filled:.0%} of the prices that households face were filled in. The data "
                    "then show little of when products were on sale, and the response to price is "
                    "probably understated. Use fewer brands and sizes or a category that sells "
                    "more often, or leave out 'store_ids' if the stores price alike."
                )
        if never := self.never_bought:
            said.append(
                f"Sizes that a type never buys after 'burn_in': {len(never)}. They are left out of "
                f"its choices, and have no effect to estimate: {', '.join(never)}."
            )
        if (error := np.abs(grid.packs / (grid.sizes * grid.steps) - 1).max()) > 0.05:
            said.append(f"The grid rounds a size by {error:.0%}. Change 'inventory_steps'.")
        if (
            not self.spec.inventory_steps
            and (use := min(self.weekly_use)) * grid.steps < _FEW_STEPS
        ):
            said.append(
                f"A week's use is only {use * grid.steps:.1f} steps of the grid of inventory, so "
                f"the likelihood may have false maxima. Set 'inventory_steps' to {1.8 / use:.0f} "
                "or more, and lower 'capacity' to keep the grid small."
            )
        return said

    @property
    def idle_keys(self) -> dict[str, str]:
        return {"process": "there is one type"} if len(self.scanner.types.labels) == 1 else {}

    @property
    def never_bought(self) -> list[str]:
        """The size effects that are left out, because the type never buys the size."""
        own = (parameter for each in self.dynamic_parameters for parameter in each)
        return [p.name for p in own if p.fixed and p.start == _NEVER]

    def check(self) -> None:
        self.settings.check(self.parameter_names)
        if bounded := list(filter(self.settings.is_bounded, self.brands.names)):
            raise InputError(
                f"[bounds]: '{min(bounded)}' belongs to brand choice, which has one maximum and "
                "takes no bounds. Give it a value in [fixed] instead."
            )
        self._check_histories()
        _ = self.dynamic_parameters

    def _check_histories(self) -> None:
        scanner, dynamics = self.scanner, self.dynamics
        for kind, history in enumerate(dynamics.histories):
            label = scanner.types.labels[kind]
            who = "the households" if label is None else f"the households of type {label}"
            buys = scanner.bought[history.visit[history.counted]] >= 0
            if not buys.any():
                fault = f"buy nothing after their first {self.spec.burn_in} weeks. Lower 'burn_in'"
            elif buys.all():
                fault = "buy at every visit. Add the visits without a purchase, with no product"
            elif len(dynamics.explained(kind)) < 2 * (len(scanner.volumes) + 2):
                fault = "make too few visits for an autoregression. Add weeks"
            else:
                continue
            merge = "" if label is None else ", or merge the type with another"
            raise InputError(f"{self.tables['panel'].name}: {who} {fault}{merge}.")
