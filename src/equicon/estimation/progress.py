"""Progress on standard error: a line for one estimation, and a bar for a batch of them."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

# Where nothing can be redrawn, as in a log file, a line is written this often.
_LOG_SECONDS = 10.0


@contextmanager
def progress_line(label: str, wanted: bool | None) -> Iterator[Callable[[str], None] | None]:
    """A function that shows a text on standard error. By default only a terminal gets one."""
    began, log = time.monotonic(), _occasional_log()

    def line(text: str) -> str:
        return f"{label}, {text} [{time.monotonic() - began:.0f} s]"

    if wanted is False or not sys.stderr.isatty():
        yield (lambda text: log(line(text))) if wanted else None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(label, refresh_per_second=4) as status:
        yield lambda text: status.update(Text(line(text)))


@contextmanager
def progress_bar(
    label: str, done: int, total: int, wanted: bool | None
) -> Iterator[Callable[[int, int], None]]:
    """A function to tell how many tasks are done, and how many of them failed.

    By default only a terminal or a notebook is shown anything.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    began, log = time.monotonic(), _occasional_log()

    def text(now: int, failed: int) -> str:
        parts = [f"{now} of {total}", *[f"{failed} failed"] * bool(failed)]
        if done < now < total:
            left = (time.monotonic() - began) * (total - now) / (now - done)
            parts.append(f"{timedelta(seconds=round(left))} left")
        return ", ".join(parts)

    console = Console(stderr=True)
    if wanted is False or not (sys.stderr.isatty() or console.is_jupyter):
        yield lambda now, failed: log(f"{label}: {text(now, failed)}") if wanted else None
        return
    columns = (TextColumn(label), TimeElapsedColumn(), BarColumn(), "{task.description}")
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        row = bar.add_task(text(done, 0), total=total, completed=done)
        yield lambda now, failed: bar.update(row, completed=now, description=text(now, failed))


def _occasional_log() -> Callable[[str], None]:
    last = time.monotonic()

    def log(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            print(text, file=sys.stderr, flush=True)

    return log
