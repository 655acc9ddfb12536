"""A plain estimate looks beyond the minimum to which its start leads."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.estimation.run import Run
from equicon.estimation.search import Search
from equicon.parallel.batch import Batch
from equicon.program import Parameter, Program, System, exp, sqrt
from equicon.solvers import METHODS as SOLVERS
from equicon.solvers import Monitor, Profile, Solution

pytestmark = pytest.mark.usefixtures("searching")
METHODS = pytest.mark.parametrize("method", ["mpec", "nfxp"])


class Wells(equicon.CustomModel):
    """The objective (y² − 4)² / 16 + tilt · y, where y = θ in equilibrium.

    Its minima are the outer roots of y³ − 4y + 4 tilt, and the one below zero is the lower.
    """

    table_keys = ()
    name: str = "theta"
    default: float = -1.0
    tilt: float = 0.1

    def equations(self, program: Program) -> None:
        theta = program.parameter(Parameter(self.name, self.default))
        y = program.unknown("y", start=self.default)
        program.constrain("y", determines=y, equation=y == theta)
        program.minimize((y**2 - 4) ** 2 / 16 + self.tilt * y)


def roots(tilt=0.1):
    return np.sort(np.roots([1, 0, -4, 4 * tilt]).real)[[0, 2]]


@METHODS
def test_the_default_start_is_tried_beside_the_users(method):
    model = Wells(start={"theta": 1.5})
    alone, fit = model.estimate(method, starts=1), model.estimate(method)
    assert alone.minima is None
    assert alone.params.loc["theta", "estimate"] == pytest.approx(roots()[1])
    assert fit.params.loc["theta", "estimate"] == pytest.approx(roots()[0])
    np.testing.assert_allclose(fit.minima.loc["theta"], roots(), rtol=1e-6)
    np.testing.assert_allclose(fit.minima.loc["objective"], [fit.objective, alone.objective])
    assert "minimum 2" in str(fit) and fit.sweeps > alone.sweeps


@METHODS
def test_a_sigma_of_the_other_sign_is_looked_at_again(method):
    fit = Wells(name="sigma[x]", tilt=-0.1).estimate(method)
    assert fit.params.loc["sigma[x]", "estimate"] == pytest.approx(roots(-0.1)[1])


class FarWell(Wells):
    """A wide minimum with two sigmas of 5, and a narrow and deeper one with both at 15."""

    def equations(self, program: Program) -> None:
        a, b = (program.parameter(Parameter(f"sigma[{name}]", 4.0, 0.0)) for name in "ab")
        near, far = (program.define(f"y{at}", (a - at) ** 2 + (b - at) ** 2) for at in (5, 15))
        program.minimize(3 - exp(-near / 18) - 2 * exp(-far / 4))


@METHODS
def test_a_very_large_sigma_leads_to_a_trial_at_which_all_are_huge(method):
    fit = FarWell().estimate(method)
    np.testing.assert_allclose(fit.params["estimate"], 15, rtol=1e-4)


@METHODS
def test_a_search_that_finds_nothing_changes_nothing_and_says_little(method, tmp_path):
    model = equicon.from_spec("blp", nodes=3, simulation={"markets": 20, "products": 8})
    alone, fit = model.estimate(method, starts=1), model.estimate(method)
    assert fit.params.equals(alone.params) and fit.warnings == alone.warnings
    assert (fit.iterations, len(fit.history)) == (alone.iterations, len(alone.history))
    assert fit.details["starts"]["tried"] == fit.minima.loc["found", "minimum 1"] > 1
    first = fit.minima.loc["first_step_objective", "minimum 1"]
    assert first == pytest.approx(alone.details["first_step_objective"])
    assert "minimum 1" not in str(fit)
    fit.save(tmp_path / "run", report=False)
    assert equicon.load(tmp_path / "run").minima.equals(fit.minima)


class Slide(Wells):
    """A local minimum at y = 1, and no floor below y = −1."""

    def equations(self, program: Program) -> None:
        theta = program.parameter(Parameter("theta", -2.0))
        y = program.unknown("y")
        program.constrain("y", determines=y, equation=y == theta)
        program.minimize(y**3 / 3 - y)


@pytest.mark.parametrize(("start", "converges"), [(1.5, True), (-3.0, False)])
def test_a_minimum_that_another_start_undercuts_is_not_passed_off_as_global(start, converges):
    fit = Slide(start={"theta": start}).estimate("nfxp", solver={"nfxp": {"max_iterations": 10}})
    assert fit.converged == converges
    assert any("not the global minimum" in warning for warning in fit.warnings) == converges


class Creep(Wells):
    """A minimum near y = 0, and a lower one at 10, below a slope of 35 Newton steps."""

    def equations(self, program: Program) -> None:
        theta = program.parameter(Parameter("sigma[x]", 45.0, scale=1.0))
        y = program.unknown("y")
        program.constrain("y", determines=y, equation=y == theta)
        program.minimize(exp(y - 10) - y - 3 / (1 + 4 * y**2))


def test_a_trial_that_is_still_catching_up_is_not_given_up(monkeypatch):
    monkeypatch.setattr(Search, "most_trials", 1)
    fit = Creep(start={"sigma[x]": 0.1}).estimate("nfxp")
    assert fit.params.loc["sigma[x]", "estimate"] == pytest.approx(10, abs=0.01)
    assert fit.iterations > 30


class Cliff(Wells):
    """The objective falls with θ, and below zero y² = θ has no solution."""

    def equations(self, program: Program) -> None:
        theta = program.parameter(Parameter("theta", 1.0))
        y = program.unknown("y", start=1.0)
        program.constrain("y", determines=y, equation=y == sqrt(theta))
        program.minimize((theta + 3) ** 2 + y / 100)


def test_a_solve_that_amends_a_trial_cannot_use_up_the_search():
    system, monitor, steps = System(Wells(start={"theta": 1.5}).program()), Monitor(), []

    def wandering(solution, _):
        while solution.x[0] < 0 and len(steps) < 1000:
            steps.append(1)
            monitor.record("mirror", system, solution.x, solution.objective + 1, {})
        return solution

    best = Run("nfxp", Profile(), monitor, None, searches=True).solve(system, finish=wandering)
    assert best.x[0] == pytest.approx(roots()[0]) and len(steps) < 30


@pytest.mark.parametrize("degenerate", [False, True])
def test_the_trials_go_on_after_several_failures_unless_the_data_are_to_blame(degenerate):
    system, starts = System(Wells(start={"theta": 1.5}).program()), []

    def unlucky(equilibrium, x):
        starts.append(x)
        failure = Solution(system, x, False, "lost", degenerate=degenerate)
        return SOLVERS["nfxp"](equilibrium, x) if len(starts) > 2 else failure

    best = Run("nfxp", Profile(), Monitor(), None, searches=True).solve(system, algorithm=unlucky)
    assert best.converged != degenerate and (len(starts) == 2) == degenerate


def test_a_search_does_not_creep_along_the_edge_of_existence():
    fit = Cliff().estimate("nfxp", starts=1)
    assert not fit.converged and "equilibrium cannot be solved" in fit.status
    assert fit.iterations < 15


def test_agreement_is_not_called_a_proof():
    model = Wells(start={"theta": 1.5})
    assert "may be only local" in model.compare(starts=1).verdict
    assert "does not prove it global" in model.compare().verdict


def test_the_papers_algorithm_runs_from_one_start():
    assert Wells(start={"theta": 1.5}).estimate("paper").minima is None


def test_a_monte_carlo_study_searches_unless_told_not_to(monkeypatch):
    searches = []
    # In this process, where the count can be seen.
    monkeypatch.setattr(Batch, "run", lambda _, title, job, count, *__: [*map(job, range(count))])
    monkeypatch.setattr(Search, "run", lambda *_: searches.append(1))
    model = equicon.from_spec("blp", nodes=3, simulation={"markets": 20, "products": 8})
    for starts, total in ((1, 0), (None, 2)):
        equicon.montecarlo(model, 2, methods=["nfxp"], starts=starts, jobs=1)
        assert len(searches) == total


def test_widely_dispersed_tastes_are_found_from_an_ordinary_start(shared, monkeypatch):
    monkeypatch.setattr(Search, "most_trials", 2)
    model = equicon.from_spec(shared / "cases" / "wide-tastes" / "spec.toml", refinements=0)
    fit = model.estimate("nfxp")
    assert fit.params.loc["sigma[log(prices)]", "estimate"] == pytest.approx(0.345, abs=0.02)
    assert (fit.minima.loc["sigma[log(prices)]"] < 0).any()


@pytest.mark.parametrize(
    ("make", "start"),
    [
        (partial(equicon.BLP, random="0 + prices", lognormal="prices"), {"mu[prices]": 6.0}),
        (partial(equicon.GowrisankaranRysman, price="prices"), {"prices": 0.05}),
    ],
)
def test_a_start_with_no_equilibrium_does_not_spoil_the_next(make, start):
    """The mean utilities' own start is worked out from the price coefficient's."""
    sizes = {"products": 6, "periods" if "prices" in start else "markets": 14}
    model = make(linear="1 + x1 + x2", simulation=sizes, steps=1)
    usual, far = (model.replace(start=own).estimate("nfxp", starts=1) for own in ({}, start))
    assert far.converged and any("so the search began from" in note for note in far.warnings)
    np.testing.assert_allclose(far.params["estimate"], usual.params["estimate"], rtol=1e-4)


def test_a_trial_of_mpec_is_not_given_up_for_its_low_objectives_off_the_equilibrium(shared):
    cars = shared / "data" / "european-cars"
    products = pd.read_csv(cars / "uk.csv").query("1980 <= period_ids < 1990")
    fit = equicon.from_spec(cars / "uk-carranza.toml", products=products, steps=1).estimate("mpec")
    assert fit.objective == pytest.approx(75.619, abs=1e-3)
