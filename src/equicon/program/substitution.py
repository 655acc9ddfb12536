"""Replacing an index set throughout an expression: lags, look-ups and aliases.

The replacement is pushed down to the data and the variables, so derivatives need no rule for it.
"""

from __future__ import annotations

import numpy as np

from equicon.errors import InputError
from equicon.program.expressions import (
    Call,
    Data,
    Elementwise,
    Expression,
    Reduction,
    Reference,
)
from equicon.program.indices import Index, describe, with_parents
from equicon.program.tensor import Tensor, union


def substitute(expression: Expression, index: Index, position: Index | int | Data) -> Expression:
    """`expression` with `index` replaced by `position`; see `Expression.at`."""
    if nested := [other for other in expression.indices if other.within is index]:
        raise InputError(
            f"Cannot move along '{index.name}': the elements of {describe(nested)} differ from "
            "one to the next. Sum over them first."
        )
    if isinstance(position, Index):
        if position.within is not index.within or not np.array_equal(position.groups, index.groups):
            raise InputError(f"'{position.name}' is not an alias of '{index.name}'.")
        slots = Tensor(np.arange(position.axis.size), (position.axis,))
        return _Substitution(index, slots, with_parents([position]))(expression)
    wanted = position.tensor if isinstance(position, Data) else Tensor.scalar(position)
    axes = union(wanted.axes, index.lengths.axes)
    chosen, lengths = wanted.aligned(axes), index.lengths.aligned(axes)
    if np.any((chosen != np.round(chosen)) | (chosen < -lengths) | (chosen >= lengths)):
        raise InputError(f"Positions in '{index.name}' must be whole numbers within its size.")
    added = frozenset(index.lineage[:-1]) | (
        position.indices if isinstance(position, Data) else frozenset()
    )
    slots = Tensor(np.asarray(chosen.astype(int) % lengths), axes)
    return _Substitution(index, slots, added)(expression)


class _Substitution:
    def __init__(self, index: Index, slots: Tensor, added: frozenset[Index]) -> None:
        self._index = index
        self._choice = {index.axis: slots}
        self._added = added
        self._done: dict[Expression, Expression] = {}

    def __call__(self, expression: Expression) -> Expression:
        if self._index not in expression.indices:
            return expression
        if expression not in self._done:
            self._done[expression] = self._rebuild(expression)
        return self._done[expression]

    def _rebuild(self, expression: Expression) -> Expression:
        if isinstance(expression, Data | Reference):
            return self._leaf(expression)
        if isinstance(expression, Elementwise):
            return Elementwise(expression.operation, [self(a) for a in expression.arguments])
        if isinstance(expression, Reduction):
            arguments, over = expression.arguments, expression.over
            # A summed set that the new positions also range over must not capture them.
            for bound in over & self._added:
                fresh = bound.alias(bound.name)
                arguments = tuple(argument.at(bound, fresh) for argument in arguments)
                over = over - {bound} | {fresh}
            return type(expression)([self(argument) for argument in arguments], over)
        assert isinstance(expression, Call)
        if expression.over or expression.creates & {self._index, *self._added}:
            raise InputError(
                f"Cannot move along '{self._index.name}' inside a function with its own "
                "derivatives. Make its result an unknown first, with `define`."
            )
        arguments = tuple(self(argument) for argument in expression.arguments)
        return Call(expression.primitive, arguments, creates=expression.creates)

    def _leaf(self, leaf: Data | Reference) -> Expression:
        indices = leaf.indices - {self._index} | self._added
        if with_parents(indices) != indices:
            raise InputError(
                f"Cannot replace '{self._index.name}' inside a sum over a set nested in it. "
                "Make the sum an unknown first, with `define`."
            )
        if isinstance(leaf, Data):
            return Data(leaf.tensor.take(self._choice), indices)
        positions, real = leaf.positions.take(self._choice), leaf.real.take(self._choice)
        return Reference(leaf.variable, positions, real, indices)
