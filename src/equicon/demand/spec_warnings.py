"""Warnings of keys that are allowed, but hardly mean what the user had in mind."""

from __future__ import annotations

import re

from equicon.data.formulas.design import Design
from equicon.data.tables.table import Table
from equicon.estimation.spec import BaseSpec


def second_prices(others: Design, price: str) -> list[str]:
    """Where one of the other terms in the price was likely meant as the only one."""
    return [
        f"'{name}' in 'linear' comes beside the term '{price}', which the key "
        f"'price' adds by default. To have it alone, take it out and set price = \"{name}\"."
        for name, factors in zip(others.names, others.factors, strict=True)
        if len(factors) == 1 and re.match(r"(np\.)?(log|sqrt)|[^(]*$", name)
    ]


def ids_as_numbers(terms: Design) -> list[str]:
    """Where a column of ids is a term by itself. Those of markets and periods may be a trend."""
    return [
        f"'{name}' enters a formula as a number. For a dummy for each of its values, write "
        f"C({name}), or name it in 'absorb'."
        for name in dict.fromkeys(terms.names)
        if re.fullmatch(r"(?!market_|period_)\w+_ids", name)
    ]


def invalid_instrument(name: str) -> str:
    """The warning of an instrument that moves with the errors."""
    return (
        f"'{name}' serves as an instrument, but depends on sales, the price or a term of "
        "'endogenous', and so on unobserved quality. Take it out of the instruments or, if it "
        "is in 'linear', name it in 'endogenous'."
    )


def default_discount(spec: BaseSpec, table: Table) -> list[str]:
    """Where the periods are years, since a default discount factor is for a shorter time."""
    default = getattr(type(spec), "discount", None)
    if default is None or vars(spec)["discount"] != default:
        return []
    note = (
        f"The periods look like years, but 'discount' is {default}, the default for shorter "
        "ones. Set it to the discount factor for a year, such as 0.9."
    )
    return [note] * all(label in range(1900, 2100) for label in table.ids("period_ids").labels)
