"""Expressions compiled to a graph of array operations.

Equal subexpressions become one node. Chains of elementwise operations over the same index sets
become one kernel.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from equicon.errors import InputError
from equicon.program.expressions import (
    Call,
    Data,
    Elementwise,
    Expression,
    Reduction,
    Reference,
    Sum,
    Variable,
)
from equicon.program.kernels import Formula, Kernel
from equicon.program.primitives import Contraction, Peak, Primitive
from equicon.program.tensor import Array, Axes, Tensor, size_of, union
from equicon.program.threads import cached

# From this many elements, a sum of outer products is formed by one matrix product.
_LOW_RANK = 50_000
# An array of no more elements than this is always kept.
_FEW = 10_000
_ONE = Data(Tensor.scalar(1.0), ())


class _Term(NamedTuple):
    """In a sum, the product of two expressions, summed over some axes."""

    left: Expression
    right: Expression
    over: Axes


@dataclass(eq=False)
class Node:
    """One array in the graph. Nodes are numbered so that each comes after its inputs."""

    number: int
    axes: Axes
    #: The variables that its value is computed from.
    reads: frozenset[Variable] = frozenset()
    #: Those of them in which it has a derivative.
    varies_with: frozenset[Variable] = frozenset()
    #: 0 if it has no derivative, 1 if it is linear in the variables, and otherwise 2.
    degree: int = 0


@dataclass(eq=False, kw_only=True)
class Constant(Node):
    """Data."""

    tensor: Tensor


@dataclass(eq=False, kw_only=True)
class Leaf(Node):
    """Elements of one variable."""

    variable: Variable
    reference: Reference
    #: Where the variable begins in the vector of all variables.
    start: int

    @cached
    def positions(self) -> Array:
        """Each slot's position in that vector. A leaf that is left to the parts never needs it."""
        return np.asarray(self.start + self.reference.positions.expanded(self.axes), np.intp)

    @property
    def columns(self) -> Array:
        """The same, but -1 in slots that only pad a group."""
        own = self.start + self.reference.positions.expanded(self.axes)
        return np.asarray(np.where(self.reference.real.expanded(self.axes), own, -1), np.int32)

    @cached
    def span(self) -> slice | None:
        """Those positions as a slice, if they are consecutive."""
        flat = self.positions.ravel()
        return slice(flat[0], flat[-1] + 1) if (np.diff(flat) == 1).all() else None

    def take(self, vectors: Array) -> Array:
        """Its elements of a vector of all variables, or of each row. It may be a view of them."""
        if self.span is None:
            return np.asarray(vectors.take(self.positions, axis=-1))
        return vectors[..., self.span].reshape((*vectors.shape[:-1], *self.positions.shape))

    def add_to(self, vectors: Array, values: Array) -> None:
        """Add to its elements of each row that row's own values."""
        if self.span is not None:
            own = self.take(vectors)
            own += values
            return
        for row, added in zip(vectors, values, strict=True):
            np.add.at(row, self.positions.ravel(), added.ravel())


@dataclass(eq=False, kw_only=True)
class Operation(Node):
    """A primitive applied to other nodes."""

    primitive: Primitive
    inputs: list[Node] = field(default_factory=list)


class Graph:
    """The nodes that compute some expressions, given where each variable lies in one vector."""

    def __init__(self, roots: Iterable[Expression], spans: Mapping[Variable, slice]) -> None:
        self.spans = spans
        self.nodes: list[Node] = []
        self._canonical: dict[Expression, Expression] = {}
        self._by_structure: dict[Hashable, Expression] = {}
        self._uses: Counter[Expression] = Counter()
        self._compiled: dict[Expression, Node] = {}
        canonical = [self._intern(root) for root in roots]
        self._intern(_ONE)
        self._uses.update(canonical * 2)
        for root in canonical:
            self._compile(root)
        self.readers = {v: {node for node in self.nodes if v in node.reads} for v in spans}
        #: The elements of the largest array that is computed, and the nodes of about that size.
        sizes = {node: size_of(node.axes) for node in self.nodes if isinstance(node, Operation)}
        self.largest = max(sizes.values(), default=0)
        self.large = {node for node, size in sizes.items() if size > max(self.largest / 4, _FEW)}
        #: The arrays on the way to the roots, without those that take no room to speak of.
        self.interim = {node for node in self.nodes if size_of(node.axes) > _FEW}
        self.interim -= {self._compiled[root] for root in canonical} - self.large

    def node(self, root: Expression) -> Node:
        """The node of one of the expressions that the graph was built from."""
        return self._compiled[self._canonical[root]]

    def _intern(self, expression: Expression) -> Expression:
        if expression not in self._canonical:
            arguments = [self._intern(argument) for argument in expression.arguments]
            key = (_structure(expression), *map(id, arguments))
            if key not in self._by_structure:
                self._by_structure[key] = expression
                self._uses.update(set(arguments))
            self._canonical[expression] = self._by_structure[key]
        return self._canonical[expression]

    def _compile(self, expression: Expression) -> Node:
        expression = self._canonical[expression]
        if expression not in self._compiled:
            node = self._lower(expression)
            node.number = len(self.nodes)
            self.nodes.append(node)
            self._compiled[expression] = node
        return self._compiled[expression]

    def _lower(self, expression: Expression) -> Node:
        axes = expression.axes
        if isinstance(expression, Data):
            return Constant(0, axes, tensor=expression.tensor)
        if isinstance(expression, Reference):
            return self._leaf(expression)
        primitive: Primitive
        if terms := self._low_rank_terms(expression):
            pairs = [(self._compile(term.left), self._compile(term.right)) for term in terms]
            inputs = [factor for pair in pairs for factor in pair]
            primitive = Contraction([term.over for term in terms])
            degree = max(left.degree + right.degree for left, right in pairs)
        elif isinstance(expression, Elementwise):
            inputs = []
            primitive = Kernel(formula := self._fuse(expression, inputs), axes)
            degree = _degree(formula, inputs)
        else:
            inputs = [self._compile(argument) for argument in expression.arguments]
            degree = sum(node.degree for node in inputs) * (1 if isinstance(expression, Sum) else 2)
            if isinstance(expression, Reduction):
                over = union(index.axis for index in expression.over)
                primitive = Contraction([over]) if isinstance(expression, Sum) else Peak(over)
            else:
                assert isinstance(expression, Call)
                primitive = expression.primitive
        reads = frozenset().union(*(node.reads for node in inputs))
        varies = frozenset().union(*(n.varies_with for n in inputs if type(primitive) is not Peak))
        degree = min(degree, 2) * bool(varies)
        return Operation(0, axes, reads, varies, degree, primitive=primitive, inputs=inputs)

    def _low_rank_terms(self, expression: Expression) -> list[_Term]:
        """The terms of a large sum, if some are products that are better not formed one by one."""
        if getattr(expression, "operation", "") != "add" or size_of(expression.axes) < _LOW_RANK:
            return []
        terms, waiting = [], list(expression.arguments)
        while waiting:
            part = self._canonical[waiting.pop()]
            kind = getattr(part, "operation", "sum" * isinstance(part, Sum))
            is_inner = self._uses[part] == 1 and part.indices == expression.indices
            if is_inner and kind == "add":
                waiting += part.arguments
            elif is_inner and kind in ("sum", "multiply") and _is_outer(part):
                over = union(index.axis for index in getattr(part, "over", ()))
                terms.append(_Term(part.arguments[0], part.arguments[1], over))
            else:
                terms.append(_Term(part, _ONE, ()))
        return terms[::-1] if any(term.right is not _ONE for term in terms) else []

    def _leaf(self, reference: Reference) -> Leaf:
        variable, axes = reference.variable, reference.axes
        if variable not in self.spans:
            raise InputError(f"'{variable.name}' belongs to another program.")
        own, start = frozenset([variable]), self.spans[variable].start
        return Leaf(0, axes, own, own, 1, variable=variable, reference=reference, start=start)

    def _fuse(self, expression: Elementwise, inputs: list[Node]) -> Formula:
        operands: list[Formula] = []
        for argument in (self._canonical[argument] for argument in expression.arguments):
            if isinstance(argument, Data) and not argument.indices:
                operands.append(float(argument.tensor.array))
            elif (
                isinstance(argument, Elementwise)
                and self._uses[argument] == 1
                and argument.indices == expression.indices
            ):
                operands.append(self._fuse(argument, inputs))
            else:
                node = self._compile(argument)
                if node not in inputs:
                    inputs.append(node)
                operands.append(inputs.index(node))
        return (expression.operation, *operands)


def _is_outer(product: Expression) -> bool:
    return not any(product.indices <= factor.indices for factor in product.arguments)


def _degree(formula: Formula, inputs: list[Node]) -> int:
    if not isinstance(formula, tuple):
        return inputs[formula].degree if isinstance(formula, int) else 0
    operation, degrees = formula[0], [_degree(operand, inputs) for operand in formula[1:]]
    if operation in ("add", "subtract", "negative"):
        return max(degrees)
    is_product = operation == "multiply" or (operation == "divide" and not degrees[1])
    return sum(degrees) * (1 if is_product else 2)


class _Contents:
    """An array as a key, without a copy of it."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __hash__(self) -> int:
        return hash(self._array.flat[:: self._array.size // 100 + 1].tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Contents) and np.array_equal(self._array, other._array)


def _structure(expression: Expression) -> Hashable:
    if isinstance(expression, Data):
        return (expression.indices, _Contents(expression.tensor.array))
    if isinstance(expression, Reference):
        positions = expression.positions
        return (id(expression.variable), positions.axes, _Contents(positions.array))
    if isinstance(expression, Elementwise):
        return expression.operation
    if isinstance(expression, Reduction):
        return (type(expression).__name__, expression.over)
    assert isinstance(expression, Call)
    return id(expression.primitive)
