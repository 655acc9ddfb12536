"""`estimate` and `compare`."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from equicon.cli import options
from equicon.cli.console import (
    NOT_CONVERGED,
    complain,
    exit_interrupted,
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
    points, flags = _saved_points(how, flags, [keys, method])
    with _solving(how, flags, points) as arguments:
        fit = model_of(keys).estimate(method, solver=profile, **arguments)
    _deliver(fit, how, overwrite=flags.overwrite, json=flags.json)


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
    points, flags = _saved_points(how, flags, [keys, methods])
    with _solving(how, flags, points, fits) as arguments:
        for fit in model_of(keys)._fits(methods, profile, **arguments):
            if not fits and not flags.quiet:
                complain(f"{first_answer(fit)}\n")
            if not fits and how.out is not None:
                # The comparison takes its place. Until then a kill costs only the second method.
                fit.save(how.out, overwrite=flags.overwrite, report=False)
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
    how: Solving, flags: options.Flags, points: Path | None, finished: Sequence[Fit] = ()
) -> Iterator[dict[str, Any]]:
    """Check the output folder first, and save the last point there after Ctrl-C.

    A `finished` fit is there already, and is worth more. It yields arguments of `estimate`.
    """
    from equicon.api.results import Fit
    from equicon.data.output.writing import check_folder
    from equicon.estimation.result import Interrupted
    from equicon.estimation.saved import RUN_FILES

    out, overwrite = how.out, flags.overwrite
    if out is not None:
        check_folder(out, overwrite=overwrite, replaces=RUN_FILES)
    try:
        with solver_output_to_stderr(), _checkpoint(out, how.starts, overwrite) as folder:
            workers = {"starts": how.starts, "jobs": how.jobs, "scheduler": how.scheduler}
            yield workers | {"checkpoint": folder or points, "progress": not flags.quiet}
    except KeyboardInterrupt as stop:
        if out is not None and finished:
            complain(f"Interrupted. The answer of the first method is saved in {out}.")
        elif out is not None and isinstance(stop, Interrupted) and isinstance(stop.fit, Fit):
            stop.fit.save(out, overwrite=overwrite, report=False)
            complain(f"Interrupted. The last point is saved in {out}.")
        else:
            complain("Interrupted.")
        if points is not None and points.is_dir():
            complain("Run the same command again to resume.")
        exit_interrupted()
    if points is not None:
        _discard(points)


def _saved_points(
    how: Solving, flags: options.Flags, command: object
) -> tuple[Path | None, options.Flags]:
    """The folder beside `out` for the points of this command's long solves, and its flags.

    If the same command was cut short, it may write over what it left in `out`.
    """
    if how.out is None or how.starts not in (None, 1):
        return None, flags
    asked = sha256(repr([command, how.starts]).encode()).hexdigest()[:16]
    folder = Path(f"{how.out.resolve()}.resume", asked)
    if flags.overwrite:
        _discard(folder)
    return folder, replace(flags, overwrite=flags.overwrite or folder.is_dir())


def _discard(points: Path) -> None:
    shutil.rmtree(points, ignore_errors=True)
    with suppress(OSError):
        points.parent.rmdir()


@contextmanager
def _checkpoint(out: Path | None, starts: int | None, overwrite: bool) -> Iterator[Path | None]:
    """The folder beside `out` that keeps the finished starts, until all of them are done."""
    if out is None or starts in (None, 1):
        yield None
        return
    from equicon.parallel.checkpoints import is_study, locked

    folder = Path(f"{out.resolve()}.starts")
    if overwrite and is_study(folder):
        with locked(folder, overwrite):
            pass  # it raises if those starts are still running
        shutil.rmtree(folder)
    try:
        yield folder
    except KeyboardInterrupt:
        complain(f"Finished starts are kept in {folder}. Run the same command again to resume.")
        raise
    shutil.rmtree(folder)
