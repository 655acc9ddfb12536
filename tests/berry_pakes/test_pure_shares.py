"""Shares, derivatives, surplus and the inversions of one market."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from references import pure_characteristics as reference

import equicon
from equicon.models.berry_pakes.data.market import Market
from equicon.models.berry_pakes.equations.envelope import Envelope
from equicon.models.berry_pakes.equations.inversions import (
    contraction,
    element_by_element,
    element_inverse,
    homotopy,
    logit_newton,
)
from equicon.models.berry_pakes.equations.logit import Logit
from equicon.models.berry_pakes.equations.newton import newton


def random_market(seed, products=6, draws=40, tastes=1, ties=False):
    """A market with arbitrary shares, and parameters."""
    random = np.random.default_rng(seed)
    prices = random.uniform(0.5, 4, products)
    shares = random.dirichlet(np.full(products + 1, 2.0))[1:]
    market = Market.of(
        np.arange(products),
        np.ceil(prices) if ties else prices,
        shares,
        random.normal(size=(products, tastes)),
        random.normal(size=(draws, tastes)),
        random.dirichlet(np.full(draws, 5.0)),
    )
    return market, random.uniform(0.3, 1.2, tastes + 1)


def by_the_letter(market, delta, theta):
    tastes = (market.traits * theta[:-1]) @ market.terms[1:].T
    return reference.shares(delta[1:], market.prices[1:], tastes, market.weights, theta[-1])


@pytest.mark.parametrize("seed", range(12))
def test_shares_are_those_of_all_pairs(seed):
    market, theta = random_market(seed, 9, 300 if seed < 2 else 30, seed % 4, ties=seed % 4 == 1)
    delta = np.r_[0.0, np.sqrt(market.prices[1:]) + np.random.default_rng(seed).normal(0, 0.2, 9)]
    found = Envelope(market, delta, theta).shares
    # Each of several equal prices counts as one part in a million above the one before.
    equal_before = np.arange(10) - np.searchsorted(market.prices, market.prices)
    untied = replace(market, prices=market.prices * (1 + 1e-6 * equal_before))
    np.testing.assert_allclose(found[1:], by_the_letter(untied, delta, theta), atol=1e-14)


def test_a_nearly_free_good_costs_the_others_no_digits():
    market, theta = random_market(0, 9, 300)
    market.prices[1] = 1e-13
    delta = np.r_[0.0, np.sqrt(market.prices[1:]) + np.random.default_rng(0).normal(0, 0.2, 9)]
    found = Envelope(market, delta, theta).shares
    np.testing.assert_allclose(found[1:], by_the_letter(market, delta, theta), atol=1e-14)


def test_shares_and_surplus_are_those_of_simulated_consumers():
    market, theta = random_market(0, tastes=2)
    here, random, count = (
        Envelope(market, newton(market, theta).delta, theta),
        np.random.default_rng(1),
        400_000,
    )
    kinds = random.choice(len(market.weights), count, p=market.weights)
    tastes = (market.traits[kinds] * theta[:-1]) @ market.terms[1:].T
    alpha = random.lognormal(0, theta[-1], count)
    shares, surplus = reference.consumers(here.delta[1:], market.prices[1:], tastes, alpha)
    assert (np.abs(shares - here.shares[1:]) < 4 * np.sqrt(shares / count)).all()
    assert here.money_surplus == pytest.approx(surplus, rel=0.01)


def test_vertical_model_has_its_closed_form():
    market, theta = random_market(3, products=30, draws=1, tastes=0)
    quantiles = [NormalDist(0, theta[0]).inv_cdf(market.shares[j:].sum()) for j in range(1, 31)]
    expected = np.r_[0.0, np.cumsum(np.exp(quantiles) * np.diff(market.prices))]
    np.testing.assert_allclose(Envelope(market, expected, theta).shares, market.shares, rtol=1e-9)
    for invert in (newton, homotopy):
        np.testing.assert_allclose(invert(market, theta, 1.1 * expected).delta, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_any_shares_can_be_inverted(seed):
    market, theta = random_market(seed, 2 + seed, 5 + 3 * seed, 1 + seed % 3)
    found = newton(market, theta)
    assert found.converged
    np.testing.assert_allclose(by_the_letter(market, found.delta, theta), market.shares[1:], 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_tied_prices_split_only_indifferent_draws(seed):
    market, theta = random_market(seed, 10, 60, 1 + seed % 2, ties=True)
    found = newton(market, theta)
    assert found.converged
    np.testing.assert_allclose(found.shares, market.shares, rtol=1e-8)
    # The observed share lies between those with every tie lost, and with every tie won.
    for good, nudge in enumerate(1e-4 * np.eye(len(market))[1:]):
        least, most = (by_the_letter(market, found.delta + s * nudge, theta) for s in (-1, 1))
        assert least[good] <= market.shares[good + 1] <= most[good]


def test_large_markets_are_inverted_from_a_cold_start():
    sizes = {"markets": 5, "min_products": 95, "max_products": 165, "xi_range": 1.5, "seed": 7}
    model = equicon.BerryPakes(linear="1 + x", random="0 + x", draws=500, simulation=sizes)
    for market in model._data.markets:
        found = newton(market, np.ones(2))
        assert len(market) > 80
        assert np.abs(np.log(found.shares / market.shares)[1:]).max() < 1e-10
        # The design's prices are exp(δ) / 20.
        np.testing.assert_allclose(found.delta[1:], np.log(20 * market.prices[1:]), atol=1e-8)


def test_the_papers_exact_inversions_agree_with_newton():
    market, theta = random_market(1, products=3)
    for invert in (homotopy, element_by_element):
        found = invert(market, theta)
        assert found.converged
        np.testing.assert_allclose(found.delta, newton(market, theta).delta, atol=1e-8)
    assert not element_by_element(market, theta, most=2).converged
    market, theta = random_market(2, products=25)
    np.testing.assert_allclose(
        homotopy(market, theta).delta, newton(market, theta).delta, atol=1e-8
    )


def test_element_inverse_fits_one_share_at_a_time():
    market, theta = random_market(4)
    delta = np.linspace(0, 1, len(market))
    for good, value in enumerate(element_inverse(market, theta, delta).values[1:]):
        moved = np.where(np.arange(len(market)) == good + 1, value, delta)
        assert by_the_letter(market, moved, theta)[good] == pytest.approx(market.shares[good + 1])


def test_the_contraction_nears_the_exact_answer_as_the_logit_errors_shrink():
    market, theta = random_market(5, products=4, draws=10)
    exact, found = newton(market, theta).delta, [contraction(market, theta, s) for s in (1, 5, 30)]
    errors = [np.abs(each.delta - exact).max() for each in found]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    np.testing.assert_allclose(
        logit_newton(market, theta, 30, None).delta, found[2].delta, atol=1e-8
    )


def test_a_near_clone_adds_almost_no_surplus_unlike_in_the_logit():
    market, theta = random_market(6)
    best = int(market.shares[1:].argmax()) + 1
    goods = np.sort(np.r_[np.arange(len(market)), best])
    cloned = replace(market, prices=market.prices[goods], terms=market.terms[goods])
    cloned.prices[best] *= 1 - 1e-4
    pure, logit = newton(market, theta).delta, contraction(market, theta, 1).delta
    gain = Envelope(cloned, pure[goods], theta).money_surplus
    gain -= Envelope(market, pure, theta).money_surplus
    # Its buyers save the difference in price, and nothing more.
    assert gain == pytest.approx(1e-4 * market.prices[best] * market.shares[best], rel=0.01)
    with_errors = Logit(cloned, logit[goods], theta, 1).money_surplus
    assert with_errors - Logit(market, logit, theta, 1).money_surplus > 1000 * gain
