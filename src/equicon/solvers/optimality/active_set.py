"""Derivatives along the equilibrium for a program with restrictions, some of which may bind."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from equicon.program import Array, System
from equicon.program.point import Point
from equicon.solvers.linear.jacobian import Linearization
from equicon.solvers.optimality.reduced_gradient import ReducedGradient

# Closer to its limit than this, in the parameters' units, a restriction binds.
_BINDS = 1e-6


class Limits:
    """Every restricted element of a system: its position, its name and its bounds."""

    def __init__(self, system: System) -> None:
        self.restrictions = restrictions = system.program.restrictions
        everything = np.arange(system.size)
        self.positions = np.concatenate([everything[system.spans[r.unknown]] for r in restrictions])
        self.lower, self.upper = (
            np.concatenate([np.broadcast_to(getattr(r, end), r.unknown.size) for r in restrictions])
            for end in ("lower", "upper")
        )
        self.equal = self.lower == self.upper
        self.ends = np.cumsum([r.unknown.size for r in restrictions])

    def excess(self, values: Array) -> Array:
        """How far each value lies outside its bounds, with the sign of the side."""
        return np.asarray(values - np.clip(values, self.lower, self.upper))

    def name(self, at: int) -> str:
        """One element, as a message names it."""
        number = int(np.searchsorted(self.ends, at, side="right"))
        name, unknown = self.restrictions[number][:2]
        label = unknown.label(at - (self.ends[number] - unknown.size))
        return f"'{name}'" + (f" at {label}" if label else "")


class ActiveSet(ReducedGradient):
    """The gradient and the Hessian are the Lagrangian's, and the spectrum is along what binds.

    Args:
        held: Which elements to treat as equalities. By default, those that the objective presses.
    """

    def __init__(
        self, linearization: Linearization, point: Point, held: Array | None = None
    ) -> None:
        from scipy.optimize import nnls

        super().__init__(linearization, point)
        system = self.system
        self.limits = limits = Limits(system)
        values = point.x[limits.positions]
        #: The derivative of each restricted element in the parameters, one a row.
        self.normals = self.tangents[:, limits.positions].T
        sizes = np.linalg.norm(self.normals, axis=1)
        below, above = values - limits.lower, limits.upper - values
        #: The distance to the nearer bound, which a step along the normals has to cover.
        self.gaps = np.where(below < above, -below, above)
        if held is None:
            low, high = (limits.equal | (gap <= _BINDS * sizes) for gap in (below, above))
        else:
            low = high = held
        sizes, axes = np.where(sizes > 0, sizes, np.inf), np.eye(len(system.free))
        inward = self.normals / sizes[:, None]
        walls = [inward[low], -inward[high]]
        walls += [axes[self._at(system.lower)], -axes[self._at(system.upper)]]
        pushes = np.vstack(walls)
        weights = nnls(pushes.T, self.gradient)[0] if pushes.size else np.zeros(len(pushes))
        #: What the objective gains if a restricted value may fall by one: its Lagrange multiplier.
        self.prices = np.zeros(len(values))
        self.prices[low] += weights[: low.sum()]
        self.prices[high] -= weights[low.sum() : low.sum() + high.sum()]
        self.prices /= sizes
        #: Which elements bind.
        self.binds = limits.equal | (self.prices != 0) if held is None else held
        np.subtract.at(self._slope, limits.positions, self.prices)
        self.gradient = np.asarray(self.tangents @ self._slope)

    def directions(self, among: Array) -> Array:
        """Orthonormal columns: the moves of some parameters that leave what binds as it is."""
        rows = self.normals[self.binds]
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = np.vstack(
            [(rows / np.where(sizes > 0, sizes, 1.0))[:, among], np.zeros(among.sum())]
        )
        _, values, vectors = np.linalg.svd(rows, full_matrices=len(rows) < among.sum())
        return np.asarray(vectors[(values > 1e-8).sum() :].T)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        moving = ~self.blocked
        basis = self.directions(moving)
        values, vectors = np.linalg.eigh(basis.T @ self.hessian[np.ix_(moving, moving)] @ basis)
        return values, basis @ vectors

    def newton_step(self) -> Array:
        """The step to the stationary point on the binding restrictions."""
        moving, step = ~self.blocked, np.zeros(len(self.gradient))
        rows, gaps = self.normals[self.binds][:, moving], self.gaps[self.binds]
        step[moving] = np.linalg.lstsq(rows, gaps)[0]
        values, vectors = self.spectrum
        along = vectors.T @ (self.gradient + self.hessian @ step)[moving]
        step[moving] -= vectors @ (along / np.maximum(values, self.flat_below))
        return step
