import json

import numpy as np
import pandas as pd
import pytest
from studies.toys import Mean, sample

import equicon
from equicon import InputError

pytestmark = pytest.mark.usefixtures("in_this_process")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("montecarlo") / "study"


def sweeping(folder, replications=20, model=None, **changes):
    options = {"sweep": {"simulation.size": [10, 40]}, "jobs": 1, "out": folder} | changes
    return equicon.montecarlo(model or Mean(simulation={}), replications, **options)


@pytest.fixture(scope="module")
def study(folder):
    return sweeping(folder)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
@pytest.mark.parametrize("size", [10, 40])
def test_statistics_are_those_of_the_sample_means(study, size, method):
    where = f"simulation.size={size}", method
    seeds = study.runs.xs(where[0]).xs(method)["seed"]
    assert seeds.nunique() == 20
    samples = np.array([sample(seed, size) for seed in seeds])
    means, errors = samples.mean(axis=1), samples.std(axis=1) / np.sqrt(size)
    expected = {
        "truth": 1.0,
        "mean": means.mean(),
        "median": np.median(means),
        "bias": means.mean() - 1,
        "spread": means.std(ddof=1),
        "rmse": np.sqrt(np.mean((means - 1) ** 2)),
        "std_error": np.median(errors),
        "coverage": np.mean(np.abs(means - 1) < 1.959964 * errors),
        "intervals": 20,
    }
    assert study.params.loc[(*where, "mean")].to_dict() == pytest.approx(expected, abs=1e-7)
    costs = study.methods.loc[where]
    assert costs["converged"] == 1
    assert costs["difference"] < 1e-7
    assert costs["iterations"] >= 1


def test_the_folder_holds_the_summary_the_tables_and_the_plots(study, folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert summary == study.to_dict()
    last = summary["results"][-1]
    assert (last["sweep"], last["method"]) == ({"simulation.size": 40}, "nfxp")
    assert last["params"]["mean"] == study.params.iloc[-1].to_dict()
    assert len(pd.read_csv(folder / "estimates.csv")) == 80
    assert {path.stem for path in folder.glob("*.png")} == {"estimates", "coverage", "methods"}
    assert "simulation.size=40" in str(study)
    assert "<table" in study._repr_html_()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 1}, "'seed' was 0 and is now 1"),
        ({"starts": 2}, "'starts'"),
        ({"methods": ["mpec"]}, "'methods'"),
        ({"sweep": {"simulation.size": [10]}}, "'sweep'"),
        ({"solver": {"nfxp": {"inner_tolerance": 1e-9}}}, "'solver.nfxp.inner_tolerance'"),
        ({"model": Mean(simulation={}, start={"mean": 2.0})}, "'spec.start.mean' was not given"),
    ],
)
def test_a_changed_study_is_refused_and_nothing_is_touched(study, folder, changes, named):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with pytest.raises(InputError, match=f"holds another study.*{named}"):
        sweeping(folder, **changes)
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.fixture
def unplotted(monkeypatch):
    monkeypatch.setattr(equicon.MonteCarlo, "figures", lambda _: {})


def test_a_study_grows_and_redoes_only_what_is_damaged(tmp_path, study, unplotted):
    sweeping(tmp_path, 2)
    first, second, *_ = sorted((tmp_path / "replications").iterdir())
    kept = first.read_bytes()
    second.write_text(second.read_text()[:50])
    grown = sweeping(tmp_path, 3)
    assert first.read_bytes() == kept
    pd.testing.assert_frame_equal(
        grown.estimates, study.estimates.query("replication < 3"), check_exact=True
    )


def test_overwrite_starts_again_and_leaves_other_files(tmp_path, unplotted):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        sweeping(tmp_path, 1)
    sweeping(tmp_path, 2, overwrite=True)
    tolerances = {"solver.nfxp.max_iterations": [1, 50]}
    again = sweeping(tmp_path, 1, overwrite=True, sweep=tolerances, methods=["nfxp"])
    assert len(list((tmp_path / "replications").iterdir())) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert again.methods["iterations"].iloc[0] == 1 < again.methods["iterations"].iloc[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replications": 0}, "replications is 0"),
        ({"methods": ["nfp"]}, "Did you mean 'nfxp'"),
        ({"jobs": 0}, "jobs is 0"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"sweep": {"puase": [1.0]}}, "Did you mean 'pause'"),
        ({"sweep": {"pause": 1.0}}, "list of different values"),
        ({"sweep": {"pause": [0.0, "long"]}}, "must be a number"),
        ({"sweep": {"simulation.seed": [1, 2]}}, "cannot be swept"),
        ({"sweep": {"solver.nfxp.inner_tolerance": [-1.0]}}, "must be positive"),
        ({"model": Mean(pd.DataFrame({"y": [1.0, 2.0]}))}, r"needs a \[simulation\]"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        sweeping(tmp_path / "study", **changes)
    assert not (tmp_path / "study").exists()


def test_a_sweep_takes_an_infinite_bound():
    sweep = {"bounds.mean": [[2, np.inf], (-np.inf, 0)]}
    study = equicon.montecarlo(Mean(simulation={}), 2, methods=["nfxp"], sweep=sweep, jobs=1)
    assert study.params["mean"].tolist() == pytest.approx([2, 0])
