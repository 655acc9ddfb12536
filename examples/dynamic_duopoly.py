"""Pesendorfer and Schmidt-Dengler's (2008) dynamic duopoly, by constrained maximum likelihood.

Each period two firms choose whether to be active. An active firm earns the monopoly or the duopoly
profit and a private normal shock, and pays to enter. One that leaves gets a scrap value. The state
is who was active last period. The strategies and the values are unknowns, and the conditions of a
Markov perfect equilibrium are constraints. Egesdal, Lai and Su (2015) propose that approach to
dynamic games; the way in which it is written here is our own.

The payoffs, the discount factor and the two equilibria are those that Dearing and Blevins's (2024)
replication files give for this game. The size of the sample is our choice.
"""

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import ndtr, ndtri

import equicon
from equicon.program import Index, Parameter, data, exp, log, normal_cdf

TRUTH = {"monopoly": 1.2, "duopoly": -1.2, "entry": -0.2}
SCRAP, DISCOUNT = 0.1, 0.9
#: Whether each firm (row) is active in each state (column).
ACTIVE = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
#: Roughly, each firm's chance of being active in two of the game's equilibria.
EQUILIBRIA = {
    "stable": [[0.73, 0.61, 0.80, 0.75], [0.28, 0.42, 0.22, 0.29]],
    "unstable": [[0.62, 0.31, 0.83, 0.61], [0.53, 0.84, 0.30, 0.58]],
}


class Duopoly(equicon.CustomModel):
    """The panel has one row for each firm and state, in that order, with `plays` and `active`."""

    def equations(self, program):
        table = self.tables["panel"]
        firm, state, action = Index("firm", 2), Index("state", 4), Index("action", 2)
        following, cell = state.alias("following"), (firm, state)
        plays, active = (table.numbers(name).reshape(2, 4) for name in ("plays", "active"))
        was_in, acts = data(ACTIVE, cell), data([0, 1], action)
        will_be_in = was_in.at(state, following)
        monopoly, duopoly, entry = (program.parameter(Parameter(name, 0.0)) for name in TRUTH)

        def rivals(quantity):
            return quantity.at(firm, data([1, 0], firm))

        def chance_of(outcome, chance):
            return outcome * chance + (1 - outcome) * (1 - chance)

        def best_response(strategy):
            """A strategy is the gain from being active, whose normal cdf is the chance of it."""
            chance = normal_cdf(strategy)
            stay = monopoly + rivals(chance) * (duopoly - monopoly) + entry * (1 - was_in)
            leave = SCRAP * was_in
            shock = exp(-(strategy**2) / 2) / np.sqrt(2 * np.pi)
            value = program.unknown("value", over=cell)
            own = chance_of(will_be_in, chance)
            ahead = DISCOUNT * rivals(own) * value.at(state, following)
            now = chance * stay + (1 - chance) * leave + shock
            program.constrain(
                "valuation", determines=value, equation=value == now + (own * ahead).sum(following)
            )
            return stay - leave + ((2 * will_be_in - 1) * ahead).sum(following)

        if table.has("beliefs"):  # a pseudo-likelihood, for pseudo_likelihood.py
            beliefs = data(table.numbers("beliefs").reshape(2, 4), cell)
            strategy = program.define("strategy", best_response(beliefs))
        else:
            strategy = program.unknown("strategy", over=cell, start=observed(active, plays))
            equation = strategy == best_response(strategy)
            program.constrain("best_response", determines=strategy, equation=equation, unique=False)
        program.maximize_likelihood(
            log(chance_of(acts, normal_cdf(strategy))),
            counts=data(np.dstack([plays - active, active]), (*cell, action)),
        )


def observed(active, plays):
    """The strategies that the frequencies imply, kept off the infinite."""
    return ndtri((active + 0.5) / (plays + 1))


def equilibrium(near):
    """The chances of being active in the equilibrium near some, and the states' transitions."""

    def moves(chance):
        return np.where(ACTIVE[:, None], chance[..., None], 1 - chance[..., None])

    def gap(flat):
        gain = flat.reshape(2, 4)
        chance = ndtr(gain)
        stay = TRUTH["monopoly"] * (1 - chance[::-1]) + TRUTH["duopoly"] * chance[::-1]
        now = stay + TRUTH["entry"] * (1 - ACTIVE) - SCRAP * ACTIVE
        flow = SCRAP * ACTIVE + chance * now + np.exp(-(gain**2) / 2) / np.sqrt(2 * np.pi)
        value = np.linalg.solve(np.eye(4) - DISCOUNT * moves(chance).prod(axis=0), flow.T).T
        ahead = np.einsum("fst,ft->fs", moves(chance)[::-1], (2 * ACTIVE - 1) * value)
        return (now + DISCOUNT * ahead - gain).ravel()

    chance = ndtr(fsolve(gap, ndtri(near).ravel(), xtol=1e-12).reshape(2, 4))
    return chance, moves(chance).prod(axis=0)


def simulate(kind="unstable", markets=100_000, seed=0):
    """One period of many markets, whose states are drawn from the long-run distribution."""
    random = np.random.default_rng(seed)
    chance, transitions = equilibrium(EQUILIBRIA[kind])
    plays = np.tile(random.multinomial(markets, np.linalg.matrix_power(transitions, 500)[0]), 2)
    return pd.DataFrame({"plays": plays, "active": random.binomial(plays, chance.ravel())})


if __name__ == "__main__":
    for kind in EQUILIBRIA:
        print(f"\nThe data come from the {kind} equilibrium. The truth is {TRUTH}.")
        print(Duopoly(simulate(kind)).compare())
