"""Solver profiles: TOML files that select and tune the methods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from math import inf
from os import PathLike
from typing import Any, cast

from equicon.data.bundled import locate
from equicon.data.settings import checked, read_toml
from equicon.errors import InputError, suggest
from equicon.solvers.ipopt_options import checked_options

_CHOICES = {
    "driver": ("casadi", "cyipopt", "pyomo"),
    "inner": ("accelerated", "contraction"),
    "kkt": ("null-space", "ipopt"),
    "start": ("auto", "equilibrium", "given"),
    "method": ("auto", "direct", "gmres"),
}


@dataclass(frozen=True)
class MpecSettings:
    """The `[mpec]` table.

    Args:
        driver: How IPOPT is reached: "casadi" is the bundled one, "cyipopt" your own, and "pyomo"
            goes through the Pyomo model.
        kkt: Who solves the Newton systems: the "null-space" solve, or "ipopt" with its own linear
            solver.
        start: "equilibrium" solves the equations before IPOPT runs, and "given" starts from the
            unknowns as they are. "auto" is the first, or both if there may be several equilibria.
        stages: The most stages. With 0, IPOPT runs once, with no limit on its steps.
        stage_iterations: A new stage begins after this many iterations with a violation above 0.5.
        stage_radius: The first limit on a step, in units of each parameter's scale.
        start_tolerance: The start is swept until no unknown moves by more than this.
        max_violation: A new stage begins when a constraint is violated by more than this.
    """

    driver: str = "casadi"
    kkt: str = "null-space"
    start: str = "auto"
    stages: int = 60
    stage_iterations: int = 3
    stage_radius: float = 1.0
    start_tolerance: float = 1e-3
    max_violation: float = 3.0


@dataclass(frozen=True)
class NfxpSettings:
    """The `[nfxp]` table.

    Args:
        inner: "accelerated" uses Newton steps or Anderson's extrapolation, "contraction" neither.
        inner_tolerance: The last inner solves go on until no unknown moves by more than this.
        max_iterations: The most steps of the search over the parameters.
        max_sweeps: The most sweeps of one inner solve.
    """

    inner: str = "accelerated"
    inner_tolerance: float = 1e-11
    max_iterations: int = 300
    max_sweeps: int = 400


@dataclass(frozen=True)
class PaperSettings:
    """The `[paper]` table.

    Args:
        inner_tolerance: Each inner solve goes on until no unknown moves by more than this.
        outer_tolerance: The size of the simplex at which the search ends, in units of each
            parameter's scale.
        max_sweeps: The most sweeps of one inner solve.
        max_evaluations: The most evaluations of the objective.
    """

    inner_tolerance: float = 1e-12
    outer_tolerance: float = 1e-6
    max_sweeps: int = 100_000
    max_evaluations: int = 20_000


@dataclass(frozen=True)
class LinearSettings:
    """The `[linear]` table, for solves with the equilibrium's Jacobian.

    Args:
        method: "direct", "gmres", or "auto" to choose by the Jacobian's structure.
        tolerance: The relative residual at which GMRES stops, for the final derivatives.
        max_iterations: The most iterations of one solve by GMRES.
    """

    method: str = "auto"
    tolerance: float = 1e-9
    max_iterations: int = 150


@dataclass(frozen=True)
class PyomoSettings:
    """The `[pyomo]` table, for the driver "pyomo".

    Args:
        solver: "bundled" for the bundled IPOPT, or the name of any solver that Pyomo finds.
        max_terms: A program with more scalar operations than this is refused, not built.
        options: The options of a solver other than the bundled one.
    """

    solver: str = "bundled"
    max_terms: float = 2e6
    options: Mapping[str, str | int | float] = field(default_factory=dict)


@dataclass(frozen=True)
class Profile:
    """The settings of all methods.

    Args:
        max_seconds: An estimation that takes longer ends as not converged.
        start_number: The seeded draw of the unknowns from which a program with several equilibria
            starts. With 0 it is the program's own start.
        mpec: The settings of MPEC.
        nfxp: The settings of the nested fixed point.
        paper: The settings of the papers' own algorithms.
        linear: The settings of solves with the equilibrium's Jacobian.
        pyomo: The settings of the driver "pyomo".
        ipopt: Any of IPOPT's options, by name.
    """

    max_seconds: float = inf
    start_number: int = 0
    mpec: MpecSettings = MpecSettings()
    nfxp: NfxpSettings = NfxpSettings()
    paper: PaperSettings = PaperSettings()
    linear: LinearSettings = LinearSettings()
    pyomo: PyomoSettings = PyomoSettings()
    ipopt: Mapping[str, str | int | float] = field(default_factory=dict)


SolverChoice = str | PathLike[str] | Mapping[str, Any] | Profile | None


def load_profile(solver: SolverChoice = None, changes: Mapping[str, Any] | None = None) -> Profile:
    """A profile from its name, its file or its tables, with further tables laid over it."""
    if isinstance(solver, Profile):
        profile = solver
    elif solver is None or isinstance(solver, Mapping):
        profile = _updated(Profile(), solver or {}, "solver")
    else:
        path = locate("solvers", solver)
        profile = _updated(Profile(), read_toml(path), str(path))
    profile = cast(Profile, _updated(profile, changes or {}, "solver"))
    if profile.ipopt and profile is not solver:
        bundled = profile.mpec.driver != "cyipopt" and profile.pyomo.solver == "bundled"
        profile = replace(profile, ipopt=checked_options(profile.ipopt, bundled=bundled))
    if profile.pyomo.options and profile.pyomo.solver == "bundled":
        raise InputError("[pyomo.options] is for other solvers. The bundled one's go in [ipopt].")
    return profile


def _updated(settings: Any, table: Mapping[str, Any], source: str, prefix: str = "") -> Any:
    known = [entry.name for entry in fields(settings)]
    changes: dict[str, Any] = {}
    for key, value in table.items():
        if key not in known:
            raise InputError(f"{source}: '{prefix}{key}' is not a setting. {suggest(key, known)}")
        current, label = getattr(settings, key), f"{source}: '{prefix}{key}'"
        if isinstance(current, Mapping):
            options = checked(value, dict, label)
            changes[key] = {**current, **{name: _ipopt_value(v) for name, v in options.items()}}
        elif isinstance(current, bool | int | float | str):
            changes[key] = value = checked(value, type(current), label, choices=_CHOICES.get(key))
            if not isinstance(value, bool | str) and not (
                value > 0 or (value == 0 and key in ("stages", "start_number"))
            ):
                raise InputError(f"{label} is {value}, but must be positive.")
        else:
            changes[key] = _updated(current, checked(value, dict, label), source, f"{key}.")
    return replace(settings, **changes)


def _ipopt_value(value: Any) -> Any:
    return ("yes" if value else "no") if isinstance(value, bool) else value
