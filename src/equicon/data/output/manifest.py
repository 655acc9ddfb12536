"""The record of what Equicon wrote in a folder. Only such files are ever replaced or deleted.

A name alone does not tell: the analysis `sales` writes `sales.csv`, and so might the user.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from hashlib import file_digest
from pathlib import Path

from equicon.errors import InputError

MANIFEST = ".equicon-files.json"


class Manifest:
    """The digest of each file of a folder as it was written, by its path within the folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            self._digests = dict(json.loads((folder / MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError):
            self._digests = {}

    def matching(self, patterns: Iterable[str]) -> list[str]:
        """Our unchanged files that match some patterns."""
        files = (file for pattern in patterns for file in self._folder.glob(pattern))
        return [name for file in files if self._is_ours(name := _name(file, self._folder))]

    def check(self, names: Iterable[str]) -> None:
        """Raise if anything stands under one of these names that is not our unchanged file."""
        for name in names:
            if os.path.lexists(path := self._folder / name) and not self._is_ours(name):
                why = "has been changed" if name in self._digests else "is not Equicon's output"
                raise InputError(
                    f"{path} {why}, and would be lost. Name another folder, or move or delete it."
                )

    def write(self, scratch: Path, gone: Iterable[str]) -> None:
        """Put among new files the folder's manifest as it will be, once they have moved there."""
        digests = dict(self._digests)
        for name in gone:
            digests.pop(name, None)
        digests |= {name: _digest(scratch / name) for name in files_in(scratch)}
        (scratch / MANIFEST).write_text(json.dumps(digests, indent=0) + "\n", encoding="utf-8")

    def _is_ours(self, name: str) -> bool:
        path = self._folder / name
        return name in self._digests and path.is_file() and self._digests[name] == _digest(path)


def files_in(folder: Path) -> list[str]:
    """The path of every file within a folder."""
    return [_name(file, folder) for file in sorted(folder.rglob("*")) if file.is_file()]


def _name(file: Path, folder: Path) -> str:
    return file.relative_to(folder).as_posix()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()[:32]
