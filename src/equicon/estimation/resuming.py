"""The last point of each long solve, kept on disk so that the same call goes on from there.

A point is filed under all that led to its solve: the tables, the keys, the method, the step and
the start. It only ever serves as a start, and the solve must converge from it as from any other.
"""

from __future__ import annotations

from functools import cached_property
from hashlib import sha256
from os import PathLike
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from equicon.data.output.writing import check_folder, new_file, to_json
from equicon.estimation.data import BaseData
from equicon.program import Array, System
from equicon.solvers import Monitor

#: A point is saved when this long has passed since the estimation began, or since the last one.
SECONDS_BETWEEN = 2.0


class Checkpoint:
    """The saved points of one estimation by one method."""

    def __init__(
        self, folder: str | PathLike[str], data: BaseData, method: str, monitor: Monitor
    ) -> None:
        self._folder = check_folder(folder, overwrite=True)
        self._data, self._method, self._monitor = data, method, monitor
        self._saved_at = 0.0
        #: Whether some solve has gone on from a saved point.
        self.resumed = False

    def begin(self, system: System, x: Array, task: str) -> tuple[Array, int]:
        """Follow a new solve. Returns its start, and the iterations that it took to get there."""
        self._solve = [task, system.size, system.names, np.round(x[system.free], 4) + 0.0]
        self._size, self._iterations = system.size, 0
        if self._folder.is_dir():
            try:
                with np.load(self._path) as saved:
                    x, self._iterations = saved["x"], int(saved["iterations"])
                self.resumed = True
            except (OSError, ValueError, KeyError, EOFError, BadZipFile):
                pass  # there is no sound point, so the solve begins at its own start
        return x, self._iterations

    def note(self, x: Array) -> None:
        """Count an iteration, and save its point if it is time to."""
        self._iterations += 1
        if self._monitor.seconds >= self._saved_at + SECONDS_BETWEEN:
            self.save(x)

    def save(self, x: Array) -> None:
        """Save a point, whole or not at all, unless the estimation has been short so far."""
        if self._monitor.seconds >= SECONDS_BETWEEN and len(x) == self._size:
            with new_file(self._path, overwrite=True) as path:
                np.savez(path, x=x, iterations=self._iterations - 1)
            self._saved_at = self._monitor.seconds

    @property
    def _path(self) -> Path:
        key = sha256(to_json([self._question, self._solve]).encode()).hexdigest()[:24]
        return self._folder / f"point-{key}.npz"

    @cached_property
    def _question(self) -> list[object]:
        frames = (table.frame for table in self._data.tables.values())
        rows = (pd.util.hash_pandas_object(frame, index=False).to_numpy() for frame in frames)
        tables = [sha256(hashes.tobytes()).hexdigest() for hashes in rows]
        return [self._method, vars(self._data.spec), tables]
