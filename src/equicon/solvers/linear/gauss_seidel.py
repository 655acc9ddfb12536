"""Block Gauss-Seidel sweeps with the Jacobian at one point, forward and transposed.

A sweep undoes some changes in the rows, one stage after another. Vectors are rows of an array.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from equicon.program.derivatives import Columns, direction_axis
from equicon.program.expressions import Variable
from equicon.program.factored import Factored
from equicon.program.system import CompiledBlock, System
from equicon.program.tensor import Array, Axes, Tensor, union
from equicon.solvers.linear.factors import Jacobians, Solve
from equicon.solvers.linear.structure import Stage


class Link(NamedTuple):
    """One piece of a block's Jacobian, ready to multiply."""

    block: CompiledBlock
    piece: Factored
    columns: Columns
    column_axes: Axes
    row_axes: Axes


class Step(NamedTuple):
    """One stage of a sweep: its rows and unknowns, its pieces in earlier ones, and its solve."""

    rows: slice
    unknowns: slice
    links: list[Link]
    solve: Solve


class Sweep(NamedTuple):
    """The stages before, in and after the loop that no stage closes by itself."""

    before: list[Step]
    #: The loop's pieces in the unknowns before it, which its own steps leave out.
    entering: list[Link]
    loop: list[Step]
    after: list[Step]
    #: The pieces in later unknowns, and the positions of the unknowns that feed back.
    later: list[Link]
    feedback: Array


def sweep_of(system: System, stages: Sequence[Stage], jacobians: Jacobians) -> Sweep:
    """Factorise each stage, and sort the other pieces of the Jacobian."""
    unknowns = [{block.unknown for block in stage.blocks} for stage in stages]
    later = [
        links_of(jacobians, stage.blocks, set[Variable]().union(*unknowns[at + 1 :]))
        for at, stage in enumerate(stages)
    ]
    first = end = len(stages)
    feedback = [np.empty(0, int)]
    if any(later):
        # A stage of several blocks closes its own loop, so nothing before it reads them.
        fed = [at for at in range(1, end) if stages[at].blocks[0] in system.feedback]
        first, end = min(fed[0], [bool(own) for own in later].index(True)), fed[-1] + 1
        feedback = [np.r_[system.spans[stages[at].blocks[0].unknown]] for at in fed]

    def steps(begin: int, end: int, earlier: set[Variable]) -> list[Step]:
        found = []
        for (blocks, factorize), own in zip(stages[begin:end], unknowns[begin:end], strict=True):
            rows = slice(blocks[0].rows.start, blocks[-1].rows.stop)
            span = slice(system.offset + rows.start, system.offset + rows.stop)
            links = links_of(jacobians, blocks, earlier)
            found.append(Step(rows, span, links, factorize(jacobians)))
            earlier = earlier | own
        return found

    divided = {block.unknown for block in system.divided}
    inside = [block for stage in stages[first:end] for block in stage.blocks]
    return Sweep(
        before=steps(0, first, divided),
        entering=links_of(jacobians, inside, divided.union(*unknowns[:first])),
        loop=steps(first, end, set()),
        after=steps(end, len(stages), divided.union(*unknowns[:end])),
        later=[link for own in later for link in own],
        feedback=np.concatenate(feedback),
    )


def links_of(
    jacobians: Jacobians, blocks: Sequence[CompiledBlock], variables: Collection[Variable]
) -> list[Link]:
    """The pieces of some blocks in some variables."""
    return [
        Link(
            block,
            piece,
            columns,
            union(axis for axis in columns.axes if axis.twin),
            tuple(axis for axis in block.layout.axes if axis not in columns.axes),
        )
        for block in blocks
        for columns, piece in jacobians[block].factored.items()
        if columns.leaf is not None and columns.leaf.variable in variables
    ]


def forward(steps: Sequence[Step], pushed: Array, moves: Array) -> None:
    """Write into `moves` what undoes the changes `pushed`, to which each step adds its own."""
    for rows, unknowns, links, solve in steps:
        multiply(links, moves, pushed)
        np.negative(solve(pushed[:, rows], False), out=moves[:, unknowns])


def backward(steps: Sequence[Step], pulled: Array, weights: Array) -> None:
    """The same with the transpose: the rows' `weights` that undo a gradient in the unknowns."""
    for rows, unknowns, links, solve in reversed(steps):
        np.negative(solve(pulled[:, unknowns], True), out=weights[:, rows])
        multiply_transposed(links, weights, pulled)


def multiply(links: Sequence[Link], moves: Array, rows: Array) -> None:
    """Add to `rows` the product of some pieces with some moves of all variables."""
    totals: dict[CompiledBlock, Tensor] = {}
    for block, piece, columns, column_axes, _ in links:
        moved = columns.take(moves)
        if moved.array.flat[0] or moved.array.any():
            change = piece.dot(Factored((moved,)), column_axes)
            totals[block] = totals[block].plus(change) if block in totals else change
    for block, total in totals.items():
        block.layout.add_to(rows[:, block.rows], total, (direction_axis(len(moves)),))


def multiply_transposed(links: Sequence[Link], weights: Array, gradients: Array) -> None:
    """Add to `gradients` the product of some weights of all rows with some pieces."""
    leading = (direction_axis(len(weights)),)
    blocks = {link.block for link in links}
    spread = {block: block.layout.spread(weights[:, block.rows], leading) for block in blocks}
    for block, piece, columns, _, row_axes in links:
        columns.add_to(gradients, piece.dot(Factored((spread[block],)), row_axes))
