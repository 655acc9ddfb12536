"""Rust's model in plain NumPy, from the paper: dense matrices, and EV at its full level."""

import numpy as np


def observations(frame, states, max_mileage):
    """The state, decision and increment of every month but each bus's first."""
    rows = []
    for _, bus in frame.sort_values("period_ids").groupby("unit_ids"):
        state = np.ceil(states * bus["mileage"].to_numpy() / max_mileage).astype(int) - 1
        replaced = bus["replace"].to_numpy()
        for t in range(1, len(bus)):
            move = state[t] + 1 if replaced[t - 1] else state[t] - max(state[t - 1], 0)
            rows.append((min(max(state[t], 0), states - 1), replaced[t], move))
    return np.array(rows).T


def drive(chances, states):
    """The mileage's transition matrix when the engine is kept."""
    matrix = np.zeros((states, states))
    for x in range(states):
        for move, chance in enumerate(chances):
            matrix[x, min(x + move, states - 1)] += chance
    return matrix


def replacement_probability(replacement_cost, cost, chances, discount):
    """P(replace | x), by Newton's method on (4.14)."""
    transition, value = drive(chances, len(cost)), np.zeros(len(cost))
    for _ in range(30):
        keep = discount * value - cost
        new = discount * value[0] - cost[0] - replacement_cost
        best = np.logaddexp(keep, new)
        replace = np.exp(new - best)
        slope = discount * transition * (1 - replace)
        slope[:, 0] += discount * transition @ replace
        step = np.linalg.solve(np.eye(len(cost)) - slope, transition @ best - value)
        value = value + step
        if np.ptp(step) < 1e-11:
            return replace
    raise AssertionError("the reference did not converge")


def log_likelihoods(data, replacement_cost, cost, chances, discount):
    """Each month's log-likelihood."""
    state, replaced, move = data
    chance = replacement_probability(replacement_cost, cost, chances, discount)[state]
    return np.log(np.where(replaced, chance, 1 - chance)) + np.log(np.asarray(chances)[move])
