"""The modelling layer's arithmetic, against NumPy."""

import numpy as np
import pytest
from scipy import special
from support import assert_derivatives_match_finite_differences

from equicon import InputError
from equicon import program as layer
from equicon.program import Index, Parameter, Program, System, data, exp, log, logsumexp
from equicon.program.tensor import Axis, Tensor, contract, shape_of
from equicon.solvers import Equilibrium

RANDOM = np.random.default_rng(0)
ROW, COLUMN = Index("row", ["a", "b", "c"]), Index("column", 4)
GROUPS = np.array([2, 0, 1, 0, 2, 2])
ITEM = Index("item", 6, within=ROW, groups=GROUPS)
TABLE, ITEMS = RANDOM.uniform(0.5, 2, (3, 4)), RANDOM.uniform(0.5, 2, 6)


def value(write, over=None):
    """An expression of two unknowns, whose values are TABLE and ITEMS."""
    program = Program()
    table = program.define("table", data(TABLE, (ROW, COLUMN)))
    items = program.define("items", data(ITEMS, ITEM))
    system = System(program)
    return system.evaluate(write(table, items), Equilibrium(system).solve(system.start()).x, over)


def test_arithmetic_broadcasts_by_name_and_not_by_position():
    found = value(lambda table, _: table / data(TABLE.T, (COLUMN, ROW)) ** 2, (COLUMN, ROW))
    np.testing.assert_allclose(found, 1 / TABLE.T)
    found = value(lambda table, items: 1 - table * items, (ITEM, COLUMN))
    np.testing.assert_allclose(found, 1 - TABLE[GROUPS] * ITEMS[:, None])


def test_sums_over_unequal_groups_ignore_the_padding():
    totals, counts = np.bincount(GROUPS, ITEMS), np.bincount(GROUPS)
    np.testing.assert_allclose(value(lambda _, items: (items + 1).sum(ITEM)), totals + counts)
    np.testing.assert_allclose(value(lambda _, items: items.mean(ITEM)), totals / counts)
    np.testing.assert_allclose(value(lambda _, items: items.sum(ROW)), ITEMS.sum())
    found = value(lambda _, items: logsumexp(items, ITEM, scale=0.5))
    np.testing.assert_allclose(found, 0.5 * np.log(np.bincount(GROUPS, np.exp(2 * ITEMS))))


def test_lags_look_ups_and_aliases():
    over, other = (ROW, COLUMN), COLUMN.alias("other")
    np.testing.assert_allclose(value(lambda t, _: t.previous(COLUMN), over), TABLE[:, [0, 0, 1, 2]])
    np.testing.assert_allclose(value(lambda t, _: t.next(ROW), over), TABLE[[1, 2, 2]])
    np.testing.assert_allclose(value(lambda t, _: log(t).at(COLUMN, -1)), np.log(TABLE[:, -1]))
    found = value(lambda t, _: t.at(COLUMN, data([3, 0, 1], ROW)))
    np.testing.assert_allclose(found, TABLE[[0, 1, 2], [3, 0, 1]])
    found = value(lambda t, _: (t * t.at(COLUMN, other)).sum(ROW), (COLUMN, other))
    np.testing.assert_allclose(found, TABLE.T @ TABLE)
    np.testing.assert_allclose(value(lambda _, i: i.previous(ITEM)), ITEMS[[0, 1, 2, 1, 0, 4]])


FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "sinh": np.sinh,
    "asinh": np.arcsinh,
    "logistic": special.expit,
    "normal_cdf": special.ndtr,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    found = value(lambda _, items: getattr(layer, name)(items))
    np.testing.assert_allclose(found, FUNCTIONS[name](ITEMS))


def test_nothing_overflows():
    np.testing.assert_allclose(value(lambda _, i: layer.logaddexp(1e4 * i, 0.0)), 1e4 * ITEMS)
    np.testing.assert_allclose(value(lambda _, i: layer.logistic(-1e4 * i)), 0.0)
    found = value(lambda t, _: logsumexp(1e5 * t, COLUMN))
    np.testing.assert_allclose(found, special.logsumexp(1e5 * TABLE, axis=1))


@pytest.mark.parametrize("spread", [1.0, 8.0, 500.0])
def test_a_large_log_sum_is_exact_however_far_its_terms_lie_apart(spread):
    row, column = Index("row", 300), Index("column", 100)
    table = spread * np.random.default_rng(0).uniform(-2, 2, (300, 100)) + 900
    found = value(lambda *_: logsumexp(data(table, (row, column)), column))
    np.testing.assert_allclose(found, special.logsumexp(table, axis=1), rtol=1e-14)


@pytest.mark.parametrize("seed", range(40))
def test_a_contraction_is_numpys_whatever_the_order_of_its_axes(seed):
    random = np.random.default_rng(seed)
    # One short axis is summed away, so the result is often far larger than its operands.
    axes = [
        Axis(rank, 0, int(size)) for rank, size in enumerate(random.permutation([2, 7, 30, 40]))
    ]
    short = min(axes, key=lambda axis: axis.size)
    sides = random.integers(3, size=4)
    owned = ([a for a in axes if a == short or sides[a.rank] != at] for at in (0, 1))
    left, right = (Tensor(random.standard_normal(shape_of(own)), tuple(own)) for own in owned)
    found = contract(left, right, (short,))
    ranks = [[axis.rank for axis in tensor.axes] for tensor in (left, right, found)]
    expected = np.einsum(left.array, ranks[0], right.array, ranks[1], sorted(ranks[2]))
    np.testing.assert_allclose(found.array, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_derivatives_of_random_programs(seed):
    random, program = np.random.default_rng(seed), Program()
    slopes = program.parameters(
        [Parameter(f"b{k}", 0.3, scale=k + 1) for k in range(4)], over=COLUMN
    )
    table = program.unknown("table", over=(ROW, COLUMN))
    pool = [table, slopes, data(ITEMS, ITEM), program.parameter(Parameter("a", 0.5))]
    for _ in range(8):
        a, b = (pool[at] for at in random.integers(len(pool), size=2))
        joined = [a * b, a + b, a / (1 + b**2), layer.logaddexp(a, b)][random.integers(4)]
        if COLUMN in joined.indices:
            joined = [joined, joined.previous(COLUMN), joined.mean(COLUMN)][random.integers(3)]
        if ITEM in joined.indices and random.random() < 0.5:
            joined = logsumexp(joined, ITEM)
        pool.append(layer.tanh(joined))
    total = sum(part.mean(ITEM) if ITEM in part.indices else part for part in pool)
    program.constrain("fixed", determines=table, equation=table == 0.05 * total)
    program.minimize(exp(pool[-1] * pool[-2] * table).sum())
    assert_derivatives_match_finite_differences(program)


def test_parameters_unknowns_and_outputs_are_found_by_name():
    program = Program()
    slopes = program.parameters([Parameter(n, k, scale=9) for k, n in enumerate("xyz")], over=ROW)
    program.outputs["twice"] = 2 * program.define("total", slopes.sum())
    system = System(program)
    x = Equilibrium(system).solve(system.start()).x
    assert [system.evaluate(program[name], x) for name in ("z", "total", "twice")] == [2, 3, 6]
    with pytest.raises(InputError, match="Did you mean 'total'"):
        program["totals"]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda t, i: t * np.ones(4), "An array has no index sets"),
        (lambda t, i: data(np.ones(5), COLUMN), r"shape \(5,\), but \(column\) has shape \(4,\)"),
        (lambda t, i: i.sum(COLUMN), r"Cannot sum over \(column\)"),
        (lambda t, i: t.at(COLUMN, 4), "within its size"),
        (lambda t, i: t.at(COLUMN, ROW), "not an alias"),
        (lambda t, i: i.previous(ROW), "Sum over them first"),
        (lambda t, i: 0 <= t <= 1, "pass each one to `require`"),
        (lambda t, i: t > 1, "Use >= or <="),
        (lambda t, i: np.exp(t), "ufunc"),
        (lambda t, i: abs(t), "not smooth"),
        (lambda t, i: t[0], r"\.at\("),
        (lambda t, i: float(t), "equicon.program"),
    ],
)
def test_misuse_says_what_to_do(write, message):
    with pytest.raises((InputError, TypeError), match=message):
        value(write)


def test_a_constant_curvature_is_summed_over_the_data():
    program = Program()
    level = program.define("level", exp(program.parameter(Parameter("log_level", 0.5))))
    program.minimize_squares(data(TABLE, (ROW, COLUMN)) - level)
    assert_derivatives_match_finite_differences(program)
