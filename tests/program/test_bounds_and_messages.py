"""Bounds on unknowns, and messages that cite the user's line."""

import inspect

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.program import Index, Parameter, Program, System, data, log
from equicon.solvers import load_profile, optimize

STATE = Index("state", ["low", "middle", "high"])


@pytest.mark.parametrize("route", ["mpec", "nfxp", "plain"])
@pytest.mark.parametrize(("upper", "answer"), [(5.0, 9.0), (2.0, 4.0)], ids=["slack", "binding"])
def test_every_method_keeps_an_unknown_within_its_bounds(route, upper, answer):
    program = Program()
    square = program.parameter(Parameter("square", 1.0))
    root = program.unknown("root", start=0.0, lower=0.0, upper=upper)
    program.constrain("root", determines=root, equation=root**2 == square)
    program.minimize_squares(root - 3)
    method, profile = ("mpec", "plain") if route == "plain" else (route, None)
    solution = optimize(System(program), method, profile=load_profile(profile))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [answer, answer**0.5], rtol=1e-6)


def wrong_position(program, a, y):
    return y.at(STATE, data([0, 3, 1], STATE))  # here


def wrong_sum(program, a, y):
    return y.sum(Index("period", 2))  # here


def undetermined(program, a, y):
    program.unknown("spare")  # here
    return a + y / 2


def negative_log(program, a, y):
    return log(a - data([0, 2, 0], STATE))  # here


def negative_data(program, a, y):
    return a + log(data([1, -2, 1], STATE))  # here


def missing_start(program, a, y):
    program.unknown("z", over=STATE, start=[0, 0, np.nan])  # here


def absent_unknown(program, a, y):
    program.constrain("other", determines=program.unknown("z"), equation=a == 1)  # here
    return a + y / 2


def redundant(program, a, y):
    z = program.unknown("z", over=STATE)
    program.constrain("balance", determines=z, equation=z == z.mean())  # here
    return a + z


def swapped_alias(program, a, y):
    return a + y.at(STATE.alias("following"), STATE) / 2  # here


def numpy_function(program, a, y):
    return np.exp(a) + y / 2  # here


def name_for_index(program, a, y):
    return a + y.sum("state") / 9  # here


def raw_column(program, a, y):
    return pd.Series([1, 2, 3]) * a  # here


def undeclared_parameter(program, a, y):
    return a * Parameter("b", 1.0)  # here


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (swapped_alias, "Cannot look up 'following': the expression ranges over its alias 'state'"),
        (numpy_function, "Use the functions of equicon.program"),
        (name_for_index, "'state' is no index set"),
        (raw_column, "An array has no index sets"),
        (undeclared_parameter, "through `program.parameter`"),
        (wrong_position, "from 0 to 2, but the position for state middle is 3"),
        (wrong_sum, "Cannot sum over (period)"),
        (undetermined, "No block determines 'spare'"),
        (negative_log, "Block 'level' is not finite at the start for state middle"),
        (negative_data, "Block 'level' is not finite at the start for state middle"),
        (missing_start, "'z' at state high: its start is not a finite number"),
        (absent_unknown, "Block 'other' does not contain 'z'"),
        (redundant, "block 'balance' at state"),
    ],
)
def test_a_mistake_is_named_with_its_element_and_its_line(mistake, words):
    class Model(equicon.CustomModel):
        def equations(self, program):
            a, y = program.parameter(Parameter("a", 1.0)), program.unknown("y", over=STATE)
            program.constrain("level", determines=y, equation=y == mistake(program, a, y))
            program.minimize_squares(y)

    lines, first = inspect.getsourcelines(mistake)
    line = first + next(at for at, text in enumerate(lines) if "# here" in text)
    with pytest.raises(equicon.InputError) as raised:
        Model(pd.DataFrame({"x": [1]})).estimate()
    assert words in str(raised.value)
    assert f"(test_bounds_and_messages.py, line {line})" in str(raised.value)
