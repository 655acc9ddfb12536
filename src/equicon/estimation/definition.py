"""The functions that make up a model, one from each room of its package."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any

import numpy as np

from equicon.estimation.analysis import Analyses
from equicon.estimation.data import BaseData
from equicon.estimation.result import Result
from equicon.estimation.run import Estimate, Review, Run, Writer
from equicon.estimation.simulation import Simulated
from equicon.estimation.spec import BaseSpec
from equicon.program import Program

#: Each writes a program that takes a result's estimates as data. With none, it has only the form.
Stages = Mapping[str, Callable[[Result[Any] | None], Program]]


@dataclass(frozen=True, kw_only=True)
class Definition:
    """What the public class of a model calls. No function here is given that class."""

    spec: type[BaseSpec]
    data: type[BaseData]
    #: Solves the programs, from the data and a run.
    estimate: Callable[[Any, Run], Estimate]
    #: Adds to the converged estimate, once, the checks that cost too much for every start.
    review: Review | None = None
    #: Writes the program. A `CustomModel` has a method in its place.
    program: Writer | None = None
    #: Writes a stand-in with no `external` function, if the program has one, for export.
    algebraic_program: Writer | None = None
    #: The programs that are solved after the first, by name, from the data.
    later_stages: Callable[[Any], Stages] | None = None
    #: Completes checked data with what only the equations can give, such as importance draws.
    complete: Callable[[Any], BaseData] | None = None
    #: Draws the tables, from data that have the spec but no tables yet, and from `[simulation]`.
    simulate: Callable[[Any, Mapping[str, Any]], Simulated] | None = None
    #: Draws one bootstrap sample from the data and their result. Its docstring says how.
    resample: Callable[[Any, Result[Any], np.random.Generator], BaseData] | None = None
    #: Says how in place of that docstring, where it depends on the data.
    resampling_scheme: Callable[[Any], str] | None = None
    #: Imports the analyses, or a function that picks those that the data allow.
    analyses: Callable[[], Analyses | Callable[[Any], Analyses]] = dict


def deferred(name: str) -> Callable[[], Any]:
    """A function that imports `module:attribute`, which an estimate alone need not wait for."""
    return partial(resolve_name, name)
