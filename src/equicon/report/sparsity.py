"""Where the constraints' Jacobian is not zero."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from equicon.program import Array, System
from equicon.program.derivatives import Derivatives
from equicon.program.sparse import Pattern

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The whole picture is about this many dots across.
_DOTS = 260


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The Jacobian's pattern, with every pair of a block and a variable drawn as one square."""

    blocks: list[str]
    variables: list[str]
    #: The number of entries in each block's rows and each variable's columns.
    entries: Array
    #: Whether each dot of the picture covers an entry.
    dots: Array

    def figure(self) -> Figure:
        """The picture, labelled by block."""
        from matplotlib.colors import ListedColormap

        from equicon.report.drawing import COLOURS, canvas, literal

        rows, columns = self.entries.shape
        figure, axes = canvas()
        shades = ListedColormap(["white", "#eef3f7", COLOURS[0], COLOURS[1]])
        side = len(self.dots) // rows
        picture = np.kron(self.entries > 0, np.ones((side, side), int)) + self.dots
        picture[:, : side * (columns - rows)] += self.dots[:, : side * (columns - rows)]
        extent = (0, columns, rows, 0)
        axes.imshow(picture, shades, vmin=0, vmax=3, extent=extent, interpolation="none")
        axes.set_xticks(np.arange(columns) + 0.5, map(literal, self.variables), rotation=90)
        axes.set_yticks(np.arange(rows) + 0.5, map(literal, self.blocks))
        axes.xaxis.tick_top()
        axes.tick_params(length=0)
        axes.grid(False)
        axes.spines[:].set_visible(False)
        lines: dict[str, Any] = {"color": "#b8b8b8", "linewidth": 0.5, "clip_on": False}
        axes.hlines(range(rows + 1), 0, columns, **lines)
        axes.vlines(range(columns + 1), 0, rows, **lines)
        margin = 0.2 + 0.075 * max(map(len, [*self.blocks, *self.variables]))
        square = min(1.2, max(0.25, 3.6 / columns))
        figure.set_size_inches(margin + square * columns, margin + square * rows)
        return figure


def sparsity(system: System) -> Sparsity:
    """The entries that IPOPT is told of. They are the same at every point."""
    sizes = [len(system.free), *(block.unknown.size for block in system.blocks)]
    names = ["parameters", *(block.unknown.name for block in system.blocks)]
    kept = np.r_[system.free, system.offset : system.size].astype(int)
    # For each of all the variables: its square, and its place within the square's columns.
    square, place = np.full(system.size, -1), np.zeros(system.size, int)
    square[kept] = np.repeat(np.arange(len(sizes)), sizes)
    place[kept] = np.concatenate([np.arange(size) for size in sizes])

    side = _DOTS // len(sizes) or 1
    entries = np.zeros((len(system.blocks), len(sizes)), int)
    dots = np.zeros((len(system.blocks), side, len(sizes), side), bool)
    derivatives = Derivatives(system.point(system.start()), system.variables)
    for at, block in enumerate(system.blocks):
        with np.errstate(all="ignore"):
            pieces = derivatives.jacobian(block.residual)
        pattern = Pattern((block.layout.numbers, columns.numbers()) for columns in pieces)
        positions = np.sort(pattern.rows.astype(np.int64) * system.size + pattern.columns)
        rows, columns = np.divmod(positions[np.diff(positions, prepend=-1) > 0], system.size)
        for other, size in enumerate(sizes):
            within = square[columns] == other
            entries[at, other] = within.sum()
            if size:
                shape = block.unknown.size, size
                dots[at, :, other] = _square(rows[within], place[columns[within]], shape, side)
    first = 0 if sizes[0] else 1
    picture = dots[:, :, first:].reshape(len(dots) * side, (len(sizes) - first) * side)
    return Sparsity([b.name for b in system.blocks], names[first:], entries[:, first:], picture)


def _square(rows: Array, columns: Array, shape: tuple[int, int], side: int) -> Array:
    """A pattern shrunk or stretched to `side` dots each way."""
    height, width = (min(size, side) for size in shape)
    coarse = np.zeros((height, width), bool)
    coarse[rows * height // shape[0], columns * width // shape[1]] = True
    return np.asarray(coarse[np.ix_(*(np.arange(side) * size // side for size in coarse.shape))])
