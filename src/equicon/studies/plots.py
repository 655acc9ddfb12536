"""The plots of a Monte Carlo study and of a bootstrap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from equicon.data.output.escaping import for_plot
from equicon.report.drawing import METHOD_COLOURS

_MOST_PANELS = 24


class Replications(NamedTuple):
    """The tables of a Monte Carlo study, as its class describes them."""

    params: pd.DataFrame
    estimates: pd.DataFrame
    runs: pd.DataFrame
    settings: Mapping[str, Mapping[str, Any]]
    replications: int


def montecarlo_figures(study: Replications, noise: float) -> dict[str, Figure]:
    """The estimates around the truth, the coverage, and each method's reliability and cost."""
    params, estimates, runs = (
        table.reset_index().assign(**{} if "setting" in table.index.names else {"setting": ""})
        for table in (study.params, study.estimates, study.runs)
    )
    figures = {"methods": _methods(study, runs)}
    if len(params):
        figures["estimates"] = _estimates(study, params, estimates)
    if params["coverage"].notna().any():
        figures["coverage"] = _coverage(params.dropna(subset="coverage"), noise)
    return figures


def bootstrap_figures(params: pd.DataFrame, estimates: pd.DataFrame) -> dict[str, Figure]:
    """The draws of each parameter, with the normal density that the fit's standard error gives."""
    params = params.dropna(subset="std_error")
    if params.empty:
        return {}
    figure, panels = _panels(list(params.index), "Bootstrap estimates")
    for axes, (name, row) in zip(panels, params.iterrows(), strict=False):
        axes.hist(estimates[name], "sqrt", density=True, color="#9DC3DE")
        axes.axvline(row["estimate"], color="black", linestyle="--", linewidth=1)
        if (width := row["asymptotic"]) > 0:
            z = np.linspace(-3.5, 3.5, 100)
            density = np.exp(-(z**2) / 2) / (width * np.sqrt(2 * np.pi))
            axes.plot(row["estimate"] + width * z, density, color="black", linewidth=1)
        axes.set_yticks([])
    _legend(figure, [], {"estimate": "--", "asymptotic distribution": "-"})
    return {"estimates": figure}


def _estimates(study: Replications, params: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    names, methods = list(params["parameter"].unique()), list(estimates["method"].unique())
    figure, panels = _panels(names, "Estimates in the replications that converged")
    for axes, name in zip(panels, names, strict=False):
        table = estimates[estimates["parameter"] == name]
        if len(study.settings) > 1:
            _boxes(axes, study, table, "estimate", methods)
            truth = table.groupby("setting")["truth"].mean().reindex(list(study.settings))
            at = np.arange(len(truth))
            axes.hlines(truth, at - 0.45, at + 0.45, "black", "--", linewidth=1)
            continue
        edges = np.histogram_bin_edges(
            table["estimate"], ceil(study.replications**0.5) + 2
        ).tolist()
        for place, (method, part) in enumerate(table.groupby("method", sort=False)):
            style: dict[str, Any] = {"histtype": "step"} if place else {"alpha": 0.35}
            axes.hist(part["estimate"], edges, color=METHOD_COLOURS[str(method)], **style)
        axes.axvline(table["truth"].mean(), color="black", linestyle="--", linewidth=1)
        axes.set_yticks([])
    _legend(figure, methods, {"truth": "--"})
    return figure


def _coverage(params: pd.DataFrame, noise: float) -> Figure:
    labels = (params["parameter"] + ", " + params["setting"]).str.removesuffix(", ")
    rows, shown = pd.factorize(labels)
    figure = Figure((8, 1.6 + 0.28 * min(len(shown), 100)), layout="constrained")
    axes, methods = figure.subplots(), list(params["method"].unique())
    axes.axvspan(0.95 - noise, min(0.95 + noise, 1), color="0.9")
    axes.axvline(0.95, color="black", linestyle="--", linewidth=1)
    for place, method in enumerate(methods):
        own, shift = (params["method"] == method).to_numpy(), 0.2 * (place - len(methods) / 2 + 0.5)
        axes.plot(params["coverage"][own], rows[own] + shift, "o", color=METHOD_COLOURS[method])
    axes.set_yticks(range(len(shown)), map(for_plot, shown))
    axes.set_ylim(len(shown) - 0.5, -0.5)
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Coverage of 95% intervals; chance alone keeps it within the band")
    _legend(figure, methods, {})
    return figure


def _methods(study: Replications, runs: pd.DataFrame) -> Figure:
    titles = ["share converged", "iterations", "seconds"]
    figure, (converged, iterations, seconds) = _panels(titles, "Reliability and cost")
    methods = list(runs["method"].unique())
    for place, method in enumerate(methods):
        share = runs[runs["method"] == method].groupby("setting", sort=False)["converged"].mean()
        at, width = _places(study, place, methods)
        converged.bar(at, share, width, color=METHOD_COLOURS[method])
    converged.set_ylim(0, 1.02)
    _label_settings(converged, study)
    for axes, column in ((iterations, "iterations"), (seconds, "seconds")):
        _boxes(axes, study, runs, column, methods)
        axes.set_ylim(bottom=0)
    _legend(figure, methods, {})
    return figure


def _boxes(
    axes: Axes, study: Replications, table: pd.DataFrame, column: str, methods: Sequence[str]
) -> None:
    for place, method in enumerate(methods):
        own, colour = table[table["method"] == method], METHOD_COLOURS[method]
        values = [own.loc[own["setting"] == label, column].dropna() for label in study.settings]
        at, width = _places(study, place, methods)
        axes.boxplot(
            values,
            positions=at,
            widths=width,
            patch_artist=True,
            boxprops={"facecolor": colour, "edgecolor": colour, "alpha": 0.6},
            medianprops={"color": colour, "linewidth": 2},
            flierprops={"markeredgecolor": colour, "markersize": 3},
        )
    _label_settings(axes, study)


def _places(study: Replications, place: int, methods: Sequence[str]) -> tuple[list[float], float]:
    """Where one method's bars stand, and how wide they are."""
    step = 0.8 / len(methods)
    return [at - 0.4 + step * (place + 0.5) for at in range(len(study.settings))], 0.85 * step


def _label_settings(axes: Axes, study: Replications) -> None:
    sweeps = list(study.settings.values())
    labels = [for_plot("\n".join(map(str, sweep.values()))) for sweep in sweeps]
    axes.set_xticks(range(len(labels)), labels, rotation=45 * (len(labels) > 5))
    axes.set_xlabel(for_plot("\n".join(sweeps[0])))


def _panels(names: Sequence[str], title: str) -> tuple[Figure, list[Axes]]:
    if len(names) > _MOST_PANELS:
        names, title = names[:_MOST_PANELS], f"{title}: the first {_MOST_PANELS} parameters"
    columns = 2 if len(names) in (2, 4) else min(len(names), 3)
    rows = ceil(len(names) / columns)
    figure = Figure((max(3.2 * columns, 6), 0.9 + 2.4 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, at + 1) for at in range(len(names))]
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(for_plot(name), fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=4)
    figure.suptitle(title)
    return figure, panels


def _legend(figure: Figure, methods: Sequence[str], lines: dict[str, Literal["-", "--"]]) -> None:
    handles: list[Any] = [Patch(color=METHOD_COLOURS[method], label=method) for method in methods]
    handles += [
        Line2D([], [], color="black", linestyle=style, linewidth=1, label=label)
        for label, style in lines.items()
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
