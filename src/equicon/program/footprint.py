"""How much memory a solve will take, estimated from the sizes of its arrays before any is made."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate
from math import prod
from typing import NamedTuple

from equicon.program.graph import Constant, Graph, Leaf, Node, Operation
from equicon.program.indices import Index, require_room
from equicon.program.kernels import Kernel
from equicon.program.primitives import Contraction, Peak
from equicon.program.tensor import size_of
from equicon.program.threads import thread_count

#: The room for what the parts of a system know of their last points.
ROOM = 600e6
# Bytes, fitted to the peaks that `benchmarks/memory.py` measures. An element of an array takes the
# first, and the second for each variable that it depends on.
_ELEMENT, _DEPENDENCE = 13.2, 2.2
# It takes this much more if a function of its own makes it, as for interpolation weights.
_OWN_FUNCTION = 50.0
# MPEC holds a trial point and a Hessian beside its iterate, so its arrays take this times as much.
_BY_MPEC = 1.37
# A constraint takes the first, the second for each free parameter, and the third more in IPOPT.
_CONSTRAINT, _TANGENT, _IN_IPOPT = 200.0, 50.0, 580.0
# An element of data takes this, with its copies. Many instruments make the largest such array.
_DATUM = 20.0
# In a part that keeps its point, an element takes this. A nested search keeps the second share.
_KEPT, _KEPT_IF_NESTED = 9.0, 0.9
# An element of a lagged unknown takes this much more there, for the factors of its recursion.
_LAG = 150.0
# Where a variable is looked up, as a nest's value is in pricing, all parts hold the positions.
_POSITION = 16.0
# A solve takes this much more whatever its size.
_OVERHEAD = 30e6


class Footprint(NamedTuple):
    """The peak bytes of a solve by the nested fixed point, and by MPEC."""

    nested: float
    mpec: float


def check_unknown(indices: Iterable[Index]) -> None:
    """Raise if one unknown over these index sets, with its constraints, would pass the limit."""
    indices = list(indices)
    require_room(_CONSTRAINT * prod(map(len, indices)), indices)


def footprint_of(
    graph: Graph,
    whole: list[Node],
    parts: list[float],
    rows: int,
    parameters: int,
    *,
    revisited: bool,
) -> Footprint:
    """The footprint of a graph in which all but the nodes `whole` are computed in some `parts`.

    Each is given by its share of the graph's arrays. They keep their points for IPOPT, and in a
    nested search if they are `revisited`.
    """
    arrays, kept = _working_bytes(graph.nodes), 0.0
    positions = _POSITION * sum(size_of(leaf.axes) for leaf in _looked_up(graph)) * bool(parts)
    if parts:
        arrays = _working_bytes(_sources(whole)) + arrays * sum(sorted(parts)[-thread_count() :])
        kept = min(_kept_bytes(graph) * sum(parts), ROOM)
    data = _DATUM * sum(size_of(n.axes) for n in graph.nodes if isinstance(n, Constant))
    vectors = rows * (_CONSTRAINT + _TANGENT * parameters) + positions + data + _OVERHEAD
    by_mpec = _BY_MPEC * arrays + vectors + kept + _IN_IPOPT * rows
    return Footprint(arrays + vectors + _KEPT_IF_NESTED * kept * revisited, by_mpec)


def fitting(graphs: Iterable[Graph]) -> list[bool]:
    """Which of some parts have room to keep their points."""
    return [total <= ROOM for total in accumulate(map(_kept_bytes, graphs))]


def _kept_bytes(graph: Graph) -> float:
    """What a part's point and its Jacobian take between visits."""
    computed = sum(size_of(node.axes) for node in graph.nodes if isinstance(node, Operation))
    lagged = sum(
        size_of(leaf.axes) for leaf in _looked_up(graph) if leaf.axes == leaf.variable.axes
    )
    return _KEPT * computed + _LAG * lagged


def _looked_up(graph: Graph) -> list[Leaf]:
    return [n for n in graph.nodes if isinstance(n, Leaf) and n.reference is not n.variable]


def _working_bytes(nodes: Iterable[Node]) -> float:
    return sum(size_of(n.axes) * _element_bytes(n) for n in nodes if isinstance(n, Operation))


def _element_bytes(node: Operation) -> float:
    is_own = not isinstance(node.primitive, Kernel | Contraction | Peak)
    return _ELEMENT + _DEPENDENCE * len(node.varies_with) + _OWN_FUNCTION * is_own


def _sources(roots: list[Node]) -> set[Node]:
    """Some nodes, and all that they are computed from."""
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.inputs if isinstance(node, Operation) else []
    return found
