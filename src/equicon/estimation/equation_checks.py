"""Mistakes in a model's equations, named by block and index before any search begins."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from equicon.errors import EquilibriumError, InputError, first_few, suggest
from equicon.estimation.data import BaseData
from equicon.program import Array, Expression, Program, System
from equicon.program.derivatives import Derivatives, direction_axis
from equicon.program.expressions import Data, Elementwise, element_label
from equicon.program.indices import innermost
from equicon.program.point import Point
from equicon.program.sparse import Pattern, shifted
from equicon.solvers import Equilibrium, Profile
from equicon.solvers.equilibrium.starts import first_equilibrium, given_start

# A Jacobian with more entries than this is not factorised just to look for a redundant row.
_MOST_ENTRIES = 300_000
_SINGULAR = 1e-11


def check_structure(system: System) -> None:
    """Raise for a program with no objective, or with a parameter that nothing reads."""
    program = system.program
    if program.objective is None:
        raise InputError(
            "The model has no objective. End its equations with `program.maximize_likelihood`, "
            "`match_moments`, `minimize_squares` or `minimize`."
        )
    roots = [system.objective_node, *(block.residual for block in system.blocks)]
    read = frozenset().union(*(root.varies_with for root in roots))
    for variable, group in program.declared.items():
        if variable not in read and (free := [p.name for p in group if not p.fixed]):
            raise InputError(
                f"The parameter '{free[0]}' is in no block and not in the objective. Use it, fix "
                f"it or take it out{variable.line}."
            )
    if program.conditions is not None:
        moments = sum(np.prod([len(i) for i in r.indices]) for r in program.residuals)
        if moments < (wanted := len(system.names) - equalities(program)):
            raise InputError(
                f"There are {int(moments)} moments for {wanted} free parameters. Add moments, or "
                "fix some parameters."
            )


def check_additions(program: Program, data: BaseData) -> None:
    """Raise if a user's class amends a term, or its spec names a parameter, that does not exist."""
    for change in data.amendments:
        if change.term not in program.terms:
            offered = suggest(change.term, program.terms) if program.terms else "It has none."
            raise InputError(
                f"The model has no term '{change.term}' to amend{change.line}. {offered}"
            )
    data.settings.check([p.name for group in program.declared.values() for p in group], final=True)


def equalities(program: Program) -> int:
    """How many equalities restrict the estimates. Each takes the place of one moment."""
    return sum(r.unknown.size for r in program.restrictions if np.all(r.lower == r.upper))


def check_start(system: System, profile: Profile) -> None:
    """Raise if, at the start, an equation or the objective is not a number, or a row redundant."""
    x = system.start()
    try:
        equilibrium = Equilibrium(system, profile)
        if system.program.several_equilibria:
            point = given_start(equilibrium, x)
            for block in system.program.blocks:
                _check_finite(f"Block '{block.name}'", block.line, block.residual, system, point.x)
        else:
            point = first_equilibrium(equilibrium, x, 1e-3, [])
    except EquilibriumError:
        # The search reports an equilibrium that is merely hard to find.
        _check_rank(system, _assigned(system, x), solved=False)
        return
    if not np.isfinite(system.objective(point)):
        program = system.program
        assert program.objective is not None
        _check_finite("The objective", program.objective_line, program.objective, system, point.x)
    _check_slopes(system, point)
    _check_rank(system, point, solved=True)


def _check_slopes(system: System, point: Point) -> None:
    direction = np.zeros((1, system.size))
    direction[:, system.free] = direction[:, system.offset :] = 1.0
    derivatives = Derivatives(point, system.variables, direction)
    for block, written in zip(system.blocks, system.program.blocks, strict=True):
        for piece in derivatives.jacobian(block.residual).values():
            slopes = block.layout.flatten(piece, (direction_axis(1),))[0]
            if not np.isfinite(slopes).all():
                what = f"Block '{block.name}' has a derivative that"
                raise _not_finite(what, _where(block.unknown.over, slopes) + written.line)


def _assigned(system: System, x: Array) -> Point:
    """The start, with each unknown that has a formula set by it. Raises if one is not finite."""
    point = system.point(x)
    for block, written in zip(system.blocks, system.program.blocks, strict=True):
        values = block.layout.flatten(point.value(block.update or block.residual))
        if not np.isfinite(values).all():
            root = written.residual if written.update is None else written.update
            where = _where(block.unknown.over, values) + written.line
            raise _not_finite(f"Block '{block.name}'", where + _first_fault(system, root, point.x))
        if block.update is not None:
            point[block.unknown] = values
    return point


def _check_finite(what: str, line: str, root: Expression, system: System, x: Array) -> None:
    """Raise for the first element that is not finite, in the outermost part with any."""
    if np.isfinite(system.evaluate(root, x)).all():
        return
    parts = _faulty_parts(system, root, x)
    part = next((part for part in parts if part.indices), root)
    where = _where(innermost(part.indices), system.evaluate(part, x).ravel())
    raise _not_finite(what, where + line + _first_fault(system, root, x))


def _faulty_parts(system: System, root: Expression, x: Array) -> list[Expression]:
    """A chain of parts that are not finite, from the root to one whose arguments all are."""
    faulty = (a for a in root.arguments if not np.isfinite(system.evaluate(a, x)).all())
    inner = next(faulty, None)
    return [root, *([] if inner is None else _faulty_parts(system, inner, x))]


def _first_fault(system: System, root: Expression, x: Array) -> str:
    """The operation in which an expression first fails to be finite."""
    part = _faulty_parts(system, root, x)[-1]
    if isinstance(part, Data):
        return f". Some of its data is not finite{part.line}"
    named = isinstance(part, Elementwise) and part.line
    return (
        f". It first goes wrong in `{getattr(part, 'operation', '')}`{part.line}" if named else ""
    )


def _where(over: Any, values: Array) -> str:
    wrong = np.flatnonzero(~np.isfinite(values))
    label = element_label(over, int(wrong[0]))
    return (f" for {label}" if label else "") + (f" and {len(wrong) - 1} more" * (len(wrong) > 1))


def _not_finite(what: str, where: str) -> InputError:
    return InputError(
        f"{what} is not finite at the start{where}. Look for a log or root of a number that is not "
        "positive, a division by zero or missing data, and give the parameters and unknowns a "
        "`start` that avoids it."
    )


def _check_rank(system: System, point: Point, *, solved: bool) -> None:
    if not system.rows or (rows := _dependent_rows(system, point)) is None:
        return
    named, lines = zip(*_named(system, rows), strict=True)
    listed = first_few(named, 4, clauses=True) + "".join(dict.fromkeys(lines[:4]))
    shake = np.random.default_rng(0).uniform(0.01, 0.02, system.size)
    if _dependent_rows(system, system.point(point.x + shake * (1 + np.abs(point.x)))) is not None:
        fault = "follow from one another" if len(named) > 1 else "contain no unknown"
        raise InputError(
            f"A constraint is redundant, which leaves an unknown undetermined. These equations "
            f"{fault}: {listed}. Put a normalisation in place of one, such as that shares sum to "
            "one."
        )
    raise InputError(
        f"At the start these equations do not pin down their unknowns: {listed}. One may be "
        f"redundant. If not, give the {'parameters' if solved else 'unknowns'} another `start`."
    )


def _dependent_rows(system: System, point: Point) -> Array | None:
    """The rows that take part in a linear dependence, the largest part first."""
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    derivatives = Derivatives(point, [block.unknown for block in system.blocks])
    pieces = [
        (b, *piece) for b in system.blocks for piece in derivatives.jacobian(b.residual).items()
    ]
    if sum(piece.array.size for *_, piece in pieces) > _MOST_ENTRIES:
        return None
    pattern = Pattern(
        (shifted(block.layout.numbers, block.rows.start), shifted(c.numbers(), -system.offset))
        for block, c, _ in pieces
    )
    values = pattern.values([piece for *_, piece in pieces])
    if not np.isfinite(values).all():
        return None
    # Scaling by the terms before they cancel shows up a row that is zero but for rounding.
    for numbers in (pattern.rows, pattern.columns):
        sizes = np.bincount(numbers, np.abs(values), system.rows)
        values = values / np.where(sizes > 0, sizes, 1.0)[numbers]
    matrix = csc_array((values, (pattern.rows, pattern.columns)), (system.rows, system.rows))
    random = np.random.default_rng(0)
    factors = splu(matrix + diags_array(random.uniform(1e-14, 2e-14, system.rows)).tocsc())
    weights = factors.solve(random.standard_normal(system.rows), "T")
    weights /= np.abs(weights).max()
    if not np.abs(weights @ matrix).max() < _SINGULAR:
        return None
    order = np.argsort(-np.abs(weights).round(6), kind="stable")
    return np.asarray(order[np.abs(weights[order]) > 1e-6])


def _named(system: System, rows: Array) -> Iterator[tuple[str, str]]:
    """Each row's block and element, and the user's line that added the block."""
    for row in rows:
        at, block = next(pair for pair in enumerate(system.blocks) if row < pair[1].rows.stop)
        label = block.unknown.label(row - block.rows.start)
        name = f"block '{block.name}'" + (f" at {label}" if label else "")
        yield name, system.program.blocks[at].line
