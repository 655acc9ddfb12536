"""The files of a saved run: JSON, TOML and plain arrays. `docs/results.md` describes them."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from equicon.data.output.writing import new_folder, to_toml, write_json
from equicon.data.settings import read_toml
from equicon.errors import InputError
from equicon.estimation.comparison import MethodResults
from equicon.estimation.result import FORMAT, JSON_FIELDS, METHOD_NAMES, Result
from equicon.solvers.monitor import Iterate

R = TypeVar("R", bound=Result)
#: Makes a result from its fields and from the keys of its model, tables included.
Builder = Callable[[Mapping[str, Any], Mapping[str, Any]], R]

_FILES = ("result.json", "model.toml", "data.json", "path.json", "rows.json", "arrays.npz")
#: What a new report, and a new run, take the place of.
REPORT_FILES = ("report.html", "figures/*", "tables/*")
RUN_FILES = (*_FILES, "arrays.json", *(f"{method}/*" for method in METHOD_NAMES), *REPORT_FILES)
# TOML has no None, so the keys that the user set to it are listed under this one.
_NONE_KEYS = "keys_set_to_none"
_PARAMS = ["estimate", "std_error"]
_NUMBER = int | float
_SHAPES = {
    **dict.fromkeys(("method", "status"), str),
    **dict.fromkeys(("iterations", "variables", "constraints", "stages", "sweeps"), int),
    "violations": {str: _NUMBER},
    "gradient": {str: _NUMBER},
    "seconds": {"total": _NUMBER, str: _NUMBER},
    "converged": bool,
    "objective": _NUMBER,
    "warnings": [str],
    "hessian_eigenvalues": [_NUMBER],
    "details": dict,
}


def save_run(
    run: Result | MethodResults,
    keys: Mapping[str, Mapping[str, Any]],
    folder: str | PathLike[str],
    *,
    overwrite: bool,
) -> None:
    """Save a run. `keys` are those of each method's model."""
    with new_folder(folder, overwrite=overwrite, replaces=RUN_FILES) as scratch:
        if isinstance(run, Result):
            _write_fit(run, keys[run.method], scratch)
        else:
            write_json(scratch / "result.json", {"format": FORMAT} | run.to_dict())
            for method, fit in run.fits.items():
                (scratch / method).mkdir()
                _write_fit(fit, keys[method], scratch / method)


def _write_fit(fit: Result, given: Mapping[str, Any], folder: Path) -> None:
    frames = {key: _columns(table.frame) for key, table in fit.data.tables.items()}
    rows = None if fit.rows is None else _columns(fit.rows)
    history = [asdict(iterate) for iterate in fit.history]
    write_json(folder / "result.json", fit.to_dict())
    keys = {key: value for key, value in given.items() if value is not None}
    if unset := sorted(given.keys() - keys.keys()):
        keys[_NONE_KEYS] = unset
    (folder / "model.toml").write_text(to_toml(keys) + "\n", encoding="utf-8")
    write_json(folder / "data.json", frames, None)
    write_json(folder / "path.json", history, None)
    write_json(folder / "rows.json", rows, None)
    # Arrays are numbered because a parameter's name need not be a valid file name.
    arrays = [fit.covariance.to_numpy(float), *fit.values.values(), *fit.state.values()]
    np.savez(folder / "arrays.npz", *arrays)
    write_json(folder / "arrays.json", {"values": list(fit.values), "state": list(fit.state)})


def read_run(folder: Path, build: Builder[R]) -> R | MethodResults[R]:
    """Open a saved fit or comparison."""
    if not (folder / "result.json").is_file():
        raise InputError(f"{folder} is not a saved run: it has no result.json. Save with --out.")
    try:
        result = _read(folder / "result.json")
        if result["format"] > FORMAT:
            raise InputError(f"{folder} was saved by a later Equicon. Upgrade to open it.")
        if "agree" not in result:
            return _read_fit(folder, build)
        mpec, nfxp = (_read_fit(folder / method, build) for method in ("mpec", "nfxp"))
        paper = _read_fit(folder / "paper", build) if "paper" in result else None
        minima = {method: bool(holds) for method, holds in result["local_minima"].items()}
        return MethodResults(mpec, nfxp, paper, minima)
    except InputError:
        raise
    except Exception as error:
        # JSON, NumPy, pandas and zipfile each have their own ways to fail on a damaged file.
        raise InputError(
            f"{folder}: the saved run is damaged ({error!r}). Copy it again, or estimate anew."
        ) from None


def _read_fit(folder: Path, build: Builder[R]) -> R:
    result, names = _read(folder / "result.json"), _read(folder / "arrays.json")
    with np.load(folder / "arrays.npz", allow_pickle=False) as archive:
        arrays = iter([archive[f"arr_{at}"] for at in range(len(archive.files))])
    estimates = [[entry[name] for name in _PARAMS] for entry in result["params"].values()]
    params = pd.DataFrame(estimates, list(result["params"]), _PARAMS, dtype=float)
    covariance = pd.DataFrame(next(arrays), params.index, params.index)
    values, state = ({name: next(arrays) for name in names[key]} for key in ("values", "state"))
    frames = {key: _frame(columns) for key, columns in _read(folder / "data.json").items()}
    for frame in frames.values():
        frame.attrs["reopened"] = True
    keys, rows = read_toml(folder / "model.toml"), _read(folder / "rows.json")
    keys |= dict.fromkeys(keys.pop(_NONE_KEYS, ()))
    fields = {name: result[name] for name in JSON_FIELDS}
    for name in ("objective", "violations", "gradient"):
        fields[name] = _numbers(fields[name])
    if not (_has_shape(fields, _SHAPES) and fields["method"] in METHOD_NAMES):
        raise ValueError("result.json has a field of the wrong type")
    fields |= {
        "model_name": result["model"],
        "params": params.rename_axis("parameter"),
        "covariance": covariance,
        "rows": None if rows is None else _frame(rows),
        "history": [Iterate(**_numbers(entry)) for entry in _read(folder / "path.json")],
        "values": values,
        "state": state,
    }
    fit = build(fields, keys | frames)
    # Showing it reads the details, so any damage to them comes to light here.
    repr(fit)
    return fit


def _has_shape(value: Any, shape: Any) -> bool:
    """Whether a value is of a type, a list like `[type]`, or a table like `{key or str: type}`."""
    if isinstance(shape, list):
        return isinstance(value, list) and all(_has_shape(item, shape[0]) for item in value)
    if not isinstance(shape, dict):
        return isinstance(value, shape)
    if not isinstance(value, dict) or not set(shape) - {str} <= set(value):
        return False
    return all(_has_shape(value[key], shape.get(key, shape.get(str, object))) for key in value)


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _numbers(item) for key, item in value.items()}
    return np.nan if value is None else value


def _columns(frame: pd.DataFrame) -> dict[str, Any]:
    index = frame.index.to_frame(index=False)
    return {
        "index_names": list(frame.index.names),
        "index_types": [str(kind) for kind in index.dtypes],
        "index": _lists(index),
        "column_names": list(frame.columns),
        "columns": _lists(frame),
    }


def _lists(frame: pd.DataFrame) -> list[list[Any]]:
    return [
        column.astype(object).where(column.notna(), None).tolist() for _, column in frame.items()
    ]


def _frame(saved: Mapping[str, Any]) -> pd.DataFrame:
    names = saved["index_names"]
    levels = [
        pd.Index(
            [tuple(label) if isinstance(label, list) else label for label in labels],
            dtype=kind if kind.startswith(("datetime64", "timedelta64", "period")) else None,
            tupleize_cols=False,
        )
        for labels, kind in zip(saved["index"], saved["index_types"], strict=True)
    ]
    index = pd.MultiIndex.from_arrays(levels, names=names)
    columns = dict(zip(saved["column_names"], map(_column, saved["columns"]), strict=True))
    return pd.DataFrame(columns, index=index if len(levels) > 1 else levels[0].rename(names[0]))


def _column(cells: list[Any]) -> Any:
    """Whole numbers with gaps stay whole, since floats would merge long ids."""
    kinds = set(map(type, cells))
    return pd.array(cells, "Int64") if kinds == {int, type(None)} else cells


def _read(path: Path) -> Any:
    return json.loads(path.read_bytes())
