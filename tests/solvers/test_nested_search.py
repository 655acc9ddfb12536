"""The nested search, whose inner solves are only as exact as each step needs."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import equicon
from equicon.program import Parameter, Program, System, exp
from equicon.solvers import Equilibrium, optimize
from equicon.solvers.methods.nfxp import solve_nfxp


class Flattering(Equilibrium):
    """Leaves an error in proportion to its tolerance, on the side that lowers the objective."""

    def solve(self, x, tolerance=None, effort=1.0):
        x = super().solve(x, tolerance, effort).x
        return self.system.point(x + np.r_[0.0, 500 * tolerance])


@pytest.mark.parametrize("start", [0.6, 0.7, 1.0, 2.0])
def test_a_loosely_solved_point_does_not_hold_the_search_against_exact_ones(start):
    program = Program()
    theta = program.parameter(Parameter("theta", start))
    program.minimize_squares(program.define("y", exp(theta)) - 2, theta)
    system = System(program)
    found = solve_nfxp(Flattering(system), system.start())
    assert found.converged
    expected = minimize_scalar(lambda t: (np.exp(t) - 2) ** 2 + t**2, tol=1e-12).x
    assert found.x[0] == pytest.approx(expected, abs=1e-6)


def test_the_papers_algorithm_is_exact_enough_to_converge():
    model = equicon.from_spec("blp", simulation={"seed": 1, "markets": 30}, nodes=5)
    paper, nested = model.estimate("paper"), model.estimate("nfxp", starts=1)
    assert paper.converged
    np.testing.assert_allclose(paper.params, nested.params, rtol=1e-4)


def test_a_simplex_that_collapses_on_a_bound_starts_afresh():
    program = Program()
    a = program.parameter(Parameter("a", 0.0, upper=1.05))
    b = program.parameter(Parameter("b", 8.0))
    program.minimize(program.define("cost", (1 - a) ** 2 + 10 * (b - 3 * a) ** 2))
    found = optimize(System(program), "paper")
    assert found.converged
    np.testing.assert_allclose(found.x[:2], [1, 3], atol=1e-4)
