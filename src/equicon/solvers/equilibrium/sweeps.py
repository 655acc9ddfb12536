"""One pass through a program's blocks, each solved for its own unknown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.derivatives import Derivatives
from equicon.program.graph import Node
from equicon.program.point import Point
from equicon.program.system import CompiledBlock
from equicon.solvers.linear.factors import Solve
from equicon.solvers.linear.structure import Structure

# A block's Newton step this short leaves a far smaller error, which vanishes with the sweeps'.
_SHORT_STEP = 1e-2
_NEWTON_STEPS = 60
# A Jacobian from within the first distance gives as good a step as a new one. One from within the
# second is good enough for a few steps: that distance shrinks by the third number with each.
_UNMOVED, _NEAR, _WEAR = 1e-3, 0.5, 0.75


class Snapshot(NamedTuple):
    """A sweeper's position, to return to."""

    x: Array
    change: Array
    error: float


class Sweeper:
    """Sweeps some blocks. Its *state* is the unknowns that a sweep reads before it writes them.

    With `plain`, a block that is a contraction takes one step of it in place of Newton's method.
    """

    def __init__(
        self, structure: Structure, blocks: Sequence[CompiledBlock], point: Point, *, plain: bool
    ) -> None:
        self.structure, self.point, self._plain = structure, point, plain
        system = structure.system
        self._carried = [
            block
            for at, block in enumerate(blocks)
            if any(block.unknown in earlier.residual.reads for earlier in blocks[:at])
            or ((update := self._update_of(block)) is not None and block.unknown in update.reads)
        ]
        end = blocks.index(self._carried[-1]) + 1 if self._carried else 0
        self._loop, self._rest = blocks[:end], blocks[end:]
        spans = [system.spans[block.unknown] for block in self._carried]
        self._positions = np.concatenate(
            [np.empty(0, int), *(np.arange(span.start, span.stop) for span in spans)]
        )
        self._ends = np.cumsum([block.unknown.size for block in self._carried])
        #: What the last sweep did to the state, and the largest of that and of the errors it left.
        self.change, self.error = np.zeros(len(self._positions)), np.inf
        # The point as the last block's update saw it, so that `rewind` computes nothing again.
        self._before_update: Point | None = None
        # Each block's Jacobian in its own unknown, where it was computed, and how far it serves.
        self._factors: dict[CompiledBlock, Solve] = {}
        self._factorized_at: dict[CompiledBlock, tuple[Array | float, float]] = {}
        self._stretch: dict[CompiledBlock, Array] = {}

    @property
    def mirrors_linear_sweep(self) -> bool:
        """Whether its state is the space in which the linear solves close their loop."""
        return self._carried == self.structure.feedback

    @property
    def state(self) -> Array:
        """The unknowns that carry over from one sweep to the next."""
        return self.select(self.point.x)

    def select(self, x: Array) -> Array:
        """The state's part of a vector of all variables."""
        return np.asarray(x[self._positions])

    def sweep(self) -> float:
        """Sweep once and return the error. Raises `EquilibriumError` if a block breaks down."""
        self.structure.monitor.check()
        self.structure.monitor.sweeps += 1
        before, self.error, self._before_update = self.state, np.inf, None
        left = max([self._solve(block) for block in self._loop], default=0.0)
        self.change = self.state - before
        self.error = float(np.abs(self.change).max(initial=left))
        return self.error

    def attempt(self, state: Array) -> float:
        """Sweep from a proposed state. The error is infinite if a block breaks down."""
        self._assign(state)
        try:
            return self.sweep()
        except EquilibriumError:
            return np.inf

    def calibrate(self) -> None:
        """Stretch each update that reads its own unknown into a Newton step for that element.

        An update such as BLP's assumes that a log share moves one for one with its mean utility.
        """
        for block in self._carried:
            update = self._update_of(block)
            if update is None or block.unknown not in update.varies_with:
                continue
            pieces = Derivatives(self.point, [block.unknown]).jacobian(update)
            own = [p for columns, p in pieces.items() if columns.axes == block.layout.axes]
            if len(own) == len(pieces) == 1:
                slope = np.nan_to_num(block.layout.flatten(own[0]))
                self._stretch[block] = 1 / np.clip(1 - slope, 0.05, 20)

    def rewind(self) -> None:
        """Undo the sweep's last update, so that every block but the last is up to date."""
        last = self._carried[-1].unknown
        if self._before_update is None:
            self.point[last] = self.point[last] - self.change[-last.size :]
        else:
            self.point, self._before_update = self._before_update, None

    def save(self) -> Snapshot:
        """The present position."""
        return Snapshot(self.point.x.copy(), self.change, self.error)

    def restore(self, snapshot: Snapshot) -> None:
        """Return to a saved position."""
        self.point = self.structure.system.point(snapshot.x)
        self.change, self.error, self._before_update = snapshot.change, snapshot.error, None

    def noise(self) -> float:
        """An error that rounding alone can cause."""
        return 1e-12 * max(10.0, float(np.abs(self.state).max(initial=0.0)))

    def finish(self) -> Point:
        """Solve the blocks that follow the loop, and hand over the point."""
        for block in self._rest:
            self._solve(block, exactly=True)
        return self.point

    def failure(self) -> EquilibriumError:
        """The error to raise for sweeps that did not converge. It names the worst block."""
        worst = int(np.searchsorted(self._ends, np.abs(self.change).argmax(), side="right"))
        block = self._carried[worst]
        element = int(np.abs(self.change).argmax() - (self._ends[worst] - block.unknown.size))
        return EquilibriumError(
            f"block '{block.name}' did not converge: a sweep still moves "
            f"{_element(block, element)} by {self.error:.1e}",
            block.name,
        )

    def _update_of(self, block: CompiledBlock) -> Node | None:
        return block.plain_update if self._plain and block.plain_update else block.update

    def _assign(self, state: Array) -> None:
        for block, values in zip(self._carried, np.split(state, self._ends[:-1]), strict=True):
            self.point[block.unknown] = values

    def _solve(self, block: CompiledBlock, *, exactly: bool = False) -> float:
        """Solve one block, and return about the error that is left in its unknown."""
        if (update := self._update_of(block)) is not None:
            values = block.layout.flatten(self.point.value(update))
            if block in self._stretch:
                change = values - self.point[block.unknown]
                values = values + np.clip((self._stretch[block] - 1) * change, -1, 1)
            if block in self._loop[-1:]:
                self._before_update = self.point.copy()
            self.point[block.unknown] = _finite(block, values)
            return 0.0
        system = self.structure.system
        residual = _finite(block, system.residual(self.point, block))
        for _ in range(_NEWTON_STEPS):
            distance = self._factorize(block, fresh=exactly or len(self._loop) == 1)
            step = _finite(block, self._factors[block](residual[None], False)[0])
            self.point[block.unknown] = self.point[block.unknown] - step
            # With no loop around it, nothing will come back to finish the block.
            length = float(np.abs(step).max())
            if length < (1e-8 if exactly or len(self._loop) == 1 else _SHORT_STEP):
                return length * (length + distance)
            before = np.abs(residual).max()
            residual = _finite(block, system.residual(self.point, block))
            if np.abs(residual).max() < 1e-13 * before:
                return 0.0
        raise EquilibriumError(f"Newton's method did not solve block '{block.name}'", block.name)

    def _factorize(self, block: CompiledBlock, *, fresh: bool) -> float:
        """Renew the block's factors if they are stale, and return the distance to their point."""
        there, reach = self._factorized_at.get(block, (np.inf, 0.0))
        here = np.concatenate([self.state, self.point[block.unknown]])
        distance = float(np.abs(here - there).max())
        if fresh or block not in self._factors or not distance < reach:
            # The old factors go first, since they can be the largest array of all.
            self._factors.pop(block, None)
            jacobians = {block: Derivatives(self.point, [block.unknown]).jacobian(block.residual)}
            self._factors[block] = self.structure.factorizer(block, jacobians)(jacobians)
            there, reach, distance = here, _NEAR, 0.0
        self._factorized_at[block] = there, max(_WEAR * reach, _UNMOVED)
        return distance


def _finite(block: CompiledBlock, values: Array) -> Array:
    if not np.isfinite(values).all():
        element = _element(block, int(np.isfinite(values).argmin()))
        raise EquilibriumError(f"block '{block.name}' is not finite for {element}", block.name)
    return values


def _element(block: CompiledBlock, position: int) -> str:
    label = block.unknown.label(position)
    return f"{block.unknown.name} at {label}" if label else block.unknown.name
