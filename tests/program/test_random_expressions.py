"""The chain rule on random expressions, over plain, nested and aliased index sets."""

from math import prod

import numpy as np
import pytest
from support import assert_derivatives_match_finite_differences

from equicon.program import (
    Index,
    Parameter,
    Program,
    System,
    data,
    factored,
    full,
    graph,
    logaddexp,
    logsumexp,
    polynomials,
    tanh,
)
from equicon.program.low_rank import Pair, sum_of_pairs
from equicon.program.tensor import Axis, Tensor
from equicon.solvers import Equilibrium
from equicon.solvers.linear.jacobian import Linearization


def random_program(random):
    program, market, consumer = Program(), Index("market", 3), Index("consumer", 2)
    other, node = consumer.alias("other"), Index("node", 4)
    product = Index("product", 6, within=market, groups=[2, 0, 0, 1, 0, 2])
    shapes = [(), (market,), (consumer,), (market, consumer), (product,), (product, consumer)]
    theta = program.parameter(Parameter("theta", 0.4))

    def numbers(over):
        return data(random.uniform(0.5, 1.5, [len(index) for index in over]), over)

    leaves = [theta, *(program.define(f"y{k}", theta * numbers(o)) for k, o in enumerate(shapes))]

    def pick(options):
        return options[random.integers(len(options))]

    def grow(depth):
        if not depth:
            return pick([*leaves, numbers(pick(shapes))])
        a, b, index = (
            grow(depth - 1),
            grow(random.integers(depth)),
            pick([market, consumer, product]),
        )
        spread = a + full(0.0, index)
        over_consumers = leaves[4].at(consumer, other) * numbers((consumer, other))
        tastes = leaves[3] * numbers((consumer, node))
        return pick(
            [
                lambda: a + b,
                lambda: a * b,
                lambda: a + leaves[2] * leaves[3] + tanh(leaves[3]) * leaves[5] + b,
                lambda: a + (tastes * numbers((product, node))).sum(node) + leaves[5],
                lambda: (a - b) ** 2 / 4,
                lambda: tanh(a),
                lambda: logaddexp(a, b),
                lambda: (spread * b).mean(index),
                lambda: logsumexp(spread, index),
                lambda: a * over_consumers.sum(other),
                lambda: a + leaves[4].previous(market) * b,
                lambda: (polynomials(tanh(a), np.eye(4), node) * numbers((node,))).sum(node),
            ]
        )()

    program.minimize((program.define("z", grow(3) * theta) * grow(2)).mean())
    return program


@pytest.mark.parametrize("factors_from", [0, 10**9], ids=["factored", "multiplied out"])
def test_derivatives_match_finite_differences(factors_from, monkeypatch):
    monkeypatch.setattr(factored, "_SMALL", factors_from)
    monkeypatch.setattr(factored, "_LARGE", factors_from)
    monkeypatch.setattr(factored, "_SHARED", factors_from)
    monkeypatch.setattr(factored, "_SHARING", 2)
    monkeypatch.setattr(graph, "_LOW_RANK", factors_from)
    monkeypatch.setattr(factored, "_order", factored._order.__wrapped__)
    for seed in range(25):
        assert_derivatives_match_finite_differences(
            random_program(np.random.default_rng(seed)), seed
        )


@pytest.mark.parametrize("seed", range(10))
def test_the_hessian_is_the_same_in_pieces_and_along_one_direction_or_all(seed, monkeypatch):
    monkeypatch.setattr(graph, "_LOW_RANK", 0)
    system = System(random_program(random := np.random.default_rng(seed)))
    equilibrium, found = Equilibrium(system), []
    point, moves = equilibrium.solve(system.start()), random.standard_normal((3, system.size))
    for at_once in (0, 1, 3):
        monkeypatch.setattr(Linearization, "_at_once", lambda self, count, n=at_once: n)
        linear = equilibrium.linearize(system.point(point.x))
        found.append(linear.reduced_hessian(moves[0], moves, 1e-12))
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], atol=1e-10 * np.abs(found[0]).max())


@pytest.mark.parametrize("seed", range(20))
def test_a_sum_of_products_is_the_same_however_its_terms_are_merged(seed, monkeypatch):
    for name in ("_SMALL", "_LARGE"):
        monkeypatch.setattr(factored, name, 0)
    monkeypatch.setattr(factored, "_order", factored._order.__wrapped__)
    random, axes = np.random.default_rng(seed), (Axis(1, 0, 2), Axis(2, 0, 20), Axis(3, 0, 30))

    def tensor(*positions):
        own = tuple(axes[at] for at in positions)
        return Tensor(random.standard_normal([axis.size for axis in own]), own)

    large = [[], [tensor(0, 1, 2)], [tensor(0, 1, 2)]]
    small = [(), (0,), (1,), (2,), (0, 1), (0, 2)]
    terms = [
        (*large[random.integers(3)], *(tensor(*small[at]) for at in random.integers(6, size=2)))
        for _ in range(9)
    ]
    whole = sum(prod(factor.expanded(axes) for factor in term) for term in terms)
    np.testing.assert_allclose(factored.Factored(*terms).tensor.expanded(axes), whole, atol=1e-12)
    found = factored.Factored(*terms).dot(factored.Factored((weights := tensor(0, 2),)), axes[2:])
    wanted = (whole * weights.aligned(axes)).sum(axis=2)
    np.testing.assert_allclose(found.expanded(axes[:2]), wanted, atol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_stacked_products_add_up_to_the_products_one_by_one(seed):
    random, axes = np.random.default_rng(seed), (Axis(1, 0, 3), Axis(3, 0, 40), Axis(5, 0, 50))
    summed = [(), (Axis(2, 0, 2),), (Axis(4, 0, 3), Axis(6, 0, 2))]

    def tensor(positions, over):
        own = tuple(sorted([*(axes[at] for at in positions), *over]))
        return Tensor(random.standard_normal([axis.size for axis in own]), own)

    shapes = [(), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2)]
    pairs, wanted = [], 0.0
    for _ in range(5):
        over = summed[random.integers(3)]
        left, right = (tensor(shapes[at], over) for at in random.integers(7, size=2))
        pairs.append(Pair(left, right, over))
        both = tuple(sorted(axes + over))
        wanted += (left.expanded(both) * right.expanded(both)).sum(tuple(map(both.index, over)))
    np.testing.assert_allclose(sum_of_pairs(pairs).expanded(axes), wanted, atol=1e-12)
