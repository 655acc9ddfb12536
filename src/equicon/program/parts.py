"""A large program cut into programs of a few markets each.

Here a market is an element of any index set within which the leading blocks close: each of their
equations reads only the parameters and its own market's unknowns. Those blocks can then be solved
and differentiated a part at a time, so that memory follows the part and threads have work to share.
Markets of like size go together, so that a part has little padding. The later blocks, such as the
moments, read all markets and stay whole.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from equicon.program.declarations import Block
from equicon.program.expressions import (
    Auxiliary,
    Call,
    Data,
    Elementwise,
    Expression,
    Reduction,
    Reference,
    Variable,
    as_expression,
    parts_of,
)
from equicon.program.indices import Index, innermost
from equicon.program.primitives import Polynomials
from equicon.program.program import Program
from equicon.program.tensor import Array, Tensor, size_of

# A part's arrays have at least this many elements in all, and its largest the second number.
ELEMENTS, CELLS = 1_500_000, 150_000
# Once there are this many parts they grow instead, up to the second number of times. Smaller parts
# stay in a nearer cache, but spend more of their time in Python, where only one thread can run.
_ENOUGH, _GROWTH = 8, 4


class Division(NamedTuple):
    """How a program is cut."""

    market: Index
    #: How many leading blocks close within a market.
    blocks: int
    #: Each part's markets, and the size of its arrays as a share of the whole program's.
    parts: list[Array]
    shares: list[float]


def expressions_of(blocks: Iterable[Block]) -> list[Expression]:
    """The equations and updates of some blocks."""
    return [e for b in blocks for e in (b.residual, b.update, b.plain_update) if e is not None]


def division_of(program: Program) -> Division | None:
    """How to cut a program, or None if it is small or its large arrays do not close by market."""
    blocks = program.blocks
    if (cells := _largest(expressions_of(blocks))) < 2 * CELLS:
        return None
    elements = sum(size_of(part.axes) for part in parts_of(expressions_of(blocks)))
    if (wanted := min(elements / ELEMENTS, cells / CELLS)) <= 1 or program.selecting:
        return None
    outermost = (i for i in blocks[0].unknown.indices if i.within is None and len(i) > 1)
    for market in sorted(outermost, key=lambda index: index.axis):
        count = _closed_blocks(blocks, market)
        later = expressions_of(blocks[count:])
        later += [] if program.objective is None else [program.objective]
        if count and not _feeds_back(blocks[count:]) and 4 * _largest(later) < cells:
            sizes = _sizes(market, largest_of(expressions_of(blocks[:count])))
            most = wanted * sizes.mean()
            pairs = max(min(most, _ENOUGH), most / _GROWTH) / 2
            # An even number of parts leaves neither of two cores idle.
            parts = _of_like_size(sizes, 2 * max(round(pairs), 1))
            shares = [float(sizes[part].max()) * len(part) / len(market) for part in parts]
            return Division(market, count, parts, shares)
    return None


def _sizes(market: Index, array: Expression) -> Array:
    """The part of its padded room in an array that each market needs."""
    sizes = np.ones(len(market))
    for index in array.indices:
        if market in index.lineage[:-1]:
            lengths = np.moveaxis(index.lengths.array, index.lengths.axes.index(market.axis), 0)
            sizes *= lengths.reshape(len(market), -1).max(axis=1) / index.axis.size
    return sizes


def _of_like_size(sizes: Array, count: int) -> list[Array]:
    """At most `count` groups of markets, with about equal arrays once each is padded by itself."""
    waiting, groups = np.argsort(-sizes, kind="stable"), list[Array]()
    while (left := count - len(groups)) > 1 and len(waiting) > 1:
        taken = max(round(sizes[waiting].sum() / left / sizes[waiting[0]]), 1)
        groups.append(np.sort(waiting[:taken]))
        waiting = waiting[taken:]
    return [*groups, np.sort(waiting)]


def largest_of(roots: Iterable[Expression]) -> Expression:
    """The largest array that is computed, and not given as data."""
    computed = (part for part in parts_of(roots) if not isinstance(part, Data))
    return max(computed, key=lambda part: size_of(part.axes), default=as_expression(0.0))


def _largest(roots: Iterable[Expression]) -> int:
    return size_of(largest_of(roots).axes)


def _read_by(blocks: Iterable[Block]) -> set[Variable]:
    return {p.variable for p in parts_of(expressions_of(blocks)) if isinstance(p, Reference)}


def _feeds_back(blocks: Sequence[Block]) -> bool:
    return any(block.unknown in _read_by(blocks[:at]) for at, block in enumerate(blocks))


def _closed_blocks(blocks: Sequence[Block], market: Index) -> int:
    """How many leading blocks stay within a market, and read no unknown of a later one."""
    unknowns, count = {block.unknown for block in blocks}, 0
    for at, block in enumerate(blocks):
        own = block.unknown
        if market not in own.indices or isinstance(own, Auxiliary):
            break
        if not all(_stays_within(p, market, unknowns) for p in parts_of(expressions_of([block]))):
            break
        if _read_by(blocks[: at + 1]).isdisjoint(b.unknown for b in blocks[at + 1 :]):
            count = at + 1
    return count


def _stays_within(part: Expression, market: Index, unknowns: set[Variable]) -> bool:
    if any(index.packed for index in part.indices):
        return False
    if isinstance(part, Reduction):
        return market not in part.over
    if isinstance(part, Call):
        # An external function may hold data for all markets, or remember its last call.
        return isinstance(part.primitive, Polynomials)
    if not isinstance(part, Reference) or part.variable not in unknowns:
        return True
    variable = part.variable
    if market not in variable.indices or market not in part.indices:
        return False
    owner = np.empty(variable.size, np.int32)
    owner[variable.positions.expanded(variable.axes)] = market.elements.aligned(variable.axes)
    read = Tensor(owner[part.positions.array], part.positions.axes).aligned(part.axes)
    return bool((read == market.elements.aligned(part.axes)).all())


def left_to_parts(program: Program, division: Division, root: Expression) -> list[Expression]:
    """The outermost pieces of an expression that take large arrays, all within their markets."""
    market, unknowns = division.market, {block.unknown for block in program.blocks}
    known = {*program.declared, *(block.unknown for block in program.blocks[: division.blocks])}
    found, seen, waiting = [], set(), [root]
    while waiting:
        if (piece := waiting.pop()) in seen or _largest([piece]) < 2 * CELLS:
            continue
        seen.add(piece)
        own = [index for index in innermost(piece.indices) if market in index.lineage]
        # A part gives no values for padding, which only the root can do without.
        is_closed = (own == [market] or (len(own) == 1 and piece is root)) and all(
            (not isinstance(part, Reference) or part.variable in known)
            and _stays_within(part, market, unknowns)
            for part in parts_of([piece])
        )
        found += [piece] * is_closed
        waiting += () if is_closed else piece.arguments
    return found


class Excerpt:
    """The closed blocks of a program, over some of its markets."""

    def __init__(self, program: Program, division: Division, markets: Array) -> None:
        self._market, self._markets = division.market, markets
        self._indices: dict[Index, tuple[Index, Array]] = {}
        self._done: dict[Expression, Expression] = {}
        self._variables: dict[Variable, Variable] = {}
        #: For each unknown, the positions of the elements that the excerpt keeps.
        self.positions: dict[Variable, Array] = {}
        blocks = program.blocks[: division.blocks]
        self.program = copy(program)
        self.program.unknowns = [self._unknown(block.unknown) for block in blocks]
        self.program.blocks = [self._block(block) for block in blocks]
        self.program.objective, self.program.bounds, self.program.restrictions = None, [], []
        self.program._leading *= program._leading < division.blocks

    def _block(self, block: Block) -> Block:
        residual = self.cut(block.residual)
        update, plain = (
            e if e is None else self.cut(e) for e in (block.update, block.plain_update)
        )
        own, over = self._variables[block.unknown], tuple(self.index(i)[0] for i in block.over)
        return replace(
            block, unknown=own, over=over, residual=residual, update=update, plain_update=plain
        )

    def index(self, index: Index) -> tuple[Index, Array]:
        """An index set's counterpart, and the elements that it keeps."""
        if index not in self._indices:
            if index is self._market:
                self._indices[index] = index.subset(self._markets), self._markets
            elif index.within is not None and self._market in index.lineage:
                parent, groups = self.index(index.within)
                kept = np.unique(index.elements.part(self._market.axis, self._markets).array)
                own = index.subset(kept, parent, np.searchsorted(groups, index.groups[kept]))
                self._indices[index] = own, kept
            else:
                self._indices[index] = index, np.arange(len(index))
        return self._indices[index]

    def _unknown(self, unknown: Variable) -> Variable:
        over, kept = zip(*map(self.index, unknown.over), strict=True)
        positions = np.ravel_multi_index(np.ix_(*kept), unknown.shape)
        own = self._variables[unknown] = Variable(unknown.name, over, unknown.start[positions])
        own.line, self.positions[unknown] = unknown.line, positions.ravel()
        return own

    def _tensor(self, tensor: Tensor, indices: Iterable[Index]) -> Tensor:
        for index in indices:
            if index is not self._market:
                tensor = tensor.part(index.axis, slice(self.index(index)[0].axis.size))
        return tensor.part(self._market.axis, self._markets)

    def cut(self, expression: Expression) -> Expression:
        """An expression over these markets only."""
        if expression not in self._done:
            self._done[expression] = self._rewritten(expression)
        return self._done[expression]

    def _rewritten(self, old: Expression) -> Expression:
        if self._market not in old.indices:
            return old
        indices = [self.index(index)[0] for index in old.indices]
        if isinstance(old, Data):
            return Data(self._tensor(old.tensor, old.indices), indices)
        if isinstance(old, Reference):
            positions, real = (self._tensor(t, old.indices) for t in (old.positions, old.real))
            if (variable := old.variable) in self._variables:
                own = np.searchsorted(self.positions[variable], positions.array).astype(np.int32)
                variable, positions = self._variables[variable], Tensor(own, positions.axes)
            return Reference(variable, positions, real, indices)
        arguments = [self.cut(argument) for argument in old.arguments]
        if isinstance(old, Elementwise):
            return Elementwise(old.operation, arguments)
        if isinstance(old, Reduction):
            return type(old)(arguments, frozenset(self.index(index)[0] for index in old.over))
        assert isinstance(old, Call)
        return Call(old.primitive, arguments, creates=old.creates)
