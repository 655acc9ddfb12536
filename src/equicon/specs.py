"""Models from spec files."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from equicon.api.model import Model
from equicon.api.registry import MODELS, build_model, model_class
from equicon.data.bundled import locate
from equicon.data.settings import merged, read_toml
from equicon.errors import InputError
from equicon.estimation.user_code import SOURCE_KEY, read_source, split_reference


def from_spec(spec: str | PathLike[str], *, trust: bool = False, **changes: Any) -> Model:
    """The model of a TOML file or of a bundled spec.

    Args:
        spec: The file, or the name of a bundled spec.
        trust: Whether to run the Python file of a class that the spec names.
        changes: Keys that override the spec's.

    Returns:
        The model, with its data read and checked.

    Raises:
        InputError: If the spec or its data cannot be used.
    """
    return model_of(read_spec(spec, changes, trust=trust))


def locate_spec(spec: str | PathLike[str]) -> Path:
    """The file of a spec, of a bundled spec, or of a model's main bundled spec."""
    is_model = str(spec) in MODELS and not Path(spec).is_file()
    return locate("models", MODELS[str(spec)][1] if is_model else spec)


def read_spec(
    spec: str | PathLike[str], changes: Mapping[str, Any], *, trust: bool = False
) -> dict[str, Any]:
    """A spec's keys, with its files found beside it and `changes` laid over it."""
    path = locate_spec(spec)
    keys = read_toml(path)
    try:
        given = merged(keys, changes)
        if SOURCE_KEY not in given and (own := split_reference(given.get("model"))):
            keys[SOURCE_KEY] = read_source(path.parent / own[0], trust=trust)
        kind = model_class(merged(keys, changes), trust=trust, folder=path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key in kind.table_keys:
        if isinstance(keys.get(key), str):
            keys[key] = path.parent / keys[key]
        # A file named on the command line is looked for beside the spec, and then from here.
        if isinstance(name := changes.get(key), str) and (path.parent / name).is_file():
            changes = {**changes, key: path.parent / name}
    if any(key in changes for key in kind.table_keys[:1]):
        keys.pop("simulation", None)
    if "random" in changes:
        _forget_tastes(keys, str(changes["random"]))
    return merged(keys, changes)


def _forget_tastes(keys: dict[str, Any], random: str) -> None:
    """Take out of a spec's tables the sigma and pi of the terms that a new `random` has lost."""
    old, new = ("".join(text.split()) for text in (str(keys.get("random", "0")), random))
    lost = {term for term in old.split("+") if term not in new}
    if "0" in new.split("+"):
        lost.add("constant")
    if keys.get("model") == "berry-pakes":  # Its price has a sigma, in `random` or not.
        lost.discard(keys.get("price", "prices"))
    names = tuple(name for term in lost for name in (f"sigma[{term}]", f"pi[{term},"))
    simulation = keys.get("simulation")
    truth = simulation.get("truth") if isinstance(simulation, dict) else None
    for table in (keys.get("start"), keys.get("fixed"), keys.get("bounds"), truth):
        if isinstance(table, dict):
            for name in [name for name in table if "".join(name.split()).startswith(names)]:
                del table[name]


def model_of(keys: Mapping[str, Any]) -> Model:
    """The model that a spec's keys describe."""
    model = build_model(keys)
    assert isinstance(model, Model)
    return model
