"""What the `[simulation]` tables of all models share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from math import inf, prod
from typing import Any, NamedTuple, Self, TypeVar

import pandas as pd

from equicon.data.fields import check_fields
from equicon.data.memory import require_memory
from equicon.data.settings import at_least, reject_unknown
from equicon.errors import InputError

T = TypeVar("T")
# The keys whose product is the number of rows, and the memory that a row takes.
_SIZES = ["regions", "markets", "households", "buses", "periods", "months"]
_SIZES += ["products", "max_products"]
_ROW_BYTES = 500


class Simulated(NamedTuple):
    """Simulated tables by key, and the parameters that made them."""

    tables: dict[str, pd.DataFrame]
    truth: dict[str, float]
    #: Whether the model's own draws were the consumers, so that they have no error of simulation.
    own_draws: bool = True


class Truth(NamedTuple):
    """What some data remember of their simulation, as `Simulated` gave it."""

    params: dict[str, float]
    own_draws: bool


def key(default: T, *, least: int = 0) -> T:
    """A key that is a finite number, and not below `least`."""
    return field(default=default, metadata={"least": least})


@dataclass(frozen=True)
class SimulationTable:
    """A simulator derives from this, with one field for each further key.

    Args:
        seed: The seed of the simulated data.
        truth: True values by parameter name, in place of the simulator's own.
    """

    seed: int = key(0)
    truth: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, table: Mapping[str, Any]) -> Self:
        """The user's table, checked."""
        reject_unknown(table, [entry.name for entry in fields(cls)], "a key of [simulation]")
        design = cls(**table)
        check_fields(design, "simulation.")
        for entry in fields(cls):
            value, label = getattr(design, entry.name), f"'simulation.{entry.name}'"
            if (least := entry.metadata.get("least")) is None or value is None:
                continue
            if isinstance(value, int):
                at_least(value, least, label)
            elif not least <= value < inf:
                raise InputError(f"{label} is {value}, but must be finite and at least {least}.")
        sizes = {name: getattr(design, name) for name in _SIZES if hasattr(design, name)}
        what = " by ".join(f"{size:,} {name}" for name, size in sizes.items())
        require_memory(_ROW_BYTES * prod(sizes.values()), f"Simulating {what}", "Simulate fewer")
        return design
