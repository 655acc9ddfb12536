"""What is public stays as it is, and the manual names it."""

import re
from pathlib import Path

from cli.surface import surface

PINNED = (Path(__file__).parent / "public.txt").read_text(encoding="utf-8").splitlines()
DOCS = Path(__file__).parents[2] / "docs"


def test_nothing_public_is_lost_or_changed_and_nothing_is_added_by_accident():
    now = set(surface())
    assert not set(PINNED) - now, "users rely on these"
    assert not now - set(PINNED), "if these are to stay for ever, add them to public.txt"


def test_the_manual_names_all_that_is_public():
    pages = {page.stem: page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md")}
    manual, lacking = "\n".join(pages.values()), []
    for line in PINNED:
        if not re.match(r"solver\.|bundled|\w+ as JSON|\$ equicon \w+ \[?[A-Z]", line):
            name = re.split(r"[ .]", re.split(r"\(| = ", line)[0])[-1]
            if not re.search(rf"[`\[ .(]{name}[`\](= .,\n]", manual):
                lacking.append(line)
    assert not lacking
