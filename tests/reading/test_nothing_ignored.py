"""Input that once changed an answer, or failed to, without a word."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from reading.samples import (
    CITIES,
    changed,
    dynamic,
    estimates,
    history,
    market,
    refusal,
    said,
    saved,
    simulated,
    static,
)

import equicon
from equicon.data.values.reserved import nearly

AGENTS = pd.DataFrame({"weights": [0.2, 0.3, 0.5], "nodes0": [-1.0, 0.0, 2.0]})
PLAIN = {"random": "0", "draws": 200, "fixed": {}}


@pytest.fixture(scope="module")
def buses():
    model = equicon.from_spec("bus", simulation={"buses": 15, "months": 150})
    return model.tables["panel"].frame.query("unit_ids > 1")


def odometer(buses):
    retired = (buses["mileage"] * buses["replace"]).groupby(buses["unit_ids"])
    return buses.assign(mileage=buses["mileage"] + retired.cumsum() - retired.obj)


def test_an_odometer_that_runs_on_after_a_replacement_is_refused(buses):
    assert not said(equicon.Rust(buses))
    message = refusal(equicon.Rust, odometer(buses), max_mileage=2e6, states=400)
    assert "does not start again after a replacement" in message


def test_running_totals_of_sales_are_pointed_out():
    frame = history()
    assert not said(dynamic(frame))
    totals = frame.assign(shares=frame.groupby("product_ids")["shares"].cumsum() / 6)
    assert "running totals" in said(dynamic(totals))


def test_mileage_in_thousands_is_told_of_max_mileage(buses):
    thousands = buses.assign(mileage=buses["mileage"] / 1000)
    assert "Give 'max_mileage' in the units of the data" in refusal(equicon.Rust, thousands)
    assert not said(equicon.Rust(thousands, max_mileage=450))
    assert "of 90" in said(equicon.Rust(buses.assign(mileage=buses["mileage"] / 20)))


@pytest.mark.parametrize("name", ["weight", "Wieghts", "weights_", "weigths"])
def test_misspelt_weights_are_refused_unless_they_are_a_demographic(name):
    agents = AGENTS.rename(columns={"weights": name})
    assert f"'{name}' is not used" in refusal(static, market(), agents=agents)
    renamed = static(market(), agents=agents, columns={"weights": name})
    assert renamed._data.population.weights.tolist() == [[0.2, 0.3, 0.5]]
    keys = {"demographics": f"0 + {name}", "draws": 200}
    assert not said(static(market(), agents=agents, **keys))


@pytest.mark.parametrize(
    "name", ["demand_instruments_1", "demand_instrument1", "DemandInstruments1"]
)
def test_a_misspelt_instrument_is_refused_unless_instruments_are_named(name):
    frame = market().rename(columns={"demand_instruments1": name})
    assert "name it 'demand_instruments1'" in refusal(static, frame)
    assert not said(static(frame, instruments="demand_instruments0"))


def test_names_that_only_resemble_ours_are_left_alone():
    others = [("height", "weights"), ("market_size", "market_ids"), ("mode1", "nodes#")]
    assert not any(nearly(*pair) for pair in others)
    assert not said(static(market().assign(weight=market()["size"], market="x", price=1.0)))


def test_a_line_of_columns_that_is_not_read():
    frame = market().assign(Year=np.arange(len(market())) % 2)
    assert "Did you mean 'period_ids'?" in refusal(static, frame, columns={"period_id": "Year"})
    assert "the model reads no 'season'" in said(static(frame, columns={"season": "Year"}))
    assert "name it 'period_ids'" in said(static(frame.rename(columns={"Year": "period_id"})))


@pytest.mark.parametrize(
    "name",
    [
        *("nesting_ids", "clustering_ids", "supply_instruments0", "covariance_instruments0"),
        *("ownership0", "lag_indices"),
    ],
)
def test_a_column_of_pyblps_is_used_or_said_not_to_be(name):
    frame = market().assign(**{name: np.arange(len(market())) % 20})
    assert f"PyBLP's '{name}' is not used" in said(static(frame))
    assert not said(static(frame, cluster=name))


def test_named_quantities_count_before_a_column_of_shares():
    sold = market().assign(Units=lambda f: 500 * f["shares"], Homes=1000)
    halved = estimates(static(market().assign(shares=lambda f: f["shares"] / 2)))
    model = static(sold, columns={"quantities": "Units", "market_size": "Homes"})
    np.testing.assert_allclose(estimates(model), halved, rtol=1e-9)
    both = sold.rename(columns={"Units": "quantities", "Homes": "market_size"})
    assert "is not 'quantities' over 'market_size'" in said(static(both))
    assert not said(static(both.assign(market_size=500)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"integration": "gauss-hermite", "seed": 1}, "'draws' and 'seed' have no effect"),
        ({"nodes": 9}, "'nodes' has no effect here, since integration is \"halton\""),
        (
            {"agents": AGENTS},
            "'draws' has no effect here, since the consumers are those of 'agents'",
        ),
        ({"agents": AGENTS, **PLAIN}, "'agents' has no effect here, since 'random' has no terms"),
    ],
)
def test_a_key_without_effect_is_named(keys, words):
    assert words in said(static(market(), **keys))


GUISES = {
    "square": lambda f: (f["prices"] ** 2).round(),
    "log": lambda f: np.log(f["prices"]).round(3),
    "step": lambda f: f["prices"] > 1500,
    "product": lambda f: f["prices"] * f["size"],
    "ratio": lambda f: np.log(f["prices"]) / f["size"],
    "one group's": lambda f: f["prices"] * (f["firm_ids"] == 1),
}


@pytest.mark.parametrize("guise", GUISES)
@pytest.mark.parametrize("key", ["linear", "random"])
def test_a_column_that_is_a_function_of_the_price(guise, key):
    model = static(market().assign(x=GUISES[guise]), **{key: "0 + size + x"})
    assert f"'x' in '{key}' is a function of the price 'prices'" in said(model)


def test_a_column_that_only_moves_with_the_price_is_no_guise():
    frame = market().assign(
        x=lambda f: f["prices"] + 30 * f["size"], top=lambda f: f["prices"] == f["prices"].max()
    )
    assert not said(static(frame, linear="x + top + I(prices**2)"))


def test_a_price_in_logs_is_pointed_out_and_every_table_names_the_price():
    frame = market().assign(p=lambda f: np.log(f["prices"]))
    fit = static(frame, price="p").estimate("nfxp")
    assert (
        'it looks like a log. Give the price in money, with price = "log(prices)"'
        in fit.warnings[0]
    )
    notes = fit.analyze("elasticities").notes
    assert notes[-2:] == ("The column 'p' is taken as the price.", fit.warnings[0])
    alone = frame.drop(columns="prices").rename(columns={"p": "ln_price"})
    assert "looks like a log" in said(static(alone, columns={"prices": "ln_price"}))
    assert not said(static(frame, price="log(prices)"))


def test_a_second_form_of_the_price_in_linear():
    assert 'set price = "log(prices)"' in said(static(market(), linear="log(prices)"))
    assert not said(static(market(), linear="prices", price="log(prices)"))


def test_slopes_are_not_mistaken_for_cells():
    frame = market().assign(trend=lambda f: f["market_ids"].map(CITIES.index))
    for term in ("C(firm_ids):trend", "firm_ids:size"):
        assert "slopes are not absorbed" in refusal(static, frame, absorb=term)
    cells = frame.groupby(["firm_ids", "trend"]).ngroups
    terms = ("C(firm_ids):C(trend)", "firm_ids:trend", "C(firm_ids):market_ids")
    assert {static(frame, absorb=term)._data.effects[0].max() + 1 for term in terms} == {cells}


def test_each_group_may_have_its_price_coefficient():
    frame = market().assign(cheap=lambda f: np.where(f["firm_ids"] == 0, "low", "high"))
    keys = {"instruments": "C(cheap):demand_instruments0"}
    model = static(frame, linear="size + C(cheap):prices", **keys)
    assert model._data.linear_terms.names[2:] == ("C(cheap)[T.low]:prices", "prices")
    written = static(frame, linear="size + I(prices * (firm_ids == 0))", **keys)
    np.testing.assert_allclose(estimates(model), estimates(written), rtol=1e-9)


def test_the_remedy_fits_the_fault():
    frame = market().drop(columns="prices").assign(none=0.0, twice=lambda f: 2 * f["size"])
    assert 'set price = "0"' in refusal(static, frame)
    keys = {"price": "0", "absorb": "firm_ids"}
    assert "'none' is zero in every row" in refusal(static, frame, linear="none", **keys)
    assert "collinear with 'size'. Leave" in refusal(static, frame, linear="size + twice", **keys)


def test_melnikov_names_its_own_effects_and_only_when_they_are_to_blame():
    frame = history().assign(none=0.0, trend=lambda f: f["period_ids"])
    assert "'none' is zero in every row" in refusal(equicon.Melnikov, frame, linear="size + none")
    assert "effects of the periods" in refusal(equicon.Melnikov, frame, linear="size + trend")


def test_an_error_in_the_product_bought_is_not_taken_for_no_purchase():
    model = simulated("hendel-nevo")
    panel = changed(model.tables["panel"].frame, "product_ids", [3], "#REF!")
    assert "has no value ('#REF!') in row 3" in refusal(model.on_same_data, panel=panel)


def test_preparing_purchases_tells_of_a_column_that_it_missed():
    visits = pd.DataFrame({"household_ids": 1, "period_ids": [1, 2, 3]})
    purchases = visits.assign(brand_ids="a", sizes=1.0, prices=2.0, quantity=[2, 1, 3])
    assert "name it 'quantities'" in repr(equicon.HendelNevo.prepare(purchases, visits))
    message = refusal(
        equicon.HendelNevo.prepare, purchases, visits, columns={"quantitie": "quantity"}
    )
    assert "Did you mean 'quantities'?" in message


def test_a_fit_records_its_columns_and_the_report_shows_them(tmp_path):
    frame = market().rename(columns={"prices": "Preis"}).assign(remark="x")
    model = static(frame, columns={"prices": "Preis"}, agents=AGENTS, absorb="firm_ids")
    model.estimate("nfxp").save(tmp_path / "run", report=False)
    fit = equicon.load(tmp_path / "run")
    assert fit.details["columns"] == {
        "products": {
            "market_ids": "the markets",
            "product_ids": "the products",
            "firm_ids": "the firms, absorb",
            "shares": "the shares",
            "Preis": "price",
            "size": "linear, random",
            "demand_instruments0": "an excluded instrument",
            "demand_instruments1": "an excluded instrument",
        },
        "agents": {"weights": "the agents' weights", "nodes0": "nodes"},
    }
    shown = fit.report(analyses=[]).tables["columns"].frame["used for"]
    assert shown["products", "Preis"] == "price"
    assert shown["products", "remark"] == "not used in the estimates"


def test_a_saved_run_opens_although_its_input_is_now_refused(tmp_path):
    frame = market().assign(trend=np.arange(len(market())) % 2)
    frame["maker"] = frame["firm_ids"].map(["REF", "1", "2"].__getitem__)
    agents = AGENTS.rename(columns={"weights": "other"})
    fit = static(frame, agents=agents, absorb="C(maker):C(trend)").estimate("nfxp")
    fit.save(run := tmp_path / "run", report=False)
    edits = {"data.json": {"other": "weight", "REF": "#REF!"}, "model.toml": {"C(trend)": "trend"}}
    for name, changes in edits.items():
        text = (run / name).read_text(encoding="utf-8")
        for old, new in changes.items():
            text = text.replace(old, new)
        saved(run, text, name)
    result = json.loads((run / "result.json").read_text(encoding="utf-8"))
    del result["details"]["columns"]
    saved(run, json.dumps(result), "result.json")
    opened = equicon.load(run)
    assert "columns" not in opened.report(analyses=[]).tables
    again = opened.model.estimate("nfxp")
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-9)
    assert all(words in " ".join(again.warnings) for words in ("#REF!", "'weight'", "slopes"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"price": "-prices"}, "leaves 'prices' out"),
        ({"linear": "1 + x1 - x2"}, "leaves 'x2' out"),
        ({"linear": "1 + x1 * x2 - x1:x2 + demand_instruments9 - demand_instruments9"}, None),
        ({"linear": "1 + log(shares)"}, "'log(shares)' serves as an instrument"),
        ({"linear": "1 + log(shares)", "endogenous": "shares"}, None),
        ({"instruments": "x2 + I(prices**2)"}, "'I(prices**2)' serves as an instrument"),
        ({"instruments": "x1 + x2", "endogenous": "x1"}, "'x1' serves as an instrument"),
        ({"instruments": "prices"}, None),
        ({"costs": "1 + x1", "supply_instruments": "shares"}, "'shares' serves as an instrument"),
        ({"linear": "1 + firm_ids + market_ids"}, "'firm_ids' enters a formula as a number"),
    ],
)
def test_a_formula_that_hardly_means_what_it_says_has_a_warning(keys, words):
    frame = equicon.from_spec("blp", simulation={"markets": 8}).tables["products"].frame
    fit = equicon.BLP(frame, **{"linear": "1 + x1"} | keys).estimate("nfxp")
    found = [warning for warning in fit.warnings if re.search("minus sign|serves|enters", warning)]
    assert [words in warning for warning in found] == [True] * bool(words)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"price": "ln(prices)"}, "write log()"),
        ({"linear": "factor(product_ids)"}, "write C()"),
        ({"linear": "size + i.product_ids"}, "write C(product_ids)"),
        ({"absorb": "market_ids#product_ids"}, "write market_ids:product_ids"),
        ({"linear": ["size", "prices"]}, "Join several terms"),
    ],
)
def test_the_spelling_of_stata_or_r_is_answered_with_ours(keys, remedy):
    assert remedy in refusal(static, market(), **keys)


@pytest.mark.parametrize(
    ("value", "noted"), [(-999, True), (9999, True), (99.99, True), (-9, False), (1234, False)]
)
def test_a_code_for_a_missing_value_is_named_if_it_lies_far_out(value, noted):
    frame = equicon.from_spec("blp", simulation={"markets": 8}).tables["products"].frame
    frame = frame.assign(x1=frame["x1"].mask(frame.index == 5, value))
    warnings = " ".join(equicon.BLP(frame, linear="1 + x1").estimate("nfxp").warnings)
    assert (f"'x1' is {value} in row 5, far from" in warnings) == noted


def test_nodes_that_are_uniform_or_repeated_are_named():
    frame = equicon.from_spec("blp", simulation={"markets": 8}).tables["products"].frame
    random = np.random.default_rng(0)
    normal, other = random.normal(size=(2, 30))

    def warnings(nodes):
        agents = pd.DataFrame({"nodes0": normal, "nodes1": nodes})
        return equicon.BLP(frame, agents=agents, random="0 + x1 + x2")._data.warnings

    assert not warnings(other) and not warnings(1.0 * (other > 0))
    assert "'nodes1' lies between 0 and 1" in warnings(random.random(30))[0]
    assert "'nodes1' repeats 'nodes0'" in warnings(-normal)[0]


def test_years_with_the_discount_factor_of_a_month_have_a_warning():
    model = equicon.from_spec("camcorders", simulation={"periods": 12, "products": 8}, draws=3)
    frame = model.tables["products"].frame
    yearly = model.on_same_data(products=frame.assign(period_ids=frame["period_ids"] + 1990))
    assert "look like years, but 'discount' is 0.99" in yearly._data.warnings[0]
    assert not model._data.warnings and not yearly.on_same_data(discount=0.9)._data.warnings
