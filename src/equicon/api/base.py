"""From a model's keys to its checked data and its program."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import Field, dataclass, fields, replace
from functools import cached_property, partial
from inspect import get_annotations
from typing import Any, ClassVar, Self

from equicon.api.docstrings import with_all_keys
from equicon.data.fields import check_fields
from equicon.data.tables.table import Table
from equicon.data.tables.usage import misnamed, near_names
from equicon.errors import InputError
from equicon.estimation.analysis import Analyses
from equicon.estimation.data import BaseData, checked_data, spec_tables
from equicon.estimation.definition import Definition, Stages
from equicon.estimation.equation_checks import check_additions
from equicon.estimation.export import check_pyomo_size, smoothing_note
from equicon.estimation.problem import Problem
from equicon.estimation.run import Estimate, Run, State
from equicon.estimation.simulation import Simulated, Truth
from equicon.estimation.spec import BaseSpec
from equicon.estimation.user_code import remember, source_keys
from equicon.program import Program
from equicon.program.amendments import amendments_of
from equicon.program.source_lines import citing_users_line
from equicon.solvers.threads import one_blas_thread

_PUBLIC = frozenset(("estimate", "compare", "explain", "to_pyomo", "replace", "on_same_data"))
_PUBLIC |= {"tables", "truth", "prepare"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelBase(BaseSpec):
    """The part of a model that a fit needs. `Model` adds the methods that make fits."""

    _definition: ClassVar[Definition]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("equicon."):
            cls.__doc__ = with_all_keys(cls)
            return
        remember(cls)
        for base in cls.__bases__:
            if issubclass(base, ModelBase):
                base.key_names()
        for name in vars(cls).keys() - get_annotations(cls):
            if any(name == entry.name for entry in fields(cls)):
                raise InputError(f"{cls.__name__}: annotate the key, as in `{name}: type = ...`.")
        ours = [vars(kind) for kind in cls.__mro__ if kind.__module__.startswith("equicon.")]
        inherited = {"key", "table_keys", *(entry.name for entry in fields(cls))}
        for name in get_annotations(cls).keys() - inherited:
            if any(name in members for members in ours):
                raise InputError(f"{cls.__name__}: the name `{name}` is taken. Rename the key.")
        cls.key = vars(cls).get("key", cls.__name__)

    def __new__(cls, *_: Any, **__: Any) -> Self:
        cls.key_names()
        return super().__new__(cls)

    @classmethod
    def key_names(cls) -> list[str]:
        """The keyword arguments. A subclass's annotated attributes are among them, undecorated."""
        # This waits until now because a class cannot be made a frozen dataclass twice.
        for kind in reversed(cls.__mro__):
            if issubclass(kind, ModelBase) and "__dataclass_fields__" not in vars(kind):
                dataclass(frozen=True, eq=False, repr=False, kw_only=True)(kind)
        return [entry.name for entry in fields(cls)]

    def __post_init__(self) -> None:
        check_fields(self)
        for main in self.table_keys[:1]:
            if (getattr(self, main) is None) == (self.simulation is None):
                raise InputError(
                    f"Give either '{main}', which is the data, or a [simulation] table."
                )
        given = [key for key in self.table_keys if getattr(self, key) is not None]
        if given and self.columns and self.simulation is not None:
            raise InputError(
                f"[columns] does not apply beside a [simulation]. Rename those of '{given[0]}'."
            )
        self._check()
        with one_blas_thread():
            vars(self)["_data"] = checked_data(self._data, self._check_data)
            if (complete := self._definition.complete) is not None:
                vars(self)["_data"] = complete(self._data)

    def replace(self, **changes: Any) -> Self:
        """The model with some keys changed. Files are read, and simulations run, again.

        Args:
            changes: The new values, by key.

        Returns:
            A new model. This one stays as it is.

        Raises:
            InputError: If the new keys, or the data under them, cannot be used.
        """
        return replace(self, **changes)

    def on_same_data(self, **changes: Any) -> Self:
        """The model with some keys changed, on the tables that this one holds.

        Args:
            changes: The new values, by key. A table among them replaces that one alone.

        Returns:
            A new model. This one stays as it is.

        Raises:
            InputError: If the new keys, or the data under them, cannot be used.
        """
        return replace(self, **{**self._data.arguments(), **changes})

    def keys(self) -> dict[str, Any]:
        """The keys that, with `tables`, make this model again."""
        data = (*self.table_keys, "columns", "simulation")
        given = {
            entry.name: value
            for entry in fields(self)
            if entry.name not in data and not _is_unset(entry, value := getattr(self, entry.name))
        }
        return {"model": self.key, **given, **source_keys(type(self))}

    @property
    def tables(self) -> dict[str, Table]:
        """The data, by key, under our column names."""
        return self._data.tables

    @property
    def truth(self) -> dict[str, float] | None:
        """The true parameters, if the data are simulated."""
        return None if self._data.truth is None else self._data.truth.params

    def analyses(self) -> Analyses:
        """What `Fit.analyze` offers for this model, by name."""
        offered = self._definition.analyses()
        return offered(self._data) if callable(offered) else offered

    def later_stages(self) -> Stages:
        """The programs that are solved after `program`, by name."""
        stages = self._definition.later_stages
        return {} if stages is None else stages(self._data)

    def extend(self, program: Program) -> None:
        """Override this to add to a finished program, with `require` and `add_moment`.

        Args:
            program: The program, with its objective set. Change it in place.
        """

    def program(self, state: State = None) -> Program:
        """The model's program. Given a fit's `state`, it is the one that the fit solved last."""
        assert self._definition.program is not None
        return self._extended(self._definition.program(self._data, state))

    def algebraic_program(self, state: State = None) -> Program:
        """The program with no `external` function in it, smoothed if need be, for export.

        Args:
            state: A fit's `state`, to get the last program that it solved.

        Returns:
            The program. Override this if your equations use `external`.
        """
        write = self._definition.algebraic_program
        return self.program(state) if write is None else self._extended(write(self._data, state))

    @cached_property
    def _data(self) -> BaseData:
        simulated = None if self.simulation is None else self._simulate(self.simulation)
        truth = None if simulated is None else Truth(simulated.truth, simulated.own_draws)
        return replace(self._without_tables(), tables=spec_tables(self, simulated), truth=truth)

    def _without_tables(self) -> BaseData:
        """The spec, without the keys that a user's class adds, and that class's amendments."""
        kind = self._definition.spec
        spec = kind(**{entry.name: getattr(self, entry.name) for entry in fields(kind)})
        amendments = [
            change._replace(method=partial(self._call_on, change.method))
            for change in amendments_of(type(self))
        ]
        extended = bool(amendments) or type(self).extend is not ModelBase.extend
        return self._definition.data(spec, {}, extended=extended, amendments=amendments)

    def _call_on(self, method: Callable[..., Any], data: BaseData, *arguments: Any) -> Any:
        return method(self._on(data), *arguments)

    def _simulate(self, simulation: Mapping[str, Any]) -> Simulated:
        if self._definition.simulate is None:
            raise InputError(f"The model '{self.key}' has no simulator. Give it data.")
        return self._definition.simulate(self._without_tables(), simulation)

    def _check_data(self, data: BaseData) -> None:
        try:
            data.check()
            data.check_program(self._on(data).program)
        except InputError as error:
            # A column that was not found may be the cause of a fault that lies elsewhere.
            hints = [] if "Did you mean" in str(error) else near_names(data.tables)
            error.args = (" ".join([str(error), *hints]),)
            raise
        if data.extended:
            check_additions(self._on(data).program(), data)
        misnamed(data.tables)

    def _on(self, data: BaseData) -> Self:
        """This model, with whatever a user's class adds, on data that are already checked."""
        own = vars(self).get("_data")  # there is none while its data are being simulated
        if data is own:
            return self
        twin = copy(self)
        for name in list(vars(twin)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(twin)[name]
        vars(twin).update(vars(data.spec), _data=data)
        if own is None or data.spec is not own.spec:
            vars(twin).update(data.tables)
        return twin

    @property
    def _problem(self) -> Problem:
        return Problem(self.key, self._data, self._write, self._estimate, self._definition.review)

    def _write(self, data: BaseData, state: State) -> Program:
        return self._on(data).program(state)

    def _write_algebraic(self, data: BaseData, state: State) -> Program:
        model = self._on(data)
        return model._extended(model.algebraic_program(state))

    def _estimate(self, data: BaseData, run: Run) -> Estimate:
        if run.profile.mpec.driver == "pyomo":
            algebraic = self._write_algebraic(data, None)
            check_pyomo_size(algebraic, run.profile.pyomo.max_terms)
            if note := smoothing_note(self._write(data, None), algebraic):
                run.warnings.append(note)
                run.write = self._write_algebraic
        return self._definition.estimate(data, run)

    def _extended(self, program: Program) -> Program:
        """The program after `extend`, which is applied once however the writers nest."""
        if type(self).extend is not ModelBase.extend and not program.extended:
            program.extended, program.adjust = True, self._data.settings.apply
            with citing_users_line():
                self.extend(program)
        return program

    def __dir__(self) -> list[str]:
        """What is public, and what the user's own class adds. Completion offers only these."""
        own = (vars(kind) for kind in type(self).__mro__ if source_keys(kind))
        public = _PUBLIC.union(self.key_names(), *own)
        return [name for name in super().__dir__() if name in public or name.startswith("__")]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{key}: {len(table):,} rows" for key, table in self.tables.items())
        return f"<{type(self).__name__} ({sizes})>"


def _is_unset(entry: Field[Any], value: Any) -> bool:
    """Whether a key is empty, as it is by default."""
    if isinstance(value, Mapping):
        return not value and entry.default_factory is dict
    return value is None and entry.default is None
