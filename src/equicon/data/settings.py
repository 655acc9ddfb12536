"""Reading TOML, and checking the values of specs and profiles."""

from __future__ import annotations

import tomllib
from collections.abc import Collection, Iterable, Mapping
from math import isnan
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

from equicon.errors import InputError, suggest

T = TypeVar("T")

_KINDS: dict[type, tuple[Any, str]] = {
    bool: (bool, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text in quotes"),
    dict: (Mapping, "a table"),
}


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, with or without a byte-order mark."""
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in _UTF16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Put text, and names such as "
            '"sigma[prices]", in double quotes.'
        ) from None


_UTF16 = (b"\xff\xfe", b"\xfe\xff")


def checked(value: Any, kind: type[T], label: str, *, choices: Collection[str] | None = None) -> T:
    """The value as the given type, or an error that says what `label` must be."""
    accepted, words = _KINDS[kind]
    wrong = not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool)
    if wrong or (kind is float and isnan(value)):
        raise InputError(f"{label} is {value!r}, but must be {words}.")
    if choices is not None and value not in choices:
        raise InputError(f"{label} cannot be '{value}'. {suggest(value, choices)}")
    return kind(value)  # type: ignore[call-arg]


def at_least(value: Any, least: int, label: str) -> int:
    """A whole number that is not below `least`."""
    number = checked(value, int, label)
    if number < least:
        raise InputError(f"{label} is {number}, but must be at least {least}.")
    return number


def fraction(value: Any, label: str, *, below_one: bool = False) -> float:
    """A number in [0, 1], or in [0, 1)."""
    number = checked(value, float, label)
    if not (0 <= number < 1 or (number == 1 and not below_one)):
        raise InputError(f"{label} is {number}, but must lie in [0, 1{')' if below_one else ']'}.")
    return number


def reject_unknown(given: Iterable[str], known: Collection[str], what: str) -> None:
    """Raise for the first name that is not known. `what` completes "'name' is not ..."."""
    for name in given:
        if name not in known:
            raise InputError(f"'{name}' is not {what}. {suggest(str(name), known)}")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Nested tables from texts such as `start.sigma[prices]=0.5`. A value may be bare text."""
    tables: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not key or not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as discount=0.95.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        for part in reversed(_split_key(key)):
            value = {part: value}
        tables = merged(tables, value)
    return tables


def _split_key(key: str) -> list[str]:
    """A dotted key's parts. Dots within brackets or quotes belong to a parameter's name."""
    parts, depth, quoted = [""], 0, False
    for character in key:
        depth += (character in "([") - (character in ")]")
        if character == '"':
            quoted = not quoted
        elif character == "." and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result
