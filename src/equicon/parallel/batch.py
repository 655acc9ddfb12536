"""Runs the numbered tasks of a job: where, with what progress, and saved in which folder."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from typing import Any

from equicon.data.output.writing import to_json
from equicon.data.settings import at_least, checked
from equicon.errors import InputError
from equicon.estimation.progress import progress_bar
from equicon.parallel.checkpoints import Checkpoints, locked
from equicon.parallel.cluster import on_cluster
from equicon.parallel.processes import on_processes
from equicon.parallel.serialization import UNSAVED, Job, Record, pack


@dataclass(frozen=True)
class Batch:
    """How tasks are run. None of it has any effect on what they find.

    Args:
        jobs: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in their place.
        out: The folder in which each record is saved at once, and from which a study resumes.
        overwrite: Whether to start again in that folder.
        progress: Whether to show progress on standard error. By default a terminal does.
    """

    jobs: int | None = None
    scheduler: str | None = None
    out: str | PathLike[str] | None = None
    overwrite: bool = False
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            at_least(self.jobs, 1, "The number of jobs")
        if self.scheduler is not None:
            if not checked(self.scheduler, str, "The scheduler's address").strip():
                raise InputError("The scheduler's address is empty. Give it as tcp://HOST:PORT.")
            if self.jobs is not None:
                raise InputError("Give jobs or a scheduler, not both: a cluster has its workers.")

    def run(
        self,
        label: str,
        job: Job,
        count: int,
        description: Mapping[str, Any],
        failed: Callable[[Record], bool],
    ) -> list[Record]:
        """The records of tasks 0 to `count` − 1. `description` is all that they depend on."""
        if self.out is None:
            return self._records(label, job, count, failed, None)
        with locked(self.out, self.overwrite):
            checkpoints = Checkpoints(self.out, description, self.overwrite)
            return self._records(label, job, count, failed, checkpoints)

    def _records(
        self,
        label: str,
        job: Job,
        count: int,
        failed: Callable[[Record], bool],
        checkpoints: Checkpoints | None,
    ) -> list[Record]:
        saved = {task: checkpoints.read(task) for task in range(count)} if checkpoints else {}
        # A crash may be the machine's fault, such as a lack of memory, so it is tried anew.
        records = {task: r for task, r in saved.items() if r and not r.get("crashed")}
        if records:
            self._say(f"{label}: {len(records)} of {count} are already in {self.out}.")
        if tasks := [task for task in range(count) if task not in records]:
            if checkpoints:
                checkpoints.discard_summary()
            finished = (
                on_processes(pack(job), tasks, self.jobs)
                if self.scheduler is None
                else on_cluster(pack(job), tasks, self.scheduler, self._say)
            )
            failures = sum(map(failed, records.values()))
            with closing(finished), progress_bar(label, len(records), count, self.progress) as show:
                for task, record in finished:
                    unsaved = {UNSAVED: record.pop(UNSAVED)} if UNSAVED in record else {}
                    if checkpoints:
                        checkpoints.write(task, record)
                    # Through JSON, so that a fresh record is just what a resumed study reads.
                    records[task] = json.loads(to_json(record, None)) | unsaved
                    failures += failed(records[task])
                    show(len(records), failures)
        return [records[task] for task in range(count)]

    def _say(self, text: str) -> None:
        if self.progress or (self.progress is None and sys.stderr.isatty()):
            print(text, file=sys.stderr, flush=True)
