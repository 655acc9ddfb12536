"""Reading TOML, and checking the values of specs and profiles."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from math import inf
from numbers import Integral, Real
from pathlib import Path
from sys import float_info
from typing import Any, TypeVar

from equicon.data.files.encodings import decoded
from equicon.errors import InputError, suggest

T = TypeVar("T")

_KINDS: dict[type, tuple[Any, str]] = {
    bool: (bool, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text in quotes"),
    dict: (Mapping, "a table"),
}
# What to say of a line that is not TOML, by the first pattern that it or the error matches.
_TOML_SLIPS = (
    (r"overwrite|twice", "Give each key and each table once."),
    (r"[“”‘’„]", 'Use straight quotes ("), not typographic ones.'),
    (r"[\u00a0\u200b\ufeff]", "Delete the invisible or non-breaking space there."),
    (r'"[^"]*\\', "Write a path with / in place of \\, or put it in single quotes."),
    (r"= *-?(\d+,\d|\.\d)", "Write numbers like 0.95."),
    (r"= *(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"", 'Write key = value, with text, and names such as "sigma[prices]", in double quotes.'),
)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, as any text editor saves it."""
    try:
        found = decoded(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if found is None:
        raise InputError(f"{path}: is not text. Give a TOML file, saved as UTF-8.")
    text = re.sub(r"\r\n?", "\n", found.text).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a spec. Check the file.") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1 if at else -1]
        remedy = next(remedy for sign, remedy in _TOML_SLIPS if re.search(sign, f"{error} {line}"))
        raise InputError(f"{path}: is not valid TOML: {error}. {remedy}") from None


def checked(value: Any, kind: type[T], label: str, *, choices: Collection[str] | None = None) -> T:
    """The value as the given type, or an error that says what `label` must be.

    1e3 is a whole number, and 0 is text too, as it is in `--set random=0`.
    """
    accepted, words = _KINDS[kind]
    if kind is int and isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    elif kind is str and isinstance(value, Integral) and not isinstance(value, bool):
        value = str(value)
    wrong = not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool)
    if wrong or (kind is float and not (abs(value) <= float_info.max or abs(value) == inf)):
        is_terms = kind is str and isinstance(value, list | tuple) and len(value) > 1
        hint = " Join several terms of a formula with +." * is_terms
        shown = f"a {type(value).__name__}" if "\n" in repr(value) else repr(value)
        raise InputError(f"{label} is {shown}, but must be {words}.{hint}")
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
        except (ValueError, RecursionError):
            truth = {"true": True, "false": False}.get(text.lower(), text)
            value = float(text) if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text) else truth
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
