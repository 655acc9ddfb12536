"""Solves with the equilibrium's Jacobian, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array

import equicon
from equicon.errors import EquilibriumError
from equicon.program import Index, Program, System, data
from equicon.solvers import Equilibrium, load_profile
from equicon.solvers.ipopt.nlp import Nlp
from equicon.solvers.linear.krylov import Inverse, KrylovSpace
from equicon.solvers.optimality.trust_region import bounded_step, convexified

SMALL = {
    "blp": {"nodes": 2, "simulation": {"markets": 12, "products": 6}},
    "camcorders": {"draws": 3, "value_nodes": 5, "simulation": {"periods": 8, "products": 6}},
}


@pytest.mark.parametrize("method", ["auto", "direct", "gmres"])
@pytest.mark.parametrize("spec", SMALL)
def test_solves_match_the_dense_jacobian(spec, method):
    system = System(equicon.from_spec(spec, **SMALL[spec]).program())
    equilibrium = Equilibrium(system, load_profile({"linear": {"method": method}}))
    point = equilibrium.solve(system.start())
    nlp = Nlp(equilibrium, point)
    where = nlp.jacobian_pattern.rows, nlp.jacobian_pattern.columns
    jacobian = coo_array((nlp.jacobian(point.x[nlp.kept]), where)).toarray()
    square, linear = jacobian[:, len(system.free) :], nlp.linearization
    rhs = np.random.default_rng(0).standard_normal((2, system.size))
    unknowns = rhs[:, system.offset :]
    for found, expected in (
        (linear.solve(unknowns)[:, system.offset :] @ square.T, unknowns),
        (linear.solve_transposed(rhs) @ square, unknowns),
        (linear.tangents()[:, nlp.kept] @ jacobian.T, 0),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_recursion_over_an_outer_index_is_solved_exactly(seed):
    random, program = np.random.default_rng(seed), Program()
    step, lane = Index("step", 9), Index("lane", 4)
    own, lag = random.uniform(1, 2, (2, 9, 4))
    # Where a step does not read the one before, a new chain begins.
    lag *= np.r_[0, random.random(8) < 0.7][:, None]
    y = program.unknown("y", over=(step, lane))
    equation = data(own, (step, lane)) * y == 1 + data(lag, (step, lane)) * y.previous(step)
    program.constrain("y", determines=y, equation=equation)
    system, rhs = System(program), random.standard_normal((2, 36))
    linear = Equilibrium(system).linearize(system.point(system.start()))
    matrix = np.diag(own.ravel()) - np.diag(lag.ravel()[4:], -4)
    np.testing.assert_allclose(linear.solve(rhs) @ matrix.T, rhs, atol=1e-12)
    np.testing.assert_allclose(linear.solve_transposed(rhs) @ matrix, rhs, atol=1e-12)


@pytest.mark.parametrize("sizes", [[90, 45, 70, 1, 3, 60], [3, 2, 120, 50, 5], [41] * 8, [300]])
def test_independent_groups_of_equations_are_solved_exactly(sizes):
    groups, program = np.repeat(np.arange(len(sizes)), sizes), Program()
    random, group = np.random.default_rng(0), Index("group", len(sizes))
    member = Index("member", len(groups), within=group, groups=groups)
    own, left, right = random.uniform(-2, 2, (3, len(groups)))
    y = program.unknown("y", over=member)
    equation = data(own, member) * y == 1 + data(left, member) * (data(right, member) * y).sum(
        member
    )
    program.constrain("y", determines=y, equation=equation)
    system, rhs = System(program), random.standard_normal((2, len(groups)))
    linear = Equilibrium(system).linearize(system.point(system.start()))
    matrix = np.diag(own) - np.outer(left, right) * (groups[:, None] == groups)
    np.testing.assert_allclose(linear.solve(rhs) @ matrix.T, rhs, atol=1e-9)
    np.testing.assert_allclose(linear.solve_transposed(rhs) @ matrix, rhs, atol=1e-9)


def test_a_block_that_the_loop_does_not_read_is_solved_to_the_tolerance_too():
    program = Program()
    fed_back, side = program.unknown("fed_back"), program.unknown("side", start=1.3)
    program.constrain("side", determines=side, equation=side**3 + side == 2 + fed_back)
    program.constrain("fed_back", determines=fed_back, equation=fed_back == data(0.02))
    system = System(program)
    point = Equilibrium(system).solve(system.start(), 1e-12)
    assert max(system.violations(point).values()) < 1e-11


def test_what_gmres_learns_shortens_later_solves():
    random, inverse, size = np.random.default_rng(0), Inverse(), 300
    slow = np.linalg.qr(random.standard_normal((size, 12)))[0]
    base = np.eye(size) - slow * np.linspace(0.5, 0.99, 12) @ slow.T
    counts = []
    for turn in range(30):
        matrix = base + 2e-4 * random.standard_normal((size, size))
        matrix, calls = (matrix.T if turn % 2 else matrix), []

        def operator(rows, matrix=matrix, calls=calls):
            calls.append(len(rows))
            return rows @ matrix.T, rows

        rhs = random.standard_normal((1, size))
        space, solution = KrylovSpace(size, inverse, bool(turn % 2)), np.zeros_like(rhs)
        assert space.solve(operator, rhs, 1e-10, 100, solution)
        np.testing.assert_allclose(solution @ matrix.T, rhs, atol=1e-8)
        counts.append(sum(calls))
    assert max(counts[-10:]) < 0.6 * counts[0]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), radius=st.floats(1e-3, 1e2))
def test_a_step_keeps_to_its_limits_and_lowers_the_model(seed, radius):
    random = np.random.default_rng(seed)
    gradient, half = random.standard_normal(4), random.standard_normal((4, 4))
    lower, upper = -random.exponential(size=4), random.exponential(size=4)
    step = bounded_step(gradient, half + half.T, radius, lower, upper)
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    assert (step >= lower - 1e-12).all() and (step <= upper + 1e-12).all()
    assert gradient @ step + step @ half @ step < 0


def test_a_step_is_found_or_refused_however_large_the_slope():
    hessian, room = np.diag([1e160, 1.0]), np.full(2, np.inf)
    with np.errstate(all="ignore"):
        step = bounded_step(np.array([0.0, 1e150]), hessian, 1e-30, -room, room)
        np.testing.assert_allclose(step, [0, -1e-30], rtol=1e-2)
        for slope in (1e200, np.inf, np.nan):
            with pytest.raises(EquilibriumError, match="not finite"):
                bounded_step(np.array([slope, 1.0]), hessian, 1, -room, room)


def test_a_saddle_is_left_only_once_the_other_directions_are_at_rest():
    hessian, room = np.diag([2.0, -1.0]), np.full(2, np.inf)
    np.testing.assert_allclose(
        bounded_step(np.array([1, 1e-9]), hessian, 1, -room, room), [-0.5, 0]
    )
    np.testing.assert_allclose(bounded_step(np.zeros(2), hessian, 1, -room, room), [0, 1])


def test_downward_curvature_is_left_out_unless_the_point_may_be_a_saddle():
    gauss_newton, hessian, room = np.diag([2.0, 1.0]), np.diag([5.0, -1.0]), np.full(2, np.inf)

    def model(gradient, hessian=hessian, lower=-room):
        return convexified(np.array(gradient), hessian, gauss_newton, lower, room)

    np.testing.assert_allclose(model([1.0, 1.0]), np.diag([5.0, 1.0]))
    assert model([1e-3, 0.0]) is hessian
    # A parameter that is pressed against a bound may curve as it likes.
    assert model([1.0, 1.0], lower=np.array([-np.inf, 0.0])) is hessian
    np.testing.assert_allclose(model([1.0, 1.0], gauss_newton / 2), gauss_newton / 2)
