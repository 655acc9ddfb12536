"""The class `HendelNevo`."""

from __future__ import annotations

from dataclasses import dataclass

from equicon.api.model import Model
from equicon.estimation.definition import Definition, deferred
from equicon.models.hendel_nevo.data import Data
from equicon.models.hendel_nevo.data.preparation import prepare
from equicon.models.hendel_nevo.equations import algebraic_equations, equations
from equicon.models.hendel_nevo.estimation import estimate
from equicon.models.hendel_nevo.simulation import resample, simulate
from equicon.models.hendel_nevo.spec import Spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HendelNevo(Spec, Model):
    """Storable goods, from a household panel. `docs/models/hendel-nevo.md` lists the columns."""

    _definition = Definition(
        spec=Spec,
        data=Data,
        program=equations,
        algebraic_program=algebraic_equations,
        estimate=estimate,
        simulate=simulate,
        resample=resample,
        analyses=deferred("equicon.models.hendel_nevo.analyses:ANALYSES"),
    )

    prepare = staticmethod(prepare)
