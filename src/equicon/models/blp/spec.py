"""The keys of the static model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from equicon.demand.spec import ChoiceSpec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spec(ChoiceSpec):
    """The static model has just the keys that it shares with the model of durable goods."""

    key: ClassVar[str] = "blp"
