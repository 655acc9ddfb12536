"""The grammar of formulas. Nothing in a formula is ever handed to Python to evaluate."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from equicon.errors import InputError

FUNCTIONS: dict[str, Any] = {"I": np.positive, "abs": np.abs, "exp": np.exp, "sqrt": np.sqrt}
FUNCTIONS |= {"log": np.log, "log10": np.log10, "log1p": np.log1p}
_OPERATIONS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.UAdd: np.positive, ast.USub: np.negative},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal},
    **{ast.Gt: np.greater, ast.GtE: np.greater_equal},
}
_TOKEN = re.compile(
    r"(?P<column>`[^`]+`)"
    # A base level, as we, patsy and formulaic write it: the last argument of C().
    r"|(?P<base>,\s*(?:base\s*=|(?P<call>(?:Treatment|contr\.treatment)\()(?:\w+\s*=)?)\s*"
    r"""(?P<level>"[^"]*"|'[^']*'|[-\w.]+)\s*(?(call)\)))"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!\s*[\w.]))"
    r"|(?P<function>[\w.]+(?=\())"
    r"|(?P<word>\w(?:[\w.\u0300-\u036f]| +(?=\w))*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^:()<>])"
    r"|(?P<other>\S)"
)
_ONLY = (
    "a formula may hold only columns, numbers, arithmetic and the functions "
    f"{', '.join(['C', *FUNCTIONS])}. Compute anything else as a column first, and put a name "
    "with unusual characters in `backticks`."
)
#: Our names for some functions of Stata and R.
_SPELLINGS = {"ln": "log", "factor": "C", "as.factor": "C"}
_CATEGORIES = "C() takes the name of one column, and perhaps a base level: C(brand, base='Sony')."


@dataclass(frozen=True)
class Factor:
    """A column, a function of columns, or the categories of a column."""

    #: Its text in the formula.
    name: str
    columns: tuple[str, ...]
    categorical: bool = False
    #: Its arithmetic, in which `_0`, `_1` and so on stand for `columns`.
    tree: ast.expr | None = None
    #: The category that has no dummy, if it is not the first.
    base: str | None = None
    #: In one dummy of a term, the position of its category among the column's sorted labels.
    level: int | None = None

    def values(self, read: Callable[[str], NDArray[np.float64]]) -> NDArray[np.float64]:
        """Its value in each row, given the way to read a column."""
        columns = {f"_{at}": read(column) for at, column in enumerate(self.columns)}
        return columns["_0"] if self.tree is None else evaluate(self.tree, columns)

    def arithmetic(self, names: Sequence[str]) -> ast.expr:
        """Its arithmetic, with these names for its columns."""
        tree = deepcopy(self.tree) or ast.Name("_0")
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id not in FUNCTIONS:
                node.id = names[int(node.id[1:])]
        return tree


def parse(formula: str, is_column: Callable[[str], bool]) -> list[str | Factor]:
    """A formula as factors, 0 and 1, and the signs between them."""

    def quoted(part: str) -> str:
        """A whole term that is a column's name, such as `Price ($)`, needs no backticks."""
        name = part.strip()
        is_call = name.partition("(")[0] in (*FUNCTIONS, "C")
        plain = is_call or "`" in name or re.fullmatch(r"[\w ]*", name)
        return part if plain or not is_column(name) else f"`{name}`"

    text = re.sub(r"""\bQ\((["'])([^`]+?)\1\)""", r"`\2`", formula)
    text = "+".join(map(quoted, re.split(r"\+(?=(?:[^`]*`[^`]*`)*[^`]*$)", text)))
    tokens, at = list(_TOKEN.finditer(text)), 0
    if any(token[0] in "~|" for token in tokens):
        raise InputError("give only the terms, joined by +.")
    if any(token.lastgroup == "other" for token in tokens):
        raise InputError(_CATEGORIES if re.search(r"\bC\([^()]*,", text) else _ONLY)
    parts: list[str | Factor] = []
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token.lastgroup == "function" and token[0] in _SPELLINGS:
            raise InputError(f"write {_SPELLINGS[token[0]]}() in place of {token[0]}().")
        if token[0].startswith("i.") and not is_column(token[0]):
            raise InputError(f"for a dummy for each category, write C({token[0][2:]}).")
        if token.lastgroup == "function":
            end = _closing(tokens, at + 1) + 1
            parts.append(_call(tokens[at:end], text[token.start() : tokens[end - 1].end()]))
        elif token.lastgroup in ("column", "word"):
            parts.append(Factor(token[0].strip("`"), (token[0].strip("`"),)))
        elif token[0] in ("0", "1", "+", "-", "*", ":", "(", ")"):
            parts.append(token[0])
        else:
            raise InputError("put arithmetic inside I(), as in I(x**2) or I(x/1000).")
        at = end
    return parts


def _closing(tokens: list[re.Match[str]], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at][0] == "(") - (tokens[at][0] == ")")
        if depth == 0:
            return at
    raise InputError("a bracket is never closed.")


def _call(tokens: list[re.Match[str]], text: str) -> Factor:
    name = " ".join(text.split())
    names = [token[0].strip("`") for token in tokens if token.lastgroup in ("column", "word")]
    columns = tuple(dict.fromkeys(names))
    if tokens[0][0] == "C" and len(tokens) == 4 and columns:
        return Factor(name, columns, categorical=True)
    if tokens[0][0] == "C" and len(tokens) == 5 and columns and tokens[3]["level"]:
        return Factor(name, columns, categorical=True, base=tokens[3]["level"].strip("\"'"))
    code = []
    for token in tokens:
        if token.lastgroup in ("column", "word"):
            code.append(f"_{columns.index(token[0].strip('`'))}")
        elif token.lastgroup == "function":
            if token[0].removeprefix("np.") not in FUNCTIONS:
                raise InputError(_ONLY if token[0] != "C" else _CATEGORIES)
            code.append(token[0].removeprefix("np."))
        elif token.lastgroup == "base":
            raise InputError(_CATEGORIES)
        else:
            code.append("**" if token[0] == "^" else token[0])
    if not columns:
        raise InputError(f"{name} uses no column. Write 1 for a constant.")
    try:
        factor = Factor(name, columns, tree=ast.parse(" ".join(code), mode="eval").body)
        factor.values(lambda _: np.ones(1))
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise InputError(f"{name} is not arithmetic. Check its signs and brackets.") from None
    return factor


def evaluate(node: ast.expr, columns: Mapping[str, NDArray[np.float64]]) -> NDArray[np.float64]:
    """The value of some arithmetic in each row, or NaN where it or a part of it is not finite."""
    operands: list[ast.expr]
    match node:
        case ast.Name(id=name) if name in columns:
            return columns[name]
        case ast.Constant(value=int() | float() as number):
            return np.array(float(number))
        case ast.Call(func=ast.Name(id=name), args=[_] as operands) if name in FUNCTIONS:
            function = FUNCTIONS[name]
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            function, operands = _OPERATIONS[type(sign)], [left, right]
        case ast.UnaryOp(unary, operand):
            function, operands = _OPERATIONS[type(unary)], [operand]
        case _:
            raise SyntaxError
    values = [evaluate(operand, columns) for operand in operands]
    # A comparison, or exp, must not turn the log of zero back into a number.
    sound = np.isfinite(values[0]) & np.isfinite(values[-1])
    with np.errstate(all="ignore"):
        return np.asarray(np.where(sound, function(*values), np.nan))
