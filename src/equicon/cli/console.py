"""The process around a command: its streams, its exit status and its memory."""

from __future__ import annotations

import ctypes
import io
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from equicon.data.escaping import for_terminal

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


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


def keep_freed_memory() -> None:
    """Tell glibc to reuse freed arrays. Fresh pages cost more than the arithmetic on them."""
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_MMAP_MAX, 0)
