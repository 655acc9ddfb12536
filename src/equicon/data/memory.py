"""The limit on memory, which is checked against an estimate before anything large is made."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from equicon.errors import InputError

#: The limit belongs to the machine, so it is no key of a spec, and worker processes inherit it.
VARIABLE = "EQUICON_MEMORY_GB"
DEFAULT_GB = 16
# Of what the system allows, Python and its libraries take the first, and an estimate that is too
# low must still fit in what the second leaves.
_LIBRARIES, _USABLE = 300e6, 2 / 3


def memory_limit() -> float:
    """The limit in bytes: the user's, or else the default or what the system allows if less."""
    if not (text := os.environ.get(VARIABLE)):
        allowed = allowed_memory()
        return min(DEFAULT_GB * 1e9, _USABLE * max(allowed - _LIBRARIES, allowed / 4))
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
def allowed_memory() -> int:
    """The bytes that this process may use: the machine's, unless a cgroup or `ulimit` is lower."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(Path("/"))]
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return int(min(limit for limit in limits if limit > 0))  # no limit may be given as -1


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of Docker, SLURM and the like: those of our control group and all above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text(encoding="utf-8", errors="replace")
    except OSError:
        return
    for line in lines.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            top, name = "sys/fs/cgroup", "memory.max"  # version 2
        elif "memory" in controllers.split(","):
            top, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((root / top / folder / name).read_bytes())
