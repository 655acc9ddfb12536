"""What `equicon analyze` offers for Carranza's model: the analyses of demand, and the list."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from equicon.data.settings import at_least
from equicon.demand.hedonic import hedonic
from equicon.demand.labels import period_index
from equicon.demand.responses import Choice, analyses_of
from equicon.errors import EquilibriumError, InputError
from equicon.estimation.analysis import Analyses, Analysis, Plot
from equicon.estimation.result import Result, estimates_of
from equicon.models.carranza.analyses.firms import SUPPLY_ANALYSES, chi_square_test
from equicon.models.carranza.data import Data
from equicon.models.carranza.demand import AdoptionDemand
from equicon.models.carranza.equations.industry import surviving
from equicon.models.carranza.estimation.primitives import markup_of
from equicon.solvers import Equilibrium, Monitor

_STATIC = {"pi1": 0.0, "pi2": -1.0, "pi3": 0.0}


def adoption(fit: Result[Data]) -> Analysis:
    """Sales, ownership, and the inclusive and reservation values of those still in the market."""
    data, values = fit.data, fit.values
    panel, weights = data.panel, data.population.weights
    mass = values["survival"] * weights[panel.regions.codes % len(weights)].T
    taste = data.first_taste[panel.regions.codes % len(weights)].T
    columns = {"sales": panel.total(panel.shares), "hazard": data.hazard}
    columns["ownership"] = 1 - columns["sales"] / data.hazard
    for name in ("inclusive_value", "reservation_value"):
        columns[name] = np.average(values[name], axis=0, weights=mass)
    columns["taste"] = np.average(taste, axis=0, weights=mass)
    notes = (
        "Sales and ownership are shares of all households, and the hazard of those yet to buy.",
        "The last three columns are their averages. 'taste' is ε, which starts with mean zero.",
    )
    plot = Plot(("sales", "ownership"), y_label="Share of households")
    return Analysis("Adoption", pd.DataFrame(columns, period_index(panel)), notes, plot)


def static_test(fit: Result[Data]) -> Analysis:
    """A Wald test of static demand: π1 = 0, π2 = −1 and π3 = 0."""
    table = fit.params.loc[list(_STATIC)].assign(static=list(_STATIC.values()))
    tested = table.dropna()
    if tested.empty:
        raise InputError(
            "None of pi1, pi2 and pi3 has a standard error. Use specification I to III."
        )
    gap = (tested["estimate"] - tested["static"]).to_numpy()
    note = chi_square_test("Wald", gap, fit.covariance.loc[tested.index, tested.index].to_numpy())
    return Analysis("Test of static demand", table, (note,))


def costs(fit: Result[Data]) -> Analysis:
    """The markup, and the marginal cost of each characteristic in each period (Table 4)."""
    data, params = fit.data, estimates_of(fit)
    pricing, names = data.pricing, data.cost_terms.names
    markup = markup_of(data, params)
    error = float(fit.params["std_error"][data.price_term.names[0]]) * markup**2
    errors = pricing.cost_variances(markup, np.nan_to_num(error) ** 2) ** 0.5
    table = pd.DataFrame(pricing.costs(markup), period_index(data.panel), names)
    shown = list(names)
    for at, name in enumerate(names):
        table[f"{name}_std_error"] = errors[:, at]
        if data.spec.quality is not None:
            drift = params[f"cost_trend[{name}]"] * (np.arange(len(table)) + 1)
            table[f"{name}_trend"] = np.exp(params[f"cost_level[{name}]"] + drift)
            shown.append(f"{name}_trend")
    row = {"estimate": markup, "std_error": error}
    row |= {"lower": markup - 1.96 * error, "upper": markup + 1.96 * error}
    summary = pd.DataFrame(row, pd.Index(["markup"], name="result"))
    note = "The markup is one over minus the price coefficient, and the costs take it as given."
    plot = Plot(tuple(shown), y_label="Marginal cost of a unit")
    return Analysis("Marginal costs", table, (note,), plot, summary)


def contraction(fit: Result[Data], sweeps: int = 300) -> Analysis:
    """Whether the paper's iteration (26) finds the mean utilities at the estimates.

    Args:
        fit: A converged fit.
        sweeps: How many steps the paper's iteration may take.
    """
    system, x = fit.solved
    found, report = system.unpack(x), fit.details["contraction"]
    start = system.start({name: found[name] for name in system.names})
    # With identical consumers the start can be exact, which would try nothing.
    start[system.offset :] += 0.01
    rows = {}
    for name in ("paper", "accelerated"):
        equilibrium = Equilibrium(system, monitor=(monitor := Monitor()))
        try:
            if name == "paper":
                point = equilibrium.iterate(start, 1e-8, max(sweeps, 1))
            else:
                point = equilibrium.solve(start, 1e-8)
            gap = np.abs(system.unpack(point.x)["mean_utility"] - found["mean_utility"]).max()
        except EquilibriumError:
            gap = np.nan
        rows[name] = bool(np.isfinite(gap)), monitor.sweeps, gap
    table = pd.DataFrame.from_dict(rows, "index", columns=["converged", "sweeps", "distance"])
    notes = (
        f"∂R/∂r runs from {report['least']:.4g} to {report['greatest']:.4g}, so the appendix's "
        f"condition, 0 ≤ ∂R/∂r < 1, {'holds' if report['holds'] else 'fails'}.",
        "Both begin beside the model's start. The distance is from the fit's mean utilities, which "
        f"{fit.method.upper()} solved with a largest violation of {fit.max_violation:.1e}.",
    )
    return Analysis("The contraction", table.rename_axis("iteration"), notes)


def sales(fit: Result[Data], draws: int = 200, seed: int = 0) -> Analysis:
    """Observed total sales, and the band in which the model puts them (Figure 4).

    Args:
        fit: A converged fit.
        draws: The number of simulated histories.
        seed: Their seed.
    """
    assert fit.rows is not None
    data, demand, xi = fit.data, AdoptionDemand.of(fit), fit.rows["xi"].to_numpy()
    markets, random = demand.markets, np.random.default_rng(at_least(seed, 0, "'seed'"))
    choice, weights = Choice(markets, demand.value), markets.spread(data.population.weights)
    chances, sold = [choice.chance[rows] for rows in markets.rows], []
    for _ in range(at_least(draws, 2, "'draws'")):
        factor = np.exp(random.choice(xi, len(xi)) - xi)
        gain = [factor[rows] @ chance for rows, chance in zip(markets.rows, chances, strict=True)]
        value = choice.inclusive_value + np.log(gain)
        hazard = expit(value - demand.reservation(value))
        sold.append((weights * surviving(hazard, data.panel.staying) * hazard).sum(axis=1))
    lower, upper = np.quantile(sold, [0.025, 0.975], axis=0)
    observed = data.panel.total(data.panel.shares)
    columns = {"observed": observed, "predicted": np.mean(sold, axis=0)}
    table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, period_index(data.panel))
    note = (
        "Sales are shares of all households. The band holds 95% of the histories in which each ξ "
        "is drawn anew from the estimated ones, at the same prices and parameters. It holds the "
        f"observed sales in {np.mean((lower <= observed) & (observed <= upper)):.0%} of the "
        "periods."
    )
    plot = Plot(("predicted", "observed"), band=("lower", "upper"), y_label="Share of households")
    return Analysis("Total sales", table, (note,), plot)


def _either(
    industry: Callable[..., Analysis], market: Callable[..., Analysis]
) -> Callable[..., Analysis]:
    """One analysis with the options of both kinds of counterfactual."""
    own, shared = (inspect.signature(f, eval_str=True).parameters for f in (industry, market))

    def run(fit: Result[Data], **options: Any) -> Analysis:
        """Introductions under other conditions, or sales after a change in the products."""
        if options.keys() <= own.keys():
            return industry(fit, **options)
        if mixed := options.keys() & own.keys():
            raise InputError(
                f"'{min(mixed)}' changes which products firms introduce, and "
                f"'{min(options.keys() - mixed)}' takes the products as given. Run them apart."
            )
        return market(fit, **options)

    own_args = (inspect.getdoc(industry) or "").partition("Args:")[2]
    shared_args = (inspect.getdoc(market) or "").partition("The estimated demand.")[2]
    run.__doc__ = f"{run.__doc__}\n\nArgs:{own_args}{shared_args}"
    both = [*own.values(), *list(shared.values())[1:]]
    vars(run)["__signature__"] = inspect.Signature(both)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in both}
    return run


def offered_by(data: Data) -> Analyses:
    """Those that the model's keys allow, the quick ones first."""
    offered: dict[str, Callable[..., Analysis]] = {"adoption": adoption, "static-test": static_test}
    if data.price_term.names:
        offered |= {"sales": sales, "hedonic": hedonic, **analyses_of(AdoptionDemand)}
    if data.spec.price_coefficient == "pricing" or data.spec.costs or data.spec.quality:
        offered["costs"] = costs
    if data.spec.quality:
        either = _either(SUPPLY_ANALYSES["counterfactual"], offered["counterfactual"])
        offered |= {**SUPPLY_ANALYSES, "counterfactual": either}
    return {**offered, "contraction": contraction}
