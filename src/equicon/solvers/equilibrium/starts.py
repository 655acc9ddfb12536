"""Where a solve begins: at the first equilibrium, near one, or at the start as it is given."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array, System, Variable
from equicon.program.point import Point
from equicon.solvers.equilibrium.fixed_point import Equilibrium

_SHORT_STEP, _LONG_STEP = 0.1, 0.3
# A search is given up after this many steps to no equilibrium, with no long step to one between.
_MOST_FAILURES = 6
# A substitute for the start must be solved with this share of the usual effort. One that needs more
# lies at the edge of where the equilibrium exists, from which a search seldom gets away.
_EASY = 0.1
# A continuation solves its steps to the first number, and ends when the second have failed.
_ON_THE_WAY, _MOST_SETBACKS = 1e-4, 3


def first_equilibrium(
    equilibrium: Equilibrium, x: Array, tolerance: float, warnings: list[str]
) -> Point:
    """The equilibrium at the start or, failing that, at a point nearer the safe values."""
    system = equilibrium.system
    equilibrium.monitor.say("solving the equilibrium at the start")
    equilibrium.monitor.latest = system, x
    start = x[system.free]
    safe = np.clip(_safe_values(system, x)[system.free], system.lower, system.upper)
    has_fallback = not np.array_equal(safe, start)
    try:
        return equilibrium.solve(x, tolerance, 0.25 if has_fallback else 1.0)
    except EquilibriumError as error:
        failure = error
    for moved, effort in _toward(system, x, safe) if has_fallback else ():
        try:
            point = equilibrium.solve(moved, tolerance, effort)
        except EquilibriumError:
            continue
        began = moved[system.free]
        warnings.append(
            f"The equilibrium could not be solved at the start ({failure}), so the search began "
            f"from {_listed(system, began, began != start)}."
        )
        return point
    if (found := _by_continuation(equilibrium, x, tolerance)) is not None:
        return found
    if not len(start):
        raise failure
    tried = _listed(system, start, np.ones(len(start), bool))
    if has_fallback:
        tried += f", and on the way from there to {_listed(system, safe, safe != start)}"
    raise EquilibriumError(
        f"{failure}. That was at the start, {tried}. Give other values in [start]", failure.block
    )


def _by_continuation(equilibrium: Equilibrium, x: Array, tolerance: float) -> Point | None:
    """The equilibrium at `x`, followed there from the safe values of fixed parameters too."""
    system, here = equilibrium.system, x.copy()
    target = x[: system.offset]
    distance = _safe_values(system, x) - target
    if not np.delete(distance, system.free).any():
        return None
    done, step, setbacks = 0.0, 0.0, 0
    while setbacks < _MOST_SETBACKS:
        share = min(done + step, 1.0)
        here[: system.offset] = target + (1 - share) * distance
        try:
            point = equilibrium.solve(here, tolerance if share == 1 else _ON_THE_WAY, 0.25)
        except EquilibriumError:
            if not step:
                break
            step, setbacks = (share - done) / 3, setbacks + 1
            continue
        if share == 1:
            return point
        here, done, step = point.x.copy(), share, 1.5 * step or 0.5
    return None


def _safe_values(system: System, x: Array) -> Array:
    """Each parameter's safe value, or its value in `x` if it has none."""
    own = zip(system.parameters, x[: system.offset], strict=True)
    return np.array([value if p.safe is None else p.safe / p.unit for p, value in own])


def _toward(system: System, x: Array, safe: Array) -> Iterator[tuple[Array, float]]:
    """Points on the way to the safe values, and then the default start, each with its effort."""
    for share in (0.4, 0.7, 1.0):
        moved = x.copy()
        moved[system.free] += share * (safe - x[system.free])
        yield moved, 1.0 if share == 1 else _EASY
    # The unknowns' start may have been worked out from the very parameters that failed.
    if system.default_start is not None:
        yield system.start(system.default_start()), 1.0


def is_far_start(equilibrium: Equilibrium, x: Array, solved: Point) -> bool:
    """Whether a start is anything but the end of an earlier search, or a point just beside it.

    Gauss-Newton steps suit only such a start. From the minimum of a similar objective they
    overshoot, above all along a sigma of zero, in which the residuals have no slope.
    """
    system, history = equilibrium.system, equilibrium.monitor.history
    if not history:
        return True
    last = np.array([history[-1].parameters.get(name, np.inf) for name in system.names])
    distance = np.abs(last / system.units - x[system.free]).max(initial=0.0)
    # At the same parameters, unknowns that had to move belonged to a coarser program.
    moves = np.abs(solved.x - x)[system.offset :]
    return not (1e-8 < distance < _LONG_STEP or (len(moves) and np.median(moves) < 1e-8))


def _listed(system: System, values: Array, shown: Array) -> str:
    rows = zip(system.names, values * system.units, shown, strict=True)
    return ", ".join(f"{name} = {value:.4g}" for name, value, wanted in rows if wanted)


def given_start(equilibrium: Equilibrium, x: Array) -> Point:
    """The start as it is, but for the unknowns that were given none, which follow from the rest."""
    system = equilibrium.system
    equilibrium.monitor.latest = system, x
    selecting = [block.unknown.name for block in system.program.selecting]
    given = [u.name for u in system.program.unknowns if x[system.spans[u]].any()] + selecting
    if selecting:
        rest = Equilibrium(system, equilibrium.profile, equilibrium.monitor, hold=given)
        with suppress(EquilibriumError):
            return rest.solve(x, equilibrium.profile.mpec.start_tolerance)
    point = system.point(x)
    for block in system.blocks:
        formula = block.update
        if formula is not None and block.unknown.name not in given:
            point[block.unknown] = block.layout.flatten(point.value(formula))
    return point


def fitted_start(equilibrium: Equilibrium, x: Array) -> Array:
    """The start, with the parameters under which its selecting unknowns are nearest an equilibrium.

    From observed frequencies this is the two-step least-squares estimate. It is consistent, so each
    market's unknowns then lie beside the solution that made its data.
    """
    from scipy.optimize import least_squares

    system, x = equilibrium.system, x.copy()
    held = [block.unknown.name for block in system.program.selecting]
    rest = Equilibrium(system, equilibrium.profile, equilibrium.monitor, hold=held)

    def residuals(theta: Array) -> Array:
        x[system.free] = theta
        return system.constraints(rest.solve(x))

    bounds = system.lower, system.upper
    try:
        found = least_squares(residuals, x[system.free], bounds=bounds, max_nfev=50)
    except ValueError as error:
        raise EquilibriumError("the equations are not finite at the start") from error
    x[system.free] = found.x
    return rest.solve(x).x


def with_drawn_unknowns(system: System, x: Array, number: int) -> Array:
    """A start whose unknowns, where they select among equilibria, are draw `number` of them.

    Odd draws leave them alone, since a start from the data is worth trying with other parameters.
    Even ones move each a random share of the way to a random point of `unknowns_range`.
    Unknowns that come from an earlier solve are kept.
    """
    if number % 2 or not number:
        return x
    random, x = np.random.default_rng(number), x.copy()
    share = random.uniform()
    for block in system.program.selecting:
        span, start = system.spans[block.unknown], block.unknown.start
        if np.array_equal(x[span], start):
            x[span] += share * (random.uniform(*unknowns_range(system, block.unknown)) - start)
    return x


def unknowns_range(system: System, unknown: Variable) -> tuple[Array, Array]:
    """Where an unknown is drawn: within its bounds, or else within two of its start."""
    lower, upper = (bound[system.spans[unknown]] for bound in system.bounds())
    return (
        np.where(np.isfinite(lower), lower, unknown.start - 2),
        np.where(np.isfinite(upper), upper, unknown.start + 2),
    )


def equilibrium_near(
    equilibrium: Equilibrium, guess: Array, tolerance: float, last: Point | None = None
) -> Point | None:
    """The equilibrium at the parameters of `guess`, or None if it is not found.

    After a short step from the `last` equilibrium, that one's unknowns are a second guess. After
    a long one, a guess that breaks down at once is replaced by the declared start.
    """
    system, monitor = equilibrium.system, equilibrium.monitor
    before = monitor.sweeps
    with suppress(EquilibriumError):
        return equilibrium.solve(guess, tolerance, 0.25)
    if last is None:
        return None
    is_short = np.linalg.norm((guess - last.x)[system.free]) <= _SHORT_STEP
    if is_short or (monitor.sweeps == before + 1 and not system.program.several_equilibria):
        x = last.x.copy() if is_short else system.start()
        x[system.free] = guess[system.free]
        with suppress(EquilibriumError):
            return equilibrium.solve(x, tolerance, 0.25)
    return None


class Edge:
    """Notices a search that is pressed against the edge of where the equilibrium exists.

    It would creep along there for a long time, since each failure costs many sweeps.
    """

    STATUS = "the objective falls toward parameters at which the equilibrium cannot be solved"

    def __init__(self) -> None:
        self._failures = 0

    def stops(self, trial: Point | None, length: float) -> bool:
        """Whether to give up, after a step of this length that found an equilibrium or none."""
        if trial is None:
            self._failures += 1
        elif length >= _LONG_STEP:
            self._failures = 0
        return self._failures >= _MOST_FAILURES
