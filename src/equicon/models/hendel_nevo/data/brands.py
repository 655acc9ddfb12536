"""Step 1: the choice of brand given size, equation (4), and the inclusive values, equation (5)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from equicon.data.formulas.changes import changed, slopes
from equicon.data.formulas.design import Design, design, plain_columns
from equicon.data.settings import reject_unknown
from equicon.data.tables.table import Table
from equicon.errors import InputError
from equicon.estimation.parameters import ParameterSettings
from equicon.models.hendel_nevo.data.logit import Logit, fit_logit, shares_within, summing
from equicon.models.hendel_nevo.data.scanner import Scanner
from equicon.models.hendel_nevo.spec import Spec
from equicon.program import Array, Parameter

_FACTORS = ("brand", "size", "volume", "household", "type", "demographics")


class BrandChoice:
    """The utility αp + βa + ξ of every offer. Its terms are named, and its effects are not."""

    def __init__(
        self, spec: Spec, tables: Mapping[str, Table], scanner: Scanner, settings: ParameterSettings
    ) -> None:
        self._spec, self.scanner = spec, scanner
        products, agents = tables["products"], tables.get("agents")
        self._products = products
        self.product_terms = self._product_terms(products)
        self._owner = self.scanner.households.codes[self.scanner.visit]
        self._traits = plain_columns(agents or products, [])
        if spec.demographics:
            if agents is None:
                raise InputError("'demographics' needs 'agents', with one row a household.")
            self._traits = design(agents, spec.demographics, "demographics").without_constant()
        pairs = {
            f"pi[{term}, {trait}]": (k, d)
            for k, term in enumerate(self.product_terms.names)
            for d, trait in enumerate(self._traits.names)
        }
        named = [name for name in pairs if settings.has_start(name)]
        usual = named or [name for name, (term, _) in pairs.items() if term == 0]
        self._pairs = {n: at for n, at in pairs.items() if n in usual or settings.restricts(n)}
        self.names = [*self.product_terms.names, *self._pairs]
        declared = [settings.apply(Parameter(name, 0.0)) for name in self.names]
        #: The named coefficients that are not estimated, and the names of those that are.
        self.fixed = {p.name: p.start for p in declared if p.fixed}
        self.free = [name for name in self.names if name not in self.fixed]

    def terms(self, of_products: Design | None = None) -> Array:
        """The named terms, by offer."""
        own = (of_products or self.product_terms).matrix[self.scanner.row]
        crossed = [own[:, term] * self._trait(trait) for term, trait in self._pairs.values()]
        return np.column_stack([own, *crossed])

    def gain(self, coefficients: Array, columns: Mapping[str, Array]) -> Array:
        """By offer, what new values of some columns of the products add to utility."""
        new = changed(self.product_terms, self._products, columns)
        return np.asarray((self.terms(new) - self.terms()) @ coefficients)

    def slope(
        self, coefficients: Array, column: str, columns: Mapping[str, Array] | None = None
    ) -> Array:
        """By offer, utility's derivative in a column of the products, at any new `columns`."""
        own = slopes(self.product_terms, self._products, column, columns)
        return np.asarray(self.terms(own) @ coefficients)

    @cached_property
    def effects(self) -> tuple[list[str], Any]:
        """The fixed effects' labels, and their columns by offer."""
        labels: list[str] = []
        columns = [sparse.csr_array((len(self._owner), 0))]
        for term in filter(None, (text.strip() for text in self._spec.effects.split("+"))):
            factors = [factor.strip() for factor in term.split(":")]
            reject_unknown(factors, _FACTORS, "a factor of 'effects'")
            if "brand" not in factors:
                raise InputError(
                    f"'effects': '{term}' is the same for all brands of a size. Write "
                    f"'brand:{term}'. The third step has size effects of its own."
                )
            for names, matrix in self._effect(factors):
                labels += names
                columns.append(matrix)
        return labels, sparse.hstack(columns, format="csr")

    @cached_property
    def design(self) -> tuple[Any, Array]:
        """The free terms and the effects by offer, and the utility of the fixed terms."""
        terms = self.terms()
        free = sparse.csr_array(terms[:, [name in self.free for name in self.names]])
        offset = terms @ np.array([self.fixed.get(name, 0.0) for name in self.names])
        return sparse.hstack([free, self.effects[1]], format="csr"), offset

    @cached_property
    def logit(self) -> Logit:
        """The estimates, from the offers of the size that was bought."""
        scanner, (matrix, offset) = self.scanner, self.design
        if not matrix.shape[1]:
            raise InputError('Brand choice has nothing to estimate. Set effects = "brand".')
        rivals = np.flatnonzero(scanner.choice[scanner.visit] == scanner.sizes.codes + 1)
        visits = scanner.visit[rivals]
        chosen = scanner.bought[visits] == rivals
        return fit_logit(matrix[rivals], self.free, offset[rivals], visits, chosen)

    def named(self, logit: Logit) -> dict[str, float]:
        """A logit's coefficients on the named terms, the fixed ones included."""
        values = self.fixed | dict(zip(self.free, logit.coefficients.tolist(), strict=False))
        return {name: values[name] for name in self.names}

    @cached_property
    def utility(self) -> Array:
        """The estimated utility of each offer."""
        return np.asarray(self.design[1] + self.design[0] @ self.logit.coefficients)

    @cached_property
    def static_logit(self) -> Logit:
        """The same logit over all sizes and no purchase, which ignores inventory."""
        scanner, (matrix, offset) = self.scanner, self.design
        visits = len(scanner.periods)
        chosen = scanner.bought[scanner.visit] == np.arange(len(offset))
        return fit_logit(
            sparse.vstack([matrix, sparse.csr_array((visits, matrix.shape[1]))], format="csr"),
            self.free,
            np.concatenate([offset, np.zeros(visits)]),
            np.concatenate([scanner.visit, np.arange(visits)]),
            np.concatenate([chosen, scanner.bought < 0]),
        )

    def logit_at(self, params: Mapping[str, float]) -> Logit:
        """The estimates at other named coefficients, with the effects that go with them."""
        logit, estimates = self.logit, self.named(self.logit)
        moves = np.array([params.get(n, estimates[n]) - estimates[n] for n in self.free])
        if not moves.any():
            return logit
        across = logit.covariance_times(np.eye(len(logit.coefficients), len(moves)))
        change = across @ np.linalg.solve(across[: len(moves)], moves)
        return replace(logit, coefficients=logit.coefficients + change)

    def within_sizes(self, utility: Array) -> tuple[Array, Array]:
        """Each offer's share of its size, and the inclusive values by visit and size."""
        shape = len(self.scanner.periods), len(self.scanner.sizes.labels)
        shares, inclusive = shares_within(utility, self.scanner.cell, shape[0] * shape[1])
        return shares, inclusive.reshape(shape)

    def inclusive_slopes(self) -> Any:
        """The inclusive values' derivatives in the logit's coefficients, one row for each."""
        shares, inclusive = self.within_sizes(self.utility)
        return summing(self.scanner.cell, inclusive.size, shares) @ self.design[0]

    def _product_terms(self, products: Table) -> Design:
        spec = self._spec
        price = design(products, spec.price, "price").without_constant()
        if len(price.names) != 1 or "prices" not in price.uses[0]:
            raise InputError("'price' must be one term in the column 'prices', such as \"prices\".")
        if spec.linear is None:
            return price + plain_columns(products, filter(products.has, ("feature", "display")))
        linear = design(products, spec.linear or "1", "linear").without_constant()
        products.refuse_two_names("prices", price.uses[0].union(*linear.uses))
        if price.names[0] in linear.names:
            raise InputError(f"'{price.names[0]}' is the price term. Take it out of 'linear'.")
        return price + linear

    def _trait(self, trait: int) -> Array:
        return np.asarray(self._traits.matrix[self.scanner.agent_rows[self._owner], trait])

    def _effect(self, factors: list[str]) -> list[tuple[list[str], Any]]:
        """One dummy for each combination of the factors' classes, times those that are numbers."""
        scanner = self.scanner
        classes = {
            "brand": (scanner.brands.codes, scanner.brands.labels),
            "size": (scanner.sizes.codes, [f"{size:g}" for size in scanner.sizes.labels]),
            "household": (self._owner, scanner.households.labels),
            "type": (scanner.types.codes[self._owner], scanner.types.labels),
        }
        codes, labels = zip(*(classes[f] for f in factors if f in classes), strict=True)
        shape = [len(names) for names in labels]
        cells, column = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
        names = [
            ", ".join(str(labels[factor][at]) for factor, at in enumerate(cell))
            for cell in zip(*np.unravel_index(cells, shape), strict=True)
        ]
        scale = scanner.volumes[scanner.sizes.codes] ** ("volume" in factors)
        scales = {"": scale}
        if "demographics" in factors:
            if not self._traits.names:
                raise InputError("'effects' uses 'demographics'. Give that formula.")
            scales = {f", {n}": scale * self._trait(d) for d, n in enumerate(self._traits.names)}
        term = ":".join(factors)
        return [
            ([f"{term}[{name}{trait}]" for name in names], summing(column, len(cells), values).T)
            for trait, values in scales.items()
        ]
