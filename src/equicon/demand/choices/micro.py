"""Micro moments, with the sampling covariance of Conlon and Gortmaker (2025).

A moment is the model's mean of something over the consumers of all markets who meet a condition,
less the mean in a survey. Every market counts equally.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.purchases import Purchases
from equicon.demand.choices.second_choices import Define, Nesting, nesting_of, pair_means
from equicon.demand.choices.surveys import MicroMoment, Separable
from equicon.econometrics.gmm import Moment
from equicon.program import Array, Expression, Index, Program, System, data

_SHOWN = {
    "second_choice": (
        r"C_{it} = \sum_k c_{ikt}\, x_{kt}",
        "A buyer's expected value of what the survey asks about second choices.",
    ),
    "minor_choice": (
        r"D_{igt} = e^{-M_{igt}} \sum_{k \in g} h(c_{ikt \mid g})\, c_{ikt \mid g}\, x_{kt}",
        "The same among the minor products of a nest.",
    ),
    "micro_sums": (
        r"S_{mt} = \sum_{ij} w_i s_{ijt} v_{mijt}",
        "One market's part of each sum that the survey's means are made of.",
    ),
}


def add_micro_moments(
    program: Program, markets: ChoiceData, purchases: Purchases, weights: Array | None
) -> Moment:
    """Add the model's means as unknowns. `weights` is a root of their weighting matrix."""
    moments = markets.micro_moments
    moment = Index("micro_moment", [each.name for each in moments])
    statistic = Index("micro_statistic", 2 * len(moments))
    functions = [each.given * each.mean for each in moments] + [each.given for each in moments]
    nesting = None
    if markets.nests is not None and any(function.has_second_choice for function in functions):
        nesting = nesting_of(program, markets.nests, purchases)

    def define(name: str, value: Expression) -> Expression:
        return program.define(name, value, latex=_SHOWN[name][0], meaning=_SHOWN[name][1])

    sums = _sums(purchases, nesting, functions, statistic, define)
    scaled = np.diag(1 / markets.micro_sizes)
    total, count = (
        (data(np.kron(half, scaled), (moment, statistic)) * sums).sum(statistic)
        for half in ([1, 0], [0, 1])
    )
    unit = data(markets.micro_units, moment)
    mean = program.unknown("micro_mean", over=moment)
    program.constrain(
        "micro_mean",
        determines=mean,
        equation=mean * count == total / unit,
        update=total / unit / count,
        latex=r"\bar v_m = \sum_{tij} w_i s_{ijt} d_{mijt} v_{mijt} \Big/ "
        r"\sum_{tij} w_i s_{ijt} d_{mijt}",
        meaning="The model's mean of what a survey measured, over those who meet its condition d.",
    )
    program.outputs["micro_means"] = means = mean * unit
    root = np.diag(1 / markets.micro_units) if weights is None else weights
    weighted = Index("weighted_micro_moment", len(moments))
    gaps = (data(root, (weighted, moment)) * (means - data(markets.micro_values, moment))).sum(
        moment
    )

    return Moment("micro_moments", gaps, 1.0, noise=_Noise(moments, purchases, nesting, root))


@dataclass(frozen=True, eq=False)
class _Noise:
    """Gives a root of the covariance of the weighted moments."""

    moments: Sequence[MicroMoment]
    purchases: Purchases
    nesting: Nesting | None
    weights: Array

    def __call__(self, system: System, x: Array) -> Array:
        return np.asarray(self.weights @ _covariance_root(self, system, x))


def sampling_noise(markets: ChoiceData, system: System, x: Array) -> Array:
    """A root of the covariance of the surveyed means, at an equilibrium of the model's program."""
    extra = markets.joint_gmm.extra_moments(system.program)
    (noise,) = (moment.noise for moment in extra if isinstance(moment.noise, _Noise))
    return _covariance_root(noise, system, x)


def _covariance_root(noise: _Noise, system: System, x: Array) -> Array:
    """A matrix whose product with its transpose is the covariance of the surveyed means."""
    moments, means = noise.moments, system.evaluate(system.program.outputs["micro_means"], x)
    errors = [
        each.given * (each.mean + Separable() * -float(mean))
        for each, mean in zip(moments, means, strict=True)
    ]
    pairs = [
        (a, b)
        for a, b in combinations_with_replacement(range(len(moments)), 2)
        if moments[a].survey == moments[b].survey
    ]
    functions = [each.given for each in moments] + [each.sampled for each in moments]
    functions += [errors[a] * errors[b] for a, b in pairs]
    statistic = Index("statistic", len(functions))
    sums = system.evaluate(_sums(noise.purchases, noise.nesting, functions, statistic), x)
    given, sampled, products = np.split(sums, [len(moments), 2 * len(moments)])
    covariance = np.zeros((len(moments),) * 2)
    for (a, b), product in zip(pairs, products, strict=True):
        scale = sampled[a] / (given[a] * given[b] * moments[a].observations)
        covariance[a, b] = covariance[b, a] = product * scale
    sizes = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return np.asarray(sizes[:, None] * (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T))


def _sums(
    purchases: Purchases,
    nesting: Nesting | None,
    functions: Sequence[Separable],
    over: Index,
    define: Define = lambda _, value: value,
) -> Expression:
    """Each function's sum over markets, consumers and choices, weighted by their chances."""
    consumers, product, buyers = purchases.consumers, purchases.product, purchases.buyers
    assert product.within is not None
    terms = [term for function in functions for term in function.terms]
    shapes = (len(product.within), len(consumers.index)), (len(product) + 1,), (len(product) + 1,)
    traits, first, second = (
        _Factors.of(own, shape) for own, shape in zip(zip(*terms, strict=True), shapes, strict=True)
    )
    places: tuple[Array, ...]
    if any(function.has_second_choice for function in functions):
        trait = Index("micro_term", len(terms))
        each = pair_means(purchases, nesting, first.by_term, second.by_term, trait, define)
        weight, places, sets = traits.by_term, (np.arange(len(terms)),), [trait]
    else:
        trait, kind = (
            Index("micro_trait", traits.distinct.shape[-1]),
            Index("micro_choice", first.distinct.shape[-1]),
        )
        inside = (purchases.choice * data(first.distinct[:-1], (product, kind))).sum(product)
        each = buyers * inside + (1 - buyers) * data(first.distinct[-1], kind)
        weight, places, sets = traits.distinct, (traits.which, first.which), [trait, kind]
    weighted = consumers.weight * data(weight, (product.within, consumers.index, trait)) * each
    owner = np.repeat(np.arange(len(functions)), [len(function.terms) for function in functions])
    belongs = np.zeros([len(functions), *map(len, sets)])
    np.add.at(belongs, (owner, *places), traits.sizes * first.sizes * second.sizes)
    # With each market's sum an unknown, the large arrays stay within their markets.
    by_market = define("micro_sums", weighted.sum(consumers.index))
    return (data(belongs, (over, *sets)) * by_market.sum(product.lineage[0])).sum(sets)


class _Factors(NamedTuple):
    """One factor of each term. Many terms have the same one, but for its size.

    The sums become unknowns, whose equations must hold to a tolerance whatever the data's units.
    So each factor is divided by the mean size of its values that are not zero.
    """

    distinct: Array
    #: Each term's position on the last axis of those, and what it was divided by.
    which: Array
    sizes: Array

    @staticmethod
    def of(factors: Sequence[Array], shape: tuple[int, ...]) -> _Factors:
        sizes = np.array([np.abs(f).sum() / np.count_nonzero(f) if f.any() else 1 for f in factors])
        scaled = [factor / size for factor, size in zip(factors, sizes, strict=True)]
        seen: dict[object, int] = {}
        which = np.array([seen.setdefault((f.shape, f.tobytes()), len(seen)) for f in scaled])
        firsts = np.unique(which, return_index=True)[1]
        return _Factors(
            np.stack([np.broadcast_to(scaled[at], shape) for at in firsts], -1), which, sizes
        )

    @property
    def by_term(self) -> Array:
        return np.asarray(self.distinct[..., self.which])
