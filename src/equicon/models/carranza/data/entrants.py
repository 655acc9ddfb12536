"""The new products in the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from equicon.data.markets.panel import Panel
from equicon.data.values.identifiers import places
from equicon.demand.reweighting import observation_weights
from equicon.errors import InputError
from equicon.models.carranza.spec import Spec
from equicon.program import Array


@dataclass(frozen=True)
class Entrants:
    """The leading firms' introductions. Its periods are those after the first."""

    firms: list[Any]
    periods: list[Any]
    #: For each row of the products, its firm's position among the leaders, or -1.
    owner: Array
    #: For each row, its product's age if a leader introduced it after the first period, or -1.
    age: Array
    #: The firm, period, quality and weight of each introduction.
    firm: Array
    period: Array
    quality: Array
    weight: Array
    #: By firm and period: the number of attempts, and the share of sales in the period before.
    attempts: Array
    shares: Array


def read_entrants(spec: Spec, panel: Panel, prices: Array, quality: Array) -> Entrants:
    """A product is introduced in the first period in which it is sold."""
    table, time = panel.table, panel.markets.codes
    firms, product = table.ids("firm_ids"), table.ids("product_ids").codes
    sold = panel.shares * panel.market_size[time]
    revenue = np.bincount(firms.codes, sold * prices)
    leaders = np.sort(np.argsort(-revenue, kind="stable")[: spec.leaders])
    position = np.full(len(revenue), -1)
    position[leaders] = np.arange(len(leaders))
    owner, launch = position[firms.codes], np.full(product.max() + 1, time.max())
    np.minimum.at(launch, product, time)
    new = (time == launch[product]) & (time > 0) & (owner >= 0)

    shape = len(leaders), int(time.max())
    cell = np.ravel_multi_index((owner[new], time[new] - 1), shape)
    counts = np.bincount(cell, minlength=shape[0] * shape[1])
    if len(set(time[new])) < 3:
        raise InputError(
            f"{table.name}: new 'product_ids' appear in fewer than three periods, which is too "
            "few for the introduction costs. Add periods, or leave 'quality' out."
        )
    most = spec.attempts or int(counts.max())
    if counts.max() > most:
        firm, period = np.unravel_index(counts.argmax(), shape)
        raise InputError(
            f"'attempts' is {most}, but firm {firms.labels[leaders[firm]]} introduces "
            f"{counts.max()} products in period {panel.markets.labels[period + 1]}. Raise it."
        )
    weights = observation_weights(table, "entry", counts.size * most).reshape(-1, most)
    rank = places(cell)
    shares = np.zeros((len(revenue), shape[1] + 1))
    np.add.at(shares, (firms.codes, time), panel.shares / panel.total(panel.shares)[time])
    return Entrants(
        firms=[firms.labels[at] for at in leaders],
        periods=panel.markets.labels[1:],
        owner=owner,
        age=np.where(np.isin(product, product[new]), time - launch[product], -1),
        firm=owner[new],
        period=time[new] - 1,
        quality=quality[new],
        weight=weights[cell, rank],
        attempts=weights.sum(axis=1).reshape(shape),
        shares=shares[leaders, :-1],
    )
