"""`estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from equicon.cli import options, studies
from equicon.cli.console import (
    NOT_CONVERGED,
    complain,
    exit_interrupted,
    solver_output_to_stderr,
    warn,
)

NoReport = Annotated[
    bool, typer.Option("--no-report", help="With --out, write no report, figures or tables.")
]


def estimate(
    spec: options.Spec,
    method: options.Method = "mpec",
    assignments: options.Set = None,
    solver: options.Solver = None,
    inner_tolerance: options.InnerTolerance = None,
    starts: studies.Starts = 1,
    jobs: studies.Jobs = None,
    scheduler: studies.Scheduler = None,
    out: options.Out = None,
    trust: options.Trust = False,
    overwrite: options.Overwrite = False,
    no_report: NoReport = False,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate a model."""
    from equicon.data.output import to_json
    from equicon.estimation import display
    from equicon.specs import build_model

    keys, profile = options.spec_and_profile(
        spec, assignments, solver, inner_tolerance, trust=trust
    )
    with _solving(out, overwrite), studies.checkpoint(out, starts, overwrite) as checkpoint:
        fit = build_model(keys).estimate(
            method,
            solver=profile,
            progress=not quiet,
            starts=starts,
            jobs=jobs,
            scheduler=scheduler,
            checkpoint=checkpoint,
        )
    print(to_json(fit.to_dict()) if json else display.fit_text(fit, warnings=False), flush=True)
    warn(fit.warnings)
    if out is not None:
        fit.save(out, overwrite=overwrite, report=not no_report)
    if not fit.converged:
        complain(f"Not converged: {fit.status}.")
        raise typer.Exit(NOT_CONVERGED)


def compare(
    spec: options.Spec,
    paper: Annotated[bool, typer.Option("--paper", help="Add the paper's algorithm.")] = False,
    assignments: options.Set = None,
    solver: options.Solver = None,
    inner_tolerance: options.InnerTolerance = None,
    starts: studies.Starts = 1,
    jobs: studies.Jobs = None,
    scheduler: studies.Scheduler = None,
    out: options.Out = None,
    trust: options.Trust = False,
    overwrite: options.Overwrite = False,
    no_report: NoReport = False,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate by MPEC and by NFXP from the same start, and compare."""
    from equicon.data.output import to_json
    from equicon.estimation import display
    from equicon.specs import build_model

    keys, profile = options.spec_and_profile(
        spec, assignments, solver, inner_tolerance, trust=trust
    )
    with _solving(out, overwrite), studies.checkpoint(out, starts, overwrite) as checkpoint:
        found = build_model(keys).compare(
            paper=paper,
            solver=profile,
            progress=not quiet,
            starts=starts,
            jobs=jobs,
            scheduler=scheduler,
            checkpoint=checkpoint,
        )
    text = to_json(found.to_dict()) if json else display.comparison_text(found, warnings=False)
    print(text, flush=True)
    warn(found.warnings)
    if out is not None:
        found.save(out, overwrite=overwrite, report=not no_report)
    if not (found.agree and all(fit.converged for fit in found.fits.values())):
        complain(found.verdict)
        raise typer.Exit(NOT_CONVERGED)


@contextmanager
def _solving(out: Path | None, overwrite: bool) -> Iterator[None]:
    """Check the output folder first, and save the last point there after Ctrl-C."""
    from equicon.data.output import check_folder
    from equicon.estimation.fit import Interrupted

    if out is not None:
        check_folder(out, overwrite=overwrite)
    try:
        with solver_output_to_stderr():
            yield
    except KeyboardInterrupt as stop:
        if out is not None and isinstance(stop, Interrupted) and stop.fit is not None:
            stop.fit.save(out, overwrite=overwrite, report=False)
            complain(f"Interrupted. The last point is saved in {out}.")
        else:
            complain("Interrupted.")
        exit_interrupted()
