"""Chooses how IPOPT is reached and who solves its Newton systems, and runs it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache, partial

from equicon.errors import EquilibriumError
from equicon.program import Array
from equicon.program.point import Point
from equicon.solvers.ipopt import c_interface, cyipopt_driver, kkt
from equicon.solvers.ipopt.casadi_driver import run_nlpsol
from equicon.solvers.ipopt.nlp import Nlp, Options, Outcome, Request
from equicon.solvers.optimality.solution import worst_block
from equicon.solvers.profile import Profile

#: MUMPS copes with a Jacobian that has no more entries than this.
SMALL_JACOBIAN = 200_000
_OPTIONS: Options = {
    "print_level": 0,
    "sb": "yes",
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-9,
    "nlp_scaling_method": "none",
    # Starting from zero multipliers makes the first step a Gauss-Newton step.
    "constr_mult_init_max": 0.0,
    "bound_relax_factor": 0.0,
}
_INTERFACES = {"casadi": c_interface.solve, "cyipopt": cyipopt_driver.solve}
#: Sees an iterate, its largest violation and whether IPOPT is restoring. False stops the run.
Watch = Callable[[Point, float, bool], bool]


class Driver:
    """Runs IPOPT on one program, as a profile says, and records its iterations.

    Args:
        warnings: Gains one if the null-space solve is wanted and cannot be used.
        prefer_mumps: Whether to leave a small program to IPOPT's own linear solver, which can
            cross a singular Jacobian and can restore feasibility.
    """

    def __init__(self, nlp: Nlp, warnings: list[str], *, prefer_mumps: bool = False) -> None:
        profile, monitor = nlp.equilibrium.profile, nlp.equilibrium.monitor
        self._nlp, self._given, self._monitor = nlp, profile.ipopt, monitor
        name = profile.mpec.driver
        wanted = profile.mpec.kkt == "null-space" and "linear_solver" not in self._given
        wanted &= not (prefer_mumps and nlp.jacobian_entries <= SMALL_JACOBIAN)
        #: The iterations of this driver's runs.
        self.iterations = 0
        #: Whether the Newton systems are solved in the null space.
        self.null_space = wanted and name != "pyomo" and self._attaches(name, warnings)
        self._solve: Callable[[Nlp, Request], Outcome]
        if name == "pyomo":
            from equicon.solvers.ipopt.pyomo_driver import PyomoDriver

            self._solve = PyomoDriver(profile.pyomo, monitor)
        elif name == "casadi" and c_interface.library() is None:
            self._solve = partial(run_nlpsol, monitor=monitor)
        else:
            hook = kkt.null_space_hook if self.null_space else None
            self._solve = partial(
                c_interface.run_in_thread, _INTERFACES[name], monitor=monitor, hook=hook
            )

    @property
    def iterations_left(self) -> int | None:
        """What remains of the profile's `max_iter`, which limits a whole estimation."""
        if "max_iter" not in self._given:
            return None
        return max(int(self._given["max_iter"]) - self._monitor.ipopt_iterations, 0)

    def run(
        self,
        phase: str,
        start: Point,
        lower: Array,
        upper: Array,
        options: Options,
        watch: Watch | None,
    ) -> tuple[Point, bool, str]:
        """One run within bounds: its last point, whether IPOPT calls it solved, and how it ended.

        The profile's options are laid over `options`.
        """
        nlp, system, monitor = self._nlp, self._nlp.system, self._monitor
        last, recorded = start, len(monitor.history)

        def see(point: Point, restoring: bool) -> bool:
            nonlocal last
            last, violations = point, system.violations(point)
            monitor.record(phase, system, point.x, system.objective(point), violations)
            return watch is None or watch(point, worst_block(violations)[1], restoring)

        options = {**_OPTIONS, **options, **self._given}
        if self.null_space:
            options |= kkt.options()
        if (left := self.iterations_left) is not None:
            options["max_iter"] = left
        try:
            z, solved, status = self._solve(
                nlp, Request(start.x[nlp.kept], lower, upper, options, see)
            )
        except EquilibriumError as error:
            solved, status = False, str(error)
        finally:
            taken = max(len(monitor.history) - recorded - 1, 0)
            self.iterations += taken
            monitor.ipopt_iterations += taken
        if not solved and self.iterations_left == 0:
            status = "the limit on iterations was reached"
        end, status = nlp.point(z) if solved else last, f"IPOPT ended with '{status}'"
        block, violation = worst_block(system.violations(end))
        if block:
            status += f", and block '{block}' has the largest violation, {violation:.1e}"
        return end, solved, status

    def _attaches(self, name: str, warnings: list[str]) -> bool:
        """Whether the null-space solve can be used. If not, warn, and at once if that is slow."""
        given = self._given
        if clashes := [key for key, value in kkt.OPTIONS.items() if given.get(key, value) != value]:
            reason, remedy = f"it cannot work with the option '{clashes[0]}'", "Leave that out"
        elif found := null_space_obstacle(name):
            reason = found
            remedy = "Install with pip in a new environment, check that with `equicon doctor`"
        else:
            return True
        entries = self._nlp.jacobian_pattern.size
        warnings.append(
            f"IPOPT's own linear solver, MUMPS, takes the place of the null-space solve, because "
            f"{reason}. The answer is the same. With {entries:,} entries in the Jacobian, expect "
            f"{_expected_time(entries)} for each iteration. {remedy}, or use the method nfxp."
        )
        if entries > SMALL_JACOBIAN:
            _announce(warnings[-1])
        return False


def null_space_obstacle(driver: str) -> str | None:
    """Why the driver "casadi" or "cyipopt" cannot use the null-space solve, or None if it can."""
    if driver == "casadi" and c_interface.library() is None:
        return "IPOPT's library was not found beside CasADi"
    return kkt.obstacle(_INTERFACES[driver])


def check_driver(profile: Profile) -> None:
    """Raise, before any work is done, if what the profile's driver needs is not installed."""
    if profile.mpec.driver == "cyipopt":
        cyipopt_driver.import_cyipopt()
    elif profile.mpec.driver == "pyomo" and profile.pyomo.solver != "bundled":
        from equicon.solvers.ipopt.pyomo_driver import find_solver

        find_solver(profile.pyomo.solver)


def _expected_time(entries: int) -> str:
    """The order of MUMPS's time for an iteration. `docs/solvers.md` has the measurements."""
    if entries <= SMALL_JACOBIAN:
        return "up to a few seconds"
    return "seconds to a minute" if entries <= 5 * SMALL_JACOBIAN else "minutes or more"


@cache
def _announce(warning: str) -> None:
    """Show a warning before the solve, and only once however many solves there are."""
    logging.getLogger("equicon").warning("Warning: %s", warning)
