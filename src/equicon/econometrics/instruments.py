"""Instruments built from the characteristics of the other products in a market."""

from __future__ import annotations

import numpy as np

from equicon.data.formulas.design import Design
from equicon.data.values.identifiers import joint_codes, rows_by_group
from equicon.econometrics.linear import group_sums
from equicon.program import Array


def built_instruments(kind: str, characteristics: Design, markets: Array, firms: Array) -> Design:
    """For each characteristic, one instrument from the firm's other products and one from rivals.

    "blp" sums the characteristic (Berry, Levinsohn and Pakes 1995). "differentiation" counts the
    products within one standard deviation of the differences (Gandhi and Houde's local form).
    """
    if kind == "differentiation":
        characteristics = characteristics.without_constant()
    owners = joint_codes(markets, firms)
    total = _sums if kind == "blp" else _neighbours
    own, everyone = (total(characteristics.matrix, groups, markets) for groups in (owners, markets))
    names = tuple(f"{side}[{name}]" for side in ("own", "rival") for name in characteristics.names)
    return Design(names, np.column_stack([own, everyone - own]), characteristics.uses * 2)


def _sums(values: Array, groups: Array, _: Array) -> Array:
    return np.asarray(group_sums(values, groups)[groups] - values)


def _neighbours(values: Array, groups: Array, markets: Array) -> Array:
    sizes = np.bincount(markets)
    centred = values - (group_sums(values, markets) / sizes[:, None])[markets]
    reach = np.sqrt(2 * sizes[markets] @ centred**2 / max(int(sizes @ (sizes - 1)), 1))
    # Rounding leaves a little spread in a characteristic that is the same within each market.
    varying = np.flatnonzero(reach > 1e-10 * np.abs(values).max(axis=0, initial=0.0))
    counts = np.zeros(values.shape)
    for rows in rows_by_group(groups):
        for at in varying:
            own, ranked = values[rows, at], np.sort(values[rows, at])
            below = np.searchsorted(ranked, own - reach[at], side="right")
            counts[rows, at] = np.searchsorted(ranked, own + reach[at]) - below - 1
    return counts
