"""The class `BLP`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from equicon.estimation.analysis import Analyses
from equicon.estimation.model import Simulated
from equicon.models.blp.equations import equations
from equicon.models.blp.simulation import simulate
from equicon.models.demand.heterogeneous import RandomCoefficientsModel
from equicon.models.demand.products import Equations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BLP(RandomCoefficientsModel):
    """Static random-coefficients logit, with demographics. `docs/models/blp.md` lists its keys."""

    key: ClassVar[str] = "blp"
    linear_price: ClassVar[bool] = True

    def equations(self) -> Equations:
        return equations(self)

    def analyses(self) -> Analyses:
        from equicon.models.blp.analyses import ANALYSES

        return ANALYSES

    def _simulate(self, simulation: Mapping[str, Any]) -> Simulated:
        return simulate(self, simulation)
