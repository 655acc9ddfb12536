"""The class `BLP`."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.api.model import Model
from equicon.demand.definition import share_model
from equicon.estimation.definition import deferred
from equicon.models.blp.data import Data
from equicon.models.blp.equations import equations
from equicon.models.blp.simulation import simulate
from equicon.models.blp.spec import Spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BLP(Spec, Model):
    """Static random-coefficients logit, with demographics. `docs/models/blp.md` lists its keys."""

    _definition = share_model(
        equations,
        deferred("equicon.models.blp.demand:StaticDemand"),
        spec=Spec,
        data=Data,
        simulate=simulate,
        analyses=deferred("equicon.models.blp.analyses:ANALYSES"),
    )
