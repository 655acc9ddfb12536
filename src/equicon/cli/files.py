"""`list`, `init` and `simulate`: the commands that show and write specs."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from equicon.cli import options
from equicon.errors import InputError

if TYPE_CHECKING:
    from equicon.api.model import Model


def list_bundled(json: options.Json = False) -> None:
    """Name the bundled specs and solver profiles."""
    from json import dumps

    from equicon.data.bundled import bundled, summary

    found = {
        kind: {name: summary(path) for name, path in bundled(kind).items()}
        for kind in ("models", "solvers")
    }
    if json:
        print(dumps(found, indent=2))
        return
    width = max(len(name) for names in found.values() for name in names)
    for kind, title in (("models", "Specs"), ("solvers", "\nSolver profiles")):
        print(title)
        for name, text in found[kind].items():
            print(f"  {name:{width}}  {text}")


def init(
    name: Annotated[str, Argument(metavar="NAME", help="A bundled spec, or a model.")],
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to write.")],
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented spec and sample data to start from."""
    from equicon.data.bundled import bundled
    from equicon.data.output.writing import new_folder
    from equicon.specs import from_spec, locate_spec

    if locate_spec(name) not in bundled("models").values():
        raise InputError(f"{name} is not a bundled spec. `equicon list` names them.")
    with new_folder(folder, overwrite=overwrite) as scratch:
        files = _write_tables(from_spec(name), scratch)
        # A bundled spec ends with its [simulation], for which the files now stand.
        text = locate_spec(name).read_text(encoding="utf-8")
        text = re.split(r"^(?:#.*\n)*\[simulation", text, maxsplit=1, flags=re.MULTILINE)[0]
        lines = "".join(f'{key} = "{file}"\n' for key, file in files.items())
        text = re.sub(r"^model *=.*\n", lambda line: line[0] + lines, text, flags=re.MULTILINE)
        (scratch / "spec.toml").write_text(text.rstrip() + "\n", encoding="utf-8")
    print(f"Wrote {folder}. Put in your own data, and run: equicon estimate {folder / 'spec.toml'}")


def simulate(
    spec: options.Spec,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    seed: Annotated[int | None, Option(help="The seed of the simulated data.")] = None,
    assignments: options.Set = None,
    *,
    flags: options.Flags,
) -> None:
    """Write simulated data, the truth, and a spec that estimates it."""
    from equicon.data.output.writing import new_folder, to_json, to_toml, write_json
    from equicon.specs import model_of

    keys, _ = options.Overrides(assignments).applied_to(spec, trust=flags.trust)
    if not isinstance(keys.get("simulation"), dict):
        raise InputError(
            f"{spec} has no [simulation] table. Put one in place of the data files, or simulate "
            "a bundled spec: `equicon list` names them."
        )
    keys["simulation"] |= {} if seed is None else {"seed": seed}
    with new_folder(out, overwrite=flags.overwrite) as scratch:
        model = model_of(keys)
        files = _write_tables(model, scratch)
        given: dict[str, Any] = {key: value for key, value in model.keys().items() if key in keys}
        text = to_toml({"model": model.key} | files | given)
        (scratch / "spec.toml").write_text(text, encoding="utf-8")
        write_json(scratch / "truth.json", model.truth)
    if flags.json:
        print(to_json({"spec": out / "spec.toml", "truth": model.truth}))
    elif not flags.quiet:
        print(f"Wrote {out}. Estimate it with: equicon estimate {out / 'spec.toml'}")


def _write_tables(model: Model, folder: Path) -> dict[str, str]:
    from equicon.data.output.escaping import to_csv

    for key, table in model.tables.items():
        (folder / f"{key}.csv").write_text(to_csv(table.frame, index=False), encoding="utf-8")
    return {key: f"{key}.csv" for key in model.tables}
