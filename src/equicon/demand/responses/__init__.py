"""What an estimated demand implies, written once for every model.

A model implements `Demand` and `Sales` (`interface.py`), and `analyses_of` then gives it
elasticities, diversion ratios, surplus, markups, mergers and counterfactuals, all with intervals.
`LogitSales` and `DurableSales` are ready-made sales for consumers who choose by a logit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from equicon.demand.responses.choice import Choice, Hazard
from equicon.demand.responses.counterfactuals import counterfactual
from equicon.demand.responses.durable import DurableSales, ForwardDemand
from equicon.demand.responses.estimated import Estimated
from equicon.demand.responses.interface import Change, Demand, Sales
from equicon.demand.responses.logit import LogitSales
from equicon.demand.responses.markets import Groups, Markets
from equicon.demand.responses.substitution import diversion, elasticities, own_elasticities
from equicon.demand.responses.supply import markups, merger
from equicon.demand.responses.utility import Terms, Utility
from equicon.demand.responses.welfare import surplus
from equicon.estimation.analysis import Analysis, on_request
from equicon.estimation.result import Result

__all__ = [
    "Change",
    "Choice",
    "Demand",
    "DurableSales",
    "Estimated",
    "ForwardDemand",
    "Groups",
    "Hazard",
    "LogitSales",
    "Markets",
    "Sales",
    "Terms",
    "Utility",
    "analyses_of",
    "own_elasticities",
]


def analyses_of(demand: type[Demand]) -> dict[str, Callable[..., Analysis]]:
    """The analyses that every demand model offers, by name, as functions of a result."""

    def bound(analysis: Callable[..., Analysis]) -> Callable[..., Analysis]:
        @wraps(analysis)
        def run(result: Result, **options: Any) -> Analysis:
            return analysis(Estimated(result, demand.of(result)), **options)

        return run

    shared = (elasticities, diversion, surplus, markups, merger, counterfactual)
    analyses = {analysis.__name__: bound(analysis) for analysis in shared}
    for name in ("surplus", "markups", "merger") if demand.dynamic else ():
        on_request(analyses[name])
    return analyses
