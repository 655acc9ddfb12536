"""The Bellman equation of one household type, as a map of the coefficients of W.

Choices depend only on W(i, ω) − W(0, ω), and that difference solves a Bellman equation of its own.
Leaving the level out keeps the equation well conditioned at a weekly discount factor near 1.
"""

from __future__ import annotations

import numpy as np

from equicon.errors import EquilibriumError
from equicon.models.hendel_nevo.data.dynamics import HouseholdType
from equicon.models.hendel_nevo.data.grid import SIZE_EFFECTS
from equicon.models.hendel_nevo.equations.policy import Policy
from equicon.program import Array

_POLICY_STEPS = 60


def weekly_values(kind: HouseholdType, theta: Array, coefficients: Array) -> Array:
    """The value of a week with a visit and of one without, by node and term in inventory."""
    policy = Policy(kind.grid, theta, coefficients)
    values = policy.values(policy.log_tilt(kind.basis.at_nodes), policy.appeal(kind.basis.nodes.T))
    both = np.stack(
        [np.log(values.options), policy.scale * values.scaled_value[: len(values.tilt)]]
    )
    return np.asarray(kind.grid.polynomials[1] @ (kind.grid.shocks[0] @ both)).swapaxes(1, 2)


def bellman_map(kind: HouseholdType, theta: Array, coefficients: Array) -> Array:
    """The right-hand side of the equation."""
    return np.asarray((kind.projections @ weekly_values(kind, theta, coefficients)).sum(axis=0))


def bellman_jacobians(
    kind: HouseholdType, theta: Array, coefficients: Array
) -> tuple[Array, Array]:
    """The right-hand side's derivatives in the parameters and the coefficients, as matrices."""
    grid, terms = kind.grid, kind.basis.at_nodes
    (polynomials, fit), weights = grid.polynomials, grid.shocks[0]
    policy = Policy(grid, theta, coefficients)
    log_tilt, appeal = policy.log_tilt(terms), policy.appeal(kind.basis.nodes.T)
    values = policy.values(log_tilt, appeal)
    levels, nodes = log_tilt.shape

    # By the envelope theorem M moves by the mean, under the policy, of what moves its terms.
    moves = np.empty((levels, nodes, 3 + polynomials.shape[1]))
    moves[..., 0] = -grid.smoothing * (policy.keeping[:, None] + log_tilt)
    moves[..., 1:] = np.c_[-grid.inventory, -(grid.inventory**2), polynomials][:, None]
    slopes = policy.by_stock((values.tilt[..., None] * moves).reshape(levels, -1))
    in_shock = [(own @ values.tilt).reshape(*values.total.shape, 1) for own in policy.kernel_slopes]
    slopes = np.concatenate([slopes.reshape(*values.total.shape, -1), *in_shock], axis=3)
    slopes /= values.total[..., None]
    slopes[..., 0] += grid.smoothing * values.scaled_value

    chances = policy.chances(values, appeal) * weights[:, None]
    shopping = sum(
        np.einsum("kqn,kqnj->knj", chance, slopes[pack : pack + levels])
        for pack, chance in zip([0, *grid.packs], chances, strict=True)
    )
    at_home = np.einsum("q,kqnj->knj", weights, slopes[:levels])
    fitted = np.einsum("ak,wknj->wnaj", fit, np.stack([shopping, at_home]), optimize=True)
    costs, future, shock = np.split(fitted, [SIZE_EFFECTS, moves.shape[2]], axis=3)
    in_costs, in_shocks = (
        np.einsum("wbn,wnaj->baj", kind.projections, part) for part in (costs, policy.scale * shock)
    )
    in_sizes = np.einsum("bn,xan->bax", kind.projections[0], fit @ chances[1:].sum(axis=2))
    pairs = kind.projections[:, :, None] * terms
    in_future = np.tensordot(pairs, future, ([0, 3], [0, 1])).transpose(0, 2, 1, 3)
    size = coefficients.size
    in_theta = np.concatenate([in_costs, in_sizes, in_shocks], axis=2).reshape(size, -1)
    return in_theta, grid.discount * in_future.reshape(size, size)


def solve_bellman(kind: HouseholdType, theta: Array, start: Array | None = None) -> Array:
    """The coefficients by the paper's policy iteration (Section 4.2.3).

    Each round takes the best policy under the present coefficients, and finds by least squares
    those that value it. Under a fixed policy the equation is linear, with the Jacobian as its
    matrix, so a round is one linear solve. A matrix serves again while the error falls fast.
    """
    coefficients, before = np.zeros(kind.shape) if start is None else start, 0.0
    for _ in range(_POLICY_STEPS):
        gap = (bellman_map(kind, theta, coefficients) - coefficients).ravel()
        if not np.isfinite(error := np.abs(gap).max()):
            break
        is_solved = error < 1e-13 * max(1.0, np.abs(coefficients).max())
        if is_solved and not before:
            return coefficients
        if is_new := not (is_solved or error < min(before / 10, 0.01)):
            transition = bellman_jacobians(kind, theta, coefficients)[1]
            inverse = np.linalg.inv(np.eye(len(gap)) - transition)
        step, before = inverse @ gap, error
        coefficients = coefficients + step.reshape(kind.shape)
        if is_solved or (is_new and np.abs(step).max() < 1e-9):
            return np.asarray(coefficients)
    raise EquilibriumError("policy iteration did not solve block 'bellman'", "bellman")
