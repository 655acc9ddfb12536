"""What rules out Carranza's model on some data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from equicon.errors import InputError, suggest
from equicon.models.carranza.supply import line_names

if TYPE_CHECKING:
    from equicon.models.carranza.model import Carranza


def check_demand(model: Carranza) -> None:
    """Raise if the market runs out of buyers, is too short, or has no positive markup."""
    panel = model.panel
    if (model.hazard >= 1).any():
        period = panel.markets.labels[int((model.hazard >= 1).argmax())]
        raise InputError(
            f"{panel.table.name}: cumulative sales exceed the market in period {period}. In this "
            "model each household buys once, so nobody is left to buy. Keep the earlier periods, "
            "raise 'market_size', or use a model with replacement: 'melnikov' or "
            "'gowrisankaran-rysman'."
        )
    if model.specification == "I" and model.demographics is not None:
        raise InputError("Specification I has identical consumers. Leave 'demographics' out.")
    if model.price_coefficient == "pricing" and model.pricing.markup <= 0:
        raise InputError(
            f"The pricing equation gives a markup of {model.pricing.markup:.4g}, which is not "
            "positive. Change 'costs', or estimate the price coefficient by instruments."
        )
    free = [p.name for p in model.reservation_parameters if not p.fixed]
    if free and (periods := len(model.hazard)) <= len(free):
        raise InputError(
            f"{panel.table.name} has {periods} periods, too few to estimate {', '.join(free)} and "
            f"the level of utility from total sales: that takes at least {len(free) + 1}. Add "
            "periods, or choose a specification with fewer parameters."
        )


def check_supply(model: Carranza) -> None:
    """Raise if the supply side cannot be estimated, whatever demand turns out to be."""
    panel, quality = model.panel, str(model.quality)
    for key, terms in (("linear", model.linear_terms), ("costs", model.cost_terms)):
        if quality not in terms.names:
            raise InputError(
                f"quality = \"{quality}\" must be a term of '{key}'. "
                f"{suggest(quality, terms.names)}"
            )
        own = terms.uses[terms.names.index(quality)]
        for name, used in zip(terms.names, terms.uses, strict=True):
            if name != quality and used & own:
                raise InputError(f"Utility and cost must be linear in '{quality}'. Drop '{name}'.")
    if not 0 < model.discount <= 1:
        raise InputError(f"'discount' is {model.discount}, but must lie in (0, 1].")
    if len(panel.regions.labels) > 1:
        raise InputError(
            f"{panel.table.name} has several 'market_ids', but the supply side is for one market. "
            "Add the regions up, or leave 'quality' out."
        )
    panel.table.column("market_size")
    for name in line_names(model.cost_terms.names):
        if model.given_settings.restricts(name):
            raise InputError(f"'{name}' comes from a regression: it cannot be fixed or bounded.")
    if (periods := len(model.hazard)) < (needed := max(model.seasons + 2, 4)):
        raise InputError(
            f"{panel.table.name} has {periods} periods, too few for the trends and the "
            f"{model.seasons} seasons of the introduction costs: that takes at least {needed}. "
            "Add periods, or lower 'seasons'."
        )
    if np.ptp(model.record.quality) == 0:
        raise InputError(f"All new products have the same '{quality}'. Choose another 'quality'.")
