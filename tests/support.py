"""Checks that the tests of several models share."""

import subprocess
import sys

import numpy as np
from scipy.sparse import coo_array

from equicon.parallel.serialization import perform
from equicon.program import System
from equicon.solvers import Equilibrium
from equicon.solvers.ipopt.nlp import Nlp


def equicon_command(*arguments, **options):
    """Run the command line as a user does."""
    command = [sys.executable, "-m", "equicon", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def performed_here(job, tasks, jobs):
    """A stand-in for `on_processes`, which saves each worker's second of imports."""
    return ((task, perform(job, task)) for task in tasks)


def assert_derivatives_match_finite_differences(program, seed=0, noise=1e-3):
    """IPOPT's gradient, Jacobian and Hessian, along random directions off the equilibrium."""
    system, random = System(program), np.random.default_rng(seed)
    equilibrium = Equilibrium(system)
    point = equilibrium.solve(system.start(), 1e-6)
    nlp = Nlp(equilibrium, point)
    z = point.x[nlp.kept]
    z = z + noise * np.abs(z) * random.standard_normal(nlp.size)
    multipliers = random.standard_normal(nlp.rows)

    def matrix(pattern, values, rows):
        return coo_array((values, (pattern.rows, pattern.columns)), (rows, nlp.size)).tocsr()

    def jacobian(z):
        return matrix(nlp.jacobian_pattern, nlp.jacobian(z), nlp.rows)

    def lagrangian_gradient(z):
        return 0.7 * nlp.gradient(z) + multipliers @ jacobian(z)

    lower = matrix(nlp.hessian_pattern, nlp.hessian(z, multipliers, 0.7), nlp.size)
    hessian_times = nlp.linearize(z).hessian(multipliers, 0.7)
    for _ in range(2):
        moves = np.zeros((1, system.size))
        move = moves[0, nlp.kept] = random.standard_normal(nlp.size) * np.clip(np.abs(z), 1e-3, 1.0)
        for function, exact in (
            (nlp.objective, nlp.gradient(z) @ move),
            (nlp.constraints, jacobian(z) @ move),
            (lagrangian_gradient, lower @ move + move @ lower - lower.diagonal() * move),
            (lagrangian_gradient, hessian_times(moves)[0, nlp.kept]),
        ):
            slope = (function(z + 1e-6 * move) - function(z - 1e-6 * move)) / 2e-6
            np.testing.assert_allclose(exact, slope, rtol=1e-5, atol=1e-6 * np.abs(slope).max())


def assert_recovers_truth(fit, truth, std_errors=3.5):
    """Every estimate that has a standard error lies within so many of them of the truth."""
    assert fit.converged, fit.status
    params = fit.params.dropna()
    assert len(params), "no parameter has a standard error"
    misses = (params["estimate"] - [truth[name] for name in params.index]) / params["std_error"]
    assert misses.abs().max() < std_errors, misses
