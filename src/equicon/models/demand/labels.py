"""Labels for tables that have one row for each period."""

from __future__ import annotations

from typing import Any

import pandas as pd

from equicon.data.panel import Panel


def period_index(panel: Panel) -> pd.Index[Any]:
    """The periods, within their regions if the data have several."""
    labels = panel.markets.labels
    index: pd.Index[Any] = pd.Index(labels)
    return index.set_names(["market_ids", "period_ids"][-index.nlevels :])
