"""What cannot be estimated is refused with the file, the column, the rows and the remedy."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from reading.samples import (
    changed,
    dynamic,
    estimates,
    history,
    market,
    refusal,
    saved,
    static,
    table_of,
)

import equicon

# Row 3 of a frame is line 5 of its file.
FAULTS = {
    "missing value": (("prices", [3, 4], None), "'prices' has no value in lines 5, 6. Fill"),
    "missing by name": (("size", [3], "NA"), "'size' has no value in line 5"),
    "missing id": (("product_ids", [3], "."), "'product_ids' has no value in line 5"),
    "text": (("prices", [3], "ask"), "'prices' is not a number ('ask') in line 5. Correct"),
    "infinity": (("size", [3], "inf"), "'size' is not a finite number ('inf') in line 5"),
    "many": (("size", range(3, 12), "?"), "in lines 5, 6, 7, 8, 9 and 4 more"),
    "log of zero": (("prices", [3], 0), "'log(prices)' is not finite in line 5. A log needs"),
    "zero share": (("shares", [3], 0), "is zero or negative in line 5. If the product was not on"),
    "negative share": (("shares", [3], -0.1), "If it was on sale and none was sold"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_row_is_refused_or_on_request_dropped_and_counted(fault, tmp_path):
    (column, rows, value), words = FAULTS[fault]
    file = saved(tmp_path, changed(market(), column, rows, value))
    message = refusal(static, file, price="log(prices)")
    assert message.startswith(str(file))
    assert words in message
    assert "drop_bad_rows" in message

    fit = static(file, price="log(prices)", drop_bad_rows=True).estimate("nfxp")
    kept = market().drop(index=rows)
    np.testing.assert_allclose(fit.params, estimates(static(kept, price="log(prices)")), rtol=1e-9)
    assert fit.to_dict()["details"]["dropped_rows"] == {"products": len(rows)}
    assert f"dropped {len(rows)} row" in fit.warnings[0]
    assert fit.rows.index.equals(kept.index)


def test_rows_with_different_faults_are_dropped_in_turn_under_their_own_lines(tmp_path):
    frame = changed(changed(market(), "shares", [0, 1], 0), "size", [1, 9], "?")
    table = static(saved(tmp_path, frame), drop_bad_rows=True).tables["products"]
    assert table.dropped == 3
    assert [note.rsplit(": ", 1)[1] for note in table.notes] == ["lines 2, 3.", "line 11."]


def test_dropping_cures_nothing_that_is_not_one_row_s_fault():
    frame = history()
    lost = changed(frame, "prices", frame["period_ids"] == 3, None)
    assert "has a gap" in refusal(dynamic, lost, drop_bad_rows=True)
    assert "repeats" in refusal(static, frame.iloc[[0, *frame.index]], drop_bad_rows=True)
    assert "no value" in refusal(static, frame.assign(size=np.nan), drop_bad_rows=True)


def test_a_fault_in_a_column_that_is_not_used_is_no_fault():
    assert len(static(market().assign(other=[None, "x"] + [1] * 37))._data.panel.table) == 39


def test_lines_are_counted_as_in_the_file_and_rows_named_as_in_the_frame(tmp_path):
    frame = changed(market(), "size", [3], None)
    text = frame.assign(remark=["a\nb"] + ["c"] * 38).to_csv(index=False)
    assert "line 9." in refusal(
        static, saved(tmp_path, "Title\n\n" + text.replace("c\n", "c\n\n", 1))
    )
    frame.to_excel(tmp_path / "book.xlsx", startrow=2)
    assert "row 7." in refusal(static, tmp_path / "book.xlsx")
    assert "products: 'size' has no value in row r3." in refusal(static, frame.rename("r{}".format))


def test_a_renamed_column_goes_by_the_user_s_name():
    frame = changed(market(), "shares", [3], 0).rename(columns={"shares": "Anteil"})
    assert "'Anteil' (shares) is zero" in refusal(static, frame, columns={"shares": "Anteil"})


@pytest.mark.parametrize(
    ("keys", "nearest"),
    [
        ({"linear": "1 + sise"}, "size"),
        ({"cluster": "firm_id"}, "firm_ids"),
        ({"columns": {"prices": "prizes"}}, "prices"),
        ({"start": {"sigma[sise]": 1.0}}, "sigma[size]"),
        ({"integration": "haltn"}, "halton"),
    ],
)
def test_a_misspelt_name_gets_the_nearest(keys, nearest):
    assert f"Did you mean '{nearest}'?" in refusal(static, market(), **keys)


def test_a_misspelt_header_key_or_file_gets_the_nearest(tmp_path):
    saved(tmp_path, market().rename(columns={"shares": "share"}))
    assert "no column 'shares'. Did you mean 'share'?" in refusal(static, tmp_path / "products.csv")
    assert "Did you mean 'products.csv'?" in refusal(static, tmp_path / "product.csv")
    spec = saved(tmp_path, 'model = "blp"\nlinaer = "1"\n', "spec.toml")
    message = refusal(equicon.from_spec, spec)
    assert message.startswith(str(spec))
    assert "Did you mean 'linear'?" in message


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ('products = "C:\\Users\\data.csv"', "with / in place of \\"),
        ("linear = “1 + x”", "straight quotes"),
        ("discount = 0,95", "like 0.95"),
        ("repurchase = True", "lower case"),
        ('model = "blp"', "once"),
        ("sigma[x] = 1", "in double quotes"),
    ],
)
def test_a_slip_in_a_spec_gets_its_line_and_remedy(line, remedy, tmp_path):
    spec = saved(tmp_path, f'model = "blp"\n{line}\n', "spec.toml")
    message = refusal(equicon.from_spec, spec)
    assert "line 2" in message
    assert remedy in message


def test_shares_that_leave_nothing_for_the_outside_good():
    frame = market()
    assert "in percent, divide by 100" in refusal(static, frame.assign(shares=100 * frame.shares))
    of_sales = frame["shares"] / frame.groupby("market_ids")["shares"].transform("sum")
    message = refusal(static, frame.assign(shares=of_sales))
    assert "sum to 1 in market" in message
    assert "percent" not in message
    assert "sum to 1 in market" in refusal(static, frame.head(6).assign(shares=1 / 6))
    assert "'quantities'" in refusal(static, frame.assign(shares=1e6 * frame.shares))
    units = frame.rename(columns={"shares": "quantities"}).assign(market_size=0.01)
    assert "larger market size" in refusal(static, units)


def test_cumulative_sales_above_the_market_when_nobody_buys_twice():
    frame = history().assign(shares=0.04)
    assert "cumulative sales exceed the market" in refusal(dynamic, frame, repurchase=False)
    assert dynamic(frame).repurchase


def test_a_product_twice_in_one_period(tmp_path):
    file = saved(tmp_path, changed(history(), "product_ids", [1], 1))
    assert "'product_ids' repeats within a period in lines 2, 3" in refusal(dynamic, file)


def test_a_missing_period_matters_only_to_a_dynamic_model():
    frame = history(["2003-11", "2003-12", "2004-01", "2004-03", "2004-04", "2004-05"])
    assert "jumps from 2004-01 to 2004-03" in refusal(dynamic, frame)
    assert len(static(frame)._data.panel.markets.labels) == 6


def test_agents_that_do_not_fit_the_markets(tmp_path):
    agents = pd.DataFrame({"market_ids": ["Köln", "Zürich"], "nodes0": 0.5})
    message = refusal(static, market(), agents=saved(tmp_path, agents, "agents.csv"))
    assert "agents.csv: 'market_ids' has no agents for market Málaga, Orléans" in message
    by_period = pd.DataFrame({"period_ids": [1, 2], "nodes0": 0.5})
    assert "several 'period_ids'" in refusal(static, history(), agents=by_period)


def test_collinear_terms_are_named():
    frame = market().assign(inches=lambda frame: frame["size"] / 2.54)
    message = refusal(static, frame, linear="1 + size + inches")
    assert "regressor 'inches' is collinear with 'size'" in message
    frame = frame.assign(demand_instruments2=frame["demand_instruments0"] + frame["size"])
    message = refusal(static, frame)
    assert "'demand_instruments2' is collinear with 'size', 'demand_instruments0'" in message


def test_an_exogenous_term_may_be_named_among_the_instruments_too():
    model = equicon.from_spec("blp", costs="1 + x1 + w", random="0", start={}, simulation={})
    excluded = {"instruments": "demand_instruments0", "supply_instruments": "supply_instruments0"}
    listed = {key: f"x1 + {formula}" for key, formula in excluded.items()}
    once, twice = (model.on_same_data(**keys)._data for keys in (excluded, listed))
    assert np.array_equal(once.joint_gmm.basis, twice.joint_gmm.basis)


def test_fewer_moments_than_parameters():
    message = refusal(static, market(), instruments="demand_instruments0", fixed={})
    assert "3 moments for 4 parameters" in message


@pytest.mark.parametrize("discount", [-0.1, 1, 1.5, 99])
def test_a_discount_factor_outside_its_range(discount):
    assert "must lie in [0, 1)" in refusal(dynamic, history(), discount=discount)


TEXT = market().to_csv(index=False, lineterminator="\n")
DAMAGE = {
    "empty": ("", "is empty"),
    "only a header": (TEXT.splitlines()[0], "no rows"),
    "no header": (TEXT.split("\n", 1)[1], "has no header"),
    "cut short": (TEXT[:-20], "fewer cells than the header in line 40"),
    "a stray comma": (TEXT.replace("Köln,2,", "Köln, Germany,2,"), "than the header in line 3"),
    "an open quote": (TEXT.replace("Köln,2,", '"Köln,2,'), "after line 2 is never closed"),
    "a name twice": (TEXT.replace("firm_ids", "Prices"), "two columns named 'prices'"),
    "a pickle": (pickle.dumps(market()), "is not a table"),
    "broken gzip": (gzip.compress(TEXT.encode())[:99], "cannot be read as a compressed"),
    "broken excel": (b"PK\x03\x04" + bytes(50), "cannot be read as Excel"),
    "broken parquet": (b"PAR1" + bytes(50), "cannot be read as Parquet"),
    "broken stata": (b"<stata_dta>" + bytes(50), "cannot be read as Stata"),
    "old excel": (b"\xd0\xcf\x11\xe0" + bytes(50), "Save it as .xlsx"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file(damage, tmp_path):
    content, words = DAMAGE[damage]
    message = refusal(static, file := saved(tmp_path, content))
    assert message.startswith(str(file))
    assert words in message


def test_doubtful_ids_are_kept_with_a_warning():
    table = table_of(pd.DataFrame({"market_ids": ["NA", "EU", "eu"]}))
    assert table.ids("market_ids").labels == ["EU", "NA", "eu"]
    assert "'NA' in 'market_ids' was taken for an id" in table.notes[0]
    assert "'EU' and 'eu'" in table.notes[1]
