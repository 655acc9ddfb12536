"""Pyomo out and in, `export`, and what is said when a driver is missing."""

import json
import sys
from types import SimpleNamespace

import casadi
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition
from scipy.optimize import brentq, least_squares, minimize
from support import assert_derivatives_match_finite_differences, equicon_command

import equicon
from equicon import InputError
from equicon import program as layer
from equicon.program import Index, Parameter, Program, System, data
from equicon.program.nl import read_nl, write_nl
from equicon.program.pyomo_view import PyomoView
from equicon.solvers import Equilibrium

COST, OBSERVED = np.arange(1.0, 5.0), np.array([2.3, 3.1, 4.1, 5.1])


@pytest.fixture(scope="module")
def bus():
    model = equicon.from_spec("bus")
    return model, model.estimate()


def solve_nl(read):
    program = {"x": read.x, "f": read.objective, "g": read.constraints}
    options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}
    (lbx, ubx), (lbg, ubg) = read.bounds, read.constraint_bounds
    solver = casadi.nlpsol("nl", "ipopt", program, options | {"show_eval_warnings": False})
    return solver(x0=read.start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)["x"].full().ravel()


def test_the_pyomo_model_has_the_programs_names_and_start(bus):
    model, fit = bus
    concrete = model.replace(fixed={"maintenance": 2.0}).to_pyomo()
    assert isinstance(concrete, pyo.ConcreteModel) and concrete.replacement_cost.value == 4
    assert concrete.maintenance.fixed and concrete.p0.bounds == (0, 1)
    assert list(concrete.bellman) == list(concrete.expected_value) == list(range(175))
    assert max(abs(pyo.value(row.body)) for row in concrete.bellman.values()) < 1e-8
    assert pyo.value(model.to_pyomo(fit).objective) == pytest.approx(fit.objective, rel=1e-12)


@pytest.mark.parametrize(
    "name", ["normal_cdf", "asinh", "sinh", "tanh", "logistic", "logaddexp", "polynomials"]
)
def test_functions_keep_their_values_in_pyomo(name):
    program, point = Program(), Index("point", [("a", n) for n in range(41)])
    x = program.parameter(Parameter("scale", 3.0, scale=4)) * data(np.linspace(-3, 3, 41), point)
    series = np.arange(22).reshape(11, 2)
    y = {
        "logaddexp": lambda x: layer.logaddexp(200 * x, 1.0),
        "polynomials": lambda x: layer.polynomials(x / 9, series, Index("k", 2)),
    }.get(name, getattr(layer, name))(x)
    program.define("y", y)
    system = System(program)
    rows = PyomoView(system, system.start()).model.y_equation.values()
    expected = -system.evaluate(y, system.start()).ravel()
    np.testing.assert_allclose([pyo.value(r.body) for r in rows], expected, rtol=1e-12, atol=1e-12)


def test_shares_that_are_stored_by_nest_keep_their_rows():
    keys = {"linear": "1 + x1", "random": "0 + x1", "nests": "segment", "draws": 5}
    model = equicon.BLP(simulation={"markets": 4, "products": 6}, **keys)
    products = model.tables["products"].frame.sample(frac=1, random_state=0)
    program = model.on_same_data(products=products).program()
    system = System(program)
    x = Equilibrium(system, hold=["mean_utility"]).solve(system.start()).x
    errors = system.evaluate(program.outputs["shares"], x) / products["shares"] - 1
    rows = PyomoView(system, x).model.shares
    assert errors.abs().min() > 1e-6
    np.testing.assert_allclose([pyo.value(rows[label].body) for label in products.index], errors)


def test_a_large_program_is_refused_with_its_size(bus):
    with pytest.raises(InputError, match=r"181 variables, 175 constraints and [\d,]+ scalar"):
        bus[0].to_pyomo(max_terms=100)
    with pytest.raises(InputError, match="too large for Pyomo"):
        equicon.from_spec("camcorders", draws=100).estimate(solver="pyomo")


def test_an_exported_file_has_the_same_optimum(bus, tmp_path):
    done = equicon_command("export", "bus", "--out", tmp_path / "bus.nl", "--json")
    assert done.returncode == 0 and json.loads(done.stdout)["constraints"] == 175
    columns, rows = ((tmp_path / f"bus.{end}").read_text().splitlines() for end in ("col", "row"))
    assert rows[0] == "bellman[0]" and rows[-1] == "objective"
    found = pd.Series(solve_nl(read_nl((tmp_path / "bus.nl").read_text())), columns)
    np.testing.assert_allclose(found[bus[1].params.index], bus[1].params["estimate"], atol=1e-6)
    again = equicon_command("export", "bus", "--out", tmp_path / "bus.nl")
    assert again.returncode == 2 and "--overwrite" in again.stderr


def test_any_solver_that_pyomo_finds_can_be_used(bus):
    seen = []

    def solve(model, options, load_solutions):
        seen.append(options)
        written, results = write_nl(model), SolverResults()
        for variable, value in zip(written.variables, solve_nl(read_nl(written.text)), strict=True):
            variable.set_value(value, skip_validation=True)
        results.solver.status = SolverStatus.ok
        results.solver.termination_condition = TerminationCondition.optimal
        return results

    solver = SimpleNamespace(solve=solve, available=lambda exception_flag: True)
    pyo.SolverFactory.register("outsider")(lambda: solver)
    try:
        settings = {"solver": "outsider", "options": {"effort": 3}}
        fit = bus[0].estimate(solver={"mpec": {"driver": "pyomo"}, "pyomo": settings})
    finally:
        pyo.SolverFactory.unregister("outsider")
    assert fit.converged and seen[0] == {"effort": 3}
    np.testing.assert_allclose(fit.params, bus[1].params, atol=1e-6)


def test_what_is_missing_is_named_with_how_to_get_it(bus, monkeypatch):
    with pytest.raises(InputError, match="cannot find the solver 'absent'"):
        bus[0].estimate(solver={"mpec": {"driver": "pyomo"}, "pyomo": {"solver": "absent"}})
    with pytest.raises(InputError, match=r"'ma57' is not available to the bundled IPOPT.*hsllib"):
        bus[0].estimate(solver={"ipopt": {"linear_solver": "ma57", "hsllib": "absent.so"}})
    monkeypatch.setattr("pyomo.contrib.pynumero.asl.AmplInterface.available", lambda: False)
    with pytest.raises(InputError, match=r"pynumero_ASL.*profile cyipopt"):
        bus[0].estimate(solver={"mpec": {"driver": "pyomo"}, "pyomo": {"solver": "cyipopt"}})
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(InputError, match=r"equicon\[cyipopt\]"):
        bus[0].estimate(solver="cyipopt")


def test_options_reach_cyipopt(bus):
    pytest.importorskip("cyipopt")
    mpec = {"driver": "cyipopt", "stages": 0}
    fit = bus[0].estimate(solver={"mpec": mpec, "ipopt": {"max_iter": 2}})
    assert not fit.converged and "limit on iterations" in fit.status
    with pytest.raises(InputError, match="'ma57' is not available to cyipopt's IPOPT"):
        bus[0].estimate(
            solver={"mpec": mpec, "ipopt": {"linear_solver": "ma57", "hsllib": "no.so"}}
        )


def monopoly():
    """A logit monopolist's prices, fitted by maximum likelihood with errors of size 0.1."""
    m = pyo.ConcreteModel()
    m.theta = pyo.Var(["quality", "slope"], initialize={"quality": 1.0, "slope": 2.0})
    m.price, m.markup = pyo.Var(range(4), initialize=3.0), pyo.Var(range(4), bounds=(0, None))
    odds = [pyo.exp(m.theta["quality"] - m.theta["slope"] * price) for price in m.price.values()]
    m.best = pyo.Constraint(
        range(4), rule=lambda m, t: m.theta["slope"] * m.markup[t] == 1 + odds[t]
    )
    m.adds = pyo.Constraint(range(4), rule=lambda m, t: m.price[t] - m.markup[t] == COST[t])
    squares = sum((m.price[t] - OBSERVED[t]) ** 2 for t in range(4))
    m.fit = pyo.Objective(expr=-squares / 0.02, sense=pyo.maximize)
    return m


def prices(quality, slope):
    def gap(price, cost):
        return slope * (price - cost) - 1 - np.exp(quality - slope * price)

    return np.array([brentq(gap, 0, 50, args=(cost,), xtol=1e-14) for cost in COST])


def test_a_users_pyomo_model_is_solved_both_ways_and_loaded_back(tmp_path):
    expected = least_squares(lambda t: 10 * (prices(*t) - OBSERVED), [1, 1], xtol=1e-14, ftol=1e-14)
    m = monopoly()
    model = equicon.from_pyomo(m, m.theta, likelihood=True)
    found = model.compare()
    assert found.agree and found.mpec.objective == pytest.approx(expected.cost)
    np.testing.assert_allclose([v.value for v in m.theta.values()], expected.x, atol=1e-6)
    np.testing.assert_allclose([v.value for v in m.price.values()], prices(*expected.x), atol=1e-6)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac)
    np.testing.assert_allclose(found.nfxp.covariance, covariance, rtol=0.2)
    assert found.nfxp.history[0].parameters == {"theta[quality]": 1.0, "theta[slope]": 2.0}
    assert_derivatives_match_finite_differences(model.program())
    found.mpec.save(tmp_path / "run")
    again = equicon.load(tmp_path / "run").model.estimate("nfxp")
    np.testing.assert_allclose(again.params, found.nfxp.params)


@pytest.mark.parametrize("kind", ["inequality", "equality", "bound", "fixed"])
def test_further_constraints_of_a_pyomo_model_restrict_it(kind):
    m = monopoly()
    if kind == "fixed":
        m.theta["slope"].fix(1.2)
    elif kind == "bound":
        m.price[0].setlb(2.4)
    else:
        m.more = pyo.Constraint(
            expr=m.price[0] >= 2.4 if kind == "inequality" else m.price[0] == 2.4
        )

    def limit(theta):
        return theta[1] - 1.2 if kind == "fixed" else prices(*theta)[0] - 2.4

    def loss(theta):
        return ((prices(*theta) - OBSERVED) ** 2).sum()

    held = {"type": "eq", "fun": limit}
    expected = minimize(loss, [1, 1], method="SLSQP", jac="3-point", constraints=held, tol=1e-15).x
    assert equicon.from_pyomo(m, ["theta[quality]", m.theta["slope"]]).compare().agree
    np.testing.assert_allclose([v.value for v in m.theta.values()], expected, atol=1e-6)
    assert m.theta["slope"].fixed == (kind == "fixed")


def test_a_pyomo_model_may_have_no_equilibrium():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.loss = pyo.Objective(expr=pyo.exp(m.x) - 2 * m.x)
    assert equicon.from_pyomo(m, m.x).compare().agree and m.x.value == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("change", "parameters", "message"),
    [
        (lambda m: m.best[2].deactivate(), "theta", r"left to determine (price|markup)\[2\]"),
        (lambda m: m.fit.deactivate(), "theta", "0 active objectives"),
        (lambda m: None, [], "no free parameter"),
        (lambda m: None, "best", "'best' is not a variable"),
        (lambda m: m.add_component("idle", pyo.Var()), ["theta", "idle"], "'idle' is in no active"),
        (lambda m: setattr(m.price[1], "domain", pyo.Integers), "theta", "is discrete"),
        (lambda m: m.best[0].set_value(pyo.asinh(m.markup[0]) == 1), "theta", "cannot read"),
        (
            lambda m: m.best[1].set_value(2 * m.price[1] - 2 * m.markup[1] == 4),
            "theta",
            r"redundant.*(best|adds)\[1\]",
        ),
    ],
)
def test_mistakes_in_a_pyomo_model_are_named(change, parameters, message):
    m = monopoly()
    change(m)
    with pytest.raises(InputError, match=message):
        equicon.from_pyomo(m, parameters).estimate()
