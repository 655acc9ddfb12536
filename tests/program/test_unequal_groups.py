"""Groups stored end to end give what padded ones give, at a cost that follows their elements."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import equicon
from equicon.program import Index, Parameter, Program, System, data, exp, first, log, logistic
from equicon.program import logsumexp as smooth_max
from equicon.program.expressions import parts_of
from equicon.program.tensor import size_of

SIZES = [1, 17, 2, 1, 1, 6, 1]


def world(padded, in_regions):
    """Firms in markets, which may lie in regions, and some unknowns over them."""
    random, program = np.random.default_rng(0), Program()
    region, kind = Index("region", 2), Index("type", 3)
    nesting = {"within": region, "groups": [0, 1, 1, 0, 1, 1, 1]} if in_regions else {}
    market = Index("market", len(SIZES), outer=True, **nesting)
    groups = random.permutation(np.repeat(market.labels, SIZES))
    firm = Index("firm", len(groups), within=market, groups=groups, padded=padded, outer=True)
    plant = Index("plant", 40, within=firm, groups=np.arange(40) % len(firm))
    sets = {"f": (firm,), "m": (market,), "mk": (market, kind), "r": (region,), "p": (plant,)}
    known = {
        name: program.define(name, data(random.random([*map(len, over)]), over))
        for name, over in sets.items()
    }
    seen = data(random.integers(3, size=len(firm)), firm)
    indices = {"market": market, "firm": firm, "kind": kind, "plant": plant}
    return System(program), SimpleNamespace(**known, **indices, seen=seen)


EXPRESSIONS = {
    "broadcast": lambda w: exp(w.f * w.mk) + w.m,
    "rivals": lambda w: w.f.sum(w.firm) - w.f,
    "two sets": lambda w: (w.f * w.mk).sum((w.firm, w.kind)),
    "over the parent": lambda w: (w.f * w.mk).sum(w.market),
    "everything": lambda w: (w.f * w.mk * w.p).sum(),
    "regions": lambda w: (w.f * w.r).mean(w.market),
    "mean": lambda w: w.f / exp(w.f).mean(w.firm),
    "data": lambda w: w.seen.sum(w.firm) * w.f,
    "logsumexp": lambda w: smooth_max(900 * w.f + w.mk, w.firm) / 900,
    "minimum": lambda w: smooth_max(w.f + w.mk, (w.firm, w.kind), scale=-0.1),
    "logsumexp of all": lambda w: smooth_max(w.f + w.m, w.market),
    "parent's sum": lambda w: w.f * smooth_max(w.mk, w.kind),
    "lags": lambda w: (w.f * w.m).previous(w.firm) - 2 * w.f.next(w.firm) + first(w.firm),
    "last": lambda w: (w.f * w.mk).at(w.firm, -1),
    "look-up": lambda w: exp(w.mk).at(w.kind, w.seen),
    "children": lambda w: exp((w.p * w.m).sum(w.plant)).sum(w.firm) + w.p.sum(w.firm),
}


@pytest.mark.parametrize("in_regions", [False, True])
@pytest.mark.parametrize("write", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_values_and_derivatives_are_those_of_padded_groups(write, in_regions):
    found = []
    for padded in (True, False):
        system, known = world(padded, in_regions)
        x, *directions = np.random.default_rng(1).random((3, system.size))
        expression = write(known)
        slopes = system.differentiate(expression, x, np.array(directions))
        found.append([system.evaluate(expression, x), *slopes])
    np.testing.assert_allclose(*found, atol=1e-12)


class Entry(equicon.CustomModel):
    padded: bool | None = None
    implicit: bool = False

    def equations(self, program):
        table = self.tables["panel"]
        markets = table.ids("market_ids")
        market = Index("market", markets.labels)
        firm = Index("firm", len(table), within=market, groups=markets.codes, padded=self.padded)
        size, entered = (data(table.numbers(name), firm) for name in ("size", "entered"))
        beta, gamma = (program.parameter(Parameter(name, 0.5)) for name in ("beta", "gamma"))
        chance = program.unknown("chance", over=firm, start=0.5)
        crowd = program.unknown("crowd", over=market)
        equation = crowd == chance.mean(firm)
        if self.implicit:
            equation = (chance - crowd).sum(firm) == 0
        program.constrain("crowd", determines=crowd, equation=equation)
        response = logistic(beta * size - gamma * crowd)
        program.constrain("best_response", determines=chance, equation=chance == response)
        program.maximize_likelihood(entered * log(chance) + (1 - entered) * log(1 - chance))


def entries(count):
    """One market of `count` firms among `count` markets of two."""
    random = np.random.default_rng(0)
    markets = np.concatenate([np.zeros(count, int), np.repeat(np.arange(count), 2) + 1])
    size = random.standard_normal(len(markets))
    entered = random.random(len(markets)) < expit(size - 0.4)
    return pd.DataFrame({"market_ids": markets, "size": size, "entered": entered.astype(int)})


def largest(model):
    program = model.program()
    roots = [program.objective, *(block.residual for block in program.blocks)]
    return max(size_of(part.axes) for part in parts_of(roots))


def test_one_large_group_does_not_widen_the_others():
    panel = entries(5000)
    assert largest(Entry(panel)) < 2.1 * len(panel)


@pytest.mark.parametrize("method", ["mpec", "nfxp"])
def test_estimates_and_standard_errors_are_those_of_padded_groups(method):
    packed, padded = (Entry(entries(40), padded=p).estimate(method) for p in (False, True))
    assert packed.converged
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(packed.params[columns], padded.params[columns], rtol=1e-5)


def test_a_model_that_needs_padding_gets_it():
    panel = entries(200)
    assert largest(Entry(panel, implicit=True)) == 201 * 200 > 10 * largest(Entry(panel))
    with pytest.raises(equicon.InputError, match=r"block 'crowd' .* `padded=True` \(test_"):
        Entry(panel, implicit=True, padded=False)
