"""Block GMRES that keeps its Krylov space from one right-hand side to the next.

SciPy's solvers take one right-hand side and then forget the space. Here one matrix serves the
sensitivities of all parameters and then every Newton step, and the later solves are nearly free.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from equicon.program.tensor import Array


class KrylovSpace:
    """Solves A x = b for one operator A, which acts on the rows of an array."""

    def __init__(self, size: int) -> None:
        # The images are orthonormal, and A maps each direction to its image.
        self._directions = np.empty((0, size))
        self._images = np.empty((0, size))

    def solve(
        self, operator: Callable[[Array], Array], rhs: Array, tolerance: float, most_steps: int
    ) -> Array | None:
        """The solutions to a relative residual of `tolerance`, or None if the steps run out."""
        norms = np.linalg.norm(rhs, axis=1, keepdims=True)
        norms[norms == 0] = 1.0
        target = rhs / norms
        residual = target - (target @ self._images.T) @ self._images
        newest, before = None, np.inf
        for _ in range(most_steps + 1):
            error = np.linalg.norm(residual, axis=1).max()
            if not np.isfinite(error):
                return None
            if error <= tolerance:
                return np.asarray(norms * ((target @ self._images.T) @ self._directions))
            # A residual that hardly moved offers no new direction, but the last images do.
            stalled = newest is not None and len(newest) and error > 0.9 * before
            search = newest if stalled else _orthonormal(residual, tolerance / 4)[0]
            assert search is not None
            newest, before = self._extend(search, operator(search)), error
            residual -= (residual @ newest.T) @ newest
        return None

    def _extend(self, directions: Array, images: Array) -> Array:
        if not np.isfinite(images).all():
            return images
        size = np.linalg.norm(images)
        overlap = np.zeros((len(images), len(self._images)))
        for _ in range(2):
            part = images @ self._images.T
            images = images - part @ self._images
            overlap += part
        images, mixing = _orthonormal(images, 1e-10 * size)
        directions = mixing @ (directions - overlap @ self._directions)
        self._directions = np.concatenate([self._directions, directions])
        self._images = np.concatenate([self._images, images])
        return images


def _orthonormal(rows: Array, floor: float) -> tuple[Array, Array]:
    """An orthonormal basis of the rows, without directions below `floor`, and the map to it."""
    right, values, left = np.linalg.svd(rows.T, full_matrices=False)
    kept = values > floor
    return np.ascontiguousarray(right.T[kept]), left[kept] / values[kept, None]
