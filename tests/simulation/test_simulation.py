import signal
import threading
from itertools import pairwise

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats

from cmeframework import Event, ModelError, Reaction, ReactionNetwork, simulate
from cmeframework.errors import SolverError, TooLargeError
from cmeframework.model.formula import evaluate, parse
from cmeframework.model.formula.functions import FUNCTIONS
from cmeframework.model.formula.tree import call
from cmeframework.simulation import machine
from cmeframework.simulation.assembler import NOW, WINDOW_END, Assembler
from cmeframework.solve.simulation import sample_paths


def network(species, *laws, events=()):
    return ReactionNetwork(species, {}, [Reaction(eq, propensity=law) for eq, law in laws], events=events)


def final(model, time, paths=20_000, **options):
    return sample_paths(model, [time], paths=paths, seed=0, **options).counts[:, 0]


def assert_law(counts, pmf):
    """A Kolmogorov-Smirnov test at the level 1e-4."""
    found = np.bincount(counts) / len(counts)
    assert np.abs(np.cumsum(found - pmf(np.arange(len(found))))).max() < 2.23 / np.sqrt(len(counts))


BIRTH_DEATH = network({"A": 0}, ("0 -> A", "10"), ("A -> 0", "A"))
PULSED = network(
    {"A": 0},
    ("0 -> A", "10 + 9 * sin(3 * time)"),
    ("A -> 0", "A * (time > 2)"),
    events=[Event("time >= 4", {"A": "2 * A"})],
)


def test_birth_and_death_is_poisson():
    assert_law(final(BIRTH_DEATH, 1.5)[:, 0], stats.poisson(10 * (1 - np.exp(-1.5))).pmf)


def test_every_kind_of_propensity_against_the_matrix_exponential():
    laws = [
        ("2 A -> B", "0.1 * A * (A - 1) / 2"),
        ("B -> 2 A", "2 * B^2 / (3 + B^2)"),
        ("A + B -> B", "0.3 * A * B / (1 + A + B)"),
        ("3 A -> A + B", "0.01 * A * (A - 1) * (A - 2)"),
        ("A + B -> 0", "0.2"),
    ]
    generator = np.zeros((13, 7, 13, 7))
    for a, b in np.ndindex(13, 7):
        rates = [
            0.05 * a * (a - 1),
            2 * b**2 / (3 + b**2),
            0.3 * a * b / (1 + a + b),
            0.01 * a * (a - 1) * (a - 2),
            0.2,
        ]
        for rate, (x, y) in zip(
            rates, np.add([(-2, 1), (2, -1), (-1, 0), (-2, 1), (-1, -1)], (a, b)), strict=True
        ):
            if 0 <= x < 13 and 0 <= y < 7:
                generator[x, y, a, b] += rate
                generator[a, b, a, b] -= rate
    exact = linalg.expm(4 * generator.reshape(91, 91))[:, 12 * 7]
    assert_law(final(network({"A": 12, "B": 0}, *laws), 4, 100_000) @ [7, 1], exact.take)


def test_counts_beyond_the_tables():
    counts = final(network({"A": 2100}, ("A -> 0", "abs(A)")), 0.05, 5000)
    assert_law(counts[:, 0], stats.binom(2100, np.exp(-0.05)).pmf)


@pytest.mark.parametrize(
    ("rate", "corners"),
    [
        ("3 + 3 * sin(2 * time)", []),
        ("time^2 * exp(-time)", []),
        ("5e3 * exp(-(time - 3.7)^2 / 1e-6)", [3.69, 3.7, 3.71]),
        ("4 * (rem(time, 2) < 0.5)", [0.5, 2, 2.5, 4, 4.5]),
        ("piecewise(sqrt(time^2 - 4), time^2 > 4, 0)", [2]),
        ("2 / (1 + (2 / time)^3)", []),
    ],
)
def test_births_at_a_varying_rate_are_poisson(rate, corners):
    mean = integrate.quad(lambda t: float(evaluate(parse(rate), {}, t)), 0, 5, points=corners)[0]
    assert_law(final(network({"A": 0}, ("0 -> A", rate)), 5, 10_000)[:, 0], stats.poisson(mean).pmf)


def test_deaths_at_a_varying_rate_are_binomial():
    counts = final(network({"A": 30}, ("A -> 0", "A * time")), 1.5)
    assert_law(counts[:, 0], stats.binom(30, np.exp(-(1.5**2) / 2)).pmf)


def test_a_reset_holds_at_its_own_time():
    model = network({"A": 3, "B": 1}, events=[Event("time >= 2", {"A": "B", "B": "A"})])
    assert simulate(model, [2, 1.99])[["A", "B"]].to_numpy().tolist() == [[1, 3], [3, 1]]


def test_state_event_counts_the_laps():
    model = network(
        {"A": 0, "Laps": 0}, ("0 -> A", "10"), events=[Event("A >= 4", {"A": 0, "Laps": "Laps + A / 4"})]
    )
    counts = final(model, 3)
    assert counts[:, 0].max() == 3
    assert_law(counts @ [1, 4], stats.poisson(30).pmf)


def test_starts():
    assert_law(final(BIRTH_DEATH, 0.5, initial={"A": stats.poisson(10)})[:, 0], stats.poisson(10).pmf)
    assert_law(final(BIRTH_DEATH, 0, initial="stationary")[:, 0], stats.poisson(10).pmf)


@pytest.mark.parametrize("model", [BIRTH_DEATH, PULSED])
def test_only_the_seed_decides_a_path(model):
    coarse = sample_paths(model, [1, 5], paths=50, seed=3, threads=1).counts
    fine = sample_paths(model, np.arange(0, 8, 0.25), paths=70, seed=3, threads=3).counts
    assert_array_equal(coarse, fine[:50, [4, 20]])
    assert not np.array_equal(coarse, sample_paths(model, [1, 5], paths=50, seed=4).counts)


def test_a_long_path_survives_its_pauses():
    births = network({"A": 0}, ("0 -> A", "1e6"))
    counts, firings = sample_paths(births, np.arange(4), seed=0)
    assert_allclose(np.diff(counts[0, :, 0]), 1e6, atol=5e3)
    assert firings[0] == counts[0, -1, 0] == final(births, 3, paths=1)[0, 0]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("2.5 - A", r"'0 -> A' has a negative propensity, -0.5, at the reachable state A = 3"),
        ("1 / abs(A - 2)", "infinite propensity.*A = 2"),
        ("sqrt(1.5 - A)", "undefined propensity.*A = 2"),
        ("1 - time", "negative propensity.*time"),
    ],
)
def test_invalid_propensities_are_named(law, message):
    with pytest.raises(ModelError, match=message):
        simulate(network({"A": 0}, ("0 -> A", law)), [100], seed=0)


def test_round_off_and_unreachable_states_are_no_error():
    assert final(network({"A": 0}, ("0 -> A", "0.3 - 0.1 * A")), 1e4, paths=5).tolist() == [[3]] * 5


def test_event_that_gives_no_count_is_named():
    model = network({"A": 0}, ("0 -> A", "1"), events=[Event("A >= 5", {"A": "A / 2"}, name="divide")])
    with pytest.raises(ModelError, match=r"'divide' sets A to 2\.5"):
        simulate(model, [100], seed=0)


@pytest.mark.parametrize("law", ["A", "A^2", "exp(A)", "exp(exp(time))"])
def test_explosive_growth_ends_in_an_error(law):
    with pytest.raises((TooLargeError, ModelError), match=r"without bound|infinite propensity"):
        simulate(network({"A": 1}, ("A -> 2 A", law)), [1000], paths=4, seed=0, max_firings=10**6)


@pytest.mark.parametrize("limit", [1, 3])
def test_the_environment_sets_the_default_number_of_threads(limit, monkeypatch):
    used = []
    monkeypatch.setenv("OMP_NUM_THREADS", str(limit))
    monkeypatch.setattr("cmeframework.simulation.paths.walk_all", lambda *given: used.append(given[3]))
    sample_paths(BIRTH_DEATH, [1], paths=10)
    assert used == [limit]


@pytest.mark.parametrize("threads", [1, 2])
def test_interrupt_stops_all_threads(threads):
    simulate(BIRTH_DEATH, [1])
    before = threading.active_count()
    timer = threading.Timer(0.2, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        simulate(BIRTH_DEATH, [1e7], paths=2, threads=threads)
    timer.join()
    assert threading.active_count() <= before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 0}, "paths"),
        ({"seed": -1}, "seed"),
        ({"initial": {"B": 1}}, "'B'"),
        ({"threads": 1.5}, "threads"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ModelError, match=message):
        simulate(BIRTH_DEATH, [1], **options)


@numba.njit
def run(code, routine, registers):
    return machine.run(code, routine, registers)


def formulas_of(name):
    """Calls of a function with operands that change sign, in time and with a count."""
    operands = ["time - A", "1 - time / 2", "time * A"]
    arity = FUNCTIONS[name].arity or 3
    yield operands[:arity]
    if arity == 2:
        yield from (["time - 1", "A"], ["time - 1", "-2"], ["A", "time - 1"], ["floor(time)", "A"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_machine_computes_and_bounds_every_function(name):
    rng = np.random.default_rng(0)
    for operands in formulas_of(name):
        for sign in (1, -1):
            expr = sign * call(name, *map(parse, operands)) / parse("time - 1.3")
            assembler = Assembler(["A"], {})
            value, bound = np.array([assembler.value(expr), assembler.upper_bound(expr)], machine.ROUTINE)
            code, registers = np.array(assembler.code, machine.INSTRUCTION), np.array(assembler.registers)
            for count, start, width in zip(
                rng.integers(4, size=40), rng.uniform(0, 4, 40), rng.exponential(size=40), strict=True
            ):
                registers[[0, 1 + NOW, 1 + WINDOW_END]] = count, start, start + width
                exact = evaluate(expr, {"A": count}, np.linspace(start, start + width, 50))
                assert_allclose(run(code, value, registers), exact[0], rtol=1e-12)
                assert not (run(code, bound, registers) < exact * (1 - 1e-12 * np.sign(exact))).any()


def test_waiting_times_are_exponential_far_into_the_tail():
    times = np.array([0.01, 0.1, 0.5, 1, 2, 4, 7, 8, 10])
    waiting = sample_paths(network({"A": 1}, ("A -> 0", "A")), times, paths=10**6, seed=0).counts.mean(
        axis=0
    )[:, 0]
    exact = np.exp(-times)
    assert (np.abs(waiting - exact) < 4 * np.sqrt(exact * (1 - exact) / 10**6)).all()


def test_large_network_against_its_multinomial_law():
    sites = [f"X{k}" for k in range(30)]
    chain = network(dict.fromkeys(sites, 0) | {"X0": 9}, *((f"{a} -> {b}", a) for a, b in pairwise(sites)))
    counts = final(chain, 12)
    for site in (5, 12, 18):
        assert_law(counts[:, site], stats.binom(9, stats.poisson.pmf(site, 12)).pmf)


def test_a_propensity_of_minus_zero_ends_the_path():
    model = network({"A": 2}, ("2 A -> 0", "A * (A - 1)"), events=[Event("A > 5", {"A": 0})])
    assert final(model, 100, paths=3).tolist() == [[0]] * 3


def test_a_rate_without_a_bound_does_not_hang():
    with pytest.raises(SolverError, match="stuck at time"):
        simulate(network({"A": 0}, ("0 -> A", "1e-9 * abs(factorial(-1.5 - time / 100))")), [1], seed=0)
