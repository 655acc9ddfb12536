"""Data with many instruments, dummies or products."""

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.econometrics.linear import dependent_columns, gram_root
from equicon.program import System
from equicon.program.tensor import Axis, Tensor, contract


@pytest.mark.parametrize("gap", [1.0, 1e-2, 1e-5, 1e-8])
def test_the_triangle_keeps_what_is_left_of_a_nearly_collinear_column(gap):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 3)))[0]
    matrix = basis @ [[1.0, 1.0, 2.0], [0.0, 1.0, 3.0], [0.0, 0.0, gap]] * [1e6, 1.0, 1e-6]
    np.testing.assert_allclose(np.abs(np.diag(gram_root(matrix))), [1e6, 1, gap * 1e-6], rtol=1e-6)
    assert not dependent_columns(matrix)


@pytest.mark.parametrize("seed", range(5))
def test_collinear_columns_are_found_with_their_parts(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(50, 12))
    parts = sorted(random.choice(7, 3, replace=False).tolist())
    matrix[:, 7], matrix[:, 9] = matrix[:, parts] @ [1.0, -2.0, 0.5], 0.0
    matrix *= 10 ** random.uniform(-8, 8, 12)
    assert dependent_columns(matrix) == {7: parts, 9: []}
    assert list(dependent_columns(matrix[:4, :6])) == [4, 5]


def test_a_large_sum_around_an_axis_that_is_kept():
    market, instrument, product = Axis(1, 0, 100), Axis(2, 0, 150), Axis(3, 0, 60)
    random = np.random.default_rng(0)
    wide, outcome = random.normal(size=(100, 150, 60)), random.normal(size=(100, 60))
    sides = Tensor(wide, (market, instrument, product)), Tensor(outcome, (market, product))
    found = contract(*sides, (market, product))
    np.testing.assert_allclose(found.array, np.einsum("tkj,tj->k", wide, outcome))


def test_the_estimate_of_memory_counts_the_instruments():
    frame = equicon.BLP(simulation={"markets": 100, "products": 20}).tables["products"].frame
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 200))).add_prefix("z")
    frame = pd.concat([frame, extra.set_axis(frame.index)], axis=1)
    few, many = (
        System(equicon.BLP(frame, instruments="+".join(names)).program()).footprint().nested
        for names in (extra.columns[:2], extra.columns)
    )
    assert many - few > 2 * extra.to_numpy().nbytes


@pytest.mark.parametrize(
    ("spec", "keys"),
    [
        ("blp", {"integration": "importance", "draws": 20}),
        ("blp", {"integration": "halton", "draws": 20, "costs": "1 + x1 + w", "random": "0 + x1"}),
        ("pure-small", {}),
        ("cameras", {"integration": "halton", "draws": 5}),
    ],
)
def test_redrawn_data_are_those_of_the_other_seed(spec, keys):
    model = equicon.from_spec(spec, **keys)
    data = model._data
    other = {"seed": 7, "integration": "halton"}
    shared, fresh = data.with_nodes(**other), data.replace(**other, agents=None)
    assert shared.joint_gmm is data.joint_gmm
    np.testing.assert_array_equal(shared.population.traits, fresh.population.traits)
    np.testing.assert_allclose(shared.joint_gmm.basis, fresh.joint_gmm.basis, atol=1e-12)


def test_a_term_that_many_dummies_span_is_refused_in_a_short_message():
    frame = equicon.BLP(simulation={"markets": 30, "products": 40}).tables["products"].frame
    frame["age"] = frame["product_ids"].astype(int) ** 2
    with pytest.raises(equicon.InputError, match=r"'age' is collinear with .* and \d+ more") as bad:
        equicon.BLP(frame, linear="1 + C(product_ids) + age")
    assert len(str(bad.value)) < 200


def test_margins_in_a_market_of_many_products_are_those_of_the_logit():
    model = equicon.BLP(simulation={"markets": 2, "products": 700}, random="0")
    fit, frame = model.estimate("nfxp", starts=1), model.tables["products"].frame
    assert frame.groupby("market_ids").size().max() > 300
    of_firm = frame.groupby(["market_ids", "firm_ids"])["shares"].transform("sum")
    margins = -1 / (fit.params.loc["prices", "estimate"] * (1 - of_firm))
    np.testing.assert_allclose(fit.analyze("markups").table["cost"], frame["prices"] - margins)


def test_saved_weights_hold_where_rounding_turns_a_column_of_the_basis(tmp_path, monkeypatch):
    model = equicon.BLP(simulation={"markets": 20, "products": 8}, random="0 + x1", draws=20)
    fit, qr = model.estimate("nfxp", starts=1), np.linalg.qr
    fit.save(tmp_path / "run", report=False)

    def turned(matrix):
        basis, triangle = qr(matrix)
        signs = np.where(np.arange(len(triangle)) % 3, 1, -1)
        return basis * signs, signs[:, None] * triangle

    monkeypatch.setattr(np.linalg, "qr", turned)
    system, x = equicon.load(tmp_path / "run").solved
    assert max(system.violations(system.point(x)).values()) < 1e-8
