"""A model's program for other tools: as a Pyomo model, or as an NL file with its names."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import System
from equicon.program.pyomo_view import PyomoView, check_size, unwritable_blocks
from equicon.solvers import Equilibrium
from equicon.solvers.starts import first_equilibrium

if TYPE_CHECKING:
    from equicon.estimation.fit import Fit
    from equicon.estimation.model import Model

M = TypeVar("M", bound="Model")


def pyomo_model(model: Model, fit: Fit | None, max_terms: float, remedy: str) -> tuple[Any, str]:
    """The `ConcreteModel`, at the start's equilibrium or at a fit, and a note if it is smoothed."""
    state = None if fit is None else fit.state
    with np.errstate(all="ignore"):
        system = System(model.algebraic_program(state))
        check_size(system, max_terms, remedy)
        x = system.start(None if fit is None else fit.values)
        try:
            x = first_equilibrium(Equilibrium(system), x, 1e-9, []).x
        except EquilibriumError:
            x = np.nan_to_num(x)
        return PyomoView(system, x, model.key).model, smoothing_note(model)


def smoothing_note(model: Model) -> str:
    """What a user must know if the algebraic program is not the model's own; otherwise nothing."""
    exact = model.program()
    if not (names := unwritable_blocks(exact)):
        return ""
    notes = [note for note in model.algebraic_program().notes if note not in exact.notes]
    lead = f"There is no algebraic form of {', '.join(names)}, so Pyomo gets a stand-in."
    return " ".join([lead, *notes])


def algebraic(model: M) -> M:
    """The model with its algebraic program in place of its own."""
    twin = copy(model)
    vars(twin)["program"] = model.algebraic_program
    return twin
