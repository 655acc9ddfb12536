"""The BHHH covariance of a program whose objective is a negative log-likelihood."""

from __future__ import annotations

import pandas as pd

from equicon.econometrics.restrictions import restricted_influence
from equicon.solvers import Solution


def bhhh_covariance(solution: Solution) -> pd.DataFrame:
    """The inverse outer product of the scores. Parameters at a bound count as known."""
    system, reduced = solution.system, solution.reduced
    assert reduced is not None
    names, units, tangents = reduced.interior
    inverse = restricted_influence(system.scores(solution.x, tangents), units, reduced)
    return pd.DataFrame(inverse @ inverse.T, names, names)
