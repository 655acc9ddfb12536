"""From a problem to its result. The method and the solver profile are bound here, once."""

from __future__ import annotations

from os import PathLike
from typing import Any

import numpy as np

from equicon.estimation.diagnostics import make_result
from equicon.estimation.problem import Problem
from equicon.estimation.progress import progress_line
from equicon.estimation.restrictions import under_restrictions, with_idle_moments
from equicon.estimation.result import Interrupted, Result
from equicon.estimation.resuming import Checkpoint
from equicon.estimation.run import Estimate, Run
from equicon.solvers import Monitor, Profile, Solution
from equicon.solvers.threads import one_blas_thread

_RESUMED = (
    "This run went on from the saved points of an earlier one, so its times and its history leave "
    "out the earlier work. To time a method, run it again from the start."
)


def estimate(
    problem: Problem,
    method: str,
    profile: Profile | None = None,
    progress: bool | None = False,
    *,
    search: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Result[Any]:
    """Estimate from the problem's own start and, with `search`, look for a lower minimum too.

    A long estimation saves its points in the folder `checkpoint`, and goes on from any there.

    Raises:
        Interrupted: After Ctrl-C, with the last point.
    """
    profile = profile or Profile()
    problem.data.check_estimable()
    with (
        progress_line(method.upper(), progress) as show,
        one_blas_thread(),
        np.errstate(all="ignore"),
    ):
        run = Run(method, profile, Monitor(show, profile.max_seconds), problem.write, search)
        run.own_start = problem.own_start
        if checkpoint is not None:
            run.checkpoint = Checkpoint(checkpoint, problem.data, method, run.monitor)
        try:
            found = with_idle_moments(under_restrictions(problem.estimator(problem.data, run)))
            if found.solution.converged and problem.review is not None:
                found = problem.review(found.data or problem.data, run, found)
            if run.checkpoint is not None and run.checkpoint.resumed:
                found = found.adding([_RESUMED])
            return make_result(problem, run, _with_minima(found, run))
        except KeyboardInterrupt:
            if run.monitor.latest is None:
                raise Interrupted(None) from None
            last = Solution(*run.monitor.latest, converged=False, status="interrupted")
            raise Interrupted(make_result(problem, run, Estimate.of(last))) from None


def _with_minima(found: Estimate, run: Run) -> Estimate:
    """The estimate with what the search met on the way to it."""
    if (search := run.search) is None:
        return found
    is_last = search.best.system is found.solution.system
    starts = search.summary("objective" if is_last else "first_step_objective")
    return found.adding(search.doubts(), starts=starts)
