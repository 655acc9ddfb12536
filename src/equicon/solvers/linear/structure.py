"""How the solves with a Jacobian are organised: which blocks are factorised together, and how."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from equicon.program import System
from equicon.program.derivatives import Derivatives
from equicon.program.expressions import Auxiliary
from equicon.program.graph import Point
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
    """What the linear solves of one system share at every point."""

    def __init__(self, system: System, settings: LinearSettings, monitor: Monitor) -> None:
        self.system, self.settings, self.monitor = system, settings, monitor
        self._factorizers: dict[CompiledBlock, Factorizer] = {}
        self._stages: list[Stage] | None = None
        self.sparse_loop: SparseLoop | None = None
        #: Approximately closes the loop among the unknowns that feed back.
        self.inverse = Inverse()
        blocks, last = system.undivided, (system.leading or system).rows
        feedback = [b for b in system.feedback if b in blocks and b.rows.stop <= last]
        self._loop = blocks[: blocks.index(feedback[-1]) + 1] if feedback else []
        # A loop through a sum against sparse data has a Jacobian that is cheap to assemble.
        self._sparse = any(isinstance(block.unknown, Auxiliary) for block in self._loop)

    def is_direct(self, point: Point) -> bool:
        """Whether linear solves need no iteration."""
        if self.system.leading:
            return False
        if self._stages is None and len(self._loop) > 2 and not self._may_factorize():
            return False
        if (stages := self._stages) is None:
            derivatives = Derivatives(point, self.system.program.unknowns)
            stages = self.stages({b: derivatives.jacobian(b.residual) for b in self.system.blocks})
        return not self._loop or len(stages[0].blocks) > 1

    def _may_factorize(self) -> bool:
        small = self._sparse or self._loop[-1].rows.stop <= _DIRECT_ROWS
        return self.settings.method == "direct" or (small and self.settings.method == "auto")

    def factorizer(self, block: CompiledBlock, jacobians: Jacobians) -> Factorizer:
        """The factoriser of one block in its own unknown."""
        if block not in self._factorizers:
            self._factorizers[block] = Factorizer([block], self.system.offset, jacobians)
        return self._factorizers[block]

    def stages(self, jacobians: Jacobians) -> list[Stage]:
        """The stages of a sweep. A loop that is factorised whole is one stage."""
        if self._stages is None:
            blocks, loop = self.system.undivided, self._loop
            whole = self._whole(loop, jacobians)
            self._stages = [Stage(loop, whole)] if whole else []
            for block in blocks[len(loop) if whole else 0 :]:
                self._stages.append(Stage([block], self.factorizer(block, jacobians)))
        return self._stages

    def _whole(
        self, loop: Sequence[CompiledBlock], jacobians: Jacobians
    ) -> Callable[[Jacobians], Solve] | None:
        if not loop or self.settings.method == "gmres":
            return None
        sides = {block: self.factorizer(block, jacobians) for block in loop}
        if MarketFactorizer.fits(sides, jacobians):
            return MarketFactorizer(sides)
        if self._sparse:
            whole = Factorizer(loop, self.system.offset, jacobians)
            if loop[-1].rows.stop <= _DIRECT_ROWS:
                return whole
            explicit = [sides[b].is_diagonal and b not in self.system.feedback for b in loop]
            rows = np.repeat(explicit, [block.unknown.size for block in loop])
            self.sparse_loop = SparseLoop(whole, rows, loop[-1].name)
            self.sparse_loop.iterating = self.settings.method == "auto"
            return self.sparse_loop
        entries = sum(size_of(union(b.layout.axes, c.axes)) for b in loop for c in jacobians[b])
        if self._may_factorize() and (entries <= _DIRECT_ENTRIES or self.settings.method != "auto"):
            return Factorizer(loop, self.system.offset, jacobians)
        return None
