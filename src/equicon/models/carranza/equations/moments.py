"""The moments in which the model has to match the new products in the data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from equicon.models.carranza.data.costs import Line
from equicon.models.carranza.data.entrants import Entrants
from equicon.models.carranza.equations.entry import expected_entry
from equicon.models.carranza.equations.industry import Industry
from equicon.program import Array


class Moments:
    """Each period's sums over new products of some functions f of their firm and quality.

    They are 1, which counts them (37), the exponential of mean utility, which is the sum inside
    (38), the quality, its square, and the firm's brand utility; for the test (40), also the firm's
    share and its square. They are transformed to be uncorrelated and of equal size.
    """

    def __init__(
        self, industry: Industry, entrants: Entrants, *, with_shares: bool = False
    ) -> None:
        self.industry, self.entrants = industry, entrants
        periods = len(entrants.periods)
        #: The trend in the quality of new products.
        self.centre = Line.fit(entrants.period, entrants.quality, entrants.weight)(
            np.arange(periods)
        )
        level = industry.utility[0][:, 1:]
        brand = level - level.mean(axis=0)
        of_firm = [np.ones_like(brand), brand, *[entrants.shares, entrants.shares**2] * with_shares]
        self.size = len(of_firm) + 3
        #: The moments' coefficients on 1, x, x² and exp(x): by part, firm, period and moment.
        self.loadings = np.zeros((4, *brand.shape, self.size))
        self.loadings[0, ..., 3:] = np.stack(of_firm, axis=-1)
        for part, coefficient in enumerate((1.0, 1.0, np.exp(brand))):
            self.loadings[part + 1, ..., part] = coefficient

        # Only a function that the others span is left out, whatever the unit of quality.
        seen = self._of_introductions() * (entrants.weight[:, None] / periods) ** 0.5
        norms = np.linalg.norm(seen, axis=0)
        norms[norms == 0] = 1.0
        _, sizes, axes = np.linalg.svd(seen / norms, full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        self.loadings = self.loadings / norms @ (axes[kept].T / sizes[kept] @ axes[kept])
        self.observed = np.zeros((periods, self.size))
        np.add.at(
            self.observed, entrants.period, entrants.weight[:, None] * self._of_introductions()
        )

    def errors(self, p: Mapping[str, float]) -> Array:
        """Predicted less observed moments, by period and moment."""
        quality, chance = expected_entry(self.industry, p)
        predicted = np.einsum("bt,btn,btnm->tm", self.entrants.attempts, chance, self._at(quality))
        return np.asarray(predicted - self.observed)

    def covariance(self, quality: Array, chance: Array) -> Array:
        """The covariance of each period's moments. Attempts are independent."""
        values, attempts = self._at(quality), self.entrants.attempts
        mean = np.einsum("btn,btnm->btm", chance, values)
        square = np.einsum("bt,btn,btnm,btnk->tmk", attempts, chance, values, values)
        return np.asarray(square - np.einsum("bt,btm,btk->tmk", attempts, mean, mean))

    def _parts(self, quality: Array, period: Array) -> Array:
        gap, slope = quality - self.centre[period], self.industry.utility[1][1:][period]
        return np.array([np.ones_like(gap), gap, gap**2, np.exp(slope * gap)])

    def _at(self, quality: Array) -> Array:
        parts = self._parts(quality, np.arange(len(self.centre))[:, None])
        return np.asarray(np.einsum("pbtn,pbtm->btnm", parts, self.loadings))

    def _of_introductions(self) -> Array:
        entrants = self.entrants
        parts = self._parts(entrants.quality, entrants.period)
        return np.asarray(
            np.einsum("pj,pjm->jm", parts, self.loadings[:, entrants.firm, entrants.period])
        )
