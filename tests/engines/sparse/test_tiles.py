"""Propagation on tiles. Most tests send small problems there, which would otherwise stay on a list."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import cmeframework as cme
from cmeframework.engines.sparse import tiled
from cmeframework.engines.sparse.adaptive import stepper
from cmeframework.engines.sparse.tiled import stencil
from cmeframework.engines.sparse.tiled.lattice import Lattice
from cmeframework.errors import TooLargeError
from tests.engines.sparse.chains import engine, mass_action, noisy, poisson_distance, solved


@pytest.fixture
def on_tiles(monkeypatch):
    """Fails the test unless some propagation ended on tiles."""
    ends, attempt = [], stepper.Stepper._on_tiles
    monkeypatch.setattr(stepper, "_LEAST_TILED_STATES", 20)
    monkeypatch.setattr(stepper, "_LEAST_TILED_WORK", 0)
    monkeypatch.setattr(stepper.Stepper, "_on_tiles", lambda *x: ends.append(attempt(*x)) or ends[-1])
    yield
    assert any(ends)


def linear(rates, time):
    """A monomolecular network that starts empty, and its Poisson means."""
    names = sorted({x for equation in rates for x in equation.split(" -> ")} - {"0"})
    flows, place = np.zeros((len(names) + 1,) * 2), {name: k for k, name in enumerate([*names, "0"])}
    for equation, rate in rates.items():
        source, target = (place[x] for x in equation.split(" -> "))
        flows[[target, source], source] += rate, -rate
    flows[-1] = 0
    return mass_action(dict.fromkeys(names, 0), rates), linalg.expm(time * flows)[:-1, -1]


PAIR = {"0 -> A": 40, "A -> B": 1, "B -> 0": 0.5}
EQUILIBRIA = {
    "0 -> A": 0.3,
    "A -> B": 1e4,
    "B -> A": 1e4,
    "B -> C": 1,
    "C -> D": 1e5,
    "D -> C": 2e5,
    "D -> 0": 3,
}


def test_keys_give_back_their_states_and_add_like_them():
    changes = np.array([[-2, 1, 0, 0], [0, -1, -1, 1], [1, 0, 0, 0], [0, 0, 3, 0]])
    states = np.random.default_rng(0).integers(0, 50, (300, 4)) + np.array([10**12, 0, 0, 0])
    lattice = Lattice.along(changes[0], states, changes)
    for change, shift in zip(changes, lattice.shifts(changes), strict=True):
        assert (lattice.states(lattice.keys(states) + shift) == states + change).all()


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_the_lost_mass_is_the_whole_error(on_tiles, tol):
    network, means = linear(PAIR, 2.0)
    end = solved(network, 2.0, tol=tol).end
    assert end.lost_mass == pytest.approx(poisson_distance(end, means), rel=1e-3)
    assert end.lost_mass <= end.error.total * (1 + 1e-3) < tol


def test_a_deep_solve_keeps_the_digits_of_its_tails(on_tiles):
    (network, means), rare = linear(PAIR, 1.0), np.array([[80, 12], [0, 0], [50, 35]])
    expected = stats.poisson.pmf(rare, means).prod(axis=1)
    assert solved(network, 1.0, tol=1e-26).end.pmf(rare) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_two_fast_equilibria_take_few_products(on_tiles, tol):
    network, means = linear(EQUILIBRIA, 3.0)
    interval = solved(network, 3.0, tol=tol)
    assert poisson_distance(interval.end, means) <= interval.end.error.total < tol
    assert interval.stats["iterations"] < 2e4  # uniformization would take 5e6


def test_implicit_steps_go_on_from_one_time_to_the_next(on_tiles):
    times = np.linspace(0.1, 3, 30)
    solution = cme.TimeIntegrator(cme.StateSpace(linear(EQUILIBRIA, 0)[0]), "sparse", 1e-4).solve(times)
    for time in times[[9, -1]]:
        law = solution.at(time)
        assert poisson_distance(law, linear(EQUILIBRIA, time)[1]) <= law.error.total < 1e-4
    assert solution.stats["steps"].iloc[15:].max() < 20  # a fresh start takes more


def test_dimers_agree_with_the_list(on_tiles, monkeypatch):
    rates = {
        "0 -> M": 8,
        "2 M -> D": 0.2,
        "D -> 2 M": 1,
        "G + D -> H": 0.1,
        "H -> G + D": 2,
        "H -> H + 3 M": 1,
    }
    network = mass_action({"M": 3, "D": 0, "G": 2, "H": 0}, rates)
    found = solved(network, 3.0).end
    monkeypatch.setattr(tiled, "compiles", lambda: False)
    exact = solved(network, 3.0, tol=1e-11).end
    assert np.abs(found.pmf(exact.states) - exact.probabilities).sum() <= found.error.total + 1e-10 < 1e-6


def test_rates_that_vary_with_time(on_tiles):
    reactions = [cme.Reaction("0 -> A", propensity="20 * (1 + sin(3 * time))")]
    reactions += [cme.Reaction("A -> B", rate=1.0), cme.Reaction("B -> 0", rate=0.5)]
    means = integrate.solve_ivp(
        lambda t, x: [20 * (1 + np.sin(3 * t)) - x[0], x[0] - x[1] / 2],
        (0, 2),
        [0, 0],
        rtol=1e-11,
        atol=1e-12,
    ).y[:, -1]
    end = solved(cme.ReactionNetwork({"A": 0, "B": 0}, {}, reactions), 2.0, tol=1e-5).end
    assert poisson_distance(end, means) <= end.error.total < 1e-5


@pytest.mark.parametrize(
    "rates", [PAIR, {"0 -> A": 8, "A -> B": 1e5, "B -> A": 1e5, "B -> 0": 1}], ids=["mild", "stiff"]
)
def test_the_way_back_gives_the_probability_of_a_reading(on_tiles, rates):
    (network, means), counts = linear(rates, 2.0), np.arange(200)
    solver = engine(network)
    interval = solver.forward(solver.start(), 2.0)
    message = solver.backward(interval, None, noisy(2.0, "B", round(means[1])))
    expected = stats.poisson.pmf(counts, means[1]) @ stats.norm.pdf(round(means[1]), counts)
    assert np.exp(message.log_values(np.array([[0, 0]]))) == pytest.approx([expected], rel=1e-5)


def test_threads_give_the_same_answer(on_tiles, monkeypatch):
    monkeypatch.setattr(stencil, "_LEAST_BLOCK", 64)
    network, means = linear(EQUILIBRIA, 1.0)
    one, two = (solved(network, 1.0, tol=1e-5, threads=threads).end for threads in (1, 2))
    assert np.array_equal(one.probabilities, two.probabilities)
    assert poisson_distance(two, means) < 1e-5


def test_a_negative_propensity_is_named_once_probability_reaches_it(on_tiles):
    reactions = [cme.Reaction("0 -> A", rate=30.0), cme.Reaction("0 -> B", propensity="150 - A")]
    network = cme.ReactionNetwork({"A": 0, "B": 0}, {}, reactions)
    assert solved(network, 1.0).end.species_moments()[0] == pytest.approx([30, 135], rel=1e-5)
    with pytest.raises(cme.ModelError, match=r"150 - A|0 -> B"):
        solved(network, 5.0)


def test_memory_caps_the_tiles():
    network = linear({"0 -> A": 1e3, "0 -> B": 1e3, "0 -> C": 1e3}, 0)[0]
    with pytest.raises(TooLargeError, match=r"counts so far: [ABC] \d"):
        solved(network, 1.0, max_memory=5e7)


def test_counts_that_fit_no_key_stay_on_the_list(monkeypatch):
    monkeypatch.setattr(stepper, "_LEAST_TILED_STATES", 20)
    monkeypatch.setattr(stepper, "_LEAST_TILED_WORK", 0)
    end = solved(mass_action({"A": 0, "B": 0}, {"0 -> 2 A": 100, "0 -> 3 B": 50}), 1.0).end
    assert end.species_moments()[0] == pytest.approx([200, 150], rel=1e-5)
