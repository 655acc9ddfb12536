"""`list`, `init`, `estimate`, `compare` and `simulate`, with their options and exit statuses."""

import json
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from support import equicon_command

import equicon
from equicon.api.registry import MODELS

SMALL = ("blp", "--set", "simulation.markets=12", "--set", "simulation.products=6")
SMALL += ("--set", "nodes=3")
#: The paper's simplex search is slow unless it has few parameters to move.
ONE_SIGMA = ("--set", "random=0 + x1")
SAVED = Path(__file__).parent / "format_1" / "blp"
RUN = ("--out", "run", "--no-report")


def estimates(result):
    return {name: entry["estimate"] for name, entry in result["params"].items()}


def test_help_is_text_and_does_not_wait_for_the_libraries():
    done = equicon_command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0
    assert done.stdout.startswith("Usage: equicon")
    assert not {"pandas", "numpy", "casadi"} & set(done.stderr.split())


def test_list_names_a_spec_for_each_model_and_the_profiles(run):
    listed, text = run("list", "--json").json, run("list").out
    assert {spec for _, spec in MODELS.values()} <= set(listed["models"])
    assert "default" in listed["solvers"]
    for name, summary in (listed["models"] | listed["solvers"]).items():
        assert summary
        assert f"  {name} " in text


def test_init_writes_a_commented_spec_that_estimates_as_the_bundled_one_does(run):
    assert "equicon estimate" in run("init", "blp", "mine").out
    text = Path("mine/spec.toml").read_text(encoding="utf-8")
    assert text.count("\n#") > 3
    assert "simulation" not in tomllib.loads(text)
    mine, bundled = (run("estimate", spec, "--json").json for spec in ("mine/spec.toml", "blp"))
    assert estimates(mine) == pytest.approx(estimates(bundled), rel=1e-9)
    assert "not a bundled spec" in run("init", "mine/spec.toml", "other").err
    assert "Did you mean 'camcorders'" in run("init", "camcorder", "other").err
    assert not Path("other").exists()


def test_estimate_prints_a_table(run):
    done = run("estimate", *SMALL)
    assert done.status == 0
    assert done.out.startswith("blp by MPEC: converged")
    assert all(word in done.out for word in ("std_error", "sigma[x1]", "objective"))


@pytest.mark.parametrize("method", ["mpec", "nfxp", "paper"])
def test_json_has_the_documented_fields_and_is_what_is_saved(method, run):
    done = run("estimate", *SMALL, *ONE_SIGMA, "--method", method, "--json", *RUN)
    result = done.json
    assert done.status == 0
    assert [result[key] for key in ("format", "model", "method")] == [1, "blp", method]
    assert result["converged"] is True
    kinds = {"status": str, "objective": float, "max_violation": float, "warnings": list}
    kinds |= dict.fromkeys(("iterations", "variables", "constraints"), int)
    assert {key: type(result[key]) for key in kinds} == kinds
    assert set(result["seconds"]) == {"build", "solve", "total"}
    assert set(result["params"]["prices"]) == {"estimate", "std_error"}
    assert json.loads(Path("run/result.json").read_text()) == result


def test_json_stays_alone_on_standard_output_while_ipopt_talks():
    done = equicon_command("estimate", *SMALL, "--json", "--solver", "verbose")
    assert json.loads(done.stdout)["converged"]
    assert "inf_pr" in done.stderr


def test_set_overrides_keys_and_the_keys_of_tables(run):
    changes = ("linear=1 + x2 + x1", "fixed.sigma[prices]=0.25", 'fixed."sigma[x1]"=1', "steps=1")
    result = run("estimate", *SMALL, *(f"--set={change}" for change in changes), "--json").json
    assert list(result["params"])[:3] == ["constant", "x2", "x1"]
    assert result["params"]["sigma[prices]"] == {"estimate": 0.25, "std_error": None}
    assert result["params"]["sigma[x1]"]["estimate"] == 1


def test_compare_agrees_and_saves_both(run):
    done = run("compare", *SMALL, "--json", *RUN)
    result = done.json
    mpec, nfxp = estimates(result["mpec"]), estimates(result["nfxp"])
    assert (done.status, result["agree"]) == (0, True)
    assert result["max_difference"] == max(abs(mpec[name] - nfxp[name]) for name in mpec)
    assert equicon.load("run").to_dict() == result
    assert "paper" in run("compare", *SMALL, *ONE_SIGMA, "--paper").out


@pytest.mark.parametrize("command", ["estimate", "compare"])
def test_a_run_that_does_not_converge_exits_with_3_and_does_not_look_like_a_result(command, run):
    done = run(command, *SMALL, "--set", "solver.max_seconds=1e-9", *RUN)
    assert done.status == 3
    assert "NOT CONVERGED" in done.out
    assert "last point" in done.out
    assert "std_error" not in done.out
    assert "did not converge" in run("analyze", "run", "elasticities").err


def test_simulate_writes_data_the_truth_and_a_spec_for_them(run):
    written = run("simulate", *SMALL, "--seed", 5, "--out", "a", "--json").json
    assert written["truth"] == json.loads(Path("a/truth.json").read_text())
    found = run("estimate", written["spec"], "--json").json
    direct = run("estimate", *SMALL, "--set", "simulation.seed=5", "--json").json
    assert estimates(found) == pytest.approx(estimates(direct), rel=1e-9)
    assert set(written["truth"]) == set(found["params"])
    run("simulate", *SMALL, "--seed", 5, "--out", "b")
    run("simulate", *SMALL, "--seed", 6, "--out", "c")
    a, b, c = (Path(folder, "products.csv").read_text() for folder in "abc")
    assert a == b != c
    assert "no [simulation]" in run("simulate", "a/spec.toml", "--out", "d").err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("estimate", "nowhere.toml"), "no such file"),
        (("estimate", "blp", "--method", "nfpx"), "Did you mean 'nfxp'"),
        (("estimate", "blp", "--solver", "mumbs"), "Did you mean 'mumps'"),
        (("estimate", "blp", "--set", "steps"), "KEY=VALUE"),
        (("estimate", "blp", "--set", "steps=two"), "must be a whole number"),
        (("compare", "blp", "--set", "stepz=1"), "Did you mean 'steps'"),
        (("estimate", "blp", "--set", "products=none.csv"), "none.csv: there is no such file"),
        (("estimate", "blp", "--set", "linear=\x1b[2J"), "\\x1b[2J"),
        (("estimate", "camcorders", "--set", "discount=1"), "[0, 1)"),
        (("simulate", "blp", "--seed", "-1"), "at least 0"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(arguments, words, run):
    done = run(*arguments, "--json", "--out", "run")
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("Error: ")
    assert done.err.count("\n") == 1
    assert words in done.err
    assert not list(Path().iterdir())


def test_an_unknown_option_exits_with_2(run):
    assert run("estimate", "blp", "--fast").status == 2


def test_output_never_replaces_the_input_or_an_earlier_run_unless_asked(run):
    run("simulate", *SMALL, "--out", "run")
    before = {file: file.read_bytes() for file in Path("run").glob("[!.]*")}
    for arguments in (("estimate", "run/spec.toml", *RUN), ("init", "blp", "run")):
        done = run(*arguments)
        assert (done.status, done.out) == (2, "")
        assert "--overwrite" in done.err
    assert run("estimate", "run/spec.toml", *RUN, "--overwrite").status == 0
    assert equicon.load("run").converged
    assert {file: file.read_bytes() for file in before} == before
    Path("spec.toml").write_text(spec := 'model = "blp"\n[simulation]\n')
    assert run("simulate", "spec.toml", "--out", ".", "--overwrite").status == 2
    assert Path("spec.toml").read_text() == spec


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("model.toml", ("estimate", "model.toml", "--out", ".")),
        ("data.json", ("compare", "model.toml", "--out", ".")),
        (
            "surplus.csv",
            ("analyze", SAVED, "surplus", "--out", "."),
        ),
        ("params.csv", ("montecarlo", "model.toml", "--out", ".")),
        ("products.csv", ("simulate", "model.toml", "--out", ".")),
        ("spec.toml", ("init", "blp", ".")),
    ],
)
def test_overwrite_never_costs_the_user_a_file(name, arguments, run):
    Path("mine").mkdir()
    spec = 'model = "blp"\nlinear = "1 + x1"\n[simulation]\nmarkets = 8\n'
    for file in (name, "mine/spec.toml"):
        Path(file).write_text(spec)
    arguments = [a if a != "model.toml" or a == name else "mine" for a in arguments]
    done = run(*arguments, "--overwrite")
    assert (done.status, done.out) == (2, "")
    assert f"{name} is not Equicon's output" in done.err
    assert {file.name for file in Path().iterdir()} == {name, "mine"}
    assert Path(name).read_text() == spec


def test_a_new_run_leaves_nothing_of_the_one_that_it_replaces(run):
    run("compare", *SMALL, *RUN)
    assert run("estimate", *SMALL, *RUN, "--overwrite").status == 0
    assert not any(path.is_dir() for path in Path("run").iterdir())


def test_a_spec_s_python_is_run_only_with_trust(run):
    code = "import equicon\nopen('ran', 'w').close()\nclass Mine(equicon.BLP):\n    pass\n"
    Path("mine.py").write_text(code)
    spec = 'model = "mine.py:Mine"\nlinear = "1 + x1"\n[simulation]\nmarkets = 8\n'
    Path("spec.toml").write_text(spec)
    for arguments in (("estimate",), ("compare",), ("explain",), ("simulate", "--out", "data")):
        done = run(*arguments, "spec.toml")
        assert (done.status, "--trust" in done.err) == (2, True)
    assert not Path("ran").exists()
    assert run("estimate", "spec.toml", "--trust", *RUN).status == 0
    Path("ran").unlink()
    # In a new process, since this one now holds the class.
    assert "--trust" in equicon_command("analyze", "run", "elasticities").stderr
    assert not Path("ran").exists()


def test_a_terminal_gets_users_text_as_text_even_in_ascii(run):
    run("simulate", *SMALL, "--out", ".")
    frame = pd.read_csv("products.csv")
    frame.assign(kind=frame["x2"].map({0: "\x1b[1m", 1: "\x1b[2Jé"})).to_csv("products.csv")
    changes = ("--set", "linear=1 + x1 + C(kind)")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = equicon_command("estimate", "spec.toml", *changes, env=ascii_only)
    assert done.returncode == 0
    assert "C(kind)[T.\\x1b[2J\\xe9]" in done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
def test_ctrl_c_stops_with_130_and_saves_the_last_point(tmp_path):
    endless = ("--set", "steps=1000000", "--solver", "verbose", "--out", tmp_path / "run")
    with subprocess.Popen(
        [sys.executable, "-m", "equicon", "estimate", *SMALL, *endless],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A process started in the background ignores Ctrl-C, and hands that down.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            next(line for line in process.stderr if line.split()[:1] == ["2"])
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, out) == (130, "")
    assert "The last point is saved" in err
    assert "Traceback" not in err
    fit = equicon.load(tmp_path / "run")
    assert (fit.converged, fit.status) == (False, "interrupted")
    assert fit.params["estimate"].notna().all()
    assert fit.params["std_error"].isna().all()
