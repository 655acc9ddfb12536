"""The line of a user's file that wrote an expression or a block, for messages."""

from __future__ import annotations

import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from types import FrameType

from equicon.errors import InputError

# Arithmetic between an array and an expression passes through the array's library.
_LAYER = ("equicon.program.", "numpy.", "pandas.")
# What Python and NumPy say when an expression is taken for a number or an array.
_NOT_AN_ARRAY = re.compile(r"__array_ufunc__=None|Expression\.\w+\(\).*'axis'|is no number|for @:")


def users_line() -> str:
    """Where the modelling layer was called from, as " (file, line)". A built-in model has none."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and _is_in(frame, _LAYER):
        frame = frame.f_back
    return "" if frame is None or _is_in(frame, "equicon.") else _cited(frame, frame.f_lineno)


@contextmanager
def citing_users_line() -> Iterator[None]:
    """Add the user's line to an `InputError` that the modelling layer raises within."""
    try:
        yield
    except InputError as error:
        frames = list(traceback.walk_tb(error.__traceback__))
        if _is_in(frames[-1][0], _LAYER) and (line := _last_line(error)):
            error.args = (f"{str(error).removesuffix('.')}{line}.",)
        raise
    except TypeError as error:
        if not _NOT_AN_ARRAY.search(str(error)):
            raise
        raise InputError(
            "An expression is neither a number nor an array, so `math`, NumPy and `@` cannot take "
            "it. Use the functions of equicon.program, and its own `sum`, as in "
            f"(matrix * value).sum(state){_last_line(error)}."
        ) from None


def _last_line(error: Exception) -> str:
    """The last line outside the layer that an error passed through, if it is a user's."""
    outside = [
        pair for pair in traceback.walk_tb(error.__traceback__) if not _is_in(pair[0], _LAYER)
    ]
    return _cited(*outside[-1]) if outside and not _is_in(outside[-1][0], "equicon.") else ""


def _is_in(frame: FrameType, package: str | tuple[str, ...]) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(package)


def _cited(frame: FrameType, number: int) -> str:
    return f" ({PurePath(frame.f_code.co_filename).name}, line {number})"
