"""A program that is cut into parts, or run on threads, gives the numbers of the whole one."""

import gc
import weakref
from threading import Barrier

import numpy as np
import pytest

import equicon
from equicon.errors import EquilibriumError
from equicon.estimation.run import Run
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
from equicon.program.system import Part
from equicon.solvers import Equilibrium, Monitor, Profile, Solution, optimize
from equicon.solvers.ipopt.drivers import Driver
from equicon.solvers.linear import jacobian
from equicon.solvers.linear.markets import MarketFactorizer

RULE = {"linear": "1 + x1 + x2", "integration": "gauss-hermite", "nodes": 4, "steps": 1}
STATIC = {"simulation": {"markets": 9, "products": 7}, "random": "0 + x1 + prices", **RULE}
BUYERS = {"mean": "x1", "given": "inside", "value": 1.0, "observations": 500}


def unbalanced(**keys):
    """Markets of several sizes, with their rows in no order."""
    model = equicon.BLP(**STATIC, **keys)
    frame = model.tables["products"].frame.sample(frac=0.8, random_state=0)
    return model.on_same_data(products=frame)


def regions():
    sizes = {"periods": 10, "products": 6, "regions": 2}
    return equicon.from_spec("camcorders", draws=4, simulation=sizes)


MODELS = {
    "unbalanced": unbalanced,
    "nests": lambda: unbalanced(nests="segment"),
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
                linear.hessian(rows[0], 0.7)(moves),
                linear.hessian_between(rows[0], moves),
                linear.reduced_hessian(moves[0], moves, 1e-9),
            ]
        )
    for divided, whole in zip(*found, strict=True):
        np.testing.assert_allclose(divided, whole, atol=1e-6 * np.abs(whole).max())


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("name", MODELS)
def test_a_large_expression_is_evaluated_by_parts_with_the_values_of_the_whole(name):
    program = MODELS[name]().program()
    divided, whole = (System(program, divisible=divisible) for divisible in (True, False))
    x, shares = Equilibrium(whole).solve(whole.start()).x, program.outputs["shares"]
    product = program.index("product")
    by_market = log((shares**2).sum(product))
    for expression in (shares, by_market, exp(by_market.sum(product.within) / 100)):
        assert parts.left_to_parts(program, parts.division_of(program), expression)
        np.testing.assert_allclose(divided.evaluate(expression, x), whole.evaluate(expression, x))


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.usefixtures("small_parts")
def test_a_solve_frees_its_parts_without_the_garbage_collector(monkeypatch, method):
    made, make = weakref.WeakSet(), Part.__init__
    monkeypatch.setattr(Part, "__init__", lambda part, *a: made.add(part) or make(part, *a))
    model = MODELS["nests"]()
    gc.disable()
    try:
        fit = model.estimate(method, starts=1, progress=False)
        assert fit.converged
        assert not made
    finally:
        gc.enable()


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("seed", range(5))
def test_small_markets_are_not_padded_to_the_size_of_a_few_large_ones(seed):
    random = np.random.default_rng(seed)
    sizes = random.permutation([*random.integers(50, 60, 3), *random.integers(4, 7, 40)])
    market, consumer = Index("market", len(sizes)), Index("consumer", 10)
    groups = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    product, program = (
        Index("product", len(groups), within=market, groups=groups, padded=True),
        Program(),
    )
    tastes, levels = random.standard_normal(10), random.standard_normal(len(groups))
    delta = program.unknown("delta", over=product)
    total = exp(delta + data(tastes, consumer)).sum(consumer)
    program.constrain("levels", determines=delta, equation=log(total) == data(levels, product))
    system = System(program)
    assert sum(part.system.graph.largest for part in system.parts) < 1.3 * 10 * sizes.sum()
    found = Equilibrium(system).solve(system.start()).x
    np.testing.assert_allclose(found, levels - np.log(np.exp(tastes).sum()), atol=1e-9)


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


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_from_afar_parts_lead_to_the_same_estimate_and_hessian(request, monkeypatch, method):
    keys = STATIC | {"simulation": {"markets": 12, "products": 8, "xi_sd": 0.6}}
    model = equicon.BLP(**keys, start={"sigma[x1]": 4.0, "sigma[prices]": 1.5})
    whole = model.estimate(method)
    request.getfixturevalue("small_parts")
    monkeypatch.setattr(System, "is_large", True)
    fit = model.estimate(method)
    assert fit.converged
    np.testing.assert_allclose(fit.params, whole.params, rtol=1e-5)
    np.testing.assert_allclose(fit.hessian_eigenvalues, whole.hessian_eigenvalues, rtol=1e-5)


@pytest.mark.usefixtures("small_parts")
def test_mpec_on_parts_holds_the_inclusive_values_but_leaves_the_shares_to_ipopt(monkeypatch):
    monkeypatch.setattr(System, "is_large", True)
    steps = equicon.BLP(**STATIC).estimate("mpec", starts=1).history[1:]
    assert max(step.violations["inclusive_value"] for step in steps) < 1e-12
    assert max(step.violations["shares"] for step in steps) > 1e-3


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_the_steps_of_gmm_share_their_parts(request, monkeypatch, method):
    model = equicon.BLP(**STATIC | {"steps": 2}, initial_update=True, micro_moments=[BUYERS])
    whole = model.estimate(method, starts=1)
    request.getfixturevalue("small_parts")
    count, made, make = len(System(model.program()).parts), [], Part.__init__
    monkeypatch.setattr(Part, "__init__", lambda *given: made.append(make(*given)))
    np.testing.assert_allclose(model.estimate(method, starts=1).params, whole.params, rtol=1e-5)
    assert len(made) == count > 1


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.parametrize("name", MODELS)
def test_a_large_program_ends_sooner_at_the_same_estimate(request, monkeypatch, name, method):
    model = MODELS[name]()
    whole = model.estimate(method, starts=1)
    request.getfixturevalue("small_parts")
    monkeypatch.setattr(System, "is_large", True)
    fit = model.estimate(method, starts=1)
    assert fit.converged and fit.iterations <= whole.iterations + 1
    gaps = (fit.params - whole.params).abs().div(whole.params["std_error"], axis=0)
    assert gaps.max().max() < 1e-4


@pytest.mark.parametrize("divided", [False, True])
@pytest.mark.parametrize("margin", [0.1, 1e-3])
def test_a_large_program_ends_on_a_bound_that_binds(request, monkeypatch, margin, divided):
    limit = equicon.BLP(**STATIC).estimate().params["estimate"]["sigma[x1]"] - margin
    model = equicon.BLP(**STATIC, bounds={"sigma[x1]": [0, limit]})
    if divided:
        request.getfixturevalue("small_parts")
    monkeypatch.setattr(System, "is_large", True)
    fit = model.estimate("mpec")
    assert fit.converged and not fit.stages
    assert fit.params["estimate"]["sigma[x1]"] == pytest.approx(limit, abs=1e-12)


def test_ipopt_decides_when_to_stop_if_the_user_sets_its_options(monkeypatch):
    model, run, ends = equicon.BLP(**STATIC), Driver.run, []
    monkeypatch.setattr(System, "is_large", True)
    monkeypatch.setattr(Driver, "run", lambda *a: ends.append(run(*a)) or ends[-1])
    for options, by_ipopt in (({}, False), ({"max_iter": 100}, True)):
        assert model.estimate(starts=1, solver={"ipopt": options}).converged
        assert ends[-1][1] == by_ipopt


@pytest.mark.usefixtures("small_parts")
def test_a_short_newton_step_and_the_tangents_share_one_factorisation(monkeypatch):
    system, factorize, calls = System(unbalanced().program()), MarketFactorizer.__call__, []
    equilibrium = Equilibrium(system)
    point = equilibrium.solve(system.start())
    exact, x = equilibrium.linearize(point).tangents(), point.x.copy()
    x[system.offset :] += 1e-7
    monkeypatch.setattr(MarketFactorizer, "__call__", lambda *a: calls.append(1) or factorize(*a))
    equilibrium.tangent_accuracy = 1e-6
    shared = equilibrium.linearize(equilibrium.solve(x)).tangents()
    assert len(calls) == len(system.parts)
    np.testing.assert_allclose(shared, exact, atol=1e-6 * np.abs(exact).max())


def test_two_threads_can_compute_a_cached_property_of_two_objects_at_once(monkeypatch):
    class Meeting:
        barrier = Barrier(2)

        @threads.cached
        def place(self):
            return self.barrier.wait(timeout=30)

    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    meetings = [Meeting(), Meeting()]
    places = threads.each(lambda meeting: meeting.place, meetings)
    assert sorted(places) == [0, 1] and [meeting.place for meeting in meetings] == places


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


@pytest.mark.usefixtures("small_parts")
def test_a_finished_solve_keeps_no_points_of_its_parts():
    model = MODELS["nests"]()
    run = Run("mpec", Profile(), Monitor(), lambda *_: model.program())
    solution = run.solve(system := run.system(model._data))
    assert solution.converged and all(part.keeps for part in system.parts)
    assert system.parts and not any(part.derived or part._last for part in system.parts)


def test_a_last_step_along_the_tangents_ends_where_further_solves_do(monkeypatch):
    model = equicon.from_spec("blp", nodes=3, steps=1, simulation={"markets": 10, "seed": 3})
    exact, nudges = model.estimate("nfxp", starts=1), []
    nudged_to = Solution.nudged_to

    def noted(solution, theta):
        nudges.append(np.abs(theta - solution.x[solution.system.free]).max())
        return nudged_to(solution, theta)

    monkeypatch.setattr(System, "is_large", True)
    monkeypatch.setattr(Solution, "nudged_to", noted)
    fit = model.estimate("nfxp", starts=1)
    assert 1e-7 < max(nudges) < 1e-5 and fit.iterations < exact.iterations
    np.testing.assert_allclose(fit.params["estimate"], exact.params["estimate"], atol=3e-8)
    np.testing.assert_allclose(fit.params["std_error"], exact.params["std_error"], rtol=1e-5)
    system = System(model.program())
    assert fit.violations["shares"] == pytest.approx(
        system.violations(system.point(system.start(fit.values)))["shares"], abs=1e-14
    )
