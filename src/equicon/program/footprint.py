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
_ELEMENT, _DEPENDENCE = 18.2, 0.5
# It takes this much more if a function of its own makes it, as for interpolation weights.
_OWN_FUNCTION = 72.0
# MPEC holds a trial point and a Hessian beside its iterate, so its arrays take this times as much.
_BY_MPEC = 1.76
# A constraint takes the first, and the second for each free parameter. IPOPT adds the next two.
_CONSTRAINT, _TANGENT, _IN_IPOPT, _IPOPT_TANGENT = 245.0, 28.0, 400.0, 58.0
# An element of data takes this, with its copies. Many instruments make the largest such array.
_DATUM = 20.0
# In a part that keeps its point for IPOPT, an element takes the first, unless a product gives it
# again cheaply. In a nested search it takes the second for each variable that it depends on.
_KEPT, _KEPT_IF_NESTED = 15.0, 2.45
# An element of a lagged unknown takes this much more there, for the factors of its recursion.
_LAG = 80.0
# Where a variable is looked up, as a nest's value is in pricing, all parts hold the positions.
_POSITION = 16.0
# A solve takes this much more whatever its size.
_OVERHEAD = 23e6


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
    arrays, kept, with_room = _working_bytes(graph.nodes), Footprint(0.0, 0.0), 0.0
    positions = _POSITION * sum(size_of(leaf.axes) for leaf in _looked_up(graph)) * bool(parts)
    if parts:
        arrays = _working_bytes(_sources(whole)) + arrays * sum(sorted(parts)[-thread_count() :])
        kept = _kept_bytes(graph)
        with_room = min(sum(parts), ROOM / max(kept.mpec, 1.0))
    data = _DATUM * sum(size_of(n.axes) for n in graph.nodes if isinstance(n, Constant))
    vectors = rows * (_CONSTRAINT + _TANGENT * parameters) + positions + data + _OVERHEAD
    in_ipopt = rows * (_IN_IPOPT + _IPOPT_TANGENT * parameters)
    by_mpec = _BY_MPEC * arrays + vectors + with_room * kept.mpec + in_ipopt
    return Footprint(arrays + vectors + with_room * kept.nested * revisited, by_mpec)


def fitting(graphs: Iterable[Graph]) -> list[bool]:
    """Which of some parts have room to keep their points."""
    return [total <= ROOM for total in accumulate(_kept_bytes(g).mpec for g in graphs)]


def _kept_bytes(graph: Graph) -> Footprint:
    """What a part's point and its Jacobian take between visits."""
    computed = [node for node in graph.nodes if isinstance(node, Operation)]
    lagged = (leaf for leaf in _looked_up(graph) if leaf.axes == leaf.variable.axes)
    factors = _LAG * sum(size_of(leaf.axes) for leaf in lagged)
    pieces = sum(size_of(node.axes) * len(node.varies_with) for node in computed)
    costly = sum(size_of(n.axes) for n in computed if not isinstance(n.primitive, Contraction))
    return Footprint(_KEPT_IF_NESTED * pieces + factors, _KEPT * costly + factors)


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
