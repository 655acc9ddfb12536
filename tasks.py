"""The project's routine commands, for any system. Each sets up what it needs in `.venv`.

usage: python tasks.py TASK [ARGUMENT...]

  demo    compare both methods on a simulated camcorder market
  test    run all tests, or those that the arguments name, as pytest takes them
  quick   run the tests that take about a minute
  lowest  run a few tests, or those named, on the oldest versions that pyproject.toml allows
  lint    check the style, the types and the layers
  docs    build the manual as a site, in site/
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PARALLEL = ["-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
QUICK = [
    "tests/blp/test_blp.py",
    "tests/cli/test_public.py",
    "tests/cli/test_systems.py",
    "tests/drivers/test_routes.py::test_cyipopt",
    "tests/program/test_expressions.py",
    "tests/reading/test_formulas.py",
    "tests/reading/test_refusals.py",
    "tests/solvers",
]
LOWEST = [
    "tests/cli/test_systems.py",
    "tests/reading/test_file_formats.py",
    "tests/reading/test_formulas.py",
    "tests/solvers/test_mpec.py",
]


class Environment:
    """A virtual environment, which is made if it does not exist."""

    def __init__(self, name):
        self.folder = ROOT / name
        self.programs = self.folder / ("Scripts" if os.name == "nt" else "bin")
        if not (self.folder / "pyvenv.cfg").exists() or not any(self.programs.glob("pip*")):
            venv.create(self.folder, with_pip=True, symlinks=os.name != "nt")

    def run(self, program, *arguments):
        """Run one of its programs, and leave with that status if it fails."""
        command = [str(self.programs / program), *map(str, arguments)]
        # The tests read their own files as UTF-8, which is not the default on Windows.
        if status := subprocess.call(command, cwd=ROOT, env=os.environ | {"PYTHONUTF8": "1"}):
            sys.exit(status)


def installed(extra=None):
    """`.venv` with the package and one of its extras, installed anew if pyproject.toml is newer."""
    environment = Environment(".venv")
    stamp = environment.folder / f".{extra or 'run'}"
    if not stamp.exists() or stamp.stat().st_mtime < (ROOT / "pyproject.toml").stat().st_mtime:
        wanted = f".[{extra}]" if extra else "."
        environment.run("python", "-m", "pip", "install", "--quiet", "--editable", wanted)
        stamp.touch()
    return environment


def demo(*arguments):
    installed().run("equicon", "compare", "camcorders", *arguments)


def test(*arguments):
    # The tests already have a process for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    installed("test").run("pytest", *PARALLEL, *arguments)


def quick(*arguments):
    test(*QUICK, *arguments)


def lowest(*arguments):
    environment = Environment(".venv-lowest")
    environment.run("python", "-m", "pip", "install", "--quiet", "uv")
    install = "uv", "pip", "install", "--quiet", "--python", environment.folder
    environment.run(*install, "hypothesis", "pytest")
    oldest = "--resolution", "lowest-direct", "--only-binary", ":all:", "--upgrade"
    environment.run(*install, *oldest, "--requirements", "pyproject.toml", "--extra", "cluster")
    environment.run(*install, "--no-deps", "--editable", ".")
    environment.run("pytest", "-q", *(arguments or LOWEST))


def lint():
    environment = installed("lint")
    for command in ("ruff check .", "ruff format --check .", "mypy", "lint-imports"):
        environment.run(*command.split())


def docs():
    installed("docs").run("mkdocs", "build", "--strict")


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (demo, test, quick, lowest, lint, docs)}
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"Equicon needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])
