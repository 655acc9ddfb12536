import inspect
import re
import runpy

import typer
from manual.pages import PAGES, ROOT

import equicon
from equicon.api.registry import MODELS
from equicon.api.results import Analysis
from equicon.cli import app
from equicon.report.explanation import Explanation
from equicon.report.run import Report
from equicon.report.tables import Exhibit

API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def section(title):
    return API.split(f"## {title}\n")[1].split("\n## ")[0]


def assert_members(kind, text):
    """Each `name(argument, ...)` in a text is a member of `kind`, and has those arguments."""
    members = re.findall(r"`(\w+)(?:\((.*?)\))?`", text)
    assert members
    for name, arguments in members:
        assert hasattr(kind, name) or name in kind.__dataclass_fields__, name
        for argument in re.findall(r"(?:^|, )\**(\w+)(?:=([^,]+))?", arguments):
            parameter = inspect.signature(getattr(kind, name)).parameters[argument[0]]
            assert argument[1].replace('"', "'") in ("", repr(parameter.default))


def assert_whole(site):
    """The built site has its formulas typeset. `test_task` builds it, and checks every link."""
    for model in MODELS:
        assert "<math" in (site / "models" / f"{model}.html").read_text(encoding="utf-8")
    assert "was saved by a later Equicon" in (site / "troubleshooting.html").read_text("utf-8")
    for file in site.rglob("*.html"):
        html = file.read_text(encoding="utf-8")
        prose = re.sub(r"<(script|pre|code)\b.*?</\1>", "", html, flags=re.DOTALL)
        assert "<mi>&amp;</mi>" not in html, f"an alignment is not typeset in {file.name}"
        assert not re.search(r"(\\[a-zA-Z]|\$\$)(?<=.{22}).{20}", prose), f"LaTeX in {file.name}"


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text(encoding="utf-8"))
    assert all((ROOT / link).exists() for link in links)
    assert set(PAGES[1:]) <= {ROOT / link for link in links}


def test_the_api_page_names_every_command_and_all_that_the_package_exports():
    commands = set(re.findall(r"`equicon (\w+)", section("Commands")))
    assert commands == set(typer.main.get_command(app).commands)
    assert set(re.findall(r"`(\w+)[`(]", section("`equicon`"))) == set(equicon.__all__)


def test_what_the_api_page_promises_exists():
    kinds = {"`equicon`": equicon, "A model": equicon.BLP, "A fit or a comparison": equicon.Fit}
    for title, kind in kinds.items():
        assert_members(kind, " ".join(re.findall(r"^\| (`.*?) \|", section(title), re.MULTILINE)))
    rows = re.findall(r"^\| An? .*", section("What they return"), re.MULTILINE)
    for kind, row in zip((Analysis, Explanation, Report, Exhibit), rows, strict=True):
        assert_members(kind, row)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {equicon.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_reference_is_current_and_describes_every_public_name():
    script = runpy.run_path(str(ROOT / "docs" / "scripts" / "reference.py"))
    page = script["page"]()
    assert script["UNDESCRIBED"] not in page, "describe it under `Args` in its docstring"
    assert page == script["PAGE"].read_text("utf-8"), "run docs/scripts/reference.py"
    pinned = (ROOT / "tests" / "cli" / "public.txt").read_text("utf-8")
    named = r"^(?:equicon\.(?:program\.)?|[a-z-]+: (?:analyze )?|solver\.|\$ equicon \w+ (?=-))"
    names = re.findall(named + r"([\w.-]+)", pinned, re.MULTILINE)
    assert len(names) > 500
    assert not [name for name in names if not re.search(rf"[`.]{re.escape(name)}[`(]", page)]


def test_help_describes_every_key():
    for name, _ in MODELS.values():
        kind = getattr(equicon, name)
        assert not [key for key in kind.key_names() if f"\n    {key}: " not in kind.__doc__]
