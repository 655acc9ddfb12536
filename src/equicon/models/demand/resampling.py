"""Bootstrap samples of market data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from equicon.models.demand.simulation import true_shares

if TYPE_CHECKING:
    from equicon.estimation.fit import Fit
    from equicon.models.demand.products import ProductModel


def resample(model: ProductModel, fit: Fit, random: np.random.Generator) -> ProductModel:
    """A parametric sample: the shares at the estimates, with the sign of each ξ drawn anew."""
    assert fit.rows is not None
    xi = fit.rows["xi"].to_numpy()
    estimates = {str(name): value for name, value in fit.params["estimate"].items()}
    terms = model.linear_terms
    explained = terms.matrix @ [estimates[name] for name in terms.names]
    effects = fit.rows["mean_utility"].to_numpy() - explained - xi
    shares = true_shares(model, estimates, effects + xi * random.choice([-1, 1], len(xi)))
    return model.on_same_data(products=model.panel.table.frame.assign(shares=shares))
