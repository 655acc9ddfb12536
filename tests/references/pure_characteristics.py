"""Berry and Pakes (2007) by the letter: every pair of products, and consumers one by one."""

from math import erf, inf, log, sqrt

import numpy as np


def lognormal_cdf(alpha, sigma):
    return (
        0.0 if alpha <= 0 else 1.0 if alpha == inf else (1 + erf(log(alpha) / sigma / sqrt(2))) / 2
    )


def shares(delta, prices, tastes, weights, sigma):
    """Equations (15) to (19). `tastes` is by draw and product."""
    prices, result = [0.0, *prices], np.zeros(len(delta))
    for taste, weight in zip(tastes, weights, strict=True):
        quality = [0.0, *(delta + taste)]
        for j in range(1, len(prices)):
            upper, lower = inf, 0.0
            for k in range(len(prices)):
                if prices[k] < prices[j]:
                    upper = min(upper, (quality[j] - quality[k]) / (prices[j] - prices[k]))
                elif prices[k] > prices[j]:
                    lower = max(lower, (quality[k] - quality[j]) / (prices[k] - prices[j]))
                elif quality[k] > quality[j]:
                    upper = -inf
            if upper > lower:
                result[j - 1] += weight * (
                    lognormal_cdf(upper, sigma) - lognormal_cdf(lower, sigma)
                )
    return result


def consumers(delta, prices, tastes, alpha):
    """The shares and the mean money surplus of consumers who each pick their best good."""
    utility = np.column_stack([np.zeros(len(alpha)), delta + tastes - np.outer(alpha, prices)])
    chosen = np.bincount(utility.argmax(axis=1), minlength=len(delta) + 1)
    return chosen[1:] / len(alpha), (utility.max(axis=1) / alpha).mean()
