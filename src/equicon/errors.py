"""The exceptions that Equicon raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any


class EquiconError(Exception):
    """The base of every exception that Equicon raises on purpose."""


class InputError(EquiconError, ValueError):
    """A table, spec, option or model that cannot be used. The message gives the remedy."""

    #: The table, its rows and the reason, if `drop_bad_rows` would cure the fault.
    bad_rows: tuple[Any, Any, str] | None = None


class EquilibriumError(EquiconError):
    """The equilibrium equations could not be solved at some parameters."""

    def __init__(self, message: str, block: str | None = None) -> None:
        super().__init__(message)
        self.block = block


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the names if none is near."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    if not names:
        return "There are none."
    more = ", ..." if len(names) > 20 else ""
    return f"Choose from: {', '.join(names[:20])}{more}."


def listed(names: Iterable[object]) -> str:
    """Some names in quotes, for a message."""
    return ", ".join(f"'{name}'" for name in names)


def first_few(names: Sequence[object], most: int = 5, *, clauses: bool = False) -> str:
    """The first of some names, and how many more there are. Semicolons set `clauses` apart."""
    shown = ("; " if clauses else ", ").join(map(str, names[:most]))
    return shown + f"{';' * clauses} and {len(names) - most} more" * (len(names) > most)
