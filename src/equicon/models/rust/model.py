"""The class `Rust`."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.api.custom import CustomModel
from equicon.estimation.definition import Definition, deferred
from equicon.models.rust.data import Data
from equicon.models.rust.equations import equations
from equicon.models.rust.estimation import estimate
from equicon.models.rust.simulation import resample, simulate
from equicon.models.rust.spec import Spec
from equicon.program import Program


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rust(Spec, CustomModel):
    """Engine replacement, by maximum likelihood. `docs/models/rust.md` lists its keys."""

    _definition = Definition(
        spec=Spec,
        data=Data,
        estimate=estimate,
        simulate=simulate,
        resample=resample,
        analyses=deferred("equicon.models.rust.analyses:ANALYSES"),
    )

    def equations(self, program: Program) -> None:
        assert isinstance(self._data, Data)
        equations(self._data, program)
