"""`export`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from equicon.cli import options
from equicon.cli.console import warn
from equicon.errors import InputError


def export(
    spec: Annotated[
        str, Argument(metavar="SPEC", help="A TOML file, a bundled spec, or a saved run.")
    ],
    out: Annotated[Path, Option(metavar="FILE.nl", help="The file; names go in .col and .row.")],
    stage: Annotated[
        str | None, Option(help="A later stage of a saved run, such as Carranza's supply.")
    ] = None,
    assignments: options.Set = None,
    solver: options.Solver = None,
    *,
    flags: options.Flags,
) -> None:
    """Write the program as an NL file, for any solver with an AMPL interface."""
    from equicon.data.output.writing import check_file, new_file, to_json
    from equicon.program.nl import write_nl
    from equicon.specs import model_of

    if out.suffix != ".nl":
        raise InputError(f"--out {out}: name a file that ends in .nl.")
    paths = [out.with_suffix(kind) for kind in (".nl", ".col", ".row")]
    for path in paths:
        check_file(path, overwrite=flags.overwrite)
    overrides = options.Overrides(assignments, solver)
    if (Path(spec) / "result.json").is_file():
        changes, profile = overrides.split()
        if changes:
            raise InputError("A saved run is exported as it is: --set takes only solver.KEY here.")
        fit = options.saved_fit(Path(spec), trust=flags.trust)
        model = fit.model
    else:
        keys, profile = overrides.applied_to(spec, trust=flags.trust)
        model, fit = model_of(keys), None
    remedy = "--set solver.pyomo.max_terms=N"
    concrete, smoothed = model._pyomo(fit, stage, profile.pyomo.max_terms, remedy)
    written = write_nl(concrete)
    names = written.variables, [*written.constraints, *written.objectives]
    texts = [written.text, *("".join(f"{part.name}\n" for part in own) for own in names)]
    with ExitStack() as stack:
        for path, text in zip(paths, texts, strict=True):
            scratch = stack.enter_context(new_file(path, overwrite=flags.overwrite))
            scratch.write_text(text, encoding="utf-8", newline="\n")

    notes = [smoothed] * bool(smoothed)
    if fit is None and getattr(model, "steps", 1) > 1:
        notes.append("This is the first GMM step. To export the last, name a saved run.")
    for later in model.later_stages() if stage is None else ():
        notes.append(f"The {later} stage is left out. Export a saved run with --stage {later}.")
    warn(notes)
    sizes = {"variables": len(written.variables), "constraints": len(written.constraints)}
    if flags.json:
        print(to_json({"files": paths, **sizes, "warnings": notes}))
    elif not flags.quiet:
        counts = " and ".join(f"{count:,} {kind}" for kind, count in sizes.items())
        print(f"Wrote {out}, with {counts}. Their names are in {paths[1]} and {paths[2]}.")
