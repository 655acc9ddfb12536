"""A term of utility that is added by `amends` gives what the same term gives in a formula."""

import numpy as np
import pytest

import equicon
from equicon.program import Parameter, amends, data

STATIC = {"simulation": {"markets": 10, "products": 8}, "linear": "1 + x1 + x2", "draws": 8}


def adding(base, column, term=lambda program, x: program["added"] * x):
    class Added(base):
        @amends("extra_utility", Parameter("added", 0.1))
        def added(self, program, value):
            x = data(self.tables["products"].numbers(column), program.index("product"))
            return value + term(program, x)

    return Added


def assert_same(ours, usual, column):
    found = ours.params.rename({"added": column}).loc[usual.params.index]
    np.testing.assert_allclose(found, usual.params, rtol=1e-4)
    summaries = (fit.analyze("elasticities").summary for fit in (ours, usual))
    np.testing.assert_allclose(*summaries, rtol=1e-3)


def test_blp():
    products = equicon.BLP(**STATIC, random="0 + x1").tables["products"].frame
    keys = {"random": "0 + x1", "draws": 8, "steps": 1}
    usual = equicon.BLP(products, linear="1 + x1 + x2", **keys).estimate()
    instruments = " + ".join(["x2", *products.filter(like="demand_instruments")])
    model = adding(equicon.BLP, "x2")(products, linear="1 + x1", instruments=instruments, **keys)
    ours = model.estimate()
    assert ours.details["columns"]["products"]["x2"].startswith("extra_utility")
    assert_same(ours, usual, "x2")


def test_carranza_simulates_and_recovers_the_term_and_will_not_change_its_column():
    keys = {"linear": "1 + resolution", "specification": "I", "simulation": {"products": 30}}
    keys["simulation"] |= {"truth": {"added": 0.02}, "xi_sd": 0.001, "brand_sd": 0.0}
    square = adding(equicon.Carranza, "resolution", lambda p, x: p["added"] * x**2)
    fit = square(**keys).estimate()
    assert fit.params.loc["added", "estimate"] == pytest.approx(0.02, rel=0.05)
    assert fit.analyze("elasticities").summary["estimate"].iloc[0] < 0
    with pytest.raises(equicon.InputError, match="a change of 'resolution'"):
        fit.analyze("counterfactual", change={"resolution": "resolution + 1"})


def test_what_the_analyses_would_miss_is_refused():
    keys = STATIC | {"fixed": {"added": 0.1}}
    with pytest.raises(equicon.InputError, match=r"cannot depend on the price \(test_extra"):
        adding(equicon.BLP, "prices")(**keys)
    with pytest.raises(equicon.InputError, match="but no unknown"):
        adding(equicon.BLP, "x2", lambda p, x: p["mean_utility"])(**keys)
