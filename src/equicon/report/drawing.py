"""What all figures share. None touches pyplot or Matplotlib's global settings."""

from __future__ import annotations

import io
import warnings
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from equicon.data.output.escaping import for_plot

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
METHOD_COLOURS = dict(zip(("mpec", "nfxp", "paper"), COLOURS, strict=False))
#: Narrow enough for one column of a paper, and for its text to be legible on a phone.
WIDTH, HEIGHT = 4.6, 3.1


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=130)


def canvas(height: float = HEIGHT) -> tuple[Figure, Axes]:
    """A new figure and its axes."""
    figure = NotebookFigure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    return figure, axes


def log_scale(axes: Axes) -> None:
    """A logarithmic vertical axis. Matplotlib's own labels for one take half the time to draw."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.minorticks_off()
    if high < 100 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(power_label)


def power_label(value: float, _: object = None) -> str:
    """A tick's label: a power of ten, if the number is far from one."""
    digits, _, power = f"{value:.5e}".partition("e")
    if digits != "1.00000" or abs(int(power)) < 3:
        return f"{value:g}"
    return "10" + str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def series_style(number: int) -> dict[str, Any]:
    """The colour and dashes of a figure's n-th line."""
    lap, at = divmod(number, len(COLOURS))
    return {"color": COLOURS[at], "linestyle": ("-", "--", ":", "-.")[lap % 4]}


def add_legend(figure: Figure, axes: Axes) -> None:
    """A legend under the axes, where it hides nothing. The figure grows to make room."""
    handles, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    widths = [len(label) + 6 for label in labels]
    columns = len(labels) if sum(widths) <= 60 else max(1, 60 // max(widths))
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
        handlelength=1.6,
    )
    figure.set_figheight(figure.get_figheight() + 0.19 * -(-len(labels) // columns))


def literal(label: object) -> str:
    """A label that Matplotlib will neither read as mathematics nor leave out of a legend."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return (" " if text.startswith("_") else "") + for_plot(text)


def rendered(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as "svg", "pdf" or "png". The same figure always gives the same bytes."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    buffer = io.BytesIO()
    # Journals refuse the Type 3 fonts that Matplotlib puts in a PDF by default.
    with rc_context({"svg.hashsalt": "equicon", "pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated)
    return buffer.getvalue()
