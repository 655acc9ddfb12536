"""Text files of delimited cells, in any common encoding."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from equicon.data.files.encodings import decoded
from equicon.data.files.grids import (
    SAMPLE,
    Contents,
    ReadOptions,
    Row,
    contents_of,
    find_header,
    is_filled,
    is_numeric,
    is_total,
    is_units,
)
from equicon.errors import InputError

# In order of preference, where two fit equally well.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A decimal that is too long to be a code, such as 8471.30, or to have a thousands separator.
_MEASURED = re.compile(r"-?[0-9]+\.[0-9]{5,}([eE][-+]?[0-9]+)?")


def read_delimited(raw: bytes, name: str, options: ReadOptions) -> Contents:
    """The table in a text file, with all but the plainest numbers as text."""
    raw, doubt = _as_utf8(raw, name, options.encoding)
    contents = _read_utf8(raw, name, options.is_id)
    return replace(contents, notes=[f"{name}: {doubt}", *contents.notes]) if doubt else contents


def _read_utf8(raw: bytes, name: str, is_id: Callable[[str], bool]) -> Contents:
    head = b"".join(islice(io.BytesIO(raw), SAMPLE)).decode()
    tried = [delimiter for delimiter in _DELIMITERS if delimiter in head or delimiter == ";"]
    samples = {delimiter: list(_rows(head, delimiter)) for delimiter in tried}
    delimiter = max(samples, key=lambda delimiter: _fit(samples[delimiter], delimiter))
    if (contents := _read_rectangle(raw, samples[delimiter], delimiter, is_id)) is not None:
        return contents
    rows: list[Row] = []
    try:
        rows.extend(_rows(raw.decode(), delimiter, strict=True))
    except csv.Error as error:
        if "expected after" not in str(error):
            raise InputError(
                f"{name}: a quotation mark after line {rows[-1].line if rows else 0} is never "
                "closed. Close it or delete it."
            ) from None
        rows = _padded_quotes(raw.decode(), delimiter, name)
    return contents_of(rows, name, delimiter)


def _as_utf8(raw: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8 with plain line ends, and any doubt about its encoding."""
    doubt = ""
    if not raw.isascii() or b"\0" in raw:
        if (found := decoded(raw, encoding)) is None:
            raise InputError(
                f"{name} is not a table that Equicon can read. Save it as CSV, Excel (.xlsx), "
                "Stata or Parquet."
            )
        raw, doubt = found.text.encode(), found.doubt
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\n\x1a"), doubt


def _rows(text: str, delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    """The rows that are not empty, each with the line on which it begins."""
    lines = (line.strip() + "\n" if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    for cells in reader:
        if any(map(is_filled, cells)):
            yield Row(line, cells)
        line = reader.line_num + 1


def _padded_quotes(text: str, delimiter: str, name: str) -> list[Row]:
    """The rows of a file that has spaces after closing quotation marks, and nothing worse."""
    rows: list[Row] = []
    try:
        unpadded = re.sub(f'" +(?=[{delimiter}\n]|$)', '"', text)
        rows.extend(_rows(unpadded, delimiter, strict=True))
    except csv.Error:
        raise InputError(
            f"{name}: a quotation mark after line {rows[-1].line if rows else 0} is out of place. "
            'Put the whole cell in quotes, and write a mark within it twice ("").'
        ) from None
    return rows


def _fit(rows: list[Row], delimiter: str) -> tuple[bool, int]:
    """Whether a delimiter gives a header as wide as the rows, and how many numbers it isolates."""
    numbers = sum(is_numeric(cell) for row in rows[-5:] for cell in row.cells)
    at = find_header(rows)
    if at is None or at + 1 == len(rows):
        return False, numbers
    if delimiter == " " and any(re.search(r"[,;|\t]", cell) for cell in rows[at].cells):
        return False, 0
    widths = sorted(len(row.cells) for row in rows[at + 1 :])
    # With one column, the comma of 0,5 is no delimiter, since the header has none.
    return 2 * len(rows[at].cells) > widths[len(widths) // 2] and numbers > 0, numbers


def _read_rectangle(
    raw: bytes, rows: list[Row], delimiter: str, is_id: Callable[[str], bool]
) -> Contents | None:
    """The quick way, for a file with one whole row on each line below the header."""
    if delimiter == " " or (b'"' in raw and (b' "' in raw or raw.count(b'"') % 2)):
        return None
    at = find_header(rows)
    if at is None or at + 3 > len(rows) or is_units(rows[at + 1 :]):
        return None
    header, skipped = rows[at].cells, rows[at + 1].line - 1
    keys = [str(column) for column in range(len(header))]
    texts = dict.fromkeys(keys, pa.string())
    # Most columns show at once that they are measurements, and need never be held as text.
    first = zip(keys, header, *(row.cells for row in rows[at + 1 : at + 4]), strict=False)
    floats = {
        key: pa.float64()
        for key, name, *cells in first
        if not is_id(name) and any(map(_MEASURED.fullmatch, cells))
    }
    for types in (texts | floats, texts):
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.BufferReader(raw),
                pyarrow.csv.ReadOptions(column_names=keys, skip_rows=skipped, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(column_types=types),
            )
            break
    else:
        return None
    # Otherwise there are empty lines, cells of several lines, or a note under the table.
    if len(table) != raw.count(b"\n") + 1 - skipped:
        return None
    last = [column[-1].as_py() for column in table.columns]
    if is_total(last) or not any(map(is_numeric, last[1:] or last)):
        return None
    columns = {
        key: np.array(cells) if cells.type == pa.float64() else pd.arrays.ArrowExtensionArray(cells)
        for key, cells in zip(keys, table.columns, strict=True)
    }
    frame = pd.DataFrame(columns, copy=False).set_axis(list(header), axis="columns")
    return Contents(frame, np.arange(len(table)) + skipped + 1, "line", delimiter)
