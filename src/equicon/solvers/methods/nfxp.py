"""The nested fixed point: a trust-region search over the parameters, with exact derivatives.

Gauss-Newton steps lead while the objective or their length falls fast, and Newton steps finish.
Each inner solve starts from the first-order prediction of its answer and is only as exact as the
step needs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.point import Point
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.equilibrium.starts import (
    Edge,
    equilibrium_near,
    first_equilibrium,
    is_far_start,
)
from equicon.solvers.optimality.reduced_gradient import ReducedGradient
from equicon.solvers.optimality.solution import Solution, conclude
from equicon.solvers.optimality.trust_region import bounded_step, convexified

_LOOSEST, _NEARLY_EXACT = 1e-4, 1e-8
# A point that was solved this many times less exactly than a trial is no fair rival to it, nor is
# any loosely solved point to a trial of full accuracy.
_STALE = 100
# A step this short, in the parameters' units, ends the search.
_SHORTEST = 1e-7
# A large program takes a last step of this length and gain along the tangents, with no new solve.
_LAST_LENGTH, _LAST_GAIN = 1e-5, 1e-9
# A program with parts keeps its Hessian over a step this short, and then for as long as each step
# is at most the second share of the one before.
_CLOSE, _SHRINKING = 2e-2, 0.25


def solve_nfxp(equilibrium: Equilibrium, x: Array) -> Solution:
    """Minimise the objective, solving the equilibrium at every trial."""
    system, monitor, settings = equilibrium.system, equilibrium.monitor, equilibrium.profile.nfxp
    tightest = settings.inner_tolerance
    accuracy = max(_LOOSEST, tightest)
    warnings: list[str] = []
    equilibrium.tangent_accuracy = _tangent_accuracy(equilibrium, accuracy)
    point = first_equilibrium(equilibrium, x, accuracy, warnings)
    here = _derivatives(equilibrium, point, accuracy)
    radius, falling_fast, iterations = 1.0, is_far_start(equilibrium, x, point), 0
    # In a large program, a first step that is short for the radius earns another cheap one.
    last_length = radius * system.is_large
    kept: Array | None = None
    edge = Edge()
    limit: str | None = "iterations"
    monitor.record("search", system, point.x, here.objective, system.violations(point))
    while iterations < settings.max_iterations:
        theta = here.point.x[system.free]
        room = system.lower - theta, system.upper - theta
        hessian = here.gauss_newton if falling_fast else kept
        if is_newton := hessian is None:
            hessian = _curvature(here, *room)
        step = bounded_step(here.gradient, hessian, radius, *room)
        length = float(np.linalg.norm(step))
        promised = -float(here.gradient @ step + step @ hessian @ step / 2)
        serves = is_newton or (kept is not None and length < _SHRINKING * last_length)
        level = max(1.0, abs(here.objective))
        finished = length < _SHORTEST or abs(promised) < 1e-16 * level
        if system.is_large and length < _LAST_LENGTH and abs(promised) < _LAST_GAIN * level:
            finished = finished or (accuracy <= tightest and here.is_stationary)
        if finished and accuracy <= tightest:
            limit = None
            break
        iterations += 1
        wanted = min(_LOOSEST, 1e-3 * length**2, 1e-3 * abs(promised) / level)
        # Only a solve of full accuracy can be the last, so one that is near it goes all the way.
        wanted = wanted if wanted > max(tightest, _NEARLY_EXACT * system.is_large) else tightest
        equilibrium.tangent_accuracy = _tangent_accuracy(equilibrium, wanted)
        guess = here.point.x + step @ here.tangents
        guess[system.free] = np.clip(theta + step, system.lower, system.upper)
        here.linearization.release()
        trial = equilibrium_near(equilibrium, guess, wanted, here.point)
        if edge.stops(trial, length):
            return Solution(system, here.point.x, False, edge.STATUS, iterations, warnings=warnings)
        gained = -np.inf if trial is None else here.objective - system.objective(trial)
        # A gain below the error of the inner solves cannot be measured, so it is taken on trust.
        unmeasurable = max(abs(promised), abs(gained)) < 10 * max(accuracy, 1e-11) * level
        ratio = 1.0 if unmeasurable else gained / promised if promised > 0 else -1.0
        if trial is not None and ratio > 1e-3:
            try:
                there = _derivatives(equilibrium, trial, wanted)
            except EquilibriumError:
                ratio = -1.0
            else:
                shrinking = falling_fast and length < 0.1 * last_length
                falling_fast = shrinking or gained > 0.2 * abs(here.objective)
                here, accuracy, last_length = there, wanted, length
                monitor.record("search", system, trial.x, here.objective, system.violations(trial))
        elif (
            # The present objective may owe its lead to a looser solve than the trial's.
            trial is not None
            and accuracy > (_STALE * wanted if wanted > tightest else tightest)
            and (again := equilibrium_near(equilibrium, here.point.x, wanted)) is not None
        ):
            here, accuracy = _derivatives(equilibrium, again, wanted), wanted
            kept = None
            continue
        is_close = length < _CLOSE and 0.5 < ratio < 1.5
        kept = hessian if system.parts and is_close and serves else None
        if not ratio > 0.25:
            # A Gauss-Newton step that went uphill has missed the residuals' own curvature.
            falling_fast &= trial is None or ratio > 0
            radius = length / 3
            if finished:
                limit = None
                break
        elif ratio > 0.7 and length > 0.9 * radius:
            radius *= 2.5
    exact = here if accuracy <= tightest else None
    found = replace(conclude(equilibrium, here.point, iterations, limit, exact), warnings=warnings)
    return _after_last_step(found, here) if found.converged and system.is_large and exact else found


def _after_last_step(found: Solution, here: ReducedGradient) -> Solution:
    system, theta = found.system, found.x[found.system.free]
    if not len(theta):
        return found
    room = system.lower - theta, system.upper - theta
    step = bounded_step(here.gradient, here.hessian, _LAST_LENGTH, *room)
    if np.linalg.norm(step) < _SHORTEST:
        return found
    return found.nudged_to(np.clip(theta + step, system.lower, system.upper))


def _curvature(here: ReducedGradient, lower: Array, upper: Array) -> Array:
    if here.system.has_static_parts and here.gauss_newton is not None:
        return convexified(here.gradient, here.hessian, here.gauss_newton, lower, upper)
    return here.hessian


def _tangent_accuracy(equilibrium: Equilibrium, accuracy: float) -> float:
    is_last = accuracy <= equilibrium.profile.nfxp.inner_tolerance
    return 10 * equilibrium.profile.linear.tolerance if is_last else 3 * accuracy**0.5


def _derivatives(equilibrium: Equilibrium, point: Point, accuracy: float) -> ReducedGradient:
    tolerance = max(equilibrium.profile.linear.tolerance, min(1e-3, 100 * accuracy))
    reduced = ReducedGradient(equilibrium.linearize(point), point, tolerance)
    if not np.isfinite(reduced.gradient).all():
        raise EquilibriumError("the objective's gradient is not finite")
    return reduced
