"""Identifiers: numbers, text or dates, whose only meaning is that equal ones are the same."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime, time
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from equicon.data.values.names import narrow, tidy

# What spreadsheets and pandas make of a whole number: ="007", '007 and 7.0.
_DISGUISED = re.compile(r"""="([0-9]+)"|'([0-9]+)|(-?[0-9]+)[.,]0""")


class Ids(NamedTuple):
    """A column of identifiers: each row's position among the sorted labels, and those labels."""

    codes: NDArray[np.intp]
    labels: list[Any]


def identify(values: pd.Series[Any]) -> Ids:
    """A column with no missing value as ids. Each label is a number or text."""
    if values.dtype.kind in "iu":
        codes, found = pd.factorize(values, sort=True)
        return Ids(codes, found.tolist())
    codes, found = pd.factorize(values)
    labels = [label_of(value) for value in found]
    if any(isinstance(label, str) for label in labels):
        labels = [str(label) for label in labels]
    distinct = sorted(set(labels), key=_order)
    position = {label: at for at, label in enumerate(distinct)}
    return Ids(np.array([position[label] for label in labels], np.intp)[codes], distinct)


def label_of(value: Any) -> int | float | str:
    """One id in a form that JSON holds, and that does not depend on the format of its file."""
    if isinstance(value, datetime):
        return str(value.date() if value.time() == time() else value)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    text = tidy(value)
    text = narrow(text) if text.isdecimal() else text
    match = _DISGUISED.fullmatch(text)
    return text if match is None else match[match.lastindex or 0]


def positions(wanted: Sequence[Any], known: Sequence[Any]) -> NDArray[np.intp]:
    """Where each label of one table is among those of another, or -1.

    A spreadsheet may have taken the leading zeros from one file, so 007 also matches 7, provided
    that neither table has both.
    """
    ours, theirs = ([str(label) for label in labels] for labels in (wanted, known))
    bare = [[re.sub(r"^0+(?=\d+$)", "", label) for label in side] for side in (ours, theirs)]
    if all(len(set(side)) == len(side) for side in bare):
        ours, theirs = bare
    position = {label: at for at, label in enumerate(theirs)}
    return np.array([position.get(label, -1) for label in ours], np.intp)


def joint_codes(*codes: NDArray[np.intp]) -> NDArray[np.intp]:
    """One code for each combination of several, in their order."""
    key = np.ravel_multi_index(codes, [int(part.max()) + 1 for part in codes])
    return np.asarray(np.unique(key, return_inverse=True)[1], np.intp)


def places(codes: NDArray[np.intp]) -> NDArray[np.intp]:
    """Each element's position among those with the same code."""
    return np.asarray(pd.Series(codes).groupby(codes).cumcount(), np.intp)


def rows_by_group(codes: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The positions of each group's rows, in their order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _order(label: Any) -> tuple[Any, ...]:
    """Digits in numerical order, before any other text."""
    if not isinstance(label, str):
        return (label,)
    digits = label.lstrip("0")
    return (0, len(digits), digits, label) if label.isdecimal() else (1, 0, label, label)
