"""Keeps the report in a run's folder in step with the run."""

from __future__ import annotations

import re
from os import PathLike
from pathlib import Path

_OURS = re.compile(
    r"figures/(time|objective|path|distance|residuals|violations-\w+|analysis-[\w-]+)\.svg"
    r"|tables/(estimates|cost|diagnostics|analysis-[\w-]+)\.(csv|md|tex)"
)


def remove_report(folder: str | PathLike[str]) -> None:
    """Delete an earlier run's report, whose tables would pass for those of the new run."""
    path = Path(folder)
    (path / "report.html").unlink(missing_ok=True)
    for file in [*path.glob("figures/*"), *path.glob("tables/*")]:
        if _OURS.fullmatch(file.relative_to(path).as_posix()):
            file.unlink()
