"""Writes docs/reference.md from the package's docstrings. Run it after changing one."""

import inspect
import re
from dataclasses import MISSING, fields, is_dataclass
from importlib import import_module
from pathlib import Path

from typer.main import get_command

import equicon
import equicon.program
from equicon.api.docstrings import described_arguments, key_meanings
from equicon.api.registry import MODELS
from equicon.api.results import Analysis
from equicon.cli import app
from equicon.solvers import Profile

PAGE = Path(__file__).parents[1] / "reference.md"
#: What stands for a meaning that no docstring gives. The tests allow none.
UNDESCRIBED = "UNDESCRIBED"
HEAD = """# Reference

This page lists every command, class, key, analysis and option, with its type, default and meaning.
It is generated from the docstrings, so `help()` in Python says the same. [The API](api.md) says
what later releases keep working.
"""
SHORTER = {
    "pathlib.Path": "path",
    "Source": "table",
    "Result": "fit",
    "SolverChoice": "profile",
    "str | PathLike[str]": "path",
    "Mapping[str, Any]": "dict",
    "Mapping": "dict",
    "Sequence": "list",
    "Iterable": "list",
    "Any": "any",
}


def type_name(annotation):
    if annotation is inspect.Parameter.empty:
        return ""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    # Python's versions spell the same type in different ways.
    text = re.sub(r"\b(typing|collections\.abc)\.", "", text)
    text = re.sub(r"^Optional\[(.*)\]$", r"\1 | None", text)
    text = re.sub(r"Literal\[(.*?)\]", lambda found: found[1].replace(", ", " | "), text)
    for long, short in SHORTER.items():
        text = re.sub(rf"\b{re.escape(long)}(?!\w)", short, text)
    choices = re.split(r" \| (?![^\[]*\])", text.removesuffix(" | None"))
    return " or ".join(f"`{choice.replace(' | ', ' or ')}`" for choice in choices)


def table(rows, first="Key"):
    """Rows of a name, a type, a default and a meaning."""
    lines = [f"| {first} | Type | Default | Meaning |", "|---|---|---|---|"]
    for name, kind, default, meaning in rows:
        shown = "required" if default is inspect.Parameter.empty else f"`{default!r}`"
        meaning = (meaning or UNDESCRIBED).replace("|", "\\|")
        lines.append(f"| `{name}` | {kind} | {shown} | {meaning} |")
    return "\n".join(lines) if rows else ""


def key_rows(kind, prefix=""):
    meanings = key_meanings(kind)
    for entry in fields(kind):
        default = entry.default_factory() if entry.default is MISSING else entry.default
        if is_dataclass(default):
            yield from key_rows(type(default), f"{prefix}{entry.name}.")
        else:
            yield prefix + entry.name, type_name(entry.type), default, meanings.get(entry.name)


def prose(thing):
    """A docstring without its `Args`, and with its other sections as sentences."""
    text = re.sub(r"\nArgs:\n(?: {4}.*\n?)+", "", (inspect.getdoc(thing) or UNDESCRIBED) + "\n")
    text = re.sub(r"^(Returns|Raises):\n", r"**\1** ", text, flags=re.M)
    text = re.sub(r"`docs/((?:models/)?[\w-]+\.md)`", r"[Its page](\1)", text)
    return "\n\n".join(" ".join(part.split()) for part in text.split("\n\n")).strip()


def function(title, value, *, skip=0, borrowed=None):
    """A function's section. It may leave some arguments to the docstring of `borrowed`."""
    meanings = described_arguments(inspect.getdoc(borrowed) if borrowed else "")
    meanings |= described_arguments(inspect.getdoc(value))
    arguments = [p for p in inspect.signature(value).parameters.values() if p.name != "self"][skip:]
    rows = [
        (p.name, type_name(p.annotation), {} if p.kind is p.VAR_KEYWORD else p.default, meaning)
        for p in arguments
        for meaning in [meanings.get(p.name)]
    ]
    summary, _, rest = prose(value).partition("\n\n")
    return [title, summary, table(rows, "Argument"), rest]


def commands():
    yield "## Commands"
    callbacks = {c.name or c.callback.__name__: c.callback for c in app.registered_commands}
    for name, command in get_command(app).commands.items():
        callback = callbacks[name]
        operands = [p.metavar for p in command.params if not p.opts[0].startswith("--")]
        yield f"### `{' '.join(['equicon', name, *operands])}`"
        yield " ".join(command.help.split())
        rows = []
        for option in command.params:
            flag = option.opts[0] if option.opts[0].startswith("--") else option.metavar
            own = inspect.signature(callback, eval_str=True).parameters[option.name]
            kind = type_name(own.annotation.__origin__).replace("`bool`", "flag")
            rows.append((flag, kind, own.default, option.help))
        yield table(rows, "Argument")


def classes_and_functions():
    yield "## Functions"
    for name in equicon.__all__:
        if inspect.isfunction(value := getattr(equicon, name)):
            yield from function(f"### `equicon.{name}`", value, borrowed=equicon.montecarlo)
    yield "## Classes"
    methods = {
        equicon.CustomModel: "estimate compare explain to_pyomo replace on_same_data",
        equicon.Fit: "analyze report save to_dict",
        equicon.Comparison: "report save to_dict",
        Analysis: "figure save to_dict",
    }
    shown = [getattr(equicon, name) for name in equicon.__all__] + [Analysis]
    built_in = [name for name, _ in MODELS.values()]
    for kind in (k for k in shown if inspect.isclass(k) and k.__name__ not in built_in):
        yield f"### `{kind.__name__}`"
        yield prose(kind)
        owner = "model" if kind is equicon.CustomModel else kind.__name__.lower()
        for name in methods.get(kind, "").split():
            title, borrowed = f"#### `{owner}.{name}`", equicon.CustomModel.estimate
            yield from function(title, getattr(kind, name), borrowed=borrowed)


def models():
    """Keys and analyses that are the same as an earlier model's are described once."""
    kinds = {key: getattr(equicon, name) for key, (name, _) in MODELS.items()}
    keys = {key: list(key_rows(kind)) for key, kind in kinds.items()}
    common = [row for row in keys["blp"] if all(row in rows for rows in keys.values())]
    yield from ("## Keys of every model", table(common))
    seen = {}
    for key, kind in sorted(kinds.items(), key=lambda item: item[0] != "blp"):
        name, package = kind.__name__, f"equicon.models.{key.replace('-', '_')}"
        yield from (f"## `{name}`", f'In a spec this is `model = "{key}"`. {prose(kind)}')
        yield table([row for row in keys[key] if row not in common])
        yield f"### Simulation of `{name}`"
        yield table(list(key_rows(import_module(f"{package}.simulation").Design, "simulation.")))
        for member in ["prepare"] * hasattr(kind, "prepare"):
            yield from function(f"### `{name}.{member}`", getattr(kind, member))
        shared = []
        for what, analysis in equicon.from_spec(key).analyses().items():
            section = function("", analysis, skip=1)[1:]
            if (owner := seen.setdefault((what, *section), name)) == name:
                yield from (f"### Analysis `{what}` of `{name}`", *section)
            else:
                shared.append(f"[`{what}`](#analysis-{what}-of-{owner.lower()})")
        if shared:
            yield from (f"### Other analyses of `{name}`", f"It also offers {', '.join(shared)}.")


def modelling():
    yield "## `equicon.program`"
    yield "[Your own model](modelling.md) shows these at work."
    public = (Path(__file__).parents[2] / "tests/cli/public.txt").read_text(encoding="utf-8")
    names = re.findall(
        r"^(?:equicon\.program\.(\w+)|(Program|Expression|Index)\.(\w+))\(", public, re.M
    )
    lines = ["| Call | Meaning |", "|---|---|"]
    for name, owner, member in sorted(set(names)):
        value = getattr(getattr(equicon.program, owner), member) if owner else None
        value = value or getattr(equicon.program, name)
        own = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
        signature = inspect.Signature([p.replace(annotation=p.empty) for p in own])
        summary = prose(value).partition("\n\n")[0].replace("|", "\\|")
        lines.append(f"| `{name or f'{owner}.{member}'}{signature}` | {summary} |")
    yield "\n".join(lines)


def page():
    """The text of the page."""
    profile = ["## Keys of a solver profile", table(list(key_rows(Profile)))]
    parts = [HEAD.strip(), *commands(), *classes_and_functions(), *models(), *profile, *modelling()]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
