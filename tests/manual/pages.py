"""The README and the pages of the manual, and their fenced blocks."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

from equicon.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_FENCE = re.compile(r'^( *)```(\w*)(?: title="([^"]+)")?\n(.*?)^\1```$', re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    #: The file that it shows, if any.
    file: str | None
    code: str


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = [Block(m[2], m[3], textwrap.dedent(m[4])) for m in _FENCE.finditer(text)]
    assert 2 * len(found) == len(re.findall(r"^ *```", text, re.MULTILINE)), "a fence is malformed"
    return found


def page_name(page):
    return page.relative_to(ROOT).as_posix()


#: The `text` blocks that show output or an excerpt, by how they begin. Any other holds commands.
OUTPUTS = ("MPEC and NFXP agree", '{"format"', "# An excerpt")
_PROGRAMS = "python3?|pip|make|pytest|dask|jupytext|mkdocs|ruff|mypy|git|sbatch|srun|bash|sh"
# A mention of `equicon` that has a placeholder, or no argument, is a usage and no command.
_INLINE = re.compile(rf"`((?:{_PROGRAMS})\s[^`]+|equicon [a-z]+ [a-z][^`A-Z]*)`")


def scripts(page):
    """The `text` blocks that start a cluster. Their lines only work together."""
    return [b.code for b in blocks(page) if b.language == "text" and "dask scheduler" in b.code]


def commands(page):
    """The commands that need more than an empty folder, or much time: those of the other `text`
    blocks, and those in running text.
    """
    lines = [
        line.partition(" #")[0].strip()
        for language, _, code in blocks(page)
        if language == "text" and not code.startswith(OUTPUTS) and code not in scripts(page)
        for line in code.splitlines()
    ]
    prose = _FENCE.sub("", page.read_text(encoding="utf-8"))
    return [*filter(None, lines), *(" ".join(found.split()) for found in _INLINE.findall(prose))]


def documented(pattern):
    """The different commands of the whole manual that begin with a pattern."""
    return sorted({line for page in PAGES for line in commands(page) if re.match(pattern, line)})


def shell(code):
    """Run a block of commands. Plain calls of `equicon` stay in this process, to save time."""
    lines = code.replace("\\\n", "").splitlines()
    calls = [re.fullmatch(r"((?:\w+=\w+ )*)(equicon [^|&;<>$*`]+)", line) for line in lines]
    if not all(calls):
        subprocess.run(["bash", "-e", "-o", "pipefail", "-c", code], check=True)
        return
    for call in calls:
        with (
            mock.patch.dict(os.environ, (setting.split("=") for setting in call[1].split())),
            mock.patch.object(sys, "argv", shlex.split(call[2], comments=True)),
            pytest.raises(SystemExit) as stop,
        ):
            main()
        assert not stop.value.code, call[0]
