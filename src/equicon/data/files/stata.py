"""Stata's files, with its conventions for dates, value labels and text."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from equicon.data.files.encodings import decoded
from equicon.data.files.grids import Contents, ReadOptions
from equicon.data.values.identifiers import label_of
from equicon.data.values.periods import PeriodError, timeline

_EPOCH = datetime(1960, 1, 1)
# A display format of dates, perhaps aligned left, or the old %d. Years (%ty), counts (%tg) and
# business days (%tb) are plain numbers.
_DATES = re.compile(r"%-?(?:t([cCdwmqh])|(d))")
_MONTHS = {"m": 1, "q": 3, "h": 6}
# The first release whose text is UTF-8.
_UNICODE = 118


def read_stata(raw: bytes, name: str, options: ReadOptions) -> Contents:
    """Labelled numbers are numbers, as in Stata, except for ids.

    `encode` numbers each file's ids on its own, and periods by the alphabet.
    """
    reader: Any = StataReader(io.BytesIO(raw), convert_dates=False, convert_categoricals=False)
    with reader:
        frame, tables = reader.read(), reader.value_labels()
    # pandas has no public way to a column's format or to the name of its labels.
    styles = zip(reader._fmtlist, reader._lbllist, strict=True)
    notes: list[str] = []
    for column, (style, labels) in zip(frame, styles, strict=True):
        numbers, names = frame[column], tables.get(labels, {})
        if numbers.dtype.kind not in "iuf":
            continue
        if dated := _DATES.match(style):
            frame[column] = _each(numbers, lambda n: _date(n, dated[1] or dated[2]))
        elif names and options.is_id(column):
            used = {n: names.get(n, label_of(n)) for n in sorted(numbers.dropna().unique())}
            if options.is_period(column) and not _are_periods(used):
                notes += _doubt_of_order(used, f"{name}: '{column}'")
            # Where two ids share a label, only their numbers tell them apart.
            elif len(set(map(str, used.values()))) == len(used):
                frame[column] = _each(numbers, used.get)
    if reader._format_version < _UNICODE:
        frame, doubt = _recoded(frame, options.encoding)
        notes += [f"{name}: {doubt}"] * bool(doubt)
    return Contents(frame, notes=notes)


def _each(cells: pd.Series[Any], function: Callable[[Any], Any]) -> pd.Series[Any]:
    codes, distinct = pd.factorize(cells)
    values = pd.Series([*map(function, distinct), None], dtype=object)
    return values.iloc[codes].set_axis(cells.index)


def _date(number: float, unit: str) -> Any:
    """The start of the period that Stata counts from 1960, or the number if there is none."""
    with suppress(OverflowError, ValueError):
        count = int(number // 1)
        if unit in _MONTHS:
            years, month = divmod(count * _MONTHS[unit], 12)
            return datetime(_EPOCH.year + years, month + 1, 1)
        if unit == "w":
            return datetime(_EPOCH.year + count // 52, 1, 1) + timedelta(weeks=count % 52)
        moment = _EPOCH + (timedelta(days=count) if unit == "d" else timedelta(milliseconds=count))
        # %tC counts leap seconds, of which there have been fewer than 30.
        return moment.replace(second=0) if unit == "C" and moment.second < 30 else moment
    return number


def _are_periods(labels: Mapping[Any, Any]) -> bool:
    """Whether value labels are themselves periods, which then say what the order of time is."""
    try:
        timeline(list(labels.values()), day_first=True)
    except (PeriodError, ValueError):
        return False
    return True


def _doubt_of_order(labels: Mapping[Any, Any], column: str) -> list[str]:
    texts = list(labels.values())
    if len(texts) < 2 or not all(isinstance(text, str) for text in texts) or texts != sorted(texts):
        return []
    return [
        f"{column} is read in the order of its numbers, which is that of the alphabet "
        f"({', '.join(texts[:3])}, ...). If that is not the order of time, number it again."
    ]


def _recoded(frame: pd.DataFrame, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """Older files are in their computer's own encoding, which pandas takes for Latin-1."""
    texts = frame.select_dtypes(exclude="number").columns
    cells = [*frame.columns, *(cell for column in texts for cell in frame[column].unique())]
    odd = list(
        dict.fromkeys(cell for cell in cells if isinstance(cell, str) and not cell.isascii())
    )
    found = decoded("\x1e".join(odd).encode("latin-1"), encoding)
    if not odd or found is None:
        return frame, ""
    right = dict(zip(odd, found.text.split("\x1e"), strict=True))
    for column in texts:
        frame[column] = _each(frame[column], lambda cell: right.get(cell, cell))
    return frame.rename(columns=right), found.doubt
