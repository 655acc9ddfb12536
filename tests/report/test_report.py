import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.api.results import Analysis
from equicon.estimation.analysis import Plot
from equicon.report import run as reporting
from equicon.report.drawing import rendered


@pytest.fixture(scope="module")
def comparison():
    return equicon.from_spec("bus").compare()


@pytest.fixture(scope="module")
def saved(comparison, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "run"
    comparison.save(folder)
    return folder


def lines_of(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_the_figures_draw_what_each_method_did(comparison):
    figures = comparison.report([]).figures
    for method, fit in comparison.fits.items():
        name, history = method.upper(), fit.history
        objective = lines_of(figures["objective"])[name].get_ydata()
        np.testing.assert_array_equal(objective, [step.objective for step in history])
        bellman = lines_of(figures[f"violations-{method}"])["bellman"].get_ydata()
        np.testing.assert_allclose(bellman, [s.violations["bellman"] for s in history], atol=1e-16)
        axes = figures["path"].axes[0]
        names = [axes.get_xlabel(), axes.get_ylabel()]
        path = lines_of(figures["path"])[name].get_xydata()
        assert set(names) == {"replacement_cost", "maintenance"}
        np.testing.assert_array_equal(path[0], [fit.model.start[name] for name in names])
        np.testing.assert_allclose(path[-1], fit.params["estimate"][names])
    distance = lines_of(figures["distance"])
    assert distance["NFXP"].get_ydata().max() < 1e-4 < distance["MPEC"].get_ydata().max()


def test_saving_writes_the_page_and_every_figure_and_table(comparison, saved):
    report = comparison.report()
    assert set(report.analyses) == set(comparison.best.model.analyses())
    assert {file.stem for file in saved.glob("figures/*.svg")} == set(report.figures)
    for suffix in ("csv", "md", "tex"):
        assert {file.stem for file in saved.glob(f"tables/*.{suffix}")} == set(report.tables)
    table = pd.read_csv(saved / "tables" / "estimates.csv", index_col=0)
    np.testing.assert_allclose(table[["MPEC", "NFXP"]], comparison.params, rtol=1e-12)
    np.testing.assert_allclose(table["MPEC std_error"], comparison.mpec.params["std_error"])


def test_a_loaded_run_gives_the_same_page(saved):
    assert equicon.load(saved).report().to_html() == (saved / "report.html").read_text("utf-8")


def test_a_failed_run_does_not_look_like_a_result_and_leaves_no_old_table(comparison, tmp_path):
    comparison.mpec.save(tmp_path)
    (tmp_path / "tables" / "mine.tex").write_text("kept")
    failed = comparison.mpec.model.estimate("nfxp", solver={"nfxp": {"max_iterations": 1}})
    failed.save(tmp_path, overwrite=True)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert 'class="unsound"' in page
    assert "NOT CONVERGED" in page
    assert "<h2>Estimates" not in page
    assert "not an estimate" in (tmp_path / "tables" / "estimates.tex").read_text()
    assert not list(tmp_path.glob("*/analysis-*"))
    failed.save(tmp_path, overwrite=True, report=False)
    assert not (tmp_path / "report.html").exists()
    assert [file.name for file in tmp_path.glob("*/*")] == ["mine.tex"]


def test_the_minima_of_several_starts_are_shown(comparison, in_this_process):
    fit = comparison.mpec.model.estimate("nfxp", starts=2, jobs=1)
    report = fit.report([])
    assert report.tables["minima-nfxp"].frame.equals(fit.minima)
    assert "The minima that NFXP found" in report.to_html()


def test_a_run_that_never_iterated_has_a_report(comparison):
    fit = comparison.mpec.model.estimate(solver={"max_seconds": 1e-9})
    assert not fit.history
    assert "time limit" in fit.report().to_html()


def test_analyses_that_are_left_out_are_listed_with_the_reason(comparison, monkeypatch):
    def needs(fit, price: float):
        """Needs a price."""

    def refuses(fit):
        raise equicon.InputError("Not with a log price.")

    def breaks(fit):
        return 1 / 0

    offered = {"needs": needs, "refuses": refuses, "breaks": breaks}
    monkeypatch.setattr(type(comparison.mpec.model), "analyses", lambda _: offered)
    assert comparison.report().left_out == {
        "needs": "Needs a price. Options: price.",
        "refuses": "Not with a log price.",
        "breaks": "It failed with ZeroDivisionError('division by zero').",
    }
    with pytest.raises(equicon.InputError, match="log price"):
        comparison.report(["refuses"])


def test_named_analyses_are_run_however_long_they_take(comparison, monkeypatch):
    monkeypatch.setattr(reporting, "_ANALYSIS_SECONDS", -1.0)
    assert not comparison.report().analyses
    assert "equicon analyze" in comparison.report().to_html()
    assert list(comparison.report(["demand"]).analyses) == ["demand"]


def test_methods_that_disagree_get_no_green_verdict(comparison):
    other = replace(comparison.nfxp, params=comparison.nfxp.params * 1.1)
    differing = replace(comparison, nfxp=other, local_minima={"mpec": True, "nfxp": True})
    page = differing.report([]).to_html()
    assert 'class="unsound"' in page
    assert "DISAGREE" in page


def test_analyze_writes_the_table_and_the_plot(saved, tmp_path, run):
    done = run("analyze", saved, "demand", "--set", "points=5", "--out", tmp_path)
    assert done.status == 0, done.err
    assert {file.suffix for file in tmp_path.glob("[!.]*")} == {
        ".csv",
        ".md",
        ".tex",
        ".pdf",
        ".png",
    }
    assert len(pd.read_csv(tmp_path / "demand.csv")) == 5
    assert b"/Type3" not in (tmp_path / "demand.pdf").read_bytes()


INDICES = {
    "numbers": pd.Index([1990, 1991, 1992, 1993], name="year"),
    "names": pd.Index(["$a$", r"$\b$", "_c", "d"]),
    "dates": pd.date_range("2003-01-01", periods=4, freq="MS"),
    "regions": pd.MultiIndex.from_product([["north", "south"], ["2003-01", "2003-02"]]),
}


@pytest.mark.parametrize("kind", ["line", "bar", "scatter"])
@pytest.mark.parametrize("index", INDICES)
def test_a_plot_draws_every_row_whatever_its_labels(kind, index):
    table = pd.DataFrame({"y": [4.0, 2, 3, 1], "low": 0.5, "high": 5.0}, INDICES[index])
    figure = Analysis("", table, plot=Plot(("y",), kind=kind, band=("low", "high"))).figure()
    axes = figure.axes[0]
    drawn = [y for line in axes.lines for y in line.get_ydata()]
    drawn += [value for bars in axes.containers for value in bars.datavalues]
    assert drawn == [4, 2, 3, 1]
    assert rendered(figure, "svg").startswith(b"<?xml")


@pytest.mark.parametrize("values", [[1010.0, 1090.0], [2e-15, 9e-14], [1e-9, 1e4]])
def test_a_log_axis_has_labels_that_say_where_they_are(values):
    plot = Plot(("y",), log_y=True)
    axes = Analysis("", pd.DataFrame({"y": values}), plot=plot).figure().axes[0]
    low, high = axes.get_ylim()
    labels = [label for label in axes.get_yticklabels() if low <= label.get_position()[1] <= high]
    assert len(labels) > 1
    for label in labels:
        text = re.sub("^10(?=[^ -~])", "1e", label.get_text())
        number = float(unicodedata.normalize("NFKC", text).replace("−", "-"))
        assert number == pytest.approx(label.get_position()[1], rel=1e-5, abs=0)


def test_an_analysis_with_no_plot_says_so():
    with pytest.raises(equicon.InputError, match="no plot"):
        Analysis("Tests", pd.DataFrame({"p": [0.5]})).figure()
