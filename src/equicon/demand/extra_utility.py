"""The term of utility that a user's class may amend in a model with a plain logit choice."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from equicon.demand.data import ProductData
from equicon.demand.equations import EquationWriter
from equicon.errors import InputError
from equicon.program import Array, Expression, Index, Program, System, full
from equicon.program.expressions import as_expression, parts_of

TERM = "extra_utility"


def extra_utility(
    data: ProductData, program: Program, product: Index, consumer: Index
) -> Expression:
    """What the amendments add to each consumer's utility of each product; usually nothing.

    Pricing and the analyses take the slopes of utility from the formulas. So the term may hold
    neither the price nor an unknown, and the columns that it reads are put on record.
    """
    if not data.amendments:
        return as_expression(0.0)
    table = data.panel.table
    known, table.uses = table.uses, {}
    try:
        extra = data.amended(program, TERM, full(0.0, (product, consumer)))
    finally:
        read, table.uses = table.uses, known
    for column in read:
        table.use(column, TERM)
    line = data.amendments[0].line
    if any(table.header(column) in read for column in data.price_columns):
        raise InputError(
            f"The term '{TERM}' cannot depend on the price{line}, since elasticities and markups "
            "would miss that. Write a function of the price in 'linear' or 'random' instead."
        )
    if {getattr(part, "variable", None) for part in parts_of([extra])} & set(program.unknowns):
        raise InputError(f"The term '{TERM}' may hold parameters and data, but no unknown{line}.")
    program.outputs[TERM] = extra
    return extra


def extra_values(
    equations: EquationWriter, data: ProductData, values: Mapping[str, Array]
) -> Array:
    """The same by row and consumer, at some values of the parameters."""
    if not data.amendments:
        return np.zeros((1, 1))
    program = equations(data).program
    system, sets = System(program), (program.index("product"), program.index("consumer"))
    return system.evaluate(program.outputs[TERM], system.start(values), sets)
