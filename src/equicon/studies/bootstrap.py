"""The bootstrap: a fit's model estimated again on samples of its data, drawn as it sees fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from equicon.api.arguments import ModelArguments
from equicon.api.model import Model
from equicon.api.results import Comparison, Fit
from equicon.data.settings import at_least
from equicon.demand.consumers import TasteData
from equicon.demand.data import ProductData
from equicon.demand.reweighting import weighted_as
from equicon.errors import EquiconError, InputError
from equicon.estimation.pipeline import estimate
from equicon.estimation.starts import searched_parameters, started_at
from equicon.parallel.batch import Batch
from equicon.parallel.checkpoints import locked
from equicon.parallel.fingerprint import described
from equicon.parallel.outcomes import attempt, failure, recorded
from equicon.parallel.serialization import Record, reason
from equicon.solvers import Profile, load_profile
from equicon.solvers.profile import SolverChoice
from equicon.solvers.threads import one_blas_thread
from equicon.studies.cells import cells
from equicon.studies.intervals import Bootstrap, summarise

_ALL_BUT_ZERO = 1e-12


@dataclass(frozen=True, eq=False)
class _Job:
    fit: Fit
    profile: Profile
    seed: int
    analysis: str | None
    options: Mapping[str, Any]
    #: The row labels of the run's own analysis.
    labels: pd.Index[Any] | None

    def __call__(self, task: int) -> Record:
        sample = self.sample(task)
        # Only the estimates are wanted, and not the checks of them.
        problem = replace(started_at(sample._problem, self.start), review=None)
        outcome, fit = attempt(problem, self.fit.method, self.profile)
        if fit is None or not fit.converged:
            return outcome
        if lacking := sorted(set(self.fit.params.index) - set(fit.params.index)):
            return failure(f"the sample has no data for '{lacking[0]}'")
        if self.analysis is None:
            return outcome
        try:
            analysis = self._on_own_markets(Fit.of(fit, sample)).analyze(
                self.analysis, **self.options
            )
        except Exception as error:
            return outcome | {"analysis_error": reason(error)}
        return outcome | {"analysis": cells(analysis, self.labels).to_dict()}

    def sample(self, task: int) -> Model:
        """The model on one sample."""
        random, data = np.random.default_rng([self.seed, task]), self.redrawn
        sample: Model = self.fit.model.resample(self.fit, random)
        if data is None:
            return sample
        agents = {"agents": None} if data.agents_are_draws else {}
        return sample.on_same_data(seed=int(random.integers(2**31)), **agents)

    @property
    def redrawn(self) -> TasteData | None:
        """The fit's data, if its draws have an error. Each sample then has draws of its own."""
        data = self.fit.data if "simulation_error" in self.fit.details else None
        return data if isinstance(data, TasteData) else None

    @cached_property
    def start(self) -> dict[str, float]:
        """The estimates, but for one on a bound or at zero, from which a search may not move."""
        estimates = self.fit.params["estimate"].to_dict()
        return {
            p.name: value
            for p in searched_parameters(self.fit.problem)
            if (value := estimates.get(p.name)) is not None
            and min(abs(value), value - p.lower, p.upper - value) > 1e-4 * p.scale
        }

    def _on_own_markets(self, fit: Fit) -> Fit:
        """A sample's estimates on the user's markets, of which a table's labels speak."""
        data = self.fit.data
        if not isinstance(data, ProductData):
            return fit
        # What the spec settles stays, as a key does for Melnikov's `participation`.
        keyed = {key for key, value in vars(data.spec).items() if value is not None}
        settled = keyed.difference(data.linear_terms.names)
        # A sigma that is fixed at exactly zero would lose its nodes.
        fixed = {
            name: fit.params["estimate"][name] or _ALL_BUT_ZERO * name.startswith("sigma[")
            for name in data.parameter_names
            if not (data.settings.is_fixed(name) or name in settled)
        }
        bounds = {name: pair for name, pair in data.spec.bounds.items() if name not in fixed}
        keys: dict[str, Any] = {"fixed": {**data.spec.fixed, **fixed}, "bounds": bounds, "steps": 1}
        if self.redrawn is not None and isinstance(fit.data, TasteData):
            keys["seed"] = fit.data.spec.seed
            if self.redrawn.agents_are_draws:
                keys["agents"] = fit.data.arguments().get("agents")
        products = weighted_as(fit.data.tables["products"], data.panel.table)
        problem = replace(self.fit.problem.replace(**keys, products=products), review=None)
        return Fit.of(estimate(problem, fit.method, self.profile), self.fit.model)


def bootstrap(
    fit: Fit | Comparison,
    replications: int,
    *,
    analysis: str | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    solver: SolverChoice = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap standard errors and percentile intervals. Every stage is estimated anew.

    Args:
        fit: A converged fit. Its method estimates each sample, starting from its estimates.
        replications: The number of samples.
        analysis: One of the model's analyses, whose every number then gets an interval too.
        options: The options of that analysis.
        seed: The seed of the samples.

    The other arguments are those of `montecarlo`.

    Returns:
        The study, with standard errors and intervals in `params`. A sample that fails is counted
        and left out.

    Raises:
        InputError: If the fit did not converge, an argument cannot be used, or `out` holds another
            study.
    """
    batch = Batch(jobs, scheduler, out, overwrite, progress)
    fit = fit.best if isinstance(fit, Comparison) else fit
    if not isinstance(fit, Fit):
        raise InputError("bootstrap needs a fit: the result of model.estimate() or equicon.load().")
    if not fit.converged:
        raise InputError(f"This run did not converge ({fit.status}), so it has no bootstrap.")
    if options and analysis is None:
        raise InputError(f"'{next(iter(options))}' is an option, but no analysis is named.")
    replications = at_least(replications, 2, "The number of replications")
    seed, options = at_least(seed, 0, "The seed"), dict(options or {})
    own = None if analysis is None else fit.analyze(analysis, **options)
    arguments, profile = ModelArguments.of(fit.model.on_same_data()), load_profile(solver)
    job = _Job(fit, profile, seed, analysis, options, None if own is None else own.table.index)
    _check_resampling(job)
    description = {
        "study": "bootstrap",
        "spec": arguments.describe(),
        "solver": described(profile),
        "method": fit.method,
        "estimates": fit.params["estimate"].to_dict(),
        "analysis": analysis,
        "options": described(options),
        "seed": seed,
    }
    scheme = fit.model._resampling_scheme()
    if job.redrawn is not None:
        description["draws"], scheme = "new", f"{scheme} Each sample has new draws of consumers."
    job = replace(job, fit=replace(fit, source=arguments))
    records = batch.run(
        "Bootstrap", job, replications, description, lambda r: not r.get("converged")
    )
    outcomes = [recorded(record) for record in records]
    study = summarise(fit, seed, scheme, outcomes, None if own is None else cells(own))
    if out is not None:
        with locked(out, overwrite=True):
            study.save(out, overwrite=True)
    return study


def _check_resampling(job: _Job) -> None:
    """Raise at once if the model cannot resample. One unlucky sample is no reason to."""
    for task in range(3):
        try:
            with one_blas_thread():
                job.sample(task)
        except EquiconError:
            if task == 2:
                raise
        else:
            return
