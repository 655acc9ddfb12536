"""The README and the pages of the manual, and their fenced blocks."""

import re
import textwrap
from pathlib import Path
from typing import NamedTuple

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
