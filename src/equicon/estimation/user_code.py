"""Where a user's own model comes from. Its code travels as text, and runs only when trusted."""

from __future__ import annotations

import ast
import linecache
import sys
import traceback
from hashlib import sha256
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from equicon.errors import InputError, suggest

#: The key that holds the text of a user's file, in saved runs and on the way to workers.
SOURCE_KEY = "model_source"
_DEFINITIONS = (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef)
_TRUST = "If you trust it, add --trust (trust=True in Python)."

#: The file name and the text of every user's model that this process has defined.
_sources: dict[type, tuple[str, str]] = {}


def remember(kind: type) -> None:
    """Note the text of a class as it is being defined, since its file may be edited later."""
    module = sys.modules.get(kind.__module__)
    path = Path(getattr(module, "__file__", None) or "session.py")
    source = getattr(module, "__equicon_source__", "")
    if not source and hasattr(module, "__file__") and path.suffix == ".py" and path.is_file():
        source = decode_source(path.read_bytes())
        if kind.__module__ == "__main__":
            source = _definitions(source, kind.__name__)
    _sources[kind] = path.with_suffix(".py").name, source


def source_keys(kind: type) -> dict[str, str]:
    """The keys that name a user's class and hold its code. A built-in model has none."""
    if kind not in _sources:
        return {}
    file, source = _sources[kind]
    return {"model": f"{file}:{kind.__name__}", SOURCE_KEY: source}


def split_reference(model: Any) -> tuple[str, str] | None:
    """The file and the class of `file.py:Class`, or None for anything else."""
    file, _, name = str(model).rpartition(":")
    return (file, name) if file.endswith(".py") else None


def read_source(path: Path, *, trust: bool) -> str:
    """The text of a model's file."""
    if not path.is_file():
        raise InputError(f"'model' names {path}, but there is no such file. Check the path.")
    if not trust:
        raise InputError(f"'model' names {path}, which is Python code and would be run. {_TRUST}")
    try:
        return decode_source(path.read_bytes())
    except (OSError, SyntaxError, UnicodeDecodeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Save it as UTF-8.") from None


def user_class(file: str, name: str, source: str, *, trust: bool, folder: Path | None) -> Any:
    """The class of that name and text: one that is defined already, or else by running the text."""
    if not _defined(source, name):
        if not source:
            raise InputError(
                f"The model '{name}' was not defined in a file, so its code is not here. Define "
                "it again in this Python process, or put it in a file and estimate from there."
            )
        if not trust:
            raise InputError(
                f"The model '{name}' is Python code from {file}, which would be run. You can read "
                f"it under the key '{SOURCE_KEY}'. {_TRUST}"
            )
        _run(source, Path(file) if folder is None else folder / file, beside=folder is not None)
    if not (found := _defined(source, name)):
        others = [kind.__name__ for kind, (_, text) in _sources.items() if text == source]
        raise InputError(
            f"{file} defines no model '{name}' that derives from equicon.CustomModel or from a "
            f"built-in model. {suggest(name, others)}"
        )
    if getattr(getattr(found[-1], "equations", None), "__isabstractmethod__", False):
        raise InputError(f"{file}: the model '{name}' needs a method `equations`.")
    return found[-1]


def _defined(source: str, name: str) -> list[type]:
    return [k for k, (_, text) in _sources.items() if k.__name__ == name and text == source]


def _run(source: str, path: Path, *, beside: bool) -> None:
    module = ModuleType(f"_equicon_model_{sha256(source.encode()).hexdigest()[:16]}")
    vars(module).update(__file__=str(path), __equicon_source__=source)
    sys.modules[module.__name__] = module
    # Tracebacks then show these lines, whatever has become of the file.
    linecache.cache[str(path)] = len(source), None, source.splitlines(keepends=True), str(path)
    if beside and (folder := str(path.parent.absolute())) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        for kind in [kind for kind in _sources if kind.__module__ == module.__name__]:
            del _sources[kind]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error


def _definitions(script: str, name: str) -> str:
    """A script without the work that follows a class, which opening a run must not repeat."""
    lines, after = script.splitlines(keepends=True), False
    for statement in ast.parse(script).body:
        if after and not _only_defines(statement):
            for at in range(statement.lineno - 1, statement.end_lineno or 0):
                lines[at] = "\n"
        after = after or (isinstance(statement, ast.ClassDef) and statement.name == name)
    return "".join(lines).rstrip() + "\n"


def _only_defines(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        parts = ast.walk(statement.value) if statement.value else ()
        return not any(isinstance(part, ast.Name) for part in parts)
    return isinstance(statement, _DEFINITIONS)
