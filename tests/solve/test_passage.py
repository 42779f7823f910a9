import numpy as np
import pytest
from scipy import stats

import cmeframework as cme
from tests.networks import ENGINES, birth_death, dense_birth_death, integrator

both_engines = pytest.mark.parametrize("engine", ENGINES)


def branching(birth, death, start):
    reactions = [cme.Reaction("X -> 2 X", rate=birth), cme.Reaction("X -> 0", rate=death)]
    return cme.ReactionNetwork({"X": start}, {}, reactions)


def extinct_by(birth, death, start, time):
    growth = np.exp((birth - death) * np.asarray(time))
    return (death * (growth - 1) / (birth * growth - death)) ** start


@both_engines
def test_extinction_of_linear_birth_and_death(engine):
    times = [4.0, 0.0, 1.0]
    passage = integrator(branching(0.5, 1.0, 1), engine).first_passage("X == 0", times)
    assert passage.cdf.to_numpy() == pytest.approx(extinct_by(0.5, 1.0, 1, times), abs=1e-6)
    assert passage.probability() == 1
    assert passage.mean() == pytest.approx(-np.log(1 - 0.5) / 0.5, rel=1e-5)


@pytest.mark.parametrize("engine", ["sparse", pytest.param("tt", marks=pytest.mark.slow)])
def test_a_growing_population_may_never_die_out(engine):
    passage = integrator(branching(1.0, 0.4, 1), engine, tol=1e-4).first_passage("X == 0", 1.0)
    assert passage.probability() == pytest.approx(0.4, abs=1e-4)
    assert passage.mean() == np.inf
    assert passage.mean(given_passage=True) == pytest.approx(-np.log(1 - 0.4) / 0.4, rel=1e-3)


@pytest.mark.parametrize(("engine", "threshold"), [("sparse", 8), ("sparse", 18), ("tt", 8)])
def test_mean_time_to_a_threshold(engine, threshold):
    chain = dense_birth_death(size=threshold + 1)
    expected = chain.mean_passage(chain.point((0,)), chain.states[:, 0] >= threshold)
    passage = integrator(birth_death(), engine).first_passage(f"X >= {threshold}", 1.0)
    assert passage.mean() == pytest.approx(expected, rel=1e-4)


def test_a_race_can_be_lost():
    reactions = [cme.Reaction("A -> B", rate=1.0), cme.Reaction("A -> 0", rate=3.0)]
    passage = integrator(cme.ReactionNetwork({"A": 1, "B": 0}, {}, reactions), "auto").first_passage(
        "B > 0", 1
    )
    assert (passage.probability(), passage.mean(given_passage=True)) == pytest.approx((0.25, 0.25), rel=1e-5)


def test_a_condition_that_cannot_hold_and_one_that_already_does():
    solver = integrator(birth_death(start=2), "auto")
    never, at_once = solver.first_passage("X < 0", 1), solver.first_passage("X > 1", 0)
    assert (never.probability(), never.mean()) == (0, np.inf)
    assert (at_once.cdf.iloc[0], at_once.mean()) == pytest.approx((1, 0), abs=1e-12)


def test_the_passage_waits_for_a_late_event():
    network = birth_death(birth=0.0, death=0.0, events=[cme.Event("time >= 50", {"b": 2})])
    passage = integrator(network, "auto").first_passage("X >= 3", 51)
    assert passage.cdf.iloc[0] == pytest.approx(stats.gamma.cdf(1, 3, scale=0.5), abs=1e-6)
    assert passage.mean() == pytest.approx(51.5, rel=1e-5)


def test_an_event_can_make_the_passage():
    network = birth_death(birth=0.0, start=1, events=[cme.Event("time >= 2", {"X": 0})])
    assert integrator(network, "auto").first_passage("X == 0", 1).mean() == pytest.approx(
        1 - np.exp(-2), rel=1e-5
    )


def test_a_stationary_start_is_that_of_the_running_network():
    passage = integrator(birth_death(), "auto", initial="stationary").first_passage("X >= 6", 0)
    assert passage.cdf.iloc[0] == pytest.approx(stats.poisson.sf(5, 4), abs=1e-6)


@pytest.mark.parametrize("condition", ["time > 3", "X > time", "b > 1"])
def test_the_condition_must_be_on_the_counts(condition):
    with pytest.raises(cme.ModelError, match="condition on the counts"):
        integrator(birth_death(), "auto").first_passage(condition, 1)
