"""Models from spec files, and results from saved runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from equicon.data.bundled import locate
from equicon.data.settings import checked, merged, read_toml, reject_unknown
from equicon.errors import InputError
from equicon.estimation.comparison import Comparison
from equicon.estimation.fit import Fit
from equicon.estimation.model import Model
from equicon.estimation.saved import read_run

#: Each spec's `model`, with its class, which lives in the sub-package of the same name, and the
#: bundled spec that the model's name stands for.
MODELS = {
    "berry-pakes": ("BerryPakes", "pure-small"),
    "blp": ("BLP", "blp"),
    "carranza": ("Carranza", "cameras"),
    "gowrisankaran-rysman": ("GowrisankaranRysman", "camcorders"),
    "hendel-nevo": ("HendelNevo", "detergent"),
    "melnikov": ("Melnikov", "printers"),
    "rust": ("Rust", "bus"),
}


def from_spec(spec: str | PathLike[str], **changes: Any) -> Model:
    """The model of a TOML file or of a bundled spec. `changes` override its keys."""
    return build_model(read_spec(spec, changes))


def load(folder: str | PathLike[str]) -> Fit | Comparison:
    """A saved fit or comparison."""
    return read_run(Path(folder), build_model)


def locate_spec(spec: str | PathLike[str]) -> Path:
    """The file of a spec, of a bundled spec, or of a model's main bundled spec."""
    is_model = str(spec) in MODELS and not Path(spec).is_file()
    return locate("models", MODELS[str(spec)][1] if is_model else spec)


def read_spec(spec: str | PathLike[str], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A spec's keys, with its files found beside it and `changes` laid over it."""
    path = locate_spec(spec)
    keys = read_toml(path)
    try:
        kind = model_class(merged(keys, changes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key in kind.table_keys:
        if isinstance(keys.get(key), str):
            keys[key] = path.parent / keys[key]
        # A file named on the command line is looked for beside the spec, and then from here.
        if isinstance(name := changes.get(key), str) and (path.parent / name).is_file():
            changes = {**changes, key: path.parent / name}
    if kind.table_keys[0] in changes:
        keys.pop("simulation", None)
    return merged(keys, changes)


def build_model(keys: Mapping[str, Any]) -> Model:
    """The model that some keys describe."""
    return model_class(keys)(**{key: value for key, value in keys.items() if key != "model"})


def model_class(keys: Mapping[str, Any]) -> type[Model]:
    """The class that the key `model` names, provided that it knows all the other keys."""
    if "model" not in keys:
        raise InputError(f"the key 'model' is missing. Choose from: {', '.join(MODELS)}.")
    name = checked(keys["model"], str, "'model'", choices=MODELS)
    module = import_module(f"equicon.models.{name.replace('-', '_')}")
    kind: type[Model] = getattr(module, MODELS[name][0])
    reject_unknown(keys, ["model", *(entry.name for entry in fields(kind))], f"a key of '{name}'")
    return kind
