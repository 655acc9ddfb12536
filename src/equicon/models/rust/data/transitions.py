"""The chances p0, p1, … of driving 0, 1, … bins in a month. The last is one less the others."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from equicon.errors import InputError
from equicon.program import Array, Expression, Index, Parameter, Program, data


class Transitions:
    """The parameters of the increments. An increment that never occurs has a chance of zero.

    Args:
        counts: How often each increment occurs.
        fixed: The user's fixed values.
        hold: Whether to keep the chances at their frequencies, as the two-step estimator does.
    """

    def __init__(self, counts: Array, fixed: Mapping[str, float], *, hold: bool = False) -> None:
        names = [f"p{at}" for at in range(len(counts))]
        #: The chances that are reported.
        self.names = names[:-1]
        given = np.array([fixed.get(name, np.nan) for name in self.names] + [np.nan])
        open_counts = np.where(np.isnan(given), counts, 0)
        rest = 1 - np.nansum(given)
        if not open_counts.any() and rest > 1e-12:
            open_counts[-1] = 1
        self.start = np.where(
            np.isnan(given), rest * open_counts / max(open_counts.sum(), 1), given
        )
        if rest < -1e-12 or (self.start < 0).any() or (self.start[counts > 0] <= 0).any():
            raise InputError(
                f"[fixed]: {', '.join(self.names)} must sum to at most one, and leave a positive "
                "chance for every increment in the data."
            )
        #: The increments that have a positive chance, and the one whose chance the others imply.
        self.possible = np.flatnonzero(self.start > 1e-12).tolist()
        self.implied = int(np.flatnonzero(open_counts)[-1]) if open_counts.any() else -1
        self.implied = self.implied if self.implied >= 0 else self.possible[-1]
        spread = np.sqrt(self.start * (1 - self.start) / counts.sum())
        self.parameters = {
            at: Parameter(names[at], self.start[at], 0.0, 1.0, fixed=hold, scale=8 * spread[at])
            for at in self.possible
            if at != self.implied
        }

    def chances(self, program: Program, increment: Index) -> Expression:
        """The chance of each possible increment."""
        identity = np.eye(len(self.start))[:, self.possible]
        chance: Expression = data(identity[self.implied], increment)
        for at, parameter in self.parameters.items():
            shift = data(identity[at] - identity[self.implied], increment)
            chance += program.parameter(parameter) * shift
        return chance
