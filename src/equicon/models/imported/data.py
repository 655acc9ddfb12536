"""An NL file's formulas, with each variable that is no parameter matched with one equality."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from equicon.errors import InputError, first_few
from equicon.estimation.data import BaseData
from equicon.models.imported.spec import Spec
from equicon.program.nl import Read, read_nl


@dataclass(frozen=True, eq=False, repr=False)
class Data(BaseData):
    """The formulas of a Pyomo model."""

    spec: Spec

    @cached_property
    def read(self) -> Read:
        """The NL text, as formulas."""
        return read_nl(self.spec.nl)

    @cached_property
    def split(self) -> tuple[list[int], list[int], list[int]]:
        """The columns of the parameters and of the unknowns, and the row of each unknown."""
        columns = {name: at for at, name in enumerate(self.spec.variables)}
        known = [columns.pop(name) for name in self.spec.parameters]
        unknown = list(columns.values())
        return known, unknown, match(self.read, unknown, self.spec.variables, self.spec.declared)

    def check(self) -> None:
        self.settings.check(self.spec.parameters)
        _ = self.split


def match(nl: Read, unknown: list[int], names: Sequence[str], declared: Sequence[int]) -> list[int]:
    """An equality for each unknown. Where there are spare ones, those declared first are used."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

    if not unknown:
        return []
    lower, upper = nl.constraint_bounds
    row, column = map(
        np.array, casadi.jacobian_sparsity(nl.constraints, nl.x[unknown]).get_triplet()
    )
    row, column = row.astype(np.int32), column.astype(np.int32)
    equal = (lower == upper)[row]
    # An NL file lists the nonlinear rows first.
    place = np.array(declared)[row] if declared else row
    entries = (place[equal] + 1.0, (column[equal], row[equal]))
    graph = csr_array(entries, shape=(len(unknown), len(lower) + 1))
    found = maximum_bipartite_matching(graph, perm_type="column")
    if lacking := [names[unknown[at]] for at in np.flatnonzero(found < 0)]:
        raise InputError(
            f"No equality constraint is left to determine {first_few(lacking)}. Each variable "
            "needs one, unless it is fixed or named in `parameters`."
        )
    if len(np.unique(row[equal])) > len(unknown):
        found = min_weight_full_bipartite_matching(graph)[1]
    return [int(at) for at in found]
