import numpy as np
import pytest
from studies.toys import Wells

import equicon
from equicon.estimation.starts import nth_start
from equicon.parallel.outcomes import best, failure, minima
from equicon.solvers import Profile


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("starts")


@pytest.fixture(scope="module")
def comparison(checkpoint):
    return Wells().compare(starts=8, jobs=1, checkpoint=checkpoint)


def test_the_best_of_the_minima_is_returned(comparison):
    # The objective's derivative is (x − 1)(4x² + 4x + 0.18).
    worse = np.roots([4, 4, 0.18]).min()
    assert Wells().estimate().params["estimate"]["x"] == pytest.approx(worse)
    assert comparison.agree
    for fit in comparison.fits.values():
        assert fit.params["estimate"]["x"] == pytest.approx(1)
        assert fit.minima.loc["x"].tolist() == pytest.approx([1, worse])
        assert fit.minima.loc["found"].sum() == 8
        assert "minimum 2" in str(fit)
    assert "NFXP minimum 2" in str(comparison)


def test_both_methods_get_the_same_starts_and_the_first_is_the_users(comparison):
    runs = [fit.details["starts"]["runs"] for fit in comparison.fits.values()]
    mpec, nfxp = ([run["start"] for run in own] for own in runs)
    assert mpec == nfxp
    assert mpec[0] == {"x": -0.8}
    assert len({start["x"] for start in mpec}) == 8


@pytest.mark.null_space
def test_the_fit_keeps_the_start_that_reproduces_it(comparison):
    assert comparison.mpec.model.estimate().params.equals(comparison.mpec.params)


@pytest.mark.null_space
def test_resumed_starts_give_the_same_fit(comparison, checkpoint):
    again = Wells().compare(starts=8, checkpoint=checkpoint)
    assert again.params.equals(comparison.params)
    assert again.nfxp.minima.equals(comparison.nfxp.minima)


@pytest.mark.usefixtures("searching", "in_this_process")
def test_more_starts_are_never_worse_than_a_plain_estimate(monkeypatch, tmp_path):
    # Every further start lies in the worse well, and only the search leaves it.
    monkeypatch.setattr("equicon.estimation.starts._REACH", 0.01)
    model = Wells(default=0.8, start={"x": -0.8})
    assert model.estimate("nfxp").params["estimate"]["x"] == pytest.approx(1)
    for _ in ("solved", "resumed"):
        fit = model.estimate("nfxp", starts=3, jobs=1, checkpoint=tmp_path)
        assert fit.params["estimate"]["x"] == pytest.approx(1)
        assert fit.minima.loc["found"].tolist() == [1, 2]
        assert sum("Only one start" in warning for warning in fit.warnings) == 1


@pytest.mark.parametrize("bounds", [(2.0, 3.0), (-40.0, -10.0), (0.0, np.inf)])
def test_starts_lie_strictly_within_the_bounds(bounds):
    model = Wells(bounds={"x": bounds})
    starts = np.array([nth_start(model._problem, number, Profile())["x"] for number in range(1, 9)])
    assert ((bounds[0] < starts) & (starts < bounds[1])).all()
    assert np.ptp(starts) > 0.2 * min(bounds[1] - bounds[0], 3)


def test_two_step_fits_are_ranked_by_their_first_step():
    def outcome(x, first, second):
        numbers = {"first_step_objective": first, "objective": second}
        return {"converged": True, "estimate": {"x": x}, "std_error": {"x": 0.1}} | numbers

    outcomes = [failure("lost"), outcome(5, 90, 2), outcome(1, 3, 4), outcome(1 + 1e-7, 3, 4)]
    assert minima(outcomes) == [[2, 3], [1]]
    assert best(outcomes) == 2
    assert best([outcome(1, 3 - 1e-12, 4), outcome(2, 3, 2)]) == 1


def test_starts_that_all_fail_are_no_result(in_this_process):
    fit = Wells().estimate("nfxp", starts=2, jobs=1, solver={"nfxp": {"max_iterations": 1}})
    assert not fit.converged
    assert fit.minima is None
    assert any("2 of 2 starts did not converge" in warning for warning in fit.warnings)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_a_fit_that_never_had_an_equilibrium_has_no_objective(tmp_path, method):
    fit = equicon.from_spec("blp", nodes=3).estimate(method, solver={"max_seconds": 1e-9})
    assert not fit.converged and np.isnan(fit.objective)
    fit.save(tmp_path / "run")
    assert np.isnan(equicon.load(tmp_path / "run").objective)


def test_the_command_saves_the_table_of_minima(tmp_path, run, in_this_process):
    size = ["--set", "simulation.markets=12", "--set", "simulation.products=8", "--set", "nodes=3"]
    options = ["--starts", 3, "--jobs", 1, "--json", "--no-report", "--out", tmp_path / "run"]
    done = run("estimate", "blp", *size, *options)
    assert done.status == 0, done.err
    result, fit = done.json, equicon.load(tmp_path / "run")
    assert result["details"]["starts"]["tried"] == 3
    assert fit.minima.loc["objective"].iloc[0] == result["objective"]
    assert fit.minima.loc["first_step_objective"].is_monotonic_increasing
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_several_starts_keep_the_truth_and_so_add_no_error_of_simulation(in_this_process):
    keys = {"integration": "halton", "draws": 10, "simulation": {"markets": 15}}
    model = equicon.from_spec("blp", **keys)
    one, two = (model.estimate("nfxp", starts=starts, jobs=1) for starts in (1, 2))
    assert two.model.truth == model.truth
    assert two.params["std_error"].tolist() == pytest.approx(one.params["std_error"].tolist())
