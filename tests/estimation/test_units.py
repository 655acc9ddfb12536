"""The unit in which a characteristic is measured changes its own coefficients, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

import equicon

DURABLE = {"linear": "1 + x1 + x2", "price": "prices", "steps": 1}
#: A model, its column, and the analyses' columns that have no unit, or none for their t-ratios.
CASES = {
    "berry-pakes": (
        lambda: equicon.from_spec("pure-small", draws=50),
        "x",
        {"markups": ["markup", "std_error"]},
    ),
    "carranza": (
        lambda: equicon.from_spec("cameras", integration="gauss-hermite"),
        "resolution",
        {"fit": ["predicted"], "share-test": []},
    ),
    "gowrisankaran-rysman": (
        lambda: equicon.GowrisankaranRysman(simulation={"periods": 14, "products": 8}, **DURABLE),
        "x1",
        {"cost-of-living": ["pakes_prices"]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_characteristic_in_any_unit_gives_the_same_results(name):
    make, column, analyses = CASES[name]
    model = make()
    products = model.tables["products"].frame.assign(market_size=1e6)

    def results(unit):
        changed = products.assign(**{column: unit * products[column]})
        fit = model.replace(products=changed, simulation=None, start={}).estimate("nfxp", starts=1)
        # The log of a cost for each unit shifts, and every other coefficient is multiplied.
        params = fit.params.drop(f"cost_level[{column}]", errors="ignore")
        tables = [params, *(fit.analyze(what).table for what in analyses)]
        return np.concatenate(
            [
                table[columns].to_numpy().ravel() if columns else table.eval("estimate / std_error")
                for table, columns in zip(tables, [[], *analyses.values()], strict=True)
            ]
        )

    plain = results(1.0)
    for unit in (1e-7, 1e11):
        np.testing.assert_allclose(results(unit), plain, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("column", ["estimate", "std_error"])
def test_methods_that_differ_in_a_tiny_coefficient_disagree(column):
    model = equicon.from_spec("blp", nodes=3, simulation={"markets": 15, "products": 8})
    products = model.tables["products"].frame.eval("prices = 1e8 * prices")
    both = model.replace(products=products, simulation=None, start={}).compare(starts=1)
    assert both.agree
    params = both.nfxp.params.copy()
    params.loc["prices", column] *= 1.5
    assert not replace(both, nfxp=replace(both.nfxp, params=params)).agree
