import inspect

import numpy as np
import pandas as pd
import pytest
from references import bus_engines as reference
from references import su_judd
from support import assert_derivatives_match_finite_differences, assert_recovers_truth

import equicon
from equicon import InputError, Rust
from equicon.models.rust import equations
from equicon.program import System
from equicon.solvers import Equilibrium

TRUTH = {"replacement_cost": 6.0, "maintenance": 12.0, "p0": 0.3, "p1": 0.5}
SMALL = {"states": 40, "discount": 0.95}
STATES = np.arange(40)
COSTS = {
    "linear": lambda theta: 0.001 * theta[0] * STATES,
    "sqrt": lambda theta: 0.01 * theta[0] * np.sqrt(STATES),
    "quadratic": lambda theta: 0.001 * theta[0] * STATES + 1e-5 * theta[1] * STATES**2,
}


@pytest.fixture(scope="module")
def panel():
    simulation = {"buses": 40, "months": 80, "truth": TRUTH}
    return Rust(simulation=simulation, **SMALL).tables["panel"].frame


@pytest.fixture(scope="module")
def fit(panel):
    return Rust(panel, **SMALL).estimate()


def scores(panel, theta, cost, discount):
    data = reference.observations(panel, 40, 450_000)

    def terms(theta):
        chances = [*theta[-2:], 1 - theta[-2:].sum()]
        return reference.log_likelihoods(data, theta[0], COSTS[cost](theta[1:]), chances, discount)

    steps = 1e-4 * np.diag(np.maximum(np.abs(theta), 0.1))
    slopes = [(terms(theta + step) - terms(theta - step)) / (2 * step.sum()) for step in steps]
    return terms(theta), np.column_stack(slopes)


@pytest.mark.parametrize(
    ("cost", "discount"), [("linear", 0.9999), ("sqrt", 0.95), ("quadratic", 0.99), ("linear", 0)]
)
def test_every_method_finds_the_maximum_of_the_reference(panel, cost, discount):
    found = Rust(panel, states=40, discount=discount, cost=cost).compare(paper=True)
    assert found.agree and found.paper.converged
    np.testing.assert_allclose(found.params["paper"], found.params["mpec"], rtol=1e-4)
    terms, slopes = scores(panel, found.params["mpec"].to_numpy(), cost, discount)
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert found.mpec.objective == pytest.approx(-terms.sum(), abs=1e-7)
    assert np.abs(slopes.sum(axis=0) * errors).max() < 1e-3
    np.testing.assert_allclose(found.mpec.params["std_error"], errors, rtol=1e-4)
    assert not [warning for warning in found.warnings if "unchanged" in warning]


def test_rusts_tables_ix_and_x(shared):
    buses = pd.read_csv(shared / "data" / "bus_groups_1_to_4.csv")
    table = pd.read_csv(shared / "data" / "rust1987_tables_ix_x.csv", dtype={"groups": str})
    for row in table[table["beta"] > 0].itertuples():
        groups = buses["group"].between(int(row.groups[0]), int(row.groups[-1]))
        fit = Rust(buses[groups], states=row.bins).estimate()
        chances = [p for p in (row.p0, row.p1, row.p2, row.p3) if not np.isnan(p)]
        published = [row.RC, row.theta11, *chances]
        np.testing.assert_allclose(fit.params["estimate"][: len(published)], published, atol=1.5e-4)
        np.testing.assert_allclose(
            fit.params["std_error"][:2], [row.RC_se, row.theta11_se], atol=6e-4
        )
        assert fit.objective == pytest.approx(-row.loglik, abs=6e-4)
        assert fit.details["observations"] == row.n_obs


@pytest.mark.parametrize(("discount", "seed"), [(0.975, 0), (0.995, 1), (0.9999, 2)])
def test_the_su_judd_design_recovers_its_truth(discount, seed):
    model = equicon.from_spec("bus", discount=discount, simulation={"seed": seed, "buses": 200})
    found = model.compare()
    assert found.agree and list(found.mpec.params.index) == list(model.truth)
    assert_recovers_truth(found.mpec, model.truth)


def test_su_and_judds_own_samples_give_their_table(shared):
    """The fast reference estimates all 250, and both methods the first."""
    table = pd.read_csv(shared / "data" / "su_judd2012_estimates.csv")
    draws = su_judd.their_draws(250)
    for row in table.query("method == 'MPEC' and beta in (0.975, 0.995)").itertuples():
        fleets = su_judd.fleets(draws, row.beta)
        estimates = [su_judd.estimate(fleet, row.beta) for fleet in fleets]
        np.testing.assert_allclose(np.mean(estimates, 0), [row.RC_mean, row.theta11_mean], 0, 1e-3)
        found = Rust(su_judd.panel(fleets[0]), states=175, discount=row.beta).compare()
        assert found.agree
        np.testing.assert_allclose(found.params["mpec"][:2], estimates[0], atol=1e-3)


def test_far_starts_reach_the_same_answer(panel, fit):
    for cost, maintenance in np.random.default_rng(0).uniform([0.1, -5], [40, 100], (4, 2)):
        model = Rust(panel, start={"replacement_cost": cost, "maintenance": maintenance}, **SMALL)
        for method in ("mpec", "nfxp", "paper"):
            found = model.estimate(method)
            assert found.converged, (method, cost, maintenance, found.status)
            np.testing.assert_allclose(found.params, fit.params, rtol=1e-4)


def test_two_steps_keep_the_frequencies_and_allow_for_their_error(panel, fit):
    two = Rust(panel, likelihood="two-step", **SMALL).estimate()
    moves = reference.observations(panel, 40, 450_000)[2]
    shares = np.bincount(moves)[:2] / len(moves)
    np.testing.assert_allclose(two.params["estimate"][2:], shares)
    np.testing.assert_allclose(
        two.params["std_error"][2:], (shares * (1 - shares) / len(moves)) ** 0.5
    )
    assert 0 < two.objective - fit.objective < 0.05
    np.testing.assert_allclose(two.params, fit.params, rtol=5e-3)
    known = Rust(panel, fixed={"p0": shares[0], "p1": shares[1]}, **SMALL).estimate()
    np.testing.assert_allclose(known.params["estimate"], two.params["estimate"], rtol=1e-6)
    assert (two.params["std_error"][:2] > known.params["std_error"][:2]).all()


def test_the_plain_update_is_the_contraction_in_ev(panel):
    system = System(Rust(panel, fixed=TRUTH, **SMALL).program())
    transition, value = reference.drive([0.3, 0.5, 0.2], 40), np.zeros(40)
    for _ in range(5):
        value = transition @ np.logaddexp(0.95 * value - 0.012 * STATES, 0.95 * value[0] - 6)
    x = system.start()
    for _ in range(5):
        x = Equilibrium(system).iterate(x, np.inf, 1).x
    np.testing.assert_allclose(system.unpack(x)["expected_value"], value - 0.95 * value[0])


def test_plain_contraction_takes_far_more_sweeps_to_the_same_answer(panel, fit):
    model = Rust(panel, **SMALL)
    plain, paper, newton = (
        model.estimate("nfxp", solver="contraction"),
        model.estimate("paper"),
        model.estimate("nfxp"),
    )
    np.testing.assert_allclose(plain.params, fit.params, rtol=1e-5)
    assert plain.sweeps > 2 * paper.sweeps > 4 * newton.sweeps


def test_derivatives(panel):
    assert_derivatives_match_finite_differences(Rust(panel, cost="quadratic", **SMALL).program())


def test_the_equations_are_short():
    assert len(inspect.getsource(equations).splitlines()) < 60


def test_rows_may_come_in_any_order(panel, fit):
    shuffled = panel.sample(frac=1, random_state=0).rename(columns={"unit_ids": "Bus"})
    shuffled["Bus"] = "bus " + shuffled["Bus"].astype(str)
    found = Rust(shuffled, columns={"unit_ids": "Bus"}, **SMALL).estimate()
    pd.testing.assert_frame_equal(found.params, fit.params)
    pd.testing.assert_frame_equal(found.rows, fit.rows.loc[shuffled.index])


def test_an_increment_that_never_occurs_has_no_chance(panel, fit):
    found = Rust(panel, increments=5, **SMALL).estimate()
    pd.testing.assert_frame_equal(found.params[:4], fit.params)
    assert found.params["estimate"]["p2"] == pytest.approx(1 - fit.params["estimate"][2:].sum())
    variance = fit.covariance.iloc[2:, 2:].to_numpy().sum()
    assert found.params["std_error"]["p2"] == pytest.approx(variance**0.5)
    assert found.params["estimate"]["p3"] == 0 and np.isnan(found.params["std_error"]["p3"])


def test_gaps_overflow_and_impossible_starts_are_reported(panel, fit):
    gap = Rust(panel.drop(index=[10, 11]), **SMALL).estimate()
    assert gap.details["observations"] == fit.details["observations"] - 3
    assert "before row 12 is missing" in gap.warnings[0]
    assert "passes max_mileage" in Rust(panel, states=20, max_mileage=225_000)._data.warnings[0]
    moved = Rust(panel, start={"p0": 0.7, "p1": 0.6}, **SMALL).estimate()
    assert "began from the frequencies" in moved.warnings[-1]
    np.testing.assert_allclose(moved.params, fit.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("mileage", -1.0, "'mileage' is negative in row 7"),
        ("mileage", 1.0, "falls with no replacement in row 7"),
        ("mileage", np.nan, "'mileage' has no value in row 7"),
        ("replace", 2, "'replace' is not 0 or 1 in row 7"),
        ("period_ids", 7, "repeats for a bus in row 7"),
    ],
)
def test_bad_rows_are_named(panel, column, value, message):
    broken = panel.copy()
    broken.loc[7, column] = value
    with pytest.raises(InputError, match=message):
        Rust(broken, **SMALL)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"discount": 1.0}, r"must lie in \[0, 1\)"),
        ({"states": 1}, "at least 2"),
        ({"max_mileage": 0}, "must be positive"),
        ({"max_mileage": 450}, "in the units of 'max_mileage'"),
        ({"cost": "cubic"}, "cannot be 'cubic'"),
        ({"increments": 2}, "Raise 'increments'"),
        ({"fixed": {"p0": 0.5, "p1": 0.5}}, "leave a positive chance"),
        ({"start": {"maintenence": 1.0}}, "Did you mean 'maintenance'"),
    ],
)
def test_bad_keys_are_named(panel, keys, message):
    with pytest.raises(InputError, match=message):
        Rust(panel, **SMALL | keys)


def test_a_fleet_with_no_replacement_is_refused(panel):
    with pytest.raises(InputError, match="not identified"):
        Rust(panel[panel["period_ids"] < 4].assign(replace=0, mileage=1.0), **SMALL)


def test_demand_is_what_a_long_history_shows(fit, tmp_path):
    fit.save(tmp_path / "run")
    curve = equicon.load(tmp_path / "run").analyze("demand", low=3.0, high=9.0, points=3).table
    assert curve["engines_a_year"].is_monotonic_decreasing
    _, maintenance, p0, p1 = fit.params["estimate"]
    chances = [p0, p1, 1 - p0 - p1]
    replace = reference.replacement_probability(6.0, COSTS["linear"]([maintenance]), chances, 0.95)
    transition, fleet = reference.drive(chances, 40), np.eye(40)[0]
    for _ in range(3000):
        fleet = (fleet * (1 - replace)) @ transition + fleet @ replace * transition[0]
    assert curve["engines_a_year"][6.0] == pytest.approx(12 * fleet @ replace, rel=1e-8)


def test_the_fit_accounts_for_every_replacement(fit):
    table = fit.analyze("fit").table
    observed, predicted = (table["months"] @ table[name] for name in ("observed", "predicted"))
    assert table["months"].sum() == fit.details["observations"]
    assert predicted == pytest.approx(observed, rel=0.05)


def test_a_bootstrap_sample_is_of_whole_buses(panel, fit):
    sample = fit.model.resample(fit, np.random.default_rng(0)).tables["panel"].frame
    drawn, original = (
        [tuple(bus["mileage"]) for _, bus in frame.groupby("unit_ids")] for frame in (sample, panel)
    )
    assert len(drawn) == len(original) and set(drawn) < set(original)


def test_a_reading_on_the_edge_of_a_bin_has_one_state_in_any_unit():
    panel = equicon.from_spec("bus").tables["panel"].frame
    thousands = (panel["mileage"] / 1000).round()
    states = [
        equicon.Rust(
            panel.assign(mileage=thousands / unit), max_mileage=450 / unit
        )._data.buses.state
        for unit in (1, 100)
    ]
    np.testing.assert_array_equal(*states)
