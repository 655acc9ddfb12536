"""The folder of a study: what was asked, and one file for each finished task."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from equicon.data.output.writing import check_folder, new_file, new_folder, to_json, write_json
from equicon.errors import InputError
from equicon.parallel.serialization import Record
from equicon.version import VERSION

_DESCRIPTION, _RECORDS, _LOCK = "study.json", "replications", ".equicon-lock"
# What a study writes once it is complete. It is out of date as soon as the study goes on.
_SUMMARY = (
    *("summary.json", "params.csv", "methods.csv", "estimates.csv", "covariance.csv"),
    *("runs.csv", "analysis.csv", "estimates.png", "coverage.png", "methods.png"),
)


def is_study(folder: Path) -> bool:
    """Whether a study has been begun in a folder."""
    return (folder / _DESCRIPTION).is_file()


@contextmanager
def locked(folder: str | PathLike[str], overwrite: bool) -> Iterator[None]:
    """Keep other studies out of a folder. The system lifts the lock if this process dies.

    Raises:
        InputError: If another study is running there, or the folder cannot be written.
    """
    path = check_folder(folder, overwrite=overwrite or is_study(Path(folder)))

    def tidy() -> None:
        if not is_study(path):  # it was refused, and leaves the user's folder as it was
            with suppress(OSError):
                (path / _LOCK).unlink()

    with ExitStack() as stack:
        # A cluster's file system may offer no locks, and a study must run there all the same.
        with suppress(NotImplementedError, OSError):
            try:
                path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(path / _LOCK, timeout=0))
                stack.callback(tidy)
            except Timeout:
                raise InputError(
                    f"Another study is running in {path}. Wait for it, or name another folder."
                ) from None
        yield


class Checkpoints:
    """Opens a study's folder, unless it holds anything else.

    Args:
        folder: Where the study is saved.
        description: All that the records depend on, as JSON.
        overwrite: Whether to discard the records that are there.
    """

    def __init__(
        self, folder: str | PathLike[str], description: Mapping[str, Any], overwrite: bool
    ) -> None:
        self.folder = Path(folder)
        description = json.loads(to_json({"equicon": VERSION, **description}))
        self._stamp = sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]
        if is_study(self.folder) and not overwrite:
            self._check_same(description)
            return
        was_study = is_study(self.folder)
        with new_folder(folder, overwrite=overwrite, replaces=_SUMMARY) as scratch:
            write_json(scratch / _DESCRIPTION, description)
        if was_study:
            shutil.rmtree(self.folder / _RECORDS, ignore_errors=True)

    def read(self, task: int) -> Record | None:
        """A task's record, or None if there is no sound one."""
        try:
            saved = json.loads(self._path(task).read_text(encoding="utf-8"))
            return dict(saved["record"]) if saved["study"] == [self._stamp, task] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, task: int, record: Record) -> None:
        """Save a record, whole or not at all."""
        with (
            new_file(self._path(task), overwrite=True) as path,
            path.open("w", encoding="utf-8") as file,
        ):
            file.write(to_json({"study": [self._stamp, task], "record": record}, None) + "\n")
            file.flush()
            os.fsync(file.fileno())

    def discard_summary(self) -> None:
        """Remove the summary of fewer or other records."""
        with new_folder(self.folder, overwrite=True, replaces=_SUMMARY):
            pass

    def _path(self, task: int) -> Path:
        return self.folder / _RECORDS / f"{task:06}.json"

    def _check_same(self, description: Mapping[str, Any]) -> None:
        remedy = "Name a new folder. To start again, delete this one or add --overwrite."
        try:
            earlier = json.loads((self.folder / _DESCRIPTION).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            raise InputError(f"{self.folder / _DESCRIPTION} cannot be read. {remedy}") from None
        if changes := list(_differences(earlier, description, "")):
            listed = "; ".join(changes[:4]) + "; and more" * (len(changes) > 4)
            raise InputError(f"{self.folder} holds another study: {listed}. {remedy}")


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new and str(new).startswith("sha256:"):
        yield f"'{key}' has changed"
    elif old != new:
        was, now = ("not given" if value is None else json.dumps(value) for value in (old, new))
        yield f"'{key}' was {was} and is now {now}"
