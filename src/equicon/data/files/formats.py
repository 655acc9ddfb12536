"""Opening a file of data. What it holds decides how it is read, and its name does not."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import pandas as pd

from equicon.data.files.grids import Contents, ReadOptions
from equicon.data.memory import memory_limit, require_memory
from equicon.errors import InputError, suggest

_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
# A table takes up to about this many times the size of its text while it is read.
_GROWTH = 6


def read_file(path: Path, key: str, options: ReadOptions) -> tuple[Contents, str]:
    """The table in a file, and what messages call it. `book.xlsx#Sales` names a sheet."""
    sheet = None
    with _reading(str(path), "a file"):
        if not path.exists() and "#" in path.name:
            file, sheet = path.name.rsplit("#", 1)
            path = path.parent / file
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give '{key}' the path of a file.")
        if not (path.is_file() or path.is_fifo()):
            beside = [entry.name for entry in path.parent.glob("*")]
            hint = suggest(path.name, beside)
            hint = hint if hint.startswith("Did") else f"Check '{key}'."
            raise InputError(f"{path}: there is no such file. {hint}")
        _require(path.stat().st_size, str(path))
        raw = path.read_bytes()
    name = str(path)
    for magic, module in _COMPRESSED.items():
        if raw.startswith(magic):
            with _reading(name, "a compressed file"):
                stream = import_module(module).open(io.BytesIO(raw))
                raw = _bounded(stream, name)
    if raw.startswith(b"PK\x03\x04"):
        if (inner := _only_member(raw, name)) is None:
            from equicon.data.files.excel import read_workbook

            with _reading(name, "Excel"):
                return read_workbook(raw, name, key, sheet)
        raw = inner
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or protected Excel file. Save it as .xlsx or CSV.")
    if raw.startswith(b"PAR1"):
        with _reading(name, "Parquet"):
            return Contents(_numbered(pd.read_parquet(io.BytesIO(raw)))), name
    if _STATA.match(raw):
        from equicon.data.files.stata import read_stata

        with _reading(name, "Stata data"):
            return read_stata(raw, name, options), name
    from equicon.data.files.delimited import read_delimited

    with _reading(name, "a table"):
        return read_delimited(raw, name, options), name


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from None
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0] or "damaged"
        raise InputError(
            f"{name}: cannot be read as {kind} ({reason}). Check the file, or save it again."
        ) from None


def _require(size: int, name: str) -> None:
    require_memory(_GROWTH * size, f"Reading {name}", "Keep only the rows and columns you need")


def _bounded(stream: io.BufferedIOBase, name: str) -> bytes:
    """All of a stream, which a small compressed file may make larger than the memory."""
    parts, limit = [], memory_limit() / _GROWTH
    size = 0
    while size <= limit and (part := stream.read(1 << 24)):
        parts.append(part)
        size += len(part)
    _require(size, name)
    return b"".join(parts)


def _only_member(raw: bytes, name: str) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    from zipfile import ZipFile

    with _reading(name, "Excel or a zip archive"), ZipFile(io.BytesIO(raw)) as archive:
        members = [m for m in archive.infolist() if not re.search("^__MACOSX|/$", m.filename)]
        _require(sum(member.file_size for member in members), name)
        if "[Content_Types].xml" in archive.namelist():
            return None
        if len(members) != 1:
            raise InputError(f"{name} holds several files. Unpack it, or save it as .xlsx or CSV.")
        return archive.read(members[0])


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame whose named index levels are columns, and whose rows are numbered."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)
