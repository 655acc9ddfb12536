"""Simulated fleets, by default in the design of Su and Judd (2012), and bootstrap samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from equicon.data.values.identifiers import rows_by_group
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.parameters import by_name
from equicon.estimation.result import Result
from equicon.estimation.simulation import Simulated, SimulationTable, key
from equicon.models.rust.data import Data
from equicon.models.rust.equations import equations
from equicon.models.rust.spec import Spec, cost_terms
from equicon.program import Array, Program, System
from equicon.solvers import Equilibrium

_COSTS = {"replacement_cost": 11.7257, "maintenance": 2.4569, "maintenance_squared": 0.0}
_CHANCES = {"p0": 0.0937, "p1": 0.4475, "p2": 0.4459, "p3": 0.0127}


@dataclass(frozen=True)
class Design(SimulationTable):
    """The `[simulation]` table.

    Args:
        buses: The number of buses.
        months: For how many months each is observed.
    """

    buses: int = key(50, least=1)
    months: int = key(120, least=2)


def simulate(empty: Data, table: Mapping[str, Any]) -> Simulated:
    """Buses that start with new engines, and whose replacements follow the optimal policy."""
    spec = empty.spec
    design = Design.read(table)
    truth, chances = _true_values(spec, design.truth)
    hazard = _policy(empty, truth, chances)
    random, shape = np.random.default_rng(design.seed), (design.months, design.buses)
    increments, shocks = random.choice(len(chances), shape, p=chances), random.random(shape)
    # The count of bins begun: the state plus one, or zero for an engine that has not moved.
    bins, replaced = np.ones(shape, int), np.zeros(shape, bool)
    for month in range(design.months):
        if month:
            before = np.where(replaced[month - 1], 0, np.maximum(bins[month - 1], 1))
            bins[month] = before + increments[month]
        replaced[month] = shocks[month] < hazard[np.clip(bins[month] - 1, 0, spec.states - 1)]
    return Simulated({"panel": _readings(spec, bins.T, replaced.T)}, truth)


def resample(fleet: Data, fit: Result, random: np.random.Generator) -> Data:
    """Whole buses are drawn with replacement."""
    table = fleet.tables["panel"]
    histories = rows_by_group(table.ids("unit_ids").codes)
    drawn = [histories[bus] for bus in random.integers(len(histories), size=len(histories))]
    frame = table.frame.iloc[np.concatenate(drawn)].reset_index(drop=True)
    units = np.repeat(np.arange(len(drawn)) + 1, [len(rows) for rows in drawn])
    return fleet.replace(
        panel=frame.assign(unit_ids=units), increments=len(fleet.transitions.start)
    )


def _true_values(spec: Spec, given: Mapping[str, float]) -> tuple[dict[str, float], Array]:
    """Every parameter, and the chance of each increment."""
    costs = ["replacement_cost", *(parameter.name for parameter, _ in cost_terms(spec))]
    known = {**spec.fixed, **given}
    named = sum(name[:1] == "p" and name[1:].isdecimal() for name in given)
    count = (named or len(_CHANCES)) if spec.increments is None else spec.increments - 1
    names = [*costs, *(f"p{at}" for at in range(count))]
    by_name(given, names, "simulation.truth")
    known = _COSTS | _CHANCES | known
    if lacking := [name for name in names if name not in known]:
        raise InputError(f"[simulation.truth] needs a value for '{lacking[0]}'.")
    chances = np.array([known[name] for name in names[len(costs) :]])
    if (chances < 0).any() or chances.sum() > 1 + 1e-12:
        raise InputError(
            f"[simulation.truth]: {', '.join(names[len(costs) :])} must not be negative, and must "
            "sum to at most one. What is left is the chance of the largest increment."
        )
    return {n: float(known[n]) for n in names}, np.append(chances, max(1 - chances.sum(), 0.0))


def _policy(empty: Data, truth: Mapping[str, float], chances: Array) -> Array:
    """The chance of replacement in each state, from the model on a fleet that shows each move."""
    moves = np.flatnonzero(chances > 1e-12)
    bins = np.column_stack([np.ones(2 * len(moves), int), 1 + np.tile(moves, 2)])
    replaced = np.outer(np.repeat([0, 1], len(moves)), [0, 1])
    keys = {"start": {}, "fixed": truth, "bounds": {}, "increments": len(chances)}
    blank = empty.replace(panel=_readings(empty.spec, bins, replaced), **keys)
    equations(blank, program := Program(blank.settings.apply))
    system = System(program)
    try:
        point = Equilibrium(system).solve(system.start())
    except EquilibriumError as error:
        raise InputError(f"[simulation.truth]: at these values {error}. Moderate them.") from None
    return system.evaluate(system.program.outputs["replacement"], point.x)


def _readings(spec: Spec, bins: Array, replaced: Array) -> pd.DataFrame:
    """A panel with the mileage in the middle of each bin, from arrays of buses by months."""
    unit, period = np.indices(bins.shape) + 1
    mileage = np.maximum(bins - 0.5, 0) * spec.max_mileage / spec.states
    columns = {"unit_ids": unit, "period_ids": period, "mileage": mileage, "replace": 1 * replaced}
    return pd.DataFrame({name: np.asarray(values).ravel() for name, values in columns.items()})
