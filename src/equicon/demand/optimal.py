"""Approximate optimal instruments (Chamberlain 1987; Berry, Levinsohn and Pakes 1999).

The best instruments are the expected derivatives of ξ in the parameters. They are approximated by
the derivatives in a market with no ξ and with predicted prices, at a first estimate. Those come
from the model's own equations, by the implicit function theorem.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from equicon.data.formulas.changes import changed
from equicon.data.formulas.design import Design
from equicon.demand.choices.data import ChoiceData
from equicon.demand.consumers import TasteData
from equicon.demand.data import ProductData
from equicon.demand.simulation import solved_at
from equicon.econometrics.linear import demeaned, dependent_columns
from equicon.errors import EquilibriumError
from equicon.estimation.run import Estimate, Run, Writer
from equicon.program import Array
from equicon.solvers import Equilibrium

# At a sigma of zero its derivative vanishes, so that is taken at this share of its scale.
_LEAST_SIGMA = 0.1


def with_optimal_instruments(
    estimate: Callable[[Any, Run], Estimate],
    build: Callable[[Any, Estimate, Run], dict[str, Any]],
    data: ProductData,
    run: Run,
) -> Estimate:
    """Estimate and, if the spec asks for it, estimate again with optimal instruments.

    Args:
        estimate: The model's estimator.
        build: Gives the keys of the model with those instruments, from the first estimate.
        data: The model's data.
        run: The method, and what it has cost so far.
    """
    first = estimate(data, run)
    if not (data.spec.optimal_instruments and first.solution.converged):
        return first
    data = first.data if isinstance(first.data, ProductData) else data
    run.monitor.say("building the optimal instruments")
    try:
        keys = build(data, first, run)
    except EquilibriumError as error:
        status = f"optimal instruments need the equilibrium at predicted prices, but {error}"
        return replace(first, solution=replace(first.solution, converged=False, status=status))
    start = {**data.spec.start, **_off_zero(data, first)}
    better = data.replace(**keys, built_instruments=None, optimal_instruments=False, start=start)
    # New instruments leave the shares, and so any truth behind them, as they are.
    better, run.own_start = replace(better, truth=data.truth), None
    objective = first.solution.objective if first.objective is None else first.objective
    details = {
        # Every start ends near zero with instruments of its own, so the first ones rank them.
        "first_step_objective": first.details.get("first_step_objective", objective),
        "optimal_instruments": {"first_objective": objective, "first_estimates": first.params},
    }
    del first  # with its program, which is as large as the next
    second = estimate(better, run)
    return replace(second, data=second.data or better, details={**second.details, **details})


class Expected(NamedTuple):
    """The market with no ξ, and with its endogenous columns as the instruments predict them."""

    columns: dict[str, Array]
    #: The linear terms there, and what their move and the loss of ξ add to each mean utility.
    terms: Array
    gain: Array

    @staticmethod
    def of(data: ProductData, first: Estimate, known: Design) -> Expected:
        """That market, at a first estimate and given some instruments."""
        assert first.rows is not None
        columns, terms = _predicted(data, known), data.linear_terms
        matrix = changed(terms, data.panel.table, columns).matrix
        others = np.array(data.is_endogenous(terms), bool) > data.involves_price(terms)
        matrix[:, others] = _fitted(data, known, terms.matrix[:, others])
        gain = (matrix - terms.matrix) @ _of(first, terms) - first.rows["xi"].to_numpy()
        return Expected(columns, matrix, gain)


def equilibrium_instruments(
    smooth: Writer | None, data: ProductData, first: Estimate, run: Run
) -> dict[str, Any]:
    """The keys of a model whose mean utilities are unknowns, with its optimal instruments.

    `smooth` writes a stand-in for the program, if in that a product may sell nothing.
    """
    assert first.rows is not None
    supply = data if isinstance(data, ChoiceData) and data.firms is not None else None
    known = data.instruments + supply.cost_instruments if supply else data.instruments
    columns, regressors, gain = Expected.of(data, first, known)
    expected = data.replace(products=data.panel.table.frame.assign(**columns))
    endogenous = np.array(data.is_endogenous(data.linear_terms), bool)
    xi, utility = first.rows["xi"].to_numpy(), first.rows["mean_utility"].to_numpy() + gain

    values = first.solution.system.unpack(first.solution.x)
    values |= {name: np.array(value) for name, value in _off_zero(data, first).items()}
    system, point = solved_at((smooth or run.write)(expected, None), data, values, utility)
    tangents, outputs = Equilibrium(system).linearize(point).tangents(), system.program.outputs
    slopes = system.differentiate(outputs["outcome"], point.x, tangents).T
    if not np.isfinite(slopes).all():
        raise EquilibriumError("some products would sell nothing")
    estimated = endogenous & ~np.array(data.is_searched, bool)
    sides = {"instruments": [slopes, regressors[:, estimated]]}
    if supply:
        omega = first.rows["omega"].to_numpy()
        costs = system.differentiate(outputs["cost"], point.x, tangents).T
        if supply.spec.log_costs:
            costs /= np.exp(supply.cost_terms.matrix @ _of(first, supply.cost_terms))[:, None]
        weighted = np.tensordot(np.linalg.inv(np.cov(xi, omega)), [slopes, costs], 1)
        cost_terms = _fitted(data, known, supply.cost_terms.matrix)
        sides = {
            "instruments": [weighted[0], regressors[:, estimated], cost_terms],
            "supply_instruments": [weighted[1], cost_terms, regressors[:, ~endogenous]],
        }
    return instrument_keys(data, sides, len(data.gmm.names) + len(system.names))


def instrument_keys(
    data: ProductData, sides: Mapping[str, list[Array]], parameters: int
) -> dict[str, Any]:
    """The products with some instruments as columns, and for each key the formula of its own."""
    keys: dict[str, Any] = {"products": data.panel.table.frame}
    for key, parts in sides.items():
        if isinstance(data, ChoiceData) and key == "supply_instruments":
            matrix = _independent(data.exogenous_costs.matrix, np.hstack(parts), [])
        else:
            included = data.included_instruments.matrix
            matrix = _independent(included, np.hstack(parts), data.effects)
            if matrix.shape[1] + included.shape[1] < parameters:
                # Some derivatives say nothing new, so the first instruments stay too.
                both = np.column_stack([matrix, data.instruments.matrix])
                matrix = _independent(included, both, data.effects)
        columns = {f"optimal_{key}{at}": column for at, column in enumerate(matrix.T)}
        keys |= {"products": keys["products"].assign(**columns), key: " + ".join(["0", *columns])}
    return keys


def _predicted(data: ProductData, known: Design) -> dict[str, Array]:
    """The prices, and any other endogenous column of `random`, as the instruments predict them."""
    terms = data.price_term + data.linear_terms
    columns = set(data.price_columns)
    if isinstance(data, TasteData):
        terms += data.random_terms
        endogenous = data.random_terms.select(data.is_endogenous(data.random_terms))
        columns |= set().union(*endogenous.uses)
    exogenous = terms.select(not endogenous for endogenous in data.is_endogenous(terms))
    found = {}
    for name in sorted(columns - set().union(*exogenous.uses, *known.uses)):
        values = data.panel.table.numbers(name)
        found[name] = _fitted(data, known, values)
        plain = all(
            f.tree is None for factors in terms.factors for f in factors if name in f.columns
        )
        if values.min() > 0 and not (plain and found[name].min() > 0):
            found[name] = np.exp(_fitted(data, known, np.log(values)))
    return found


def _fitted(data: ProductData, known: Design, values: Array) -> Array:
    """The fitted values of a regression on the instruments, a constant and the absorbed effects."""
    effects = data.effects or [np.zeros(len(values), int)]
    basis = _independent(np.empty((len(values), 0)), known.matrix, effects)
    basis, left = np.linalg.qr(demeaned(basis, effects))[0], demeaned(values, effects)
    return np.asarray(values - left + basis @ (basis.T @ left))


def _independent(included: Array, candidates: Array, effects: list[Array]) -> Array:
    """The candidates that add something to the included columns, scaled to a mean square of one."""
    matrix = np.column_stack([included, candidates])
    sizes = np.linalg.norm(matrix, axis=0)
    # Derivatives are less exact than data, so what is left of one must be larger to count.
    dependent = dependent_columns(demeaned(matrix, effects), 100 * sizes)
    kept = [at for at in range(included.shape[1], len(sizes)) if at not in dependent]
    return np.asarray(matrix[:, kept] / sizes[kept] * len(matrix) ** 0.5)


def _off_zero(data: ProductData, first: Estimate) -> dict[str, float]:
    """The estimates of the searched parameters, with any sigma at zero moved a little way off."""
    found = {p.name: first.params[p.name] for p in data.searched_parameters if not p.fixed}
    for taste in data.tastes if isinstance(data, TasteData) else []:
        sigma, least = taste.parameter, _LEAST_SIGMA * taste.parameter.scale
        if taste.trait == taste.term and abs(found.get(sigma.name, least)) < least:
            found[sigma.name] = float(np.clip(least, sigma.lower, sigma.upper))
    return found


def _of(estimate: Estimate, terms: Design) -> Array:
    return np.array([estimate.params[name] for name in terms.names])
