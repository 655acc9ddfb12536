"""Block GMRES that keeps what it learns: within one matrix, and from one matrix to the next.

SciPy's solvers take one right-hand side and then forget the space. Here one matrix serves the
sensitivities of all parameters and then every Newton step, and the next matrix is much like it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from equicon.program.tensor import Array

# The correction is cut down to the smaller rank when it has passed the larger.
_MOST, _KEPT = 120, 60
# It only guides the search, so single precision serves.
_STORED = np.float32

#: Maps rows to their images, and to some other linear function of them that the caller wants.
Operator = Callable[[Array], tuple[Array, Array]]


class Inverse:
    """An approximate inverse: the identity plus a low-rank correction, learnt from past solves."""

    def __init__(self) -> None:
        self._sides: list[Array] = []

    def __bool__(self) -> bool:
        return bool(self._sides)

    def __call__(self, rows: Array, transposed: bool = False) -> Array:
        """The approximate solution for each right-hand side."""
        if not self._sides:
            return rows
        first, second = self._sides[:: -1 if transposed else 1]
        scale = np.abs(rows).max(initial=1e-300)
        return np.asarray(rows + scale * (((rows / scale).astype(_STORED) @ first.T) @ second))

    def learn(self, solutions: Array, images: Array, transposed: bool) -> None:
        """Make it exact for some orthonormal right-hand sides (a multi-secant Broyden update)."""
        if not len(images):
            return
        if self._sides and len(self._sides[0]) > _MOST:
            self._compress()
        new = [images, solutions - self(images, transposed)][:: -1 if transposed else 1]
        self._sides = [
            np.vstack([*self._sides[at : at + 1], new[at]], dtype=_STORED) for at in (0, 1)
        ]

    def forget(self) -> None:
        """Become the identity again."""
        self._sides = []

    def _compress(self) -> None:
        left, right = (side.astype(float) for side in self._sides)
        values, vectors = np.linalg.eigh(left @ left.T)
        root = vectors * np.sqrt(np.maximum(values, 0))
        # The leading right singular vectors of the correction are combinations of `right`.
        gram = right @ right.T
        strengths, mixing = np.linalg.eigh(root.T @ gram @ root)
        kept = np.flatnonzero(strengths > 1e-12 * strengths[-1])[-_KEPT:]
        basis = (root @ mixing[:, kept] / np.sqrt(strengths[kept])).T
        self._sides = [(basis @ gram) @ left, basis @ right]


class KrylovSpace:
    """Solves A x = b for one operator A, which acts on the rows of an array."""

    def __init__(self, size: int, inverse: Inverse, transposed: bool) -> None:
        self._inverse, self._transposed = inverse, transposed
        # The images are orthonormal. Each is a known combination of the images of the trials.
        self._images = np.empty((0, size))
        self._mixing = np.empty((0, 0))
        self._trials: list[Array] = []
        self._byproducts: list[Array] = []

    def solve(
        self, operator: Operator, rhs: Array, tolerance: float, most_steps: int, total: Array
    ) -> bool:
        """Add to `total` the operator's second result at the solutions. False if steps run out.

        `tolerance` bounds the relative residual.
        """
        norms = np.linalg.norm(rhs, axis=1, keepdims=True)
        norms[norms == 0] = 1.0
        target, known = rhs / norms, len(self._images)
        residual = target - (target @ self._images.T) @ self._images
        newest, before = rhs[:0], np.inf
        for _ in range(most_steps + 1):
            error = np.linalg.norm(residual, axis=1).max()
            if not np.isfinite(error):
                break
            if error <= tolerance:
                if len(self._images) > known:
                    solutions = self._mixing[known:] @ np.concatenate(self._trials)
                    self._inverse.learn(solutions, self._images[known:], self._transposed)
                weights = norms * (target @ self._images.T) @ self._mixing
                for byproduct in self._byproducts:
                    total += weights[:, : len(byproduct)] @ byproduct
                    weights = weights[:, len(byproduct) :]
                return True
            # A residual that hardly moved offers no new direction, but the last images do.
            stalled = len(newest) and error > 0.9 * before
            search = newest if stalled else _orthonormal(residual, tolerance / 2)[0]
            newest, before = self._extend(operator, self._inverse(search, self._transposed)), error
            residual -= (residual @ newest.T) @ newest
        return False

    def _extend(self, operator: Operator, trials: Array) -> Array:
        images, byproduct = operator(trials)
        if not np.isfinite(images).all():
            return images
        size = np.linalg.norm(images)
        overlap = np.zeros((len(images), len(self._images)))
        for _ in range(2):
            part = images @ self._images.T
            images = images - part @ self._images
            overlap += part
        images, mixing = _orthonormal(images, 1e-10 * size)
        old, padding = self._mixing, np.zeros((len(self._images), len(trials)))
        self._mixing = np.block([[old, padding], [-mixing @ overlap @ old, mixing]])
        self._images = np.concatenate([self._images, images])
        self._trials.append(trials)
        self._byproducts.append(byproduct)
        return images


def _orthonormal(rows: Array, floor: float) -> tuple[Array, Array]:
    """An orthonormal basis of the rows, without directions below `floor`, and the map to it."""
    right, values, left = np.linalg.svd(rows.T, full_matrices=False)
    kept = values > floor
    return np.ascontiguousarray(right.T[kept]), left[kept] / values[kept, None]
