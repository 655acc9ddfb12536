"""The keys of a Pyomo model. It is held as NL text, so it can be saved and sent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from equicon.errors import InputError
from equicon.estimation.spec import BaseSpec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spec(BaseSpec):
    """The keys that `from_pyomo` sets.

    Args:
        nl: The text of the NL file.
        variables: The names of its columns.
        constraints: The names of its rows.
        declared: The place of each row among the model's constraints, by default its own.
        parameters: The variables that are estimated. The equalities determine the others.
        likelihood: Whether the objective is a log-likelihood, which gives standard errors.
    """

    key: ClassVar[str] = "pyomo"
    table_keys: ClassVar[tuple[str, ...]] = ()

    nl: str = ""
    variables: Sequence[str] = ()
    constraints: Sequence[str] = ()
    parameters: Sequence[str] = ()
    likelihood: bool = False
    declared: Sequence[int] = ()

    def _check(self) -> None:
        if not self.nl:
            raise InputError("Make a model of this kind with `equicon.from_pyomo`.")
        if not self.parameters:
            raise InputError("There is no free parameter. Name some variables in `parameters`.")
        for name in self.parameters:
            if name not in self.variables:
                raise InputError(
                    f"The parameter '{name}' is in no active constraint and not in the objective. "
                    "Use it, or leave it out of `parameters`."
                )
