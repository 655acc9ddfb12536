"""The consumers and tastes of a model of market shares that has random coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from equicon.data.formulas.changes import slopes
from equicon.data.formulas.design import Design, design
from equicon.data.markets.agents import Agents, read_agents
from equicon.data.memory import require_memory
from equicon.data.tables.table import Ids
from equicon.demand.data import ProductData, typical
from equicon.demand.spec import TasteSpec
from equicon.demand.tastes import Lognormal, Taste
from equicon.econometrics.integration import RULES, halton, rule_size
from equicon.econometrics.linear import demeaned, scaled_inverse
from equicon.errors import InputError, suggest
from equicon.program import Array, Parameter

# Importance sampling picks each draw from this many candidates.
_CANDIDATES = 5
# The least memory for each consumer: in each market, once and for each of her nodes; and with each
# product that is worked on at one time, or that is kept.
_IN_MARKET, _FOR_NODE, _WORKED_ON, _KEPT = 200, 50, 30, 100
#: The keys that say who the consumers are.
CONSUMER_KEYS = ("agents", "demographics", "integration", "draws", "nodes", "seed")


@dataclass(frozen=True, eq=False, repr=False)
class TasteData(ProductData):
    """The data of a model of market shares whose consumers differ."""

    #: Whether the equations take `availability`, and demographics that differ by product.
    takes_pairs: ClassVar[bool] = False
    #: Whether arrays over consumers and products are kept for all markets, whatever their size.
    keeps_all_markets: ClassVar[bool] = False

    spec: TasteSpec
    #: The draws of importance sampling. Until they are picked, the consumers are the candidates.
    importance_draws: Agents | None = None

    @cached_property
    def random_terms(self) -> Design:
        """The terms with random coefficients."""
        return design(self.panel.table, self.spec.random, "random")

    @property
    def dimensions(self) -> int:
        """The number of nodes that each consumer has."""
        return len(self.random_terms.names)

    @cached_property
    def population(self) -> Agents:
        """The consumers."""
        if "agents" in self.tables:
            found = self._with_drawn_nodes(self._agents) if self.draws_nodes else self._agents
            return found if self.dynamic else _by_market(found, self.panel.regions)
        if self.spec.demographics is not None:
            raise InputError("'demographics' needs an 'agents' table that holds them.")
        if not self.dimensions:
            return Agents.everywhere(np.ones(1), np.empty((1, 0)))
        self._check_size()
        if rule := RULES.get(self.spec.integration):
            return Agents.everywhere(*rule(self.spec.nodes, self.dimensions))
        if self.spec.integration == "halton":
            return Agents.everywhere(*halton(self.spec.draws, self.dimensions, self.spec.seed))
        return self.importance_draws or self._candidates

    @cached_property
    def _candidates(self) -> Agents:
        """The draws from which importance sampling picks."""
        count = _CANDIDATES * self.spec.draws
        return Agents.everywhere(*halton(count, self.dimensions, self.spec.seed))

    @cached_property
    def _agents(self) -> Agents:
        """The consumers as the table of agents has them."""
        at_zero = [sigma.start == 0 for sigma in self._sigmas_as_given]
        table, formula = self.tables["agents"], self.spec.demographics
        found = read_agents(table, self.panel, at_zero, formula, availability=self.takes_pairs)
        if found.by_product_names and not self.takes_pairs:
            raise InputError(
                f"'{found.by_product_names[0]}' differs by product, and '{self.spec.key}' takes "
                "only demographics that do not. Leave it out of 'demographics'."
            )
        return found

    @cached_property
    def _sigmas_as_given(self) -> list[Parameter]:
        names = (f"sigma[{term}]" for term in self.random_terms.names)
        return [self.settings.apply(Parameter(name, 1.0)) for name in names]

    @cached_property
    def _dispersed(self) -> list[bool]:
        """Which terms have a sigma that is not fixed at zero."""
        return [not (sigma.fixed and sigma.start == 0) for sigma in self._sigmas_as_given]

    @property
    def draws_nodes(self) -> bool:
        """Whether the consumers need nodes, and no table has them."""
        if "agents" not in self.tables:
            return self.dimensions > 0
        return any(self._dispersed) and not any(self._agents.has_nodes)

    def _with_drawn_nodes(self, agents: Agents) -> Agents:
        """Agents that have no nodes, each at all nodes of a rule or at a share of the draws."""
        spec, dimensions, rule = self.spec, sum(self._dispersed), RULES.get(self.spec.integration)
        self._check_size(agents.weights.shape[1] if rule else 1)

        def copies(count: int) -> tuple[Array, Array]:
            if rule:
                weights, drawn = rule(spec.nodes, dimensions)
            else:
                weights = np.full(each := ceil(spec.draws / count), 1 / each)
                drawn = halton(each * count, dimensions, spec.seed)[1].reshape(count, each, -1)
                # In their own order the draws would follow any cycle in the rows of the table.
                drawn = np.random.default_rng(spec.seed).permutation(drawn)
            nodes = np.zeros((count, len(weights), self.dimensions))
            nodes[..., self._dispersed] = drawn
            return weights, nodes

        regions = self.panel.regions.codes[self.panel.markets.codes]
        return replace(agents.split(copies, regions), has_nodes=tuple(self._dispersed))

    @cached_property
    def tastes(self) -> list[Taste]:
        """Every sigma, and every pi that is named or, if `[start]` names none, all of them."""
        terms, settings, agents = self.random_terms.names, self.settings, self.population
        names = (*agents.demographic_names, *agents.by_product_names)
        traits = [*np.moveaxis(agents.demographics, -1, 0)]
        traits += [] if agents.by_product is None else [*np.moveaxis(agents.by_product, -1, 0)]
        has_nodes = agents.has_nodes or (True,) * len(terms)
        sigmas, pis = [], []
        for at, term in enumerate(terms):
            lognormal = self.lognormals.get(at)
            scale = self._log_scale(at) if lognormal else self._taste_scale(at)
            for other in range(at if self.spec.correlated else 0):
                default = Parameter(f"sigma[{term}, {terms[other]}]", 0.0, scale=scale, safe=0.0)
                if has_nodes[other] and self._dispersed[other] and self._dispersed[at]:
                    sigmas.append(Taste(settings.apply(default), at, other, lognormal))
            start = self._default_sigma * scale
            sigma = settings.apply(Parameter(f"sigma[{term}]", start, scale=scale, safe=start / 2))
            sigma = sigma if has_nodes[at] else replace(sigma, fixed=True)
            sigmas.append(Taste(sigma, at, at, lognormal))
            for trait, (name, values) in enumerate(zip(names, traits, strict=True), len(terms)):
                default = Parameter(
                    f"pi[{term}, {name}]", 0.0, scale=scale / typical(values), safe=0.0
                )
                pis.append(Taste(settings.apply(default), at, trait, lognormal))
        if any(settings.has_start(taste.parameter.name) for taste in pis):
            named = (settings.has_start, settings.restricts)
            pis = [taste for taste in pis if any(test(taste.parameter.name) for test in named)]
        return sigmas + pis

    @cached_property
    def lognormals(self) -> dict[int, Lognormal]:
        """The lognormal coefficients, by the position of their terms in `random`."""
        terms, found = self.random_terms, {}
        for at, priced in enumerate(self.involves_price(terms)):
            if (name := terms.names[at]) in self._lognormal_names:
                start, scale = float(np.log(self._lognormal_size(at))), 2 * self._log_scale(at)
                # Demand has an equilibrium more surely if price matters more.
                mu = Parameter(f"mu[{name}]", start, scale=scale, safe=start + scale * priced)
                found[at] = Lognormal(self.settings.apply(mu), self._lognormal_sign(at))
        return found

    @cached_property
    def _lognormal_names(self) -> tuple[str, ...]:
        # Unlike in other formulas, a constant is there only if it is written.
        names = design(self.panel.table, f"0 + {self.spec.lognormal or 0}", "lognormal").names
        for name in set(names) - set(self.random_terms.names):
            raise InputError(
                f"'lognormal' names '{name}', which is no term of 'random'. "
                f"{suggest(name, self.random_terms.names)} Add it there."
            )
        return names

    def weights(self, params: Mapping[str, float]) -> Array:
        """The consumers' weights at some parameters, by group of agents and consumer."""
        return self.population.weights

    def normal(self, terms: Design) -> Design:
        """The terms whose coefficients are not lognormal, and so have a linear part."""
        return terms.select(name not in self._lognormal_names for name in terms.names)

    @cached_property
    def linear_terms(self) -> Design:
        return self.normal(super().linear_terms)

    @property
    def included_instruments(self) -> Design:
        listed = super()._characteristics.without_constant()
        lognormal = listed.select(name in self._lognormal_names for name in listed.names)
        return super().included_instruments + lognormal

    @property
    def _all_terms(self) -> Design:
        return super()._all_terms + self.random_terms

    def _lognormal_size(self, term: int) -> float:
        """The default start of a lognormal coefficient's median, without its sign."""
        scale, name = self._taste_scale(term), self.random_terms.names[term]
        size = self._lognormal_sign(term) * self.logit_coefficient(name)
        return float(np.clip(size, scale / 4, 8 * scale))

    def _lognormal_sign(self, term: int) -> float:
        """The sign of a lognormal coefficient: positive, unless its term rises with the price."""
        terms, table = self.random_terms, self.panel.table
        rise = sum(
            slopes(terms, table, price).matrix[:, term].sum() for price in self.price_columns
        )
        return -1.0 if self.involves_price(terms)[term] and rise >= 0 else 1.0

    def _log_scale(self, term: int) -> float:
        """The change in the log of a lognormal coefficient that moves utilities by about one."""
        return min(self._taste_scale(term) / self._lognormal_size(term), 0.5)

    def logit_coefficient(self, name: str) -> float:
        """A term's coefficient in a plain logit, by two-stage least squares."""
        random = self.random_terms
        terms = self.linear_terms + random.select(n in self._lognormal_names for n in random.names)
        y, x, z = (
            demeaned(values, self.effects)
            for values in (self.panel.logit_utility, terms.matrix, self.instruments.matrix)
        )
        return float((scaled_inverse(z @ (scaled_inverse(z) @ x)) @ y)[terms.names.index(name)])

    @property
    def start_offset(self) -> Array:
        """How far a plain logit's mean utilities lie above the model's, at the start."""
        return np.asarray(self.random_terms.matrix @ self._start_medians)

    @property
    def _start_medians(self) -> Array:
        """For each term of `random`, the median at the start if its coefficient is lognormal."""
        medians = np.zeros(self.dimensions)
        for at, (mu, sign) in self.lognormals.items():
            medians[at] = sign * np.exp(mu.start)
        return medians

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        means = (lognormal.mu for lognormal in self.lognormals.values())
        return [*means, *(taste.parameter for taste in self.tastes)]

    def check(self) -> None:
        if self.spec.correlated and self.dimensions < 2:
            raise InputError("correlated = true needs two or more terms in 'random'.")
        if any(t.lognormal and t.trait >= self.population.traits.shape[-1] for t in self.tastes):
            raise InputError(
                "A lognormal coefficient cannot depend on a demographic that differs by product. "
                "Name in [start] the elements of pi that you want, and leave that one out."
            )
        super().check()

    @property
    def warnings(self) -> list[str]:
        is_weighted = self.spec.integration == "importance"
        return [*super().warnings, *([] if is_weighted else self.population.warnings)]

    @property
    def idle_keys(self) -> dict[str, str]:
        spec, agents = self.spec, self.tables.get("agents")
        rule = f'integration is "{spec.integration}"'
        if not self.dimensions:
            idle = dict.fromkeys(CONSUMER_KEYS, "'random' has no terms")
        elif agents is not None and not self.has_own_draws and not agents.frame.attrs.get("drawn"):
            keys = ["integration", "draws", "nodes", "seed"]
            idle = dict.fromkeys(keys, "the consumers are those of 'agents'")
        elif spec.integration in ("halton", "importance"):
            idle = {"nodes": f"{rule}, which takes 'draws'"}
        else:
            idle = dict.fromkeys(["draws", "seed"], f"{rule}, which takes 'nodes'")
        if agents is not None and self.draws_nodes and spec.integration == "importance":
            idle["integration"] = "agents without nodes get Halton draws"
        return super().idle_keys | idle

    def arguments(self) -> dict[str, Any]:
        # Importance draws depend on the start and the equations, and must not change with them.
        if (draws := self.importance_draws) is None:
            return super().arguments()
        return super().arguments() | {"agents": agents_table(draws.weights[0], draws.nodes[0])}

    @property
    def agents_are_draws(self) -> bool:
        """Where the draws are our own, whether a table of agents can hold nothing but them."""
        return not (self.draws_nodes or self.spec.demographics)

    def with_nodes(self, **keys: Any) -> Self:
        """The same data with the nodes or draws that some keys give, in place of our own."""
        tables = dict(self.tables)
        if self.agents_are_draws:
            tables.pop("agents", None)
        spec = replace(self.spec, agents=None, **keys)
        other = replace(self, spec=spec, tables=tables, importance_draws=None)
        # The products and their regressions, which take long if they are wide, are the same.
        for name in ("panel", "linear_terms", "_instruments", "gmm", "joint_gmm"):
            vars(other)[name] = getattr(self, name)
        return other

    @property
    def has_own_draws(self) -> bool:
        """Whether the nodes are Equicon's, which stand for a symmetric distribution."""
        if "agents" not in self.tables or self.draws_nodes:
            return True
        # Importance draws are kept as a table of agents, in a saved run too.
        is_sampled = self.spec.integration == "importance" and self.dimensions > 0
        return is_sampled and bool(np.isin(self._agents.nodes, self._candidates.nodes).all())

    #: The default start of a sigma, in units of its scale.
    _default_sigma: ClassVar[float] = 0.5

    def _taste_scale(self, term: int) -> float:
        """The sigma of a term of `random` that spreads utilities by about one."""
        return 1 / typical(self.random_terms.matrix[:, term])

    @property
    def _characteristics(self) -> Design:
        linear, terms = super()._characteristics, self.random_terms
        return linear | terms.select(not endogenous for endogenous in self.is_endogenous(terms))

    def mirrored_with(self, taste: Taste) -> list[Parameter]:
        """The other parameters that multiply a sigma's nodes, and so change sign with it."""
        column = (t.parameter for t in self.tastes if t.trait == taste.trait and t is not taste)
        return [parameter for parameter in column if parameter.start or not parameter.fixed]

    def _check_size(self, agents: int = 1) -> None:
        """Refuse too many consumers before their nodes are made."""
        if self.spec.integration in RULES:
            count = rule_size(self.spec.integration, self.spec.nodes, self.dimensions)
            sparse = self.spec.integration == "sparse-grid"
            size = f"{count:,} nodes" if sparse else f"{self.spec.nodes}^{self.dimensions} nodes"
            remedy = "Reduce 'nodes' or the terms of 'random', use integration = \"halton\""
        else:
            count = self.spec.draws * (_CANDIDATES if self.spec.integration == "importance" else 1)
            size, remedy = f"{self.spec.draws:,} draws", "Reduce 'draws'"
        rows = np.bincount(self.panel.markets.codes)
        pairs = _KEPT * rows.sum() if self.keeps_all_markets else _WORKED_ON * rows.max()
        in_markets = (len(rows) + 1) * (_IN_MARKET + _FOR_NODE * self.dimensions)
        needed = count * agents * (in_markets + int(pairs))
        require_memory(needed, f"{size} for each of {rows.sum():,} products", remedy)


def taste_deviations(data: TasteData, params: Mapping[str, float]) -> Array:
    """Coefficients less their linear parts, by group of agents, consumer and term of `random`.

    A lognormal coefficient has no linear part.
    """
    traits = data.population.traits
    deviations = np.zeros((*traits.shape[:2], data.dimensions))
    for taste in data.tastes:
        if taste.trait < traits.shape[-1]:
            deviations[..., taste.term] += params[taste.parameter.name] * traits[..., taste.trait]
    for term, (mu, sign) in data.lognormals.items():
        deviations[..., term] = sign * np.exp(params[mu.name] + deviations[..., term])
    return deviations


def product_deviations(data: TasteData, params: Mapping[str, float]) -> Array | None:
    """What demographics that differ by product add to those: by row, consumer and term."""
    if (traits := data.population.by_product) is None:
        return None
    pi = np.zeros((traits.shape[-1], data.dimensions))
    for taste in data.tastes:
        if (at := taste.trait - data.population.traits.shape[-1]) >= 0:
            pi[at, taste.term] = params[taste.parameter.name]
    return np.asarray(traits @ pi)


def agents_table(weights: Array, nodes: Array) -> pd.DataFrame:
    """Weights and nodes as a table of agents."""
    frame = pd.DataFrame({"weights": weights} | {f"nodes{k}": v for k, v in enumerate(nodes.T)})
    frame.attrs["drawn"] = True
    return frame


def _by_market(agents: Agents, regions: Ids) -> Agents:
    if len(agents.weights) == 1:
        return agents
    arrays = (a[regions.codes] for a in (agents.weights, agents.nodes, agents.demographics))
    weights, nodes, demographics = arrays
    return replace(agents, weights=weights, nodes=nodes, demographics=demographics)
