"""The equations of the pure characteristics model.

Consumer i gets u_ij = δ_j + μ_ij − α_i p_j from product j and nothing from the outside good, with
μ_ij her horizontal tastes and log α_i normal with mean zero. There is no logit error. Given μ_i the
market is vertical: she buys j if α_i lies between its two cut-offs.
"""

from __future__ import annotations

import numpy as np

from equicon.demand.equations import Equations, gmm_program
from equicon.estimation.run import State
from equicon.models.berry_pakes.data import Data
from equicon.models.berry_pakes.equations.externals import Inverse, Latest, Shares
from equicon.models.berry_pakes.equations.inversions import logit_newton
from equicon.models.berry_pakes.equations.logit import stacked_consumers
from equicon.program import Array, Index, Program, data, exp, external, log, logaddexp, logsumexp


def equations(sample: Data) -> Equations:
    """The share equations of the model that `inversion` names."""
    return pure(sample) if sample.exact else modified_blp(sample)


def pure(sample: Data) -> Equations:
    """The share equations, exactly."""
    program, (market, product, taste) = Program(), _index_sets(sample)
    theta = program.parameters(sample.nonlinear_parameters, over=taste)
    mean_utility = program.unknown("mean_utility", over=product)
    delta, unit = mean_utility * sample.outcome_scale, sample.outcome_scale

    latest: Latest = {}
    shares, sold, inverse, papers_inverse = (
        external(function, [(delta, product), (theta, taste)], result=product, batch=market)
        for function in (
            Shares(sample.markets, latest, continued=True),
            Shares(sample.markets, latest, continued=False),
            Inverse(sample, latest, plain=False),
            Inverse(sample, latest, plain=True),
        )
    )
    program.constrain(
        "shares",
        determines=mean_utility,
        equation=shares == data(sample.panel.shares, product),
        update=inverse / unit,
        plain_update=papers_inverse / unit,
        latex=(
            r"s_j = \sum_i w_i \left[ F(\overline{\Delta}_{ij}) - F(\underline{\Delta}_{ij}) "
            r"\right]^+, \quad \overline{\Delta}_{ij} = \min_{k < j} \frac{q_{ij} - q_{ik}}"
            r"{p_j - p_k}, \quad \underline{\Delta}_{ij} = \max_{k > j} \frac{q_{ik} - q_{ij}}"
            r"{p_k - p_j}, \quad q_{ij} = \delta_j + \mu_{ij}"
        ),
        source="(15)-(19)",
        meaning="A product's share is the consumers whose price sensitivity lies between its "
        "cut-offs with all cheaper and all dearer goods.",
    )
    program.outputs["shares"], program.exact_updates = sold, True
    return Equations(program, product, delta)


def modified_blp(sample: Data, start: Array | None = None) -> Equations:
    """The share equations with logit errors of scale 1/μ. Given a `start`, they are all algebra."""
    program, (market, product, taste) = Program(), _index_sets(sample)
    theta = program.parameters(sample.nonlinear_parameters, over=taste)
    sigma, unit = theta.at(taste, len(sample.tastes)), sample.outcome_scale
    scale = sample.smoothing if sample.exact else theta.at(taste, -1)

    weights, nodes, traits = stacked_consumers(sample.markets)
    consumer = Index("consumer", weights.shape[1])
    weight, alpha = data(weights, (market, consumer)), exp(sigma * data(nodes, (market, consumer)))

    guess = 0.0 if start is None else start / unit
    mean_utility = program.unknown("mean_utility", over=product, start=guess)
    inclusive_value = program.unknown("inclusive_value", over=(market, consumer))
    delta = mean_utility * unit
    utility = delta - alpha * data(sample.prices, product)
    for at, term in enumerate(sample.taste_terms.T):
        trait = data(traits[..., at], (market, consumer))
        utility = utility + theta.at(taste, at) * trait * data(term, product)

    program.constrain(
        "inclusive_value",
        determines=inclusive_value,
        equation=inclusive_value == logsumexp(scale * utility, over=product),
        latex=r"I_i = \log \sum_j \exp(\mu_\epsilon (\delta_j + \mu_{ij} - \alpha_i p_j))",
        source="(9)",
        meaning="What the products of a market are worth to a consumer, taken together.",
    )

    shares = (weight * exp(scale * utility - logaddexp(0.0, inclusive_value))).sum(consumer)
    observed = data(sample.panel.shares, product)
    inverse, papers_inverse = (
        external(function, [(delta, product), (theta, taste)], result=product, batch=market)
        if start is None
        else delta - log(shares / observed) / scale
        for function in (Inverse(sample, {}, plain=False), Inverse(sample, {}, plain=True))
    )
    program.constrain(
        "shares",
        determines=mean_utility,
        equation=log(shares / observed) == 0,
        update=inverse / unit,
        plain_update=papers_inverse / unit,
        latex=r"s_j = \sum_i w_i \frac{\exp(\mu_\epsilon (\delta_j + \mu_{ij} - \alpha_i p_j))}"
        r"{1 + \exp I_i}",
        source="(9)",
        meaning="Each product's predicted share is its observed share.",
    )
    program.outputs["shares"], program.exact_updates = shares, start is None
    return Equations(program, product, delta)


def algebraic_program(sample: Data, state: State) -> Program:
    """The program of the modified BLP model, which stands in where only algebra will do."""
    starts = np.array([parameter.start for parameter in sample.nonlinear_parameters])
    theta, scale = (starts, sample.smoothing) if sample.exact else (starts[:-1], starts[-1])
    start = np.empty(len(sample.prices))
    for market in sample.markets:
        start[market.rows] = logit_newton(market, theta, scale, None).delta[1:]
    program = gmm_program(modified_blp(sample, start), sample, state)
    if sample.exact:
        program.notes.append(
            "The shares are smoothed, since the cut-offs (15) are not algebra: this is the "
            f"modified BLP model (9), with logit errors of scale 1/{scale:.4g} and draws of "
            "the price sensitivity. Its estimates are close to the exact ones, not the same."
        )
    return program


def _index_sets(sample: Data) -> tuple[Index, Index, Index]:
    panel = sample.panel
    market = Index("market", panel.markets.labels)
    product = Index("product", panel.table.frame.index, within=market, groups=panel.markets.codes)
    return market, product, Index("taste", [p.name for p in sample.nonlinear_parameters])
