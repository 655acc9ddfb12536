"""A model in a form that can travel to a worker that shares no files with us."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from inspect import unwrap
from types import FunctionType
from typing import Any

from equicon.api.base import ModelBase
from equicon.data.settings import merged
from equicon.estimation.problem import Problem
from equicon.estimation.simulation import Truth
from equicon.estimation.user_code import SOURCE_KEY, source_keys
from equicon.parallel.fingerprint import described, digest


@dataclass(frozen=True, eq=False)
class ModelArguments:
    """A model's class and keyword arguments, with tables in place of the paths of files."""

    kind: type[ModelBase]
    keys: Mapping[str, Any]
    #: What made the tables, if they were simulated beforehand.
    truth: Truth | None = None

    @staticmethod
    def of(model: ModelBase) -> ModelArguments:
        """The arguments of a model. If that simulates its data, so does the one they build."""
        keys = {entry.name: getattr(model, entry.name) for entry in fields(model) if entry.init}
        read = {key: model.tables[key] for key in model.table_keys if keys[key] is not None}
        return ModelArguments(type(model), keys | read | {"columns": {}})

    def changed(self, changes: Mapping[str, Any]) -> ModelArguments:
        """The arguments with some keys laid over it, table by table."""
        return ModelArguments(self.kind, merged(self.keys, changes))

    def __call__(self) -> ModelBase:
        """Build the model."""
        return self.kind(**self.keys)

    def problem(self) -> Problem:
        """Build the model's estimation problem."""
        problem = self()._problem
        return problem if self.truth is None else problem.with_truth(self.truth)

    def describe(self) -> dict[str, Any]:
        """The keys as JSON, with a digest for each table and for any code of the user's own."""
        keys = {"model": self.kind.key, **self.keys}
        if source := source_keys(self.kind):
            # A class from a notebook has no text, so its methods stand for it.
            text = source[SOURCE_KEY] or json.dumps(described(_methods(self.kind)))
            keys[SOURCE_KEY] = digest(text)
        return dict(described(keys))


def _methods(kind: type) -> list[FunctionType]:
    own = [base for base in kind.__mro__ if source_keys(base)]
    members = (unwrap(getattr(m, "func", m)) for base in own for m in vars(base).values())
    return [member for member in members if isinstance(member, FunctionType)]
