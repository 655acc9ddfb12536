"""Functions written in NumPy with their own derivatives, for where automatic ones are wasteful."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from equicon.errors import InputError
from equicon.program.expressions import Call, Expression
from equicon.program.graph import Graph
from equicon.program.indices import Index, Over, as_indices, describe, with_parents
from equicon.program.tensor import Array, Axes, Tensor


class External(Protocol):
    """A function of arrays, applied separately at each element of some *batch* index sets.

    Every array has the batch's axes first, and then one for each index set of the argument or of
    the result. A nested set's axis has the size of its largest group. The spare slots of an
    argument must be given zero derivatives, and those of the result any finite value.
    """

    def value(self, *arguments: Array) -> Array:
        """The result."""

    def jacobians(self, *arguments: Array) -> Sequence[Array]:
        """For each argument, the derivative with the axes (batch, result, argument)."""

    def hessians(self, weights: Array, *arguments: Array) -> Mapping[tuple[int, int], Array]:
        """The second derivatives of the sum of weights × result, for pairs of arguments a ≤ b.

        Each has the axes (batch, a, b). Pairs that are zero at every point may be left out.
        """


def external(
    function: External,
    arguments: Sequence[tuple[Expression, Over]],
    *,
    result: Over = (),
    batch: Over = (),
) -> Expression:
    """A function that is written in NumPy, as an expression.

    Args:
        function: An object with the methods `value`, `jacobians` and `hessians`.
        arguments: Each expression with the index sets, beyond the batch's, that its array has.
        result: The index sets of the function's value.
        batch: The index sets at each element of which the function is applied separately.

    Returns:
        Its value, over the sets `batch` and `result`.

    Raises:
        InputError: If an argument ranges over other sets than are declared.
    """
    shared, created = as_indices(batch), as_indices(result)
    inputs: list[Expression] = []
    own: list[list[Index]] = []
    # A derivative's row and columns may range over the same set, so each gets an alias of it.
    for _ in range(2):
        for expression, over in arguments:
            indices = as_indices(over)
            if not set(indices) <= expression.indices <= with_parents([*shared, *indices]):
                raise InputError(
                    f"external: an argument ranges over {describe(expression.indices)}, but is "
                    f"declared over {describe(indices)} within the batch {describe(shared)}."
                )
            own.append([index.alias(index.name) for index in indices])
            for index, alias in zip(indices, own[-1], strict=True):
                expression = expression.at(index, alias)
            inputs.append(expression)
    primitive = _Adapter(function, _axes(shared), _axes(created), [_axes(sets) for sets in own])
    consumed = [index for sets in own for index in sets]
    return Call(primitive, inputs, over=consumed, creates=[*shared, *created])


def _axes(indices: Sequence[Index]) -> Axes:
    return tuple(index.axis for index in indices)


class _Adapter:
    """The primitive of an external function. Its inputs are the arguments, twice over."""

    def __init__(self, function: External, batch: Axes, result: Axes, own: list[Axes]) -> None:
        self._function, self._batch, self._result, self._own = function, batch, result, own
        self._count = len(own) // 2

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        return self._tensor(self._function.value(*self._arrays(inputs)), self._result)

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        found = enumerate(self._function.jacobians(*self._arrays(inputs)))
        return {
            at: self._tensor(j, self._result + self._own[at]) for at, j in found if at in active
        }

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        found = self._function.hessians(self._array(adjoint, self._result), *self._arrays(inputs))
        # Each pair is later added to its transpose, which would count a = b twice.
        return {
            (a, self._count + b): self._tensor(
                second / 2 if a == b else second, self._own[a] + self._own[self._count + b]
            )
            for (a, b), second in found.items()
            if a in active and b in active
        }

    def _arrays(self, inputs: Sequence[Tensor]) -> list[Array]:
        return [self._array(inputs[at], self._own[at]) for at in range(self._count)]

    def _array(self, tensor: Tensor, axes: Axes) -> Array:
        order = self._batch + axes
        stored = tuple(sorted(order))
        return tensor.expanded(stored).transpose([stored.index(axis) for axis in order])

    def _tensor(self, array: Array, axes: Axes) -> Tensor:
        return Tensor.of(np.asarray(array, float), self._batch + axes)


def calls_external(graph: Graph) -> bool:
    """Whether any node is an external function, whose cost its arrays do not show."""
    return any(isinstance(getattr(node, "primitive", None), _Adapter) for node in graph.nodes)
