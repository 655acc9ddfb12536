"""GMM on a residual ξ = y − Xβ, where y comes out of the equilibrium and β is concentrated out.

With Q an orthonormal basis of the instruments, the moments are Q'ξ. A step weights them with a
matrix R, and minimises |R Q'ξ|², which is N g'Wg. The first step has R = I, as in two-stage least
squares, and later ones have R'R equal to the inverse covariance of the centred moments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import block_diag

from equicon.data.formulas.design import Design
from equicon.data.values.identifiers import joint_codes
from equicon.econometrics.covariance import clustered, hotelling_tail
from equicon.econometrics.linear import demeaned, dependent_columns, gram_root, scaled_inverse
from equicon.errors import InputError, first_few
from equicon.program import Array, Expression, Index, Program, System, data


@dataclass(frozen=True, eq=False)
class Moment:
    """A further condition, from outside the product data: `value` is zero but for an error.

    The error has a known variance and is independent of ξ. The objective adds weight × value²,
    with one over the variance as the default weight. If the value has several elements, `noise`
    gives a root of their errors' covariance at any point.
    """

    name: str
    value: Expression
    variance: float
    weight: float | None = None
    noise: Callable[[System, Array], Array] | None = None

    @property
    def root_weight(self) -> float:
        """What the value is multiplied by before it is squared."""
        return float((1 / self.variance if self.weight is None else self.weight) ** 0.5)

    def weighted_noise(self, system: System, x: Array) -> Array:
        """A root of the covariance of the weighted value."""
        root = np.array([[self.variance**0.5]]) if self.noise is None else self.noise(system, x)
        return np.asarray(self.root_weight * root)


# The further moments of each program that has an objective of GMM.
_EXTRA: WeakKeyDictionary[Program, Sequence[Moment]] = WeakKeyDictionary()


class Gmm:
    """The regressors, instruments, fixed effects and clusters of one data set."""

    def __init__(
        self,
        regressors: Design,
        instruments: Design,
        effects: Sequence[Array] = (),
        clusters: Array | Sequence[Array] | None = None,
        effects_name: str = "the absorbed effects",
    ) -> None:
        self._effects_name = effects_name
        self.names, self._effects = regressors.names, list(effects)
        self._clusters = [clusters] if isinstance(clusters, np.ndarray) else list(clusters or [])
        self._regressors = self._independent(regressors, "regressor")
        self.basis, triangle = np.linalg.qr(self._independent(instruments, "instrument"))
        #: Which way each column of the basis points. With dummies, rounding can decide that.
        self.signs = np.sign(np.diag(triangle))
        self._rows, self.size = self.basis.shape
        self._explained = self.basis.T @ self._regressors
        if self.size >= len(self.names):
            sizes = np.linalg.norm(self._regressors, axis=0)
            for at in dependent_columns(self._explained, sizes):
                raise InputError(
                    f"The instruments do not move '{self.names[at]}' apart from the other "
                    "regressors. Add an instrument that is correlated with it."
                )

    @cached_property
    def absorbed(self) -> int:
        """The degrees of freedom that the effects cost. Those within clusters cost none."""
        effects = self._effects
        for clusters in self._clusters:
            effects = [g for g in effects if joint_codes(g, clusters).max() > g.max()]
        return sum(int(groups.max()) for groups in effects)

    @property
    def shrinkage(self) -> float:
        """How many times smaller than the errors their residuals are, as the covariance sees it."""
        fitted = self.absorbed + (0 if self._clusters else len(self.names))
        return float(np.sqrt(self._rows / max(self._rows - fitted, 1)))

    @property
    def cluster_count(self) -> float:
        """The number of clusters in the coarser way, or infinity if errors are not clustered."""
        return min((int(codes.max()) + 1 for codes in self._clusters), default=np.inf)

    @property
    def sample_size(self) -> int:
        """From how many independent rows or clusters the moments' covariance is estimated."""
        return int(self.cluster_count) if self._clusters else self._rows - self.absorbed

    def set_objective(
        self,
        program: Program,
        outcome: Expression,
        rows: Index,
        weights: Array,
        extra: Sequence[Moment] = (),
        costs: tuple[Expression, Index] | None = None,
    ) -> None:
        """Give a program the moments as unknowns, and their sum of squares as its objective.

        `costs` are the outcome and the rows of a second equation, in a `JointGmm`.
        """
        explained = weights @ self._explained
        concentrated = (weights - explained @ scaled_inverse(explained) @ weights) @ self.basis.T
        instrument = Index("instrument", self.size)
        total = (data(concentrated[:, : len(rows)], (instrument, rows)) * outcome).sum(
            rows.lineage[0]
        )
        errors, what = r"Z' \xi", "quality"
        if costs is not None:
            program.outputs["cost_outcome"], offers = costs
            part = data(concentrated[:, len(rows) :], (instrument, offers)) * costs[0]
            total += part.sum(offers.lineage[0])
            errors, what = r"(Z_D' \xi,\ Z_S' \omega)", "quality and cost"
        moments = program.define(
            "moments",
            total,
            latex=rf"g = W^{{1/2}} {errors} / \sqrt{{N}}",
            meaning=f"The weighted moments of unobserved {what}, at the best linear parameters.",
        )
        program.outputs["outcome"] = outcome
        _EXTRA[program] = extra
        shown = {"latex": r"g_m = \sqrt{w_m}\, m", "meaning": "A further moment, weighted."}
        further = [program.define(m.name, m.root_weight * m.value, **shown) for m in extra]
        program.minimize_squares(moments, *further, latex=r"g'g")

    def extra_moments(self, program: Program) -> Sequence[Moment]:
        """The further moments that `set_objective` and then `add_moment` gave a program."""
        return [*_EXTRA[program], *(Moment(*added) for added in program.outside_moments)]

    def regress(self, outcome: Array, weights: Array) -> tuple[Array, Array]:
        """The linear parameters and the residuals."""
        outcome = self._demeaned(outcome)
        beta = scaled_inverse(weights @ self._explained) @ weights @ (self.basis.T @ outcome)
        return beta, outcome - self._regressors @ beta

    def contributions(
        self, residuals: Array, *, centred: bool = False, by_row: bool = False
    ) -> Array:
        """Each cluster's part of the moments, or each row's with `by_row` or without clusters."""
        parts = self._scores(residuals)
        parts = parts - parts.mean(axis=0) if centred else parts
        return parts if by_row else self.clustered(parts)

    def clustered(self, parts: Array) -> Array:
        """Scores summed within clusters, so that their Gram matrix is their covariance."""
        return clustered(parts, self._clusters)

    def efficient_weights(self, residuals: Array, *, by_row: bool = False) -> Array | None:
        """The weights of the next step, or None if the moments' covariance is singular.

        With `by_row`, that covariance ignores the clusters.
        """
        parts = self.contributions(residuals, centred=True, by_row=by_row)
        _, values, vectors = np.linalg.svd(gram_root(parts), full_matrices=False)
        if len(values) < self.size or values[-1] <= max(1e-8 * values[0], 1e-13):
            return None
        return np.asarray(vectors.T / values @ vectors)

    def slopes(self, outcome_slopes: Array) -> Array:
        """The moments' derivatives in the linear parameters and then in the searched ones."""
        return np.column_stack([-self._explained, self.basis.T @ outcome_slopes.T])

    def hansen_j(self, slopes: Array, weights: Array | None, *residuals: Array) -> dict[str, float]:
        """Hansen's test of the instruments, at efficient `weights`.

        The part of the moments that the parameters could remove is taken out first. That changes
        nothing after an efficient step, and makes the test valid after a first one. Any further
        `residuals` are those under other draws, whose spread adds to the moments' covariance.
        """
        freedom = self.size - slopes.shape[1]
        if weights is None or freedom < 1:
            return {}
        moments, slopes = weights @ (self.basis.T @ np.transpose(residuals)), weights @ slopes
        moments -= slopes @ scaled_inverse(slopes) @ moments
        # m'(I + DD')⁻¹m is a ridge regression's sum of squares, which stays exact if D is huge.
        seeds = len(residuals)
        spread = (moments - moments.mean(axis=1, keepdims=True)) / max(seeds - 1, 1) ** 0.5
        ridge, own = np.vstack([spread, np.eye(seeds)]), np.r_[moments[:, 0], np.zeros(seeds)]
        statistic = float(((own - ridge @ scaled_inverse(ridge) @ own) ** 2).sum())
        p_value = hotelling_tail(statistic / self.shrinkage**2, freedom, self.sample_size)
        return {"statistic": statistic, "degrees_of_freedom": freedom, "p_value": p_value}

    def _demeaned(self, outcome: Array) -> Array:
        return demeaned(outcome, self._effects)

    def _scores(self, residuals: Array) -> Array:
        return np.asarray(self.basis * residuals[:, None])

    def _independent(self, design: Design, what: str) -> Array:
        matrix = demeaned(design.matrix, self._effects)
        for at, parts in dependent_columns(matrix, np.linalg.norm(design.matrix, axis=0)).items():
            # The effects are to blame only if the term is not collinear without them.
            plain = dependent_columns(design.matrix[:, : at + 1])
            others = first_few([f"'{design.names[part]}'" for part in plain.get(at, parts)])
            others = ", ".join(filter(None, [others, self._effects_name * (at not in plain)]))
            fault = f"is collinear with {others}" if others else "is zero in every row"
            # The later term may be the price, which the user need not have written.
            remedy = "Leave one of them out" if parts and at in plain else "Leave it out"
            raise InputError(f"The {what} '{design.names[at]}' {fault}. {remedy}.")
        return matrix


class JointGmm(Gmm):
    """Demand and supply together. In outcomes and residuals, the rows of cost follow demand's."""

    def __init__(self, demand: Gmm, supply: Gmm) -> None:
        self.names, self.size = demand.names + supply.names, demand.size + supply.size
        self._rows, self._effects, self._clusters = demand._rows, demand._effects, demand._clusters
        self.basis = block_diag(demand.basis, supply.basis)
        self.signs = np.r_[demand.signs, supply.signs]
        self._regressors = block_diag(demand._regressors, supply._regressors)
        self._explained = self.basis.T @ self._regressors

    def _demeaned(self, outcome: Array) -> Array:
        utility, cost = np.split(outcome, 2)
        return np.concatenate([super()._demeaned(utility), cost])

    def _scores(self, residuals: Array) -> Array:
        return np.asarray(np.add(*np.split(super()._scores(residuals), 2)))
