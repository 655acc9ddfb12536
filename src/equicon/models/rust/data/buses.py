"""Odometer readings as states, decisions and monthly increments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from equicon.data.tables.table import Table
from equicon.errors import InputError
from equicon.program import Array


@dataclass(frozen=True)
class Buses:
    """One entry for each row of the table, in its order."""

    state: Array
    replaced: Array
    #: The bins driven since the last reading, or -1 where last month has none.
    increment: Array
    warnings: list[str]

    @property
    def used(self) -> Array:
        """Which rows enter the likelihood. A bus's first reading only gives a lagged state."""
        return self.increment >= 0


def read_buses(table: Table, states: int, max_mileage: float) -> Buses:
    """The table's rows, in any order, under Rust's conventions."""
    unit, (period, times) = table.ids("unit_ids").codes, table.periods("period_ids")
    mileage, replaced = table.numbers("mileage"), table.numbers("replace")
    table.refuse(mileage < 0, "mileage", "is negative", "Count it from the last new engine.")
    table.refuse(~np.isin(replaced, (0, 1)), "replace", "is not 0 or 1", "Correct the value.")
    time = times[period.codes]
    order = np.lexsort((time, unit))
    last = np.empty_like(order)
    last[order] = np.roll(order, 1)
    follows = unit == unit[last]
    follows[order[0]] = False
    table.refuse(
        follows & (time == time[last]), "period_ids", "repeats for a bus", "Keep one row a month."
    )
    gaps = follows & (time > time[last] + 1)
    follows &= ~gaps

    # In some units, rounding would push a reading on the edge of a bin into the next.
    bins = np.ceil(np.round(states * mileage / max_mileage, 9)).astype(int)
    state = np.maximum(bins - 1, 0)
    renewed = replaced[last] == 1
    table.refuse(
        follows & ~renewed & (mileage < mileage[last]),
        "mileage",
        "falls with no replacement",
        "Set 'replace' to 1 in the last month of the old engine.",
    )
    _check_odometer(
        table,
        mileage,
        mileage - mileage[last],
        follows & renewed,
        follows & ~renewed,
        max_mileage / states,
    )
    increment = np.where(follows, np.where(renewed, bins, state - state[last]), -1)
    table.refuse(
        increment >= states,
        "mileage",
        f"rises by max_mileage = {max_mileage:g} or more in one month",
        "Count it from the last new engine, in the units of 'max_mileage'.",
    )
    if len(np.unique(replaced[follows])) < 2:
        raise InputError(
            f"{table.name}: 'replace' must be 0 in some months and 1 in others, not counting each "
            "bus's first, or the cost of replacement is not identified. Add buses or months."
        )
    warnings = []
    if state.max() < states // 10 or not state.any():
        enough = float(f"{1.2 * mileage.max():.2g}")
        message = (
            f"{table.name}: 'mileage' reaches only {mileage.max():g}, which is in bin "
            f"{state.max() + 1} of {states}, since max_mileage = {max_mileage:g}. Give "
            f"'max_mileage' in the units of the data, such as {enough:g}."
        )
        warnings.append(message)
        if not state.any():
            table.reject(message)
    if gaps.any():
        warnings.append(
            f"{table.name}: the month before {table.rows(gaps)} is missing, so each of these "
            "readings only gives a lagged state."
        )
    if (over := state >= states).any():
        warnings.append(
            f"{table.name}: 'mileage' passes max_mileage in {table.rows(over)}, which count as "
            "the last state. Raise 'max_mileage' to tell them apart."
        )
    return Buses(np.minimum(state, states - 1), replaced.astype(int), increment, warnings)


def _check_odometer(
    table: Table, mileage: Array, rise: Array, renewed: Array, kept: Array, bin_width: float
) -> None:
    """Refuse a new engine that shows far more miles than any bus drives in a month."""
    longest = rise[kept].max(initial=0.0)
    if longest and (wrong := renewed & (mileage > 3 * longest + 2 * bin_width)).any():
        table.reject(
            f"{table.name}: 'mileage' does not start again after a replacement, in "
            f"{table.rows(wrong)}. It counts from the last new engine: if it is the bus's "
            "odometer, subtract the reading at the last replacement. Otherwise check that "
            "'replace' is 1 only in the last month of an old engine."
        )
