"""The checks that a referee would ask of a converged fit of market shares, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from equicon.demand.consumers import TasteData
from equicon.demand.data import ProductData
from equicon.demand.error_warnings import lone_terms, small_sample, unclustered
from equicon.demand.integration_error import with_integration_error
from equicon.demand.price_warnings import DemandClass, price_warnings
from equicon.econometrics.linear import demeaned
from equicon.econometrics.relevance import FirstStage, first_stages, is_instrument
from equicon.errors import listed
from equicon.estimation.run import Estimate, Run
from equicon.program import Array

# Staiger and Stock's (1997) rule of thumb.
_WEAK = 10.0
# A parameter is in doubt unless the instruments' irrelevance to it is rejected at this level.
_RELEVANT = 0.01
# Valid instruments fail Hansen's test at this level in one sample of a thousand.
_REJECTED = 1e-3
_MORE = "Add cost shifters to 'instruments', or set built_instruments = \"differentiation\""


def review(demand: DemandClass | None, data: ProductData, run: Run, estimate: Estimate) -> Estimate:
    """The estimate with its error of integration, the strength of its instruments, and doubts."""
    if isinstance(data, TasteData):
        estimate = with_integration_error(data, run, estimate)
    gmm = data.gmm
    terms = data.linear_terms | data.price_term
    matrix = demeaned(terms.matrix, data.effects)
    exogenous = is_instrument(gmm.basis, matrix)
    varies = np.linalg.norm(matrix, axis=0) > 1e-9 * np.linalg.norm(terms.matrix, axis=0)
    included, names = matrix[:, exogenous & varies], np.array(terms.names, object)

    def strength(columns: Mapping[str, Array], conditional: bool) -> dict[str, FirstStage]:
        stacked = np.reshape(list(columns.values()), (-1, len(matrix))).T
        found = first_stages(gmm, included, stacked, conditional=conditional)
        return dict(zip(columns, found, strict=False))

    endogenous = dict(zip(names[~exogenous & varies], matrix.T[~exogenous & varies], strict=True))
    first = strength(endogenous, False)
    free = {name: column for name, column in endogenous.items() if name in gmm.names}
    searched = _outcome_slopes(data, estimate)
    apart = strength(free | searched, True) if searched or len(free) > 1 else {}
    details = {
        key: {name: stage._asdict() for name, stage in stages.items()}
        for key, stages in (("first_stage", first), ("identification", apart))
        if stages
    }
    # A term needs no instrument if its coefficient is fixed, or is a normalisation.
    estimated = {name for name in estimate.params if not data.settings.is_fixed(name)}
    first = {name: stage for name, stage in first.items() if {name, f"mu[{name}]"} & estimated}
    # Many instruments and few clusters inflate an F statistic by about this factor.
    inflation = gmm.sample_size / max(gmm.sample_size - gmm.size + included.shape[1], 1)
    doubts = list(_weak(first, apart, round(_WEAK * inflation)))
    doubts += [*small_sample(data, estimate), *lone_terms(data, estimate)]
    if not _is_exact(estimate):
        regressors = dict(zip(names[varies], matrix.T[varies], strict=True))
        doubts += [*_rejected(estimate), *unclustered(data, estimate, regressors)]
    doubts += price_warnings(demand, data, estimate)
    return estimate.adding(doubts, **details)


def _outcome_slopes(data: ProductData, estimate: Estimate) -> dict[str, Array]:
    """The derivative of ξ in each searched parameter, if ξ's moments are all that there are."""
    solution = estimate.solution
    system, reduced = solution.system, solution.reduced
    program = system.program
    if reduced is None or estimate.covariance is None or "outcome" not in program.outputs:
        return {}
    if len(program.residuals) > 1 or program.restrictions or data.joint_gmm is not data.gmm:
        return {}
    variances = np.diag(estimate.covariance.reindex(index=system.names, columns=system.names))
    if not (counted := variances > 0).any():
        return {}
    slopes = system.differentiate(program.outputs["outcome"], solution.x, reduced.tangents[counted])
    names = np.array(system.names, object)[counted]
    return dict(zip(names, demeaned(slopes.T, data.effects).T, strict=True))


def _weak(
    first: Mapping[str, FirstStage], apart: Mapping[str, FirstStage], needed: int
) -> Iterator[str]:
    weak = {name: stage for name, stage in first.items() if stage.f_statistic < needed}
    for name, stage in weak.items():
        yield (
            f"The instruments are weak for '{name}': its first-stage F statistic is "
            f"{stage.f_statistic:.3g}, and should be above {needed}. The estimates may be biased "
            f"and their standard errors too small. {_MORE}."
        )
    if vague := [n for n, stage in apart.items() if stage.p_value > _RELEVANT and n not in weak]:
        yield (
            f"The instruments may not identify {listed(vague)}: the conditional first-stage test "
            "cannot rule out that they say nothing beyond what they say of the other parameters. "
            f"Do not rely on those estimates or their standard errors. {_MORE}, or fix some."
        )


def _is_exact(estimate: Estimate) -> bool:
    """Whether ξ is no more than rounding errors, which there is no point in testing."""
    rows = estimate.rows
    return rows is not None and rows["xi"].std() < 1e-4 * rows["mean_utility"].std()


def _rejected(estimate: Estimate) -> Iterator[str]:
    if (p_value := estimate.details.get("hansen_j", {}).get("p_value", 1.0)) < _REJECTED:
        yield (
            f"Hansen's J test rejects the model, with a p value of {p_value:.0e}: some instruments "
            "are correlated with unobserved quality, or utility is misspecified. Absorb fixed "
            "effects, leave out doubtful instruments, or set 'cluster' if ξ is correlated."
        )
