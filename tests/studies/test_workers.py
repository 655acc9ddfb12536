"""The same numbers wherever a study runs, and whatever is killed on the way."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import psutil
import pytest
from studies import toys
from studies.toys import Mean, sample
from support import performed_here

import equicon
from equicon.parallel.processes import on_processes
from equicon.parallel.serialization import pack

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="these tests send POSIX signals"),
    pytest.mark.null_space,
]
COUNT = 12
COMMAND = ["montecarlo", "spec.toml", "--trust", "--replications", COUNT, "--out", "study"]


def without_workers():
    return patch("equicon.parallel.batch.on_processes", performed_here)


@pytest.fixture(scope="module")
def undisturbed():
    with without_workers():
        return equicon.montecarlo(Mean(simulation={}), COUNT, jobs=1)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(equicon.MonteCarlo, "figures", lambda _: {})
    shutil.copy(toys.__file__, tmp_path)
    (tmp_path / "spec.toml").write_text('model = "toys.py:Mean"\npause = 0.2\n[simulation]\n')
    return tmp_path


@contextmanager
def local_cluster(workers, folder):
    """A scheduler and worker processes on loopback, which restart if they are killed."""
    distributed, dask = map(pytest.importorskip, ("distributed", "dask"))
    # Each worker is forked from one clean process, so that the libraries are imported only once.
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        context = distributed.utils.get_mp_context()
        context.set_forkserver_preload(
            ["distributed", "equicon.models.rust", "equicon.studies.montecarlo"]
        )
        with distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
            local_directory=str(folder),
            silence_logs=60,
        ) as started:
            yield started


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_cluster(2, tmp_path_factory.mktemp("dask")) as started:
        yield started


@contextmanager
def running(project, *options):
    """The command, once it has saved some replications."""
    command = [sys.executable, "-m", "equicon", *map(str, [*COMMAND, *options])]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=project, start_new_session=True, **pipes) as process:
        try:
            wait_until(lambda: len(saved(project)) >= 2 or process.poll() is not None)
            assert process.poll() is None, process.stderr.read()
            yield process
        finally:
            process.kill()


def run_while_killing(run, project, kill, *options):
    """The command's outcome, if `kill` is called once it has saved some replications."""

    def killer():
        wait_until(lambda: len(saved(project)) >= 2)
        kill()
        return len(saved(project))

    with ThreadPoolExecutor(1) as pool:
        saved_by_then = pool.submit(killer)
        done = run(*COMMAND, *options)
    assert saved_by_then.result() < COUNT
    return done


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def saved(project):
    return {path: path.read_bytes() for path in project.glob("study/replications/*.json")}


def workers_of(process):
    children = [child for child in psutil.Process(process.pid).children() if not has_ended(child)]
    return [child for child in children if "LokyProcess" in " ".join(child.cmdline())]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_same_estimates(project, study):
    exact = dict.fromkeys(study.estimates.columns, float)
    written = pd.read_csv(project / "study" / "estimates.csv", converters=exact)
    pd.testing.assert_frame_equal(written, study.estimates.reset_index(), check_exact=True)


def unlucky(study):
    return study.runs["seed"].map(lambda seed: sample(seed)[0] > 2)


def test_one_job_two_jobs_and_a_cluster_give_identical_estimates(cluster):
    model = equicon.from_spec("bus")
    one, *others = (
        equicon.montecarlo(model, 2, starts=2, **where)
        for where in ({"jobs": 1}, {"jobs": 2}, {"scheduler": cluster.scheduler_address})
    )
    assert one.runs["converged"].all()
    for other in others:
        pd.testing.assert_frame_equal(one.estimates, other.estimates, check_exact=True)


def test_a_cluster_needs_none_of_our_files(cluster, tmp_path):
    pd.DataFrame({"y": sample(0)}).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "mine.py").write_text(Path(toys.__file__).read_text() + "# Edited.\n")
    (tmp_path / "spec.toml").write_text('model = "mine.py:Mean"\npanel = "y.csv"\n')
    fit = equicon.from_spec(tmp_path / "spec.toml", trust=True).estimate()
    shutil.rmtree(tmp_path)
    there = equicon.bootstrap(fit, 4, scheduler=cluster.scheduler_address)
    assert there.runs["converged"].all()
    assert there.estimates["mean"].nunique() == 4


def test_killing_a_dask_worker_changes_nothing(cluster, project, undisturbed, run):
    def kill():
        os.kill(cluster.workers[0].pid, signal.SIGKILL)

    assert (
        run_while_killing(run, project, kill, "--scheduler", cluster.scheduler_address).status == 0
    )
    assert_same_estimates(project, undisturbed)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_crash_on_a_cluster_is_counted_and_the_rest_go_on(workers, tmp_path):
    """With one worker, a healthy replication always waits behind the one that crashes."""
    model = Mean(simulation={}, trouble="crash", pause=0.2)
    with local_cluster(workers, tmp_path) as own:
        study = equicon.montecarlo(model, 5, methods=["nfxp"], scheduler=own.scheduler_address)
    assert unlucky(study).sum() == 1
    assert study.runs["converged"].equals(~unlucky(study))


def test_killing_a_local_worker_changes_nothing(project, undisturbed, run):
    def kill():
        workers_of(psutil.Process())[0].kill()

    assert run_while_killing(run, project, kill, "--jobs", 2).status == 0
    assert_same_estimates(project, undisturbed)


@pytest.mark.parametrize("how", ["kill", "ctrl-c"])
def test_a_stopped_command_loses_nothing_and_resumes(project, undisturbed, how, run):
    with running(project, "--jobs", 1) as process:
        (worker,) = workers_of(process)
        with pytest.raises(equicon.InputError, match="Another study is running"):
            equicon.montecarlo(Mean(simulation={}), 2, out=project / "study", overwrite=True)
        if how == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate()
    wait_until(lambda: has_ended(worker))
    if how == "ctrl-c":
        assert process.returncode == 130
        assert "resume" in errors
        assert "Traceback" not in errors
    finished = saved(project)
    assert 2 <= len(finished) < COUNT
    with without_workers():
        resumed = run(*COMMAND, "--jobs", 1, "--json")
    assert resumed.status == 0, resumed.err
    assert f"{len(finished)} of {COUNT} are already" in resumed.err
    assert resumed.json["replications"] == COUNT
    # A record holds its own timing, so one that was made again would differ.
    assert finished.items() <= saved(project).items()
    assert_same_estimates(project, undisturbed)


@pytest.mark.parametrize(
    ("trouble", "status"), [("crash", "crashed (exit code -9"), ("raise", "unlucky sample")]
)
def test_a_failure_is_counted_and_the_rest_go_on(undisturbed, trouble, status):
    with without_workers() if trouble == "raise" else nullcontext():
        study = equicon.montecarlo(Mean(simulation={}, trouble=trouble), 5, jobs=1)
    assert study.runs["converged"].equals(~unlucky(study))
    assert study.methods["converged"].tolist() == [0.8, 0.8]
    assert "1 of 5 replications failed" in study.warnings[0]
    assert status in study.warnings[0]
    expected = undisturbed.estimates.reindex(study.estimates.index)
    pd.testing.assert_frame_equal(study.estimates, expected, check_exact=True)


def test_a_worker_that_dies_gives_its_own_error():
    def job(task):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.raise_signal(signal.SIGSEGV)

    class Unreadable(bytes):
        def __reduce__(self):
            return __import__, ("absent_library",)

    resource = pytest.importorskip("resource")
    ((_, record),) = on_processes(pack(job), [0], 1)
    assert re.search("Segmentation fault, File .* in job", record["error"])
    ((_, record),) = on_processes(pack(job)._replace(content=Unreadable()), [0], 1)
    assert "ModuleNotFoundError: No module named 'absent_library'" in record["error"]


def test_a_script_needs_no_main_guard_and_may_define_its_model(tmp_path, undisturbed):
    (tmp_path / "script.py").write_text(
        "from __future__ import annotations\n"
        "from functools import cached_property\n"
        "from typing import Literal\n"
        "import equicon\n"
        "from toys import Mean\n"
        "print('running')\n"
        "class Mine(Mean):\n"
        "    trouble: Literal['none'] = 'none'\n"
        "    @cached_property\n"
        "    def truth_here(self): return {'mean': 7.0}\n"
        "    def simulate(self, table): return super().simulate(table)[0], self.truth_here\n"
        "study = equicon.montecarlo(Mine(simulation={}), 2, jobs=1)\n"
        "print(study.estimates['estimate'].iloc[0], study.params['truth'].iloc[0])\n"
    )
    shutil.copy(toys.__file__, tmp_path)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    first, second = done.stdout.splitlines()
    assert first == "running", done.stderr
    assert float(second.split()[0]) == undisturbed.estimates["estimate"].iloc[0]
    assert float(second.split()[1]) == 7


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("equicon.parallel.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(equicon.InputError, match="No Dask scheduler answers"):
            equicon.montecarlo(Mean(simulation={}), 1, scheduler=address)
