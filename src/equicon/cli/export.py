"""`export`."""

from __future__ import annotations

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
    assignments: options.Set = None,
    solver: options.Solver = None,
    trust: options.Trust = False,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Write the program as an NL file, for any solver with an AMPL interface."""
    from equicon.data.output import new_folder, to_json
    from equicon.estimation.export import pyomo_model
    from equicon.program.nl import write_nl
    from equicon.specs import build_model

    if out.suffix != ".nl":
        raise InputError(f"--out {out}: name a file that ends in .nl.")
    paths = {kind: out.with_suffix(f".{kind}") for kind in ("nl", "col", "row")}
    for path in paths.values():
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(
                f"{path} exists. Name another file, or write over it with --overwrite."
            )
    if (Path(spec) / "result.json").is_file():
        changes, profile = options.changes_and_profile(assignments, solver)
        if changes:
            raise InputError("A saved run is exported as it is: --set takes only solver.KEY here.")
        fit = options.saved_fit(Path(spec), trust=trust)
        model = fit.model
    else:
        keys, profile = options.spec_and_profile(spec, assignments, solver, trust=trust)
        model, fit = build_model(keys), None
    remedy = "--set solver.pyomo.max_terms=N"
    concrete, smoothed = pyomo_model(model, fit, profile.pyomo.max_terms, remedy)
    written = write_nl(concrete)
    names = {"col": written.variables, "row": [*written.constraints, *written.objectives]}
    with new_folder(out.parent, overwrite=True) as scratch:
        (scratch / out.name).write_text(written.text, encoding="utf-8", newline="\n")
        for kind, components in names.items():
            lines = "".join(f"{component.name}\n" for component in components)
            (scratch / paths[kind].name).write_text(lines, encoding="utf-8", newline="\n")
    notes = [smoothed] * bool(smoothed)
    if fit is None and getattr(model, "steps", 1) > 1:
        notes.append("This is the first GMM step. To export the last, name a saved run.")
    warn(notes)
    sizes = {"variables": len(written.variables), "constraints": len(written.constraints)}
    if json:
        print(to_json({"files": list(paths.values()), **sizes, "warnings": notes}))
    elif not quiet:
        counts = " and ".join(f"{count:,} {kind}" for kind, count in sizes.items())
        print(f"Wrote {out}, with {counts}. Their names are in {paths['col']} and {paths['row']}.")
