"""A long estimation goes on from its last saved point."""

import shutil
from unittest.mock import Mock

import numpy as np
import pytest

import equicon
from equicon.estimation import resuming
from equicon.parallel import multistart
from equicon.solvers import Monitor

SMALL = {"simulation": {"markets": 15, "products": 8}, "nodes": 3}


class KilledError(Exception):
    pass


@pytest.fixture
def iterations(monkeypatch):
    """Every point is saved, and the run dies at the third iteration of its second step, once."""
    monkeypatch.setattr(resuming, "SECONDS_BETWEEN", 0.0)
    record, seen = Monitor.record, []

    def recorded(self, *arguments):
        record(self, *arguments)
        seen.append(self.task)
        if self.task == "step 2" and seen.count("step 2") == 3:
            raise KilledError

    monkeypatch.setattr(Monitor, "record", recorded)
    return seen


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_the_same_call_resumes_and_no_other_does(tmp_path, iterations, method):
    model = equicon.from_spec("blp", **SMALL)
    with pytest.raises(KilledError):
        model.estimate(method, checkpoint=tmp_path)
    resumed, fresh = model.estimate(method, checkpoint=tmp_path), model.estimate(method)
    assert resumed.converged
    assert len(resumed.history) < len(fresh.history) - 3
    assert any("went on from" in warning for warning in resumed.warnings)
    np.testing.assert_allclose(resumed.params, fresh.params, rtol=1e-6)

    frame = model.tables["products"].frame
    other = model.on_same_data(products=frame.assign(x2=frame["x2"] * 2))
    rival = model.estimate({"mpec": "nfxp", "nfxp": "mpec"}[method], checkpoint=tmp_path)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:100])
    damaged = model.estimate(method, checkpoint=tmp_path)
    for fit in (rival, damaged, other.estimate(method, checkpoint=tmp_path)):
        assert fit.converged
        assert not any("went on from" in warning for warning in fit.warnings)


def test_the_same_command_resumes_over_what_it_left(run, tmp_path, iterations):
    command = "compare", "blp", "--set", "simulation.markets=15", "--set", "nodes=3", "--json"
    command += "--out", "run", "--no-report"
    iterations += ["step 2"] * 3
    first = run("estimate", *command[1:-3]).json
    # NFXP dies, when MPEC's answer is already in the folder.
    with pytest.MonkeyPatch.context() as patch:
        record = Monitor.record

        def dying(self, phase, *arguments):
            record(self, phase, *arguments)
            if phase == "search" and len(self.history) == 3:
                raise KeyboardInterrupt

        patch.setattr(Monitor, "record", dying)
        stopped = run(*command)
    assert stopped.status == 130
    assert "again to resume" in stopped.err
    assert "not empty" in run(*command, "--set", "steps=1").err
    # A run that has been saved there since is not this command's to replace.
    shutil.copytree(tmp_path / "run.resume", tmp_path / "other.resume")
    run("estimate", "bus", "--out", "other", "--no-report")
    assert "not empty" in run(*command[:-3], "--out", "other", "--no-report").err
    done = run(*command)
    assert done.status == 0
    assert done.json["nfxp"]["objective"] == pytest.approx(first["objective"], rel=1e-6)
    assert "went on from" in done.err
    assert not (tmp_path / "run.resume").exists()


def test_starts_that_were_to_overwrite_a_run_resume_without_that_flag(run, in_this_process):
    command = "estimate", "bus", "--method", "nfxp", "--out", "run", "--no-report", "--json"
    run(*command)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multistart, "_summary", Mock(side_effect=KeyboardInterrupt))
        stopped = run(*command, "--starts", 2, "--jobs", 1, "--overwrite")
    assert "again, without --overwrite, to resume" in stopped.err
    assert run(*command, "--starts", 2, "--jobs", 1).json["details"]["starts"]["tried"] == 2
