"""The Monte Carlo design of Su and Judd (2012) in plain NumPy: their samples, and a fast estimator.

Their samples can be drawn again, because their script seeds MATLAB's old congruential generator.
"""

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded
from scipy.special import expit

STATES, BUSES, MONTHS, MAX_MILEAGE = 175, 50, 120, 450_000
COSTS, CHANCES = np.array([11.7257, 2.4569]), np.array([0.0937, 0.4475, 0.4459, 0.0127, 0.0002])
_AHEAD = np.minimum(np.add.outer(np.arange(STATES), np.arange(len(CHANCES))), STATES - 1)
_TERMS = np.column_stack([np.ones(STATES), -0.001 * np.arange(STATES)])


def their_draws(samples):
    """What `rand('seed', 100)` gives. The axes are sample, mileage or decision, bus and month."""
    modulus, count, powers = 2**31 - 1, samples * 2 * BUSES * MONTHS, np.array([16807], np.int64)
    while len(powers) < count:
        powers = np.append(powers, powers * powers[-1] % modulus)
    return (powers[:count] * (100 << 16) % modulus / modulus).reshape(samples, 2, BUSES, MONTHS)


def fleets(draws, discount):
    """Each sample's states, decisions, and the moves that led to them, from the second month on."""
    keep = expit(_advantage(COSTS, CHANCES, discount, np.zeros(STATES))[0])
    move = np.searchsorted(np.cumsum(CHANCES)[:-1], draws[:, 0], side="right")
    state, replaced = np.zeros(move.shape, int), np.zeros(move.shape, bool)
    for month in range(MONTHS):
        if month:
            before = np.where(replaced[..., month - 1], 0, state[..., month - 1])
            state[..., month] = np.minimum(before + move[..., month - 1], STATES - 1)
        replaced[..., month] = draws[:, 1, :, month] >= keep[state[..., month]]
    return list(zip(state[..., 1:], replaced[..., 1:], move[..., :-1], strict=True))


def panel(fleet):
    """A sample as a table, with the same likelihood under the conventions of Rust's data.

    Those count one more bin after a replacement. So each engine is a unit, which begins at state 0.
    """
    rows, engine = [], 0
    for bus in zip(*fleet, strict=True):
        new = True
        for month, (_, replaced, move) in enumerate(zip(*bus, strict=True), 1):
            if new:
                engine, driven = engine + 1, 0
                rows.append((engine, month - 1, 0, 0))
            driven, new = driven + move, replaced
            rows.append((engine, month, driven, int(replaced)))
    frame = pd.DataFrame(rows, columns=["unit_ids", "period_ids", "mileage", "replace"])
    return frame.assign(mileage=(frame["mileage"] + 0.5) * MAX_MILEAGE / STATES)


def estimate(fleet, discount):
    """The two costs by Fisher scoring, with the chances of the moves at their frequencies."""
    state, replaced, move = (part.ravel() for part in fleet)
    chances = np.bincount(move, minlength=len(CHANCES)) / len(move)
    months, engines = np.bincount(state, minlength=STATES), np.bincount(state, replaced, STATES)
    costs, advantage = COSTS, np.zeros(STATES)
    for _ in range(200):
        advantage, slopes = _advantage(costs, chances, discount, advantage)
        hazard = expit(-advantage)
        information = slopes.T * (months * hazard * (1 - hazard)) @ slopes
        step = np.linalg.solve(information, slopes.T @ (months * hazard - engines))
        costs = costs + step / max(1, abs(step[0]) / 2)
        if np.abs(step).max() < 1e-6:
            return costs
    raise AssertionError("the reference did not converge")


def _advantage(costs, chances, discount, guess):
    """The value of keeping less that of replacing, by Newton's method, and its slopes in the costs.

    The Jacobian is banded but for one term of rank one, which Sherman and Morrison's formula adds.
    """
    width = len(chances)
    bands = np.repeat(chances[::-1, None], STATES, axis=1)
    bands[:, -1] = np.cumsum(chances[::-1])
    for _ in range(100):
        keep, expected = expit(guess), np.logaddexp(guess, 0)[_AHEAD] @ chances
        error = _TERMS @ costs + discount * (expected - expected[0]) - guess
        jacobian = -discount * bands * keep
        jacobian[-1] += 1
        solved = solve_banded((0, width - 1), jacobian, np.c_[error, _TERMS, np.ones(STATES)])
        first = discount * (chances * keep[:width]) @ solved[:width]
        solved = solved[:, :-1] - np.outer(solved[:, -1], first[:-1]) / (1 + first[-1])
        guess = guess + solved[:, 0]
        if np.abs(solved[:, 0]).max() < 1e-9:
            return guess, solved[:, 1:]
    raise AssertionError("the reference did not converge")
