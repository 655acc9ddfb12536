"""The base of every model. Its dataclass fields are its keyword arguments and its spec's keys."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Self

import numpy as np

from equicon.api.arguments import ModelArguments
from equicon.api.base import ModelBase
from equicon.api.results import Comparison, Fit
from equicon.data.settings import checked
from equicon.errors import InputError
from equicon.estimation.export import pyomo_model
from equicon.estimation.pipeline import estimate
from equicon.estimation.result import Interrupted
from equicon.report.explanation import Explanation, explain
from equicon.solvers import METHODS, Profile, load_profile
from equicon.solvers.ipopt.drivers import check_driver
from equicon.solvers.profile import PyomoSettings, SolverChoice


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ModelBase):
    """A model with its data. It cannot be changed, and it is checked when it is made."""

    def estimate(
        self,
        method: str = "mpec",
        *,
        solver: SolverChoice = None,
        progress: bool | None = None,
        starts: int | None = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Fit:
        """Estimate the model.

        Args:
            method: "mpec" for one NLP solved by IPOPT, "nfxp" for the nested fixed point, or
                "paper" for the paper's own algorithm.
            solver: A solver profile: a bundled name, a file, or its tables as a dictionary.
            progress: Whether to show progress on standard error. By default a terminal does.
            starts: By default a cheap search follows the solve from the model's start. 1 turns it
                off, and a larger number adds full solves from other starts, up to that many in
                all. The best fit is returned, with its table of `minima`.
            jobs: The number of processes for the starts; by default one for each core.
            scheduler: The address of a Dask scheduler, to use in their place.
            checkpoint: A folder that keeps the last point of a long solve, or each finished one of
                several `starts`, so that the same call resumes.

        Returns:
            The fit. A search that fails is no error: its fit has `converged` false.

        Raises:
            InputError: If an argument, or the start, cannot be used.
        """
        profile = load_profile(solver)
        (fit,) = self._fits([method], profile, progress, starts, jobs, scheduler, checkpoint)
        return fit

    def compare(
        self,
        *,
        paper: bool = False,
        solver: SolverChoice = None,
        progress: bool | None = None,
        starts: int | None = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Comparison:
        """Estimate by MPEC and by NFXP from the same starts.

        Args:
            paper: Whether to estimate by the paper's own algorithm too. The other arguments, and
                the errors, are those of `estimate`.

        Returns:
            The fits side by side.
        """
        profile, methods = load_profile(solver), ["mpec", "nfxp", *["paper"] * paper]
        fits = self._fits(methods, profile, progress, starts, jobs, scheduler, checkpoint)
        return Comparison.of(list(fits), profile)

    def explain(self) -> Explanation:
        """The program in words and equations: its objective, unknowns and constraints.

        Returns:
            The explanation, which prints as text and can be saved as a page.
        """
        later = {stage: write(None) for stage, write in self.later_stages().items()}
        return explain(self.key, self.program(), later, self._data.parameter_names)

    def to_pyomo(
        self,
        fit: Fit | None = None,
        *,
        stage: str | None = None,
        max_terms: float = PyomoSettings.max_terms,
    ) -> Any:
        """The program as a Pyomo model.

        Args:
            fit: A fit of this model, to get the last program that it solved, at its estimates.
            stage: A later stage of the fit in place of that, such as Carranza's "supply".
            max_terms: The largest number of scalar operations to accept.

        Returns:
            A `ConcreteModel` whose values are the equilibrium at the start, or at the estimates.

        Raises:
            InputError: If the program is too large, or a stage is asked for without a fit.
        """
        concrete, smoothed = self._pyomo(fit, stage, max_terms, "max_terms=N")
        if smoothed:
            warnings.warn(smoothed, stacklevel=2)
        return concrete

    def resample(self, fit: Fit, random: np.random.Generator) -> Self:
        """The model on one bootstrap sample of its data.

        Args:
            fit: A converged fit of this model.
            random: The generator to draw from.

        Returns:
            A new model, as `on_same_data` makes one.

        Raises:
            InputError: If the model has no way to resample.
        """
        if self._definition.resample is None:
            raise InputError(f"The model '{self.key}' has no way to resample its data.")
        return self._on(self._definition.resample(self._data, fit, random))

    def _resampling_scheme(self) -> str:
        """How `resample` draws, in a sentence."""
        own, definition = type(self).resample is not Model.resample, self._definition
        if not own and definition.resampling_scheme is not None:
            return definition.resampling_scheme(self._data)
        text = (type(self).resample if own else definition.resample).__doc__ or ""
        return " ".join(inspect.cleandoc(text).split("\n\n")[0].split())

    def _pyomo(
        self, fit: Fit | None, stage: str | None, max_terms: float, remedy: str
    ) -> tuple[Any, str]:
        # The estimator may have changed keys, such as the instruments or the grid.
        model = fit.model if isinstance(fit, Fit) and type(fit.model) is type(self) else self
        stages, write = model.later_stages(), model._write_algebraic
        return pyomo_model(model._problem, write, stages, fit, stage, max_terms, remedy)

    def _fits(
        self,
        methods: Sequence[str],
        profile: Profile,
        progress: bool | None,
        starts: int | None,
        jobs: int | None,
        scheduler: str | None,
        checkpoint: str | PathLike[str] | None,
    ) -> Iterator[Fit]:
        """Each method's fit, as soon as it is found. The arguments are those of `estimate`."""
        for method in methods:
            checked(method, str, "The method", choices=METHODS)
        check_driver(profile)
        if starts is not None and starts != 1:
            from equicon.parallel.batch import Batch
            from equicon.parallel.multistart import multistart

            arguments = replace(ModelArguments.of(self.on_same_data()), truth=self._data.truth)
            job = arguments.problem, arguments.describe()
            batch = Batch(jobs, scheduler, checkpoint, progress=progress)
            for result in multistart(*job, methods, starts, profile, batch):
                yield Fit.of(result, self)
            return
        for method in methods:
            try:
                problem, search = self._problem, starts is None
                found = estimate(
                    problem, method, profile, progress, search=search, checkpoint=checkpoint
                )
                yield Fit.of(found, self)
            except Interrupted as stop:
                raise Interrupted(stop.fit and Fit.of(stop.fit, self)) from None
