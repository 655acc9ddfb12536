"""Writing output: whole or not at all, and never over the user's own files."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from math import isfinite
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from equicon.data.output.manifest import Manifest, files_in
from equicon.errors import InputError

_SCRATCH = ".equicon-"
# What a file manager leaves in any folder that it shows, in lower case.
_CLUTTER = (".ds_store", "._.ds_store", ".localized", "thumbs.db", "desktop.ini", ".directory")
_OVERWRITE = "or ask to write over it with --overwrite (overwrite=True in Python)."


def plain(value: Any) -> Any:
    """A value that JSON can hold. A number that does not exist becomes None."""
    if isinstance(value, float):
        return float(value) if isfinite(value) else None
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else str(value)


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, with every digit of every number."""
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def write_json(path: Path, value: Any, indent: int | None = 2) -> None:
    """Write `to_json` of a value to a file."""
    path.write_text(to_json(value, indent) + "\n", encoding="utf-8")


def to_toml(keys: Mapping[str, Any]) -> str:
    """Keys as TOML, which unlike JSON has infinity."""
    import tomli_w

    return tomli_w.dumps(json.loads(json.dumps(keys, default=plain)))


def check_folder(
    folder: str | PathLike[str], *, overwrite: bool = False, replaces: Sequence[str] = ()
) -> Path:
    """Raise unless `new_folder` may write there. Call it before any long work."""
    path = Path(folder)
    with _writing(path):
        _check_writable(path)
        _check_empty(path, overwrite)
        Manifest(path).check(name for name in replaces if "*" not in name)
    return path


def check_file(file: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Raise unless a file may be written there. Call it before any long work."""
    path = Path(file)
    with _writing(path):
        _check_writable(path.parent)
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file for the output.")
        if not overwrite and path.exists():
            raise InputError(f"{path} exists already. Name a new file, {_OVERWRITE}")
    return path


@contextmanager
def new_folder(
    folder: str | PathLike[str], *, overwrite: bool = False, replaces: Sequence[str] = ()
) -> Iterator[Path]:
    """A scratch folder whose contents move to `folder` once all are written.

    Overwriting replaces our own files of the same names, and deletes those of ours that match the
    patterns `replaces`, which would pass for part of the new output.
    """
    path = check_folder(folder, overwrite=overwrite, replaces=replaces)
    with _writing(path), _scratch(path if path.exists() else path.absolute().parent) as scratch:
        (written := scratch / "new").mkdir()
        yield written
        # Another process may have written there in the meantime.
        _check_empty(path, overwrite)
        manifest = Manifest(path)
        for name in (names := files_in(written)):
            check_file(path / name, overwrite=True)
        manifest.check(names)
        manifest.write(written, stale := manifest.matching(replaces))
        if path.exists():
            _merge(written, path, stale, scratch)
        else:
            written.rename(path)


@contextmanager
def new_file(file: str | PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """A scratch path with the file's name, which takes the file's place once it is written."""
    path = check_file(file, overwrite=overwrite)
    with _writing(path), _scratch(path.parent) as scratch:
        yield scratch / path.name
        (scratch / path.name).replace(check_file(file, overwrite=overwrite))


def _merge(written: Path, folder: Path, stale: Sequence[str], aside: Path) -> None:
    """Move files into a folder, all or none.

    The old ones go first, so that not even a power cut leaves a mixture of two runs.
    """
    names = files_in(written)
    old = [folder / name for name in sorted({*names, *stale}) if os.path.lexists(folder / name)]
    moves = [(file, aside / str(at)) for at, file in enumerate(old)]
    moves += [(written / name, folder / name) for name in names]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            done.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(done):
            if not os.path.lexists(source):
                target.replace(source)
        raise
    for emptied in {(folder / name).parent for name in stale} - {folder}:
        with suppress(OSError):
            emptied.rmdir()


def _check_empty(folder: Path, overwrite: bool) -> None:
    entries = folder.iterdir() if folder.exists() and not overwrite else ()
    names = (entry.name.lower() for entry in entries)
    if any(not name.startswith(_SCRATCH) and name not in _CLUTTER for name in names):
        raise InputError(f"{folder} is not empty. Name a new folder, {_OVERWRITE}")


def _check_writable(folder: Path) -> None:
    nearest = next(part for part in (folder, *folder.absolute().parents) if part.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Name a folder for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: you may not write there. Name another place for the output.")


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    """A hidden folder beside the output, since only a move within one disk is atomic."""
    scratch = parent / f"{_SCRATCH}{uuid4().hex}"
    scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path}: cannot be written ({reason}). Name another place.") from None
