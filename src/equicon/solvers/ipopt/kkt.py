"""IPOPT's Newton systems, solved in the null space of the equilibrium constraints.

The system is [H A'; A 0] [x; y] = [b; c], where A has a square, regular part in the unknowns. With
Z the equilibrium's tangents and p any solution of A p = c,

    x = p + Z (Z'HZ)^-1 Z'(b - Hp),      A'y = b - Hx,

and the inertia that IPOPT asks for is that of Z'HZ. IPOPT calls this solver as if it were HSL's
MA27, through the library in `relay`. The parameters' part of a step, (Z'HZ)^-1 Z'(b - Hp), is
computed on its own, so it can be kept within a trust region.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import c_int
from functools import cache

import numpy as np

from equicon.errors import EquiconError, EquilibriumError
from equicon.program import Array, Parameter, Program, System, exp
from equicon.program.sparse import Pattern
from equicon.program.tensor import Tensor
from equicon.solvers.equilibrium.fixed_point import Equilibrium
from equicon.solvers.ipopt import relay
from equicon.solvers.ipopt.c_interface import Guard, Interface, Matrices, run_in_thread, view
from equicon.solvers.ipopt.multipliers import Multipliers
from equicon.solvers.ipopt.nlp import STEP_TOLERANCE, Nlp, Options, Request
from equicon.solvers.optimality.trust_region import bounded_step, convexified

#: Options that the hook depends on.
OPTIONS: Options = {
    "linear_solver": "ma27",
    "linear_system_scaling": "none",
    "nlp_scaling_method": "none",
    "hessian_approximation": "exact",
    "perturb_always_cd": "no",
    "replace_bounds": "no",
    # With any other value of these, IPOPT would use the Hessian outside its linear solver.
    "fast_step_computation": "yes",
    "neg_curv_test_tol": 0.0,
    "line_search_method": "filter",
    "derivative_test": "none",
    # With any other value of these, it would use the Jacobian for more than `Multipliers` gives.
    "alpha_for_y": "full",
    "constr_mult_init_max": 0.0,
    "recalc_y": "no",
    "least_square_init_primal": "no",
    "least_square_init_duals": "no",
}
_FAILED = -1
# Gauss-Newton steps do not use the multipliers, so those wait until a step is this short.
_ENDING = 1e-4


class UnsupportedSystemError(EquilibriumError):
    """IPOPT asked for a system that does not have the null-space form."""


class NullSpaceSolver:
    """Solves one run's systems. IPOPT lists H, then its diagonal, A, and the lower diagonal.

    IPOPT uses H nowhere but in these systems. So H stays here, in pieces, and IPOPT is given a
    single entry of one, which comes back as the factor that it wants on H. A stays here too.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self.multipliers = Multipliers(nlp)
        self._ends = np.cumsum([1, nlp.size, self.multipliers.pattern.size, nlp.rows])
        self._hessian: Callable[[Array], Array] = np.zeros_like
        self.pattern = Pattern([(Tensor(np.zeros((), int), ()),) * 2])

    def hessian(self, z: Array, multipliers: Array, weight: float, out: Array) -> Array:
        """Evaluate H, and write the entry that stands for it."""
        self._hessian = np.zeros_like  # the last one is freed first
        self.multipliers.accept(z)
        nlp, self._is_reduced = self._nlp, self._nlp.steering.is_reduced
        self._weights = nlp.steered(z, self.multipliers.values, weight)
        if not self._is_reduced:
            self._hessian = nlp.linearize(z).hessian(self._weights, weight)
        elif self._weights.any():
            nlp.steering.multipliers = self._weights
        self._product, self._stand_in = self.multipliers.product(z), multipliers.copy()
        out[:] = 1.0
        return out

    def analyse(self, rows: Array) -> None:
        """Check that IPOPT lays the matrix out as expected."""
        nlp, (_, begin, end, size) = self._nlp, self._ends
        expected = self.multipliers.pattern.rows + np.int32(1 + nlp.size)
        if len(rows) != size or not np.array_equal(rows[begin:end], expected):
            raise UnsupportedSystemError("IPOPT's system does not have the null-space form")

    def factorize(self, values: Array) -> int:
        """Prepare to solve, and return the matrix's number of negative eigenvalues."""
        nlp = self._nlp
        factor, diagonal, jacobian, corner = np.split(values, self._ends[:-1])
        if corner.any():
            raise UnsupportedSystemError("IPOPT left the regular iteration")
        # IPOPT's right-hand side has its own row and multiplier where A'λ belongs.
        self._shortfall = self._product - self._stand_in[0] * jacobian if nlp.rows else 0.0
        self._factor, self._diagonal = float(factor[0]), self._embedded(diagonal)
        nlp.steering.proposed = 0.0
        # The step will ask for the move that restores the constraints, so that is found here too.
        self._residuals = nlp.system.constraints(nlp.iterate)
        particular = nlp.linearization.solve_with_tangents(self._residuals[None], STEP_TOLERANCE)
        moves = np.vstack([particular, nlp.linearization.tangents(STEP_TOLERANCE)])
        self._linearization, self._tangents = nlp.linearization, moves[1:]
        if self._is_reduced:
            # Z'A'λ is zero, but cancels the error that an iterative solve leaves in Z'b.
            self._shortfall += nlp.linearization.transposed_times(self._weights)[nlp.kept]
            between = self._between(moves)
            self._reduced, self._restoring = between[1:, 1:], (moves[0], between[1:, 0])
        else:
            bent = self._multiply(moves)
            self._restoring, self._bent = (moves[0], bent[0]), bent[1:]
            self._reduced = self._tangents @ self._bent.T
        if not np.isfinite(self._reduced).all():
            raise UnsupportedSystemError("the reduced Hessian is not finite")
        if np.isfinite(nlp.steering.radius):
            return int(nlp.rows)
        # A direction with no curvature counts as a wrong one, so that IPOPT adds some.
        scale = np.sqrt(np.maximum(np.abs(np.diag(self._reduced)), 1e-10))
        eigenvalues = np.linalg.eigvalsh(self._reduced / np.outer(scale, scale))
        return int(nlp.rows + (eigenvalues <= 1e-13).sum())

    def solve(self, vector: Array) -> None:
        """Overwrite a right-hand side with its solution."""
        nlp, steering = self._nlp, self._nlp.steering
        top, bottom = vector[: nlp.size], vector[nlp.size :]
        # `bent` is Hp or, if H is only known between the moves, Z'Hp for the first p.
        particular, bent = self._restoring
        if not np.array_equal(bottom, self._residuals):
            moves = self._linearization.solve(bottom[None], STEP_TOLERANCE)
            particular, bent = moves[0], bent if self._is_reduced else self._multiply(moves)[0]
        remainder = self._embedded(top + self._shortfall) - (0.0 if self._is_reduced else bent)
        descent = self._tangents @ remainder - (bent if self._is_reduced else 0.0)
        if np.isfinite(steering.radius):
            # A step across a bound would be cut short for all parameters, so it stops before one.
            # IPOPT's step is minus this solution.
            system, theta = nlp.system, nlp.iterate.x[nlp.system.free]
            room = 0.99 * (theta - system.upper), 0.99 * (theta - system.lower)
            along = bounded_step(-descent, self._curvature(-descent, *room), steering.radius, *room)
        else:
            along = np.linalg.solve(self._reduced, descent)
        steering.proposed = steering.proposed or float(np.linalg.norm(along))
        top[:] = (particular + along @ self._tangents)[nlp.kept]
        change, is_ending = np.zeros(nlp.rows), np.abs(top).max() <= _ENDING
        needed = steering.curvature != "objective" or (is_ending and not steering.ends_early)
        if needed and not self._is_reduced:
            slope = (remainder - along @ self._bent)[None]
            change = -self._linearization.solve_transposed(slope, STEP_TOLERANCE)[0]
            steering.multipliers = self.multipliers.values + change
        self.multipliers.propose(-top, change)
        bottom[:] = self._stand_in
        bottom[:1] -= 1.0

    def _curvature(self, gradient: Array, lower: Array, upper: Array) -> Array:
        """The reduced Hessian, made convex in a sum of squares that has static parts."""
        nlp, system = self._nlp, self._nlp.system
        if not (system.has_static_parts and system.program.residuals and self._weights.any()):
            return np.asarray(self._reduced)
        slopes = system.residual_slopes(nlp.iterate.x, self._tangents)
        gauss_newton = 2 * self._factor * slopes.T @ slopes + np.diag(self._diagonal[system.free])
        return convexified(gradient, self._reduced, gauss_newton, lower, upper)

    def _between(self, moves: Array) -> Array:
        added = np.flatnonzero(self._diagonal)
        barrier = (moves[:, added] * self._diagonal[added]) @ moves[:, added].T
        between = self._linearization.hessian_between(self._weights, moves)
        return np.asarray(self._factor * between + barrier)

    def _multiply(self, moves: Array) -> Array:
        product = self._hessian(moves)
        product *= self._factor
        # IPOPT's diagonal is zero as a rule, but for the few variables that have bounds.
        added = np.flatnonzero(self._diagonal)
        product[:, added] += self._diagonal[added] * moves[:, added]
        return product

    def _embedded(self, values: Array) -> Array:
        """A vector over IPOPT's variables as one over all, with zeros for fixed parameters."""
        full = np.zeros(self._nlp.system.size)
        full[self._nlp.kept] = values
        return full


@contextmanager
def null_space_hook(nlp: Nlp, guard: Guard) -> Iterator[Matrices]:
    """Stand in for MA27 during one run."""
    solver, entries = NullSpaceSolver(nlp), 0

    def analyse(*arguments: int) -> None:
        nonlocal entries
        entries, info = int(view(arguments[1], 1, c_int)[0]), view(arguments[12], 20, c_int)
        # IPOPT allocates work arrays of the sizes that MA27 reports: INFO(5:6), NSTEPS and MAXFRT.
        info[:], info[4:6], view(arguments[8], 1, c_int)[0] = 0, 1, 1
        if not guard(solver.analyse)(view(arguments[2], entries, c_int)):
            info[0] = _FAILED

    def factorize(*arguments: int) -> None:
        info = view(arguments[14], 20, c_int)
        info[:], view(arguments[10], 1, c_int)[0] = 0, 1

        def count_negative() -> None:
            info[14] = solver.factorize(view(arguments[4], entries))

        if not guard(count_negative)():
            info[0] = _FAILED

    def solve(*arguments: int) -> None:
        vector = view(arguments[7], nlp.size + nlp.rows)
        if not guard(solver.solve)(vector):
            vector[:] = 0.0

    with relay.installed(analyse, factorize, solve, lambda *_: None):
        first = solver.multipliers
        yield Matrices(first.pattern, first.product, solver.pattern, solver.hessian)


def options() -> Options:
    """The options that make IPOPT use the null-space solve."""
    return {**OPTIONS, "hsllib": relay.hsllib()}


@cache
def obstacle(interface: Interface) -> str | None:
    """Why a build of IPOPT cannot use the null-space solve, or None if it can.

    The test is a tiny program with a known answer.
    """
    if relay.library() is None:
        return "the relay library does not load on this system"
    program = Program()
    theta = program.parameter(Parameter("theta", 0.01))
    program.minimize((program.define("y", exp(theta)) - 1) ** 2)
    system = System(program)
    equilibrium = Equilibrium(system)
    nlp = Nlp(equilibrium, equilibrium.solve(system.start()))
    free = np.full(2, np.inf)
    silent: Options = {**options(), "print_level": 0, "sb": "yes"}
    request = Request(nlp.iterate.x, -free, free, silent, lambda *_: True)
    nlp.steering.proposed = np.nan
    with suppress(EquiconError):
        outcome = run_in_thread(interface, nlp, request, equilibrium.monitor, null_space_hook)
        # An IPOPT that was linked with HSL's own MA27 ignores `hsllib`, and never calls the relay.
        if np.isnan(nlp.steering.proposed):
            return "this IPOPT does not call the relay library"
        if outcome.solved and np.allclose(outcome.z, [0.0, 1.0], atol=1e-6):
            return None
    return "this IPOPT fails a small test of it"
