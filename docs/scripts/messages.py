"""Finds the messages in the package's source, for the troubleshooting page and its test."""

import ast
import re
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).resolve().parents[2] / "src" / "equicon"
#: The names under which the source passes on a warning, or the reason why a solve failed.
_CARRIER = re.compile(r"warn|doubt|^(notes?|fault|status|verdict|Solution)$")
#: The notes of these modules explain a table or a page.
_EXPLAINING = re.compile(
    r"responses/|analys|hedonic|rivers_vuong|side_by|^report/|program|equations|/demand"
)
#: Keywords whose text describes something, and is no message.
_DESCRIPTIONS = {"help", "latex", "meaning", "title"}
_ERRORS = {"EquiconError", "EquilibriumError", "InputError", "PeriodError", "refuse"}
GAP = "…"


class Message(NamedTuple):
    #: The module, as a path within the package.
    module: str
    #: The words, with `GAP` for each part that is filled in when the message is given.
    text: str

    @property
    def part(self):
        """The package that it belongs to, such as `data/files` or `models/rust`."""
        return "/".join(self.module.split("/")[:-1][:2]) or "equicon"


@cache
def errors():
    """The message of every error that is raised on purpose."""
    return [
        Message(module, text)
        for module, tree in _modules()
        for node in ast.walk(tree)
        if _is_error(node) and _is_sentence(text := " ".join(_texts(node.args)), 3)
    ]


def warnings():
    """Every warning, and every reason why a solve did not converge.

    They are the sentences of the functions that handle one, and of what those call in their module.
    """
    found = []
    for module, tree in _modules():
        if _EXPLAINING.search(module):
            continue
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        known = {node.name: node for node in functions if node.name.startswith("_")}
        known |= {ast.unparse(n.targets[0]): n for n in tree.body if isinstance(n, ast.Assign)}
        chosen = [node for node in functions if any(map(_CARRIER.search, _names(node)))]
        for node in chosen:
            chosen += [known.pop(name) for name in _names(node) if name in known]
        texts = dict.fromkeys(text for text in _texts(chosen) if _is_sentence(text, 10))
        found += [Message(module, text) for text in texts]
    return found


def strings():
    """Every string of the source that is no docstring."""
    return [text for _, tree in _modules() for text in _texts([tree])] + [m.text for m in errors()]


def listing():
    """Every error message as Markdown, by the part of the package that raises it."""
    lines = ["## Every error message", "", f"A {GAP} stands for what is filled in from your input."]
    for part, messages in groupby(sorted(set(errors()), key=_by_part), lambda m: m.part):
        lines += ["", f"| In `{part}` |", "|---|"]
        lines += ["| " + re.sub(r"[^\w\s]|_", _entity, m.text) + " |" for m in messages]
    return "\n".join(lines)


def _by_part(message):
    return message.part, message


def _entity(match):
    return f"&#{ord(match[0])};"


@cache
def _modules():
    return [
        (path.relative_to(SOURCE).as_posix(), ast.parse(path.read_text(encoding="utf-8")))
        for path in sorted(SOURCE.rglob("*.py"))
    ]


def _is_error(node):
    called = node.func if isinstance(node, ast.Call) else None
    return getattr(called, "id", getattr(called, "attr", "")) in _ERRORS


def _is_sentence(text, words):
    return len(re.findall(r"[A-Za-z']+", text)) >= words and " " in text


def _names(tree):
    fields = ("id", "attr", "arg", "name")
    names = (getattr(node, field, None) for node in ast.walk(tree) for field in fields)
    return [name for name in names if isinstance(name, str)]


def _texts(nodes):
    """The strings of some code, apart from docstrings, descriptions and errors within it."""
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else GAP for p in node.values)
        elif isinstance(node, ast.Constant):
            yield from [node.value] * isinstance(node.value, str)
        elif not (
            _is_error(node)
            or isinstance(node, ast.Raise)
            or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))
            or (isinstance(node, ast.keyword) and node.arg in _DESCRIPTIONS)
        ):
            yield from _texts(ast.iter_child_nodes(node))
