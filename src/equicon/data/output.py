"""Writing output: whole or not at all, and never over earlier work unless asked."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import isfinite
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from equicon.errors import InputError


def plain(value: Any) -> Any:
    """A value that JSON can hold. A number that does not exist becomes None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, with every digit of every number."""
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def check_folder(folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Raise unless output may be written there. Call it before any long work."""
    path = Path(folder)
    blocker = next(part for part in (path, *path.absolute().parents) if part.exists())
    if not blocker.is_dir():
        raise InputError(f"{blocker} is a file. Name a folder for the output.")
    if not overwrite and path.exists() and any(path.iterdir()):
        raise InputError(
            f"{path} is not empty. Name a new folder, or ask to write over it with --overwrite "
            "(overwrite=True in Python)."
        )
    return path


@contextmanager
def new_folder(folder: str | PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """A scratch folder whose contents move to `folder` once all are written.

    Overwriting replaces what has the same name and leaves other files alone.
    """
    path = check_folder(folder, overwrite=overwrite).absolute()
    scratch = (path if path.exists() else path.parent) / f".equicon-{uuid4().hex}"
    try:
        scratch.mkdir(parents=True)
        yield scratch
        if not path.exists():
            scratch.rename(path)
            return
        for entry in list(scratch.iterdir()):
            if (target := path / entry.name).is_dir():
                target.rename(scratch / uuid4().hex)
            entry.replace(target)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
