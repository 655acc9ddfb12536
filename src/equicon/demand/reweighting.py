"""Random weights, by which the bootstrap reaches stages whose data cannot be drawn anew.

A bootstrap sample carries one seed in a column of its products. Each such stage draws from it
exponential weights for its own observations (Rubin's Bayesian bootstrap).
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from equicon.data.tables.table import Table
from equicon.program import Array

_COLUMN = "_bootstrap_seed"


def reweighted(frame: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """The products, marked so that `observation_weights` are random."""
    return frame.assign(**{_COLUMN: int(random.integers(2**31))})


def weighted_as(sample: Table, table: Table) -> Table | pd.DataFrame:
    """A table of products whose `observation_weights` are those of a bootstrap sample."""
    if not sample.has(_COLUMN):
        return table
    return table.frame.assign(**{_COLUMN: sample.frame[_COLUMN].iloc[0]})


def observation_weights(table: Table, stage: str, size: int) -> Array:
    """The weights of one stage's observations. Outside the bootstrap they are ones."""
    if not table.has(_COLUMN):
        return np.ones(size)
    seed = [int(table.numbers(_COLUMN)[0]), *stage.encode()]
    weights = np.random.default_rng(seed).exponential(size=size)
    return np.asarray(weights / weights.mean())
