"""What a study was asked, as JSON, so that it resumes only if it is asked the same again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from hashlib import sha256
from types import CodeType, FunctionType
from typing import Any

import pandas as pd

from equicon.data.output.writing import plain
from equicon.data.tables.table import Table


def described(value: Any) -> Any:
    """JSON that changes when the value does, and is the same in every process."""
    if isinstance(value, Table):
        value = value.frame
    if isinstance(value, pd.DataFrame):
        return digest(value.to_csv(index=False, lineterminator="\n"))
    if isinstance(value, pd.Series | pd.Index):
        return digest(pd.Series(value).to_csv(lineterminator="\n"))
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {str(key): described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, FunctionType):
        value = value.__code__
    if isinstance(value, CodeType):
        return digest(f"{value.co_code!r}{value.co_names}{described(value.co_consts)}")
    return sorted(map(str, value)) if isinstance(value, frozenset | set) else plain(value)


def digest(text: str) -> str:
    """A short hash of a text."""
    return f"sha256:{sha256(text.encode(errors='replace')).hexdigest()[:16]}"
