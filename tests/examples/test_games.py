"""The example games: MPEC finds the equilibrium of the data, and the other estimators may not."""

import dynamic_duopoly as duopoly
import entry_game
import numpy as np
import pseudo_likelihood
import pytest
from scipy.optimize import minimize

import equicon
from equicon.program import Index, Parameter, data, log, logistic
from equicon.solvers.methods import dispatch


def near_truth(fit, truth):
    errors = (fit.params["estimate"] - list(truth.values())).abs()
    return fit.converged and (errors < 3.5 * fit.params["std_error"]).all()


@pytest.fixture(scope="module")
def panels():
    return {kind: entry_game.simulate(kind) for kind in ("lowest", "stable", "any")}


@pytest.mark.parametrize("selection", ["lowest", "stable", "any"])
def test_mpec_recovers_the_truth_in_each_of_sus_scenarios_and_nfxp_says_why_not(panels, selection):
    comparison = entry_game.EntryGame(panels[selection]).compare(starts=1)
    assert near_truth(comparison.mpec, entry_game.TRUTH)
    assert comparison.mpec.params["std_error"].max() < 0.1 and not comparison.mpec.warnings
    assert not comparison.agree and "NFXP has to pick one" in comparison.verdict
    assert ("is unstable" in comparison.verdict) == (selection == "any")
    assert any("several equilibria" in warning for warning in comparison.nfxp.warnings)


def by_enumeration(theta, panel):
    """The negative log-likelihood, with each market in the likeliest of all its equilibria."""
    columns = (panel[name].to_numpy().reshape(-1, 2) for name in ("type", "entries", "plays"))
    total = 0.0
    for pair, entered, plays in zip(*columns, strict=True):
        p = np.array(entry_game.equilibria(pair, *theta))
        total -= (np.log(p) @ entered + np.log1p(-p) @ (plays - entered)).max()
    return total


def test_with_few_plays_each_market_still_ends_in_its_likeliest_equilibrium():
    panel = entry_game.simulate("any", plays=25)
    fit = entry_game.EntryGame(panel).estimate(starts=1)
    assert fit.objective == pytest.approx(by_enumeration(fit.params["estimate"], panel))
    assert fit.objective < by_enumeration([5, -11], panel)
    assert any("many local minima" in warning for warning in fit.warnings)


def test_the_estimate_maximises_the_likelihood_over_every_markets_equilibria():
    panel = entry_game.simulate("any", types=4, seed=1)
    best = minimize(by_enumeration, [5.0, -11.0], (panel,), method="Nelder-Mead")
    fit = entry_game.EntryGame(panel).estimate(starts=1)
    np.testing.assert_allclose(fit.params["estimate"], best.x, atol=1e-3)
    assert fit.objective == pytest.approx(best.fun, abs=1e-4)


def test_a_game_that_is_not_declared_one_still_keeps_its_start(panels):
    class Undeclared(equicon.CustomModel):
        def equations(self, program):
            firm, market = Index("firm", 2), Index("market", 256)
            names = ("type", "entries")
            x, n = (self.tables["panel"].numbers(name).reshape(-1, 2) for name in names)
            a, b = (program.parameter(Parameter(*start)) for start in (("a", 1.0), ("b", -1.0)))
            p = program.unknown("p", over=(market, firm), start=(n + 0.5) / 251)
            response = logistic(data(x, (market, firm)) * (a + (p.sum(firm) - p) * (b - a)))
            program.constrain("response", determines=p, equation=p == response)
            entries = data(n, (market, firm))
            program.maximize_likelihood(entries * log(p) + (250 - entries) * log(1 - p))

    fit = Undeclared(panels["lowest"]).estimate(starts=1)
    np.testing.assert_allclose(fit.params["estimate"], [5, -11], rtol=0.02)
    assert any("unique=False" in warning for warning in fit.warnings)


def test_the_plain_profile_begins_at_the_start_as_it_is_given(panels):
    panel = panels["any"]
    fit = entry_game.EntryGame(panel, start={"alpha": 4, "beta": -9}).estimate(
        solver="plain", starts=1
    )
    assert fit.sweeps <= 1 and fit.history[0].violations["best_response"] > 0.05
    assert fit.history[0].parameters == {"alpha": 4, "beta": -9}
    assert fit.converged and fit.history[0].objective < fit.objective


def test_a_monte_carlo_draws_the_unknowns_of_its_further_starts(monkeypatch, in_this_process):
    class Simulated(entry_game.EntryGame):
        def simulate(self, simulation):
            return {"panel": entry_game.simulate("lowest", types=3)}, entry_game.TRUTH

    numbers, draw = set(), dispatch.with_drawn_unknowns

    def watched(system, x, number):
        numbers.add(number)
        return draw(system, x, number)

    monkeypatch.setattr(dispatch, "with_drawn_unknowns", watched)
    equicon.montecarlo(Simulated(simulation={}), 1, methods=["nfxp"], starts=3, jobs=1)
    assert numbers == {0, 1, 2}


def test_further_starts_draw_the_unknowns_too():
    model = entry_game.EntryGame(entry_game.simulate("any", types=3))
    first = [
        model.estimate(solver={"start_number": n, "mpec": {"start": "given"}}, starts=1).history[0]
        for n in (0, 1, 2, 2, 4)
    ]
    objectives = [iterate.objective for iterate in first]
    assert objectives[0] == objectives[1] < objectives[2] == objectives[3] != objectives[4]


@pytest.mark.parametrize("kind", ["stable", "unstable"])
def test_mpec_recovers_the_dynamic_duopoly_and_npl_only_where_it_is_stable(kind):
    fit = duopoly.Duopoly(duopoly.simulate(kind)).estimate(starts=1)
    assert near_truth(fit, duopoly.TRUTH)
    assert (fit.details["spectral_radius"] > 1) == (kind == "unstable")
    path, _, full = pseudo_likelihood.duopoly(kind, rounds=14)
    np.testing.assert_allclose(path.iloc[0], full, atol=0.05)
    assert ((path.iloc[-1] - full).abs().max() > 0.2) == (kind == "unstable")


def test_npl_fails_in_the_entry_game_where_some_markets_are_unstable():
    path, _, full = pseudo_likelihood.entry("any", rounds=8, types=8)
    np.testing.assert_allclose(path.iloc[0], full, rtol=0.05)
    assert abs(path["beta"].iloc[-1] - full["beta"]) > 2


def test_npl_reaches_the_maximum_likelihood_estimate_on_the_buses():
    path, settled, full = pseudo_likelihood.buses()
    assert settled and (path.iloc[0] - full).abs().max() > 0.05
    np.testing.assert_allclose(path.iloc[-1], full, rtol=1e-6)
