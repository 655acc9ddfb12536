"""Checks a dataclass's fields against their annotations, so that each key is declared once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cache
from math import prod
from os import PathLike
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import pandas as pd

from equicon.data.memory import require_memory
from equicon.data.settings import checked, reject_unknown
from equicon.data.tables import Table
from equicon.errors import InputError

T = TypeVar("T")
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)
# The keys of a [simulation] whose product is its number of rows, and the memory that a row takes.
_SIZES = ["regions", "markets", "households", "buses", "periods", "months"]
_SIZES += ["products", "max_products"]
_ROW_BYTES = 500


def check_fields(instance: Any, prefix: str = "") -> None:
    """Raise for a field of the wrong type, and turn NumPy's numbers into Python's."""
    hints = _hints(type(instance))
    for entry in fields(instance):
        value = getattr(instance, entry.name)
        value = conforming(value, hints[entry.name], f"'{prefix}{entry.name}'")
        object.__setattr__(instance, entry.name, value)


def from_table(kind: type[T], table: Mapping[str, Any], name: str) -> T:
    """A dataclass from the TOML table `name`."""
    reject_unknown(table, list(_hints(kind)), f"a key of [{name}]")
    instance = kind(**table)
    check_fields(instance, f"{name}.")
    if name == "simulation":
        sizes = {key: size for key in _SIZES if isinstance(size := vars(instance).get(key), int)}
        what = " by ".join(f"{size:,} {key}" for key, size in sizes.items())
        require_memory(_ROW_BYTES * prod(sizes.values()), f"Simulating {what}", "Simulate fewer")
    return instance


def conforming(value: Any, hint: Any, label: str) -> Any:
    """The value, if it is what the annotation says. `label` names it in quotes."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        if pd.DataFrame in arguments:
            if isinstance(value, pd.DataFrame | str | PathLike | Table):
                return value
            raise InputError(f"{label} must be the path of a file, or a DataFrame.")
        errors = []
        for option in (argument for argument in arguments if argument is not NoneType):
            try:
                return conforming(value, option, label)
            except InputError as error:
                errors.append(error)
        raise errors[0]
    if origin is Literal:
        return checked(value, str, label, choices=arguments)
    if origin is Mapping:
        table = checked(value, dict, label)
        return {
            str(key): conforming(item, arguments[1], f"{label[:-1]}.{key}'")
            for key, item in table.items()
        }
    return checked(value, hint, label) if hint in (bool, int, float, str) else value
