"""A table as CSV with every digit, and rounded as Markdown and LaTeX. Labels stay plain text."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from equicon.data.output.escaping import for_latex, for_terminal, to_csv

_DIGITS = 4
_NUMBER = re.compile(r"\(?-?([\d.]+(e[-+]\d+)?|inf)\)?")
# pdfLaTeX knows these only as mathematics.
_SYMBOLS = {"−": "-", "×": r"\times", "±": r"\pm", "≤": r"\le", "≥": r"\ge", "′": "'"} | {
    letter: "\\" + (name.title() if letter.isupper() else name).replace("amda", "ambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower()]
}


class Cells(NamedTuple):
    """A table as text. Its first `labels` columns name the rows."""

    header: list[str]
    rows: list[list[str]]
    labels: int
    #: Which columns hold numbers.
    numeric: list[bool]

    def to_markdown(self) -> str:
        """A pipe table."""
        header, rows, _, numeric = self
        lines = [[_markdown(cell) for cell in line] for line in (header, *rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        shapes = list(zip(widths, numeric, strict=True))
        lines.insert(1, ["-" * (width - 1) + (":" if right else "-") for width, right in shapes])
        padded = (
            (
                c.rjust(w) if right else c.ljust(w)
                for c, (w, right) in zip(line, shapes, strict=True)
            )
            for line in lines
        )
        return "".join(f"| {' | '.join(line)} |\n" for line in padded)

    def to_latex(self) -> str:
        """A `tabular`."""
        header, rows, _, numeric = self
        body = [
            [
                _latex_number(c) if number else _latex(c)
                for c, number in zip(row, numeric, strict=True)
            ]
            for row in rows
        ]
        head, *lines = (" & ".join(row) + r" \\" for row in ([*map(_latex, header)], *body))
        columns = "".join("r" if number else "l" for number in numeric)
        opening = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule"]
        return "\n".join([*opening, *lines, r"\bottomrule", r"\end{tabular}", ""])


@dataclass(frozen=True, eq=False, repr=False)
class Exhibit:
    """A titled table, ready to paste."""

    title: str
    frame: pd.DataFrame

    def to_csv(self) -> str:
        """Every digit. Text that a spreadsheet would run as a formula gets a leading quote."""
        return to_csv(self._flat, index=False)

    def to_markdown(self) -> str:
        """A pipe table."""
        return self.cells().to_markdown()

    def to_latex(self) -> str:
        """A `tabular` for `\\input`, with the rules of the booktabs package."""
        return self.cells().to_latex()

    def write(self, folder: Path, name: str) -> None:
        """Write NAME.csv, NAME.md and NAME.tex."""
        cells = self.cells()
        texts = {"csv": self.to_csv(), "md": cells.to_markdown(), "tex": cells.to_latex()}
        for suffix, text in texts.items():
            (folder / f"{name}.{suffix}").write_text(text, encoding="utf-8")

    def cells(self, most_rows: int | None = None) -> Cells:
        """The table as it is shown, with standard errors in parentheses."""
        flat = self._flat.iloc[:most_rows]
        labels = flat.shape[1] - self.frame.shape[1]
        columns, numeric = [], []
        for at, (name, column) in enumerate(flat.items()):
            values = column.tolist()
            numbers = [v for v in values if isinstance(v, int | float) and not isinstance(v, bool)]
            whole = all(float(v).is_integer() and abs(v) < 1e15 for v in numbers if isfinite(v))
            texts = [_label(v) if at < labels else _shown(v, whole) for v in values]
            errors = str(name).endswith("std_error")
            columns.append([f"({text})" if errors and text else text for text in texts])
            numeric.append(at >= labels and (bool(numbers) or all(map(_NUMBER.fullmatch, texts))))
        header = [re.sub("[_ ]?std_error", " s.e.", str(name)).strip() for name in flat.columns]
        return Cells(header, [list(row) for row in zip(*columns, strict=True)], labels, numeric)

    @property
    def _flat(self) -> pd.DataFrame:
        """The table with its row labels as its first columns, unless they only count the rows."""
        frame = self.frame
        counted = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
        flat = frame.reset_index(drop=counted, allow_duplicates=True)
        names = [*([] if counted else frame.index.names), *frame.columns]
        return flat.set_axis([_label(name) for name in names], axis="columns")

    def __repr__(self) -> str:
        return f"{self.title}\n\n{self.to_markdown()}"

    def _repr_markdown_(self) -> str:
        return f"**{_markdown(self.title)}**\n\n{self.to_markdown()}"


def _shown(value: Any, whole: bool) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float) or not isfinite(value):
        return _label(value)
    if whole or not value:
        return str(int(value))
    power = int(f"{value:.{_DIGITS - 1}e}".partition("e")[2])
    if not -5 < power < 9:
        return f"{value:.{_DIGITS - 2}e}"
    return f"{value:.{max(_DIGITS - 1 - power, 2 if power < 5 else 0)}f}"


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(filter(None, map(_label, value)))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.{15 if value.is_integer() else 7}g}"
    return str(value).removesuffix(" 00:00:00")


def _markdown(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return text
    # An underscore within a word, and brackets with no address after them, mean nothing.
    special = r"[\\`*|$~]|(?<![^\W_])_|_(?![^\W_])|(?<=\])\("
    escaped = re.sub(special, r"\\\g<0>", " ".join(for_terminal(text).split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;")


def _latex(text: str) -> str:
    return "".join(f"${_SYMBOLS[c]}$" if c in _SYMBOLS else c for c in for_latex(text))


def _latex_number(text: str) -> str:
    if not _NUMBER.fullmatch(text):
        return _latex(text)
    if "e" in text:
        text = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)
    return "$" + text.replace("inf", r"\infty") + "$"
