"""What a fit of the pure characteristics model implies: substitution, and consumer surplus."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Literal

import numpy as np
import pandas as pd

from equicon.data.settings import at_least
from equicon.demand.labels import position, product_names
from equicon.demand.responses import Change, Demand, Estimated, analyses_of, substitution, welfare
from equicon.errors import InputError, suggest
from equicon.estimation.analysis import Analyses, Analysis, Plot, on_request
from equicon.estimation.result import Result
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.demand import MONEY, HybridDemand, PureDemand, PureSales
from equicon.models.berry_pakes.equations.inversions import (
    contraction,
    element_by_element,
    homotopy,
)
from equicon.models.berry_pakes.equations.newton import Inverted, newton
from equicon.program import Array

Label = str | int | float
#: What a fit of the modified BLP model is analysed with: its own logit errors, or the paper's
#: hybrid, which is the pure model at its parameters with the shares inverted again.
Form = Literal["fitted", "hybrid"]


def elasticities(
    fit: Result[Data],
    market: Label | None = None,
    change: float = 0.0,
    form: Form = "fitted",
    characteristic: str | None = None,
    by: Literal["product"] | None = None,
) -> Analysis:
    """Elasticities in price or a characteristic: within one market, or each product's own.

    Args:
        fit: A converged fit.
        market: The market of the own and cross elasticities, by default the first.
        change: The relative rise in price to difference over, or 0 for derivatives.
        form: For a fit with logit errors, "fitted" keeps them and "hybrid" leaves them out.
        characteristic: The column that changes, by default the price.
        by: "product" for the own elasticity of every row, with intervals.
    """
    if change and (by or characteristic):
        raise InputError(
            "'change' is for the prices of one market. Leave out 'by' and 'characteristic'."
        )
    if change:
        return _differences(fit, market, change, form, relative=True)
    market = fit.data.panel.markets.labels[0] if market is None and not by else market
    estimated = Estimated[Demand](fit, _demand(fit, form))
    found = substitution.elasticities(estimated, market=market, characteristic=characteristic)
    at = None if market is None else _market(fit, market)
    table = found.table if at is None else found.table.set_axis(list(found.table.index), axis=1)
    return replace(found, table=table, notes=(*found.notes, *_notes(fit, form, 0.0, at)))


def derivatives(
    fit: Result[Data], market: Label | None = None, change: float = 0.0, form: Form = "fitted"
) -> Analysis:
    """Own and cross price derivatives of the shares in one market (Table 4).

    Args:
        fit: A converged fit.
        market: The market, by default the first.
        change: The relative rise in price to difference over, or 0 for derivatives.
        form: For a fit with logit errors, "fitted" keeps them and "hybrid" leaves them out.
    """
    return _differences(fit, market, change, form, relative=False)


def rivals(fit: Result[Data], change: float = 0.0, form: Form = "fitted") -> Analysis:
    """Who competes with whom: where each product's buyers go when its price rises.

    Args:
        fit: A converged fit.
        change: The relative rise in price to difference over, or 0 for derivatives.
        form: For a fit with logit errors, "fitted" keeps them and "hybrid" leaves them out.
    """
    sales, names, parts = _sales(fit, form), product_names(fit.data.panel), []
    for label, rows in zip(sales.markets.labels, sales.markets.rows, strict=True):
        slopes, prices = _slopes(sales, rows, change), sales.markets.prices[rows]
        own = np.diag(slopes)
        diverted = np.where(np.eye(len(rows)), 0.0, slopes / -own + 0.0)
        most, outside = diverted.max(axis=0), 1 - diverted.sum(axis=0)
        closest = names[rows][diverted.argmax(axis=0)].tolist()
        columns = {
            "market": [label] * len(rows),
            "product": names[rows],
            "price": prices,
            "elasticity": own * prices / sales.shares[rows],
            "rivals": (diverted > 1e-9).sum(axis=0),
            "closest": pd.array(
                [n if m > 0 else None for n, m in zip(closest, most, strict=True)], object
            ),
            "to_closest": most,
            "to_outside": np.where(np.abs(outside) > 1e-12, outside, 0.0),
        }
        parts.append(pd.DataFrame(columns, rows))
    table = pd.concat(parts).sort_index().set_axis(sales.markets.table.frame.index)
    note = (
        "'rivals' counts the products that win any of the buyers lost to a price rise. "
        "'to_closest' and 'to_outside' are the parts won by the closest and by buying nothing."
    )
    plot = Plot(("to_closest",), "price", "scatter", y_label="diverted to the closest rival")
    return Analysis("Who competes with whom", table, (note, *_notes(fit, form, change)), plot)


def surplus(fit: Result[Data], form: Form = "fitted") -> Analysis:
    """Consumer surplus in each market, and its gain from the first to the last (Table 7).

    Args:
        fit: A converged fit.
        form: For a fit with logit errors, "fitted" keeps them and "hybrid" leaves them out.
    """
    # Surplus has no kinks, so its intervals can take a short step.
    estimated = Estimated[Demand](fit, replace(_demand(fit, form), rough=False))
    found, name = welfare.surplus(estimated), "gain from the first market to the last"
    gain = estimated.with_std_errors(lambda d: {name: np.subtract(*d.observed.surplus()[[-1, 0]])})
    found.table.insert(0, "products", list(map(len, estimated.markets.rows)))
    summary = pd.concat([gain.summary(), found.summary])
    return replace(found, summary=summary, notes=(*found.notes, *_notes(fit, form)))


def new_products(
    fit: Result[Data], products: Label | list[Label] | None = None, form: Form = "fitted"
) -> Analysis:
    """The surplus that each product adds to its market, or that some products add together.

    Args:
        fit: A converged fit.
        products: The ids of the products to take together, by default each one alone.
        form: For a fit with logit errors, "fitted" keeps them and "hybrid" leaves them out.
    """
    sales, names = _sales(fit, form), product_names(fit.data.panel)
    markets, levels = sales.markets, sales.surplus()
    notes = (MONEY, "The other products keep their prices.", *_notes(fit, form))

    def gain(at: int, new: Array) -> float:
        kept = markets.rows[at][~new[markets.rows[at]]]
        left = sales.among(kept).money_surplus / sales.price_unit if len(kept) else 0.0
        return float(max(levels[at] - left, 0))

    if products is None:
        gains = [gain(at, np.arange(len(names)) == row) for row, at in enumerate(markets.codes)]
        columns = {"market": [markets.labels[at] for at in markets.codes], "product": names}
        table = pd.DataFrame(columns, markets.table.frame.index)
        table = table.assign(share=markets.panel.shares, gain=gains)
        plot = Plot(("gain",), "share", "scatter", y_label="surplus added", log_y=True)
        return Analysis("The gain from each product", table, notes, plot)
    given = products if isinstance(products, list) else str(products).split(",")
    wanted, known = [str(name).strip() for name in given], list(map(str, names.tolist()))
    for name in set(wanted).difference(known):
        close = suggest(name, dict.fromkeys(known))
        raise InputError(f"'products': there is no product '{name}'. {close}")
    new = np.isin(known, wanted)
    table = pd.DataFrame(index=pd.Index(markets.labels, name="market"))
    table["new_products"] = [new[rows].sum() for rows in markets.rows]
    table["gain"] = [gain(at, new) for at in range(len(levels))]
    return Analysis("The gain from new products", table, notes, Plot(("gain",), kind="bar"))


def inversions(fit: Result[Data], market: Label, iterations: int | None = None) -> Analysis:
    """The paper's inversions against the exact one, in one market at the estimates (Table 1).

    Args:
        fit: A converged fit.
        market: The market whose shares are inverted.
        iterations: The most sweeps that the paper's methods may take.
    """
    data = fit.data
    at = _market(fit, market)
    own, theta = data.markets[at], PureDemand.of(fit).theta
    # A sweep of the element-by-element inverse costs the square of the number of products.
    most = max(10, 100_000 // len(own) ** 2) if iterations is None else iterations
    at_least(most, 1, "'iterations'")
    runs: dict[str, Callable[[], Inverted]] = {
        "newton": lambda: newton(own, theta),
        "homotopy": lambda: homotopy(own, theta, most=max(40, most)),
        "element": lambda: element_by_element(own, theta, most=most),
    }
    for scale in (1, 10, 50):
        runs[f"contraction, logit_scale = {scale}"] = partial(
            contraction, own, theta, scale, most=20 * most
        )
    rows, exact = {}, newton(own, theta).delta
    for name, run in runs.items():
        began, found = time.process_time(), run()
        rows[name] = {
            "converged": found.converged,
            "iterations": found.iterations,
            "seconds": time.process_time() - began,
            "share_error": np.abs(found.shares / own.shares - 1)[1:].max(),
            "utility_error": np.abs(found.delta - exact).max(),
        }
    notes = (
        "'share_error' is the largest relative error in the method's own shares, which under the "
        "contraction have logit errors. 'utility_error' is the largest distance from the exact δ.",
        f"The paper's methods stop after about {most} sweeps ({20 * most} of the contraction). "
        "Set 'iterations' for more.",
    )
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("inversion")
    return Analysis(f"Inversions in market {data.panel.markets.labels[at]}", table, notes)


def _noting_ties(analysis: Callable[..., Analysis]) -> Callable[..., Analysis]:
    @wraps(analysis)
    def run(fit: Result[Data], **options: Any) -> Analysis:
        found = analysis(fit, **options)
        return replace(found, notes=(*found.notes, *_ties(fit.data, None) * fit.data.exact))

    return run


ANALYSES: Analyses = {
    "rivals": rivals,
    **{name: _noting_ties(shared) for name, shared in analyses_of(PureDemand).items()},
    "surplus": surplus,
    "elasticities": elasticities,
    "derivatives": derivatives,
    "new-products": new_products,
    "inversions": inversions,
}
on_request(ANALYSES["merger"])


def _differences(
    fit: Result[Data], market: Label | None, change: float, form: Form, *, relative: bool
) -> Analysis:
    sales, at = _sales(fit, form), _market(fit, market)
    rows = sales.markets.rows[at]
    slopes = _slopes(sales, rows, change)
    if relative:
        slopes = slopes * sales.markets.prices[rows] / sales.shares[rows, None]
    table = sales.markets.square(rows, slopes + 0.0)
    what = "elasticities" if relative else "derivatives"
    note = "A row is the product whose share responds, and a column the one whose price changes."
    title = f"Price {what} in market {sales.markets.labels[at]}"
    notes = note, *_notes(fit, form, change, at)
    return Analysis(title, table.set_axis(list(table.index), axis=1), notes)


def _slopes(sales: PureSales, rows: Array, change: float) -> Array:
    """At [j, k], the response of share j to the price of k: a derivative or a difference."""
    if not -1 < change < np.inf:
        raise InputError(f"'change' is {change}, but must be above -1: 0.01 is a rise of 1%.")
    price, prices = sales.markets.price, sales.markets.prices
    if not change:
        return sales.slopes(rows, price)
    dearer = sales.demand.sales(Change({price: (1 + change) * prices}))
    moved = (sales.with_row_of(dearer, row) for row in rows)
    shares = np.column_stack([new.shares[1:][np.argsort(new.market.rows)] for new in moved])
    return np.asarray((shares - sales.shares[rows, None]) / (change * prices[rows]))


def _notes(
    fit: Result[Data], form: Form, change: float | None = None, at: int | None = None
) -> list[str]:
    notes, logit = [], not fit.data.exact
    if logit and form == "fitted":
        notes.append('These include the logit errors. form = "hybrid" leaves them out.')
    elif logit:
        notes.append("These are the pure model's, at the parameters of the modified BLP model.")
    if change:
        notes.append(f"They are differences, for a change in price of {100 * change:g}%.")
    elif change == 0 and not (logit and form == "fitted"):
        notes += _ties(fit.data, at)
    return notes


def _ties(data: Data, at: int | None) -> list[str]:
    """A note on the tied prices of one market, or of all."""
    markets = data.markets if at is None else [data.markets[at]]
    tied = np.isin(
        np.arange(len(data.prices)), np.concatenate([m.rows[m.tied[1:]] for m in markets])
    )
    if not tied.any():
        return []
    return [
        f"Prices are tied in {data.panel.table.rows(tied)}. There a whole draw switches at once, "
        "so derivatives and markups mean little. For those products, use 'elasticities' or "
        "'rivals' with change = 0.01."
    ]


def _demand(fit: Result[Data], form: Form) -> PureDemand:
    return (HybridDemand if form == "hybrid" else PureDemand).of(fit)


def _sales(fit: Result[Data], form: Form) -> PureSales:
    return _demand(fit, form).sales(Change())


def _market(fit: Result[Data], label: Label | None) -> int:
    return 0 if label is None else position(fit.data.panel.markets.labels, label, "market")
