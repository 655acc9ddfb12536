"""The class `BerryPakes`."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.api.model import Model
from equicon.demand.definition import share_model
from equicon.estimation.definition import deferred
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.equations import algebraic_program, equations
from equicon.models.berry_pakes.estimation import estimate
from equicon.models.berry_pakes.simulation import resample, simulate
from equicon.models.berry_pakes.spec import Spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BerryPakes(Spec, Model):
    """The pure characteristics model. `docs/models/berry-pakes.md` lists all of its keys."""

    _definition = share_model(
        equations,
        spec=Spec,
        data=Data,
        estimate=estimate,
        algebraic_program=algebraic_program,
        simulate=simulate,
        resample=resample,
        analyses=deferred("equicon.models.berry_pakes.analyses:ANALYSES"),
    )
