"""Leaving out the rows that a model refuses, for a user who asks for that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from equicon.errors import InputError


def check_dropping(model: Any, check: Callable[[], None]) -> None:
    """Run a model's checks, and after each refusal of bad rows run them again without those.

    `model` is a dataclass whose `tables`, and all that it makes of them, are cached properties.
    """
    while True:
        try:
            return check()
        except InputError as error:
            if error.bad_rows is None:
                raise
            table, wrong, reason = error.bad_rows
            key = next((key for key, own in model.tables.items() if own is table), None)
            if key is None:
                raise
            tables = model.tables | {key: table.without(wrong, reason)}
        for name in set(vars(model)) - {entry.name for entry in fields(model)}:
            del vars(model)[name]
        vars(model)["tables"] = tables
