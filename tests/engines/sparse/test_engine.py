import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import linalg, stats

import cmeframework as cme
from cmeframework.engines.sparse import generator
from cmeframework.errors import TooLargeError
from cmeframework.spaces.state_index import StateIndex
from tests.engines.sparse.chains import engine, exact, mass_action, noisy, poisson_distance, solved
from tests.networks import birth_death, dense_dimers, dimers


def exchange(rate, birth=2.0):
    """The network, and its Poisson means at time 10."""
    network = mass_action({"A": 0, "B": 0}, {"0 -> A": birth, "A -> B": rate, "B -> A": rate, "B -> 0": 0.2})
    flows = np.array([[-rate, rate, birth], [rate, -rate - 0.2, 0], [0, 0, 0]])
    return network, linalg.expm(10 * flows)[:2, 2]


def test_the_index_agrees_with_a_dictionary():
    rows = np.random.default_rng(0).integers(0, 12, (5000, 3))
    numbers = {}
    expected = [numbers.setdefault(tuple(row), len(numbers)) for row in rows]
    index = StateIndex(rows[:0])
    assert index.add(rows).tolist() == expected
    assert index.find(np.array([[12, 0, 0], [-1, 0, 0]])).tolist() == [-1, -1]


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_the_lost_mass_is_the_whole_error(tol):
    end = solved(birth_death(birth=300.0), 2.0, tol=tol).end
    distance = poisson_distance(end, 300 * (1 - np.exp(-2)))
    assert tol / 1000 < distance < tol
    assert end.lost_mass == pytest.approx(distance, rel=1e-6, abs=1e-12)


def test_counts_in_the_thousands_keep_their_moments():
    end = solved(mass_action({"X": 10_000}, {"X -> 2 X": 0.1, "X -> 0": 0.11}), 50.0, tol=1e-10).end
    survival = np.exp(-0.5)
    assert np.ravel(end.species_moments()) == pytest.approx(
        [1e4 * survival, 21e4 * survival * (1 - survival)], rel=1e-8
    )


def test_a_billion_molecules_that_rarely_react():
    end = solved(mass_action({"X": 10**9}, {"X -> 0": 1e-8}), 1.0).end
    assert end.probabilities == pytest.approx(stats.poisson.pmf(10**9 - end.states[:, 0], 10), abs=1e-6)


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_a_stiff_exchange_takes_implicit_steps(tol):
    network, means = exchange(1e5)
    interval = solved(network, 10.0, tol=tol)
    distance = poisson_distance(interval.end, means)
    assert interval.stats["implicit_steps"] > 0
    assert distance - 1e-10 <= interval.end.error.total <= tol  # the reference's means are good to 1e-10
    assert interval.end.probabilities.min() >= 0


def test_a_very_long_time_takes_few_steps():
    interval = solved(birth_death(), 1e12)
    assert interval.stats["steps"] < 100
    assert poisson_distance(interval.end, 4.0) < 1e-6


@pytest.mark.parametrize(("time", "count"), [(2.0, 110), (1e8, 60)])
def test_an_exact_reading_in_the_far_tail(time, count):
    solver, reading = engine(birth_death()), exact(time, "X", count)
    interval = solver.forward(solver.start(), time, reading)
    expected = stats.poisson.logpmf(count, 4 * (1 - np.exp(-time)))
    assert expected < -100
    assert solver.weigh(interval.end, reading)[1] == pytest.approx(expected, abs=1e-6)
    assert solver.backward(interval, None, reading).log_values([[0]]) == pytest.approx([expected], abs=1e-6)


def test_an_unlikely_reading_of_a_stiff_network():
    network, means = exchange(1e5, birth=0.5)
    solver, reading = engine(network), exact(10.0, "A", 22)
    interval = solver.forward(solver.start(), 10.0, reading)
    assert solver.weigh(interval.end, reading)[1] == pytest.approx(
        stats.poisson.logpmf(22, means[0]), abs=1e-5
    )


def test_a_stop_before_an_outlier_keeps_the_states_that_lead_to_it():
    solver, reading = engine(birth_death()), noisy(1.0, "X", 60.0)
    first = solver.forward(solver.start(), 0.5, reading)
    second = solver.forward(first.end, 0.8, reading)
    third = solver.forward(second.end, 1.0, reading)
    smoothed = solver.combine(first.end, solver.backward(second, solver.backward(third, None, reading)))
    final = solver.weigh(third.end, reading)[0]
    # Each molecule seen at the end was there half-way with a known chance; the others are a Poisson count.
    present = (np.exp(-0.5) - np.exp(-1)) / (1 - np.exp(-1))
    expected = final.species_moments()[0] * present + 4 * (1 - np.exp(-0.5)) ** 2
    assert smoothed.species_moments()[0] == pytest.approx(expected, abs=1e-5)


def test_a_count_that_cannot_fall_rules_states_out():
    solver = engine(mass_action({"X": 0}, {"0 -> X": 1e5}))
    interval = solver.forward(solver.start(), 0.002, reading := exact(0.002, "X", 30))
    assert interval.stats["max_states"] <= 31
    assert solver.weigh(interval.end, reading)[1] == pytest.approx(stats.poisson.logpmf(30, 200), abs=1e-6)


def test_a_short_pulse_is_not_stepped_over():
    end = solved(mass_action({"X": 0}, {"0 -> X": "100 * exp(-((time - 37) / 0.05)^2)"}), 100.0).end
    distance = poisson_distance(end, 5 * np.sqrt(np.pi))
    assert distance <= end.error.total <= min(1e-6, 1000 * distance)


def test_a_negative_propensity_at_unreachable_states_is_harmless():
    reactions = [cme.Reaction("0 -> G", propensity="2 - G"), cme.Reaction("G -> 0", rate=1.0)]
    with warnings.catch_warnings(action="error"):
        end = solved(cme.ReactionNetwork({"G": 0}, {}, reactions), 30.0).end
    assert end.marginal("G") == pytest.approx([0.25, 0.5, 0.25], abs=1e-6)


@pytest.mark.parametrize(
    ("species", "rates"),
    [
        ({"X": 1}, {"X -> 2 X": 1.0}),
        ({"X": 2}, {"2 X -> 3 X": 1.0}),
        ({"X": 10**9}, {"X -> 0": 1.0}),
        ({f"X{k}": 0 for k in range(20)}, {f"0 -> X{k}": 1.0 for k in range(20)}),
    ],
    ids=["growth", "explosion", "billion", "twenty species"],
)
def test_a_solve_beyond_the_limits_ends_with_advice(species, rates):
    with pytest.raises(TooLargeError, match=r"counts so far: X.*max_memory"):
        solved(mass_action(species, rates), 100.0, max_memory=3e7)


@pytest.mark.slow
def test_an_interrupt_stops_a_long_solve():
    script = (
        "from tests.engines.sparse.chains import *\n"
        "rates = {'0 -> A': 50, 'A -> B': 1, 'B -> C': 1, 'C -> 0': 1}\n"
        "network = mass_action({'A': 0, 'B': 0, 'C': 0}, rates)\n"
        "solved(network, 0.01); print(flush=True); solved(network, 300.0)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            child.wait(5)
        child.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()


def test_the_generator_on_given_states():
    dense = dense_dimers(sizes=(6, 4))
    matrix, states = generator(cme.StateSpace(dimers()), dense.states)
    assert np.array_equal(states, dense.states)
    assert matrix.toarray() == pytest.approx(dense.generator())


def test_the_generator_of_an_unbounded_space_is_refused():
    with pytest.raises(TooLargeError, match="a size for each unbounded species"):
        generator(cme.StateSpace(dimers()), max_memory=1e7)
