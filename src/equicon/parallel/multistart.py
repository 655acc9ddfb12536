"""The best of several starts, with a table of the minima that they led to."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from equicon.data.settings import at_least
from equicon.errors import EquiconError
from equicon.estimation.pipeline import estimate
from equicon.estimation.problem import Problem
from equicon.estimation.result import Result
from equicon.estimation.search import LONE_BEST
from equicon.estimation.starts import nth_start, numbered
from equicon.parallel.batch import Batch
from equicon.parallel.fingerprint import described
from equicon.parallel.outcomes import Outcome, attempt, best, minima, recorded, tally
from equicon.parallel.serialization import UNSAVED, Record
from equicon.solvers import Profile


@dataclass(frozen=True, eq=False)
class _Job:
    build: Callable[[], Problem]
    methods: Sequence[str]
    profile: Profile

    def __call__(self, task: int) -> Record:
        problem = self.build()
        start = nth_start(problem, task, self.profile)
        outcomes, fits = {}, {}
        for method in self.methods:
            begun, profile = numbered(problem, task, start, self.profile)
            outcomes[method], fit = attempt(begun, method, profile, search=task == 0)
            if fit is not None:
                # The estimator may have changed some keys. Their arrays are made again at home.
                fits[method] = replace(fit, source=_left_behind), vars(fit.data.spec)
        return {"start": start, "outcomes": outcomes, UNSAVED: fits}


def _left_behind() -> Problem:
    raise LookupError("a result travels without its problem")


def multistart(
    build: Callable[[], Problem],
    spec: Mapping[str, Any],
    methods: Sequence[str],
    starts: int,
    profile: Profile,
    batch: Batch,
) -> list[Result]:
    """Each method's best result from the same starts, of which the first is the problem's own.

    The search of a plain estimate follows that one, so more starts never give a worse result.
    `build` makes the problem in any process, and `spec` describes it for the checkpoints.
    """
    at_least(starts, 1, "The number of starts")
    began, problem = time.perf_counter(), build()
    description = {"study": "starts", "spec": spec, "methods": methods}
    records = batch.run(
        "Starts",
        _Job(build, methods, profile),
        starts,
        description | {"solver": described(profile)},
        lambda record: not all(recorded(record, "outcomes", m)["converged"] for m in methods),
    )
    fits = []
    for method in methods:
        outcomes = [recorded(record, "outcomes", method) for record in records]
        chosen = best(outcomes)
        if not outcomes[chosen]["estimate"]:
            reasons = tally(outcome["status"] for outcome in outcomes)
            raise EquiconError(f"None of the {starts} starts could be run: {reasons}.")
        if UNSAVED in (record := records[chosen]):
            fit, keys = record[UNSAVED][method]
            fit = replace(fit, source=problem.replace(**keys).with_truth(problem.data.truth))
        else:
            # Only the summary of a start is saved, so after resuming the best is solved again.
            begun, own = numbered(problem, chosen, record["start"], profile)
            fit = estimate(begun, method, own, batch.progress, search=chosen == 0)
        summary = _summary(outcomes, records) | {"seconds": time.perf_counter() - began}
        warnings = [note for note in fit.warnings if note != LONE_BEST] + _doubts(outcomes)
        fits.append(replace(fit, details=fit.details | {"starts": summary}, warnings=warnings))
    return fits


def _summary(outcomes: Sequence[Outcome], records: Sequence[Record]) -> dict[str, Any]:
    groups, found = minima(outcomes), []
    for group in groups:
        first = outcomes[group[0]]
        names = [name for name in ("first_step_objective", "objective") if first[name] is not None]
        numbers = {name: first[name] for name in names}
        found.append({"found": len(group), **numbers, "params": first["estimate"]})
    ended = {at: rank for rank, group in enumerate(groups, 1) for at in group}
    return {
        "tried": len(outcomes),
        "converged": len(ended),
        "distinct_minima": len(groups),
        "minima": found,
        "runs": [
            {"start": record.get("start"), "status": outcome["status"], "minimum": ended.get(at)}
            for at, (record, outcome) in enumerate(zip(records, outcomes, strict=True))
        ],
    }


def _doubts(outcomes: Sequence[Outcome]) -> list[str]:
    groups, doubts = minima(outcomes), []
    if failed := [outcome["status"] for outcome in outcomes if not outcome["converged"]]:
        doubts.append(f"{len(failed)} of {len(outcomes)} starts did not converge: {tally(failed)}.")
    if groups and len(groups[0]) == 1 < len(outcomes):
        doubts.append(LONE_BEST)
    return doubts
