"""The arguments and options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

from typer import Argument, Option

if TYPE_CHECKING:
    from equicon.api.results import Fit
    from equicon.solvers import Profile

Spec = Annotated[str, Argument(metavar="SPEC", help="A TOML file, or the name of a bundled spec.")]
RunFolder = Annotated[Path, Argument(metavar="RUN_DIR", help="A run saved with --out.")]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key of the spec, dotted for tables; solver.KEY one of the profile.",
    ),
]
Solver = Annotated[str | None, Option(metavar="NAME_OR_FILE", help="A solver profile.")]
Starts = Annotated[
    int | None,
    Option(metavar="N", help="Solve from this many starts. 1 turns the cheap search off."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Save the output in this folder.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Write over Equicon's own output.")]
Json = Annotated[bool, Option("--json", help="Print only JSON on standard output.")]


@dataclass(frozen=True)
class Flags:
    """The flags of every command that opens a spec or a saved run."""

    trust: Annotated[
        bool, Option("--trust", help="Run the Python file of a model that is not built in.")
    ] = False
    overwrite: Overwrite = False
    json: Json = False
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False


@dataclass(frozen=True)
class Workers:
    """Where many solves run."""

    jobs: Annotated[
        int | None,
        Option(metavar="N", help="The number of processes; by default one for each core."),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run on this Dask cluster in place of processes."),
    ] = None


@dataclass(frozen=True)
class Overrides:
    """The changes to a spec's keys and to the solver profile."""

    assignments: Set = None
    solver: Solver = None
    inner_tolerance: Annotated[
        float | None, Option(help="The inner loop's tolerance, for the methods nfxp and paper.")
    ] = None

    def split(self) -> tuple[dict[str, Any], Profile]:
        """The `--set` options that belong to the spec, and the solver profile with the others."""
        from equicon.data.settings import checked, merged, parse_assignments
        from equicon.solvers import load_profile

        changes = parse_assignments(self.assignments or [])
        tuning = checked(changes.pop("solver", {}), dict, "--set solver")
        if self.inner_tolerance is not None:
            tolerance = {"inner_tolerance": self.inner_tolerance}
            tuning = merged(tuning, {"nfxp": tolerance, "paper": tolerance})
        return changes, load_profile(self.solver, tuning)

    def applied_to(self, spec: str, *, trust: bool) -> tuple[dict[str, Any], Profile]:
        """A spec's keys and the solver profile, each with its share of the changes."""
        from equicon.specs import read_spec

        changes, profile = self.split()
        return read_spec(spec, changes, trust=trust), profile


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with the fields of each dataclass as options of their own."""
    own = signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    flat: list[Parameter] = []
    for name, parameter in own.items():
        flat += _fields(groups[name]) if name in groups else [parameter]

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{entry.name: values.pop(entry.name) for entry in fields(group)})
        command(**values)

    vars(run)["__signature__"] = Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    return run


def _fields(group: type) -> list[Parameter]:
    hints = get_type_hints(group, include_extras=True)
    return [p.replace(annotation=hints[p.name]) for p in signature(group).parameters.values()]


def saved_fit(folder: Path, *, trust: bool = False) -> Fit:
    """The fit in a folder; of a comparison, the better one."""
    from equicon.api.results import Comparison, load

    run = load(folder, trust=trust)
    return run.best if isinstance(run, Comparison) else run
