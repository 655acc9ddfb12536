"""Integration rules, against known values."""

import numpy as np
import pytest

from equicon.econometrics.integration import gauss_hermite, halton, importance_sample


def importance():
    nodes = halton(5000, 2, 0)[1]
    return importance_sample(nodes, np.exp(0.5 * nodes[:, 0]), 1000)


@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [(lambda: gauss_hermite(9, 2), 1e-9), (lambda: halton(2000, 2, 0), 5e-3), (importance, 5e-3)],
    ids=["gauss-hermite", "halton", "importance"],
)
def test_a_rule_gives_a_lognormal_mean(rule, tolerance):
    weights, nodes = rule()
    assert weights @ np.exp(nodes @ [0.5, -0.3]) == pytest.approx(np.exp(0.17), rel=tolerance)
