"""Array functions that are not elementwise formulas, each with its own derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

from equicon.program.low_rank import Pair, sum_of_pairs
from equicon.program.tensor import Array, Axes, Axis, Tensor, contract, union

# In an array of more elements than the first, any shift serves that leaves no larger exponent.
_MANY, _SAFE_EXPONENT = 20_000, 40.0


class Primitive(Protocol):
    """A function of tensors with first and second derivatives.

    An element of the result depends only on the inputs' elements at the same position of every
    axis they share with it. `active` lists the inputs whose derivatives are wanted. A derivative
    that is left out is zero, and the same ones must be left out at every point.
    """

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        """The result."""

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        """The derivative in each input, over the axes of the result and of that input."""

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        """The adjoint times the second derivative, for each pair of inputs in ascending order."""


class Contraction:
    """A sum of terms, each the product of two consecutive inputs summed over its own axes."""

    def __init__(self, overs: Sequence[Axes]) -> None:
        self.overs = overs

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        return sum_of_pairs(list(map(Pair, inputs[::2], inputs[1::2], self.overs)))

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        return {at: inputs[at ^ 1] for at in active}

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        return {(at - 1, at): adjoint for at in active if at % 2 and at - 1 in active}


class Peak:
    """The largest of the inputs over some axes, or one not far below it, with no derivative.

    It is the shift that keeps exponentials from overflowing. The shift cancels from the result,
    so the derivatives are exact without it.
    """

    def __init__(self, over: Axes) -> None:
        self._over = over

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        axes = union(*(tensor.axes for tensor in inputs))
        peak = inputs[0].aligned(axes)
        for tensor in inputs[1:]:
            peak = np.maximum(peak, tensor.aligned(axes))
        if self._over:
            # The largest of all is found many times faster than that of each short row.
            first = peak[tuple(0 if axis in self._over else slice(None) for axis in axes)]
            if peak.size > _MANY and peak.max() - first.min() < _SAFE_EXPONENT:
                peak = first.copy()
            else:
                peak = peak.max(axis=tuple(axes.index(axis) for axis in self._over))
        return Tensor(np.asarray(peak), tuple(axis for axis in axes if axis not in self._over))

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        return {}

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        return {}


class Polynomials:
    """Polynomials of one input, along a new axis. A column holds one's Chebyshev coefficients."""

    def __init__(self, coefficients: Array, axis: Axis) -> None:
        self.coefficients = coefficients
        self._by_order = [chebyshev.chebder(coefficients, order) for order in range(3)]
        self._axis = axis

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        return self._derivative(inputs[0], 0)

    def slopes(self, inputs: Sequence[Tensor], active: tuple[int, ...]) -> dict[int, Tensor]:
        return {0: self._derivative(inputs[0], 1)}

    def curvatures(
        self, inputs: Sequence[Tensor], active: tuple[int, ...], adjoint: Tensor
    ) -> dict[tuple[int, int], Tensor]:
        return {(0, 0): contract(self._derivative(inputs[0], 2), adjoint, (self._axis,))}

    def _derivative(self, point: Tensor, order: int) -> Tensor:
        coefficients = self._by_order[order]
        terms = chebyshev.chebvander(point.array.ravel(), len(coefficients) - 1)
        values = (coefficients.T @ terms.T).reshape(self._axis.size, *point.array.shape)
        tensor = Tensor.of(values, (self._axis, *point.axes))
        return Tensor(np.ascontiguousarray(tensor.array), tensor.axes)
