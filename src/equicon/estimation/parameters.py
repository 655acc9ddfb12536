"""The user's starts, fixed values and bounds, laid over a model's defaults."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Real
from typing import Any, TypeVar

from equicon.data.values.names import tidy
from equicon.errors import InputError, suggest
from equicon.program import Parameter

T = TypeVar("T")


@dataclass(frozen=True)
class _GivenStart(Parameter):
    """A parameter whose start the user chose."""

    default: float = 0.0


def default_start(parameter: Parameter) -> float:
    """The start that a parameter has without `[start]`."""
    return parameter.default if isinstance(parameter, _GivenStart) else parameter.start


def by_name(table: Mapping[str, T], names: Collection[str], key: str) -> dict[str, T]:
    """A table under the model's own spelling of its parameters. Spaces do not matter."""
    spelling = {_bare(name): name for name in names}
    for name in table:
        if _bare(name) not in spelling:
            raise InputError(f"[{key}]: '{name}' is not a parameter. {suggest(name, names)}")
    return {spelling[_bare(name)]: value for name, value in table.items()}


class ParameterSettings:
    """The tables `[start]`, `[fixed]` and `[bounds]`.

    If the model is `extended`, its program may have further parameters, so the tables' names can
    be checked only once that is written.
    """

    def __init__(
        self,
        start: Mapping[str, float],
        fixed: Mapping[str, float],
        bounds: Mapping[str, Any],
        extended: bool = False,
    ) -> None:
        self._extended, self._names = extended, list[str]()
        self._tables = {"start": start, "fixed": fixed, "bounds": bounds}
        for key, table in (("start", start), ("fixed", fixed)):
            for name, value in table.items():
                if not isfinite(value):
                    raise InputError(f"[{key}]: '{name}' is {value}, but must be finite.")
        self._start, self._fixed = ({_bare(k): v for k, v in t.items()} for t in (start, fixed))
        self._bounds = {_bare(name): _interval(name, pair) for name, pair in bounds.items()}

    def check(self, names: Collection[str], *, final: bool = False) -> None:
        """Raise if a table names anything but these parameters, and those of earlier checks."""
        self._names += names
        for key, table in self._tables.items() if final or not self._extended else ():
            by_name(table, dict.fromkeys(self._names), key)

    def fixed_values(self, names: Collection[str]) -> dict[str, float]:
        """What `[fixed]` gives for any of these parameters."""
        return {name: self._fixed[_bare(name)] for name in names if _bare(name) in self._fixed}

    def has_start(self, name: str) -> bool:
        """Whether `[start]` names the parameter."""
        return _bare(name) in self._start

    def is_fixed(self, name: str) -> bool:
        """Whether the parameter is held at a value."""
        return _bare(name) in self._fixed

    def is_bounded(self, name: str) -> bool:
        """Whether `[bounds]` names the parameter."""
        return _bare(name) in self._bounds

    def restricts(self, name: str) -> bool:
        """Whether the parameter is fixed or bounded."""
        return self.is_fixed(name) or self.is_bounded(name)

    def apply(self, default: Parameter) -> Parameter:
        """A parameter as the user wants it. The default's bounds are the model's own limits."""
        name, key = default.name, _bare(default.name)
        lower, upper = self._bounds.get(key, (default.lower, default.upper))
        lower, upper = max(lower, default.lower), min(upper, default.upper)
        if lower > upper:
            raise InputError(
                f"[bounds]: '{name}' must be allowed within [{default.lower}, {default.upper}]."
            )
        fixed = default.fixed or key in self._fixed or lower == upper
        table, given = ("fixed", self._fixed) if key in self._fixed else ("start", self._start)
        if default.fixed and key not in self._fixed:
            return default
        own = min(max(default.start, lower), upper)
        value = given.get(key, own)
        if not lower <= value <= upper:
            raise InputError(
                f"[{table}]: '{name}' is {value}, outside its bounds [{lower}, {upper}]. "
                "Move it inside them."
            )
        chosen = replace(default, start=value, lower=lower, upper=upper, fixed=fixed)
        return _GivenStart(**vars(chosen), default=own) if key in self._start else chosen


def _bare(name: str) -> str:
    return "".join(tidy(name).split()).replace("`", "")


def _interval(name: str, pair: Any) -> tuple[float, float]:
    numbers = isinstance(pair, list | tuple) and all(isinstance(end, Real) for end in pair)
    if not (numbers and len(pair) == 2 and pair[0] <= pair[1]):
        raise InputError(
            f"[bounds]: '{name}' is {pair!r}. Write [lower, upper], with -inf or inf for no bound."
        )
    return float(pair[0]), float(pair[1])
