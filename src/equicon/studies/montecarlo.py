"""Monte Carlo: simulate and estimate many times, by each method, at each value of a sweep."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from equicon.api.arguments import ModelArguments
from equicon.api.model import Model
from equicon.data.output.writing import plain
from equicon.data.settings import at_least, checked, merged, parse_assignments, reject_unknown
from equicon.errors import InputError
from equicon.estimation.starts import nth_start, numbered
from equicon.parallel.batch import Batch
from equicon.parallel.checkpoints import locked
from equicon.parallel.fingerprint import described
from equicon.parallel.outcomes import Outcome, attempt, best, minima, recorded
from equicon.parallel.serialization import Record
from equicon.solvers import METHODS, Profile, load_profile
from equicon.solvers.profile import SolverChoice
from equicon.studies.summary import MonteCarlo, Replication, summarise


class _Setting(NamedTuple):
    """One point of a sweep."""

    values: dict[str, Any]
    arguments: ModelArguments
    profile: Profile


@dataclass(frozen=True, eq=False)
class _Job:
    """Tasks go through the settings fastest, so that more replications only add tasks."""

    settings: Sequence[_Setting]
    methods: Sequence[str]
    starts: int
    seed: int
    #: Whether the first start is followed by the search of a plain `estimate`.
    search: bool

    def __call__(self, task: int) -> Record:
        number, at = divmod(task, len(self.settings))
        _, arguments, profile = self.settings[at]
        problem = arguments.changed({"simulation": {"seed": self.seed_of(number)}}).problem()
        outcomes: dict[str, list[Outcome]] = {method: [] for method in self.methods}
        for n in range(self.starts):
            start = nth_start(problem, n, profile) if n else {}
            for method in self.methods:
                # Each estimation gets data of its own, so none is timed on what another has cached.
                begun, own = numbered(problem, n, start, profile)
                outcomes[method].append(attempt(begun, method, own, self.search and n == 0)[0])
        truth = problem.data.truth
        return {"truth": truth and truth.params, "outcomes": outcomes}

    def seed_of(self, number: int) -> int:
        """The seed of one replication's data, which is the same at every setting."""
        return int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0])

    def outcomes(self, record: Record, method: str) -> list[Outcome]:
        """What each start led to."""
        return [recorded(record, "outcomes", method, at) for at in range(self.starts)]


def montecarlo(
    model: Model,
    replications: int,
    *,
    methods: Sequence[str] = ("mpec", "nfxp"),
    starts: int | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    seed: int | None = None,
    solver: SolverChoice = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> MonteCarlo:
    """Simulate a model's data many times, and estimate each sample.

    Args:
        model: A model with a `simulation`.
        replications: The number of samples.
        methods: The methods, which all get the same samples and starts.
        starts: As in `Model.estimate`, for each sample. Give 1 to time one solve.
        sweep: Values for some keys, such as `{"discount": [0.9, 0.99]}`, dotted for tables and
            beginning with `solver.` for the solver profile. Every combination is run.
        seed: The seed from which each sample's own is made; by default the simulation's.
        solver: A solver profile.
        jobs: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in their place.
        out: A folder. Each replication is saved there at once, and the same call resumes.
        overwrite: Whether to start again in that folder.
        progress: Whether to show progress on standard error. By default a terminal does.

    Returns:
        The study, with bias, spread and coverage in `params`. A replication that fails is counted,
        and is no error.

    Raises:
        InputError: If an argument cannot be used, or `out` holds another study.
    """
    batch = Batch(jobs, scheduler, out, overwrite, progress)
    if not isinstance(model, Model):
        raise InputError("montecarlo needs a model, such as equicon.from_spec('bus').")
    if model.simulation is None:
        raise InputError(
            "A Monte Carlo study needs a [simulation] table in place of the data files. To "
            "resample your own data, save a run and use `equicon bootstrap`."
        )
    replications = at_least(replications, 1, "The number of replications")
    count = 1 if starts is None else at_least(starts, 1, "The number of starts")
    seed = at_least(model.simulation.get("seed", 0) if seed is None else seed, 0, "The seed")
    names = [methods] if isinstance(methods, str) else list(methods)
    methods = list(dict.fromkeys(checked(m, str, "The method", choices=METHODS) for m in names))
    if not methods:
        raise InputError(f"Name at least one method: {', '.join(METHODS)}.")
    arguments, profile = ModelArguments.of(model), load_profile(solver)
    job = _Job(_settings(arguments, profile, sweep or {}), methods, count, seed, starts != 1)
    description = {
        "study": "montecarlo",
        "spec": arguments.describe(),
        "solver": described(profile),
        "sweep": [described(setting.values) for setting in job.settings],
        "methods": methods,
        "starts": starts,
        "seed": seed,
    }
    records = batch.run(
        "Monte Carlo",
        job,
        replications * len(job.settings),
        description,
        lambda record: not all(minima(job.outcomes(record, method)) for method in methods),
    )
    found = []
    for (at, setting), method, number in product(
        enumerate(job.settings), methods, range(replications)
    ):
        record = records[number * len(job.settings) + at]
        tried, truth = job.outcomes(record, method), record.get("truth") or {}
        chosen, data_seed = tried[best(tried)], job.seed_of(number)
        found.append(Replication(setting.values, method, number, data_seed, truth, tried, chosen))
    study = summarise(model.key, seed, found)
    if out is not None:
        with locked(out, overwrite=True):
            study.save(out, overwrite=True)
    return study


def _settings(
    arguments: ModelArguments, profile: Profile, sweep: Mapping[str, Any]
) -> list[_Setting]:
    """Every combination of the swept values, each checked now and not after hours of work."""
    axes = []
    for key, values in checked(sweep, dict, "The sweep").items():
        listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
        if not listed or len(set(map(str, listed))) < len(listed):
            raise InputError(f"The sweep of '{key}' needs a list of different values.")
        if key == "simulation.seed":
            raise InputError("Every replication has its own seed, so that cannot be swept.")
        # JSON has no infinity, which a bound may be.
        axes.append([(key, list(v) if isinstance(v, list | tuple) else plain(v)) for v in listed])
    settings = []
    for point in product(*axes):
        changes: dict[str, Any] = {}
        for key, value in point:
            changes = merged(changes, _with_leaf(parse_assignments([f"{key}=0"]), value))
        tuning = checked(changes.pop("solver", {}), dict, "The sweep of 'solver'")
        reject_unknown(
            changes, arguments.keys, f"a key of '{arguments.kind.key}' that can be swept"
        )
        changed = ModelArguments.of(arguments.changed(changes)()) if changes else arguments
        settings.append(_Setting(dict(point), changed, load_profile(profile, tuning)))
    return settings


def _with_leaf(tables: Any, value: Any) -> Any:
    if not isinstance(tables, dict):
        return value
    return {key: _with_leaf(inner, value) for key, inner in tables.items()}
