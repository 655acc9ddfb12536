"""Scanner data as it comes: each irregularity is treated and counted, or is one clear error."""

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon import InputError
from equicon.models.hendel_nevo.data.preparation import size_classes
from equicon.program import System
from equicon.solvers import Equilibrium


@pytest.fixture
def panel(tiny):
    return tiny.tables["panel"].frame.copy()


@pytest.fixture
def products(tiny):
    return tiny.tables["products"].frame.copy()


def objective(model):
    system = System(model.program())
    return system.objective(Equilibrium(system).solve(system.start()))


def said(model, text):
    return any(text in warning for warning in getattr(model, "_data", model).warnings)


def test_row_order_labels_and_units_do_not_matter(tiny, panel, products):
    def changed(frame):
        dates = pd.Timestamp("2020-11-01") + pd.to_timedelta(7 * frame["period_ids"], "D")
        return frame.assign(period_ids=dates.dt.strftime("%Y-%m-%d")).sample(frac=1, random_state=0)

    panel = changed(panel).assign(store_ids=panel["store_ids"].astype(str))
    products = changed(products).assign(sizes=products["sizes"] / 33.8)
    other = tiny.on_same_data(panel=panel, products=products)
    assert objective(other) == pytest.approx(objective(tiny), rel=1e-10)
    assert not other._data.warnings


def test_ties_within_a_week_do_not_depend_on_the_names_of_ids(tiny, panel, products):
    rivals = {"A 32": "B 32", "B 32": "A 32", "A 64": "B 64", "B 64": "A 64"}
    again = panel.iloc[::3].assign(product_ids=panel["product_ids"].map(rivals))
    elsewhere = panel.iloc[1::3].assign(
        store_ids=(panel["store_ids"] + panel["period_ids"]) % 9 + 1
    )
    panel = pd.concat([panel, again, elsewhere])

    def renamed(frame):
        names = frame["product_ids"].map(rivals)
        return frame.assign(product_ids=names, store_ids=10 - frame["store_ids"]).iloc[::-1]

    model = tiny.on_same_data(panel=panel)
    other = tiny.on_same_data(panel=renamed(panel), products=renamed(products))
    assert said(model, "several packs") and said(model, "further store")
    assert objective(other) == pytest.approx(objective(model), rel=1e-10)


def test_ids_match_across_tables_as_a_spreadsheet_disguises_them(tiny, panel):
    disguised = {column: '="' + panel[column].astype(str) + '"' for column in panel.columns[:3]}
    assert objective(tiny.on_same_data(panel=panel.assign(**disguised))) == objective(tiny)


def test_several_packs_are_one_choice_and_all_reach_the_inventory(tiny, panel):
    line = panel[panel["product_ids"] == "A 64"].head(1)
    more = line.assign(product_ids="B 32", quantities=2)
    panel["quantities"] = panel["product_ids"].notna().astype(int)
    model = tiny.on_same_data(panel=pd.concat([panel, more]))
    np.testing.assert_array_equal(model._data.scanner.choice, tiny._data.scanner.choice)
    assert model._data.scanner.further.sum() == model._data.scanner.further[line.index[0]] == 1.0
    assert said(model, "several packs: 1.")
    assert objective(model) != pytest.approx(objective(tiny))


def test_household_that_never_buys_is_left_out_and_counted(tiny, panel):
    idle = panel[panel["household_ids"] == 1].assign(household_ids=99, product_ids=None)
    model = tiny.on_same_data(panel=pd.concat([panel, idle]))
    assert said(model, "never buy: 1.")
    assert objective(model) == pytest.approx(objective(tiny))


def test_size_that_nobody_buys_is_left_out_and_counted(tiny, products):
    giant = products[products["product_ids"] == "A 64"].assign(product_ids="A 256", sizes=256)
    model = tiny.on_same_data(products=pd.concat([products, giant]))
    assert said(model, "Sizes that nobody chooses: 1.")
    assert objective(model) == pytest.approx(objective(tiny))


def test_size_that_one_type_never_buys_has_no_effect_to_estimate(tiny, panel):
    small = panel["product_ids"].isin(["A 32", "B 32"]) & (panel["household_ids"] % 2 == 0)
    model = tiny.on_same_data(
        panel=panel.assign(product_ids=panel["product_ids"].mask(small)),
        fixed={name: tiny.truth[name] for name in tiny.truth if not name.startswith("size")},
    )
    fit = model.estimate()
    assert fit.converged and "size[32, 2]" not in fit.params.index
    assert said(fit, "size[32, 2]")
    assert fit.analyze("fit").table.loc["32", "predicted[2]"] < 1e-30


def test_further_and_unpriced_visits_are_counted(tiny, panel):
    idle = panel[panel["product_ids"].isna()].head(3)
    more = [idle.assign(store_ids=idle["store_ids"] % 9 + 1), idle.head(2).assign(store_ids=77)]
    counts = tiny.on_same_data(panel=pd.concat([panel, *more]))._data.scanner.counts
    assert (counts["merged_visits"], counts["visits_without_prices"]) == (3, 2)


def test_purchase_with_no_price_names_its_row(tiny, panel, products):
    line = panel.dropna().iloc[3]
    place = ["period_ids", "store_ids", "product_ids"]
    with pytest.raises(InputError, match=rf"no price in products .* rows? {line.name}\b.*prepare"):
        tiny.on_same_data(products=products[(products[place] != line[place]).any(axis=1)])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"products": None}, "Give 'products'"),
        ({"burn_in": 40}, "buy nothing after their first 40 weeks"),
        ({"effects": "size"}, "same for all brands"),
        ({"effects": "brand:househld"}, "household"),
        ({"linear": "feature + sizes"}, "'sizes' does not vary"),
        ({"linear": "prices"}, "is the price term"),
        ({"price": "feature"}, "must be one term"),
        ({"agents": None, "demographics": "suburban"}, "needs 'agents'"),
        ({"bounds": {"prices": [-1, 0]}}, "takes no bounds"),
        ({"start": {"consumption[1]": -1}}, "outside its bounds"),
        ({"start": {"consumption[9]": 1}}, "not a parameter"),
        ({"price_degree": 4}, "must lie in"),
        ({"discount": 1.0}, "must lie in"),
    ],
)
def test_bad_keys(tiny, keys, message):
    with pytest.raises(InputError, match=message):
        tiny.on_same_data(**keys)


def test_bad_tables(tiny, panel, products):
    agents = tiny.tables["agents"].frame
    for tables, message in [
        ({"panel": panel.dropna()}, "buy at every visit"),
        ({"panel": panel.assign(quantities=0.5)}, "not a number of packs"),
        ({"panel": panel.assign(quantities=1)}, "no value for a purchase"),
        ({"panel": panel.drop(columns="store_ids")}, "no column 'store_ids'"),
        ({"products": pd.concat([products, products.head(1)])}, "repeats within"),
        ({"products": products.assign(sizes=products.index + 1)}, "differs from"),
        ({"agents": agents.iloc[1:]}, "is not in agents"),
    ]:
        with pytest.raises(InputError, match=message):
            tiny.on_same_data(**tables)


def test_start_names_the_free_interactions(tiny):
    model = tiny.on_same_data(demographics="type_ids", start={"pi[display, type_ids]": 0.0})
    assert model._data.brands.names == ["prices", "feature", "display", "pi[display, type_ids]"]


def test_pooled_process_is_shared(tiny):
    own, pooled = (tiny.on_same_data(process=p)._data.dynamics.types for p in ("by-type", "pooled"))
    np.testing.assert_array_equal(pooled[0].process, pooled[1].process)
    assert not np.allclose(own[0].process, own[1].process)


def test_prepare_fills_prices_in_and_counts_them():
    columns = ["household_ids", "period_ids", "store_ids", "product_ids", "brand_ids", "sizes"]
    purchases = pd.DataFrame(
        [
            (1, 1, "north", 10, "A", 32, 4.0, 1),
            (2, 1, "south", 11, "A", 40, 7.5, 2),
            (1, 2, "north", 12, "A", 64, None, 1),
            (2, 3, "south", 10, "A", None, 9.0, 1),
            (2, 3, "south", 10, "A", 32, 3.0, 1),
            (1, 3, "north", 10, "A", 32, None, 0),
        ],
        columns=[*columns, "prices", "quantities"],
    )
    visits = pd.DataFrame([("2", 2, "south"), ("1", 1, "north")], columns=columns[:3])
    promotions = pd.DataFrame({"period_ids": 1, "product_ids": [11, 99], "feature": 1})
    data = equicon.HendelNevo.prepare(purchases, visits, promotions, sizes=[32, 64])
    shelf = data.products.set_index(["product_ids", "store_ids", "period_ids"]).sort_index()
    assert shelf.loc["A 32", "prices"].tolist() == [5.0, 4.0, 3.0] * 2
    assert shelf.loc["A 32", "feature"].tolist() == [0.25, 0.0, 0.0] * 2
    assert (shelf.loc["A 64", "prices"] == 8.0).all()
    assert list(data.counts.values()) == [6, 1, 1, 1, 0, 12, 1, 8, 1]
    assert shelf["filled"].sum() == 9
    assert len(data.panel) == 7 and data.panel["quantities"].sum() == 6
    assert data.panel["household_ids"].nunique() == 2
    own = equicon.HendelNevo.prepare(purchases, visits, sizes=[32, 64], by_store=True).products
    assert own.query("period_ids == 1 and sizes == 32")["prices"].tolist() == [4.0, 6.0]


@pytest.mark.parametrize("seed", range(3))
def test_size_classes_find_the_common_sizes(seed):
    random = np.random.default_rng(seed)
    common = random.choice([32.0, 64.0, 128.0], 300, p=random.dirichlet([9, 9, 9]))
    sizes = np.append(common, np.round(common[:60] * random.uniform(0.85, 1.15, 60)))
    assert size_classes(sizes, 3).tolist() == [32, 64, 128]
    assert size_classes(common, 5).tolist() == [32, 64, 128]


def test_light_users_are_told_that_the_default_grid_is_too_coarse():
    design = {"households": 20, "periods": 40, "types": 1, "brands": 2, "sizes": 2}
    model = equicon.HendelNevo(simulation=design, linear="1")
    panel = model.tables["panel"].frame
    rare = panel.assign(product_ids=panel["product_ids"].where(np.arange(len(panel)) % 4 == 0))
    assert not any("false maxima" in text for text in model._data.warnings)
    light = model.on_same_data(panel=rare)
    assert any("false maxima" in text for text in light._data.warnings)
    assert light._data.dynamic_parameters[0][0].start < model._data.dynamic_parameters[0][0].start


def test_periods_that_are_no_run_of_weeks_are_pointed_out(tiny, panel, products):
    def recoded(periods):
        tables = {"panel": panel, "products": products}
        return tiny.on_same_data(**{k: t.assign(period_ids=periods) for k, t in tables.items()})

    by_year = recoded(lambda table: 9540 + table["period_ids"] + 48 * (table["period_ids"] > 12))
    assert said(by_year, "No table has 48 of the 78 periods, the first of them after 9552")
    by_day = recoded(lambda table: pd.to_datetime(table["period_ids"], unit="D"))
    assert said(by_day, "The periods are days")
    hyphens = recoded(lambda table: "week-" + table["period_ids"].astype(str))
    assert objective(hyphens) == pytest.approx(objective(tiny), rel=1e-10)


def test_leading_zeros_in_one_table_do_not_part_it_from_the_others(tiny, panel):
    def padded(table, *columns):
        return table.assign(**{name: table[name].astype(str).str.zfill(3) for name in columns})

    other = tiny.on_same_data(panel=padded(panel, "store_ids", "household_ids"))
    assert objective(other) == pytest.approx(objective(tiny), rel=1e-10)

    visits = pd.DataFrame({"household_ids": [1, 2], "period_ids": [1, 2], "store_ids": [7, 8]})
    purchases = visits.assign(product_ids=5, brand_ids="A", sizes=32, prices=4.0)
    promotions = visits.assign(product_ids=5, feature=[1, 0]).drop(columns="household_ids")
    tables = padded(visits, "household_ids"), padded(promotions, "store_ids", "product_ids")
    prepared = equicon.HendelNevo.prepare(purchases, *tables, sizes=[32])
    assert len(prepared.panel) == 2
    assert prepared.products["feature"].tolist() == [1.0, 0.0]


def test_a_renamed_price_is_not_taken_for_two_columns(tiny, panel, products):
    keys = {"columns": {"prices": "Cost"}, "linear": "I(Cost**2)", "burn_in": 3}
    renamed = products.rename(columns={"prices": "Cost"})
    with pytest.raises(InputError, match="Cost"):
        equicon.HendelNevo(panel=panel, products=renamed, **keys)
