"""Where a solve begins, and how it finds an equilibrium near the last one."""

import numpy as np
import pytest

from equicon.errors import EquilibriumError
from equicon.program import Parameter, Program, System, log
from equicon.solvers import Equilibrium, Monitor, optimize
from equicon.solvers.equilibrium.starts import equilibrium_near, first_equilibrium, is_far_start


def logarithm(start, **keys):
    """The equilibrium is y = exp(theta), and its equation is not finite below zero."""
    program = Program()
    theta, y = program.parameter(Parameter("theta", start, **keys)), program.unknown("y", start=1.0)
    program.constrain("y", determines=y, equation=log(y) == theta, update=y * (1 + theta - log(y)))
    program.minimize_squares(y - 2)
    return System(program)


def test_a_prediction_that_breaks_down_at_once_gives_way_to_the_declared_start():
    system = logarithm(1.0)
    equilibrium = Equilibrium(system)
    last = equilibrium.solve(system.start())
    found = equilibrium_near(equilibrium, np.array([-0.5, -0.5 * np.e]), 1e-10, last)
    np.testing.assert_allclose(found.x, [-0.5, np.exp(-0.5)])


class NearAnEdge(Equilibrium):
    """Needs ever more effort as theta falls toward zero, and has no equilibrium beyond."""

    def solve(self, x, tolerance=None, effort=1.0):
        if x[0] * effort < 0.04:
            raise EquilibriumError("the sweeps ran out")
        return super().solve(x, tolerance, effort)


def test_a_substitute_for_the_start_is_not_at_the_edge_of_existence():
    system, warnings = logarithm(-1.0, safe=2.0), []
    assert NearAnEdge(system).solve(np.array([0.2, 1.0]), effort=0.25)
    found = first_equilibrium(NearAnEdge(system), system.start(), 1e-8, warnings)
    assert found.x[0] == pytest.approx(1.1) and "began from theta = 1.1" in warnings[0]


@pytest.mark.parametrize(("shift", "is_far"), [(0.0, False), (0.01, False), (0.6, True)])
def test_a_start_beside_the_last_minimum_is_not_far(shift, is_far):
    system, monitor = logarithm(0.0), Monitor()
    x = optimize(system, "nfxp", monitor=monitor).x + np.array([shift, 0.0])
    equilibrium = Equilibrium(system, monitor=monitor)
    assert is_far_start(equilibrium, x, equilibrium.solve(x)) is is_far
