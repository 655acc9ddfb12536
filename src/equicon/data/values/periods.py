"""Periods in their many spellings, placed on one line of time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from equicon.data.values.names import narrow

_MONTH_NAMES = (
    "january januar janvier enero gennaio",
    "february februar février febrero febbraio",
    "march märz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_YEAR, _NAME = r"(?P<year>\d{4}|'?\d\d)", r"(?P<name>[^\W\d_]{3,})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_CLOCK = re.compile(r"[ t](\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?) ?(z|utc|[+-]\d\d:?\d\d)?$")
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/ :_]?(?P<unit>[hsqmw])[- ]?(?P<part>\d\d?)",
        rf"(?P<unit>[hqmw])(?P<part>\d\d?)[-/ _]{_YEAR}",
        rf"(?P<part>\d)(?P<unit>[hq])[-/ ]?{_YEAR}",
        r"(?P<year>\d{4})(?:[-/:_ ]|\.(?=\d\d))(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        rf"{_NAME}[-/ ,]*{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]*{_NAME}",
        r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월]",
        r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]",
        # pandas writes a week as its first and last day.
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?:/\d{4}-\d\d-\d\d)?",
        rf"{_DAY}[-/ ]?{_NAME}[-/ ,]*{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
    )
]
_COUNTED = re.compile(r"(?P<word>[^\W\d]*)[ -]??(?P<number>-?\d{1,15})")
_EPOCH, _SERIALS = date(1899, 12, 30).toordinal(), (25_000, 55_000)
_EXAMPLES = "Write periods as whole numbers, or like 2003-01, Jan 2003, 2003Q1 or 2003-01-31."


class PeriodError(Exception):
    """Some labels have no place in time. `Table.periods` adds the file and the rows."""

    def __init__(self, wrong: Sequence[bool], fault: str, remedy: str) -> None:
        self.wrong, self.fault, self.remedy = np.array(wrong, bool), fault, remedy


class _Moment(NamedTuple):
    """A count of some unit: days, parts of a year, or whatever a word such as `week` names."""

    unit: str
    number: int


def timeline(labels: Sequence[Any], day_first: bool | None = None) -> NDArray[np.int64]:
    """Each label's distance from the earliest, in periods. Two spellings may share one."""
    texts = [narrow(str(label)).casefold() for label in labels]
    clocks = [match[1] if (match := _CLOCK.search(text)) else "" for text in texts]
    texts = [_CLOCK.sub("", text) for text in texts]
    if len(set(texts)) < len(texts) and len({clock.strip("0:.") for clock in clocks}) > 1:
        counts = Counter(texts)
        wrong = [counts[text] > 1 for text in texts]
        raise PeriodError(wrong, "has several times of one day", "Give each period one date.")
    # The hyphen of week-7 is no minus sign, unless some periods are written like t7 beside t-7.
    if not any(re.fullmatch(r"[^\W\d]+ ?\d+", text) for text in texts):
        texts = [re.sub(r"^([^\W\d]+)-(\d+)$", r"\1 \2", text) for text in texts]
    moments = _packed(texts) or _either_order(texts, day_first)
    if None in moments:
        raise PeriodError([moment is None for moment in moments], "is not a period", _EXAMPLES)
    units, numbers = zip(*filter(None, moments), strict=True)
    unit = Counter(units).most_common(1)[0][0]
    if len(set(units)) > 1:
        wrong = [other != unit for other in units]
        raise PeriodError(wrong, "mixes kinds of period", "Write all periods in one way.")
    distinct, back = np.unique(np.array(numbers, np.int64), return_inverse=True)
    # A spreadsheet that loses the format of dates leaves their days since 1900.
    if not unit and _SERIALS[0] < distinct[0] < distinct[-1] < _SERIALS[1]:
        unit, distinct = ("/day" if np.diff(distinct).min() >= 7 else ""), distinct + _EPOCH
    times = _days(distinct) if unit == "/day" else _months(distinct) if unit == "/m" else distinct
    return np.asarray((times - times[0])[back], np.int64)


def _packed(texts: Sequence[str]) -> list[_Moment | None]:
    """Integers that are all a year and a quarter, month, week or day: 20031, 200301, 20030131."""
    if not all(re.fullmatch(r"(1[89]|2[01])\d{3,6}", text) for text in texts):
        return []
    if len(lengths := {len(text) for text in texts}) > 1:
        return []
    forms = {5: ["{}q{}"], 6: ["{}m{}", "{}w{}"], 8: ["{0}-{2}-{3}"]}.get(lengths.pop(), [])
    for form in forms:
        spelt = [form.format(text[:4], text[4:], text[4:6], text[6:]) for text in texts]
        if None not in (moments := _moments(spelt, day_first=False)):
            return moments
    return []


def _either_order(texts: Sequence[str], day_first: bool | None) -> list[_Moment | None]:
    """The moments, with the day first or the month first as the dates themselves demand."""
    by_month = _moments(texts, day_first=False)
    if not any(_SPELLINGS[-1].fullmatch(text) for text in texts):
        return by_month
    by_day = _moments(texts, day_first=True)
    if by_day.count(None) != by_month.count(None):
        return min(by_day, by_month, key=lambda moments: moments.count(None))
    if day_first is None and by_day != by_month and None not in by_day:
        raise PeriodError(
            [one != other for one, other in zip(by_day, by_month, strict=True)],
            "is ambiguous, since the day or the month may come first,",
            "Set day_first = true or false, or write dates like 2003-01-31.",
        )
    return by_day if day_first else by_month


def _moments(texts: Sequence[str], day_first: bool) -> list[_Moment | None]:
    found = [next(filter(None, (s.fullmatch(text) for s in _SPELLINGS)), None) for text in texts]
    parts = [{} if match is None else match.groupdict() for match in found]
    # Stata's years have 52 weeks. Those of ISO 8601, written 2004-W53, have 52 or 53.
    iso = any("-w" in t or p.get("part") == "53" for t, p in zip(texts, parts, strict=True))
    moments: list[_Moment | None] = []
    for text, part in zip(texts, parts, strict=True):
        try:
            is_dated = part and ("name" not in part or _month(part["name"]))
            moments.append(_dated(part, day_first, iso) if is_dated else _counted(text))
        except ValueError:
            moments.append(None)
    return moments


def _counted(text: str) -> _Moment | None:
    """A number, after a word if all have the same: 7, t7, week 7."""
    match = _COUNTED.fullmatch(text)
    return None if match is None else _Moment(match["word"], int(match["number"]))


def _dated(parts: dict[str, str], day_first: bool, iso: bool) -> _Moment:
    year = int(parts["year"].lstrip("'"))
    year += 0 if len(parts["year"]) == 4 else 2000 if year < 50 else 1900
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if day_first else -1]
        parts = {"day": day, "month": month}
    unit = parts.get("unit", "m")
    part = _month(parts["name"]) if "name" in parts else int(parts.get("part") or parts["month"])
    if "day" in parts:
        return _Moment("/day", date(year, part, int(parts["day"])).toordinal())
    if unit == "w" and iso:
        return _Moment("/w", date.fromisocalendar(year, part, 1).toordinal() // 7)
    if not 1 <= part <= _PER_YEAR[unit]:
        raise ValueError(part)
    return _Moment(f"/{unit}", year * _PER_YEAR[unit] + part - 1)


def _month(name: str) -> int:
    """The number of the one month whose name begins so, or zero."""
    months = [at for at, names in enumerate(_MONTH_NAMES, 1) if f" {name}" in f" {names}"]
    return months[0] if len(months) == 1 else 0


def _months(months: NDArray[np.int64]) -> NDArray[np.int64]:
    """Months, or the quarters, half-years or years that they stand for."""
    step = np.gcd.reduce(np.diff(months))
    return months // step if step in (3, 6, 12) else months


def _days(days: NDArray[np.int64]) -> NDArray[np.int64]:
    """Dates as counts of months, working days, or the shortest step between them."""
    gaps = np.diff(days)
    if not len(gaps):
        return days
    dates = np.datetime64("0001-01-01") + (days - 1).astype("timedelta64[D]")
    months, step = dates.astype("datetime64[M]").astype(np.int64), gaps.min()
    four_weekly = step == 28 and not (gaps % 28).any()
    if step >= 21 and np.diff(months).all() and not four_weekly:
        return _months(months)
    if step == 1 and np.is_busday(dates).all():
        return np.asarray(np.busday_count(dates[0], dates), np.int64)
    # Rounding allows for uneven periods, such as half-months or Stata's last week of a year.
    return np.concatenate([[0], np.cumsum(np.rint(gaps / step))]).astype(np.int64)
