"""The troubleshooting page quotes the messages that the source has, and leaves none out."""

import re
import runpy

import pytest
from manual.pages import ROOT

PAGE = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
QUOTES = [
    re.compile(".*".join(map(re.escape, quote.split("…")))) for quote in re.findall("“(.*?)”", PAGE)
]
#: How the sentences begin that are only the remedy of another message, or report no fault.
NO_WARNINGS = (
    *("If ", "For a trend", " To leave", "Check for", "Add ", "Give ", "Install with"),
    *("That checks the computation", "it takes the place", "of them "),
)


@pytest.fixture(scope="module")
def messages():
    return runpy.run_path(str(ROOT / "docs" / "scripts" / "messages.py"))


def is_quoted(message):
    return any(quote.search(message.text) for quote in QUOTES)


def test_every_quote_is_of_a_message(messages):
    source = "\n".join(messages["strings"]())
    assert len(QUOTES) > 100
    assert [quote.pattern for quote in QUOTES if not quote.search(source)] == []


def test_every_warning_and_every_reason_for_not_converging_has_a_row(messages):
    found = [each for each in messages["warnings"]() if not each.text.startswith(NO_WARNINGS)]
    assert len(found) > 50
    assert [each for each in found if not is_quoted(each)] == []


def test_every_part_of_the_package_that_refuses_input_has_a_row(messages):
    found = messages["errors"]()
    assert {each.part for each in found} == {each.part for each in found if is_quoted(each)}
