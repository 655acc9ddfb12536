"""Equation (2): the likelihood of one type's sizes bought, with inventory integrated out.

The distribution of inventory is carried from week to week: weighted by the chance of the choice
that was made, moved up by the purchase, and moved down by optimal consumption. The gradient comes
from walking the same weeks backward.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from equicon.models.hendel_nevo.data.dynamics import HouseholdType, InventoryMoves
from equicon.models.hendel_nevo.equations.policy import Policy, Values
from equicon.program import Array


class Gradient(NamedTuple):
    """The log-likelihood, and what each week, on the last axis, adds to its derivatives."""

    log_likelihood: float
    theta: Array
    #: In the coefficients of W's terms in inventory, at the week's inclusive values.
    future: Array


class _Step(NamedTuple):
    values: Values
    opening: Array
    #: The chance of the choice and the shock at each opening inventory, over that of the choice.
    odds: Array
    stock: Array
    closing: Array
    #: The chance of the choice, but for the factor exp(ω + size effect).
    chance: Array


def by_visit(kind: HouseholdType, theta: Array, coefficients: Array) -> Array:
    """At each visit that counts, the log chance of its choice, given the earlier ones."""
    policy = Policy(kind.grid, theta, coefficients)
    appeal = policy.appeal(kind.inclusive)
    return _log_chances(kind, _forward(kind, policy, policy.log_tilt(kind.terms), appeal), appeal)


def likelihood_gradient(kind: HouseholdType, theta: Array, coefficients: Array) -> Gradient:
    """The sum over households, with its derivatives."""
    grid, history = kind.grid, kind.history
    policy = Policy(grid, theta, coefficients)
    log_tilt, appeal = policy.log_tilt(kind.terms), policy.appeal(kind.inclusive)
    steps = list(_forward(kind, policy, log_tilt, appeal))
    levels, weeks = log_tilt.shape
    log_likelihood = float(_log_chances(kind, steps, appeal).sum())
    # `in_x` is the log-likelihood's derivative in x.
    in_tilt, in_appeal, in_scale = np.empty_like(log_tilt), np.empty_like(appeal), np.empty(weeks)
    in_opening = np.zeros((levels, history.households))
    in_shock = np.empty((len(policy.kernel_slopes), weeks))
    for at, bought in zip(history.steps[::-1], kind.purchases[::-1], strict=True):
        values, opening, odds, stock, closing, _ = steps.pop()
        in_closing = in_opening[:, : opening.shape[1]].copy()
        for household, moved in bought.further:
            in_closing[:, household] = in_closing[moved, household]
        in_stock = policy.by_stock(in_closing * values.tilt)
        in_stock /= values.total
        in_joint = in_stock[:levels].copy()
        in_joint.put(bought.opening, in_stock.take(bought.stocked))
        in_joint += history.counted[at] - (in_closing * closing).sum(axis=0)
        in_joint *= odds
        in_opening[:, : opening.shape[1]] = in_joint.sum(axis=1)

        in_log_odds = in_joint * opening[:, None]
        in_options = in_log_odds / values.options
        in_worth = np.zeros_like(stock)
        in_worth[:levels] = in_options
        for own, pack, offer in zip(in_appeal, grid.packs, appeal[:, at], strict=True):
            in_worth[pack : pack + levels] += offer * in_options
            own[at] = -_dot(in_options, values.worth[pack : pack + levels])
        in_worth *= values.worth
        in_value = _stocked(in_log_odds, bought, len(stock))
        in_value -= in_worth
        in_scale[at] = _dot(in_value, values.scaled_value)
        in_value *= policy.scale
        in_value -= in_stock * stock
        in_value /= values.total
        in_tilt[:, at] = in_closing * closing + values.tilt * policy.by_inventory(in_value)
        for own, slopes in zip(in_shock, policy.kernel_slopes, strict=True):
            direct = _dot(slopes @ (in_closing * values.tilt), stock / values.total)
            own[at] = direct + _dot(slopes @ values.tilt, in_value)

    chosen = kind.choice == np.arange(1, len(appeal) + 1)[:, None]
    in_effects = in_appeal * appeal + chosen * history.counted
    in_keeping = in_tilt / policy.scale
    in_scale -= np.einsum("kn,kn->n", in_keeping, policy.keeping[:, None] + log_tilt)
    in_costs = -np.stack([grid.inventory, grid.inventory**2]) @ in_keeping
    in_theta = np.vstack([grid.smoothing * in_scale, in_costs, in_effects, in_shock])
    return Gradient(log_likelihood, in_theta, grid.discount * grid.polynomials[0].T @ in_keeping)


def spell_scores(kind: HouseholdType, gradient: Gradient) -> Array:
    """The derivatives in the parameters and then the coefficients, with a column for each spell."""
    weeks = kind.history.spells
    in_future = (gradient.future[:, weeks] * (weeks >= 0)).transpose(1, 2, 0)
    in_coefficients = (kind.terms[:, weeks].swapaxes(0, 1) @ in_future).reshape(len(weeks), -1)
    return np.vstack([(gradient.theta[:, weeks] * (weeks >= 0)).sum(axis=2), in_coefficients.T])


def _log_chances(kind: HouseholdType, steps: Iterable[_Step], appeal: Array) -> Array:
    chance = np.concatenate([step.chance for step in steps])
    chance *= np.where(kind.choice > 0, appeal[kind.choice - 1, np.arange(len(chance))], 1.0)
    return np.asarray(np.log(chance[kind.history.counted]))


def _forward(
    kind: HouseholdType, policy: Policy, log_tilt: Array, appeal: Array
) -> Iterator[_Step]:
    levels, weights = len(log_tilt), kind.grid.shocks[0]
    opening = np.repeat(kind.grid.initial[:, None], kind.history.households, axis=1)
    for at, bought in zip(kind.history.steps, kind.purchases, strict=True):
        values = policy.values(log_tilt[:, at], appeal[:, at])
        opening = opening[:, : at.stop - at.start]
        odds = values.worth[:levels].copy()
        odds.put(bought.opening, values.worth.take(bought.stocked))
        odds /= values.options
        chance = weights @ np.einsum("kqn,kn->qn", odds, opening)
        odds *= weights[:, None] / chance
        stock = _stocked(odds * opening[:, None], bought, len(values.total))
        closing = values.tilt * policy.by_inventory(stock / values.total)
        yield _Step(values, opening, odds, stock, closing, chance)
        opening = closing.copy()
        for household, moved in bought.further:
            opening[:, household] = np.bincount(moved, closing[:, household], levels)


def _stocked(values: Array, bought: InventoryMoves, stocks: int) -> Array:
    """Values by opening inventory, moved to the stock that the purchase makes of it."""
    moved = np.zeros((stocks, *values.shape[1:]))
    moved[: len(values)] = values
    moved.put(bought.opening, 0.0)
    moved.put(bought.stocked, values.take(bought.opening))
    return moved


def _dot(first: Array, second: Array) -> Array:
    """For each household, the sum of two arrays' products."""
    return np.asarray(np.einsum("kqn,kqn->qn", first.reshape(second.shape), second).sum(axis=0))
