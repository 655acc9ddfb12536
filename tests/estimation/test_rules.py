"""Integration rules and the chi-squared tail, against known values."""

import numpy as np
import pytest
from scipy.special import chdtrc

from equicon.econometrics.gmm import chi_squared_tail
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


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 15, 400])
def test_chi_squared_tail(freedom):
    for statistic in (0.0, 0.3, freedom, 3 * freedom + 40):
        assert chi_squared_tail(statistic, freedom) == pytest.approx(
            chdtrc(freedom, statistic), rel=1e-10
        )
