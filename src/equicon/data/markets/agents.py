"""Consumer types: their nodes, demographics and weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from equicon.data.formulas.design import plain_columns
from equicon.data.markets.pairs import Pairs
from equicon.data.markets.panel import Panel
from equicon.data.tables.table import Ids, Table
from equicon.data.values.identifiers import positions, rows_by_group
from equicon.errors import InputError, first_few

# With fewer distinct values, nodes may be types of the user's own making.
_MANY_DRAWS = 10


@dataclass(frozen=True)
class Agents:
    """Arrays by region and consumer. One region stands for all where the agents are the same.

    A region with fewer agents than another is filled up with copies that have no weight.
    """

    weights: NDArray[np.float64]
    nodes: NDArray[np.float64]
    demographics: NDArray[np.float64]
    demographic_names: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)
    #: From a table, whether each term has nodes. Those of a term without are zeros.
    has_nodes: tuple[bool, ...] = ()
    #: The demographics that differ by product: by row of the products, consumer and trait.
    by_product: NDArray[np.float64] | None = None
    by_product_names: tuple[str, ...] = ()
    #: What multiplies the exponential of utility, by row of the products and consumer.
    availability: NDArray[np.float64] | None = None

    @staticmethod
    def everywhere(weights: NDArray[np.float64], nodes: NDArray[np.float64]) -> Agents:
        """The same agents in every region, with no demographics."""
        return Agents(weights[None], nodes[None], np.empty((1, len(weights), 0)))

    @property
    def traits(self) -> NDArray[np.float64]:
        """The nodes followed by the demographics."""
        return np.dstack([self.nodes, self.demographics])

    def split(
        self, copies: Callable[[int], tuple[NDArray[Any], NDArray[Any]]], regions: NDArray[np.intp]
    ) -> Agents:
        """Each agent as several.

        Args:
            copies: For a region's number of agents, the copies' shares of an agent's weight, and
                their nodes by agent and copy.
            regions: The region of each row of the products.
        """
        counts = [int(np.flatnonzero(own)[-1]) + 1 for own in self.weights]
        made = {count: copies(count) for count in set(counts)}
        size = max(count * len(shares) for count, (shares, _) in made.items())
        places, picks, weights, nodes = np.arange(size), [], [], []
        for own, count in zip(self.weights, counts, strict=True):
            shares, drawn = made[count]
            agent, copy = np.divmod(places % (count * len(shares)), len(shares))
            picks.append(agent)
            weights.append(own[agent] * shares[copy] * (places < count * len(shares)))
            nodes.append(drawn[agent, copy])
        by_region = np.array(picks)
        by_row = by_region[regions if len(counts) > 1 else 0 * regions]

        def taken(values: NDArray[np.float64] | None, agents: NDArray[np.intp]) -> Any:
            return None if values is None else values[np.arange(len(agents))[:, None], agents]

        return replace(
            self,
            weights=np.array(weights),
            nodes=np.array(nodes),
            demographics=taken(self.demographics, by_region),
            by_product=taken(self.by_product, by_row),
            availability=taken(self.availability, by_row),
        )

    def some(self, consumers: slice | NDArray[np.intp]) -> Agents:
        """Some of the consumers of each region, with the weights that they had."""
        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        kept: dict[str, Any] = {name: values[:, consumers] for name, values in arrays.items()}
        return replace(self, **kept)

    def is_symmetric(self, dimension: int) -> bool:
        """Whether changing the sign of one dimension of the nodes gives the same agents."""
        rows = np.dstack([self.nodes, self.demographics, self.weights]).round(10)
        rows[self.weights == 0] = 0.0
        mirrored = rows.copy()
        mirrored[..., dimension] *= -1
        return all(
            np.array_equal(a[np.lexsort(a.T)], b[np.lexsort(b.T)])
            for a, b in zip(rows, mirrored, strict=True)
        )


def read_agents(
    table: Table,
    panel: Panel,
    at_zero: Sequence[bool],
    demographics: str | None,
    *,
    availability: bool = True,
) -> Agents:
    """A table of agents, as PyBLP defines it.

    Args:
        table: One row for each agent.
        panel: The products, and their markets.
        at_zero: For each term of `random`, whether its sigma is fixed or started at zero.
        demographics: The formula of the agents' traits.
        availability: Whether to read the columns `availability0…`.
    """
    has_nodes = _terms_with_nodes(table, at_zero)
    nodes = np.zeros((len(table), len(at_zero)))
    names = table.numbered("nodes")[: sum(has_nodes)]
    nodes[:, list(has_nodes)] = plain_columns(table, names).matrix
    groups = _rows_by_region(table, panel.regions)
    counts = np.array([len(rows) for rows in groups])
    rows = np.array([np.resize(rows, counts.max()) for rows in groups])
    given = table.numbers("weights") if table.has("weights") else None
    weights = 1 / counts[:, None] if given is None else given[rows]
    weights = weights * (np.arange(counts.max()) < counts[:, None])
    totals, warnings = weights.sum(axis=1), []
    if totals.min() <= 0:
        raise InputError(f"{table.name}: 'weights' must have a positive sum in every market.")
    if given is not None and (given < 0).any():
        warnings.append(
            f"{table.name}: 'weights' is negative in {table.rows(given < 0)}, which is right only "
            "for a sparse grid."
        )
    if (off := np.abs(totals - 1)).max() > 1e-6:
        warnings.append(
            f"{table.name}: the weights sum to {totals[off.argmax()]:.6g}, not to one. They are "
            "used as they are, which is right for importance weights; otherwise rescale them."
        )
    if unused := len(table) - counts.sum():
        warnings.append(f"{table.name}: {unused} agents are of markets that have no products.")
    warnings += _odd_nodes(table, names, nodes[:, list(has_nodes)])
    pairs = Pairs(table, panel, rows)
    common, specific = pairs.traits(demographics or "0")
    return Agents(
        weights,
        nodes[rows],
        *common,
        warnings,
        has_nodes,
        *specific,
        availability=pairs.availability() if availability else None,
    )


def _odd_nodes(table: Table, names: Sequence[str], nodes: NDArray[np.float64]) -> Iterator[str]:
    """Warnings of draws that were not made normal, or that serve for two tastes."""
    for at, (name, values) in enumerate(zip(names, nodes.T, strict=True)):
        if len(np.unique(values)) < _MANY_DRAWS:
            continue
        if values.min() >= 0 and values.max() <= 1:
            yield (
                f"{table.name}: '{name}' lies between 0 and 1, so that taste is not normal. If "
                "these are uniform draws, apply the inverse normal distribution function to them."
            )
        for other in range(at):
            if np.array_equal(np.abs(values), np.abs(nodes[:, other])):
                yield (
                    f"{table.name}: '{name}' repeats '{names[other]}', so those two tastes are "
                    "perfectly correlated. Draw each column by itself."
                )


def _terms_with_nodes(table: Table, at_zero: Sequence[bool]) -> tuple[bool, ...]:
    """Each term has a column of nodes or, if there are too few, each whose sigma is not zero."""
    names = table.numbered("nodes")
    if names != ["nodes"]:
        for at in range(min(len(names), len(at_zero))):
            table.column(f"nodes{at}")
    if not names or len(names) >= len(at_zero):
        return (bool(names),) * len(at_zero)
    if len(names) < at_zero.count(False):
        raise InputError(
            f"{table.name} has no column 'nodes{len(names)}', and 'random' has {len(at_zero)} "
            "terms, counting a constant unless it begins with 0 +. Add the column, or name each "
            'term that has no nodes under [fixed], as in "sigma[prices]" = 0.'
        )
    return tuple(not zero for zero in at_zero)


def _rows_by_region(table: Table, regions: Ids) -> list[NDArray[np.intp]]:
    if table.has("period_ids") and len(table.ids("period_ids").labels) > 1:
        raise InputError(
            f"{table.name} has several 'period_ids', but agents differ only by 'market_ids'. Keep "
            "one period's agents, or in a static model give each period its own 'market_ids'."
        )
    if not table.has("market_ids"):
        return [np.arange(len(table))]
    own = table.ids("market_ids")
    parts = rows_by_group(own.codes)
    found = positions(regions.labels, own.labels)
    if regions.labels == ["all"] and found[0] < 0:
        if len(parts) == 1:
            return parts
        raise InputError(
            f"{table.name} has several 'market_ids', but the products have none. Give the "
            "products that column too, or keep one set of agents and leave it out."
        )
    if lacking := [regions.labels[at] for at in np.flatnonzero(found < 0)]:
        raise InputError(
            f"{table.name}: 'market_ids' has no agents for market {first_few(lacking)}. "
            "Add them, or leave the column out to use the same agents everywhere."
        )
    return [parts[at] for at in found]
