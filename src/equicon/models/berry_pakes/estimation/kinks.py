"""The end of a search on an objective with many small kinks.

Which of several neighbouring minima a method reaches is an accident of its path. So the search
moves to the best nearby point of a fixed lattice, which does not depend on the path, and descends
from there by a bundle method. That stops where a weighted mean of the gradients on the sides of a
kink passes the test that a smooth minimum's gradient has to pass.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.solvers import Equilibrium, ReducedGradient, Solution
from equicon.solvers.optimality.solution import verify
from equicon.solvers.optimality.trust_region import bounded_step

#: The status of a solution at which the objective has no gradient.
AT_KINK = "solved, at a kink of the objective"
# The lattice's spacing, in the parameters' units.
_SPACING = 1 / 32
# A parameter this near zero may be a sigma that has vanished.
_ZERO = 1e-3
# The search ends when a step promises less than this share of the objective (or of 1).
_GAIN = 2e-10
# A minimum that is lower by this share of the objective is more than a neighbour.
_RIVAL = 1e-3
# The objective is a sum of squares, so a point with less than this is its global minimum.
_PERFECT = 1e-14


def minimize_nonsmooth(equilibrium: Equilibrium, found: Solution, unsigned: Array) -> Solution:
    """The minimum near the point at which a method ended.

    The parameters marked `unsigned` are sigmas whose sign means nothing, and are taken positive.
    """
    search, system = _Search(equilibrium), equilibrium.system
    end = search.reduced(found.x)
    lower = np.where(unsigned & (system.upper > 0), np.maximum(system.lower, 0.0), system.lower)
    if (negative := search.theta(end) < lower).any():
        end = search.moved(end, np.where(negative, -1, 1) * search.theta(end)) or end
    start = end if end.objective < _PERFECT else search.best_on_lattice(end, lower)
    best, fault = search.descend(start)
    if fault is not None or best.objective > (1 + _RIVAL) * end.objective + _PERFECT:
        best, fault = search.descend(end)
    found = replace(found, iterations=found.iterations + search.trials)
    solved = AT_KINK if search.kinked else "solved"
    return replace(found, x=best.point.x, converged=not fault, status=fault or solved, reduced=best)


class _Search:
    def __init__(self, equilibrium: Equilibrium) -> None:
        self.equilibrium, self.system = equilibrium, equilibrium.system
        self.trials, self.kinked = 0, False

    def theta(self, here: ReducedGradient) -> Array:
        return np.asarray(here.point.x[self.system.free])

    def reduced(self, x: Array) -> ReducedGradient:
        """The objective and its derivatives, with the shares inverted at the parameters of `x`."""
        point = self.equilibrium.solve(x)
        return ReducedGradient(self.equilibrium.linearize(point), point)

    def moved(self, here: ReducedGradient, theta: Array) -> ReducedGradient | None:
        """The same at other parameters, or None if the shares cannot be inverted there."""
        self.trials += 1
        theta = np.clip(theta, self.system.lower, self.system.upper)
        x = here.point.x + (theta - self.theta(here)) @ here.tangents
        x[self.system.free] = theta
        try:
            return self.reduced(x)
        except EquilibriumError:
            return None

    def best_on_lattice(self, end: ReducedGradient, lower: Array) -> ReducedGradient:
        """A lattice point that beats those which its own quadratic model likes best."""
        system, size = self.system, len(self.system.free)
        steps = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        steps = np.array(list(product((0, -1, 1), repeat=size))) if size <= 6 else steps
        seen: dict[bytes, ReducedGradient] = {}
        best, reach = end, _SPACING
        for _ in range(20):
            theta, hessian, known = self.theta(best), _curvature(best, close=False), len(seen)
            room = lower - theta, system.upper - theta
            aim = theta + bounded_step(best.gradient, hessian, reach, *room)
            # Among many products the objective has a crease where a sigma is zero, and the model
            # of one side says nothing of the other.
            aim[aim * theta < 0] = 0.0
            points = (np.round(aim / _SPACING) + steps) * _SPACING
            points = np.unique(np.clip(points, lower, system.upper), axis=0) + 0.0
            moves = points - theta
            promised = moves @ best.gradient + ((moves @ hessian) * moves).sum(axis=1) / 2
            for point in points[np.argsort(promised)[:3]]:
                if point.tobytes() not in seen and (there := self.moved(best, point)):
                    seen[point.tobytes()] = there
            if len(seen) == known and not reach:
                break
            best = min(seen.values(), key=lambda there: there.objective, default=end)
            reach = 2 * float(np.linalg.norm(self.theta(best) - theta))
        # The crease may be a ridge, with the minimum nearer to it than the next point.
        theta = self.theta(best)
        finer = (theta + move for move in np.eye(size)[theta == 0] * _SPACING / 4)
        rivals = filter(None, (self.moved(best, point) for point in finer))
        return min([best, *rivals], key=lambda there: there.objective)

    def descend(self, here: ReducedGradient) -> tuple[ReducedGradient, str | None]:
        """A proximal bundle method. Returns its last point, and what is wrong with it."""
        system, monitor = self.system, self.equilibrium.monitor
        # The neighbours on the lattice are known to be worse, so the first step stays among them.
        bundle, stiffness, length, reach = [here], 1.0, np.inf, _SPACING
        for _ in range(self.equilibrium.profile.nfxp.max_iterations):
            theta, hessian = self.theta(here), _curvature(here, close=length < 2e-3)
            slopes, errors = self._pieces(bundle, here, hessian)
            free, inverse = ~here.blocked, np.zeros(hessian.shape)
            inverse[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
            gram = slopes @ inverse @ slopes.T
            witness, weights = _mixture(gram, errors), _mixture(gram / stiffness, errors)
            promised = witness @ errors + witness @ gram @ witness / 2
            # Within one smooth piece a further step is a Newton step, and cheap at the price.
            wanted = _GAIN if witness.max() < 1 or stiffness > 1 else 1e-4 * _GAIN
            if promised < wanted * max(1.0, here.objective):
                return self._verified(here, witness @ slopes)
            step = -inverse @ (weights @ slopes)
            stiffness = max(stiffness, float(np.linalg.norm(step)) / reach)
            reach = 8 * _SPACING
            if bundle[-1] is not here and not weights[-1]:
                # The last trial failed and changed nothing, as where the objective is concave.
                stiffness *= 4
            step /= stiffness
            if (length := float(np.linalg.norm(step))) < 1e-12:
                break
            if (there := self.moved(here, theta + step)) is None:
                stiffness *= 4
                continue
            used = (weights > 0) | (witness > 0)
            bundle = [p for p, keep in zip(bundle, used, strict=True) if keep or p is here]
            bundle.append(there)
            if there.objective < here.objective + 1e-2 * (weights @ slopes) @ step:
                here, stiffness = there, max(1.0, stiffness / 2)
                point = here.point
                monitor.record("kinks", system, point.x, here.objective, system.violations(point))
            elif len(bundle) > 2:
                stiffness *= 1.5
        return here, "the equilibrium holds, but the search among the objective's kinks did not end"

    def _pieces(
        self, bundle: list[ReducedGradient], here: ReducedGradient, hessian: Array
    ) -> tuple[Array, Array]:
        """Each point's smooth piece of the objective: its gradient here, and how far off it is."""
        away = self.theta(here) - np.array([self.theta(piece) for piece in bundle])
        slopes, bend = np.array([piece.gradient for piece in bundle]), away @ hessian
        levels = [piece.objective for piece in bundle] + ((slopes + bend / 2) * away).sum(axis=1)
        distances = 0.1 * (bend * away).sum(axis=1)
        return slopes + bend, np.maximum(np.abs(here.objective - levels), distances)

    def _verified(self, here: ReducedGradient, mean: Array) -> tuple[ReducedGradient, str | None]:
        self.kinked = not here.is_stationary
        if self.kinked:
            # At a kink, one side's gradient and curvature say nothing of the minimum.
            here = ReducedGradient(here.linearization, here.point)
            here.gradient, here.hessian = mean, _curvature(here, close=True)
        theta = self.theta(here)
        for at in np.flatnonzero(np.abs(theta) < _ZERO):
            # At a sigma of zero the first kinks are very near, and the curvature is theirs.
            there = self.moved(here, theta + _SPACING * (np.arange(len(theta)) == at))
            if there is not None and (rise := there.objective - here.objective) > 0:
                here.hessian[at, at] = max(here.hessian[at, at], 2 * rise / _SPACING**2)
                vars(here).pop("spectrum", None)
        return here, verify(self.equilibrium, here.point, here)[1]


def _curvature(here: ReducedGradient, *, close: bool) -> Array:
    """Over many kinks the Gauss-Newton Hessian is the better guide, and between two the exact."""
    # The moments have no slope in a sigma of zero, and without some curvature in its place the
    # steps in that sigma would crowd out all others.
    vanished = np.abs(here.point.x[here.system.free]) < _SPACING / 2
    outline = here.hessian if here.gauss_newton is None else here.gauss_newton
    outline = outline + 1e-10 * max(1.0, np.abs(outline).max()) * np.eye(len(outline))
    outline += np.diag(vanished * np.maximum(here.objective - np.diag(outline), 0.0))
    exact = close and np.linalg.eigvalsh(here.hessian - 0.1 * outline)[0] > 0
    return here.hessian if exact else outline


def _mixture(gram: Array, errors: Array) -> Array:
    """The weights that minimise w'Gw / 2 + w'errors, by shifting weight within pairs."""
    weights = np.eye(len(errors))[np.argmin(np.diag(gram) / 2 + errors)]
    for _ in range(2000):
        slope = gram @ weights + errors
        giver, taker = int(np.where(weights > 0, slope, -np.inf).argmax()), int(slope.argmin())
        if slope[giver] - slope[taker] <= 1e-3 * (weights @ slope):
            break
        bend = gram[giver, giver] + gram[taker, taker] - 2 * gram[giver, taker]
        shift = min(weights[giver], (slope[giver] - slope[taker]) / max(bend, 1e-300))
        weights[[giver, taker]] += -shift, shift
    return np.asarray(weights)
