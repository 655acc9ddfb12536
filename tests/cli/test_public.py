"""What is public stays as it is, and the manual names it."""

import ast
import inspect
import re
from pathlib import Path

import pytest
from cli.surface import MEMBERS, surface

import equicon
from equicon.api.docstrings import described_arguments

PINNED = (Path(__file__).parent / "public.txt").read_text(encoding="utf-8").splitlines()
DOCS = Path(__file__).parents[2] / "docs"


def arguments(signature):
    """The positional and the keyword-only arguments of a signature, each with its default."""
    parsed = ast.parse(f"def f({signature.replace('inf', '1e999')}: ...").body[0].args
    positional = [*parsed.posonlyargs, *parsed.args]
    defaults = [None] * (len(positional) - len(parsed.defaults)) + parsed.defaults
    groups = zip(positional, defaults), zip(parsed.kwonlyargs, parsed.kw_defaults)  # noqa: B905
    return [[(name.arg, value and ast.unparse(value)) for name, value in group] for group in groups]


def extends(new, old):
    """Whether a signature takes every call that an earlier one took, with the same defaults.

    The exception is `starts`: a single start could end at a local minimum, so None now searches.
    """
    (name, _, ours), (earlier, bracket, theirs) = new.partition("("), old.partition("(")
    if name != earlier or not bracket or " = " in name:
        return False
    if name.endswith((".estimate", ".compare", ".montecarlo")):
        theirs = theirs.replace("starts=1", "starts=None")
    (positional, keywords), (before, named) = arguments(ours), arguments(theirs)
    added = {*positional, *keywords} - {*before, *named}
    kept = positional[: len(before)] == before and set(named) <= {*positional, *keywords}
    return kept and all(default is not None for _, default in added)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a, b=1, c=2)", True),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=0, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, b=1)", False),
    ],
)
def test_only_an_optional_argument_may_be_added_to_a_signature(new, compatible):
    assert extends(new, "f(a, b=1, *, c=2)") == compatible


def test_nothing_public_is_lost_or_changed_and_nothing_is_added_by_accident():
    now = set(surface())
    lost = [line for line in set(PINNED) - now if not any(extends(new, line) for new in now)]
    assert not lost, "users rely on these"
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


def test_a_public_function_with_several_arguments_describes_them():
    members = [(kind, name) for kind, names in MEMBERS.items() for name in names.split()]
    members += [(equicon, name) for name in equicon.__all__]
    members += [(equicon.Fit, name) for name in ("analyze", "report", "save")]
    for function in filter(inspect.isfunction, (getattr(*pair, None) for pair in members)):
        text, names = (
            inspect.getdoc(function),
            set(inspect.signature(function).parameters) - {"self"},
        )
        if len(names) > 1 and "The other arguments are those of" not in text:
            assert names <= described_arguments(text).keys(), function.__qualname__
