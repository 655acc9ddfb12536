"""The keys that the models of market shares have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

from equicon.data.settings import at_least
from equicon.data.tables.table import Source
from equicon.errors import InputError
from equicon.estimation.spec import BaseSpec


@dataclass(frozen=True, eq=False, repr=False)
class ProductSpec(BaseSpec):
    """The keys of a model of market shares.

    Args:
        products: One row for each product in each market: a DataFrame or a path.
        linear: The characteristics that enter mean utility.
        price: The price term. It is endogenous, and not repeated in `linear`.
        endogenous: The terms of `linear` that are not their own instruments.
        instruments: The excluded instruments; by default all `demand_instruments0…` columns.
        built_instruments: Add "blp" or "differentiation" instruments.
        optimal_instruments: Whether to estimate again, with approximate optimal instruments.
        absorb: Columns of fixed effects, joined by +.
        cluster: The column within which errors may be correlated, or two joined by +.
        steps: The number of GMM steps.
    """

    table_keys: ClassVar[tuple[str, ...]] = ("products",)

    products: Source | None = None
    _: KW_ONLY
    linear: str = "1"
    price: str = "prices"
    instruments: str | None = None
    built_instruments: Literal["blp", "differentiation"] | None = None
    absorb: str | None = None
    cluster: str | None = None
    steps: int = 2
    endogenous: str | None = None
    optimal_instruments: bool = False

    def _check(self) -> None:
        at_least(self.steps, 1, "'steps'")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TasteSpec(ProductSpec):
    """The keys of a model of market shares whose consumers differ.

    Args:
        agents: One row for each consumer type. It overrides `integration`.
        random: The terms with random coefficients.
        demographics: The agents' terms that shift those coefficients.
        integration: "halton", "importance", "gauss-hermite" or "sparse-grid".
        draws: The number of Halton or importance draws.
        nodes: The number of Gauss-Hermite nodes in each dimension, or a sparse grid's level.
        seed: The seed of the draws.
        correlated: Whether the random coefficients are correlated, through a Cholesky factor.
        lognormal: The terms of `random` whose coefficients are lognormal.
    """

    table_keys: ClassVar[tuple[str, ...]] = ("products", "agents")

    agents: Source | None = None
    random: str = "0"
    demographics: str | None = None
    integration: Literal["halton", "importance", "gauss-hermite", "sparse-grid"] = "halton"
    draws: int = 200
    nodes: int = 7
    seed: int = 0
    correlated: bool = False
    lognormal: str | None = None

    def _check(self) -> None:
        at_least(self.draws, 1, "'draws'")
        at_least(self.nodes, 1, "'nodes'")
        at_least(self.seed, 0, "'seed'")
        super()._check()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChoiceSpec(TasteSpec):
    """The keys of a model that may have nests, a supply side and micro moments.

    Args:
        nests: The column that groups products into nests. It adds the parameter `rho`.
        costs: The terms of marginal cost. They add the firms' first-order conditions.
        log_costs: Whether those terms explain the log of marginal cost.
        supply_instruments: Its excluded instruments; by default all `supply_instruments0…` columns.
        micro_moments: Means from surveys, each with `mean`, `given`, `value` and `observations`.
        micro_values: A table with a `value` for each micro moment, which a simulation writes.
        initial_update: Whether the first step's weights are the efficient ones at the start. With
            micro moments they always are.
        types: The number of discrete consumer types. With two or more, each has coefficients of its
            own on the terms of `random`, in place of the sigmas, and their weights are estimated.
    """

    table_keys: ClassVar[tuple[str, ...]] = ("products", "agents", "micro_values")

    nests: str | None = None
    costs: str | None = None
    log_costs: bool = False
    supply_instruments: str | None = None
    micro_moments: Sequence[Mapping[str, Any]] | None = None
    micro_values: Source | None = None
    initial_update: bool = False
    types: int = 1

    def _check(self) -> None:
        if at_least(self.types, 1, "'types'") > 1:
            for key in ("agents", "demographics", "correlated", "lognormal"):
                if getattr(self, key) is not None and getattr(self, key) is not False:
                    raise InputError(
                        f"With 'types', those are all the consumers there are. Leave '{key}' out, "
                        "or give types of known size as the rows of 'agents'."
                    )
        for key in ("log_costs", "supply_instruments"):
            if getattr(self, key) and self.costs is None:
                raise InputError(f"'{key}' needs 'costs', the formula of marginal cost.")
        if self.micro_values is not None and not self.micro_moments:
            raise InputError("'micro_values' needs [[micro_moments]], which say what they are of.")
        super()._check()
