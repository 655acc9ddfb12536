"""As the site is built, typesets its mathematics and lists the package's error messages."""

import html
import re
import runpy
from pathlib import Path

from equicon.report.mathematics import clauses, mathml

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_LISTING = "<!-- The built site lists every error message here. -->"


def on_page_markdown(markdown, **_):
    if _LISTING not in markdown:
        return markdown
    messages = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "messages.py"))
    return markdown.replace(_LISTING, messages["listing"]())


def on_page_content(content, **_):
    return _FORMULA.sub(_typeset, content)


def _typeset(formula):
    latex = re.sub(r"\\tag\{(.*?)\}", r"\\quad \\text{(\1)}", html.unescape(formula[2]))
    if formula[1] == "span":
        return mathml(latex).replace(' displaystyle="true"', "")
    # The converter knows no `aligned`, so each of its rows becomes an equation of its own.
    rows = [latex]
    if aligned := re.search(r"\\begin\{aligned\}(.*)\\end\{aligned\}", latex, re.DOTALL):
        rows = aligned[1].replace("&&", r"\quad ").replace("&", "").split(r"\\")
    return "".join(map(_displayed, rows))


def _displayed(latex):
    parts = "".join(f"<div>{mathml(clause)}</div>" for clause in clauses(latex))
    return f'<div class="equation">{parts}</div>'
