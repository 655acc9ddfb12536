"""The process around a command: its streams, its exit status and its memory."""

from __future__ import annotations

import atexit
import ctypes
import gc
import io
import mmap
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from equicon.data.output.escaping import for_terminal

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_HUGE_HEAP = 3 * 2**29


class _PlainText(io.TextIOWrapper):
    def write(self, text: str) -> int:
        # Click writes bytes to learn whether a stream is binary, and that must fail.
        return super().write(for_terminal(text) if isinstance(text, str) else text)


def protect_standard_output() -> None:
    """Whatever a command prints stays text, even where the terminal lacks some of its letters."""
    if type(stream := sys.stdout) is io.TextIOWrapper:
        encoding, by_line = stream.encoding, stream.line_buffering
        raw = io.BufferedWriter(io.FileIO(stream.fileno(), "w", closefd=False))
        sys.stdout = _PlainText(raw, encoding, "backslashreplace", line_buffering=by_line)


def complain(text: str) -> None:
    """Write to standard error."""
    print(for_terminal(text), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    """Write warnings to standard error."""
    for warning in warnings:
        complain(f"Warning: {warning}")


@contextmanager
def solver_output_to_stderr() -> Iterator[None]:
    """Keep standard output for results, even when IPOPT is asked to print."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(original, 1)
        os.close(original)


def exit_interrupted() -> NoReturn:
    """Leave after Ctrl-C, without waiting for a factorisation that IPOPT is still in."""
    if any(thread.name == "ipopt" for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(INTERRUPTED)
    sys.exit(INTERRUPTED)


def tune_memory() -> None:
    """Set this process up for many large, short-lived arrays and little cyclic garbage."""
    # Importing makes many objects, and each full collection would walk them all again.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Fresh pages cost more than the arithmetic on them. So glibc is told to keep one heap and never
    # give it back, and the kernel to back its first part with huge pages as they are touched.
    with suppress(OSError, AttributeError, TypeError):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.malloc.restype = ctypes.c_void_p
        if _address_space_is_free() and (address := libc.malloc(ctypes.c_size_t(_HUGE_HEAP))):
            page = ctypes.c_void_p(address - address % mmap.PAGESIZE)
            libc.madvise(page, ctypes.c_size_t(_HUGE_HEAP), mmap.MADV_HUGEPAGE)
            libc.free(ctypes.c_void_p(address))


def _address_space_is_free() -> bool:
    import resource

    limits = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return all(resource.getrlimit(limit)[0] == resource.RLIM_INFINITY for limit in limits)


def resuming_advice(overwrite: bool) -> str:
    """How to go on with a command that was interrupted. `--overwrite` would start it again."""
    return f"Run the same command again{', without --overwrite,' * overwrite} to resume."
