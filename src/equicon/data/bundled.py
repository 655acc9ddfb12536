"""The specs and solver profiles that ship with the package."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from equicon.errors import InputError, suggest

_KINDS = {"models": "spec", "solvers": "solver profile"}


def bundled(kind: str) -> dict[str, Path]:
    """The bundled files of `models` or `solvers`, by name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel holds them inside the package, and a checkout beside `src`.
    folder = package / "bundled" if (package / "bundled").is_dir() else package.parents[1]
    return {path.stem: path for path in sorted((folder / kind).glob("*.toml"))}


def locate(kind: str, name: str | PathLike[str]) -> Path:
    """The file of that name, or else the bundled file."""
    path, known = Path(name), bundled(kind)
    if path.is_file():
        return path
    if str(name) in known:
        return known[str(name)]
    if kind == "models" and (path / "spec.toml").is_file():
        return path / "spec.toml"
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{path}: there is no such file. Check the path.")
    raise InputError(
        f"'{name}' is neither a file nor a bundled {_KINDS[kind]}. {suggest(str(name), known)}"
    )


def summary(path: Path) -> str:
    """A bundled file's first line, which is a comment that says what it is for."""
    return path.read_text(encoding="utf-8").splitlines()[0].removeprefix("#").strip()
