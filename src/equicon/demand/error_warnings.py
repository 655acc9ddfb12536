"""Warnings where the usual standard errors of GMM are likely to be too small."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from equicon.demand.data import ProductData
from equicon.econometrics.linear import group_sums, scaled_inverse
from equicon.errors import first_few
from equicon.estimation.run import Estimate
from equicon.program import Array

# With fewer clusters than this, tests reject too often (Cameron and Miller 2015).
_FEW_CLUSTERS = 30
# Standard errors that are too small by this factor give a 95% interval a level of 90%.
_UNDERSTATED = 1.2
# If the rows are independent, clustering seldom raises a standard error this many times, provided
# that the estimate rests on as much as the second number of equal clusters would give.
_CORRELATED, _EFFECTIVE = 1.5, 20


def small_sample(data: ProductData, estimate: Estimate) -> Iterator[str]:
    """Where there are too few clusters or rows for formulas that take the sample to be large."""
    if (count := data.gmm.cluster_count) < _FEW_CLUSTERS:
        yield (
            f"There are only {count} clusters in '{data.spec.cluster}', so the standard errors are "
            f"likely to be too small. Cluster at a level that has {_FEW_CLUSTERS} or more."
        )
    size = data.gmm.sample_size
    spare = estimate.details.get("hansen_j", {}).get("degrees_of_freedom", 0)
    is_efficient = spare and (data.spec.steps > 1 or data.updates_first_weights)
    if is_efficient and (factor := size / max(size - spare - 1, 1)) > _UNDERSTATED:
        yield (
            f"The efficient weights of {data.joint_gmm.size} moments rest on only {size} "
            f"independent {'clusters' if data.clusterings else 'rows'}, so the standard errors "
            f"are likely to be too small, by a factor of about {factor:.1f}. Use steps = 1, or "
            "fewer instruments."
        )
    if (factor := data.gmm.shrinkage) > _UNDERSTATED and not data.corrects_for_effects:
        yield (
            f"The fixed effects and other terms use up {1 - factor**-2:.0%} of the rows, so the "
            f"standard errors are likely to be too small, by a factor of about {factor:.1f}. "
            "Absorb the effect with the most groups and set 'cluster' to its column, or use fewer."
        )


def unclustered(data: ProductData, estimate: Estimate, terms: Mapping[str, Array]) -> Iterator[str]:
    """Where ξ is correlated within products, markets or periods, and errors are not clustered.

    That is judged by two-stage least squares on the `terms`, from which any effects are absorbed.
    """
    if data.clusterings or estimate.rows is None or not terms:
        return
    table, basis = data.panel.table, data.gmm.basis
    inverse = scaled_inverse(basis.T @ np.transpose(list(terms.values())))
    scores = (weights := basis @ inverse.T) * estimate.rows[["xi"]].to_numpy()
    robust, found = data.gmm.shrinkage * np.linalg.norm(scores, axis=0), []
    for column in filter(table.has, ("product_ids", "market_ids", "period_ids")):
        codes, labels = table.ids(column)
        if len(labels) >= _FEW_CLUSTERS:
            factors = np.nan_to_num(np.linalg.norm(group_sums(scores, codes), axis=0) / robust)
            parts = group_sums(weights**2, codes)
            factors *= parts.sum(axis=0) ** 2 >= _EFFECTIVE * (parts**2).sum(axis=0)
            found.append((factors.max(), list(terms)[factors.argmax()], column))
    factor, name, column = max(found, default=(1.0, "", ""))
    if factor > _CORRELATED:
        column = table.renamed.get(column, column)
        yield (
            f"Unobserved quality is correlated within '{column}', so the standard error of "
            f"'{name}' is likely to be too small, by a factor of about {factor:.1f}. Set "
            f'cluster = "{column}".'
        )


def lone_terms(data: ProductData, estimate: Estimate) -> Iterator[str]:
    """Where a term is zero outside one row or cluster, whose residual it then takes up."""
    terms, covariance = data.linear_terms, estimate.covariance
    units = data.clusterings or [np.arange(len(data.panel.table))]
    lone = [
        name
        for name, values in zip(terms.names, terms.matrix.T, strict=True)
        if covariance is not None and name in covariance
        if any(np.ptp(codes[values != 0]) == 0 for codes in units if values.any())
    ]
    if lone:
        yield (
            f"Only one {'cluster' if data.clusterings else 'row'} bears on each of "
            f"{first_few([repr(name) for name in lone])}, so the standard error leaves out that "
            "one's noise, and is far too small. Do not test such a coefficient, or pool categories."
        )
