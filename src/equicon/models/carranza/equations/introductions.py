"""The program for the introduction costs, (34) to (40).

In each period after the first, a firm has some attempts at a new product. Each draws two cost
shocks, picks the quality x that is best given the second, and goes ahead if V(x) covers

    F = exp(ζ_q + ζ_V t + σ_0 ξ_0) + exp(ζ_x x + ζ_H t + σ_1 ξ_1).

Nothing is simulated or smoothed: ξ_0 is integrated out of the indicator (36) exactly, and ξ_1 by
Gauss-Hermite quadrature.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from equicon.models.carranza.equations.entry import SHOCKS, WEIGHTS
from equicon.models.carranza.equations.moments import Moments
from equicon.program import Index, Parameter, Program, data, exp, log, log1p, normal_cdf, sqrt

#: The least values of the parameters of (34) that have one.
FLOORS = {"zeta_x": 0.0, "sigma_F0": 0.05, "sigma_F1": 0.0}
SHARE_EFFECTS = ("zeta_c1", "zeta_c2")


def introduction_program(moments: Moments, parameters: Sequence[Parameter]) -> Program:
    """The quality conditions and chances of entry as constraints, and (39) as the objective."""
    program, industry, entrants = Program(), moments.industry, moments.entrants
    firm, period = Index("firm", entrants.firms), Index("period", entrants.periods)
    shock, moment = Index("shock", len(SHOCKS)), Index("moment", moments.size)
    p = {parameter.name: program.parameter(parameter) for parameter in parameters}
    time = np.arange(len(period)) + 2
    t, seasons = data(time, period), sum(name.startswith("zeta_q") for name in p)
    lambda0, lambda1 = (data(part[:, 1:], (firm, period)) for part in industry.value_line)
    fixed_cost = p["zeta_V"] * t
    for season in range(seasons):
        fixed_cost += p[f"zeta_q{season + 1}"] * data((time - 1) % seasons == season, period)

    quality = program.unknown("quality", over=(firm, period, shock))
    log_value = lambda0 + lambda1 * quality
    shift = log(p["zeta_x"]) + p["zeta_H"] * t + p["sigma_F1"] * data(SHOCKS, shock)
    program.constrain(
        "quality",
        determines=quality,
        equation=log(lambda1) + log_value == p["zeta_x"] * quality + shift,
        update=(log(lambda1) + lambda0 - shift) / (p["zeta_x"] - lambda1),
        latex=r"\lambda_1 e^{\lambda_0 + \lambda_1 x} = "
        r"\zeta_x e^{\zeta_x x + \zeta_H t + \sigma_1 \xi_1}",
        source="(35)",
        meaning="More quality adds as much to the product's value as to its cost.",
    )

    # By (35) the cost of quality is the share λ1 / ζ_x of the value.
    log_surplus = log_value + log1p(-lambda1 / p["zeta_x"])
    if SHARE_EFFECTS[0] in p:
        share = data(entrants.shares, (firm, period))
        factor = 1 + (p["zeta_c1"] * share + p["zeta_c2"] * share**2) * exp(-log_surplus)
        log_surplus += log((factor + sqrt(factor**2 + 1e-4)) / (1 + (1 + 1e-4) ** 0.5))
    chance = program.define(
        "entry",
        normal_cdf((log_surplus - fixed_cost) / p["sigma_F0"]),
        latex=r"P = \Phi((\log[V(x) (1 - \lambda_1 / \zeta_x)] - \zeta_q - \zeta_V t) / \sigma_0)",
        source="(36), (40)",
        meaning="The chance that an attempt is worth its cost.",
    )

    gap = quality - data(moments.centre, period)
    parts = (1.0, gap, gap**2, exp(data(industry.utility[1][1:], period) * gap))
    terms = [
        data(a, (firm, period, moment)) * f for a, f in zip(moments.loadings, parts, strict=True)
    ]
    expected = data(entrants.attempts, (firm, period)) * data(WEIGHTS, shock) * chance
    errors = program.define(
        "introduction_moments",
        (expected * sum(terms[1:], terms[0])).sum((firm, shock))
        - data(moments.observed, (period, moment)),
        latex=r"g_t = \sum_B L\, E[P f_{Bt}(x)] - \sum_{j \text{ new}} f_{Bt}(x_j)",
        source="(37), (38)",
        meaning="Predicted less observed new products: their number, inclusive value and quality.",
    )
    program.minimize_squares(errors, latex=r"\sum_t g_t' g_t")
    return program
