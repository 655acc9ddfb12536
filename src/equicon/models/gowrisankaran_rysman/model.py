"""The class `GowrisankaranRysman`."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.api.model import Model
from equicon.demand.definition import share_model
from equicon.demand.resampling import scheme
from equicon.estimation.definition import deferred
from equicon.models.gowrisankaran_rysman.data import Data
from equicon.models.gowrisankaran_rysman.equations import equations
from equicon.models.gowrisankaran_rysman.estimation import estimate
from equicon.models.gowrisankaran_rysman.simulation import resample, simulate
from equicon.models.gowrisankaran_rysman.spec import Spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GowrisankaranRysman(Spec, Model):
    """Durable goods with repeat purchase. `docs/models/gowrisankaran-rysman.md` lists its keys."""

    _definition = share_model(
        equations,
        deferred("equicon.models.gowrisankaran_rysman.demand:DurableDemand"),
        spec=Spec,
        data=Data,
        estimate=estimate,
        simulate=simulate,
        resample=resample,
        resampling_scheme=scheme,
        analyses=deferred("equicon.models.gowrisankaran_rysman.analyses:ANALYSES"),
    )
