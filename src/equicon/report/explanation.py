"""A program in words and equations. All of it is read off the program itself."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from equicon.data.output.escaping import for_terminal
from equicon.data.output.writing import new_folder, plain
from equicon.program import Program, System
from equicon.program.declarations import Restriction
from equicon.program.system import CompiledBlock
from equicon.report.mathematics import clauses, plain_text
from equicon.report.sparsity import Sparsity, sparsity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100


@dataclass(frozen=True)
class BlockSummary:
    """One block of constraints, with the unknown that it determines."""

    name: str
    determines: str
    size: int
    #: The name and size of each index set.
    over: list[tuple[str, int]]
    latex: str
    source: str
    meaning: str
    #: How a sweep of NFXP finds the unknown.
    solved_by: str
    #: Whether it is part of the fixed point, and not worked out once after it.
    nested: bool
    #: The bounds on the unknown, such as "≥ 0", if it restricts the estimates.
    restriction: str | None = None
    #: How many of its elements are bounded, and how many of those are held at one value.
    bounded: int = 0
    held: int = 0

    @property
    def shape(self) -> str:
        """The index sets with their sizes."""
        sets = " × ".join(f"{name} ({size:,})" for name, size in self.over) or "one number"
        return f"{sets}, which must be {self.restriction}" if self.restriction else sets


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What a model hands to the solver."""

    model_name: str
    #: The objective, in LaTeX.
    objective: str
    #: `start`, `lower`, `upper` and `fixed`, for each parameter of the program.
    parameters: pd.DataFrame
    #: The model's parameters that are not variables of this program.
    other_parameters: list[str]
    blocks: list[BlockSummary]
    #: The unknowns whose values one sweep hands to the next.
    carried: list[str]
    notes: list[str]
    sparsity: Sparsity
    #: The programs that are solved afterwards, such as Carranza's "supply".
    later_stages: dict[str, Explanation] = field(default_factory=dict)

    @property
    def constraints(self) -> int:
        """The number of equations, which is the number of unknowns."""
        return sum(block.size for block in self.blocks)

    @property
    def free_parameters(self) -> int:
        """The number of parameters that the solver searches over."""
        return int((~self.parameters["fixed"]).sum())

    @property
    def variables(self) -> int:
        """The number of free parameters and unknowns."""
        return self.constraints + self.free_parameters

    @property
    def degrees_of_freedom(self) -> int:
        """The free parameters, less the restrictions that must hold with equality."""
        return self.free_parameters - sum(block.held for block in self.blocks)

    @property
    def jacobian_entries(self) -> int:
        """How many entries of the constraints' Jacobian can differ from zero."""
        return int(self.sparsity.entries.sum())

    @property
    def size_text(self) -> str:
        """The program's size in words."""
        share = 100 * self.jacobian_entries / max(1, self.constraints * self.variables)
        restrictions = sum(block.bounded for block in self.blocks)
        further = f" and {_some(restrictions, 'restriction')}" if restrictions else ""
        return (
            f"MPEC searches over {_some(self.variables, 'variable')} under "
            f"{_some(self.constraints, 'equation')}{further}, which leaves "
            f"{_some(self.degrees_of_freedom, 'degree')} of freedom. The Jacobian has "
            f"{self.jacobian_entries:,} entries that can be nonzero, {float(f'{share:.2g}'):g}% of "
            "all."
        )

    @property
    def nesting_text(self) -> str:
        """What NFXP does with the same equations, in words."""
        outer = f"NFXP searches over the {_some(self.free_parameters, 'free parameter')} alone."
        if not self.carried:
            return f"{outer} At each trial it solves the blocks once, in this order."
        size = sum(block.size for block in self.blocks if block.determines in self.carried)
        return (
            f"{outer} At each trial it solves a fixed point in {', '.join(self.carried)} "
            f"({_some(size, 'number')}), by sweeping the blocks in this order until nothing moves."
        )

    @property
    def steps(self) -> list[tuple[str, list[str]]]:
        """How NFXP solves the blocks, with neighbours that are solved alike taken together."""

        def how(block: BlockSummary) -> str:
            later = self.carried and not block.nested
            return f"{'Afterwards, by' if later else 'By'} {block.solved_by}"

        return [(text, [b.name for b in blocks]) for text, blocks in groupby(self.blocks, how)]

    def figure(self) -> Figure:
        """The Jacobian's sparsity, labelled by block."""
        return self.sparsity.figure()

    def to_dict(self) -> dict[str, Any]:
        """What `explain --json` prints."""
        names = ["objective", "variables", "constraints", "degrees_of_freedom", "jacobian_entries"]
        names += ["other_parameters", "carried", "notes"]
        return {
            "model": self.model_name,
            **{name: getattr(self, name) for name in names},
            "parameters": plain(self.parameters.to_dict("index")),
            "blocks": plain([asdict(block) for block in self.blocks]),
            "later_stages": {name: it.to_dict() for name, it in self.later_stages.items()},
        }

    def to_html(self) -> str:
        """The typeset page."""
        from equicon.report.drawing import rendered
        from equicon.report.pages import page
        from equicon.report.tables import Exhibit

        programs = [
            (
                suffix,
                it,
                Exhibit("Parameters", it.parameters).cells(),
                rendered(it.figure(), "svg") if it.blocks else None,
            )
            for suffix, it in self._by_suffix.items()
        ]
        return page("explain.html", model=self.model_name, programs=programs)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `explain.html`, and the Jacobian's picture as `jacobian.pdf`.

        Args:
            folder: Where to write.
            overwrite: Whether Equicon's earlier files there may be replaced.

        Raises:
            InputError: If that would write over a file.
        """
        from equicon.report.drawing import rendered

        with new_folder(folder, overwrite=overwrite) as scratch:
            (scratch / "explain.html").write_text(self.to_html(), encoding="utf-8")
            for suffix, it in self._by_suffix.items():
                if it.blocks:
                    (scratch / f"jacobian{suffix}.pdf").write_bytes(rendered(it.figure(), "pdf"))

    @property
    def _by_suffix(self) -> dict[str, Explanation]:
        """Each program, by what the names of its files and sections end in."""
        return {"": self} | {f"-{stage}": it for stage, it in self.later_stages.items()}

    def __repr__(self) -> str:
        shown = self.parameters.assign(fixed=self.parameters["fixed"].map({True: "yes", False: ""}))
        table = shown.to_string(float_format="{:.4g}".format, na_rep="", index_names=False)
        parameters = table.splitlines() if len(shown) else ["None."]
        if self.other_parameters:
            others = ", ".join(self.other_parameters)
            parameters.append(f"Concentrated out, or found at another stage: {others}.")
        equations = []
        for block in self.blocks:
            source = f", {block.source} in the paper" if block.source else ""
            equations += ["", f"{block.name}: {_some(block.size, 'equation')}{source}"]
            lines = [*map(plain_text, clauses(block.latex)), block.meaning]
            equations += [f"    {line}" for line in lines if line]
        steps = [
            f"{at}. {how}: {', '.join(names)}" for at, (how, names) in enumerate(self.steps, 1)
        ]
        sections = {
            f"The program of {self.model_name}": [self.size_text, *self.notes],
            "Minimise": [plain_text(self.objective) or "(The objective has no `latex`.)"],
            "Parameters": parameters,
            "Unknowns": _aligned([(b.determines, f"{b.size:>9,}  {b.shape}") for b in self.blocks]),
            "Subject to": equations[1:],
            "What NFXP nests": [self.nesting_text, *steps],
        }
        parts = ([title, *map(_indented, lines)] for title, lines in sections.items() if lines)
        text = for_terminal("\n\n".join(map("\n".join, parts)))
        return "\n\n\n".join([text, *map(repr, self.later_stages.values())])

    def _repr_html_(self) -> str:
        from equicon.report.pages import framed

        return framed(self.to_html())


def explain(
    name: str, program: Program, stages: Mapping[str, Program], parameters: Sequence[str]
) -> Explanation:
    """Describe a model's program and those of its later stages, given all its parameters."""
    first = _described(program, name)
    later = {stage: _described(it, f"{name}'s {stage} stage") for stage, it in stages.items()}
    others = [parameter for parameter in parameters if parameter not in first.parameters.index]
    return replace(first, other_parameters=others, later_stages=later)


def _described(program: Program, name: str) -> Explanation:
    system = System(program)
    carried = [
        block
        for block in system.blocks
        if block in system.feedback or (block.update and block.unknown in block.update.reads)
    ]
    loop = system.blocks.index(carried[-1]) + 1 if carried else 0
    restricted = {r.unknown.name: _bounds(r) for r in program.restrictions}
    blocks = [
        BlockSummary(
            name=block.name,
            determines=block.unknown.name,
            size=block.unknown.size,
            over=[(index.name, len(index)) for index in block.unknown.over],
            latex=block.latex,
            source=block.source,
            meaning=block.meaning,
            solved_by=_solved_by(compiled),
            nested=at < loop,
            **restricted.get(block.unknown.name, {}),
        )
        for at, (block, compiled) in enumerate(zip(program.blocks, system.blocks, strict=True))
    ]
    parameters = pd.DataFrame(
        [(p.start, p.lower, p.upper, p.fixed) for p in system.parameters],
        index=pd.Index([p.name for p in system.parameters], name="parameter"),
        columns=["start", "lower", "upper", "fixed"],
    ).astype({"start": float, "lower": float, "upper": float, "fixed": bool})
    return Explanation(
        model_name=name,
        objective=program.objective_latex,
        parameters=parameters,
        other_parameters=[],
        blocks=blocks,
        carried=[block.unknown.name for block in carried],
        notes=list(program.notes),
        sparsity=sparsity(system),
    )


def _bounds(restriction: Restriction) -> dict[str, Any]:
    size = restriction.unknown.size
    lower, upper = (
        np.broadcast_to(np.ravel(end), size) for end in (restriction.lower, restriction.upper)
    )
    if (lower != lower[0]).any() or (upper != upper[0]).any():
        text = "within bounds that differ by element"
    elif lower[0] == upper[0]:
        text = f"= {lower[0]:g}"
    else:
        ends = (("≥", lower[0]), ("≤", upper[0]))
        text = " and ".join(f"{sign} {end:g}" for sign, end in ends if np.isfinite(end))
    bounded = np.isfinite(lower) | np.isfinite(upper)
    return {"restriction": text, "bounded": int(bounded.sum()), "held": int((lower == upper).sum())}


def _solved_by(block: CompiledBlock) -> str:
    if block.update is None:
        return "Newton's method"
    return "one step of an iteration" if block.unknown in block.update.reads else "assignment"


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _aligned(pairs: list[tuple[str, str]]) -> list[str]:
    width = max((len(name) for name, _ in pairs), default=0)
    return [f"{name:{width}}  {text}" for name, text in pairs]


def _indented(line: str) -> str:
    hanging = " " * (2 + len(line) - len(line.lstrip()))
    return textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent=hanging)
