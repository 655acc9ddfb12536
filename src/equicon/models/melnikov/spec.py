"""The keys of Melnikov's model, and the names of its parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal

from equicon.data.settings import at_least, fraction
from equicon.demand.spec import ProductSpec
from equicon.errors import InputError

Process = Literal["random-walk", "ar1", "bounded"]
PARAMETERS: dict[str, tuple[str, ...]] = {
    "random-walk": ("drift", "variance"),
    "ar1": ("intercept", "persistence", "variance"),
    "bounded": ("persistence", "ceiling", "floor", "variance"),
}
#: The parameters of the third stage.
DYNAMIC = ("discount", "breakdown", "outside_flow", "participation")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spec(ProductSpec):
    """The keys of the model of optimal stopping.

    A column `nesting_ids` makes the choice among products a nested logit.

    Args:
        process: How the quality index moves: "random-walk", "ar1" or "bounded".
        discount: The discount factor. It is estimated unless it is given.
        breakdown: An owner's chance of returning to the market in a period. Estimated unless given.
        outside_flow: The payoff of a period without the good. Estimated unless given.
        participation: The share of households in the market in the first period, or
            "first-period" for the share that fits that period's sales. Estimated unless given.
        initial_ownership: One minus `participation`.
        errors: Whether the first stage's residual is unobserved "quality", or an error in recorded
            "sales". By default it is quality unless the data clearly show otherwise.
        joint: After the three stages, estimate all parameters together in one program.
        nodes: The number of nodes for the reservation value. By default it suits the index.
    """

    key: ClassVar[str] = "melnikov"

    process: Process = "random-walk"
    discount: float | None = None
    breakdown: float | None = None
    outside_flow: float | None = None
    participation: float | Literal["first-period"] | None = None
    initial_ownership: float | None = None
    errors: Literal["quality", "sales"] | None = None
    joint: bool = False
    nodes: int | None = None

    def _check(self) -> None:
        super()._check()
        if self.nodes is not None:
            at_least(self.nodes, 8, "'nodes'")
        if self.participation == "first-period" and "participation" in self.bounds:
            raise InputError("A 'participation' that fits the first period cannot have [bounds].")
        given_dynamics(self)


def given_dynamics(spec: Spec) -> dict[str, float]:
    """The parameters of the third stage that keys fix."""
    given = {name: getattr(spec, name) for name in DYNAMIC}
    if spec.initial_ownership is not None:
        if spec.participation is not None:
            raise InputError("Give 'participation' or 'initial_ownership', not both.")
        given["participation"] = 1 - fraction(spec.initial_ownership, "'initial_ownership'")
    for name, value in given.items():
        if value is not None and spec.fixed.get(name, value) != value:
            raise InputError(f"'{name}' is given both as a key and in [fixed]. Keep one.")
        if isinstance(value, float) and name != "outside_flow":
            fraction(value, f"'{name}'", below_one=name == "discount")
    return {name: value for name, value in given.items() if isinstance(value, float)}
