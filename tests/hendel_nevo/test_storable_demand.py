"""Counterfactuals and sales on long-run demand, and the data that defeat the model."""

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.errors import InputError
from equicon.models.hendel_nevo.demand.promotions import changed_shelves, observed_shelves

COARSE = {
    "inventory_steps": 4,
    "capacity": 2,
    "shock_nodes": 3,
    "smoothing": 0.1,
    "price_degree": 1,
}


@pytest.fixture(scope="module")
def fit():
    design = {"households": 30, "periods": 40, "types": 1, "brands": 3, "sizes": 2, "stores": 3}
    model = equicon.HendelNevo(simulation=design, **COARSE, burn_in=5, linear="feature")
    fixed = {name: model.truth[name] for name in ("storage[1]", "storage_squared[1]")}
    return model.on_same_data(fixed=fixed).estimate("nfxp")


def test_no_change_returns_the_data(fit):
    table = fit.analyze("counterfactual", reprice=True, by="product").table
    np.testing.assert_allclose(table["new_prices"], table["prices"], rtol=1e-10)
    np.testing.assert_allclose(table["new_shares"], table["shares"], rtol=1e-10)
    assert fit.analyze("promotions").summary["estimate"].abs().max() < 1e-10


def test_a_small_rise_in_prices_costs_consumers_what_they_buy(fit):
    found = fit.analyze("counterfactual", change={"prices": "1.01 * prices"}).summary["estimate"]
    assert found["mean_surplus_change"] == pytest.approx(found["rule_of_half"], rel=0.03)


def test_a_size_can_be_withdrawn(fit):
    options = {"remove": True, "where": {"sizes": 64}, "by": "product"}
    table = fit.analyze("counterfactual", **options).table
    small = table.index.str.endswith("32")
    assert (table["new_shares"][~small] == 0).all()
    assert (table["new_shares"] > table["shares"])[small].all()


def test_sales_can_be_deeper_and_more_frequent(fit, purchases_on):
    found = fit.analyze("promotions", depth=1.5, frequency=2, where={"brand_ids": "A"})
    table, own = found.table, found.table.index.str.startswith("A")
    np.testing.assert_allclose(table["new_weeks_on_sale"], table["weeks_on_sale"] * (1 + own))
    old, new = (
        observed_shelves(fit.data),
        changed_shelves(fit.data, own, 1.5, 2, np.random.default_rng(0)),
    )
    changed = new.prices != old.prices
    assert new.discount[changed].mean() == pytest.approx(
        1.5 * old.discount[changed & (old.discount > 0)].mean()
    )
    np.testing.assert_allclose(table["new_shares"], purchases_on(fit, new.prices))
    assert ((table["new_shares"] > table["shares"]) == own).all()
    assert found.summary.loc["mean_surplus_change", "estimate"] > 0
    assert (fit.analyze("promotions", frequency=0).table["new_bought_on_sale"] == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"depth": 5}, "negative"), ({"frequency": 20}, "at most"), ({"depth": -1}, "0 or more")],
)
def test_impossible_sales_are_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit.analyze("promotions", **options)


def test_the_long_run_has_no_periods(fit):
    with pytest.raises(InputError, match="no periods"):
        fit.analyze("counterfactual", tax=0.1, start=3)


def test_a_best_fit_without_stockpiling_is_refused(fit):
    """Purchases that ignore earlier ones leave the costs of storage open."""
    panel, random = fit.data.tables["panel"].frame, np.random.default_rng(0)
    rate = np.where(panel["household_ids"] % 2, 0.35, 0.2)
    bought = pd.Series(random.choice(fit.data.scanner.products.labels, len(panel)))
    panel = panel.assign(product_ids=bought.where(random.random(len(panel)) < rate))
    keys = {
        "start": {"consumption[1]": 0.011, "storage[1]": 30},
        "fixed": {"storage_squared[1]": 0},
    }
    with pytest.raises(InputError, match="the data show no stockpiling"):
        fit.model.on_same_data(panel=panel, **keys).estimate()


def test_intervals_follow_the_price_coefficient(fit):
    """Own elasticities are nearly proportional to it, and so have about its relative error."""
    estimate, error = fit.analyze("elasticities", intervals=True).summary.iloc[0, :2]
    price, price_error = fit.params.loc["prices"]
    assert error / estimate == pytest.approx(price_error / price, rel=0.1)


def test_the_estimated_shock_is_the_peak_of_the_sensitivity_table(fit):
    fixed = fit.model.fixed | {"shock_sd[1]": 1.0}
    free = fit.model.on_same_data(estimate_shock=True, fixed=fixed).estimate("nfxp")
    median, error = free.params.loc["shock_median[1]"]
    assert abs(median - 0.1) < 2 * error
    table = fit.analyze("shock-sensitivity", medians=[float(median)]).table
    assert table.loc["log-likelihood"].tolist() == pytest.approx([-fit.objective, -free.objective])
    assert table.iloc[0, 1] == pytest.approx(
        free.params.loc["consumption[1]", "estimate"], rel=1e-4
    )


@pytest.mark.parametrize(("mixed", "cause"), [(True, "Light and heavy"), (False, "one household")])
def test_purchases_that_predict_purchases_are_refused(fit, mixed, cause):
    panel, random = fit.data.tables["panel"].frame, np.random.default_rng(0)
    spell = panel["household_ids"] + (0 if mixed else panel["period_ids"] // 10)
    buys = random.random(len(panel)) < np.where(spell % 2, 0.6, 0.05)
    bought = pd.Series(random.choice(fit.data.scanner.products.labels, len(panel))).where(buys)
    with pytest.raises(InputError, match=f"raises the chance of buying.*{cause}"):
        fit.model.on_same_data(panel=panel.assign(product_ids=bought)).estimate()


def test_mostly_filled_prices_are_warned_of(fit):
    products = fit.data.tables["products"].frame
    for weeks, warned in ((2, True), (10, False)):
        filled = products.assign(filled=1 * (products["period_ids"] % weeks == 0))
        warnings = fit.data.replace(products=filled).warnings
        assert any("that households face were filled in" in text for text in warnings) == warned
