"""The numbers of an analysis under names that mean the same in every bootstrap sample."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from equicon.estimation.analysis import Analysis

# These say how precise a number is, and are no results themselves.
_PRECISION = ("std_error", "lower", "upper")


def cells(analysis: Analysis, labels: pd.Index[Any] | None = None) -> pd.Series[float]:
    """Each number, named by its row and its column.

    A curve's grid may move with the estimates. It is then read at the points `labels`.
    """
    table, *others = analysis.tables
    if labels is not None and _is_grid(labels) and _is_grid(table.index):
        table = table if labels.equals(table.index) else _interpolated(table, labels)
    found = pd.concat([_named(part) for part in (table, *others)])
    return found[~found.index.duplicated()]


def _is_grid(labels: pd.Index[Any]) -> bool:
    rising = labels.is_monotonic_increasing and labels.is_unique
    return labels.dtype.kind == "f" and len(labels) > 1 and rising


def _interpolated(table: pd.DataFrame, labels: pd.Index[Any]) -> pd.DataFrame:
    from scipy.interpolate import CubicSpline

    curves = table.select_dtypes("number").astype(float)
    curves = curves.iloc[:, np.flatnonzero(np.isfinite(curves.to_numpy()).all(axis=0))]
    spline = CubicSpline(table.index, curves, extrapolate=False)
    return pd.DataFrame(spline(labels), labels, curves.columns)


def _named(table: pd.DataFrame) -> pd.Series[float]:
    numbers = table.select_dtypes("number")
    numbers = numbers.loc[:, ~numbers.columns.isin(_PRECISION)]
    words = table.select_dtypes(exclude=["number", "bool"])
    by_words = isinstance(table.index, pd.RangeIndex) and not words.empty
    rows = pd.Series(list(map(_text, words.itertuples(index=False) if by_words else table.index)))
    repeat = rows.groupby(rows).cumcount()
    rows = rows.where(repeat == 0, rows + " #" + (repeat + 1).astype(str))
    names = [f"{row}: {_text(column)}" for row in rows for column in numbers.columns]
    return pd.Series(numbers.to_numpy(float).ravel(), names).dropna()


def _text(label: object) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_text, label))
    return f"{label:.6g}" if isinstance(label, float) else str(label)
