import json
import signal
import sys
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest
from support import performed_here

from equicon.cli import main
from equicon.estimation.search import Search

SHARED = Path(__file__).resolve().parents[2] / "shared"
MOST_TRIALS = Search.most_trials


def pytest_addoption(parser):
    parser.addoption(
        "--mumps", action="store_true", help="switch off the null-space solve, in this process"
    )


def pytest_configure(config):
    # The search would double the time of every estimate. The fixture `searching` turns it on.
    Search.most_trials = 0
    # A background job ignores Ctrl-C, and so would the commands that the tests interrupt.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if config.getoption("--mumps"):
        from equicon.solvers.ipopt.drivers import Driver

        Driver._attaches = lambda *_: False


def pytest_runtest_setup(item):
    if item.config.getoption("--mumps") and item.get_closest_marker("null_space"):
        pytest.skip("it needs the null-space solve, or the same solver in other processes")


@pytest.fixture
def searching(monkeypatch):
    """A plain `estimate` searches for the global minimum, as it does for users."""
    monkeypatch.setattr(Search, "most_trials", MOST_TRIALS)


@pytest.fixture(scope="session")
def shared():
    """The folder of acceptance cases and third-party data, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the data in ../shared is not distributed with the project")
    return SHARED


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(monkeypatch, capfd, tmp_path):
    """Runs a command in an empty folder, and in this process, which saves a second of imports."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["equicon", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code, *capfd.readouterr())

    return command


@pytest.fixture(scope="module")
def in_this_process():
    """Jobs are packed and unpacked as ever, but no process is started for them."""
    with patch("equicon.parallel.batch.on_processes", performed_here):
        yield
