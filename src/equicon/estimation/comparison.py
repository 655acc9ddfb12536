"""MPEC and NFXP on the same equations from the same start."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import isclose
from typing import Any, Generic

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from equicon.data.output.writing import plain
from equicon.errors import listed
from equicon.estimation.result import METHOD_NAMES, Result
from equicon.program import Array
from equicon.solvers import Monitor, Profile, optimize
from equicon.solvers.threads import one_blas_thread

R = TypeVar("R", bound=Result, default=Result, covariant=True)
_SLACK = 1e-5
_BARELY_IDENTIFIED = "The data barely identify that: fix its value, or add instruments."


@dataclass(frozen=True, eq=False, repr=False)
class MethodResults(Generic[R]):
    """The fits of both methods, and of the paper's own algorithm if it was asked for."""

    mpec: R
    nfxp: R
    paper: R | None = None
    #: Where the answers differ: whether each method's is a local minimum under the other method.
    local_minima: dict[str, bool] = field(default_factory=dict)

    @property
    def fits(self) -> dict[str, R]:
        """The fits by method."""
        return {fit.method: fit for fit in (self.mpec, self.nfxp, self.paper) if fit is not None}

    @property
    def best(self) -> R:
        """MPEC's fit, unless NFXP's is another and a better one."""
        if _same_estimates(self.mpec, self.nfxp):
            return self.mpec
        ranked = zip(self._objectives[1], (self.mpec, self.nfxp), strict=True)
        return min(ranked, key=lambda pair: (not pair[1].converged, pair[0]))[1]

    @property
    def _objectives(self) -> tuple[str, list[float]]:
        """The objective that ranks the two answers, and its values.

        After different first steps of GMM the weights differ, and a worse fit gives smaller ones.
        """
        first: list[Any] = [
            fit.details.get("first_step_objective") for fit in (self.mpec, self.nfxp)
        ]
        if None not in first and not isclose(first[0], first[1], rel_tol=1e-6):
            return "first-step objective", first
        return "objective", [self.mpec.objective, self.nfxp.objective]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates side by side."""
        return pd.DataFrame({method: fit.params["estimate"] for method, fit in self.fits.items()})

    @property
    def max_difference(self) -> float:
        """The largest difference between the estimates of MPEC and NFXP, if both converged."""
        if not (self.mpec.converged and self.nfxp.converged):
            return np.nan
        return float((self.params["mpec"] - self.params["nfxp"]).abs().max())

    @property
    def agree(self) -> bool:
        """Whether both converged to the same estimates, with the same standard errors.

        Estimates may differ by 1e-4 of their size, plus the lesser of 1e-5 and 1% of their standard
        error. Standard errors may differ by 2%.
        """
        return _same_estimates(self.mpec, self.nfxp) and not self._other_errors

    @property
    def _other_errors(self) -> list[str]:
        """The parameters whose standard errors differ between the methods."""
        ours, theirs = (fit.params["std_error"] for fit in (self.mpec, self.nfxp))
        noise = 1e-6 * self.mpec.params["estimate"].abs().to_numpy() + _slack(self.mpec) / 100
        same = np.isclose(ours, theirs, rtol=0.02, atol=noise, equal_nan=True)
        return list(ours.index[~same])

    @property
    def _undetermined(self) -> list[str]:
        """The estimates that differ, if both fit equally well and the data barely identify all."""
        ours, theirs = (self.params[method].to_numpy() for method in ("mpec", "nfxp"))
        errors, differ = self.mpec.params["std_error"], ~_close(ours, theirs, _slack(self.mpec))
        distinct = np.abs(ours - theirs) > 0.01 * errors.to_numpy()
        if (differ & distinct).any() or not isclose(*self._objectives[1], rel_tol=1e-6):
            return []
        return list(errors.index[differ])

    @property
    def warnings(self) -> list[str]:
        """The warnings of all fits. One that not all of them give names its method."""
        fits = self.fits.values()
        lines = (
            text
            if all(text in other.warnings for other in fits)
            else f"{METHOD_NAMES[fit.method]}: {text}"
            for fit in fits
            for text in fit.warnings
        )
        return list(dict.fromkeys(lines))

    @property
    def _reach(self) -> str:
        """How far agreement goes: both methods can end in the same local minimum."""
        if (tried := self.mpec.details.get("starts", {}).get("tried", 1)) == 1:
            return "That checks the computation; from one start, the minimum may be only local."
        return (
            f"That checks the computation; the minimum is the lowest from {tried} starts, which "
            "does not prove it global."
        )

    @property
    def verdict(self) -> str:
        """The outcome in words."""
        parts = [f"{fit.headline}." for fit in self.fits.values() if not fit.converged]
        if self.agree:
            parts.insert(0, f"MPEC and NFXP agree to {self.max_difference:.0e}. {self._reach}")
        elif _same_estimates(self.mpec, self.nfxp):
            parts.insert(
                0,
                "MPEC and NFXP find the same estimates, but DISAGREE on the standard error of "
                f"{listed(self._other_errors)}. {_BARELY_IDENTIFIED}",
            )
        elif self.local_minima and (names := self._undetermined):
            differ = f"MPEC and NFXP fit equally well, but DISAGREE on {listed(names)}."
            parts.insert(0, f"{differ} {_BARELY_IDENTIFIED}")
        elif self.local_minima:
            parts.insert(0, f"MPEC and NFXP DISAGREE, by up to {self.max_difference:.3g}.")
            for (method, holds), other in zip(
                self.local_minima.items(), ("NFXP", "MPEC"), strict=True
            ):
                verb = "is also" if holds else "is not"
                parts.append(f"{method.upper()}'s answer {verb} a local minimum under {other}.")
            best, measure = self.best.method.upper(), self._objectives[0]
            parts.append(f"{best}'s has the lower {measure}.")
            parts += [] if self._selection else ["Try more starts, with --starts."]
        return " ".join([*parts, *self._selection])

    @property
    def _selection(self) -> list[str]:
        """Why NFXP may miss MPEC's better answer, in a model with several equilibria."""
        details = self.mpec.details
        better = self.mpec.converged and self.best is self.mpec
        if self.agree or not better or "spectral_radius" not in details:
            return []
        reasons = [
            "The model can have several equilibria. NFXP has to pick one before it can judge any "
            "parameters: it takes the one that its inner loop finds at the start, and follows "
            "that. MPEC lets the data pick, and found one that fits them better."
        ]
        if (radius := details["spectral_radius"] or 0.0) > 1:
            reasons.append(
                f"That equilibrium is unstable: each round of best responses multiplies an error "
                f"by {radius:.2f}, so iterating them leads away from it, even at these estimates."
            )
        return reasons

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        names = ("max_difference", "agree", "verdict", "local_minima")
        fits = {method: fit.to_dict() for method, fit in self.fits.items()}
        return fits | {name: plain(getattr(self, name)) for name in names}


def local_minima(mpec: Result, nfxp: Result, profile: Profile) -> dict[str, bool]:
    """Where the answers differ: whether each is a local minimum under the other method."""
    if _same_estimates(mpec, nfxp) or not (mpec.converged and nfxp.converged):
        return {}
    with one_blas_thread():
        return {"mpec": _holds(mpec, "nfxp", profile), "nfxp": _holds(nfxp, "mpec", profile)}


def _holds(fit: Result, method: str, profile: Profile) -> bool:
    """Whether a method, put at a fit's answer, stays there and finds it a minimum.

    This is only a test of that answer: nothing that it computes is reported as an estimate.
    """
    system, x = fit.solved
    # In a game, MPEC would otherwise go on to look for other equilibria.
    profile = replace(profile, mpec=replace(profile.mpec, start="equilibrium"))
    solution = optimize(system, method, x, profile, Monitor(max_seconds=profile.max_seconds))
    stayed = _close(x[system.free], solution.x[system.free]).all()
    reduced = solution.reduced
    return solution.converged and bool(stayed) and reduced is not None and reduced.is_minimum


def _same_estimates(mpec: Result, nfxp: Result) -> bool:
    ours = mpec.params["estimate"]
    theirs = nfxp.params["estimate"].reindex(ours.index)
    same = _close(ours.to_numpy(), theirs.to_numpy(), _slack(mpec)).all()
    return mpec.converged and nfxp.converged and bool(same)


def _slack(fit: Result) -> Array | float:
    """How far estimates near zero may differ. A coefficient on a large column is itself tiny."""
    estimates, errors = fit.params[["estimate", "std_error"]].to_numpy(float).T
    # With no noise in the data, standard errors are themselves only rounding.
    if (errors <= 1e-6 * np.abs(estimates)).any():
        return _SLACK
    return np.asarray(np.fmin(_SLACK, 0.01 * errors))


def _close(ours: Array, theirs: Array, slack: Array | float = _SLACK) -> Array:
    return np.asarray(np.abs(ours - theirs) <= 1e-4 * np.abs(ours) + slack)
