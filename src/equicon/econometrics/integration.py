"""Rules for integrating over independent standard normals. Each gives weights and nodes."""

from __future__ import annotations

from itertools import count, islice, product
from math import ceil, log
from statistics import NormalDist

import numpy as np

from equicon.errors import InputError
from equicon.program import Array

# With many more, NumPy's weights overflow.
_MOST_NODES = 300


def gauss_hermite(nodes: int, dimensions: int = 1) -> tuple[Array, Array]:
    """The product rule with `nodes` nodes in each dimension."""
    if nodes > _MOST_NODES:
        raise InputError(f"A Gauss-Hermite rule has at most {_MOST_NODES} nodes. Ask for fewer.")
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(product(range(nodes), repeat=dimensions)), int)
    return (weights / weights.sum())[picks].prod(axis=1), points[picks]


def halton(draws: int, dimensions: int, seed: int) -> tuple[Array, Array]:
    """Halton draws with Owen's (2017) random digit permutations.

    SciPy has these too, but importing `scipy.stats` takes longer than most estimations do.
    """
    random = np.random.default_rng(seed)
    primes = (n for n in count(2) if all(n % divisor for divisor in range(2, n)))
    uniform = np.zeros((draws, dimensions))
    for at, base in enumerate(islice(primes, dimensions)):
        rest = np.arange(draws)
        for place in range(1, ceil(36 / log(base))):
            rest, digit = np.divmod(rest, base)
            uniform[:, at] += random.permutation(base)[digit] * float(base) ** -place
    normal = np.vectorize(NormalDist().inv_cdf, otypes=[float])
    return np.full(draws, 1 / draws), normal(np.clip(uniform, 1e-15, 1 - 1e-15))


def importance_sample(nodes: Array, propensity: Array, draws: int) -> tuple[Array, Array]:
    """Resample equally weighted nodes in proportion to their chance of buying.

    A node's weight undoes its chance of being picked, so the weights sum to one only on average.
    The picks are evenly spaced along a path that visits neighbouring nodes together.
    """
    order = _path(nodes, propensity, np.arange(len(nodes)), 0)
    chance = propensity[order] / propensity.sum()
    picks = np.searchsorted(np.cumsum(chance), (np.arange(draws) + 0.5) / draws)
    picks, repeats = np.unique(picks, return_counts=True)
    return repeats / (draws * len(nodes) * chance[picks]), nodes[order[picks]]


def _path(nodes: Array, mass: Array, rows: Array, depth: int) -> Array:
    """The rows, ordered by halving their mass along each dimension in turn."""
    if len(rows) < 2:
        return rows
    rows = rows[np.argsort(nodes[rows, depth % nodes.shape[1]], kind="stable")]
    running = np.cumsum(mass[rows])
    middle = int(np.clip(np.searchsorted(running, running[-1] / 2), 1, len(rows) - 1))
    return np.concatenate(
        [_path(nodes, mass, half, depth + 1) for half in np.split(rows, [middle])]
    )
