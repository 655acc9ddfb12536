"""The hedonic regression of log prices on characteristics and period effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from equicon.data.formulas.design import design
from equicon.demand.data import ProductData
from equicon.demand.labels import period_index
from equicon.econometrics.linear import demeaned, dependent_columns, scaled_inverse
from equicon.estimation.analysis import Analysis, Plot
from equicon.estimation.delta import DeltaEstimates
from equicon.estimation.result import Result


def hedonic(fit: Result[ProductData], characteristics: str | None = None) -> Analysis:
    """A price index at constant quality, from a regression of log prices.

    Args:
        fit: A converged fit, of which only the data are used.
        characteristics: A formula for what is held constant, by default `linear` and `absorb`.

    Raises:
        InputError: If a price is not positive.
    """
    data = fit.data
    panel, column = data.panel, data.price_column
    prices = panel.table.numbers(column)
    panel.table.refuse(prices <= 0, column, "is not positive", "The index needs its logarithm.")
    terms = design(panel.table, characteristics or data.spec.linear, "characteristics")
    terms = terms.select(not priced for priced in data.involves_price(terms)).without_constant()
    absorbed = [groups for groups in data.effects if groups is not panel.markets.codes]
    effects = [] if characteristics else absorbed
    later = np.equal.outer(panel.markets.codes, np.arange(1, len(panel.markets.labels)))
    columns = np.column_stack([np.ones(len(prices)), later, terms.matrix])
    within = demeaned(columns, effects)
    dependent = dependent_columns(within, np.linalg.norm(columns, axis=0))
    within[:, list(dependent)] = 0.0
    outcome, inverse = demeaned(np.log(prices), effects), scaled_inverse(within)
    coefficients = inverse @ outcome
    errors = np.linalg.norm(inverse * (outcome - within @ coefficients), axis=1)
    count = later.shape[1] + 1
    # Periods whose effects add up to absorbed ones cannot be compared with the first.
    apart = [at for last, rest in dependent.items() if 0 < last < count for at in (last, *rest)]
    lost = [*dependent, *apart]
    coefficients[lost] = errors[lost] = np.nan
    level, margin = np.r_[0.0, coefficients[1:count]], np.r_[0.0, 1.96 * errors[1:count]]
    average = panel.total(panel.shares * prices) / panel.total(panel.shares)
    logs = {"hedonic": level, "lower": level - margin, "upper": level + margin}
    table = pd.DataFrame({k: 100 * np.exp(v) for k, v in logs.items()}, period_index(panel))
    table["average_price"] = 100 * average / average[0]
    held = ", ".join([*terms.names, *[f"the effects of {data.spec.absorb}"] * bool(effects)])
    notes = (
        f"The first period is 100. Held constant: {held or 'nothing'}.",
        "The band is a robust 95% interval. The average price has sales as weights.",
        *["Periods that no absorbed effect links to the first have no index."] * bool(apart),
        *["The summary has each characteristic's coefficient in log price."] * bool(terms.names),
    )
    plot = Plot(("hedonic", "average_price"), band=("lower", "upper"), y_label="Price index")
    found = (dict(zip(terms.names, part[count:], strict=True)) for part in (coefficients, errors))
    summary = DeltaEstimates(*found).summary() if terms.names else None
    return Analysis("Hedonic price index", table, notes, plot, summary)
