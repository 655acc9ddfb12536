"""Runs each page as a reader would: from top to bottom, in an empty folder."""

import json
import re
import runpy
import subprocess
import tomllib

import pytest
import typer
from manual.pages import PAGES, blocks, page_name, shell

from equicon.cli import app

every_page = pytest.mark.parametrize("page", PAGES, ids=page_name)


#: The tutorials on cars take minutes, so here they make one iteration with a few of the consumers.
#: `benchmarks/pyblp_tutorials.py` runs the same models in full.
SHORT = (
    "few = model.agents.groupby('market_ids').head(20).assign(weights=0.05)\n"
    "model = model.replace(agents=few)\n"
    "fit = model.estimate('nfxp', starts=1, solver={'nfxp': {'max_iterations': 1}})"
)


def script_of(page):
    """One program for a page. Its Python blocks share a namespace, and `_shell` runs the others."""
    lines = ["import pathlib as _pathlib"]
    for language, file, code in blocks(page):
        if file:
            lines.append(f"_pathlib.Path({file!r}).parent.mkdir(parents=True, exist_ok=True)")
            lines.append(f"_pathlib.Path({file!r}).write_text({code!r}, encoding='utf-8')")
        elif language == "python" and page.parent.name == "tutorials":
            lines.append(code.replace('fit = model.estimate("nfxp", starts=1)', SHORT))
        elif language == "python":
            lines.append(code)
        elif language == "sh":
            lines.append(f"_shell({code!r})")
    return "\n".join(lines) if len(lines) > 1 else None


@pytest.fixture
def run_page(tmp_path, environment, monkeypatch, capfd, in_this_process):
    """Runs a page in this process, which has the package imported and the search for minima off."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", environment["PATH"])

    def run(page, shell=shell):
        (tmp_path / "_page.py").write_text(script_of(page), encoding="utf-8")
        runpy.run_path(str(tmp_path / "_page.py"), {"_shell": shell}, "__main__")

    return run


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if script_of(page)], ids=page_name)
def test_the_code_of_a_page_runs(page, run_page, request):
    if "minima" in script_of(page):
        request.getfixturevalue("searching")
    run_page(page)


def test_the_readme_runs_and_shows_the_estimates_that_it_gets(tmp_path, run_page):
    """Its command has a process of its own, with every default as a user has it."""
    run_page(PAGES[0], lambda code: subprocess.run(["bash", "-e", "-c", code], check=True))
    found = json.loads((tmp_path / "run" / "result.json").read_text())["mpec"]["params"]
    output = next(block.code for block in blocks(PAGES[0]) if "MPEC and NFXP agree" in block.code)
    rows = [line.split() for line in output.splitlines()]
    shown = {row[0]: [float(row[1]), float(row[-1])] for row in rows if row and row[0] in found}
    assert shown.keys() == found.keys()
    for name, numbers in shown.items():
        assert numbers == pytest.approx([found[name]["estimate"], found[name]["std_error"]], 1e-3)


@every_page
def test_no_block_escapes_by_its_language_or_title(page):
    found = blocks(page)
    for at, (language, file, code) in enumerate(found):
        assert language in ("python", "sh", "toml", "json", "text")
        if language in ("toml", "json"):
            (tomllib if language == "toml" else json).loads(code)
        elif file:
            assert any(file in later.code for later in found[at + 1 :]), f"nothing runs {file}"


@every_page
def test_commands_that_are_only_mentioned_exist(page):
    """Such as the usages in running text and in tables."""
    text = page.read_text(encoding="utf-8")
    commands = typer.main.get_command(app).commands
    for name, rest in re.findall(r"(?:^|`)equicon ([a-z]+)([^`\n|#]*)", text, re.MULTILINE):
        assert name in commands
        known = {flag for option in commands[name].params for flag in option.opts} | {"--help"}
        assert set(re.findall(r"(?<!\S)--[a-z-]+", rest)) <= known
