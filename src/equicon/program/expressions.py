"""Expressions over named index sets. Arithmetic broadcasts by index set, never by position."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from equicon.errors import InputError
from equicon.program.indices import (
    Index,
    NeedsPadding,
    Over,
    Tier,
    as_indices,
    axes_of,
    checked_axes,
    describe,
    innermost,
    layout,
    stored,
    with_parents,
)
from equicon.program.kernels import OPERATIONS
from equicon.program.primitives import Primitive
from equicon.program.source_lines import users_line
from equicon.program.substitution import Spread, Substitution
from equicon.program.tensor import Array, Axes, Tensor, contract, size_of, union
from equicon.program.threads import cached

# A look-up may repeat sums of this many terms, and an unknown costs as much as the second number.
_FEW_TERMS, _TERMS_PER_UNKNOWN = 200_000, 20


def _operator(name: str, *, reflected: bool = False) -> Callable[[Any, Any], Expression]:
    def method(self: Expression, other: Operand) -> Expression:
        return apply(name, other, self) if reflected else apply(name, self, other)

    return method


def _refused(message: str) -> Callable[..., Any]:
    def method(*_: Any) -> Any:
        raise InputError(message)

    return method


class Expression:
    """A quantity with one value for each combination of the elements of its index sets."""

    indices: frozenset[Index]
    arguments: tuple[Expression, ...] = ()
    is_sparse = False
    #: The user's line that wrote it, if it is a variable or may fail to be finite.
    line = ""

    # NumPy scalars on the left must defer to the reflected operators below.
    __array_ufunc__ = None
    __hash__ = object.__hash__

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)

    def __neg__(self) -> Expression:
        return apply("negative", self)

    def __eq__(self, other: Operand) -> Equation:  # type: ignore[override]
        return Equation(self, as_expression(other))

    def __ge__(self, other: Operand) -> Inequality:
        return Inequality(self, as_expression(other))

    def __le__(self, other: Operand) -> Inequality:
        return Inequality(as_expression(other), self)

    __bool__ = _refused("An expression has no value while the model is being written.")
    __gt__ = __lt__ = _refused("An inequality cannot be strict. Use >= or <=.")
    __abs__ = _refused("abs is not smooth. Use sqrt(x**2 + small), or a logaddexp.")
    __getitem__ = _refused("An expression has no positions. Use .at(index, position).")

    def __float__(self) -> float:
        raise TypeError("An expression is no number. Use the functions of equicon.program on it.")

    @property
    def axes(self) -> Axes:
        """The storage axes."""
        return axes_of(self.indices)

    def sum(self, over: Over | None = None) -> Expression:
        """The sum over some index sets and those nested in them.

        Args:
            over: One index set or several. By default all.

        Raises:
            InputError: If the expression does not range over one of them.
        """
        summed = self.reduced_by(over)
        if not summed:
            return self
        if within_packed_groups(summed):
            return by_groups(self, summed, Expression.sum, sum, lambda x, counts: counts * x)
        factors = _factors(self)
        for at, factor in enumerate(factors):
            if factor.is_sparse and factor.indices & summed:
                rest = prod(factors[:at] + factors[at + 1 :], start=as_expression(1.0))
                inner = rest.sum(summed - factor.indices)
                return factor.summed_with(inner, summed & factor.indices)
        summed = stored(summed)
        masks = [Data(i.used, i.lineage) for i in summed if not i.used.array.all()]
        inside: list[Expression] = [*sorted(masks, key=lambda mask: mask.axes)]
        outside: Expression = as_expression(1.0)
        for factor in factors:
            if factor.indices & summed:
                inside.append(factor)
            else:
                outside = outside * factor
        # Multiplying the smallest factors first leaves one matrix product.
        while len(inside) > 2:
            a, b = min(
                combinations(range(len(inside)), 2),
                key=lambda pair: size_of(union(inside[pair[0]].axes, inside[pair[1]].axes)),
            )
            inside[a] = inside[a] * inside.pop(b)
        total = Sum((*inside, as_expression(1.0))[:2], summed)
        left, right = total.arguments
        if isinstance(left, Data) and isinstance(right, Data):
            axes = union(index.axis for index in summed)
            return outside * Data(contract(left.tensor, right.tensor, axes), total.indices)
        return outside * total

    def summed_with(self, factor: Expression, over: frozenset[Index]) -> Expression:
        """For sparse data, the product with a factor, summed over some of the data's own sets."""
        raise NotImplementedError

    def mean(self, over: Over | None = None) -> Expression:
        """The plain average over some index sets and those nested in them.

        Args:
            over: One index set or several. By default all.

        Raises:
            InputError: If the expression does not range over one of them.
        """
        summed = self.reduced_by(over)
        return self.sum(summed) / full(1.0, summed).sum(summed)

    def at(self, index: Index, position: Index | int | Expression) -> Expression:
        """This expression with one index set replaced.

        Args:
            index: The index set to replace.
            position: An alias of it, one position, or data of positions. Positions count from zero
                within the group, and negative ones from its end.

        Raises:
            InputError: If a position is no data or lies outside the set, or the expression ranges
                over a set that is nested in `index`.
        """
        as_indices([index])
        twins = [other for other in self.indices if other.original is index.original]
        if twins and index not in twins and users_line():
            raise InputError(
                f"Cannot look up '{index.name}': the expression ranges over its alias "
                f"'{twins[0].name}'. The set that is replaced comes first, as in x.at(old, new)."
            )
        if nested := [other for other in self.indices if other.within is index]:
            raise InputError(
                f"Cannot move along '{index.name}': the elements of {describe(nested)} differ from "
                "one to the next. Sum over them first."
            )
        if isinstance(position, Index):
            return self.replaced(Substitution.by_alias(index, position))
        known = as_expression(position)
        if not isinstance(known, Data):
            raise InputError(
                f"Positions in '{index.name}' must be data, not parameters or unknowns."
            )
        source, parent = self, index.within
        group = full(0, ()) if parent is None else Data(parent.elements, parent.lineage)
        if any(other.packed and index in other.lineage[1:-1] for other in known.indices):
            raise NeedsPadding(f"a look-up in '{index.name}' by its own groups' elements")
        # A set that is about to be replaced must not first be spread over the positions' sets.
        if not index.packed and not (parent is None and index in known.indices):
            source, known = cast(tuple[Expression, Data], joined(self, known))
        known, group = joined(known, group)
        change = Substitution.by_positions(index, known.tensor, group.tensor, known.indices)
        return (lifted(source) if _repeats_sums(source, change) else source).replaced(change)

    def replaced(self, change: Substitution) -> Expression:
        """This expression after a substitution."""
        if change.index in self.indices and self not in change.done:
            change.done[self] = self.substituted(change)
        result: Expression = change.done.get(self, self)
        return result

    def substituted(self, change: Substitution) -> Expression:
        """The same for an expression that ranges over the replaced set. Each kind has its own."""
        raise NotImplementedError

    def previous(self, index: Index) -> Expression:
        """The value one element earlier. The first element, having none before it, repeats."""
        return self.at(index, Data(shifted_places(index, -1), index.lineage))

    def next(self, index: Index) -> Expression:
        """The value one element later. The last element, having none after it, repeats."""
        return self.at(index, Data(shifted_places(index, 1), index.lineage))

    def reduced_by(self, over: Over | None) -> frozenset[Index]:
        """The index sets that a sum over `over` removes."""
        named = self.indices if over is None else frozenset(as_indices(over))
        if missing := named - self.indices:
            raise InputError(
                f"Cannot sum over {describe(missing)}: the expression ranges over "
                f"{describe(self.indices)} only."
            )
        return frozenset(index for index in self.indices if named & set(index.lineage))


Operand = Expression | float
E = TypeVar("E", bound=Expression)


@dataclass(frozen=True, eq=False)
class Equation:
    """Two expressions that must be equal; what `left == right` gives."""

    left: Expression
    right: Expression

    def __bool__(self) -> bool:
        raise InputError("An equation is neither true nor false: pass it to `constrain`.")


@dataclass(frozen=True, eq=False)
class Inequality:
    """What `left >= right` gives."""

    left: Expression
    right: Expression

    def __bool__(self) -> bool:
        raise InputError("An inequality is neither true nor false: pass each one to `require`.")


class Data(Expression):
    """Known numbers."""

    def __init__(self, tensor: Tensor, indices: Iterable[Index]) -> None:
        self.indices = with_parents(indices)
        self.tensor = Tensor(np.asarray(tensor.expanded(self.axes), float), self.axes)

    def substituted(self, change: Substitution) -> Expression:
        indices = change.indices(self.indices)
        return Data(change.take(self.tensor), indices)


class Reference(Expression):
    """Elements of a parameter or an unknown, at given positions within it."""

    def __init__(
        self, variable: Variable, positions: Tensor, real: Tensor, indices: Iterable[Index]
    ) -> None:
        self.variable = variable
        self.indices = with_parents(indices)
        self.positions = positions
        self.real = real

    def substituted(self, change: Substitution) -> Expression:
        return _LookedUp(self, change)


class _LookedUp(Reference):
    """A reference after a substitution. Its positions can be many, so they wait until needed."""

    def __init__(self, source: Reference, change: Substitution) -> None:
        self.variable, self.indices = source.variable, change.indices(source.indices)
        self._source, self._change = source, change

    @cached
    def positions(self) -> Tensor:
        return self._change.take(self._source.positions)

    @cached
    def real(self) -> Tensor:
        return self._change.take(self._source.real)


class Variable(Reference):
    """A parameter or an unknown, with one axis for each index set of `over`, in that order."""

    def __init__(self, name: str, over: Sequence[Index], start: ArrayLike) -> None:
        super().__init__(self, *layout(over), over)
        self.name, self.line = name, users_line()
        self.over = tuple(over)
        self.shape = tuple(len(index) for index in over)
        self.start = shaped(start, self.over, f"The start of '{name}'").flatten()
        self.size = self.start.size

    def label(self, position: int) -> str:
        """The index labels of one element, for messages."""
        return element_label(self.over, position)

    def element(self, position: int) -> str:
        """The name and the index labels of one element, for messages."""
        return f"'{self.name}'" + (f" at {self.label(position)}" if self.over else "")


class Auxiliary(Variable):
    """An unknown that stands for an expression. A program that meets it adds it, with its block."""

    def __init__(self, value: Expression) -> None:
        super().__init__("auxiliary", innermost(value.indices), 0.0)
        self.value = value
        #: Whether it would not be there if all index sets were padded.
        self.from_packing = False


class Elementwise(Expression):
    """One of `OPERATIONS`, applied at every element."""

    def __init__(self, operation: str, arguments: Sequence[Expression]) -> None:
        self.operation = operation
        self.arguments = tuple(arguments)
        self.indices = frozenset().union(*(argument.indices for argument in arguments))

    def substituted(self, change: Substitution) -> Expression:
        moved = Elementwise(self.operation, [a.replaced(change) for a in self.arguments])
        moved.line = self.line
        return moved


class Reduction(Expression):
    """An expression from which the index sets `over` have been removed."""

    def __init__(self, arguments: Sequence[Expression], over: frozenset[Index]) -> None:
        self.arguments, self.over = joined(*arguments), stored(over)
        inherited = frozenset().union(*(argument.indices for argument in arguments))
        self.indices = with_parents(stored(inherited) - over)

    def substituted(self, change: Substitution) -> Expression:
        arguments, over = self.arguments, self.over
        # A summed set that the new positions also range over must not capture them.
        for bound in over & change.added:
            fresh = bound.alias(bound.name)
            arguments = tuple(a.replaced(Substitution.by_alias(bound, fresh)) for a in arguments)
            over = over - {bound} | {fresh}
        return type(self)([argument.replaced(change) for argument in arguments], over)


class Sum(Reduction):
    """The product of two expressions, summed."""


class Shift(Reduction):
    """The largest argument, subtracted before exponentiating. It has no derivative."""


class Call(Expression):
    """A primitive with its own derivatives. It consumes the sets `over` and creates `creates`."""

    def __init__(
        self,
        primitive: Primitive,
        arguments: Sequence[Expression],
        *,
        over: Iterable[Index] = (),
        creates: Iterable[Index] = (),
    ) -> None:
        self.primitive = primitive
        self.arguments = joined(*arguments)
        self.over, self.creates = frozenset(over), with_parents(creates)
        if any(index.packed for index in self.over | self.creates):
            raise NeedsPadding("an external function")
        inherited = frozenset().union(*(argument.indices for argument in arguments))
        self.indices = (inherited - self.over) | self.creates

    def substituted(self, change: Substitution) -> Expression:
        if self.over or self.creates & {change.index, *change.added}:
            raise InputError(
                f"Cannot move along '{change.index.name}' inside a function with its own "
                "derivatives. Make its result an unknown first, with `define`."
            )
        arguments = [argument.replaced(change) for argument in self.arguments]
        return Call(self.primitive, arguments, creates=self.creates)


def parts_of(roots: Iterable[Expression], stop: tuple[type, ...] = ()) -> list[Expression]:
    """Every expression that the roots are written with, without looking inside the kinds `stop`."""
    found: dict[Expression, None] = {}
    waiting = list(roots)
    while waiting:
        part = waiting.pop()
        if part not in found:
            found[part] = None
            waiting += () if isinstance(part, stop) else part.arguments
    return list(found)


def lifted(expression: Expression) -> Expression:
    """The same values, computed once and held in an auxiliary unknown."""
    return expression if isinstance(expression, Data | Reference) else Auxiliary(expression)


def joined(*operands: E) -> tuple[E, ...]:
    """The operands, with any that ranges over a packed set's parent spread over that set."""
    indices = frozenset().union(*(operand.indices for operand in operands))
    for packed in sorted((i for i in stored(indices) if i.packed), key=lambda i: i.axis):
        operands = tuple(cast(E, _spread(operand, packed)) for operand in operands)
    return operands


def _spread(expression: Expression, packed: Index) -> Expression:
    if packed in expression.indices or packed.lineage[0] not in expression.indices:
        return expression
    parts = parts_of([expression])
    if any(part.is_sparse for part in parts):
        raise NeedsPadding("a product with sparse data over the groups")
    if any(isinstance(part, Call) or getattr(part, "over", ()) for part in parts if part.arguments):
        expression = _lifted_for_packing(expression)
    return expression.replaced(Spread(packed))


def _lifted_for_packing(expression: Expression) -> Expression:
    if (held := lifted(expression)) is not expression:
        cast(Auxiliary, held).from_packing = True
    return held


def within_packed_groups(over: frozenset[Index]) -> list[Index]:
    """The packed sets that a reduction removes group by group, the innermost last."""
    found = (index for index in over if index.packed and index.lineage[0] not in over)
    return sorted(found, key=lambda index: len(index.lineage))


def by_groups(
    terms: Expression,
    over: frozenset[Index],
    reduce: Callable[[Expression, Over], Expression],
    merge: Callable[[tuple[Expression, Expression]], Any],
    masked: Callable[[Expression, Data], Expression],
) -> Expression:
    """A sum or the like within the groups of a packed set, tier by tier.

    `reduce` removes index sets that are not packed, `merge` does the same to two expressions, and
    `masked` makes terms count for nothing where some data are zero.
    """
    packed = within_packed_groups(over)[-1]
    parent = packed.lineage[-2]
    terms = reduce(terms, over - set(packed.lineage))
    if any(i.within is packed for part in parts_of([terms]) for i in part.indices):
        terms = _lifted_for_packing(terms)

    def total(rows: Index, row: Array, elements: Array) -> Expression:
        entries, used, beyond = Tier.of(row, len(rows))
        sets = rows, Index(packed.name, entries.shape[1])
        slots, axes = data(elements[entries], sets).tensor
        change = Substitution(packed, Tensor(slots.astype(int), axes), with_parents(sets))
        found = reduce(masked(terms.replaced(change), data(used, sets)), sets[1])
        if len(beyond):
            numbers, own = np.unique(row[beyond], return_inverse=True)
            long = Index(f"large {parent.name}", [rows.labels[number] for number in numbers])
            position = np.full(len(rows), -1)
            position[numbers] = np.arange(len(numbers))
            rest = total(long, own, elements[beyond]).at(long, data(position, rows))
            found = merge((found, masked(rest, data(position >= 0, rows))))
        return _lifted_for_packing(found)

    found = total(parent, packed.groups, np.arange(len(packed)))
    return reduce(found, over & set(packed.lineage[:-1]))


def auxiliaries_of(roots: Iterable[Expression]) -> list[Auxiliary]:
    """The auxiliary unknowns that the roots read, each after those that it reads itself."""
    return list(_with_auxiliaries({}, roots))


def _with_auxiliaries(
    found: dict[Auxiliary, None], roots: Iterable[Expression]
) -> dict[Auxiliary, None]:
    for part in parts_of(roots):
        variable = getattr(part, "variable", None)
        if isinstance(variable, Auxiliary) and variable not in found:
            _with_auxiliaries(found, [variable.value])[variable] = None
    return found


def _repeats_sums(expression: Expression, change: Substitution) -> bool:
    """Whether a look-up would redo an expression's sums at a higher cost than an unknown has."""
    before = after = 0
    for part in parts_of([expression]):
        if part.is_sparse:
            return False
        if isinstance(part, Sum) and change.index in part.indices:
            terms = part.indices | part.over
            before += size_of(axes_of(terms))
            left = set(axes_of(terms)) - {change.index.axis}
            after += size_of(union(left, axes_of(change.added)))
    return after > max(_FEW_TERMS, before + _TERMS_PER_UNKNOWN * size_of(expression.axes))


def element_label(over: Sequence[Index], position: int) -> str:
    """The index labels of one element of a flat array over some index sets."""
    elements = np.unravel_index(position, [len(index) for index in over]) if over else ()
    pairs = zip(over, elements, strict=True)
    return ", ".join(f"{index.name} {index.labels[int(at)]}" for index, at in pairs)


def data(values: ArrayLike, over: Over = ()) -> Data:
    """Known numbers, with one axis for each index set of `over`, in that order."""
    indices = as_indices(over)
    axes = checked_axes(indices)
    slots = shaped(values, indices, "Data")[tuple(i.elements.aligned(axes) for i in indices)]
    return Data(Tensor(np.asarray(slots, order="C"), axes), indices)


def full(value: float, over: Over) -> Data:
    """One number at every element of some index sets."""
    return Data(Tensor.scalar(value), as_indices(over))


def as_expression(value: Operand) -> Expression:
    """An expression or a number, as an expression."""
    if isinstance(value, Expression):
        return value
    if np.ndim(value) != 0:
        raise InputError("An array has no index sets: wrap it as data(values, over=...).")
    try:
        return Data(Tensor.scalar(float(value)), ())
    except (TypeError, ValueError):
        raise InputError(
            f"Expected a number or an expression, but got {value!r}. A position is a number, and a "
            "`Parameter` becomes an expression through `program.parameter`."
        ) from None


def apply(operation: str, *operands: Operand) -> Expression:
    """An elementwise operation. One on data alone is carried out at once."""
    arguments = joined(*(as_expression(operand) for operand in operands))
    result: Expression = Elementwise(operation, arguments)
    line = result.line = users_line() if operation in _PARTIAL else ""
    known = [argument.tensor for argument in arguments if isinstance(argument, Data)]
    if len(known) == len(arguments):
        axes = result.axes
        array = OPERATIONS[operation][1](*(tensor.aligned(axes) for tensor in known))
        result = Data(Tensor(np.asarray(array), axes), result.indices)
        result.line = line or next((a.line for a in arguments if a.line), "")
        return result
    base = arguments[0]
    if operation == "power" and isinstance(base, Data) and not base.tensor.array.all():
        # The slope in the exponent would be zero times the log of zero.
        zero = Data(Tensor(base.tensor.array == 0, base.axes), base.indices)
        return (1 - zero) * (base + zero) ** arguments[1]
    neutral = _NEUTRAL.get(operation)
    if neutral is not None and _is_number(arguments[1], neutral):
        return arguments[0]
    if operation in ("add", "multiply") and _is_number(arguments[0], _NEUTRAL[operation]):
        return arguments[1]
    if operation == "divide" and isinstance(arguments[1], Data):
        return arguments[0] * (1.0 / arguments[1])
    return result


_PARTIAL = frozenset(("divide", "power", "exp", "log", "log1p", "sqrt", "sinh"))
_NEUTRAL: Mapping[str, float] = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}


def _is_number(expression: Expression, value: float) -> bool:
    if not isinstance(expression, Data) or expression.indices:
        return False
    return bool(expression.tensor.array == value)


def _factors(expression: Expression) -> list[Expression]:
    if isinstance(expression, Elementwise) and expression.operation == "multiply":
        return [factor for argument in expression.arguments for factor in _factors(argument)]
    return [expression]


def shifted_places(index: Index, step: int) -> Tensor:
    """Each slot's place in its group, moved within it. A spare slot stands for the last element."""
    axes = index.elements.axes
    last = index.lengths.aligned(axes) - 1
    return Tensor(np.clip(np.minimum(index.places.aligned(axes), last) + step, 0, last), axes)


def shaped(values: ArrayLike, over: Sequence[Index], what: str) -> Array:
    """A number or an array, at the shape of some index sets. `what` names it in the error."""
    try:
        array, shape = np.asarray(values, float), tuple(len(index) for index in over)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers ({error}).") from None
    if array.ndim and not over:
        raise InputError(f"{what} has shape {array.shape}, so it needs index sets. Give `over`.")
    if array.ndim and array.shape != shape:
        names = ", ".join(index.name for index in over)
        raise InputError(f"{what} has shape {array.shape}, but ({names}) has shape {shape}.")
    return np.broadcast_to(array, shape)
