"""The three tools on a tiny case of each model."""

import numpy as np
import pytest

import equicon
from equicon.api.registry import MODELS

pytestmark = pytest.mark.usefixtures("in_this_process")
PANEL = {"households": 60, "periods": 40, "types": 1, "brands": 2, "sizes": 1, "stores": 2}
COARSE = {"inventory_steps": 3, "capacity": 2, "shock_nodes": 2, "price_degree": 1, "burn_in": 3}
#: On Halton draws each estimate would also measure the error of simulation.
QUADRATURE = {"integration": "gauss-hermite", "nodes": 2}
TINY = {
    "berry-pakes": {"simulation": {"markets": 12, "max_products": 6}, "draws": 20},
    "blp": {"simulation": {"markets": 12, "products": 6}, "nodes": 3, "steps": 1},
    "carranza": {"simulation": {"periods": 16, "products": 10}, **QUADRATURE},
    "gowrisankaran-rysman": {
        "simulation": {"periods": 14, "products": 8},
        "fixed": {"sigma[constant]": 0.02, "sigma[log(prices)]": 0.2},
        **QUADRATURE,
        "refinements": 0,
    },
    "hendel-nevo": {"simulation": PANEL, "smoothing": 0.2, **COARSE},
    "melnikov": {"simulation": {"periods": 40}, "nodes": 30},
    "rust": {"simulation": {"buses": 20}},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_sample_of_a_study_is_searched_from_two_starts_saved_and_bootstrapped(name, tmp_path):
    model = equicon.from_spec(name, **TINY[name])
    study = equicon.montecarlo(model, 1, methods=["nfxp"], starts=1)
    (seed,), expected = study.runs["seed"], study.estimates.droplevel([0, 1])["estimate"]
    assert study.params["truth"].notna().all()

    again = model.replace(simulation={**model.simulation, "seed": seed})
    fit = again.estimate("nfxp", starts=2)
    first, second = fit.details["starts"]["runs"]
    assert first["start"] != second["start"] and second["minimum"]
    found = fit.details["starts"]["minima"][first["minimum"] - 1]["params"]
    assert found == pytest.approx(expected.to_dict(), rel=1e-6)

    fit.save(tmp_path / "run", report=False)
    resampled = equicon.bootstrap(equicon.load(tmp_path / "run"), 2)
    assert resampled.runs["converged"].all(), resampled.runs["status"].tolist()
    moved = resampled.params.dropna(subset="asymptotic")
    assert np.isfinite(moved["std_error"]).all(), moved
