"""Su's (2014) static entry game, in which a market may have three equilibria.

A firm of type x earns αx if it enters alone and βx if its rival enters too, plus a private logistic
shock. Each market is played many times, always in the same equilibrium.

The best responses, the true values and the range of types are those of Bertel Schjerning's teaching
code for this game. The tests hold the estimate to a search over every market's equilibria, and not
to Su's tables.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import equicon
from equicon.program import Index, Parameter, data, log, logistic

TRUTH = {"alpha": 5.0, "beta": -11.0}


class EntryGame(equicon.CustomModel):
    """The panel has one row for each market and firm, with `type`, `plays` and `entries`."""

    def equations(self, program):
        table = self.tables["panel"]
        markets = table.ids("market_ids")
        market = Index("market", markets.labels)
        firm = Index("firm", len(table), within=market, groups=markets.codes)
        action = Index("action", ["stay out", "enter"])
        plays, entries = table.numbers("plays"), table.numbers("entries")

        alpha = program.parameter(Parameter("alpha", 1.0, scale=4.0))
        beta = program.parameter(Parameter("beta", -1.0, scale=8.0))

        def best_response(chance):
            rival = chance.sum(firm) - chance
            return logistic(data(table.numbers("type"), firm) * (alpha + rival * (beta - alpha)))

        if table.has("beliefs"):  # a pseudo-likelihood, for pseudo_likelihood.py
            chance = program.define("strategy", best_response(data(table.numbers("beliefs"), firm)))
        else:
            chance = program.unknown("strategy", over=firm, start=entries / plays, lower=0, upper=1)
            program.constrain(
                "best_response",
                determines=chance,
                equation=chance == best_response(chance),
                unique=False,
                latex=r"p_a = \Lambda(x_a [\alpha + p_b (\beta - \alpha)])",
            )
        entered = data([0, 1], action)
        program.maximize_likelihood(
            log(entered * chance + (1 - entered) * (1 - chance)),
            counts=data(np.column_stack([plays - entries, entries]), (firm, action)),
        )


def equilibria(types, alpha, beta):
    """A market's equilibria, as pairs of entry probabilities, in order of the first firm's."""

    def respond(firm, rival):
        return expit(types[firm] * (alpha + rival * (beta - alpha)))

    def gap(chance):
        return chance - respond(0, respond(1, chance))

    grid = np.linspace(0, 1, 2001)
    roots = [brentq(gap, *grid[at : at + 2]) for at in np.flatnonzero(np.diff(gap(grid) > 0))]
    return [(root, respond(1, root)) for root in roots]


def simulate(selection="any", types=16, plays=250, seed=0):
    """One market for each pair of types, in its "lowest", a "stable" or "any" equilibrium."""
    random, rows = np.random.default_rng(seed), []
    for market, pair in enumerate(product(np.linspace(0.12, 0.87, types), repeat=2)):
        found = equilibria(pair, **TRUTH)
        # Of three equilibria, the middle one is unstable.
        allowed = {"lowest": found[:1], "stable": found[::2], "any": found}[selection]
        for own, chance in zip(pair, allowed[random.integers(len(allowed))], strict=True):
            rows.append((market, own, plays, random.binomial(plays, chance)))
    return pd.DataFrame(rows, columns=["market_ids", "type", "plays", "entries"])


if __name__ == "__main__":
    for selection in ("lowest", "stable", "any"):
        print(f"\nEach market plays this equilibrium: {selection}. The truth is {TRUTH}.")
        print(EntryGame(simulate(selection)).compare())
