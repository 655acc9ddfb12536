"""The results that users hold. They add analyses, reports and saving to the plain values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from equicon.api.base import ModelBase
from equicon.api.registry import build_model
from equicon.errors import InputError
from equicon.estimation import analysis, display
from equicon.estimation.comparison import MethodResults, local_minima
from equicon.estimation.problem import Problem
from equicon.estimation.result import Result
from equicon.estimation.saved import read_run, save_run
from equicon.solvers import Profile

if TYPE_CHECKING:
    # Importing Matplotlib takes as long as a small estimation, so it waits until it is needed.
    from matplotlib.figure import Figure

    from equicon.report.run import Report


class Analysis(analysis.Analysis):
    """A labelled `table`, with a `title`, `notes` on how to read it, and perhaps a `summary`."""

    def figure(self) -> Figure:
        """Draw the plot.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If the analysis has no plot.
        """
        from equicon.report.plots import analysis_figure

        return analysis_figure(self)

    def save(
        self, folder: str | PathLike[str], name: str = "analysis", *, overwrite: bool = False
    ) -> None:
        """Write the tables as CSV, Markdown and LaTeX, and the plot as PDF and PNG.

        Args:
            folder: Where to write.
            name: What the names of the files begin with.
            overwrite: Whether Equicon's earlier files there may be replaced.

        Raises:
            InputError: If that would write over a file.
        """
        from equicon.report.run import save_analysis

        save_analysis(self, folder, name, overwrite=overwrite)


class _Run:
    """What a fit and a comparison both do."""

    def report(self, analyses: Sequence[str] | None = None) -> Report:
        """The page, figures and tables of the run.

        Args:
            analyses: The analyses to show. By default they are the quick ones.

        Returns:
            The report, with its `figures` and `tables` by name.

        Raises:
            InputError: If a named analysis cannot be run.
        """
        from equicon.report.run import report

        assert isinstance(self, Fit | Comparison)
        best = self.best if isinstance(self, Comparison) else self
        return report(self, best.model.keys(), best.model.analyses(), best.analyze, analyses)

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Save the run with its data, for `equicon.load`.

        Args:
            folder: Where to write. A comparison has a folder within it for each method.
            overwrite: Whether an earlier run there may be replaced.
            report: Whether to write the report too. It comes last, so it cannot cost the run.

        Raises:
            InputError: If that would write over a file.
        """
        assert isinstance(self, Fit | Comparison)
        fits = self.fits.values() if isinstance(self, Comparison) else [self]
        save_run(self, {fit.method: fit.model.keys() for fit in fits}, folder, overwrite=overwrite)
        if report:
            self.report().save(folder, overwrite=True)

    def __dir__(self) -> list[str]:
        """What is public. Completion offers only these."""
        internal = ("data", "headline", "of", "problem", "solved", "source", "state")
        return [name for name in super().__dir__() if name not in internal]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result[Any], _Run):
    """Estimates, with what is needed to judge them. `docs/results.md` lists the fields.

    If `converged` is false, `params` holds the last point and no standard errors, and `status`
    says what went wrong.
    """

    #: The model, or for a saved run the way to build it.
    source: ModelBase | Callable[[], ModelBase]  # type: ignore[assignment]

    @staticmethod
    def of(result: Result[Any], model: ModelBase) -> Fit:
        """The fit of a model, which may have changed its own keys on the way to this result."""
        values = {entry.name: getattr(result, entry.name) for entry in fields(Result)}
        values["source"] = model._on(result.data)
        return Fit(**values)

    @cached_property
    def model(self) -> Any:
        """The model that was estimated, with its data."""
        return self.source() if callable(self.source) else self.source

    @cached_property
    def problem(self) -> Problem:
        problem: Problem = self.model._problem
        return problem

    def analyze(self, what: str, /, **options: Any) -> Analysis:
        """Run one of the model's analyses.

        Args:
            what: Its name. Each model's page lists them.
            options: Its options. One that is another fit may be the folder of a saved run.

        Returns:
            The analysis, whose numbers are in its `table` and `summary`.

        Raises:
            InputError: If the run did not converge, or the name or an option is wrong.
        """
        found = analysis.run_analysis(self, self.model.analyses(), what, options, opened)
        return Analysis(**vars(found))

    def __repr__(self) -> str:
        return display.fit_text(self)

    def _repr_html_(self) -> str:
        return display.fit_html(self)


class Comparison(MethodResults[Fit], _Run):
    """The fits of both methods, and of the paper's own algorithm if it was asked for."""

    @staticmethod
    def of(fits: Sequence[Fit], profile: Profile) -> Comparison:
        """The fits side by side. Where they differ, each answer is put to the other method."""
        mpec, nfxp, *paper = fits
        return Comparison(mpec, nfxp, next(iter(paper), None), local_minima(mpec, nfxp, profile))

    def __repr__(self) -> str:
        return display.comparison_text(self)

    def _repr_html_(self) -> str:
        return display.comparison_html(self)


def load(folder: str | PathLike[str], *, trust: bool = False) -> Fit | Comparison:
    """Open a saved run.

    Args:
        folder: What `save` or `--out` wrote.
        trust: Whether the code of a user's own model may be run, when the model is needed.

    Returns:
        The fit or the comparison that was saved.

    Raises:
        InputError: If the folder is no saved run, or is damaged.
    """

    def fit(values: Mapping[str, Any], keys: Mapping[str, Any]) -> Fit:
        return Fit(**values, source=partial(build_model, keys, trust=trust))

    run = read_run(Path(folder), fit)
    return run if isinstance(run, Fit) else Comparison(**vars(run))


def opened(run: Any, option: str) -> Fit:
    """The converged fit that an option of an analysis stands for."""
    run = load(run) if isinstance(run, str | PathLike) else run
    run = run.best if isinstance(run, Comparison) else run
    if not isinstance(run, Fit):
        raise InputError(f"'{option}' must be the folder of a saved run, or a fit.")
    if not run.converged:
        raise InputError(f"The {option} run did not converge ({run.status}). Estimate it again.")
    return run
