"""Rust's own algorithm: contractions and then Newton-Kantorovich steps, inside BHHH and BFGS."""

from __future__ import annotations

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.point import Point
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.equilibrium.sweeps import Sweeper
from equicon.solvers.optimality.reduced_gradient import ReducedGradient
from equicon.solvers.optimality.solution import Solution, conclude
from equicon.solvers.optimality.trust_region import bounded_step

_MOST_CONTRACTIONS = 20
# Once the errors fall at a rate this steady, further contractions gain little.
_STEADY = 1e-3
# BHHH hands over to BFGS when a step promises less than this gain in the log-likelihood.
_NEAR = 0.1
# No step moves the parameters further than this, in their own units.
_LONGEST = 4.0


def solve_polyalgorithm(equilibrium: Equilibrium, x: Array) -> Solution:
    """Maximise a likelihood by steps that are halved until they gain."""
    system, monitor, settings = equilibrium.system, equilibrium.monitor, equilibrium.profile.paper
    here = _derivatives(equilibrium, _fixed_point(equilibrium, x))
    curvature, near, iterations = _outer_product(here), False, 0
    limit: str | None = "iterations"
    while iterations < equilibrium.profile.nfxp.max_iterations:
        point, theta = here.point, here.point.x[system.free]
        monitor.record(
            "BFGS" if near else "BHHH", system, point.x, here.objective, system.violations(point)
        )
        room = system.lower - theta, system.upper - theta
        step = bounded_step(here.gradient, curvature, _LONGEST, *room)
        there = None
        while there is None and np.linalg.norm(step) > settings.outer_tolerance / 10:
            there, step = _trial(equilibrium, here, step), step / 2
        if there is None:
            limit = None
            break
        iterations += 1
        moved, change = there.point.x[system.free] - theta, there.gradient - here.gradient
        near = near or -here.gradient @ moved < _NEAR
        if not near:
            curvature = _outer_product(there)
        elif moved @ change > 0:
            bent = curvature @ moved
            curvature = curvature - np.outer(bent, bent) / (moved @ bent)
            curvature += np.outer(change, change) / (moved @ change)
        here = there
    return conclude(equilibrium, here.point, iterations, limit)


def _trial(equilibrium: Equilibrium, here: ReducedGradient, step: Array) -> ReducedGradient | None:
    system, guess = equilibrium.system, here.point.x.copy()
    guess[system.free] += step
    try:
        point = _fixed_point(equilibrium, guess)
        rounding = 1e-14 * abs(here.objective)
        if system.objective(point) < here.objective + 1e-4 * here.gradient @ step + rounding:
            return _derivatives(equilibrium, point)
    except EquilibriumError:
        pass
    return None


def _fixed_point(equilibrium: Equilibrium, x: Array) -> Point:
    tolerance = equilibrium.profile.paper.inner_tolerance
    system = equilibrium.system
    sweeper = Sweeper(equilibrium.structure, system.blocks, system.point(x), plain=True)
    error, rate = sweeper.sweep(), np.inf
    for _ in range(_MOST_CONTRACTIONS - 1):
        if error <= tolerance:
            break
        before, rate = rate, sweeper.sweep() / error
        error = sweeper.error
        if abs(rate - before) < _STEADY:
            break
    return equilibrium.solve(sweeper.point.x, tolerance)


def _derivatives(equilibrium: Equilibrium, point: Point) -> ReducedGradient:
    return ReducedGradient(equilibrium.linearize(point), point)


def _outer_product(here: ReducedGradient) -> Array:
    rows = here.system.scores(here.point.x, here.tangents)
    return np.asarray(rows.T @ rows)
