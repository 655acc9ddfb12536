"""How the solves with a Jacobian are organised: which blocks are factorised together, and how."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from equicon.program import System
from equicon.program.derivatives import Derivatives
from equicon.program.expressions import Auxiliary
from equicon.program.point import Point
from equicon.program.system import CompiledBlock
from equicon.program.tensor import size_of, union
from equicon.solvers.linear.factors import Factorizer, Jacobians, Solve
from equicon.solvers.linear.krylov import Inverse
from equicon.solvers.linear.large_sparse import SparseLoop
from equicon.solvers.linear.markets import MarketFactorizer
from equicon.solvers.monitor import Monitor
from equicon.solvers.profile import LinearSettings

# A loop with no more rows and Jacobian entries than these is factorised whole.
_DIRECT_ROWS, _DIRECT_ENTRIES = 2_000, 100_000


class Stage(NamedTuple):
    """Consecutive blocks that a sweep solves together."""

    blocks: Sequence[CompiledBlock]
    factorize: Callable[[Jacobians], Solve]


class Structure:
    """What the linear solves of one system, or of one of its stretches, share at every point."""

    def __init__(
        self,
        system: System,
        settings: LinearSettings,
        monitor: Monitor,
        stretch: list[CompiledBlock] | None = None,
    ) -> None:
        self.system, self.settings, self.monitor = system, settings, monitor
        self.blocks = stretch or system.undivided
        self.feedback = [block for block in system.feedback if block in self.blocks]
        self._factorizers: dict[CompiledBlock, Factorizer] = {}
        self._stages: list[Stage] | None = None
        self.sparse_loops: list[SparseLoop] = []
        #: Approximately closes the loop among the unknowns that feed back.
        self.inverse = Inverse()
        self._loops = [
            own[: own.index(fed[-1]) + 1]
            for own in ([stretch] if stretch else system.stretches)
            if (fed := [block for block in own if block in self.feedback])
        ]

    def is_direct(self, point: Point) -> bool:
        """Whether linear solves need no iteration."""
        if (stages := self._stages) is None:
            if any(len(loop) > 2 and not self._may_factorize(loop) for loop in self._loops):
                return False
            derivatives = Derivatives(point, [block.unknown for block in self.blocks])
            stages = self.stages({b: derivatives.jacobian(b.residual) for b in self.blocks})
        return sum(len(stage.blocks) > 1 for stage in stages) == len(self._loops)

    def _may_factorize(self, loop: Sequence[CompiledBlock]) -> bool:
        small = _is_sparse(loop) or _rows(loop) <= _DIRECT_ROWS
        return self.settings.method == "direct" or (small and self.settings.method == "auto")

    def factorizer(self, block: CompiledBlock, jacobians: Jacobians) -> Factorizer:
        """The factoriser of one block in its own unknown."""
        if block not in self._factorizers:
            self._factorizers[block] = Factorizer([block], self.system.offset, jacobians)
        return self._factorizers[block]

    def stages(self, jacobians: Jacobians) -> list[Stage]:
        """The stages of a sweep. A loop that is factorised whole is one stage."""
        if self._stages is None:
            found = ((loop, self._whole(loop, jacobians)) for loop in self._loops)
            wholes = [Stage(loop, whole) for loop, whole in found if whole]
            singles = [
                Stage([block], self.factorizer(block, jacobians))
                for block in self.blocks
                if not any(block in whole.blocks for whole in wholes)
            ]
            self._stages = sorted(wholes + singles, key=lambda stage: stage.blocks[0].rows.start)
        return self._stages

    def _whole(
        self, loop: Sequence[CompiledBlock], jacobians: Jacobians
    ) -> Callable[[Jacobians], Solve] | None:
        if self.settings.method == "gmres":
            return None
        sides = {block: self.factorizer(block, jacobians) for block in loop}
        if MarketFactorizer.fits(sides, jacobians):
            return MarketFactorizer(sides)
        if _is_sparse(loop):
            whole = Factorizer(loop, self.system.offset, jacobians)
            if _rows(loop) <= _DIRECT_ROWS:
                return whole
            explicit = [sides[b].is_diagonal and b not in self.feedback for b in loop]
            rows = np.repeat(explicit, [block.unknown.size for block in loop])
            self.sparse_loops.append(sparse := SparseLoop(whole, rows, loop[-1].name))
            sparse.iterating = self.settings.method == "auto"
            return sparse
        own = {block.unknown for block in loop}
        pieces = [(b, c) for b in loop for c in jacobians[b] if c.leaf and c.leaf.variable in own]
        entries = sum(size_of(union(block.layout.axes, c.axes)) for block, c in pieces)
        is_cheap = entries <= _DIRECT_ENTRIES or self.settings.method != "auto"
        if is_cheap and self._may_factorize(loop):
            return Factorizer(loop, self.system.offset, jacobians)
        return None


def _rows(loop: Sequence[CompiledBlock]) -> int:
    return sum(block.unknown.size for block in loop)


def _is_sparse(loop: Sequence[CompiledBlock]) -> bool:
    """Whether it goes through a sum against sparse data, so that its Jacobian is cheap to form."""
    return any(isinstance(block.unknown, Auxiliary) for block in loop)
