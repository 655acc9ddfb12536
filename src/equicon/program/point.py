"""The values of a graph's nodes at one point, each computed when it is first needed."""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from equicon.program.expressions import Variable
from equicon.program.graph import Constant, Graph, Leaf, Node, Operation
from equicon.program.kernels import Kernel
from equicon.program.primitives import Primitive
from equicon.program.tensor import Array, Tensor


class Point:
    """Values for all variables, and the graph's nodes computed from them on demand."""

    def __init__(self, graph: Graph, x: Array) -> None:
        self.graph = graph
        self.x = np.array(x, float)
        self._values: dict[Node, Tensor] = {}
        self._slopes: dict[Node, tuple[tuple[int, ...], dict[int, Tensor]]] = {}
        self._primitives: dict[Node, Kernel] = {}

    def __getitem__(self, variable: Variable) -> Array:
        return self.x[self.graph.spans[variable]]

    def __setitem__(self, variable: Variable, values: Array) -> None:
        self.x[self.graph.spans[variable]] = values
        self._forget(self.graph.readers[variable])

    def __contains__(self, node: Node) -> bool:
        return node in self._values

    def copy(self) -> Point:
        """The same values, with what is known of them, to be changed independently."""
        own = Point(self.graph, self.x)
        own._values, own._slopes = dict(self._values), dict(self._slopes)
        own._primitives = dict(self._primitives)
        return own

    def trim(self) -> None:
        """Forget those of the largest arrays that took no exponential or logarithm."""
        costly = (node for node, kernel in self._primitives.items() if kernel.was_costly)
        self._slopes = {}
        self._forget(self.graph.large.difference(costly))

    def release(self) -> None:
        """Forget all that takes room, but for the roots."""
        self._slopes = {}
        self._forget(self.graph.interim)

    def _forget(self, nodes: Set[Node]) -> None:
        for known in (self._values, self._slopes, self._primitives):
            for node in known.keys() & nodes:
                del known[node]

    def assume(self, node: Node, value: Tensor) -> None:
        """Take a node's value as computed elsewhere."""
        self._values[node] = value

    def primitive(self, node: Operation) -> Primitive:
        """The node's function. A kernel keeps its exponentials for as long as the point does."""
        if isinstance(node.primitive, Kernel) and node not in self._primitives:
            self._primitives[node] = node.primitive.remembering()
        return self._primitives.get(node) or node.primitive

    def value(self, node: Node) -> Tensor:
        """The node's value, over all of its axes."""
        known = self._values.get(node)
        if known is None:
            if isinstance(node, Constant):
                return node.tensor
            if isinstance(node, Leaf):
                taken = node.take(self.x)
                known = Tensor(taken if node.span is None else taken.copy(), node.axes)
            else:
                assert isinstance(node, Operation)
                result = self.primitive(node).value(self.inputs(node))
                known = Tensor(result.expanded(node.axes), node.axes)
            self._values[node] = known
        return known

    def slopes(self, node: Operation, active: tuple[int, ...]) -> dict[int, Tensor]:
        """The node's derivatives in some inputs. A Jacobian and a Hessian need the same ones."""
        known = self._slopes.get(node)
        if known is None or known[0] != active:
            slopes = self.primitive(node).slopes(self.inputs(node), active)
            known = self._slopes[node] = active, slopes
        return known[1]

    def inputs(self, node: Operation) -> list[Tensor]:
        """The values of the node's inputs."""
        known = self._values
        return [known.get(source) or self.value(source) for source in node.inputs]
