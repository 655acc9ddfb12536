"""The limit on memory, which is checked against an estimate before anything large is made."""

from __future__ import annotations

import os
from functools import cache

from equicon.errors import InputError

#: The limit belongs to the machine, so it is no key of a spec, and worker processes inherit it.
VARIABLE = "EQUICON_MEMORY_GB"
DEFAULT_GB = 16


def memory_limit() -> float:
    """The limit in bytes: the user's, or else the default or the machine's memory if less."""
    if not (text := os.environ.get(VARIABLE)):
        return min(DEFAULT_GB * 1e9, _installed())
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = 0.0
    if not gigabytes > 0:
        raise InputError(f"{VARIABLE} is '{text}', but must be a positive number of gigabytes.")
    return gigabytes * 1e9


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what` would take more bytes than the limit. `remedy` says what to reduce."""
    if size > (limit := memory_limit()):
        gigabytes = min(size, 10**300) / 1e9
        amount = f"{gigabytes:,.0f}" if 100 <= gigabytes < 1e9 else f"{gigabytes:.3g}"
        raise InputError(
            f"{what} would need about {amount} GB of memory, and the limit is {limit / 1e9:.3g} "
            f"GB. {remedy}, or raise the limit with the environment variable {VARIABLE}."
        )


@cache
def _installed() -> float:
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        size = 0
    return size if size > 0 else float("inf")
