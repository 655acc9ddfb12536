"""The class `Carranza`."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.api.model import Model
from equicon.demand.definition import share_model
from equicon.estimation.definition import deferred
from equicon.models.carranza.data import Data
from equicon.models.carranza.equations import equations
from equicon.models.carranza.estimation import demand_and_supply
from equicon.models.carranza.estimation.supply_program import later_stages
from equicon.models.carranza.simulation import reweighted_sample, simulate
from equicon.models.carranza.spec import Spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Carranza(Spec, Model):
    """A good bought once, and the firms that introduce it. See `docs/models/carranza.md`."""

    _definition = share_model(
        equations,
        deferred("equicon.models.carranza.demand:AdoptionDemand"),
        spec=Spec,
        data=Data,
        estimate=demand_and_supply,
        later_stages=later_stages,
        simulate=simulate,
        resample=reweighted_sample,
        analyses=deferred("equicon.models.carranza.analyses:offered_by"),
    )
