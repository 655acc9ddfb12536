"""A user's Pyomo `ConcreteModel` as a model: solved by the bundled IPOPT, and by NFXP."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from equicon.api.model import Model
from equicon.api.results import Comparison, Fit
from equicon.errors import InputError
from equicon.estimation.definition import Definition
from equicon.models.imported.data import Data
from equicon.models.imported.equations import equations, solved_start
from equicon.models.imported.estimation import estimate
from equicon.models.imported.spec import Spec
from equicon.program import Array, Program
from equicon.program.nl import write_nl


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PyomoModel(Spec, Model):
    """What `from_pyomo` returns."""

    _definition = Definition(spec=Spec, data=Data, estimate=estimate)

    def estimate(self, *arguments: Any, **options: Any) -> Fit:
        """Estimate, and if that converges load the values into the Pyomo model."""
        return self._load(super().estimate(*arguments, **options))

    def compare(self, **options: Any) -> Comparison:
        """Estimate by both methods, and load the better answer into the Pyomo model."""
        comparison = super().compare(**options)
        self._load(comparison.best)
        return comparison

    def program(self, state: Mapping[str, Array] | None = None) -> Program:
        return equations(self._formulas, self._start)

    @cached_property
    def _formulas(self) -> Data:
        assert isinstance(self._data, Data)
        return self._data

    @cached_property
    def _start(self) -> Array:
        return solved_start(self._formulas)

    def _load(self, fit: Fit) -> Fit:
        if fit.converged and (targets := vars(self).get("_targets")):
            known, unknown, _ = self._formulas.split
            values = [
                *(fit.values[name] for name in self.parameters),
                *fit.values.get("variables", ()),
            ]
            for at, value in zip([*known, *unknown], values, strict=True):
                targets[at].set_value(float(value), skip_validation=True)
        return fit

    def __repr__(self) -> str:
        return (
            f"<PyomoModel ({len(self.variables):,} variables, {len(self.parameters)} parameters)>"
        )


def from_pyomo(model: Any, parameters: Any, *, likelihood: bool = False, **keys: Any) -> PyomoModel:
    """A `ConcreteModel`, as it is now, ready to `estimate` and `compare`.

    Args:
        model: The Pyomo model, with one active objective.
        parameters: The variables to estimate: components, their elements, or their names.
        likelihood: The objective is a log-likelihood (or, if minimised, its negative), so the
            inverse of its Hessian gives standard errors.
        keys: `start`, `fixed` and `bounds`, by parameter name, in place of the model's own.

    Returns:
        The model. A converged estimate loads its values into the Pyomo model.

    Raises:
        InputError: If a variable is discrete, a parameter is no variable, there is not exactly one
            objective, or no equality is left to determine some variable.
    """
    import pyomo.environ as pyo
    from pyomo.common.errors import PyomoException

    if not isinstance(model, pyo.Block) or not model.is_constructed():
        raise InputError("from_pyomo needs a ConcreteModel, or an AbstractModel's instance.")
    if (count := len(list(model.component_data_objects(pyo.Objective, active=True)))) != 1:
        raise InputError(f"The Pyomo model has {count} active objectives, but needs exactly one.")
    chosen = {variable.name: variable for variable in _elements(model, parameters)}
    held = {name: variable.value for name, variable in chosen.items() if variable.fixed}
    try:
        for name in held:
            chosen[name].fixed = False
        written = write_nl(model)
    except (PyomoException, ValueError, TypeError) as error:
        raise InputError(f"Pyomo cannot write this model as an NL file: {error}") from error
    finally:
        for name in held:
            chosen[name].fixed = True
    for variable in written.variables:
        if not variable.is_continuous():
            raise InputError(f"'{variable.name}' is discrete. Fix it: IPOPT needs real variables.")
    keys["fixed"] = held | dict(keys.get("fixed", {}))
    in_order = model.component_data_objects(pyo.Constraint, active=True)
    places = {constraint.name: at for at, constraint in enumerate(in_order)}
    imported = PyomoModel(
        nl=written.text,
        variables=[variable.name for variable in written.variables],
        constraints=[constraint.name for constraint in written.constraints],
        declared=[places[constraint.name] for constraint in written.constraints],
        parameters=list(chosen),
        likelihood=likelihood,
        **keys,
    )
    vars(imported)["_targets"] = written.variables
    return imported


def _elements(model: Any, parameters: Any) -> Iterable[Any]:
    import pyomo.environ as pyo

    single = isinstance(parameters, str) or hasattr(parameters, "ctype")
    for given in [parameters] if single else parameters:
        found = model.find_component(given) if isinstance(given, str) else given
        if getattr(found, "ctype", None) is not pyo.Var or found.model() is not model.model():
            raise InputError(f"`parameters`: '{given}' is not a variable of this Pyomo model.")
        yield from found.values() if found.is_indexed() else [found]
