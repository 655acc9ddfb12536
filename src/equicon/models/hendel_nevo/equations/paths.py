"""What a type's households would do at the data's prices and visits, whatever they did buy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from equicon.models.hendel_nevo.data.dynamics import HouseholdType
from equicon.models.hendel_nevo.equations.policy import Policy
from equicon.program import Array


class Forecast(NamedTuple):
    """What is expected to happen in each week."""

    #: The chance of each choice, and of each level of opening inventory.
    chances: Array
    opening: Array
    #: The week's utility, over that of a household that never has the good.
    utility: Array


class Path(NamedTuple):
    """One draw of each week's choice, opening inventory and consumption."""

    choice: Array
    opening: Array
    consumption: Array


def forecast(policy: Policy, kind: HouseholdType, held: Array | None = None) -> Forecast:
    """The chances of each choice. With `held`, inventories do not respond but stay as given."""
    grid, history = policy.grid, kind.history
    log_tilt, appeal = policy.log_tilt(kind.terms), policy.appeal(kind.inclusive)
    levels, weeks = log_tilt.shape
    result = Forecast(np.empty((len(appeal) + 1, weeks)), np.empty_like(log_tilt), np.zeros(weeks))
    closing = np.repeat(grid.initial[:, None], history.households, axis=1)
    for at in history.steps:
        opening = closing[:, : at.stop - at.start] if held is None else held[:, at]
        values = policy.values(log_tilt[:, at], appeal[:, at])
        mass = opening[:, None] * grid.shocks[0][:, None] / values.options
        stock, result.opening[:, at] = np.zeros_like(values.total), opening
        for own, pack, offer in zip(
            result.chances, [0, *grid.packs], [1.0, *appeal[:, at]], strict=True
        ):
            joint = offer * mass * values.worth[pack : pack + levels]
            own[at] = joint.sum(axis=0).sum(axis=0)
            stock[pack : pack + levels] += joint
        if held is None:
            closing = values.tilt * policy.by_inventory(stock / values.total)
            best = grid.shocks[0] @ np.log(values.options / values.worth[0])
            later = policy.future @ kind.terms[:, at]
            result.utility[at] = (opening * best - closing * later).sum(axis=0)
    return result


def draw_path(policy: Policy, kind: HouseholdType, random: np.random.Generator) -> Path:
    """Draw the shocks, and follow the households through them."""
    grid, history = policy.grid, kind.history
    log_tilt, appeal = policy.log_tilt(kind.terms), policy.appeal(kind.inclusive)
    packs, weights = np.array([0, *grid.packs]), grid.shocks[0]
    choices, openings, used = np.empty((3, len(history.age)), int)
    level = random.choice(len(grid.initial), history.households, p=grid.initial)
    for at in history.steps:
        household = np.arange(at.stop - at.start)
        openings[at] = level = level[household]
        shock = random.choice(len(weights), len(household), p=weights)
        values = policy.values(log_tilt[:, at], appeal[:, at])
        odds = values.worth[level + packs[:, None], shock, household]
        odds[1:] *= appeal[:, at]
        choices[at] = pick(odds, random)
        stock = level + packs[choices[at]]
        level = pick(policy.kernel[stock * len(weights) + shock].T * values.tilt, random)
        used[at] = stock - level
    return Path(choices, openings / grid.steps, used / grid.steps)


def pick(odds: Array, random: np.random.Generator) -> Array:
    """For each column, a row drawn in proportion to its odds."""
    running = np.cumsum(odds, axis=0)
    return np.asarray((running <= running[-1] * random.random(odds.shape[1])).sum(axis=0))
