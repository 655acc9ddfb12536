"""The live progress line."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Where the line cannot be redrawn, as in a log file, a new one is written this often.
_LOG_SECONDS = 10.0


@contextmanager
def progress_line(label: str, wanted: bool | None) -> Iterator[Callable[[str], None] | None]:
    """A function that shows a text on standard error. By default only a terminal gets one."""
    began = last = time.perf_counter()

    def line(text: str) -> str:
        return f"{label}, {text} [{time.perf_counter() - began:.0f} s]"

    def log(text: str) -> None:
        nonlocal last
        if time.perf_counter() - last > _LOG_SECONDS:
            last = time.perf_counter()
            print(line(text), file=sys.stderr, flush=True)

    if wanted is False or not sys.stderr.isatty():
        yield log if wanted else None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(label, refresh_per_second=4) as status:
        yield lambda text: status.update(Text(line(text)))
