"""Runs the manual's commands that need a clone, a cluster or much time, each at a small size."""

import json
import os
import re
import runpy
import shlex
import shutil
import signal
import site
import socket
import subprocess
import sys
import venv
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
from manual.pages import PAGES, ROOT, blocks, commands, documented, scripts, shell
from manual.test_lessons import LESSONS
from manual.test_site import assert_whole

import equicon
from equicon.models.berry_pakes.equations import inversions

PIP, TASK, PYTEST, EQUICON = "pip install ", r"python tasks.py \w+$", "pytest ", "equicon "
BENCHMARK, LESSON = "python benchmarks/", "(python|jupytext) .*(lessons/|docs/(scanner-)?study)"
SURFACE = "python tests/cli/surface.py$"


def test_no_command_escapes():
    """A new kind of command needs a test here. A block of output is named in `OUTPUTS`."""
    kinds = "|".join([PIP, TASK, PYTEST, EQUICON, BENCHMARK, LESSON, SURFACE])
    assert documented("") == documented(kinds)
    assert {script_named(line) for line in documented(BENCHMARK)} == set(SMALL)


def test_the_guard_sees_commands_in_blocks_and_in_running_text(tmp_path):
    page = tmp_path / "page.md"
    text = "Try `git\nclone it`, not `equicon estimate SPEC`.\n```text\nls -l  # all\n```\n"
    page.write_text(text + "```text\nMPEC and NFXP agree\n```\n```sh\npwd\n```\n")
    assert commands(page) == ["ls -l", "git clone it"]
    assert len(blocks(page)) == 3


def run(command, folder, environment, statuses=(0,)):
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run(["bash", "-c", command], **options)
    assert done.returncode in statuses, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout + done.stderr


def shorter(command):
    return re.sub(r"--replications \d+", "--replications 2", command)


@pytest.fixture
def clone(tmp_path, environment):
    """A copy of the project, and the environment of a user who has activated its `.venv`.

    That sees the libraries of the running Python, so pip needs no index and changes none of them.
    """
    folder = tmp_path / "clone"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "site"))
    venv.create(folder / ".venv", symlinks=True)
    (packages,), tools = folder.glob(".venv/lib/*/site-packages"), folder / ".venv" / "bin"
    (packages / "running.pth").write_text("\n".join(site.getsitepackages()))
    for name in ("pytest", "mkdocs", "ruff", "mypy", "lint-imports"):
        if found := shutil.which(name, path=environment["PATH"]):
            (tools / name).symlink_to(found)
    (tools / "pip").write_text(f'#!/bin/sh\nexec "{tools}/python" -m pip "$@"\n')
    (tools / "pip").chmod(0o755)
    own = ("PIP_", "PYTEST_", "PYTHONPATH")
    settings = {name: value for name, value in environment.items() if not name.startswith(own)}
    return folder, settings | {
        "PATH": f"{tools}{os.pathsep}{environment['PATH']}",
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_NO_INDEX": "1",
        "PIP_NO_COMPILE": "0",
        # Pip reads these two backwards: 0 switches off compiling, and the isolated build.
        "PIP_NO_BUILD_ISOLATION": "0",
        "PYTEST_ADDOPTS": "--collect-only -q",
        "MYPY_CACHE_DIR": str(ROOT / ".mypy_cache"),
    }


@pytest.mark.parametrize("command", documented(PIP))
def test_pip_installs(command, clone):
    folder, environment = clone
    if "cyipopt" in command:
        pytest.importorskip("cyipopt")
    # The extra `cyipopt` would be compiled from source, so only its name is checked.
    output = run(command + " --no-deps" * ("[cyipopt]" in command), folder, environment)
    assert "does not provide the extra" not in output
    if command.endswith(" ."):
        assert "camcorders" in run(f"'{folder}/.venv/bin/equicon' list", "/", environment)


@pytest.mark.parametrize("command", documented(TASK))
def test_task(command, clone):
    """The tasks that run tests only collect them, and `test` only those of this file."""
    (folder, environment), task = clone, command.split()[-1]
    if task == "lowest":
        pytest.skip("it needs a package index, and .ci/run runs it")
    if task == "lint" and not all(map(find_spec, ("ruff", "mypy", "importlinter"))):
        pytest.skip("the extra `lint` is not installed")
    environment["PYTEST_ADDOPTS"] += " tests/manual/test_commands.py" * (task == "test")
    # The README's test runs the same comparison in full.
    command += " --starts 1 --set draws=4 --set simulation.periods=20" * (task == "demo")
    signs = {"demo": "NFXP agree", "test": "test_task", "lint": "0 broken", "docs": "built in"}
    assert signs.get(task, "test_mpec") in run(command, folder, environment)
    if task == "docs":
        assert_whole(folder / "site")


@pytest.mark.parametrize("command", documented(PYTEST))
def test_the_tests_that_a_page_names_exist(command):
    for argument in command.split()[1:]:
        pattern = argument if argument.endswith(".py") else f"{argument}/test_*.py"
        assert any(ROOT.glob(pattern)), argument


@pytest.mark.parametrize("command", documented(SURFACE))
def test_the_public_names_are_printed(command, environment):
    printed = set(run(command, ROOT, environment).splitlines())
    assert "equicon.BLP" in printed
    assert printed <= set((ROOT / "tests/cli/public.txt").read_text("utf-8").splitlines())


@pytest.mark.parametrize("command", documented(LESSON))
def test_a_lesson_is_run_or_converted(command, tmp_path, environment):
    lesson = Path(command.split()[-1])
    assert ROOT / lesson in [*LESSONS, *PAGES], "other tests run these as scripts"
    if command.startswith("jupytext"):
        shutil.copytree(ROOT / lesson.parent, tmp_path / lesson.parent)
        run(command, tmp_path, environment)
        assert json.loads((tmp_path / lesson).with_suffix(".ipynb").read_text("utf-8"))["cells"]


@pytest.mark.parametrize("command", documented(EQUICON))
def test_equicon(command, tmp_path, environment, monkeypatch, capfd, in_this_process):
    if "cyipopt" not in command:
        monkeypatch.chdir(tmp_path)
        return shell(shorter(command) + " --jobs 1" * ("--replications" in command))
    pytest.importorskip("cyipopt")
    # HSL needs a licence. Without the library the command has to say just that.
    output = run(shorter(command), tmp_path, environment, (0, 2) if "hsllib" in command else (0,))
    assert "hsllib" not in command or re.search("onverged|'ma57' is not available", output)


#: For each benchmark: its smallest arguments, keys to lay over its specs, and a sign of success.
PANEL = {"households": 40, "periods": 40, "types": 1, "brands": 2, "sizes": 2, "stores": 2}
COARSE = {"inventory_steps": 3, "shock_nodes": 2, "price_degree": 1, "smoothing": 0.2}
CAMCORDERS = {"draws": 4, "refinements": 0, "simulation": {"periods": 16, "products": 10}}
SMALL = {
    "berry_pakes_inversion.py": ("5", {}, "5 of 5 markets"),
    "berry_pakes_intervals.py": ("1", {}, "mean_markup"),
    "berry_pakes_tables.py": ("1 5", {"draws": 100}, "Table 7"),
    "hansen_size.py": ("blp --replications 1", {}, "blp: rejections in 1 converged"),
    "hendel_nevo.py": ("--methods nfxp", {"simulation": PANEL, **COARSE}, "nfxp: "),
    "jobs.py": ("2", {}, "are identical"),
    "memory.py": ("cameras nfxp", {"draws": 20}, "| cameras | nfxp |"),
    "minima.py": ("blp --markets 1", {}, "blp: 1 of 1"),
    "optimal_instruments.py": ("--replications 1", CAMCORDERS | {"nodes": 2}, "1 replications"),
    "pyblp_seeds.py": ("endogenous --seeds 1", {}, "endogenous: estimates"),
    "pyblp_tutorials.py": ("nested --pyblp check", {}, "PyBLP objective 690.2596"),
    "real_data.py": ("bus", {}, "1 of 1 runs pass"),
    "speed.py": ("bus --repeats 1 --methods mpec,nfxp", {}, "| bus | nfxp |"),
    "speed_scaling.py": ("wide", {}, "1,000 products"),
    "studies.py": ("out melnikov --replications 1 --jobs 1", {}, "static logit"),
    "studies_su_judd.py": ("--samples 1 --fresh 2", {}, "5 of 5 starts"),
}


def script_named(command):
    return Path(shlex.split(command)[1]).name


@pytest.mark.parametrize("script", SMALL)
def test_a_benchmark_runs_at_a_small_size(script, tmp_path, monkeypatch, capsys, in_this_process):
    arguments, keys, sign = SMALL[script]
    from_spec, pure, storable = equicon.from_spec, equicon.BerryPakes, equicon.HendelNevo
    # The specs are the bundled ones, also where the script would prefer the acceptance cases.
    monkeypatch.setattr(
        equicon, "from_spec", lambda spec, **own: from_spec(Path(spec).name, **own | keys)
    )
    monkeypatch.setattr(equicon, "BerryPakes", lambda **own: pure(**own | keys))
    monkeypatch.setattr(equicon, "HendelNevo", lambda **own: storable(**own | keys))
    equicon.HendelNevo.prepare = storable.prepare
    # At large scales the contraction of Berry and Pakes's Table 1 takes 10,000 steps.
    monkeypatch.setattr(inversions.contraction, "__defaults__", (None, 100))
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(ROOT / "benchmarks" / script), run_name="__main__")
    except SystemExit as stop:
        # With two replications, two jobs need not be faster than one.
        assert not stop.code or script == "jobs.py"
    assert sign in capsys.readouterr().out


@pytest.mark.parametrize(
    "script",
    [script for page in PAGES for script in scripts(page)],
    ids=lambda script: "slurm" if "#SBATCH" in script else "terminals",
)
def test_a_cluster_recipe_runs_a_study_on_loopback(script, tmp_path, environment):
    pytest.importorskip("distributed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    script = shorter(script).replace("8786", str(port)).replace("--nworkers 2", "--nworkers 1")
    # The pause for the scheduler ends as soon as it listens.
    listens = f"(: </dev/tcp/127.0.0.1/{port}) 2>/dev/null"
    script = f"sleep() {{ until {listens}; do command sleep 0.2; done; }}\n{script}"
    if "#SBATCH" in script:
        script = 'srun() { "$@"; }\nhostname() { echo 127.0.0.1; }\nexport -f hostname\n' + script
        shutil.copy(ROOT / "models" / "bus.toml", tmp_path / "spec.toml")
    else:
        # Each line has a terminal of its own, and the last is typed once the others have started.
        script = re.sub(r"^(dask .*)", r"\1 &", script, flags=re.MULTILINE)
        script = script.replace("\nequicon", "\nsleep 10\nequicon")
    settings = environment | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with (tmp_path / "log").open("w") as log:
        options = {"cwd": tmp_path, "env": settings, "stdout": log, "stderr": log}
        shell = subprocess.Popen(["bash", "-e", "-c", script], start_new_session=True, **options)
    try:
        assert shell.wait(300) == 0, (tmp_path / "log").read_text()[-4000:]
        assert listening(shell.pid) == {"127.0.0.1"}
    finally:
        # As a batch system does when the job ends.
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    results = json.loads((tmp_path / "study" / "summary.json").read_text())["results"]
    assert [result["converged"] for result in results] == [1, 1]


def listening(group):
    """The addresses on which a group of processes accepts connections."""
    found = set()
    for pid in psutil.pids():
        with suppress(ProcessLookupError, psutil.NoSuchProcess):
            if os.getpgid(pid) == group:
                sockets = psutil.Process(pid).net_connections()
                found |= {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
    return found
