import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from equicon.report.tables import Exhibit

ESTIMATES = pd.DataFrame(
    {"estimate": [-62.729896, 0.005, 3304.1548], "std_error": [14.8032, 2.5621e-7, np.nan]},
    pd.Index(["prices", "sigma[x_1]", "ξ & 100%"], name="parameter"),
)


def test_latex_is_a_booktabs_table_with_numbers_in_math_mode():
    assert Exhibit("", ESTIMATES).to_latex().splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"parameter & estimate & s.e. \\",
        r"\midrule",
        r"prices & $-62.73$ & $(14.80)$ \\",
        r"sigma[x\_1] & $0.005000$ & $(2.56 \times 10^{-7})$ \\",
        r"$\xi$ \& 100\% & $3304.15$ &  \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_csv_keeps_every_digit_and_label():
    text = Exhibit("", ESTIMATES / 3).to_csv()
    read = pd.read_csv(io.StringIO(text), index_col=0)
    pd.testing.assert_frame_equal(read, ESTIMATES / 3, rtol=1e-12, atol=0)


def test_labels_of_several_levels_become_columns():
    rows = pd.MultiIndex.from_tuples([("a", 1999), ("b", 2000)], names=["region", "year"])
    columns = pd.MultiIndex.from_tuples([("sales", "old"), ("sales", "new")])
    cells = Exhibit("", pd.DataFrame([[1.0, 0.5], [20000.0, np.inf]], rows, columns)).cells()
    assert cells.header == ["region", "year", "sales old", "sales new"]
    assert cells.rows == [["a", "1999", "1", "0.5000"], ["b", "2000", "20000", "inf"]]


def test_an_empty_table_keeps_its_header():
    exhibit = Exhibit("", ESTIMATES.iloc[:0])
    assert exhibit.to_csv() == "parameter,estimate,std_error\n"
    assert len(exhibit.to_markdown().splitlines()) == 2


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text("a1_*`|<>[]()!&;#~$\\:/", min_size=1, max_size=10))
def test_any_label_reads_back_from_markdown_as_the_same_plain_text(label):
    text = Exhibit("", pd.DataFrame({"x": [1.5]}, pd.Index([label], name="n"))).to_markdown()
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(text)
    cell = [token for token in tokens if token.type == "inline"][2]
    assert [(child.type, child.content) for child in cell.children] == [("text", label)]


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.floats(-1e30, 1e30))
def test_rounding_keeps_three_digits_of_any_number(value):
    shown = Exhibit("", pd.DataFrame({"x": [value, 0.5]})).cells().rows[0][0]
    assert float(shown) == pytest.approx(value, rel=5e-3, abs=0)
