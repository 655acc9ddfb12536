"""Keeps the report in a run's folder in step with the run."""

from __future__ import annotations

import re
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from equicon.estimation.comparison import Comparison
    from equicon.estimation.fit import Fit

_OURS = re.compile(
    r"figures/(time|objective|path|distance|residuals|violations-\w+|analysis-[\w-]+)\.svg"
    r"|tables/(estimates|cost|diagnostics|minima-\w+|analysis-[\w-]+)\.(csv|md|tex)"
)


def replace_report(folder: str | PathLike[str], run: Fit | Comparison | None) -> None:
    """Put a run's report, or none, in a folder where the run has just been saved."""
    remove_report(folder)
    if run is not None:
        from equicon.report.run import report

        report(run).save(folder, overwrite=True)


def remove_report(folder: str | PathLike[str]) -> None:
    """Delete an earlier run's report, whose tables would pass for those of the new run."""
    path = Path(folder)
    (path / "report.html").unlink(missing_ok=True)
    for file in [*path.glob("figures/*"), *path.glob("tables/*")]:
        if _OURS.fullmatch(file.relative_to(path).as_posix()):
            file.unlink()
