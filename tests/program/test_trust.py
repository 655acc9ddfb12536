"""A user's model in a spec or a saved run is code, and runs only when it is trusted."""

import json
import subprocess
import sys

import pytest
from support import equicon_command

import equicon
from equicon import InputError

MODEL = """
from pathlib import Path

import equicon
from equicon.program import Index, Parameter, data, exp

Path({marker!r}).touch()


class Mean(equicon.CustomModel):
    power: float = 1.0

    def equations(self, program):
        y = self.tables["panel"].numbers("y") ** self.power
        level = program.define("level", exp(program.parameter(Parameter("log_mean", 0.0))))
        program.minimize_squares(data(y, Index("row", len(y))) - level)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL.format(marker=str(tmp_path / "ran")))
    (tmp_path / "y.csv").write_text("y\n1\n2\n4\n")
    (tmp_path / "spec.toml").write_text('model = "mine.py:Mean"\npanel = "y.csv"\npower = 2\n')
    return tmp_path


def test_a_spec_runs_its_file_only_with_trust(folder):
    with pytest.raises(InputError, match="trust=True"):
        equicon.from_spec(folder / "spec.toml")
    assert not (folder / "ran").exists()
    fit = equicon.from_spec(folder / "spec.toml", trust=True).estimate()
    assert fit.model_name == "Mean" and fit.values["level"] == pytest.approx(7.0)


def test_a_spec_cannot_trust_itself(folder):
    code = json.dumps((folder / "mine.py").read_text())
    spec = f'model = "other.py:Mean"\npanel = "y.csv"\ntrust = true\nmodel_source = {code}\n'
    (folder / "spec.toml").write_text(spec)
    with pytest.raises(InputError, match="--trust"):
        equicon.from_spec(folder / "spec.toml")
    assert not (folder / "ran").exists()


def test_a_saved_run_needs_trust_but_not_the_file(folder):
    refused = equicon_command("estimate", folder / "spec.toml")
    assert refused.returncode == 2 and "--trust" in refused.stderr
    assert not (folder / "ran").exists()
    done = equicon_command("estimate", folder / "spec.toml", "--trust", "--out", folder / "run")
    assert done.returncode == 0, done.stderr
    for name in ("mine.py", "y.csv", "ran"):
        (folder / name).unlink()
    run = equicon.load(folder / "run")
    assert run.converged
    with pytest.raises(InputError, match="--trust"):
        _ = run.model
    assert not (folder / "ran").exists()
    assert equicon.load(folder / "run", trust=True).model.power == 2


def test_opening_a_scripts_run_does_not_repeat_its_work(folder):
    script = (
        folder / "mine.py"
    ).read_text() + "\nfit = Mean('y.csv').estimate()\nfit.save('run')\n"
    (folder / "script.py").write_text(script)
    subprocess.run([sys.executable, "script.py"], cwd=folder, check=True)
    (folder / "y.csv").unlink()
    assert equicon.load(folder / "run", trust=True).model.estimate().converged


def test_an_extended_model_is_not_saved_as_its_base(tmp_path):
    class Capped(equicon.Rust):
        def extend(self, program):
            program.require("cap", program["replacement_cost"] <= 8)

    Capped(simulation={}, states=175, discount=0.975).estimate().save(tmp_path / "run")
    assert type(equicon.load(tmp_path / "run").model) is Capped


@pytest.mark.parametrize(
    ("model", "tail", "message"),
    [
        ("mine.py:Means", "", "Did you mean 'Mean'"),
        ("mine.py:Path", "", "defines no model 'Path'"),
        ("mine.py", "", "must name the class too"),
        ("yours.py:Mean", "", "no such file"),
        ("mine.py:Mean", "1 / 0\n", "mine.py, line 17: ZeroDivisionError"),
        ("mine.py:Mean", "def broken(\n", "SyntaxError"),
        ("mine.py:Bare", "class Bare(equicon.CustomModel): pass\n", "needs a method `equations`"),
    ],
)
def test_a_broken_file_gets_one_message(folder, model, tail, message):
    (folder / "mine.py").write_text((folder / "mine.py").read_text() + tail)
    with pytest.raises(InputError, match=message):
        equicon.from_spec(folder / "spec.toml", trust=True, model=model)
