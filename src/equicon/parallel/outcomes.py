"""What a study keeps of each estimation, and how those from several starts are ranked."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import inf, isclose
from typing import Any

from equicon.data.output.writing import plain
from equicon.estimation.pipeline import estimate
from equicon.estimation.problem import Problem
from equicon.estimation.result import Result
from equicon.parallel.serialization import Record, reason
from equicon.solvers import Profile

#: One estimation, as JSON.
Outcome = dict[str, Any]
# Numbers and lists of them, as in "rows 3, 8 and 12 more".
_NUMBERS = re.compile(r"s? -?\d[\d.,e+-]*( and| more)?")


def attempt(
    problem: Problem, method: str, profile: Profile, search: bool = False
) -> tuple[Outcome, Result | None]:
    """Estimate. An exception is an outcome too, so that it costs no other estimation."""
    try:
        fit = estimate(problem, method, profile, search=search)
    except Exception as error:
        return failure(reason(error)), None
    outcome = {
        "converged": fit.converged,
        "status": fit.status,
        "objective": fit.objective,
        "first_step_objective": fit.details.get("first_step_objective"),
        "iterations": fit.iterations,
        "seconds": fit.seconds["total"],
        "estimate": fit.params["estimate"].to_dict(),
        "std_error": fit.params["std_error"].to_dict(),
        "warnings": fit.warnings,
    }
    return plain(outcome), fit


def failure(status: str) -> Outcome:
    """The outcome of an estimation that left no point."""
    numbers = dict.fromkeys(("objective", "first_step_objective", "iterations", "seconds"))
    tables: Outcome = {"estimate": {}, "std_error": {}, "warnings": []}
    return {"converged": False, "status": status} | numbers | tables


def recorded(record: Record, *path: str | int) -> Outcome:
    """The outcome at a path in a task's record. A task that failed as a whole has only a reason."""
    if "error" in record:
        return failure(record["error"])
    found: Any = record
    for key in path:
        found = found[key]
    return dict(found)


def minima(outcomes: Sequence[Outcome]) -> list[list[int]]:
    """The positions of the converged outcomes, grouped by where they ended, the best first.

    Second steps of GMM that set out from different first steps have different weights, and a
    worse fit gives smaller ones. So it is the first step that ranks them.
    """
    groups: list[list[int]] = []
    for at, outcome in enumerate(outcomes):
        if outcome["converged"]:
            same = next((g for g in groups if _same_point(outcomes[g[0]], outcome)), None)
            groups.append([at]) if same is None else same.append(at)
    return sorted(groups, key=lambda group: _rank(outcomes[group[0]]))


def best(outcomes: Sequence[Outcome]) -> int:
    """The first outcome at the best minimum or, if none converged, the first that has a point."""
    if groups := minima(outcomes):
        return groups[0][0]
    return next((at for at, outcome in enumerate(outcomes) if outcome["estimate"]), 0)


def tally(texts: Iterable[str]) -> str:
    """The three commonest of some reasons, each with its count. Their numbers may differ."""
    alike = defaultdict(list)
    for text in texts:
        alike[_NUMBERS.sub("", text)].append(text)
    groups = sorted(alike.values(), key=len, reverse=True)
    parts = [f"{group[0]} ({len(group)})" for group in groups[:3]]
    rest = sum(map(len, groups[3:]))
    return "; ".join(parts + [f"others ({rest})"] * bool(rest))


def _rank(outcome: Outcome) -> list[float]:
    # First steps that are equal but for rounding leave it to the second.
    first = outcome["first_step_objective"]
    values = (first and float(f"{first:.7g}"), outcome["objective"])
    return [value for value in values if value is not None] or [inf]


def _same_point(ours: Outcome, theirs: Outcome) -> bool:
    """Whether every estimate differs by under 0.1%, or under 1% of its standard error."""
    errors: Mapping[str, float | None] = ours["std_error"]
    if not isclose(_rank(ours)[-1], _rank(theirs)[-1], rel_tol=1e-4, abs_tol=1e-6):
        return False
    return all(
        value is None
        or isclose(
            value,
            theirs["estimate"].get(name) or 0.0,
            rel_tol=1e-3,
            abs_tol=max(1e-6, 0.01 * (errors[name] or 0.0)),
        )
        for name, value in ours["estimate"].items()
    )
