"""A program that is cut into parts, or run on threads, gives the numbers of the whole one."""

import numpy as np
import pytest

import equicon
from equicon.errors import EquilibriumError
from equicon.program import (
    Index,
    Parameter,
    Program,
    System,
    data,
    exp,
    footprint,
    log,
    parts,
    threads,
)
from equicon.solvers import Equilibrium, optimize
from equicon.solvers.linear import jacobian
from equicon.solvers.optimality.secant import SecantHessian

RULE = {"linear": "1 + x1 + x2", "integration": "gauss-hermite", "nodes": 4, "steps": 1}
STATIC = {"simulation": {"markets": 9, "products": 7}, "random": "0 + x1 + prices", **RULE}
BUYERS = {"mean": "x1", "given": "inside", "value": 1.0, "observations": 500}


def unbalanced():
    """Markets of several sizes, with their rows in no order."""
    model = equicon.BLP(**STATIC)
    frame = model.tables["products"].frame.sample(frac=0.8, random_state=0)
    return model.on_same_data(products=frame)


def regions():
    sizes = {"periods": 10, "products": 6, "regions": 2}
    return equicon.from_spec("camcorders", draws=4, simulation=sizes)


MODELS = {
    "unbalanced": unbalanced,
    "nests": lambda: equicon.BLP(**STATIC, nests="segment"),
    "supply": lambda: equicon.BLP(**STATIC, costs="1 + x1 + w"),
    "micro": lambda: equicon.BLP(**STATIC, micro_moments=[BUYERS]),
    "regions": regions,
}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "CELLS", 300)
    monkeypatch.setattr(parts, "ELEMENTS", 1)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("name", MODELS)
def test_the_parts_have_the_derivatives_of_the_whole(monkeypatch, name):
    program, found = MODELS[name]().program(), []
    for divisible in (True, False):
        system, random = System(program, divisible=divisible), np.random.default_rng(0)
        assert (len(system.parts) > 1) == divisible
        # The Hessian has one route for small arrays and one for large, so each side takes one.
        monkeypatch.setattr(jacobian, "_PAIR", 0 if divisible else np.inf)
        equilibrium = Equilibrium(system)
        x = equilibrium.solve(system.start()).x
        point = system.point(x * (1 + 1e-4 * random.standard_normal(system.size)))
        linear, moves = equilibrium.linearize(point), random.standard_normal((2, system.size))
        rows = moves[:, system.offset :]
        found.append(
            [
                *(x, system.constraints(point), linear.tangents(), linear.solve(rows)),
                *(linear.solve_transposed(moves), linear.transposed_times(rows[0])),
                *(linear.hessian(rows[0], 0.7)(moves), linear.curvature(rows[0], moves)),
            ]
        )
    for divided, whole in zip(*found, strict=True):
        np.testing.assert_allclose(divided, whole, atol=1e-6 * np.abs(whole).max())


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_neither_parts_nor_threads_nor_room_change_an_estimate(request, monkeypatch, method):
    model = unbalanced()
    whole, fits = model.estimate(method), []
    request.getfixturevalue("small_parts")
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        fits.append(model.estimate(method))
    np.testing.assert_array_equal(fits[0].params, fits[1].params)
    monkeypatch.setattr(footprint, "ROOM", 0)
    for fit in (fits[0], model.estimate(method)):
        assert fit.converged
        np.testing.assert_allclose(fit.params, whole.params, rtol=1e-6)


def test_secant_hessians_lead_to_the_same_estimate_and_leave_it_an_exact_one(request, monkeypatch):
    keys = STATIC | {"simulation": {"markets": 12, "products": 8, "xi_sd": 0.6}}
    model, counts = equicon.BLP(**keys, start={"sigma[x1]": 4.0, "sigma[prices]": 1.5}), []
    at = SecantHessian.at
    whole = model.estimate("nfxp")
    request.getfixturevalue("small_parts")

    def counted(self, here):
        hessian = at(self, here)
        counts.append(np.allclose(hessian, here.hessian, rtol=1e-12))
        return hessian

    monkeypatch.setattr(SecantHessian, "at", counted)
    fit = model.estimate("nfxp")
    assert fit.converged and not all(counts)
    np.testing.assert_allclose(fit.params, whole.params, rtol=1e-5)
    np.testing.assert_allclose(fit.hessian_eigenvalues, whole.hessian_eigenvalues, rtol=1e-5)


def chain(lagged):
    """A fixed point in each market, which reads its own y or that of the market before."""
    market, draw, program = Index("market", list("abcdef")), Index("draw", 200), Program()
    theta, y = program.parameter(Parameter("theta", 1.0)), program.unknown("y", over=market)
    mean = exp(data(np.linspace(-1, 0, 200), draw) * (y.previous(market) if lagged else y))
    equation = y == log(theta + data([1, 2, 3, 4, 5, 0], market)) + mean.mean(draw) / 2
    program.constrain("y", determines=y, equation=equation)
    program.minimize_squares(y - 2)
    return System(program)


@pytest.mark.usefixtures("small_parts")
def test_a_users_model_is_cut_only_if_its_markets_are_separate():
    assert not chain(lagged=True).parts
    system = chain(lagged=False)
    assert len(system.parts) > 1
    ends = [optimize(system, method).x for method in ("mpec", "nfxp")]
    np.testing.assert_allclose(*ends, rtol=1e-6)
    with pytest.raises(EquilibriumError, match="not finite for y at market f"):
        Equilibrium(system).solve(system.start({"theta": np.array(-0.5)}))


@pytest.mark.parametrize("count", [1, 2, 5])
def test_large_arrays_are_the_same_on_any_count_of_threads(monkeypatch, count):
    monkeypatch.setattr(threads, "thread_count", lambda: count)
    a, b = (np.random.default_rng(0).random(s) for s in ((1, 7, 300, 200), (1, 1, 200, 3)))
    for function, operands in ((np.matmul, (a, b)), (np.add, (a, b[..., 0])), (np.exp, (a,))):
        np.testing.assert_array_equal(threads.in_shares(function, *operands), function(*operands))


def test_the_environment_limits_the_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count() == 1
