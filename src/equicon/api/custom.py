"""The base of a model that is no more than its equations. `docs/modelling.md` shows its use."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from equicon.api.model import Model
from equicon.errors import InputError
from equicon.estimation.definition import Definition
from equicon.estimation.estimator import ProgramData, estimate_program
from equicon.estimation.run import State
from equicon.estimation.simulation import Simulated
from equicon.estimation.spec import PanelSpec
from equicon.program import Program
from equicon.program.indices import padded_if_need_be
from equicon.program.source_lines import citing_users_line


@dataclass(frozen=True, eq=False, repr=False)
class CustomModel(PanelSpec, Model):
    """Derive from this and write `equations`. Annotated attributes become the model's keys.

    Args:
        panel: The data: a DataFrame or a path. It is read as `self.tables["panel"]`.
    """

    _definition = Definition(spec=PanelSpec, data=ProgramData, estimate=estimate_program)

    @abstractmethod
    def equations(self, program: Program) -> None:
        """Add the parameters, the unknowns, their blocks and the objective to `program`.

        Args:
            program: An empty program, which applies `[start]`, `[fixed]` and `[bounds]` itself.
        """
        raise InputError(f"The model '{self.key}' needs a method `equations`.")

    def simulate(self, simulation: Mapping[str, Any]) -> Simulated:
        """Override this to draw the data of a `[simulation]` table, with `seed` and `truth`.

        Args:
            simulation: The table, as the user gave it.

        Returns:
            A pair: the DataFrames by key, and the true parameters by name.

        Raises:
            InputError: If it is not overridden.
        """
        return super()._simulate(simulation)

    def program(self, state: State = None) -> Program:
        def write() -> Program:
            program = Program(self._data.settings.apply, (state or {}).get("weights"))
            with citing_users_line():
                self.equations(program)
            return self._extended(program)

        return padded_if_need_be(write)

    def _simulate(self, simulation: Mapping[str, Any]) -> Simulated:
        return Simulated(*self.simulate(simulation))
