"""Users' models whose names, tails, zeros or padding once gave a wrong number or none."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import log_ndtr
from scipy.special import logsumexp as log_of_sum
from scipy.stats import norm

import equicon
from equicon.program import (
    Index,
    Parameter,
    Program,
    System,
    data,
    first,
    log,
    logsumexp,
    normal_cdf,
)
from equicon.solvers import optimize


def value_and_slope(write, start):
    program = Program()
    expression = write(program.parameter(Parameter("theta", start)))
    program.minimize(expression.sum())
    system = System(program)
    point = system.point(system.start())
    return system.objective(point), system.gradient(point)[0]


def test_a_restriction_may_have_the_name_of_its_parameter():
    program = Program()
    theta = program.parameter(Parameter("theta", 4.0))
    program.minimize_squares(theta - 5)
    program.require("theta", theta >= 3)
    system = System(program)
    found = optimize(system, "nfxp").x
    assert system.unpack(found)["theta"] == pytest.approx(5)
    np.testing.assert_array_equal(system.start(system.unpack(found)), found)


def test_the_padding_of_a_panel_has_finite_lags():
    unit = Index("unit", 3)
    row = Index("row", 6, within=unit, groups=[0, 0, 0, 1, 1, 2], padded=True)
    time = data([1.0, 3.0, 6.0, 2.0, 7.0, 4.0], row)
    value, slope = value_and_slope(lambda s: log(s * (time - time.previous(row)) + first(row)), 2.0)
    assert (value, slope) == pytest.approx((np.log(4 * 6 * 10), 3 / 2))


def test_the_normal_distribution_keeps_its_digits_in_the_tail():
    points = np.array([-30.0, -9.0, 0.0, 2.0])
    index = data(points, Index("row", 4))
    value, slope = value_and_slope(lambda theta: log(normal_cdf(theta * index)), 1.0)
    assert value == pytest.approx(log_ndtr(points).sum(), rel=1e-12)
    assert slope == pytest.approx(points @ np.exp(norm.logpdf(points) - log_ndtr(points)))
    assert value_and_slope(lambda theta: theta + normal_cdf(0 * theta), 1.0) == (1.5, 1.0)


def test_a_power_of_zero_has_a_slope_in_its_exponent():
    base = data([0.0, 4.0], Index("row", 2))
    assert value_and_slope(lambda theta: base**theta, 0.5) == pytest.approx((2, 2 * np.log(4)))


def test_an_inclusive_value_may_be_repeated_for_each_product():
    program, product = Program(), Index("product", 3)
    utility = program.parameter(Parameter("theta", 1.0, fixed=True)) * data([0, 1, 2], product)
    value = program.unknown("value", over=product)
    program.constrain("value", determines=value, equation=value == logsumexp(utility, product))
    program.minimize_squares(value - program.parameter(Parameter("level", 0.0)))
    system = System(program)
    found = optimize(system, "mpec")
    assert system.unpack(found.x)["level"] == pytest.approx(log_of_sum([0, 1, 2]))


def test_the_last_equality_of_a_pyomo_model_restricts_it_even_if_it_is_nonlinear():
    m = pyo.ConcreteModel()
    m.a, m.b, m.u, m.v = (pyo.Var(initialize=0.1) for _ in range(4))
    m.sum, m.gap = pyo.Constraint(expr=m.u == m.a + m.b), pyo.Constraint(expr=m.v == m.a - m.b)
    m.circle = pyo.Constraint(expr=m.u**2 + m.v**2 == 1)
    m.objective = pyo.Objective(expr=(m.u - 3) ** 2 + (m.v + 4) ** 2)
    fit = equicon.from_pyomo(m, [m.a, m.b]).estimate("nfxp")
    assert fit.converged and fit.objective == pytest.approx(16)
