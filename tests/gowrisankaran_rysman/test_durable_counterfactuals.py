"""What a counterfactual reports before its news, and where regions cover different periods."""

import numpy as np
import pandas as pd
import pytest

import equicon

KEYS = {"linear": "1 + x1 + x2", "random": "1", "draws": 3, "refinements": 0, "steps": 1}
DESIGN = {"periods": 8, "products": 6, "firms": 3}


def at_the_truth(model, frame, **keys):
    return model.on_same_data(products=frame, fixed=model.truth, **keys).estimate("nfxp")


def test_regions_that_begin_late_or_end_early_count_alike_in_every_present_value():
    keys = {"price": "prices", "process": "perfect-foresight", "repurchase": False}
    model = equicon.GowrisankaranRysman(**KEYS, **keys, simulation=DESIGN | {"regions": 2})
    frame, found = model.tables["products"].frame, []
    for kept in (
        "period_ids > 0",
        "market_ids == 1 or period_ids > 2",
        "market_ids == 2 or period_ids < 5",
    ):
        taxed = {"tax": 10, "where": {"market_ids": 2, "period_ids": [5, 6]}}
        summary = at_the_truth(model, frame.query(kept)).analyze("counterfactual", **taxed).summary
        found.append(summary["estimate"][["consumer_gain", "expected_surplus_change"]])
    assert found[0].iloc[0] < 0
    np.testing.assert_allclose(found, found[0].iloc[0], rtol=1e-3)


@pytest.fixture(scope="module")
def model():
    return equicon.GowrisankaranRysman(**KEYS, price="log(prices)", simulation=DESIGN)


def test_a_lasting_surprise_changes_no_surplus_before_it(model):
    fit = at_the_truth(model, model.tables["products"].frame)
    table = fit.analyze("counterfactual", tax_rate=0.2, start=6).table
    np.testing.assert_array_equal(table["new_surplus"][:5], table["surplus"][:5])
    assert (table["new_surplus"][5:] < table["surplus"][5:]).all()


def test_a_firm_may_leave_though_it_was_alone_before_the_news(model):
    frame = model.tables["products"].frame
    owners = np.where(frame["period_ids"] == 1, 9, frame["firm_ids"])
    owners[frame.groupby("period_ids")["shares"].idxmin()] = 9
    fit = at_the_truth(model, frame.assign(firm_ids=owners))
    found = fit.analyze("counterfactual", remove=True, where={"firm_ids": 9}, start=6)
    assert found.summary["estimate"]["selected_sales_change"] == pytest.approx(-1)


def test_the_inclusive_values_of_a_type_count_what_is_available_to_it(model):
    frame = model.tables["products"].frame
    count = frame.groupby("period_ids").size().max()
    agents = pd.DataFrame({"nodes0": [0.0]} | {f"availability{at}": [0.5] for at in range(count)})
    fit = at_the_truth(model, frame, agents=agents)
    own = fit.values["inclusive_value"][0] + fit.values["level"].ravel()
    np.testing.assert_allclose(fit.analyze("inclusive-values").table["50"], own, atol=1e-6)
