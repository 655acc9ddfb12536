"""The grid of inventory, the nodes of the shock, and the polynomials in inventory."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from equicon.data.memory import require_memory
from equicon.program import Array

#: A type's parameters are γ, the two storage costs, and from here on the size effects. If the
#: shock is estimated, its median and the standard deviation of its log follow them.
SIZE_EFFECTS = 3
# The polynomial is in log(inventory + this).
_LOG_OFFSET = 0.25


@dataclass(frozen=True, eq=False)
class Grid:
    """What the dynamic problem takes as given, and how finely it is approximated."""

    #: The sizes on sale, the largest being 1.
    sizes: Array
    discount: float
    shock_median: float
    shock_sd: float
    capacity: float
    #: The number of steps in the largest size.
    steps: int
    shock_nodes: int
    smoothing: float
    inventory_degree: int

    @cached_property
    def packs(self) -> Array:
        """The number of steps in each size."""
        return np.asarray(np.maximum(np.rint(self.sizes * self.steps), 1).astype(int))

    @cached_property
    def inventory(self) -> Array:
        """The levels at which a week can end."""
        levels = round(self.capacity * self.steps) + 1
        # A week's transition is a dense matrix between the levels.
        require_memory(8 * levels**2, f"{levels:,} levels of inventory", "Reduce 'inventory_steps'")
        return np.arange(levels) / self.steps

    @cached_property
    def initial(self) -> Array:
        """The distribution of inventory before the first visit: even, up to one largest pack."""
        return np.asarray((self.inventory <= 1) / (self.inventory <= 1).sum())

    @cached_property
    def shocks(self) -> tuple[Array, Array]:
        """The weights and values of v."""
        weights, nodes = quantized_normal(self.shock_nodes)
        return weights, self.shock_median * np.exp(self.shock_sd * nodes)

    @cached_property
    def consumption(self) -> Array:
        """c by stock, a single shock and inventory kept. Negative values are not feasible."""
        stock = np.arange(len(self.inventory) + self.steps) / self.steps
        return np.asarray(stock[:, None, None] - self.inventory)

    @cached_property
    def scaled_utility(self) -> Array:
        """γ log(c + v) / τ by stock, shock and inventory kept; −∞ where c would be negative."""
        utility = np.log(np.abs(self.consumption) + self.shocks[1][:, None]) / self.smoothing
        return np.asarray(np.where(self.consumption >= 0, utility, -np.inf))

    @cached_property
    def shock_slopes(self) -> Array:
        """The derivatives of `scaled_utility` in the shock's median and standard deviation."""
        shocks, nodes = self.shocks[1][:, None], quantized_normal(self.shock_nodes)[1][:, None]
        in_log = shocks / (np.abs(self.consumption) + shocks) / self.smoothing
        return np.stack([in_log / self.shock_median, in_log * nodes])

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """A basis that is zero at no inventory, and the least-squares fit of V(i) − V(0) to it."""
        position = np.log1p(self.inventory / _LOG_OFFSET)
        degree = min(self.inventory_degree, len(position) - 1)
        terms = np.polynomial.chebyshev.chebvander(2 * position / position[-1] - 1, degree)
        weights = 1 / (self.inventory + _LOG_OFFSET)
        root = np.sqrt(weights / weights.sum())[:, None]
        left, right = np.linalg.qr(root * (terms - terms[0])[:, 1:])
        left *= np.sign(np.diag(right))
        fit = (left * root).T
        fit[:, 0] -= fit.sum(axis=1)
        return left / root, fit


@cache
def quantized_normal(count: int) -> tuple[Array, Array]:
    """The weights and nodes that are nearest to a normal (Lloyd's rule), with its variance.

    Consumption has a kink in v where it reaches zero. Gauss-Hermite nodes, which reach far into the
    tails, need twice as many points to integrate that as well.
    """
    if count == 1:
        return np.ones(1), np.zeros(1)
    nodes = ndtri((np.arange(count) + 0.5) / count)
    for _ in range(200):
        edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
        weights = np.diff(ndtr(edges))
        nodes = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / weights
    return weights, nodes / np.sqrt(weights @ nodes**2)


def fitting_steps(sizes: Array) -> int:
    """The coarsest grid, of 12 to 32 steps a largest pack, on which every size nearly lies."""
    steps = np.arange(12, 33)[:, None]
    error = np.abs(np.maximum(np.rint(sizes * steps), 1) / (sizes * steps) - 1).max(axis=1)
    return int(steps[np.maximum(error, 0.03).argmin(), 0])
