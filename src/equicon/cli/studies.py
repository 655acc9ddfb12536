"""`montecarlo` and `bootstrap`."""

from __future__ import annotations

import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from equicon.cli import options
from equicon.cli.console import (
    NOT_CONVERGED,
    complain,
    exit_interrupted,
    resuming_advice,
    solver_output_to_stderr,
    warn,
)
from equicon.errors import InputError

if TYPE_CHECKING:
    from equicon.studies.result import Study

Replications = Annotated[int, Option(metavar="N", help="The number of samples.")]


@dataclass(frozen=True)
class Running(options.Workers):
    """Where a study runs, and where it is saved."""

    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Save each replication here at once. The same command resumes."),
    ] = None

    def arguments(self, flags: options.Flags) -> dict[str, Any]:
        """These options as the arguments of a study."""
        return vars(self) | {"overwrite": flags.overwrite, "progress": not flags.quiet}


def montecarlo(
    spec: options.Spec,
    replications: Replications = 100,
    methods: Annotated[
        list[str] | None,
        Option("--method", help="mpec, nfxp or paper; may be repeated. By default the first two."),
    ] = None,
    starts: options.Starts = None,
    sweeps: Annotated[
        list[str] | None,
        Option("--sweep", metavar="KEY=A,B,...", help="Repeat at each value of a key of --set."),
    ] = None,
    seed: Annotated[int | None, Option(help="By default that of the [simulation].")] = None,
    *,
    overrides: options.Overrides,
    running: Running,
    flags: options.Flags,
) -> None:
    """Simulate and estimate many times: bias, spread, coverage and each method's cost."""
    from equicon.specs import model_of
    from equicon.studies.montecarlo import montecarlo

    keys, profile = overrides.applied_to(spec, trust=flags.trust)
    with _resumable(running.out, flags.overwrite):
        study = montecarlo(
            model_of(keys),
            replications,
            methods=[name.strip() for text in methods or ["mpec,nfxp"] for name in text.split(",")],
            starts=starts,
            sweep=_sweep(sweeps or []),
            seed=seed,
            solver=profile,
            **running.arguments(flags),
        )
    _show(study, flags.json)
    if never := [
        str(method)
        for method, runs in study.runs.groupby(level="method")
        if not runs["converged"].any()
    ]:
        complain(f"Not converged: no replication by {' or '.join(never)}.")
        raise Exit(NOT_CONVERGED)


def bootstrap(
    run: options.RunFolder,
    replications: Replications = 200,
    analysis: Annotated[
        str | None, Option(metavar="WHAT", help="Give intervals for this analysis too.")
    ] = None,
    seed: Annotated[int, Option(help="The seed of the samples.")] = 0,
    assignments: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="An option of the analysis, or solver.KEY."),
    ] = None,
    solver: options.Solver = None,
    *,
    running: Running,
    flags: options.Flags,
) -> None:
    """Bootstrap the standard errors of a saved run."""
    from equicon.studies.bootstrap import bootstrap

    if (out := running.out) is not None and out.resolve() == run.resolve():
        raise InputError(f"{out} is the run itself. Name another folder: {run / 'bootstrap'}.")
    changes, profile = options.Overrides(assignments, solver).split()
    with _resumable(running.out, flags.overwrite):
        study = bootstrap(
            options.saved_fit(run, trust=flags.trust),
            replications,
            analysis=analysis,
            options=changes,
            seed=seed,
            solver=profile,
            **running.arguments(flags),
        )
    _show(study, flags.json)
    if len(study.estimates) < 2:
        complain("Not converged: too few replications are left for a standard error.")
        raise Exit(NOT_CONVERGED)


def _sweep(texts: Sequence[str]) -> dict[str, list[Any]]:
    from equicon.data.settings import parse_assignments

    def parsed(text: str) -> Any:
        return parse_assignments([f"value={text}"])["value"]

    sweep: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not (key and equals and values) or key in sweep:
            raise InputError(f"--sweep {text}: give each key once, as in discount=0.9,0.99.")
        listed = parsed(f"[{values.removeprefix('[').removesuffix(']')}]")
        sweep[key] = listed if isinstance(listed, list) else list(map(parsed, values.split(",")))
    return sweep


@contextmanager
def _resumable(out: Path | None, overwrite: bool) -> Iterator[None]:
    """Stop the workers in good order after Ctrl-C, or when a running system ends the job."""
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with solver_output_to_stderr():
            yield
    except KeyboardInterrupt:
        if out is None:
            complain("Interrupted. With --out DIR, finished replications are kept for resuming.")
        else:
            advice = resuming_advice(overwrite)
            complain(f"Interrupted. Finished replications are in {out}. {advice}")
        exit_interrupted()
    finally:
        signal.signal(signal.SIGTERM, handler)


def _show(study: Study, json: bool) -> None:
    from equicon.data.output.writing import to_json

    print(to_json(study.to_dict()) if json else study.text(warnings=False), flush=True)
    warn(study.warnings)
