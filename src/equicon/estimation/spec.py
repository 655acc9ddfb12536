"""The keys that every model has. A model's `Spec` adds its own, one field for each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from equicon.data.tables.table import Source


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseSpec:
    """What a user asks for: the keys of a spec file, which are a model's keyword arguments.

    Args:
        columns: Our column name = the data's.
        start: Starting values, by parameter name.
        fixed: Parameters to hold at a value.
        bounds: `[lower, upper]`, by parameter name.
        simulation: Sizes, a seed and true values, in place of data.
        drop_bad_rows: Whether to leave out, and count, the rows that cannot be used.
        decimal: The decimal mark, where a column of numbers like 1,234 does not show it.
        day_first: Whether 01/02/2003 is in February, where the other dates do not show it.
        encoding: The encoding of the tables that are not in Unicode, where it cannot be detected.
    """

    #: The spec's `model`.
    key: ClassVar[str]
    #: The keys that are tables. The first is required, unless the data are simulated.
    table_keys: ClassVar[tuple[str, ...]]

    columns: Mapping[str, str] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    simulation: Mapping[str, Any] | None = None
    drop_bad_rows: bool | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    encoding: str | None = None

    def _check(self) -> None:
        """Raise `InputError` for keys that are wrong whatever the data. Types are checked first."""


@dataclass(frozen=True, eq=False, repr=False)
class PanelSpec(BaseSpec):
    """The keys of a model whose data are one table, `panel`: a DataFrame or a path."""

    table_keys: ClassVar[tuple[str, ...]] = ("panel",)

    panel: Source | None = None
