"""The data of the static model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from equicon.demand.choices.data import ChoiceData
from equicon.models.blp.spec import Spec


@dataclass(frozen=True, eq=False, repr=False)
class Data(ChoiceData):
    """Independent markets, in which the mean price coefficient is a linear parameter."""

    linear_price: ClassVar[bool] = True

    spec: Spec
