"""The relay: a small compiled library through which IPOPT calls a linear solver written in Python.

IPOPT loads the library that its option `hsllib` names, and looks up the four routines of HSL's MA27
in it. The relay's routines only call the functions that `installed` has stored. See `relay.c`.
"""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

#: The number of arguments of MA27AD, MA27BD, MA27CD and MA27ID. Each is an address.
_ARGUMENTS = (14, 15, 12, 2)


@cache
def library() -> ctypes.CDLL | None:
    """The relay for this system and processor, or None if there is none that loads."""
    suffix = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
    # Under emulation the machine's processor is not the process's, so each file is tried.
    for file in sorted(Path(__file__).resolve().parent.glob(f"*.{suffix}")):
        with suppress(OSError):
            return ctypes.CDLL(str(file))
    return None


def hsllib() -> bytes:
    """The value of IPOPT's option `hsllib` that selects the relay, once that is loaded."""
    relay = library()
    assert relay is not None
    # On Windows IPOPT cannot spell every path, but a loaded library is found by its name alone.
    return os.fsencode(Path(relay._name).name if sys.platform == "win32" else relay._name)


@contextmanager
def installed(*routines: Callable[..., None]) -> Iterator[None]:
    """Make the relay call these four functions as MA27AD, MA27BD, MA27CD and MA27ID."""
    relay = library()
    assert relay is not None
    callbacks = [
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(routine)
        for routine, count in zip(routines, _ARGUMENTS, strict=True)
    ]
    slots = (ctypes.c_void_p * len(callbacks)).in_dll(relay, "routines")
    # `ctypes.cast` would make each callback refer to itself, and so keep a solve's arrays alive.
    slots[:] = [ctypes.c_void_p.from_buffer(callback).value for callback in callbacks]
    try:
        yield
    finally:
        slots[:] = [None] * len(callbacks)
