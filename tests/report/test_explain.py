from xml.etree.ElementTree import fromstring

import numpy as np
import pytest

import equicon
from equicon.program import System
from equicon.report.mathematics import clauses, mathml, plain_text

SMALL = {"simulation": {"markets": 8, "products": 6}, "nodes": 2}


@pytest.fixture(scope="module")
def model():
    return equicon.from_spec("blp", **SMALL)


def test_sizes_are_those_that_the_solver_meets(model):
    explanation, fit = model.explain(), model.estimate(solver={"max_seconds": 1e-9})
    assert (explanation.variables, explanation.constraints) == (fit.variables, fit.constraints)
    assert explanation.degrees_of_freedom == 2
    assert explanation.other_parameters == ["constant", "x1", "x2", "prices"]


def test_the_jacobians_pattern_is_that_of_finite_differences(model):
    system = System(model.program())
    x = system.start() + np.random.default_rng(0).uniform(0.1, 0.2, system.size)
    here = system.constraints(system.point(x))
    moved = [system.constraints(system.point(x + step)) for step in 0.1 * np.eye(system.size)]
    pattern = (np.abs(moved - here) > 1e-13).T
    columns = [slice(0, system.offset), *(system.spans[b.unknown] for b in system.blocks)]
    counts = [[pattern[block.rows, span].sum() for span in columns] for block in system.blocks]
    found = model.explain().sparsity
    np.testing.assert_array_equal(found.entries[:-1], counts[:-1])
    # The moments' coefficients are data, some of which happen to be zero.
    assert (found.entries[-1] >= counts[-1]).all()
    side = len(found.dots) // len(system.blocks)
    drawn = found.dots.reshape(len(counts), side, len(columns), side).any(axis=(1, 3))
    np.testing.assert_array_equal(drawn, found.entries > 0)


def test_nfxp_nests_the_mean_utilities_and_computes_the_moments_afterwards(model):
    explanation = model.explain()
    assert explanation.carried == ["mean_utility"]
    assert explanation.steps[-1] == ("Afterwards, by assignment", ["moments"])


def test_fixing_a_parameter_or_requiring_an_equality_takes_a_degree_of_freedom(model):
    class ActiveSet(equicon.BLP):
        def extend(self, program):
            program.require("alike", program["sigma[x1]"] == 2 * program["sigma[prices]"])
            program.require("positive", program["sigma[x1]"] >= 0)

    keys = {key: value for key, value in model.keys().items() if key != "model"}
    restricted = ActiveSet(**model.tables, **keys).explain()
    assert restricted.degrees_of_freedom == 1
    assert "2 restrictions" in restricted.size_text
    assert model.replace(fixed={"sigma[x1]": 1.0}).explain().degrees_of_freedom == 1
    known = model.replace(fixed={"sigma[x1]": 1.0, "sigma[prices]": 0.3}).explain()
    assert "parameters" not in known.sparsity.variables
    assert "0 degrees of freedom" in known.to_html()


def test_an_imported_models_bounds_are_shown_as_they_are():
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.a, m.y = pyo.Var(initialize=1), pyo.Var(bounds=(-1, 7), initialize=2)
    m.link = pyo.Constraint(expr=m.y == 2 * m.a)
    m.cap = pyo.Constraint(expr=m.a + m.y <= 5)
    m.loss = pyo.Objective(expr=(m.y - 3) ** 2)
    explanation = equicon.from_pyomo(m, [m.a]).explain()
    assert [block.restriction for block in explanation.blocks] == ["≥ -1 and ≤ 7", "≤ 5"]
    assert explanation.degrees_of_freedom == 1


def test_the_command_prints_text_or_json_and_writes_the_page(tmp_path, run):
    text = run("explain", "bus", "--set", "states=150").out
    assert "bellman: 150 equations, (4.14) in the paper" in text
    done = run("explain", "bus", "--json", "--out", tmp_path)
    assert done.json["blocks"][-1]["over"] == [["state", 175]]
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["explain.html", "jacobian.pdf"]
    again = run("explain", "bus", "--out", tmp_path)
    assert (again.status, again.out) == (2, "")


@pytest.mark.parametrize(
    ("latex", "text"),
    [
        (r"I_{it} = \log \sum_j \exp(\delta_{jt} + \mu)", "I_it = log ∑_j exp(δ_jt + μ)"),
        (r"s = \frac{e^{-x}}{1 + e^{x}}", "s = e^(−x) / (1 + e^x)"),
        (r"h_{k,t+1} = \bar\phi' \sqrt{a + b}", "h_{k,t+1} = ϕ̄′ √(a + b)"),
        (r"\exp \frac{a + b}{c}", "exp((a + b) / c)"),
        (r"a / \frac{b}{c}", "a / (b / c)"),
        (r"\frac{a}{b c} d", "(a / (bc)) d"),
    ],
)
def test_equations_read_the_same_in_a_terminal(latex, text):
    assert plain_text(latex) == text


def test_a_line_breaks_only_outside_groups():
    assert clauses(r"a = b, \quad c = \text{d \quad e} \qquad f") == [
        "a = b,",
        r"c = \text{d \quad e}",
        "f",
    ]
    pieces = fromstring(f"<p>{mathml('a = -(b + c) + d')}</p>")
    assert ["".join(piece.itertext()) for piece in pieces] == ["a", "=−(b+c)", "+d"]


def test_text_in_an_equation_stays_text():
    markup = mathml(r"\text{<b>x</b>} \href{other.html}{y}")
    assert "<b>" not in markup
    assert "href" not in markup
    assert mathml(r"x_<b>_") == "<code>x_&lt;b&gt;_</code>"
