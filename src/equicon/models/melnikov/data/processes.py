"""The second stage: the law of motion of the quality index, r′ = μ(r) + σ(r) ν (3.8)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equicon.demand.reweighting import observation_weights
from equicon.errors import InputError
from equicon.estimation.run import Estimate
from equicon.models.melnikov.data.products import Products
from equicon.models.melnikov.spec import PARAMETERS
from equicon.program import Array, Index, Parameter, Program, System, data, log
from equicon.solvers import optimize

LATEX = {
    "random-walk": r"\mu(r) = r + \gamma",
    "ar1": r"\mu(r) = f + \alpha r",
    "bounded": r"\mu(r) = b + (r - b)^\gamma (a - b)^{1 - \gamma}, \; "
    r"\sigma(r) = \sigma \frac{a - r}{a - b}",
}


def law(process: str, p: Mapping[str, Any], quality: Any) -> tuple[Any, Any]:
    """μ(r) and σ(r) of Table 3.1, for arrays or for expressions."""
    sigma = p["variance"] ** 0.5
    if process == "random-walk":
        return quality + p["drift"], sigma
    if process == "ar1":
        return p["intercept"] + p["persistence"] * quality, sigma
    span, height = p["ceiling"] - p["floor"], quality - p["floor"]
    # A normal shock can cross the floor, where the power does not exist.
    positive = (height + (height**2 + 1e-8) ** 0.5) / 2
    return p["floor"] + span * (positive / span) ** p["persistence"], sigma * (1 - height / span)


@dataclass(frozen=True)
class Beliefs:
    """The second stage's estimates."""

    #: The process's parameters, each with its estimate as its start.
    parameters: list[Parameter]
    #: An orthonormal basis for the scores of those estimated, as weights on the two moments of
    #: each period's shock: ν and (ν² − 1) / √2. Its axes are (score, moment, period).
    scores: Array
    #: Each period's weight in the likelihood, which is random in the bootstrap.
    weights: Array


def estimate_beliefs(markets: Products, quality: Array) -> Beliefs:
    """Maximum likelihood on the first stage's index."""
    follows = markets.follows
    before, after = np.roll(quality, 1)[follows], quality[follows]
    if np.ptp(after - before) < 1e-7 and not markets.settings.restricts("variance"):
        raise InputError(
            f"{markets.panel.table.name}: the quality index moves by {np.mean(after - before):.3g} "
            "in every period, so there is no variance to estimate, and if it stands still the "
            "data cannot identify the discount factor. Use data whose prices or characteristics "
            "change over time, or give 'discount', and 'variance' under [fixed]."
        )
    parameters = [markets.settings.apply(p) for p in _defaults(markets.spec.process, before, after)]
    _check_range(parameters, quality)
    program, move = Program(), Index("move", len(after))
    p = {parameter.name: program.parameter(parameter) for parameter in parameters}
    mean, sigma = law(markets.spec.process, p, data(before, move))
    shock = program.define("shock", (data(after, move) - mean) / sigma)
    weights = np.zeros(len(follows))
    weights[follows] = observation_weights(markets.panel.table, "process", len(move))
    program.minimize((data(weights[follows], move) * (shock**2 + log(sigma**2))).sum() / 2)
    solution = optimize(System(program), "nfxp")
    if not solution.converged:
        raise InputError(
            f"The process '{markets.spec.process}' could not be fitted to the quality index "
            f'({solution.status}). Fix some of its parameters, or use process = "random-walk".'
        )
    values = Estimate.of(solution).params
    found = [replace(parameter, start=values[parameter.name]) for parameter in parameters]
    return Beliefs(found, _scores(markets, found, quality), weights)


def refitted(markets: Products, beliefs: Beliefs, quality: Array) -> dict[str, float]:
    """The estimates on another path of the index, by Fisher scoring from those of the data.

    Raises:
        InputError: If the process cannot be fitted to that path.
    """
    from scipy.optimize import lsq_linear

    process, free = markets.spec.process, list(filter(is_interior, beliefs.parameters))
    before, after = np.roll(quality, 1)[markets.follows], quality[markets.follows]
    values, names = {p.name: p.start for p in beliefs.parameters}, [p.name for p in free]
    if not free:
        return values
    lower, upper, unit, x = np.array([(p.lower, p.upper, p.unit, p.start) for p in free]).T
    for _ in range(500):
        mean, sigma = law(process, values, before)
        shock = (after - mean) / sigma
        slopes, moments = _slopes(process, values, names, before), [shock, (shock**2 - 1) / 2**0.5]
        room = (lower - x) / unit, (upper - x) / unit
        step = lsq_linear(slopes * unit, np.concatenate(moments), room, "bvls", 1e-14).x
        x = x + step * unit
        values |= dict(zip(names, x.tolist(), strict=True))
        if np.abs(step).max() < 1e-11:
            return values
    raise InputError(
        f"The process '{process}' does not fit the quality index after this change. Try a smaller "
        'change, or beliefs = "fixed".'
    )


def is_interior(parameter: Parameter) -> bool:
    """Whether a parameter whose start is its estimate is neither fixed nor on a bound."""
    room = min(parameter.start - parameter.lower, parameter.upper - parameter.start)
    return not parameter.fixed and room > 1e-6 * parameter.unit


def _defaults(process: str, before: Array, after: Array) -> list[Parameter]:
    noise = max(float(np.var(after - before)), 1e-10)
    slope = np.cov(before, after)[0, 1] / max(float(np.var(before, ddof=1)), 1e-12)
    low, high = min(before.min(), after.min()), max(before.max(), after.max())
    reach, least = max(high - low, 1.0), -0.999 if process == "ar1" else 0.001
    slope = float(np.clip(slope, least, 0.999))
    known = [
        Parameter("drift", float(np.mean(after - before)), scale=noise**0.5),
        Parameter("intercept", float(np.mean(after - slope * before)), scale=noise**0.5),
        Parameter("persistence", slope, least, 0.999, scale=0.1),
        Parameter("ceiling", high + reach / 2, high + 1e-3, high + 100 * reach, scale=reach),
        Parameter("floor", low - 1, fixed=True),
        Parameter("variance", noise, 1e-12, scale=noise),
    ]
    return [parameter for parameter in known if parameter.name in PARAMETERS[process]]


def _check_range(parameters: list[Parameter], quality: Array) -> None:
    for parameter in parameters:
        if parameter.name == "floor" and parameter.start >= quality.min():
            raise InputError(
                f"[fixed]: 'floor' is {parameter.start}, but the quality index falls to "
                f"{quality.min():.4g}. Give a lower value, or leave it out."
            )


def _scores(markets: Products, parameters: list[Parameter], quality: Array) -> Array:
    before = np.where(markets.follows, np.roll(quality, 1), quality)
    values, free = {p.name: p.start for p in parameters}, filter(is_interior, parameters)
    slopes = _slopes(markets.spec.process, values, [p.name for p in free], before)
    basis = np.linalg.qr(slopes * np.tile(markets.follows, 2)[:, None])[0]
    return np.asarray(basis.T.reshape(-1, 2, len(quality)))


def _slopes(process: str, values: Mapping[str, float], names: list[str], before: Array) -> Array:
    """The derivatives of μ and then of √2 σ in some parameters, relative to σ."""
    columns = [np.empty((2 * len(before), 0))]
    for name in names:
        # A complex step differentiates the law without rounding error.
        mean, sigma = law(process, {**values, name: values[name] + 1e-30j}, before)
        parts = np.broadcast_arrays(mean / np.real(sigma), 2**0.5 * sigma / np.real(sigma))
        columns.append(np.imag(np.concatenate(parts))[:, None] * 1e30)
    return np.hstack(columns)
