"""What the results of all studies share: how they print and how they are saved."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from equicon.data.output.escaping import for_terminal, to_csv
from equicon.data.output.writing import new_folder, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS: dict[str, Any] = {"float_format": "{:.4g}".format, "na_rep": "-", "max_rows": 200}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(ABC):
    """The result of many estimations."""

    model_name: str
    replications: int
    seed: int
    #: One row for each estimation, whether or not it converged.
    runs: pd.DataFrame
    warnings: list[str]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints, and `summary.json` holds."""

    @abstractmethod
    def figures(self) -> dict[str, Figure]:
        """The plots, by name."""

    @abstractmethod
    def _parts(self) -> list[str | pd.DataFrame]:
        """The sentences and tables to show."""

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the summary as JSON, each table as CSV and each plot as PNG.

        Args:
            folder: Where to write.
            overwrite: Whether Equicon's earlier files there may be replaced.

        Raises:
            InputError: If that would write over a file.
        """
        tables = {k: v for k, v in vars(self).items() if isinstance(v, pd.DataFrame)}
        with new_folder(folder, overwrite=overwrite) as scratch:
            write_json(scratch / "summary.json", self.to_dict())
            for name, table in tables.items():
                (scratch / f"{name}.csv").write_text(to_csv(table), encoding="utf-8")
            for name, figure in self.figures().items():
                figure.savefig(scratch / f"{name}.png", dpi=120)

    def text(self, *, warnings: bool = True) -> str:
        """The result for a terminal."""
        parts = [*self._parts(), *(f"Warning: {text}" for text in self.warnings if warnings)]
        shown = (
            textwrap.fill(part, 100)
            if isinstance(part, str)
            else part.to_string(index_names=False, **_NUMBERS)
            for part in parts
        )
        return for_terminal("\n\n".join(shown))

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        parts = [*self._parts(), *(f"Warning: {text}" for text in self.warnings)]
        return "".join(
            f"<p>{escape(part)}</p>" if isinstance(part, str) else part.to_html(**_NUMBERS)
            for part in parts
        )
