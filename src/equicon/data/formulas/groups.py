"""The groups of rows that a term such as `firm_ids:period_ids` names, for effects and clusters."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from equicon.data.tables.table import Table


def groups(table: Table, term: str, key: str = "") -> NDArray[np.intp]:
    """Each row's group: one for each combination of the term's columns. `key` names its use.

    Raises:
        InputError: If a term of `absorb` is what other tools read as a slope for each group.
    """
    parts = [part.strip() for part in term.split(":")]
    names = [re.sub(r"^C\((.*)\)$", r"\1", part).strip().strip("`") for part in parts]
    for name in names:
        if len(pair := re.split(r"\s*[*#^]+\s*", name)) > 1 and not table.has(name):
            table.reject(
                f"'{name}' is no column. For a group of each pair, write {':'.join(pair)}."
            )
    ids = [table.ids(name) for name in names]
    for name, part, (_, labels) in zip(names, parts, ids, strict=True):
        if key:
            table.use(name, key)
        is_id = (table.header(name) or name).endswith("_ids") or isinstance(labels[0], str)
        if key != "absorb" or len(parts) < 2 or part.startswith("C(") or is_id:
            continue
        has_fractions = any(isinstance(label, float) for label in labels)
        if has_fractions or any(other.startswith("C(") for other in parts):
            cells = ":".join(f"C({column})" for column in names)
            slopes = cells.replace(f"C({name})", part)
            table.reject(
                f"absorb: '{term.strip()}' may mean a slope in '{name}' for each group, and slopes "
                f"are not absorbed. For those, put {slopes} in 'linear'. For an effect of each "
                f"combination of values, write {cells}."
            )
    codes = np.column_stack([found.codes for found in ids])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
