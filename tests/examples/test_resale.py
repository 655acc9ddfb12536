"""An amended built-in model keeps its simulator, standard errors, analyses and saved runs."""

from dataclasses import fields

import numpy as np
import pytest
from resale import TRUTH, Resale, simulated

import equicon
from equicon.program import Parameter, amends, full

COARSE = {"inventory_steps": 12, "inventory_degree": 4, "price_degree": 1, "shock_nodes": 3}
SMALL = {"periods": 14, "products": 6}


@pytest.fixture(scope="module")
def model():
    return simulated(draws=3, xi_sd=0.005, **SMALL)


@pytest.fixture(scope="module")
def fit(model):
    return model.estimate(starts=1)


def test_the_resale_value_is_recovered_with_a_standard_error(fit):
    estimate, error = fit.params.loc["resale"]
    assert fit.converged and abs(estimate - 0.3) < 3 * error < 0.05


def test_resale_raises_sales_and_without_it_the_model_is_the_built_in_one(model):
    keys = {name: getattr(model, name) for name in equicon.GowrisankaranRysman.key_names()}
    truth = {name: value for name, value in TRUTH.items() if name != "resale"}
    usual = equicon.GowrisankaranRysman(**keys | {"simulation": SMALL | {"truth": truth}})
    ours = (model.replace(simulation=SMALL | {"truth": truth | {"resale": r}}) for r in (0, 0.3))
    shares = [each.tables["products"].numbers("shares") for each in (usual, *ours)]
    np.testing.assert_allclose(shares[1], shares[0], rtol=1e-8)
    assert shares[2].sum() > 1.01 * shares[0].sum()


def test_a_saved_runs_analyses_use_the_amended_equations(fit, tmp_path):
    fit.save(tmp_path / "run", report=False)
    loaded = equicon.load(tmp_path / "run")
    assert isinstance(loaded.model, Resale)
    table, products = loaded.analyze("counterfactual").table, fit.model.tables["products"].frame
    np.testing.assert_allclose(
        table["new_sales"], products.groupby("period_ids")["shares"].sum(), 1e-6
    )


def test_markups_refuse_a_payment_whose_slope_in_price_was_amended(fit):
    class Taxed(equicon.GowrisankaranRysman):
        @amends("payment")
        def taxed(self, program, value):
            return 1.1 * value

    keys = {"linear": "1 + x1 + x2", "discount": 0.95, "fixed": {"log(prices)": -1.2}, "steps": 1}
    taxed = Taxed(fit.model.tables["products"].frame, **keys, refinements=0).estimate("nfxp")
    with pytest.raises(equicon.InputError, match="amended 'payment'"):
        taxed.analyze("markups")
    assert fit.analyze("markups").table["markup"].min() > 0


def test_a_parameter_added_by_extend_obeys_the_tables_and_they_are_still_checked():
    class Offset(equicon.BLP):
        def extend(self, program):
            gap = program["sigma[x1]"] - program.parameter(Parameter("offset", 0.0))
            program.require("tied", gap == 0.5)

    keys = {"simulation": {"markets": 8}, "linear": "1 + x1", "random": "0 + x1", "draws": 10}
    found = Offset(**keys, fixed={"offset": 0.25}).estimate(starts=1).params["estimate"]
    assert found["sigma[x1]"] == pytest.approx(0.75)
    with pytest.raises(equicon.InputError, match=r"'ofset' is not a parameter.*offset"):
        Offset(**keys, start={"ofset": 0.25})


def extended(name, extend, **keys):
    """A bundled spec's model, under a class that extends its program."""
    plain = equicon.from_spec(name, **keys.pop("bundled", {}))
    own = {field.name: getattr(plain, field.name) for field in fields(plain)}
    kind = type("Extended", (type(plain),), {"extend": lambda _, program: extend(program)})
    return kind(**own | {key: own[key] | table for key, table in keys.items()})


@pytest.mark.parametrize(
    ("name", "bundled"), [("bus", {}), ("printers", {}), ("cameras", {"draws": 20})]
)
def test_every_model_estimates_and_reports_an_added_parameter(name, bundled):
    def extend(program):
        offset = program.parameter(Parameter("offset", 0.0))
        program.add_moment("study", offset - 0.3, variance=0.1**2)

    model = extended(name, extend, bundled=bundled, start={"offset": 0.1})
    found = model.estimate("nfxp", starts=1).params.loc["offset"]
    np.testing.assert_allclose(found, [0.3, 0.1], rtol=1e-6)


def test_storable_goods_take_bounds_on_an_added_parameter():
    design = {"simulation": {"households": 20, "periods": 40, "types": 1}}
    model = extended(
        "detergent",
        lambda program: program.parameter(Parameter("offset", 0.0)),
        bundled=design,
        bounds={"offset": [0.2, 1.0]},
    )
    (added,) = list(model.program().declared.values())[-1]
    assert (added.name, added.lower, added.upper) == ("offset", 0.2, 1.0)


@pytest.mark.parametrize(
    ("name", "bundled", "held"),
    [
        ("printers", {}, {"outside_flow": 0.0}),
        ("bus", {"likelihood": "two-step"}, {"replacement_cost": 11.0}),
        (
            "detergent",
            {"simulation": {"households": 30, "periods": 40, "types": 1, "sizes": 2}, **COARSE},
            {"size[64, 1]": -9.0},
        ),
    ],
)
def test_a_restriction_gives_the_errors_of_a_fixed_value_in_several_stages(name, bundled, held):
    ((parameter, value),) = held.items()
    keys = {"bundled": bundled, "simulation": {"truth": held}}
    models = (
        extended(name, lambda p: p.require("held", p[parameter] == value), **keys),
        extended(name, lambda p: None, **keys, fixed=held),
    )
    required, fixed = (model.estimate("nfxp", starts=1).params for model in models)
    assert fixed["std_error"].count() > 3
    np.testing.assert_allclose(required, fixed, rtol=1e-3, atol=1e-7)


def test_a_moment_on_an_earlier_stage_is_said_to_have_no_effect():
    def extend(program):
        program.add_moment("study", program["p0"] - 0.2, variance=0.01**2)

    for likelihood, count in (("two-step", 1), ("full", 0)):
        fit = extended("bus", extend, bundled={"likelihood": likelihood}).estimate("nfxp")
        assert sum("'study' has no effect" in note for note in fit.warnings) == count


def test_melnikovs_standard_errors_count_a_moment_from_outside():
    def extend(program):
        program.add_moment("study", program["breakdown"] - 0.01, variance=1e-6**2)

    found = extended("printers", extend).estimate("nfxp", starts=1).params.loc["breakdown"]
    np.testing.assert_allclose(found, [0.01, 1e-6], rtol=0.02)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        (
            "given_up",
            lambda p, v: v,
            r"no term 'given_up' to amend \(test_resale.py.*good_given_up",
        ),
        ("payment", lambda p, v: None, "must return its new value"),
        ("payment", lambda p, v: v + full(1, equicon.program.Index("extra", 2)), r"\(extra\)"),
    ],
)
def test_a_wrong_amendment_is_refused(model, term, change, message):
    class Wrong(equicon.GowrisankaranRysman):
        @amends(term)
        def changed(self, program, value):
            return change(program, value)

    with pytest.raises(equicon.InputError, match=message):
        Wrong(model.tables["products"].frame, linear="1 + x1", price="log(prices)", draws=2)
