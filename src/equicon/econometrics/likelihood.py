"""The BHHH covariance of a program whose objective is a negative log-likelihood."""

from __future__ import annotations

import numpy as np
import pandas as pd

from equicon.econometrics.covariance import influence
from equicon.solvers import Solution


def bhhh_covariance(solution: Solution) -> pd.DataFrame:
    """The inverse outer product of the scores. Parameters at a bound count as known."""
    system, reduced = solution.system, solution.reduced
    assert reduced is not None
    interior = ~reduced.at_bound
    tangents = (reduced.tangents / system.units[:, None])[interior]
    inverse = influence(system.scores(solution.x, tangents), system.units[interior])
    names = np.array(system.names, object)[interior]
    return pd.DataFrame(inverse @ inverse.T, names, names)
