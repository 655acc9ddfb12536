"""Work shared among threads. NumPy releases Python's lock while it runs over a large array.

How work is cut up depends on its size alone, and sums are taken in a fixed order. So the numbers
are the same with any count of threads.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache, partial
from math import prod
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
R = TypeVar("R")

# A share of an array function has this many elements, which outweighs waking a thread.
_SHARE = 100_000
_shared = ContextVar("shared", default=False)


class cached(Generic[R]):
    """A cached property. Python 3.11's own lets one thread at a time compute it, on any object."""

    def __init__(self, compute: Callable[[Any], R]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type) -> R:
        if instance is None:
            return cast(R, self)
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def thread_count() -> int:
    """The cores that this process may use, or `OMP_NUM_THREADS` if that is fewer."""
    given = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(int(given), _cores())) if given.isdecimal() else _cores()


def _free_threads() -> int:
    """Work that is already shared is not shared again."""
    return 1 if _shared.get() else thread_count()


@cache
def _cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The threads of one process. A forked child has none of its parent's."""
    return ThreadPoolExecutor(_cores(), "equicon")


def each(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The function of each item. If some raise, the first of them does so here."""
    if len(items) < 2 or (count := min(_free_threads(), len(items))) == 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}
    waiting, lock = iter(range(len(items))), threading.Lock()

    def work() -> None:
        _shared.set(True)
        while not errors:
            with lock:
                at = next(waiting, None)
            if at is None:
                return
            try:
                results[at] = function(items[at])
            except BaseException as error:
                errors[at] = error

    others = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(count - 1)]
    copy_context().run(work)
    # A thread that has not begun by now would find nothing left.
    wait([other for other in others if not other.cancel()])
    if errors:
        interrupts = (e for e in errors.values() if not isinstance(e, Exception))
        raise next(interrupts, errors[min(errors)])
    return [results[at] for at in range(len(items))]


def spans(length: int, count: int) -> list[slice]:
    """At most `count` consecutive slices of nearly equal size that cover a length."""
    count = max(1, min(count, length))
    return [slice(length * at // count, length * (at + 1) // count) for at in range(count)]


def shared(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The function, `in_shares` if its largest array has enough elements."""
    return partial(in_shares, function) if size >= 2 * _SHARE else function


def in_shares(function: Callable[..., Any], *operands: Any, out: NDArray[Any] | None = None) -> Any:
    """An elementwise function or `np.matmul`, with a large result cut along its first long axis."""
    if sum([getattr(operand, "size", 1) for operand in operands]) < _SHARE // 4:
        return function(*operands, out=out)
    shapes = [np.shape(operand) for operand in operands]
    core: tuple[int, ...] = ()
    if function is np.matmul:
        shapes, core = [shape[:-2] for shape in shapes], (shapes[0][-2], shapes[1][-1])
    batch = np.broadcast_shapes(*shapes)
    size = max(prod(batch + core), *map(np.size, operands))
    axis = next((at - len(batch) for at, length in enumerate(batch) if length > 1), None)
    if size < 2 * _SHARE or axis is None:
        return function(*operands, out=out)
    result = np.empty(batch + core, np.result_type(float, *operands)) if out is None else out

    def share(span: slice) -> None:
        cut: Any = (Ellipsis, span, *[slice(None)] * (len(core) - axis - 1))
        varying = (len(shape) >= -axis and shape[axis] > 1 for shape in shapes)
        pieces = (a[cut] if varies else a for a, varies in zip(operands, varying, strict=True))
        function(*pieces, out=result[cut])

    each(share, spans(batch[axis], min(size // _SHARE, _free_threads())))
    return result
