"""A spec with its tables, checked. A model's `Data` adds the arrays that its equations read."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

from equicon.data.fields import check_fields
from equicon.data.tables.reading import read_tables
from equicon.data.tables.table import Table
from equicon.data.tables.tidying import Notation
from equicon.data.tables.usage import Usage, usage
from equicon.errors import InputError
from equicon.estimation.inputs import idle_warnings
from equicon.estimation.parameters import ParameterSettings
from equicon.estimation.simulation import Simulated, Truth
from equicon.estimation.spec import BaseSpec
from equicon.program import Expression, Parameter, Program
from equicon.program.amendments import Amendment


@dataclass(frozen=True, eq=False, repr=False)
class BaseData:
    """All that a model's equations take as given. Arrays are made when they are first read."""

    spec: BaseSpec
    #: The tables by key, under our column names.
    tables: dict[str, Table]
    #: What made the tables, if they are simulated.
    truth: Truth | None = None
    #: Whether a user's subclass adds to the program, which may then have further parameters.
    extended: bool = False
    #: That subclass's changes to terms of the equations. Each method takes these data first.
    amendments: Sequence[Amendment] = ()

    @classmethod
    def of(cls, spec: BaseSpec, **changes: Any) -> Self:
        """The checked data of the tables that a spec names, with some of its keys changed."""
        return cls(spec, {}).replace(**changes)

    def replace(self, **changes: Any) -> Self:
        """The same tables under other keys, checked again. A change may be a new table."""
        arguments = {**self.arguments(), **changes}
        # A table that only a user's class knows is no key of the spec.
        further = {k: arguments.pop(k) for k in self.tables if k not in self.spec.table_keys}
        spec = replace(self.spec, **arguments)
        check_fields(spec)
        spec._check()
        truth = None if changes.keys() & set(spec.table_keys) else self.truth
        changed = replace(self, spec=spec, tables=spec_tables(spec) | further, truth=truth)
        return checked_data(changed, type(self).check)

    def arguments(self) -> dict[str, Any]:
        """The keys that make a spec use these very tables, without reading or simulating again."""
        return {**self.tables, "columns": {}, "simulation": None}

    @cached_property
    def settings(self) -> ParameterSettings:
        """The user's starts, fixed values and bounds."""
        return self.settings_with()

    def settings_with(self, **tables: Mapping[str, Any]) -> ParameterSettings:
        """Those settings, with other tables in place of `start`, `fixed` or `bounds`."""
        own = {key: getattr(self.spec, key) for key in ("start", "fixed", "bounds")}
        return ParameterSettings(**own | tables, extended=self.extended)

    @property
    def added_parameters(self) -> list[Parameter]:
        """The parameters that a user's amendments add to the equations."""
        return [self.settings.apply(p) for change in self.amendments for p in change.parameters]

    def amended(self, program: Program, term: str, value: Expression) -> Expression:
        """A term of the equations, as a user's class has changed it with `amends`."""
        if not program.terms:
            for parameter in self.added_parameters:
                program.parameter(parameter)
        program.terms.append(term)
        for change in self.amendments:
            if change.term == term:
                value = change.applied(self, program, value)
        return value

    @property
    def parameter_names(self) -> list[str]:
        """All parameters in the order of the report, if there are more than the program's."""
        return []

    @property
    def warnings(self) -> list[str]:
        """What every fit should say about the data or the keys."""
        return []

    @property
    def idle_keys(self) -> dict[str, str]:
        """The keys that have no effect beside the others, each with a clause that says why."""
        return {}

    @cached_property
    def usage(self) -> Usage:
        """The columns that were used, and warnings of idle input. Ask once a program is written."""
        found = usage(self.tables, [entry.name for entry in fields(self.spec)])
        return replace(found, warnings=[*found.warnings, *idle_warnings(self.spec, self.idle_keys)])

    def check(self) -> None:
        """Raise `InputError` for anything in the tables that rules out estimation."""

    def check_program(self, write: Callable[[], Program]) -> None:
        """Raise `InputError` for what only the program, with a user's additions, can show."""

    def check_estimable(self) -> None:
        """Raise `InputError` for what rules out a new estimate, but must not close a saved run."""


D = TypeVar("D", bound=BaseData)


def spec_tables(spec: BaseSpec, simulated: Simulated | None = None) -> dict[str, Table]:
    """The tables that a spec names, laid over any simulated ones."""
    sources: Mapping[str, Any] = {key: getattr(spec, key) for key in spec.table_keys}
    given = {key: source for key, source in sources.items() if source is not None}
    notation = Notation(spec.decimal, spec.day_first, spec.encoding)
    if simulated is None:
        return read_tables(given, spec.columns, notation)
    return read_tables(simulated.tables | given, {}, notation)


def checked_data(data: D, check: Callable[[D], None]) -> D:
    """The data once they pass a check. Under `drop_bad_rows`, refused rows are left out."""
    while True:
        try:
            check(data)
        except InputError as error:
            if error.bad_rows is None or not data.spec.drop_bad_rows:
                raise
            table, wrong, reason = error.bad_rows
            key = next((key for key, own in data.tables.items() if own is table), None)
            if key is None:
                raise
            data = replace(data, tables=data.tables | {key: table.without(wrong, reason)})
        else:
            return data
