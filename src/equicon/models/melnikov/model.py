"""The class `Melnikov`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from equicon.api.model import Model
from equicon.demand.optimal import with_optimal_instruments
from equicon.demand.specification_tests import review
from equicon.estimation.definition import Definition, deferred
from equicon.models.melnikov.data import Data
from equicon.models.melnikov.equations import least_squares
from equicon.models.melnikov.estimation import estimate, optimal_instruments
from equicon.models.melnikov.simulation import resample, simulate
from equicon.models.melnikov.spec import Spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Melnikov(Spec, Model):
    """Durable goods as optimal stopping. `docs/models/melnikov.md` lists its keys."""

    _definition = Definition(
        spec=Spec,
        data=Data,
        program=least_squares,
        estimate=partial(with_optimal_instruments, estimate, optimal_instruments),
        simulate=simulate,
        resample=resample,
        review=partial(review, deferred("equicon.models.melnikov.demand:StoppingDemand")),
        analyses=deferred("equicon.models.melnikov.analyses:offered_by"),
    )
