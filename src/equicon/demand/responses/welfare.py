"""Consumer surplus, and its change between two markets."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.demand.responses.area import Area
from equicon.demand.responses.durable import DurableSales
from equicon.demand.responses.estimated import Estimated
from equicon.demand.responses.interface import Change, Demand, Sales
from equicon.demand.responses.markets import Markets
from equicon.demand.responses.pricing import Prices
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE
from equicon.program import Array

_BEYOND = "of_which_beyond_data"
_AREA_NOTE = (
    "'consumer_gain' is the change in consumer surplus, in money for each household: the area "
    "under the demand of each period of the data, as a present value when consumers learn of it."
)
_VALUE_NOTE = (
    "The expected and realised changes in surplus come from the consumers' value function, and so "
    "also count what they believe of the time beyond the data. Beliefs that are a regression can "
    "put them far off, so rely on 'consumer_gain'."
)
_WITHHELD_NOTE = (
    "The changes in the consumers' value function are left blank: their beliefs extrapolate this "
    "change so far as to reverse its sign. Use 'consumer_gain'."
)
_HALF_NOTE = (
    "'rule_of_half' approximates the change in surplus by the fall in each price times the mean of "
    "its old and new sales."
)


def surplus(estimated: Estimated) -> Analysis:
    """Consumer surplus in each market or period.

    Raises:
        InputError: If surplus in money is not finite or not defined. The message says why.
    """
    markets = estimated.markets

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        levels = markets.by_date(demand.observed.surplus())
        return {"surplus": levels, "mean": levels.mean()}

    found, sales = estimated.with_std_errors(statistics), estimated.demand.observed
    table, notes = pd.DataFrame(found.columns("surplus"), markets.index), sales.surplus_notes()
    if isinstance(sales, DurableSales):
        table["over_waiting"] = markets.by_date(sales.surplus_over_waiting())
        notes.append(
            "'over_waiting' is what the period's market is worth over waiting for the next."
        )
    kind: Literal["line", "scatter"] = "line" if markets.dynamic else "scatter"
    plot = Plot(("surplus",), kind=kind, band=("lower", "upper"), y_label="surplus per household")
    return Analysis("Consumer surplus", table, (*notes, INTERVAL_NOTE), plot, found.summary())


class Welfare:
    """The measures of a change in surplus that exist at the estimates.

    Args:
        demand: The estimated demand, with any added rows.
        new: The market after the change.
        old: The sales in the data.
        change: The change, apart from the prices that firms choose.
        by_value: Whether to give the changes in the value function of a durable good's buyers.
    """

    def __init__(
        self, demand: Demand, new: Prices, old: Sales, change: Change, *, by_value: bool = True
    ) -> None:
        self._news, self._area, notes = change.news, None, []
        self._only_prices = change.is_only_in(demand.markets.price) and demand.original is None
        values: dict[str, Any] = {}
        try:
            if isinstance(old, DurableSales) and isinstance(new.sales, DurableSales):
                old.refuse_lasting_price("Surplus in money")
                self._area = Area(demand, new.sales, old)
                notes.append(_AREA_NOTE)
            if by_value or not self._area:
                values = new.sales.surplus_changes(old, self._news)
                notes += old.surplus_notes()
        except InputError as error:
            notes.append(str(error))
        self._valued, self._withheld = bool(values), list[str]()
        if self._area and values:
            gain = old.overall(self._area.value, self._news)
            if any(values[name] * gain < -1e-16 for name in values.keys() - {_BEYOND}):
                self._withheld = list(values)
            notes.append(_WITHHELD_NOTE if self._withheld else _VALUE_NOTE)
        #: How to read them.
        self.notes = notes + [_HALF_NOTE] * self._only_prices

    def of(self, demand: Demand, new: Prices, old: Sales) -> dict[str, Any]:
        """Their values at any parameters."""
        results: dict[str, Any] = {}
        if self._area:
            assert isinstance(old, DurableSales) and isinstance(new.sales, DurableSales)
            gains = self._area.near(demand, new.sales, old)
            results["consumer_gain"] = old.overall(gains, self._news)
        if self._valued:
            results |= new.sales.surplus_changes(old, self._news)
            results |= dict.fromkeys(self._withheld, np.nan)
        if self._only_prices:
            saved = (old.markets.prices - new.prices) * (old.shares + new.sales.shares) / 2
            results["rule_of_half"] = old.overall(old.markets.total(saved), self._news)
        return results

    def columns(self, markets: Markets) -> dict[str, Array]:
        """For a durable good, the gain at each date."""
        return {"consumer_gain": markets.by_date(self._area.value)} if self._area else {}
