"""The data of the third stage, which include the estimates of the first two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equicon.models.melnikov.data.approximation import Interval
from equicon.models.melnikov.data.choice import ConditionalChoice, estimate_choice, without_noise
from equicon.models.melnikov.data.processes import Beliefs, estimate_beliefs
from equicon.models.melnikov.data.products import Products
from equicon.models.melnikov.data.starts import best_start, fitting_flow
from equicon.program import Array, Parameter

# Joint estimation takes no error as smaller than this, so that exact data have finite weights.
LEAST_ERROR = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Data(Products):
    """The products, with the quality index and its law of motion."""

    @property
    def nonlinear_parameters(self) -> Sequence[Parameter]:
        return [*self.beliefs.parameters, *self.dynamic_parameters]

    @cached_property
    def choice(self) -> ConditionalChoice:
        """The first stage."""
        choice = estimate_choice(self)
        return without_noise(self, choice) if self.spec.errors == "sales" else choice

    @cached_property
    def beliefs(self) -> Beliefs:
        """The second stage."""
        return estimate_beliefs(self, self.choice.quality())

    @cached_property
    def interval(self) -> Interval:
        """Where the reservation value is solved."""
        quality = self.choice.quality()
        # The bounded process has a corner at its floor, which polynomials fit only slowly.
        nodes = self.spec.nodes or (100 if self.spec.process == "bounded" else None)
        return Interval.around(quality, np.diff(quality)[self.follows[1:]], nodes)

    @cached_property
    def joint_weights(self) -> Array:
        """The weights that give the moments of ξ unit variance."""
        size, efficient = float(np.std(self.choice.residuals())), self.choice.efficient_weights
        if efficient is None or size < LEAST_ERROR:
            return np.eye(self.gmm.size) / max(size, LEAST_ERROR)
        return efficient

    @cached_property
    def dynamic_parameters(self) -> list[Parameter]:
        """The parameters of the third stage."""
        apply, usual = (
            self.settings.apply,
            float(np.clip(1.5 * self.choice.sales.mean(), 0.01, 0.9)),
        )
        most = 1 - 1e-9 if self.settings.is_fixed("discount") else 0.999
        limits = [
            Parameter("discount", 0.9, 0.0, most, scale=0.125),
            Parameter("breakdown", usual, 0.0, 1.0, scale=usual),
            Parameter("participation", 0.7, 1e-6, 1.0, scale=0.5),
        ]
        best = best_start(self, self.choice, list(map(apply, limits)))
        chosen = [apply(replace(p, start=start)) for p, start in zip(limits, best, strict=True)]
        flow = fitting_flow(self, self.choice, self.beliefs, *(p.start for p in chosen))
        chosen.insert(2, apply(Parameter("outside_flow", flow, scale=1.0)))
        return chosen[:-1] if self.spec.participation == "first-period" else chosen

    @property
    def all_parameters(self) -> list[Parameter]:
        """Those of all three stages. The first two's have their estimates as their starts."""
        pairs = zip(self.choice_parameters, self.choice.coefficients.tolist(), strict=True)
        return [*(replace(p, start=b) for p, b in pairs), *self.nonlinear_parameters]

    def check(self) -> None:
        super().check()
        self.all_parameters  # noqa: B018 - the first two stages raise what is wrong with them
