"""Packs a job for the workers, and runs it there."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from io import BytesIO
from typing import Any, NamedTuple, get_type_hints

import cloudpickle

from equicon.errors import EquiconError, InputError
from equicon.estimation.user_code import SOURCE_KEY, source_keys, split_reference, user_class
from equicon.solvers.threads import one_blas_thread
from equicon.version import VERSION

#: What one task found. It is saved as JSON, but for what stands under `UNSAVED`.
Record = dict[str, Any]
#: Does the task of a given number. Its result depends on nothing but that number.
Job = Callable[[int], Record]
UNSAVED = "unsaved"

# A Dask worker may have several threads, but MUMPS and the limit on BLAS belong to the process.
_ONE_AT_A_TIME = threading.Lock()


class PickledJob(NamedTuple):
    """A pickled job. It goes to the workers, and is never written to a file."""

    version: str
    content: bytes


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends along the code of a user's own model, whose file a worker may lack.

    A module goes as text. A script or a notebook must not be run again, so its classes go by value.
    """

    def __init__(self, file: BytesIO) -> None:
        super().__init__(file)
        self.by_value: list[type] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, cached_property):
            return cached_property, (value.func,), {"attrname": value.attrname}
        if isinstance(value, type) and (source := source_keys(value)):
            in_module = value.__module__ != "__main__" and "<locals>" not in value.__qualname__
            if in_module and source[SOURCE_KEY]:
                own = (*(split_reference(source["model"]) or ()), source[SOURCE_KEY])
                return partial(user_class, trust=True, folder=None), own
            self.by_value.append(value)
        return super().reducer_override(value)


def pack(job: Job) -> PickledJob:
    """The job, ready for any worker that has this version of Equicon."""
    packer = _Packer(file := BytesIO())
    try:
        packer.dump(job)
        # Annotations that are text can be resolved only here, where their module is.
        packer.dump([(kind, _own_hints(kind)) for kind in packer.by_value])
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The model cannot be sent to a worker ({error}). Create that object inside a method."
        ) from None
    return PickledJob(VERSION, file.getvalue())


def perform(pickled: PickledJob, task: int) -> Record:
    """Do one task. Whatever goes wrong within it becomes its record."""
    with _ONE_AT_A_TIME, one_blas_thread():
        job = _unpack(pickled)
        try:
            return job(task)
        except Exception as error:
            return {"error": reason(error)}


def crashed(how: str) -> Record:
    """The record of a task that brought down its process more than once."""
    return {"error": f"its process crashed ({how})", "crashed": True}


def reason(error: BaseException) -> str:
    """An exception in a few words."""
    text = str(error).rstrip(".")
    return text if isinstance(error, EquiconError) else f"{type(error).__name__}: {text}"


@lru_cache(maxsize=1)
def _unpack(pickled: PickledJob) -> Job:
    if pickled.version != VERSION:
        raise InputError(f"it has Equicon {VERSION}, and not {pickled.version}")
    unpacker = pickle.Unpickler(BytesIO(pickled.content))
    job: Job = unpacker.load()
    for kind, resolved in unpacker.load():
        kind.__annotations__ = resolved
    return job


def _own_hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {name: hints[name] for name in kind.__annotations__}
