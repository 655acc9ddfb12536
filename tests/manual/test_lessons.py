"""Runs each lesson, and holds its numbers to what its text says of them."""

import ast
import runpy

import jupytext
import numpy as np
import pytest
from manual.pages import ROOT

LESSONS = sorted((ROOT / "lessons").glob("*.py"))


@pytest.fixture
def lesson(tmp_path, monkeypatch):
    """Runs the n-th lesson in an empty folder, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    return lambda number: runpy.run_path(str(LESSONS[number - 1]), run_name="__main__")


@pytest.mark.parametrize("file", LESSONS, ids=lambda file: file.stem)
def test_a_lesson_opens_as_a_notebook_that_ends_with_exercises(file):
    cells = jupytext.read(file).cells
    assert cells[0].source.startswith(f"# {file.name[0]}. ")
    assert cells[-1].cell_type == "markdown"
    assert "## Exercises\n\n1. " in cells[-1].source
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert ast.dump(ast.parse(code)) == ast.dump(ast.parse(file.read_text(encoding="utf-8")))
    assert file.name in (ROOT / "docs" / "lessons.md").read_text(encoding="utf-8")


def test_only_contractions_slow_down_as_the_discount_factor_nears_one(lesson):
    found = lesson(1)
    work, errors = found["work"], found["errors"]
    assert found["comparison"].agree
    assert errors["nfxp"].max() < 1e-4 < errors["mpec"].max()
    np.testing.assert_allclose(work.iloc[0] * (1 - work.columns), 23, rtol=0.1)
    assert work.iloc[1:4].max(axis=None) < 20
    assert np.ptp(work.loc["log-likelihood"]) < 1


def test_a_loose_inner_tolerance_gives_wrong_estimates_from_every_start(lesson):
    found = lesson(2)
    results = found["results"]
    for _, row in results.loc[["MPEC", "tight"]].iterrows():
        assert row.tolist() == pytest.approx([4.56, -62.7, -7.83, -3.62, True], rel=2e-3)
    stalled, both = results.loc["loose inner"], results.loc["loose both"]
    assert not stalled["reports success"].any() and both["reports success"].all()
    # Where a search stalls depends on rounding.
    np.testing.assert_allclose(stalled.iloc[:, :4], [[15.5, -32, -3.9, -3.7]] * 3, rtol=0.3)
    assert both["objective"].min() > 15 and np.ptp(both["objective"]) > 1
    assert found["loose"].objective == pytest.approx(4.56, rel=1e-3)


def test_extra_unknowns_make_the_jacobian_linear_and_multipliers_are_shadow_prices(lesson):
    found = lesson(3)
    sizes, shadow = found["sizes"].unstack("form"), found["shadow"]
    products = sizes.index.to_numpy()
    np.testing.assert_allclose(*sizes["sigma"].to_numpy().T, rtol=1e-6)
    assert (sizes["Jacobian entries", "direct"] > products**2).all()
    assert (sizes["Jacobian entries", "extra unknowns"] < 18 * products).all()
    np.testing.assert_allclose(shadow["predicted"], shadow["found"], rtol=0.01)


def test_static_models_miss_durable_and_storable_goods(lesson):
    found = lesson(4)
    coefficients, bias = found["coefficients"], found["bias"]
    np.testing.assert_allclose(coefficients["dynamic"], coefficients["truth"], rtol=0.05)
    assert (coefficients["static"] / coefficients["truth"]).between(0, 0.8).all()
    elasticity = found["response"].summary["estimate"]
    assert elasticity["temporary_now"] < elasticity["permanent_now"] < 0 < elasticity["recovered"]
    assert bias["cross price"] < 0.6 < 1.5 < bias["no purchase"]


def test_only_the_logit_error_rewards_clones(lesson):
    found = lesson(5)
    utility, shrinking = found["clones"]["mean utility"], found["shrinking"]
    assert utility.loc[100, "logit"] > 4 * utility.loc[1, "logit"]
    assert utility.loc[100, "pure"] < 1.02 * utility.loc[1, "pure"]
    assert (found["elasticities"] == 0).any(axis=None)
    assert all(fit.converged for fit in found["fits"].values())
    distance = shrinking.sub(shrinking["no shock"], axis="index").abs().sum()
    assert distance.is_monotonic_decreasing
    assert shrinking.loc["gain from a product"].is_monotonic_decreasing


def test_the_races_that_mpec_may_lose_are_for_the_same_answer(lesson):
    found = lesson(6)
    for name in ("easy", "large", "distant"):
        assert found[name]["converged"].all()
        np.testing.assert_allclose(found[name]["objective"], found[name]["objective"].min(), 1e-6)
    assert found["easy"].loc["contraction", "sweeps"] > 50 * found["easy"].loc["nfxp", "sweeps"]
    np.testing.assert_allclose(*found["structure"]["objective"], rtol=0.01)


def test_only_mpec_reaches_an_unstable_equilibrium(lesson):
    found = lesson(7)
    assert found["slopes"].round(2).gt(1).tolist() == [False, True, False]
    estimates, path = found["estimates"], found["path"]
    np.testing.assert_allclose(estimates["mpec"], [5, -11], rtol=0.05)
    assert estimates.loc["beta", "nfxp"] > -6
    np.testing.assert_allclose(path.iloc[0], [5, -11], rtol=0.05)
    assert path["beta"].iloc[-1] > -8 and "is unstable" in found["comparison"].verdict
