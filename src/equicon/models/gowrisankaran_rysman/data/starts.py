"""Where the search for the price coefficient begins.

An equilibrium exists only in a window. If the price costs too little utility, owners buy again just
for the logit shock, more often than all observed sales allow. If it costs too much, the inclusive
value follows the trend of prices, its slope in (7) passes one, and beliefs explode.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from equicon.data.markets.panel import Panel
from equicon.econometrics.linear import demeaned, scaled_inverse, winsorised
from equicon.program import Array, Parameter

# The most that repeat purchases may be of all sales, at the default start and at its fallback.
_AT_START, _AT_FALLBACK = 0.4, 0.2


def price_coefficient(
    name: str, panel: Panel, price: Array, terms: Array, instruments: Array, owners: Array
) -> Parameter:
    """The price coefficient, with a start and a scale that hold in any units and with outliers.

    Args:
        name: The price term's name.
        panel: The periods and shares.
        price: The price term.
        terms: The linear terms.
        instruments: All instruments.
        owners: The share of households that could replace a good, in each period.
    """
    usual = winsorised(price)
    scale = 1 / max(
        float(usual.std()), abs(float(np.average(usual, weights=panel.shares))) / 4, 1e-12
    )
    weakest, safe = (
        _with_repeat_share(share, panel, price, owners, scale)
        for share in (_AT_START, _AT_FALLBACK)
    )
    # Within a period the model is close to a logit.
    y, x, z = np.log(panel.shares), np.column_stack([usual, terms]), instruments
    sizes = [np.linalg.norm(values, axis=0) for values in (x, z)]
    y, x, z = (demeaned(values, [panel.markets.codes]) for values in (y, x, z))
    fitted = z @ (scaled_inverse(z, sizes[1]) @ x)
    logit = float(scaled_inverse(fitted, sizes[0])[0] @ y)
    start = float(np.clip(logit, weakest - 4 * scale, weakest))
    return Parameter(name, start, scale=scale, safe=min(safe, weakest - scale / 4))


def _repeat_share(coefficient: float, panel: Panel, price: Array, owners: Array) -> float:
    """The repeat purchases of myopic owners who hold what is sold, as a share of all sales."""
    sales = panel.total(panel.shares)
    held = panel.shares / sales[panel.markets.codes]
    replacing = panel.total(held * expit(coefficient * price - np.log(held)))
    return float(owners @ replacing / sales.sum())


def obstacle(name: str, panel: Panel, price: Array, owners: Array, slope: float) -> str:
    """What in the data may have kept a search from converging, or "" if nothing is plain.

    `slope` is the largest slope of (7) where the search ended.
    """
    if (free := int((price <= 0).sum())) and owners.any():
        return (
            f"'{name}' is not positive in {free:,} of {len(price):,} rows of {panel.table.name}, "
            "so buying again costs owners nothing, and they would buy more than was sold. Measure "
            "prices in units in which it is well above zero, or set repurchase = false"
        )
    if slope >= 1:
        return (
            f"The inclusive value trends so steeply that its slope in (7) is {slope:.3g}, and "
            "consumers expect it to grow without limit. Add periods, lower 'discount', or use "
            'process = "perfect-foresight"'
        )
    return ""


def _with_repeat_share(
    share: float, panel: Panel, price: Array, owners: Array, scale: float
) -> float:
    """The weakest price coefficient at which repeat purchases are at most this share of sales."""

    def excess(coefficient: float) -> float:
        return _repeat_share(coefficient, panel, price, owners) - share

    trials = -scale * 2.0 ** np.arange(-1, 8)
    gaps = np.array([excess(trial) for trial in trials])
    first = int(np.argmax(gaps <= 0))
    return float(brentq(excess, *trials[[first, first - 1]]) if first else trials[0])
