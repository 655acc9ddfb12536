"""A model's tables from their files or frames, with the columns renamed as `[columns]` says."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from os import PathLike
from pathlib import Path

from equicon.data.files.encodings import check_encoding
from equicon.data.files.formats import read_file
from equicon.data.files.grids import ReadOptions
from equicon.data.tables.frames import Source, as_frame
from equicon.data.tables.table import Table
from equicon.data.tables.tidying import Notation
from equicon.data.values.names import folded, is_standard
from equicon.errors import InputError, suggest


def read_tables(
    sources: Mapping[str, Source | Table],
    columns: Mapping[str, str],
    notation: Notation | None = None,
) -> dict[str, Table]:
    """Tables by key. `columns` maps our names to the user's, in whichever table has them."""
    columns = {folded(ours) if is_standard(ours) else ours: columns[ours] for ours in columns}
    ids = [folded(theirs) for ours, theirs in columns.items() if ReadOptions().is_id(ours)]
    encoding = notation.encoding if notation else None
    if encoding is not None:
        check_encoding(encoding)
    options = ReadOptions(ids, folded(columns.get("period_ids", "period_ids")), encoding)
    tables = {key: _read(source, key, notation, options) for key, source in sources.items()}
    for ours, theirs in columns.items():
        if not any(table.header(theirs) for table in tables.values()):
            known = [name for table in tables.values() for name in table.frame.columns]
            names = " or ".join(table.name for table in tables.values())
            raise InputError(
                f"[columns] {ours}: there is no '{theirs}' in {names}. {suggest(theirs, known)}"
            )
    for table in tables.values():
        found = {ours: name for ours, theirs in columns.items() if (name := table.header(theirs))}
        original, table.frame = table.frame, table.frame.copy(deep=False)
        for ours, name in found.items():
            table.frame[ours] = original[name].array
        table.renamed = table.renamed | found
        # Sales that the user has named count before a column that happens to be called shares.
        if "quantities" in found and "shares" not in found and "market_size" in table.frame:
            table.frame = table.frame.drop(columns="shares", errors="ignore")
    return tables


def _read(
    source: Source | Table, key: str, notation: Notation | None, options: ReadOptions
) -> Table:
    if isinstance(source, Table):
        table = copy(source)
        table.uses, table.sought = {}, set()
        return table
    if not isinstance(source, str | PathLike):
        return Table(as_frame(source, f"'{key}'"), key, notation, options.ids)
    contents, name = read_file(Path(source), key, options)
    return Table(contents, name, notation, options.ids)
