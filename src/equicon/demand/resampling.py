"""Bootstrap samples of market data.

Where there are enough independent markets, they are drawn with replacement. A single time series,
or a few large markets, cannot be resampled so. There the model makes new shares at its estimates,
from the fitted ξ with random signs: the wild bootstrap, which keeps their heteroskedasticity.
With a supply side ω takes the same signs, and firms set their prices again. Micro moments are
surveyed again in each sample.
"""

from __future__ import annotations

import re
from typing import TypeVar

import numpy as np
import pandas as pd

from equicon.data.values.identifiers import joint_codes, positions
from equicon.demand.choices.data import ChoiceData
from equicon.demand.data import ProductData
from equicon.demand.equations import EquationWriter
from equicon.demand.simulation import surveyed, true_products
from equicon.errors import InputError
from equicon.estimation.data import BaseData
from equicon.estimation.result import Result, estimates_of
from equicon.program import Array

# With fewer independent units than this, samples of them are too much alike.
_FEWEST_UNITS = 10
_DRAW = "bootstrap_cluster"

D = TypeVar("D", bound=ProductData)


def resample(equations: EquationWriter, data: D, fit: Result, random: np.random.Generator) -> D:
    """The data of one sample."""
    if (units := _independent_units(data)) is None:
        sample = _new_shares(equations, data, fit, random)
    else:
        sample = _new_markets(data, units, random)
    if not (isinstance(sample, ChoiceData) and sample.spec.micro_moments):
        return sample
    entries = [{k: v for k, v in e.items() if k != "value"} for e in sample.spec.micro_moments]
    values = surveyed(equations, sample, estimates_of(fit), random)
    return sample.replace(micro_moments=entries, micro_values=values)


def drawn_markets(data: D, random: np.random.Generator) -> D:
    """A sample of markets, for a model whose shares cannot be simulated at new ξ."""
    if (units := _independent_units(data)) is None:
        raise InputError(
            f"The bootstrap of '{data.spec.key}' draws whole markets. It needs {_FEWEST_UNITS} or "
            "more that no cluster joins, and no term in 'market_ids'. Use the run's own standard "
            "errors."
        )
    return _new_markets(data, units, random)


def scheme(data: ProductData) -> str:
    """What `resample` does with these data, in a sentence."""
    if (units := _independent_units(data)) is None:
        where = f"for each '{data.spec.cluster}'" if data.spec.cluster else "for each row"
        return f"Shares are simulated at the estimates, with the sign of ξ drawn anew {where}."
    whole = "markets" if units.max() == _markets(data).max() else f"groups of '{data.spec.cluster}'"
    return f"The {units.max() + 1} {whole} are drawn with replacement."


def has_other_markets(data: ProductData, sample: BaseData) -> bool:
    """Whether a sample is of drawn markets, so that its labels are not those of the data."""
    return sample.tables["products"].has(_DRAW) and not data.panel.table.has(_DRAW)


def _markets(data: ProductData) -> Array:
    """Each row's market. All the periods of one `market_ids` stay together."""
    panel = data.panel
    by_region = data.dynamic or panel.table.has("market_ids")
    return panel.regions.codes[panel.markets.codes] if by_region else panel.markets.codes


def _independent_units(data: ProductData) -> Array | None:
    """Each row's market, or its cluster of markets; None if these cannot be drawn."""
    others = ("absorb", "cluster", *data.spec.table_keys)
    formulas = [text for key, text in vars(data.spec).items() if key not in others]
    renamed = (pair for pair in data.panel.table.renamed.items() if "market_ids" in pair)
    names = "|".join(map(re.escape, {"market_ids"}.union(*renamed)))
    if any(
        isinstance(t, str | list | tuple) and re.search(rf"\b({names})\b", str(t)) for t in formulas
    ):
        # The copies of a market need new ids, which would change that term.
        return None
    units = markets = _markets(data)
    if (clusters := data.clusters) is not None:
        pairs = len(np.unique(np.column_stack([markets, clusters]), axis=0))
        if pairs == markets.max() + 1:
            units = clusters
        elif pairs > clusters.max() + 1:
            # Clusters cut across markets, which are then not independent.
            return None
    return units if units.max() + 1 >= _FEWEST_UNITS else None


def _new_markets(data: D, units: Array, random: np.random.Generator) -> D:
    rows_of = pd.Series(units).groupby(units).indices
    drawn = [rows_of[unit] for unit in random.integers(len(rows_of), size=len(rows_of))]
    rows, draw = np.concatenate(drawn), np.repeat(np.arange(len(drawn)), list(map(len, drawn)))

    def relabelled(codes: Array) -> Array:
        return joint_codes(draw, codes[rows])

    products = data.panel.table.frame.iloc[rows].reset_index(drop=True)
    ids, changes = relabelled(_markets(data)), {}
    if (agents := data.tables.get("agents")) is not None and agents.has("market_ids"):
        frame = agents.frame.drop(columns="market_ids")
        if "market_ids" in products:
            theirs, ours = agents.ids("market_ids"), data.panel.table.ids("market_ids")
            source = positions(ours.labels, theirs.labels)[ours.codes[rows]]
            agents_of = frame.groupby(theirs.codes).indices
            parts = (
                frame.iloc[agents_of[code]].assign(market_ids=at)
                for at, code in enumerate(pd.Series(source).groupby(ids).first())
            )
            frame = pd.concat(parts, ignore_index=True)
        changes["agents"] = frame
    clustered = data.clusters is not None
    products["market_ids"] = ids
    products[_DRAW] = ids if data.clusters is None else relabelled(data.clusters)
    return data.replace(products=products, cluster=_DRAW if clustered else None, **changes)


def _new_shares(equations: EquationWriter, data: D, fit: Result, random: np.random.Generator) -> D:
    assert fit.rows is not None
    xi, terms = fit.rows["xi"].to_numpy(), data.linear_terms
    estimates = estimates_of(fit)
    explained = terms.matrix @ [estimates[name] for name in terms.names]
    effects = fit.rows["mean_utility"].to_numpy() - explained - xi
    groups = np.arange(len(xi)) if data.clusters is None else data.clusters
    signs = random.choice([-1, 1], groups.max() + 1)[groups]
    try:
        omega = signs * fit.rows["omega"].to_numpy() if "omega" in fit.rows else 0.0
        products = true_products(equations, data, estimates, effects + signs * xi, omega)
    except InputError as error:
        raise InputError(
            f"These data have fewer than {_FEWEST_UNITS} independent markets to draw from, and "
            f"the model cannot make shares from new ξ. Use the run's own standard errors. {error}"
        ) from None
    return data.replace(products=products)
