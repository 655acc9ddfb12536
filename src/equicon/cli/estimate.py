"""`estimate` and `compare`."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from equicon.cli import options
from equicon.cli.console import (
    NOT_CONVERGED,
    complain,
    exit_interrupted,
    resuming_advice,
    solver_output_to_stderr,
    warn,
)

if TYPE_CHECKING:
    from equicon.api.results import Comparison, Fit


@dataclass(frozen=True)
class Solving(options.Workers, options.Overrides):
    """The options of both commands."""

    starts: options.Starts = None
    out: options.Out = None
    no_report: Annotated[
        bool, typer.Option("--no-report", help="With --out, write no report, figures or tables.")
    ] = False


def estimate(
    spec: options.Spec,
    method: Annotated[
        str, typer.Option(help="mpec, nfxp, or paper for the paper's own algorithm.")
    ] = "mpec",
    *,
    how: Solving,
    flags: options.Flags,
) -> None:
    """Estimate a model."""
    from equicon.specs import model_of

    keys, profile = how.applied_to(spec, trust=flags.trust)
    resuming = _Resuming(how, flags.overwrite, [keys, method])
    with _solving(how, flags, resuming) as arguments:
        fit = model_of(keys).estimate(method, solver=profile, **arguments)
    _deliver(fit, how, overwrite=resuming.overwrite, json=flags.json)


def compare(
    spec: options.Spec,
    paper: Annotated[bool, typer.Option("--paper", help="Add the paper's algorithm.")] = False,
    *,
    how: Solving,
    flags: options.Flags,
) -> None:
    """Estimate by MPEC and by NFXP from the same start, and compare."""
    from equicon.api.results import Comparison
    from equicon.estimation.display import first_answer
    from equicon.specs import model_of

    keys, profile = how.applied_to(spec, trust=flags.trust)
    methods = ["mpec", "nfxp", *["paper"] * paper]
    fits: list[Fit] = []
    resuming = _Resuming(how, flags.overwrite, [keys, methods])
    with _solving(how, flags, resuming, fits) as arguments:
        for fit in model_of(keys)._fits(methods, profile, **arguments):
            if not fits and not flags.quiet:
                complain(f"{first_answer(fit)}\n")
            if not fits and how.out is not None:
                # The comparison takes its place. Until then a kill costs only the second method.
                fit.save(how.out, overwrite=resuming.overwrite, report=False)
                resuming.claim()
            fits.append(fit)
        comparison = Comparison.of(fits, profile)
    _deliver(comparison, how, overwrite=True, json=flags.json)


def _deliver(run: Fit | Comparison, how: Solving, *, overwrite: bool, json: bool) -> None:
    """Print a run, save it, and fail if it is no result."""
    from equicon.api.results import Fit
    from equicon.data.output.writing import to_json
    from equicon.estimation import display

    if isinstance(run, Fit):
        text = display.fit_text(run, warnings=False)
        failure = None if run.converged else f"Not converged: {run.status}."
    else:
        text = display.comparison_text(run, warnings=False)
        sound = run.agree and all(fit.converged for fit in run.fits.values())
        failure = None if sound else run.verdict
    print(to_json(run.to_dict()) if json else text, flush=True)
    warn(run.warnings)
    if how.out is not None:
        run.save(how.out, overwrite=overwrite, report=not how.no_report)
    if failure is not None:
        complain(failure)
        raise typer.Exit(NOT_CONVERGED)


@contextmanager
def _solving(
    how: Solving, flags: options.Flags, resuming: _Resuming, finished: Sequence[Fit] = ()
) -> Iterator[dict[str, Any]]:
    """Check the output folder first, and save the last point there after Ctrl-C.

    A `finished` fit is there already, and is worth more. It yields arguments of `estimate`.
    """
    from equicon.api.results import Fit
    from equicon.data.output.writing import check_folder
    from equicon.estimation.result import Interrupted
    from equicon.estimation.saved import RUN_FILES

    out, overwrite = how.out, resuming.overwrite
    if out is not None:
        check_folder(out, overwrite=overwrite, replaces=RUN_FILES)
    try:
        with solver_output_to_stderr():
            workers = {"starts": how.starts, "jobs": how.jobs, "scheduler": how.scheduler}
            yield workers | {"checkpoint": resuming.folder, "progress": not flags.quiet}
    except KeyboardInterrupt as stop:
        if out is not None and finished:
            complain(f"Interrupted. The answer of the first method is saved in {out}.")
        elif out is not None and isinstance(stop, Interrupted) and isinstance(stop.fit, Fit):
            stop.fit.save(out, overwrite=overwrite, report=False)
            resuming.claim()
            complain(f"Interrupted. The last point is saved in {out}.")
        else:
            complain("Interrupted.")
        if resuming.folder is not None and resuming.folder.is_dir():
            kept = f"Finished starts are kept in {resuming.folder}. " * resuming.has_starts
            complain(kept + resuming.advice)
        exit_interrupted()
    resuming.discard()


class _Resuming:
    """The folder beside `out` that keeps a command's finished starts, or its solves' points.

    If the same command was cut short, it may write over what it left in `out`.
    """

    def __init__(self, how: Solving, overwrite: bool, command: object) -> None:
        self.folder: Path | None = None
        self.has_starts = how.starts not in (None, 1)
        self.overwrite, self.advice = overwrite, resuming_advice(overwrite)
        if how.out is None:
            return
        asked = sha256(repr([command, how.starts]).encode()).hexdigest()[:16]
        suffix = "starts" if self.has_starts else f"resume/{asked}"
        self.folder = Path(f"{how.out.resolve()}.{suffix}")
        if overwrite:
            self.discard()
        elif self.folder.is_dir():
            saved = (file.stat().st_mtime_ns for file in how.out.glob("*"))
            self.overwrite = max(saved, default=0) <= self.folder.stat().st_mtime_ns

    def claim(self) -> None:
        """Note that what is now in `out` is this command's own."""
        if self.folder is not None and self.folder.is_dir():
            os.utime(self.folder)

    def discard(self) -> None:
        """Delete the folder."""
        if self.folder is None:
            return
        if self.has_starts:
            from equicon.parallel.checkpoints import is_study, locked

            if is_study(self.folder):
                with locked(self.folder, overwrite=True):
                    pass  # it raises if those starts are still running
                shutil.rmtree(self.folder)
        else:
            shutil.rmtree(self.folder, ignore_errors=True)
            with suppress(OSError):
                self.folder.parent.rmdir()
