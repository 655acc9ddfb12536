"""The shared functions of a model of market shares, around its own equations."""

from __future__ import annotations

from functools import partial
from typing import Any

from equicon.demand.consumers import TasteData
from equicon.demand.data import ProductData
from equicon.demand.equations import EquationWriter, gmm_program
from equicon.demand.estimation import estimate_gmm
from equicon.demand.importance import with_importance_draws
from equicon.demand.optimal import equilibrium_instruments, with_optimal_instruments
from equicon.demand.price_warnings import DemandClass
from equicon.demand.resampling import resample, scheme
from equicon.demand.specification_tests import review
from equicon.estimation.definition import Definition
from equicon.estimation.run import State
from equicon.program import Program


def share_model(
    equations: EquationWriter, demand: DemandClass | None = None, **own: Any
) -> Definition:
    """The definition of a model of market shares. `own` are the fields that it sets itself."""
    shared: dict[str, Any] = {
        "program": partial(_program, equations),
        "estimate": estimate_gmm,
        "review": partial(review, demand),
    }
    if "resample" not in own:
        shared |= {"resample": partial(resample, equations), "resampling_scheme": scheme}
    if issubclass(own["data"], TasteData):
        shared["complete"] = partial(with_importance_draws, equations)
    fields = shared | own
    build = partial(equilibrium_instruments, fields.get("algebraic_program"))
    fields["estimate"] = partial(with_optimal_instruments, fields["estimate"], build)
    return Definition(**fields)


def _program(equations: EquationWriter, data: ProductData, state: State) -> Program:
    return gmm_program(equations(data), data, state)
