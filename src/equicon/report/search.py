"""Figures of how each method went about its search."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from equicon.estimation.result import METHOD_NAMES, Result
from equicon.program import Array
from equicon.report.drawing import (
    COLOURS,
    METHOD_COLOURS,
    add_legend,
    canvas,
    literal,
    log_scale,
    power_label,
    series_style,
)
from equicon.solvers.monitor import Iterate

Fits = Mapping[str, Result]

# An iterate counts as on the equilibrium if no constraint is violated by more than this.
_ON_EQUILIBRIUM = 1e-3
# Violations below rounding error, and exact zeros, are drawn here.
_FLOOR = 1e-16
_MARKERS = {"mpec": "o", "nfxp": "s", "paper": "^"}


class Drawing(NamedTuple):
    """A figure with its heading, and a note on how to read it."""

    name: str
    title: str
    caption: str
    figure: Figure


def time_spent(fits: Fits) -> Drawing:
    """Each method's time, split into building, solving and the rest."""
    figure, axes = canvas(1.0 + 0.4 * len(fits))
    names = [METHOD_NAMES[method] for method in fits]
    build, solve, total = (
        np.array([fit.seconds[part] for fit in fits.values()])
        for part in ("build", "solve", "total")
    )
    parts = {"building": build, "solving": solve, "the rest": np.maximum(total - build - solve, 0)}
    left = np.zeros(len(fits))
    for (label, seconds), colour in zip(parts.items(), ("#9db7c9", "#27506e", "#ccc"), strict=True):
        bars = axes.barh(names, seconds, 0.6, left=left, label=label, color=colour)
        left = left + seconds
    axes.bar_label(bars, [f"{seconds:.2f} s" for seconds in total], padding=4, fontsize=9)
    axes.set(xlabel="seconds", xlim=(0, 1.22 * max(total.max(), 1e-3)))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    add_legend(figure, axes)
    caption = "Wall-clock time. The rest is standard errors, tests and the model's own checks."
    return Drawing("time", "Where the time went", caption, figure)


def objective(fits: Fits) -> Iterator[Drawing]:
    """The objective by iteration."""
    if walked := {method: fit for method, fit in fits.items() if fit.history}:
        yield _objective(walked)


def violations(fits: Fits) -> Iterator[Drawing]:
    """For each method, the violation of each block by iteration, all on one scale."""
    sizes = _worst([step for fit in fits.values() for step in fit.history])
    highest = float(sizes[np.isfinite(sizes)].max(initial=1.0))
    for method, fit in fits.items():
        if any(iterate.violations for iterate in fit.history):
            yield _violations(method, fit.history, highest)


def paths(fits: Fits) -> Iterator[Drawing]:
    """The paths through parameter space: seen from above, and with the violation as height."""
    names = _most_travelled(fits)[:2]
    if not names:
        return
    walks = {
        method: walk
        for method, fit in fits.items()
        if (walk := [step for step in fit.history if set(names) <= set(step.parameters)])
    }
    figure, axes = canvas()
    for method, walk in walks.items():
        other = _values(walk, names[1]) if names[1:] else [step.objective for step in walk]
        _trace(axes, method, walk, _values(walk, names[0]), np.asarray(other))
    axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]) if names[1:] else "objective")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    add_legend(figure, axes)
    shown = "The two parameters that travel furthest. " if names[1:] else ""
    caption = (
        f"{shown}A filled mark is on the equilibrium, with no violation above "
        f"{_ON_EQUILIBRIUM:g}, and a hollow one is off it. The cross is the start and the star "
        "the end."
    )
    yield Drawing("path", "The path through parameter space", caption, figure)

    figure, axes = canvas()
    for method, walk in walks.items():
        _trace(axes, method, walk, _values(walk, names[0]), _worst(walk))
    axes.set(xlabel=literal(names[0]), ylabel="largest violation")
    log_scale(axes)
    axes.axhspan(axes.get_ylim()[0], _ON_EQUILIBRIUM, color="#000", alpha=0.05, linewidth=0)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    add_legend(figure, axes)
    caption = (
        "The same path from the side, with the equilibrium shaded. MPEC needs the constraints to "
        "hold only at the end. NFXP solves them at every step, as exactly as that step needs."
    )
    yield Drawing("distance", "Distance from the equilibrium", caption, figure)


def _objective(fits: Fits) -> Drawing:
    figure, axes = canvas()
    for method, fit in fits.items():
        for at, steps in enumerate(_solves(fit.history)):
            axes.plot(
                steps,
                [fit.history[step].objective for step in steps],
                marker=_MARKERS[method],
                markersize=3,
                color=METHOD_COLOURS[method],
                label=None if at else METHOD_NAMES[method],
            )
    values = np.array([step.objective for fit in fits.values() for step in fit.history])
    values = values[np.isfinite(values)]
    if len(values) and values.max() > 20 * values.min() > 0:
        log_scale(axes)
    axes.set_ylabel("objective")
    _by_iteration(axes, [len(fit.history) for fit in fits.values()])
    add_legend(figure, axes)
    caption = (
        "In the solver's own units. Off the equilibrium it can fall below its constrained minimum."
    )
    if any(len(_solves(fit.history)) > 1 for fit in fits.values()):
        caption += " A line breaks where a new solve begins, such as GMM's second step."
    return Drawing("objective", "The objective", caption, figure)


def _violations(method: str, history: Sequence[Iterate], highest: float) -> Drawing:
    blocks = list(dict.fromkeys(block for step in history for block in step.violations))
    sizes = np.maximum([[s.violations.get(b, np.nan) for s in history] for b in blocks], _FLOOR)
    if len(blocks) <= len(COLOURS):
        figure, axes = canvas()
        for at, block in enumerate(blocks):
            marker = "." if len(history) < 50 else ""
            axes.plot(sizes[at], marker=marker, label=literal(block), **series_style(at))
        axes.set(ylabel="largest violation", ylim=(_FLOOR / 5, 5 * highest))
        log_scale(axes)
        add_legend(figure, axes)
    else:
        # So many lines could not be told apart.
        figure, axes = canvas(0.9 + 0.16 * len(blocks))
        shades = LogNorm(_FLOOR, highest, clip=True)
        image = axes.imshow(sizes, "Blues", shades, aspect="auto", interpolation="none")
        scale = figure.colorbar(image, aspect=30, format=FuncFormatter(power_label))
        scale.minorticks_off()
        scale.ax.tick_params(labelsize=9)
        axes.set_yticks(range(len(blocks)), map(literal, blocks), fontsize=8)
        axes.grid(False)
    for steps in _solves(history)[1:]:
        axes.axvline(steps[0] - 0.5, color="#777", linewidth=0.8, linestyle=":")
    _by_iteration(axes, [len(history)])
    title = f"Each block's violation: {METHOD_NAMES[method]}"
    caption = "The largest absolute residual of each block. Zero is drawn as rounding error."
    return Drawing(f"violations-{method}", title, caption, figure)


def _by_iteration(axes: Axes, lengths: Sequence[int]) -> None:
    if max(lengths) > 50 + 10 * min(lengths):
        axes.set_xscale("symlog", linthresh=10)
        axes.xaxis.set_major_formatter(power_label)
        axes.set_xlim(left=-0.5)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axes.set_xlabel("iteration")


def _solves(history: Sequence[Iterate]) -> list[Array]:
    """The iterations of each task. A phase is written "task, what the solver is doing"."""
    tasks = [step.phase.rpartition(", ")[0] for step in history]
    starts = [at for at in range(1, len(tasks)) if tasks[at] != tasks[at - 1]]
    return np.split(np.arange(len(tasks)), starts)


def _most_travelled(fits: Fits) -> list[str]:
    """The parameters of the longest solve, by the range that they cover in standard errors."""
    fit = max(fits.values(), key=lambda fit: (fit.converged, bool(fit.history)))
    if not fit.history:
        return []
    longest = max(_solves(fit.history), key=len)
    walk = [fit.history[step] for step in longest]

    def travel(name: str) -> float:
        values = _values(walk, name)
        error = fit.params["std_error"].get(name, np.nan)
        unit = error if error > 0 else np.abs(values).max() or 1.0
        return float(np.nan_to_num(np.ptp(values) / unit))

    return sorted(walk[-1].parameters, key=travel, reverse=True)


def _values(walk: Sequence[Iterate], name: str) -> Array:
    return np.array([step.parameters.get(name, np.nan) for step in walk])


def _worst(walk: Sequence[Iterate]) -> Array:
    return np.array([np.max([_FLOOR, *step.violations.values()]) for step in walk])


def _trace(axes: Axes, method: str, walk: Sequence[Iterate], x: Array, y: Array) -> None:
    colour, on = METHOD_COLOURS[method], _worst(walk) <= _ON_EQUILIBRIUM
    # The paths often coincide at first, and a dashed one lets the other show through.
    axes.plot(x, y, "-" if method == "mpec" else "--", color=colour, label=METHOD_NAMES[method])
    faces = [colour if holds else "white" for holds in on]
    size = 22 if len(walk) < 50 else 6
    axes.scatter(x, y, size, faces, marker=_MARKERS[method], edgecolors=colour, zorder=3)
    axes.plot(x[0], y[0], "x", color="black", markersize=9, zorder=4)
    axes.plot(x[-1], y[-1], "*", color="black", markersize=9, zorder=4)
