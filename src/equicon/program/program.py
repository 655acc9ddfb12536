"""A model as a program: parameters, unknowns, named constraint blocks and an objective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from equicon.errors import InputError, suggest
from equicon.program.declarations import Block, Parameter, Restriction, check_block
from equicon.program.expressions import (
    Auxiliary,
    Data,
    Equation,
    Expression,
    Inequality,
    Reference,
    Variable,
    as_expression,
    auxiliaries_of,
    data,
    joined,
    parts_of,
    shaped,
)
from equicon.program.footprint import check_unknown
from equicon.program.functions import LogSumExp
from equicon.program.indices import Index, NeedsPadding, Over, as_indices, describe, innermost
from equicon.program.source_lines import users_line
from equicon.program.statistics import Likelihood, MomentConditions, OutsideMoment
from equicon.program.tensor import Array, Tensor

# How far inside its bounds an unknown starts.
_MARGIN = 1e-3


class Program:
    """An equilibrium-constrained program, written once for every method.

    Blocks are swept in the order in which they are added, so add each after those it reads.

    Args:
        adjust: Applied to each parameter as it is added, to lay the user's settings over it.
        weights: A root of the weighting matrix of `match_moments`; by default the identity.
    """

    def __init__(
        self, adjust: Callable[[Parameter], Parameter] | None = None, weights: Array | None = None
    ) -> None:
        self.weights = weights
        self.adjust = adjust or (lambda parameter: parameter)
        self.declared: dict[Variable, tuple[Parameter, ...]] = {}
        self.unknowns: list[Variable] = []
        self.blocks: list[Block] = []
        self.objective: Expression | None = None
        #: The terms of an objective that is a sum of squares.
        self.residuals: tuple[Expression, ...] = ()
        #: The terms of an objective that is a negative log-likelihood.
        self.likelihood: Likelihood | None = None
        self.conditions: MomentConditions | None = None
        self.outside_moments: list[OutsideMoment] = []
        self.restrictions: list[Restriction] = []
        #: The bounds that unknowns were declared with.
        self.bounds: list[Restriction] = []
        self.objective_latex = self.objective_line = ""
        #: Expressions that simulations and analyses read by name.
        self.outputs: dict[str, Expression] = {}
        #: What a reader should know of the program as a whole, such as that it is smoothed.
        self.notes: list[str] = []
        #: If set, so many leading blocks read no later unknown, and the rest have a loop of their
        #: own. The solvers then close the two loops one after the other.
        self._leading = 0
        #: Whether each update solves its block outright, reading its own unknown only as a guess.
        self.exact_updates = False
        #: Whether a model's `extend` has been applied.
        self.extended = False
        #: The terms of its equations that a user's class may amend.
        self.terms: list[str] = []

    def __getitem__(self, name: str) -> Expression:
        """The parameter, output or unknown of that name."""
        known: dict[str, Expression] = {u.name: u for u in self.unknowns} | self.outputs
        for variable, group in self.declared.items():
            for at, parameter in enumerate(group):
                element = Reference(variable, Tensor.scalar(at), Tensor.scalar(True), ())
                known[parameter.name] = element * parameter.unit
        if name not in known:
            raise InputError(
                f"The program has no parameter, output or unknown '{name}'. {suggest(name, known)} "
                "A linear parameter is in the program only if it has [bounds], which may be "
                "[-inf, inf]."
            )
        return known[name]

    def index(self, name: str) -> Index:
        """The index set of that name, among those of the unknowns.

        Args:
            name: Its name, as `explain` shows it.

        Raises:
            InputError: If there is none of that name.
        """
        known = {index.name: index for unknown in self.unknowns[::-1] for index in unknown.indices}
        if name not in known:
            raise InputError(
                f"The program has no index set '{name}'. {suggest(name, sorted(known))}"
            )
        return known[name]

    @property
    def several_equilibria(self) -> bool:
        """Whether some block is declared to have several solutions."""
        return not all(block.unique for block in self.blocks)

    @property
    def selecting(self) -> list[Block]:
        """The blocks whose unknowns' start may select among equilibria.

        They are those declared so, or else those whose unknown the objective reads and whose start
        differs by element, as observed frequencies do.
        """
        if self.several_equilibria or self.objective is None:
            return [block for block in self.blocks if not block.unique]
        informed = [block for block in self.blocks if np.ptp(block.unknown.start) > 0]
        return [block for block in informed if _mentions(self.objective, block.unknown)]

    def parameter(self, parameter: Parameter) -> Expression:
        """Add one parameter.

        Args:
            parameter: Its name, start and bounds.

        Returns:
            Its value, to write equations with.

        Raises:
            InputError: If its name is taken.
        """
        if not isinstance(parameter, Parameter):
            raise InputError(f"Write program.parameter(Parameter({parameter!r}, start)).")
        parameter = self.adjust(parameter)
        variable = Variable(parameter.name, (), parameter.start / parameter.unit)
        return self._declare(variable, [parameter]) * parameter.unit

    def parameters(self, parameters: Sequence[Parameter], *, over: Index) -> Expression:
        """Add one parameter for each element of an index set.

        Args:
            parameters: The parameters, in the order of the set.
            over: The index set.

        Returns:
            Their values, over that set.

        Raises:
            InputError: If a name is taken.
        """
        parameters = [self.adjust(parameter) for parameter in parameters]
        variable = Variable(over.name, (over,), [p.start / p.unit for p in parameters])
        return self._declare(variable, parameters) * data([p.unit for p in parameters], over)

    def unknown(
        self,
        name: str,
        *,
        over: Over = (),
        start: ArrayLike = 0.0,
        lower: ArrayLike = -inf,
        upper: ArrayLike = inf,
    ) -> Variable:
        """Add an equilibrium unknown. Exactly one block must determine it.

        Args:
            name: Its name in messages and results.
            over: Its index sets. Put last those along which its own block couples its elements.
            start: A number, or an array with one axis for each of those sets.
            lower: The lower bound, given as `start` is. IPOPT keeps every iterate within the
                bounds, and every method keeps its answer within them.
            upper: The upper bound.

        Returns:
            The unknown, to write equations with.

        Raises:
            InputError: If its name is taken, its start is not finite, or its bounds leave no room.
        """
        check_unknown(indices := as_indices(over))
        unknown = Variable(name, indices, start)
        what = f"A bound of '{name}'"
        low, high = (shaped(end, indices, what).flatten() for end in (lower, upper))
        for valid, fault in (
            (np.isfinite(unknown.start), "its start is not a finite number"),
            (low < high, "its lower bound is not below its upper bound"),
        ):
            if not valid.all():
                raise InputError(f"Unknown {unknown.element(int(valid.argmin()))}: {fault}.")
        if np.isfinite(np.r_[low, high]).any():
            self.bounds.append(Restriction(name, unknown, low, high))
            # On a bound, a log of the unknown or of its complement is not finite.
            margin = _MARGIN * np.minimum(high - low, 1.0)
            unknown.start = np.clip(unknown.start, low + margin, high - margin)
        return self._add_unknown(unknown, name)

    def constrain(
        self,
        name: str,
        *,
        determines: Variable,
        equation: Equation,
        update: Expression | None = None,
        contraction: bool = False,
        plain_update: Expression | None = None,
        unique: bool = True,
        latex: str = "",
        source: str = "",
        meaning: str = "",
    ) -> None:
        """Add a block of equations, over the same index sets as the unknown that it determines.

        A sweep solves `unknown == expression` by assignment when the unknown is not on the right,
        and anything else by Newton's method. `unknown == logsumexp(x, over)` reaches IPOPT as
        `exp(x - unknown).sum(over) == 1`, whose Hessian is sparse.

        Args:
            name: The block's name in messages and results.
            determines: The unknown that the block is solved for.
            equation: `left == right`.
            update: The unknown's next value in a sweep, in place of the rule above.
            contraction: The equation is `unknown == f(unknown)` for a contraction f, which the
                `paper` method iterates in place of Newton's method.
            plain_update: The unknown's next value under the `paper` method, if that differs.
            unique: False if the equations may have several solutions, as best responses do. MPEC
                then starts from the unknown's own start, and `paper` iterates the equation.
            latex: The equation as it is shown to a reader.
            source: Its number in the paper.
            meaning: One sentence on what it says.

        Raises:
            InputError: If the unknown has a block already, or the equation ranges over other sets.
        """
        over = check_block(self.unknowns, self.blocks, name, determines, equation, update)
        left, right = equation.left, equation.right
        # Over a packed set, each of these is spread from the groups to their elements.
        left, right = joined(left, right)
        update, plain_update = (
            None if u is None else joined(u, determines)[0] for u in (update, plain_update)
        )
        self._adopt(f"Block '{name}'", left, right, update, plain_update)
        residual = left - right
        packing = any(unknown.from_packing for unknown in auxiliaries_of([residual]))
        if packing and not _mentions(residual, determines):
            raise NeedsPadding(f"block '{name}' to hold its unknown only inside a sum")
        solved = left is determines
        as_shares = isinstance(right, LogSumExp) and not left.indices & right.over
        if solved and as_shares and isinstance(right, LogSumExp):
            residual = right.shares(left).sum(right.over) - 1
        if solved and update is None and not _mentions(right, determines):
            update = right
        if contraction and not solved:
            raise InputError(f"Block '{name}': write a contraction as `unknown == ...`.")
        iterated = contraction or (solved and not unique and plain_update is None)
        plain, shown = right if iterated else plain_update, (latex, source, meaning)
        traits = solved and not as_shares, unique, users_line()
        self.blocks.append(Block(name, determines, over, residual, update, plain, *shown, *traits))

    def define(
        self, name: str, value: Expression, *, latex: str = "", source: str = "", meaning: str = ""
    ) -> Variable:
        """Add an unknown and the block that sets it equal to `value`.

        Do this with any sum that enters other equations nonlinearly: it keeps the Hessian sparse.

        Args:
            name: The name of the unknown and of its block.
            value: What the unknown equals.
            latex: The equation as it is shown to a reader.
            source: Its number in the paper.
            meaning: One sentence on what it says.

        Returns:
            The unknown, to use in place of `value`.

        Raises:
            InputError: If its name is taken.
        """
        if isinstance(value, Auxiliary) and not any(value is known for known in self.unknowns):
            unknown, value = self._add_unknown(value, name), value.value
        else:
            unknown = self.unknown(name, over=innermost(value.indices))
        self.constrain(
            name,
            determines=unknown,
            equation=unknown == value,
            latex=latex,
            source=source,
            meaning=meaning,
        )
        return unknown

    def require(
        self, name: str, condition: Equation | Inequality, *, latex: str = "", meaning: str = ""
    ) -> None:
        """Restrict the estimates by `left >= right`, `left <= right` or `left == right`.

        The sides may hold parameters and unknowns, over any index sets. Their difference becomes
        an unknown with bounds, so the equilibrium keeps one equation for each unknown.

        Args:
            name: Its name in messages and results.
            condition: The comparison.
            latex: The condition as it is shown to a reader.
            meaning: One sentence on what it says.

        Raises:
            InputError: If `condition` is no such comparison.
        """
        if not isinstance(condition, Equation | Inequality):
            raise InputError(f"Restriction '{name}': compare two expressions with >=, <= or ==.")
        equal = isinstance(condition, Equation)
        meaning = (
            meaning or f"A restriction: this must {'be zero' if equal else 'not be negative'}."
        )
        slack = self.define(name, condition.left - condition.right, latex=latex, meaning=meaning)
        self.restrictions.append(Restriction(name, slack, 0.0, 0.0 if equal else inf))

    def add_moment(self, name: str, value: Expression, *, variance: float, latex: str = "") -> None:
        """Add to the objective a moment from outside the data: `value` is zero but for an error.

        A sum of squares gains value² / variance, and a negative log-likelihood half of that.

        Args:
            name: Its name in messages and results.
            value: The moment, a single number.
            variance: The variance of its error.
            latex: The equation as it is shown to a reader.

        Raises:
            InputError: If there is no likelihood or sum of squares yet, the value is not one
                number, or the variance is not positive.
        """
        if self.objective is None or not (self.residuals or self.likelihood):
            raise InputError(
                f"Moment '{name}' needs an objective from `maximize_likelihood`, `match_moments` "
                "or `minimize_squares`. Set that first, or else use `require`."
            )
        if value.indices or not 0 < variance < inf:
            raise InputError(f"Moment '{name}' must be one number, with a positive variance.")
        meaning = "A moment from outside the data, in standard deviations."
        error = self.define(name, value / variance**0.5, latex=latex, meaning=meaning)
        self.outside_moments.append(OutsideMoment(name, value, variance))
        self.objective += error**2 if self.residuals else error**2 / 2
        self.residuals += (error,) if self.residuals else ()

    def minimize(self, objective: Expression, *, latex: str = "") -> None:
        """Set the objective.

        Args:
            objective: A single number.
            latex: The objective as it is shown to a reader.

        Raises:
            InputError: If it still ranges over an index set.
        """
        if (objective := as_expression(objective)).indices:
            raise InputError(f"The objective ranges over {describe(objective.indices)}: sum it.")
        self._adopt("The objective", objective)
        self.objective, self.residuals, self.objective_latex = objective, (), latex
        self.likelihood = self.conditions = None
        self.objective_line = users_line()

    def minimize_squares(self, *residuals: Expression, latex: str = "") -> None:
        """Set the objective to a sum of squares, which lets NFXP take Gauss-Newton steps.

        Args:
            residuals: The expressions whose elements are all squared and summed.
            latex: The objective as it is shown to a reader.
        """
        squares = [(residual**2).sum() for residual in residuals]
        self.minimize(sum(squares[1:], squares[0]), latex=latex)
        self.residuals = residuals

    def maximize_likelihood(
        self, log_probability: Expression, *, counts: Expression | float = 1.0, latex: str = ""
    ) -> None:
        """Set the objective to the negative log-likelihood.

        Args:
            log_probability: Each element is that of one independent observation.
            counts: How many equal observations each element stands for.
            latex: The objective as it is shown to a reader.

        Raises:
            InputError: If the counts are no data, are negative, or range over further sets.
        """
        log_probability, weight = as_expression(log_probability), as_expression(counts)
        if weight.indices - log_probability.indices:
            raise InputError(
                f"The counts range over {describe(weight.indices)}, but the log-likelihood over "
                f"{describe(log_probability.indices)}."
            )
        if not isinstance(weight, Data) or not np.all(weight.tensor.array >= 0):
            raise InputError("The counts of a likelihood must be data, and not negative.")
        weight = joined(weight, log_probability)[0]
        self.minimize(-(weight * log_probability).sum(), latex=latex or r"-\log L")
        self.likelihood = Likelihood(log_probability, weight)

    def match_moments(
        self, *contributions: Expression, over: Index, steps: int = 2, latex: str = "N g'Wg"
    ) -> None:
        """Set the objective to that of GMM.

        Args:
            contributions: Expressions with mean zero. Each element of their other index sets is a
                moment of its own.
            over: The independent observations.
            steps: The number of GMM steps.
            latex: The objective as it is shown to a reader.

        Raises:
            InputError: If a contribution does not have one value for each observation.
        """
        conditions = MomentConditions(contributions, over, steps)
        moments = self.define(
            "moments",
            conditions.weighted(self.weights),
            latex=r"m = \sqrt{N} W^{1/2} g",
            meaning="The weighted means of the moment conditions.",
        )
        self.minimize_squares(moments, latex=latex)
        self.conditions = conditions

    def _add_unknown(self, unknown: Variable, name: str) -> Variable:
        if any(known.name == name for known in self.unknowns):
            raise InputError(f"There are two unknowns named '{name}'. Rename one.")
        unknown.name = name
        self.unknowns.append(unknown)
        return unknown

    def _adopt(self, what: str, *roots: Expression | None) -> None:
        """Add the auxiliary unknowns of some expressions, each with the block that defines it."""
        given = [root for root in roots if root is not None]
        if any(part.is_sparse for part in parts_of(given)):
            raise InputError(
                f"{what} has sparse data that is not summed. Multiply it by one expression and sum "
                "over its columns, as in (matrix * value).sum(following); or use `.toarray()`."
            )
        for unknown in auxiliaries_of(given):
            if not any(unknown is known for known in self.unknowns):
                count = sum(isinstance(known, Auxiliary) for known in self.unknowns)
                meaning = f"A sum that {what[0].lower()}{what[1:]} reads, computed once."
                self.define(f"auxiliary_{count + 1}", unknown, meaning=meaning)

    def _declare(self, variable: Variable, parameters: Sequence[Parameter]) -> Variable:
        names = [known.name for group in self.declared.values() for known in group]
        for parameter in parameters:
            if parameter.name in names:
                raise InputError(f"There are two parameters named '{parameter.name}'. Rename one.")
            names.append(parameter.name)
        self.declared[variable] = tuple(parameters)
        return variable


def _mentions(expression: Expression, variable: Variable) -> bool:
    return any(getattr(part, "variable", None) is variable for part in parts_of([expression]))
