"""Changes that a user's class makes to a named term in the equations of a built-in model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from equicon.errors import InputError
from equicon.program.declarations import Parameter
from equicon.program.expressions import Expression, as_expression
from equicon.program.indices import describe
from equicon.program.program import Program
from equicon.program.source_lines import citing_users_line, users_line

F = TypeVar("F", bound=Callable[..., Any])


class Amendment(NamedTuple):
    """A method that gives a term's new value, and the parameters that it adds to the model."""

    term: str
    parameters: tuple[Parameter, ...]
    method: Callable[[Any, Program, Expression], Expression]
    line: str

    def applied(self, data: object, program: Program, value: Expression) -> Expression:
        """The term's new value. The program must have the amendment's parameters already."""
        with citing_users_line():
            new = self.method(data, program, value)
        if not isinstance(new, Expression | float | int):
            raise InputError(f"The change to '{self.term}' must return its new value{self.line}.")
        new = as_expression(new)
        if new.indices - value.indices:
            raise InputError(
                f"The term '{self.term}' ranges over {describe(value.indices)}, so its new value "
                f"cannot range over {describe(new.indices - value.indices)}{self.line}."
            )
        return new if new.indices == value.indices else new + 0 * value


def amends(term: str, *parameters: Parameter) -> Callable[[F], F]:
    """Mark a method of a model's subclass as a change to one term of the model's equations.

    The method takes the program and the term's usual value, and returns the new one. The change
    holds wherever the equations are used: in estimates, simulations and analyses.

    Args:
        term: The term's name. A model's page in the manual lists its terms.
        parameters: Further parameters of the model, which the method reads as `program[name]`.

    Returns:
        The decorator.

    Raises:
        InputError: If `term` is no name, or a parameter no `Parameter`.
    """
    if not isinstance(term, str) or not all(isinstance(p, Parameter) for p in parameters):
        raise InputError('Write @amends("term", Parameter(...), ...) above the method.')
    line = users_line()

    def marked(method: F) -> F:
        vars(method)["amendment"] = Amendment(term, parameters, method, line)
        return method

    return marked


def amendments_of(kind: type) -> list[Amendment]:
    """The amendments of a class, those of its bases first."""
    members = {
        name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()
    }
    found = (getattr(member, "amendment", None) for member in members.values())
    return [amendment for amendment in found if isinstance(amendment, Amendment)]
