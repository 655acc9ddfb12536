"""The report of a run: one page, and its figures and tables as files of their own."""

from __future__ import annotations

import inspect
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from equicon.data.output.writing import check_file, new_folder
from equicon.errors import EquiconError
from equicon.estimation import display
from equicon.estimation.analysis import Analyses, Analysis, Plot, summaries
from equicon.estimation.comparison import MethodResults
from equicon.estimation.display import shown_minima
from equicon.estimation.result import METHOD_NAMES, Result
from equicon.estimation.saved import REPORT_FILES
from equicon.report import search
from equicon.report.drawing import rendered
from equicon.report.pages import framed, page
from equicon.report.plots import analysis_figure
from equicon.report.search import Drawing
from equicon.report.tables import Exhibit

# Unless the analyses are named, no further one is begun after this much processor time.
_ANALYSIS_SECONDS = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Everything that is shown of a fit or a comparison."""

    run: Result | MethodResults
    #: The keys of the model.
    keys: Mapping[str, Any]
    analyses: dict[str, Analysis]
    #: The model's other analyses, each with the reason why it is not here.
    left_out: dict[str, str]

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """The plots, by name."""
        drawn = {d.name: d.figure for group in self._drawings.values() for d in group}
        return drawn | {
            _key(name): analysis_figure(analysis)
            for name, analysis in self.analyses.items()
            if analysis.plot is not None
        }

    @cached_property
    def tables(self) -> dict[str, Exhibit]:
        """The tables, by name."""
        facts = {METHOD_NAMES[m]: display.facts(fit) for m, fit in self._fits.items()}
        costs = {
            METHOD_NAMES[method]: {
                **{f"seconds, {part}": f"{seconds:.2f}" for part, seconds in fit.seconds.items()},
                **{name: str(getattr(fit, name)) for name in ("iterations", "sweeps")},
            }
            for method, fit in self._fits.items()
        }
        tables = {
            "estimates": Exhibit("Estimates", self._estimates),
            "cost": Exhibit("Cost", pd.DataFrame(costs)),
            "diagnostics": Exhibit("Diagnostics", pd.DataFrame(facts)),
        }
        if columns := _columns(_best(self.run)):
            frame = pd.DataFrame(columns, columns=["table", "column", "used for"])
            tables["columns"] = Exhibit("The columns", frame.set_index(["table", "column"]))
        for method, fit in self._fits.items():
            if (minima := shown_minima(fit)) is not None:
                title = f"The minima that {METHOD_NAMES[method]} found"
                tables[f"minima-{method}"] = Exhibit(title, minima)
        for name, analysis in self.analyses.items():
            tables |= _exhibits(analysis, _key(name))
        return tables

    def to_html(self) -> str:
        """The page, with its figures inside it."""
        run, fits = self.run, self._fits.values()
        sound = all(fit.converged for fit in fits) and (isinstance(run, Result) or run.agree)
        idle = _best(run).data.idle_keys
        return page(
            "report.html",
            model=_best(run).model_name,
            verdict=run.verdict if isinstance(run, MethodResults) else f"{run.headline}.",
            sound=sound,
            converged=_best(run).converged,
            warnings=run.warnings,
            drawings=self._drawings,
            pictures=self._pictures,
            tables=self.tables,
            analyses={_key(name): analysis for name, analysis in self.analyses.items()},
            left_out=self.left_out,
            keys={key: value for key, value in self.keys.items() if key not in idle},
            data={key: len(table) for key, table in _best(run).data.tables.items()},
        )

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `report.html`, `figures/` as SVG, and `tables/` as CSV, Markdown and LaTeX.

        Args:
            folder: Where to write.
            overwrite: Whether Equicon's earlier files there may be replaced.

        Raises:
            InputError: If that would write over a file.
        """
        with new_folder(folder, overwrite=overwrite, replaces=REPORT_FILES) as scratch:
            (scratch / "report.html").write_text(self.to_html(), encoding="utf-8")
            for name in ("figures", "tables"):
                (scratch / name).mkdir()
            for name, picture in self._pictures.items():
                (scratch / "figures" / f"{name}.svg").write_bytes(picture)
            for name, table in self.tables.items():
                table.write(scratch / "tables", name)

    @property
    def _fits(self) -> dict[str, Result]:
        return self.run.fits if isinstance(self.run, MethodResults) else {self.run.method: self.run}

    @property
    def _estimates(self) -> pd.DataFrame:
        if isinstance(self.run, Result):
            return display.params_table(self.run)
        columns: dict[str, pd.Series[float]] = {}
        for method, fit in self._fits.items():
            name, params = METHOD_NAMES[method], fit.params
            if fit.converged:
                columns |= {name: params["estimate"], f"{name} std_error": params["std_error"]}
            else:
                columns[f"{name} last point (not an estimate)"] = params["estimate"]
        # The estimates come first, so that a phone shows them side by side.
        return pd.DataFrame(columns)[sorted(columns, key=lambda name: name.endswith("std_error"))]

    @cached_property
    def _drawings(self) -> dict[str, list[Drawing]]:
        return {
            "time": [search.time_spent(self._fits)],
            "objective": list(search.objective(self._fits)),
            "violations": list(search.violations(self._fits)),
            "paths": list(search.paths(self._fits)),
            "fit": list(_residuals(_best(self.run))),
        }

    @cached_property
    def _pictures(self) -> dict[str, bytes]:
        return {name: rendered(figure, "svg") for name, figure in self.figures.items()}

    def __repr__(self) -> str:
        return f"<Report (figures: {', '.join(self.figures)}; tables: {', '.join(self.tables)})>"

    def _repr_html_(self) -> str:
        return framed(self.to_html())


def report(
    run: Result | MethodResults,
    keys: Mapping[str, Any],
    offered: Analyses,
    analyze: Callable[[str], Analysis],
    analyses: Sequence[str] | None,
) -> Report:
    """The report of a run, with the named analyses, or with those that need no option nor long."""
    if analyses is not None:
        names = [analyses] if isinstance(analyses, str) else analyses
        return Report(run, keys, {name: analyze(name) for name in names}, {})
    offered = offered if _best(run).converged else {}
    done, left_out, began = {}, {}, time.process_time()
    for name, summary in summaries(offered).items():
        options = list(inspect.signature(offered[name]).parameters.values())[1:]
        # With no options, a counterfactual changes nothing.
        needs_option = name == "counterfactual" or any(o.default is o.empty for o in options)
        slow = getattr(offered[name], "on_request", False)
        if needs_option or slow or time.process_time() - began > _ANALYSIS_SECONDS:
            left_out[name] = summary
            continue
        try:
            done[name] = analyze(name)
        except EquiconError as error:
            left_out[name] = str(error)
        except Exception as error:  # Nobody asked for it, so it must not cost them the report.
            left_out[name] = f"It failed with {error!r}."
    return Report(run, keys, done, left_out)


def save_analysis(
    analysis: Analysis, folder: str | PathLike[str], name: str, *, overwrite: bool = False
) -> None:
    """Write the table as NAME.csv, NAME.md and NAME.tex, and any plot as NAME.pdf and NAME.png."""
    # The tables of one paper share a folder, so only a clash of names needs `overwrite`.
    with new_folder(folder, overwrite=True) as scratch:
        for key, table in _exhibits(analysis, name).items():
            table.write(scratch, key)
        if analysis.plot is not None:
            figure = analysis_figure(analysis)
            for kind in ("pdf", "png"):
                (scratch / f"{name}.{kind}").write_bytes(rendered(figure, kind))
        for file in sorted(scratch.iterdir()):
            check_file(Path(folder, file.name), overwrite=overwrite)


def _exhibits(analysis: Analysis, name: str) -> dict[str, Exhibit]:
    tables = {name: analysis.table}
    if analysis.summary is not None:
        tables[f"{name}-summary"] = analysis.summary.dropna(axis="columns", how="all")
    return {key: Exhibit(analysis.title, table) for key, table in tables.items()}


def _columns(fit: Result) -> list[tuple[str, str, str]]:
    """Each table's columns with their use, those of one use together. Old runs have no record."""
    rows = []
    for key, uses in fit.details.get("columns", {}).items():
        table, by_use = fit.data.tables[key], defaultdict(list)
        used = [cells for column, cells in table.frame.items() if column in uses]
        for column, use in uses.items():
            by_use[use].append(column)
        for column, cells in table.frame.items():
            # A renamed column is there under both names.
            if (
                column not in uses
                and column not in table.renamed
                and not any(map(cells.equals, used))
            ):
                by_use["not used in the estimates"].append(column)
        rows += [(key, ", ".join(columns), use) for use, columns in by_use.items()]
    return rows


def _best(run: Result | MethodResults) -> Result:
    return run.best if isinstance(run, MethodResults) else run


def _key(analysis: str) -> str:
    """An analysis's name among the report's own figures and tables, fit to be a file's name."""
    return "analysis-" + re.sub(r"[^\w-]", "_", analysis)


def _residuals(fit: Result) -> Iterator[Drawing]:
    """For the models that split each row's mean utility into a fitted part and ξ."""
    if fit.rows is None or not {"mean_utility", "xi"} <= set(fit.rows.columns):
        return
    utility, xi = (fit.rows[column].to_numpy(float) for column in ("mean_utility", "xi"))
    table = pd.DataFrame({"fitted mean utility": utility - xi, "xi": xi})
    plot = Plot(("xi",), "fitted mean utility", "scatter", y_label="unobserved quality ξ")
    caption = (
        f"ξ is the part of mean utility that the characteristics miss, in each of {len(xi):,} "
        f"rows. Its standard deviation is {np.nanstd(xi):.3g}, against {np.nanstd(utility):.3g} "
        "for mean utility."
    )
    figure = analysis_figure(Analysis("", table, plot=plot))
    yield Drawing("residuals", "What is left unexplained", caption, figure)
