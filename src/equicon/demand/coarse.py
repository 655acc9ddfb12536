"""A few consumers who stand in for many, so that a large estimation can find its start cheaply.

They are some of the model's own, with new weights that give their traits the same moments up to
some degree. By Tchakaloff's theorem it takes no more of them than there are moments.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb
from typing import TypeVar

import numpy as np

from equicon.data.markets.agents import Agents
from equicon.demand.choices.data import ChoiceData
from equicon.demand.data import ProductData

# With fewer pairs of a consumer and a product, a further solve costs more than it saves.
_CELLS = 4_000_000
# A pair of a dynamic model counts as this many.
_DYNAMIC = 5
# The degrees of the moments that will do, the best first, and the least saving in consumers.
_DEGREES, _SAVING = (7, 6, 5, 4), 5
D = TypeVar("D", bound=ProductData)


def with_few_consumers(data: D) -> D | None:
    """The data with few consumers, or None if they are not large, or few cannot stand in."""
    # Micro moments and a user's own equations may hold further arrays by consumer.
    if not isinstance(data, ChoiceData) or data.micro_moments or data.extended or data.amendments:
        return None
    agents = data.population
    if agents.weights.shape[1] * len(data.panel.table) * (_DYNAMIC if data.dynamic else 1) < _CELLS:
        return None
    if (few := moment_matched(agents)) is None:
        return None
    coarse = copy(data)
    vars(coarse)["population"] = few
    return coarse


def moment_matched(agents: Agents) -> Agents | None:
    """Far fewer agents with the same low moments, if all markets and products have the same."""
    from scipy.optimize import nnls

    weights, traits = agents.weights[0], agents.traits[0]
    by_product = agents.by_product is not None or agents.availability is not None
    if by_product or len(agents.weights) > 1 or weights.min() < 0:
        return None
    traits = traits[:, np.ptp(traits, axis=0) > 0]
    traits = (traits - traits.mean(axis=0)) / traits.std(axis=0)
    count, dimensions = traits.shape
    for degree in _DEGREES:
        if _SAVING * comb(dimensions + degree, degree) <= count:
            terms = combinations_with_replacement([np.ones(count), *traits.T], degree)
            monomials = np.array([np.prod(factors, axis=0) for factors in terms])
            found = nnls(monomials, monomials @ weights)[0]
            return replace(agents, weights=found[None]).some(np.flatnonzero(found))
    return None
