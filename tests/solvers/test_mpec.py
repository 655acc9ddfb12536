"""MPEC's routes to IPOPT, its safeguards, and how it fails."""

import ctypes
import re
from dataclasses import replace

import numpy as np
import pytest

import equicon
from equicon.program import Index, Parameter, Program, System, data, exp, sqrt
from equicon.solvers import Monitor, load_profile, optimize
from equicon.solvers.ipopt import c_interface, drivers, kkt, relay

PLAIN = {"stages": 0}


@pytest.fixture(scope="module")
def model():
    design = {"markets": 10, "products": 8}
    return equicon.from_spec("blp", nodes=3, steps=1, simulation=design)


@pytest.fixture(scope="module")
def answer(model):
    return model.estimate("nfxp").params["estimate"]


def path(fit):
    return [list(iterate.parameters.values()) for iterate in fit.history]


@pytest.mark.null_space
def test_the_null_space_solve_takes_the_same_steps_as_mumps(model):
    model = model.on_same_data(start={"sigma[x1]": 0.9, "sigma[prices]": 0.35})
    ours = model.estimate(solver={"mpec": PLAIN})
    mumps = model.estimate(solver={"mpec": PLAIN | {"kkt": "ipopt"}})
    assert ours.converged and mumps.converged and ours.iterations > 2
    np.testing.assert_allclose(path(ours), path(mumps), rtol=1e-7)


@pytest.mark.parametrize(
    "solver",
    [None, "mumps", "staged", {"linear": {"method": "gmres"}}],
    ids=["default", "mumps", "staged", "gmres"],
)
def test_every_route_comes_in_from_a_far_start(model, answer, solver):
    fit = model.on_same_data(start={"sigma[x1]": 6.0, "sigma[prices]": 2.0}).estimate(solver=solver)
    assert fit.converged and fit.max_violation < 1e-8
    np.testing.assert_allclose(fit.params["estimate"], answer, rtol=1e-5)


@pytest.mark.null_space
@pytest.mark.null_space
def test_a_step_that_raises_the_objective_at_the_equilibrium_is_halved():
    # Newton's step from here overshoots the minimum by far, and lowers the violation as it does.
    program, monitor = Program(), Monitor()
    theta = program.parameter(Parameter("theta", 3.0))
    program.minimize(sqrt(program.define("y", 1 + theta**2)))
    profile = load_profile({"mpec": {"stage_radius": 8.0, "max_violation": 1e3}})
    solution = optimize(System(program), "mpec", None, profile, monitor)
    assert solution.converged and solution.objective == pytest.approx(1.0)
    assert max(abs(iterate.parameters["theta"]) for iterate in monitor.history) == 3.0


def test_without_the_relay_mumps_takes_over_and_says_so_first(model, answer, monkeypatch, caplog):
    monkeypatch.setattr(relay, "library", lambda: None)
    monkeypatch.setattr(kkt, "obstacle", kkt.obstacle.__wrapped__)
    monkeypatch.setattr(drivers, "SMALL_JACOBIAN", 100)
    said, solve = [], c_interface.solve
    monkeypatch.setitem(
        drivers._INTERFACES, "casadi", lambda *given: said.append(caplog.text) or solve(*given)
    )
    fit = model.estimate()
    for text in (said[0], " ".join(fit.warnings)):
        assert re.search("MUMPS.*does not load.*expect .* each iteration.*equicon doctor", text)
    np.testing.assert_allclose(fit.params["estimate"], answer, rtol=1e-5)


def test_an_ipopt_that_ignores_the_relay_is_found_out():
    def linked_with_its_own_solver(nlp, hessian, request, guard):
        options = {**request.options, "linear_solver": "mumps"}
        return c_interface.solve(nlp, hessian, replace(request, options=options), guard)

    assert "does not call the relay" in kkt.obstacle(linked_with_its_own_solver)


@pytest.mark.null_space
def test_cyipopt_uses_the_null_space_solve(model):
    pytest.importorskip("cyipopt")
    model = model.on_same_data(start={"sigma[x1]": 6.0, "sigma[prices]": 2.0})
    theirs, ours = model.estimate(solver="cyipopt"), model.estimate()
    assert theirs.converged and not theirs.warnings
    np.testing.assert_allclose(path(theirs), path(ours), rtol=1e-7)


def test_max_iter_limits_all_stages_and_steps_together(model):
    model = model.on_same_data(start={"sigma[x1]": 6.0, "sigma[prices]": 2.0}, steps=2)
    staged = {"stage_iterations": 1, "max_violation": 0.01}
    free = model.estimate(solver={"mpec": staged})
    assert free.converged and free.stages > 2
    for most in (4, free.iterations - 1):
        fit = model.estimate(solver={"mpec": staged, "ipopt": {"max_iter": most}})
        assert fit.iterations == most
        assert not fit.converged and "limit on iterations" in fit.status


def test_without_ipopts_library_casadi_runs_it(model, answer, monkeypatch):
    monkeypatch.setattr(c_interface, "library", lambda: None)
    fit = model.estimate(solver="mumps")
    np.testing.assert_allclose(fit.params["estimate"], answer, rtol=1e-5)


def test_the_hook_is_gone_after_a_solve(model):
    assert model.estimate().converged
    with pytest.raises(equicon.InputError, match="'ma27' is not available"):
        model.estimate(solver={"ipopt": {"linear_solver": "ma27"}})


@pytest.mark.null_space
def test_an_exception_inside_the_hook_comes_out(model, monkeypatch):
    assert drivers.null_space_obstacle("casadi") is None
    monkeypatch.setattr(kkt.NullSpaceSolver, "solve", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.estimate()
    assert not c_interface.LOCK.locked()


def test_a_failure_names_a_block_and_has_no_standard_errors(model):
    fit = model.estimate(solver={"mpec": PLAIN, "ipopt": {"max_iter": 1}})
    assert not fit.converged and fit.params["std_error"].isna().all()
    assert f"block '{max(fit.violations, key=fit.violations.get)}'" in fit.status
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_a_start_with_no_equilibrium_moves_toward_a_safe_one(method):
    program, point = Program(), Index("point", 2)
    theta = program.parameter(Parameter("theta", -1.0, safe=4.0))
    y = program.define("root", sqrt(theta) * data([1.0, 2.0], point))
    program.minimize_squares(y - data([0.1, 0.2], point))
    solution = optimize(System(program), method)
    assert solution.converged and solution.x[0] == pytest.approx(0.01)
    assert "could not be solved at the start" in solution.warnings[0]


@pytest.mark.parametrize("method", ["mpec", "nfxp", "paper"])
def test_an_equilibrium_that_does_not_exist_is_a_failure(method):
    program = Program()
    theta, y = program.parameter(Parameter("theta", 1.0)), program.unknown("y")
    program.constrain("impossible", determines=y, equation=exp(y) + theta**2 == 0)
    program.minimize(y**2)
    solution = optimize(System(program), method)
    assert not solution.converged and "'impossible'" in solution.status


def test_the_time_limit_is_a_failure(model):
    fit = model.estimate(solver={"max_seconds": 1e-9})
    assert not fit.converged and "time limit" in fit.status


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ({"ipopt": {"max_itr": 3}}, "Did you mean 'max_iter'"),
        ({"ipopt": {"mu_strategy": "fast"}}, "monotone, adaptive"),
        ({"ipopt": {"max_iter": 2.5}}, "whole number"),
        ({"ipopt": {"warm_start_init_point": "yes"}}, "no multipliers.*Leave it out"),
        ({"ipopt": {"jacobian_approximation": "finite-difference-values"}}, "exact Jacobian"),
        ({"ipopt": {"tol": 1e-9, "linear_system_scaling": "mc19"}}, "with linear_system_scaling"),
        ({"ipopt": {"linear_solver": "ma97"}}, "'ma97' is not available"),
        ({"mpec": {"stage": 3}}, "Did you mean 'stages'"),
        ("mums", "Did you mean 'mumps'"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(solver, message):
    with pytest.raises(equicon.InputError, match=message):
        load_profile(solver)


def test_the_default_profile_states_the_defaults():
    assert load_profile("default") == load_profile()


@pytest.mark.null_space
def test_a_bound_does_not_hold_up_the_other_parameters():
    program = Program()
    near = program.parameter(Parameter("near", 1e-3, lower=0.0))
    far = program.parameter(Parameter("far", 0.0))
    program.minimize_squares(
        program.define("a", 0.1 * (near + 0.5)), program.define("b", far - 0.5)
    )
    monitor = Monitor()
    solution = optimize(System(program), "mpec", monitor=monitor)
    assert solution.converged and solution.x[:2] == pytest.approx([0, 0.5], abs=1e-6)
    assert monitor.history[1].parameters["far"] == pytest.approx(0.5)


@pytest.mark.null_space
def test_the_null_space_solve_reports_the_sizes_that_ipopt_allocates(model, monkeypatch):
    # MA27's analysis returns NSTEPS in its ninth argument, and its factorisation MAXFRT.
    reported, installed = set(), relay.installed

    def watched(routine, at):
        def call(*arguments):
            size = c_interface.view(arguments[at], 1, ctypes.c_int)
            size[0] = 7777
            routine(*arguments)
            reported.add((len(arguments), int(size[0])))

        return call

    monkeypatch.setattr(
        relay, "installed", lambda a, b, *rest: installed(watched(a, 8), watched(b, 10), *rest)
    )
    assert model.estimate().converged
    assert reported == {(14, 1), (15, 1)}
