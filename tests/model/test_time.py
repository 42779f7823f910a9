"""Switch times and events."""

import math
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from cmeframework import (
    Event,
    ModelError,
    Reaction,
    ReactionNetwork,
    SolverError,
    StateSpace,
    TimeIntegrator,
    simulate,
)
from cmeframework.model.formula import evaluate, has_time


def driven(rate, *events):
    reactions = [Reaction("0 -> A", propensity=rate), Reaction("0 -> B", rate=1)]
    return ReactionNetwork({"A": 0, "B": 0}, {"k": 2, "T": 3}, reactions, events=events)


@pytest.mark.parametrize(
    ("rate", "first_switches", "is_constant"),
    [
        ("piecewise(1, time < T, k, time <= 2 * T + 1, 0)", [3, 7], True),
        ("A * (time > 0) * (time - 1 < k * (4 - time))", [3], True),
        ("abs(time - 5) < 1", [4, 5, 6], True),
        ("max(0, time - T)", [3], False),
        ("exp(-time) * (time > T)", [3], False),
        ("rem(time, 24) < 8", [8, 24, 32, 48], True),
        ("time - 0.3 * floor(time / 0.3) >= 0.1", [0.1, 0.3, 0.4, 0.6], True),
        ("abs(ceil(2 - time)) + abs(quotient(time - 2.5, 2))", [0.5, 1, 2, 2.5], True),
        ("k * sin(pi * time / 12) > 0", [12, 24, 36], True),
        ("1 + 2 * cos(time) < 2", [math.pi / 3, 5 * math.pi / 3], True),
        ("exp(-time) < 0.5", [math.log(2)], True),
        ("time^2 - 74.6 * time + 1391.29 < 0.0025", [37.25, 37.35], True),
        ("time^2 < T^4 and time^3 > -1", [9], True),
        ("floor(min(time^2, 2))", [1, math.sqrt(2)], True),
        ("sin(time^2) > 0", [math.sqrt(n * math.pi) for n in range(1, 9)], True),
        ("rem(time^2, 4)", [2, math.sqrt(8)], False),
        ("(rem(time, 10) - 3)^2 < 1e-8", [2.9999, 3.0001, 10, 12.9999], True),
    ],
)
def test_between_switches_the_conditions_on_time_are_gone(rate, first_switches, is_constant):
    network = driven(rate)
    assert network.switch_times[: len(first_switches)] == approx(first_switches)
    assert network.warnings == ()
    for start, end in pairwise(
        [0, *network.switch_times[:50], *[math.inf] * (len(network.switch_times) < 50)]
    ):
        smooth = network.propensities_between(start, end)[0]
        assert not is_constant or not has_time(smooth)
        for time in np.linspace(start, min(end, start + 99), 7)[1:-1]:
            values = {"A": 2, **network.parameters}
            assert evaluate(smooth, values, time) == approx(evaluate(network.propensities[0], values, time))


def test_a_periodic_rate_switches_past_the_listed_times():
    network = driven("rem(time, 2) < 1")
    assert network.switches_between(4997.5, 5001) == approx([4998, 4999, 5000])
    assert [network.propensities_between(t, t + 1)[0] for t in (4998, 4999)] == [1, 0]
    assert has_time(network.propensities_between(network.switch_times[-1], 1e6)[0])
    with pytest.raises(SolverError, match="too often to follow"):
        network.switches_between(0, 1e9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("engine", ["sparse", pytest.param("tt", marks=pytest.mark.slow)])
def test_short_pulses_past_the_listed_times_are_solved_and_simulated(engine):
    pulses = Reaction("0 -> A", rate="1e4 * (rem(time, 1) < 1e-6)")
    network = ReactionNetwork({"A": 0}, {}, [pulses])
    solution = TimeIntegrator(StateSpace(network), engine).solve([1200])
    assert solution.mean()["A"].item() == approx(12, rel=1e-5)
    assert simulate(network, [1200], paths=1000, seed=0, threads=1)["A"].mean() == approx(12, abs=0.45)


@pytest.mark.parametrize(
    "rate", ["sin(time)^2 + cos(time)^2 > 2 * sin(time)^2 + 2 * cos(time)^2 - 0.999999", "time > A"]
)
def test_a_switch_that_cannot_be_found_is_kept_and_reported(rate):
    network = driven(rate)
    assert network.propensities_between(0, 10) == network.propensities
    assert "not known in advance" in network.warnings[0]


def test_switches_and_the_order_of_events_follow_the_parameters():
    network = driven("k", Event("time >= T", {"k": "k + 1"}), Event("time >= 5", {"k": "10 * k"}))
    later = network.with_parameters(T=6)
    assert (network.switch_times, later.switch_times, network.switch_parameters) == ((3, 5), (5, 6), {"T"})
    assert [x.propensity_values([[0, 0]], 7)[0, 0] for x in (network, later)] == [30, 21]
    assert network.propensity_values([[0, 0]], 7, {"k": 0})[0, 0] == 10


def test_an_event_may_move_a_switch():
    network = driven("time < T", Event("time > 1", {"T": 8}))
    assert {1, 8} <= set(network.switch_times)
    assert network.propensities_between(3, 8)[0] == 1


def test_a_trigger_fires_each_time_that_it_turns_true():
    network = driven("k", Event("1 < time < 2 or time == 4 or time >= 6", {"A": "A + 1"}))
    assert [reset.time for reset in network.resets] == [1, 4, 6]


def test_a_reset_swaps_at_once_and_triggers_state_events():
    network = driven("k", Event("time >= 1", {"A": "B", "B": "A"}), Event("A > 5", {"A": 0}))
    assert network.resets[0].apply(np.array([[1, 2], [1, 9]])).tolist() == [[2, 1], [0, 1]]


def test_a_reset_to_no_count_names_the_state():
    reset = driven("k", Event("time >= 1", {"A": "A / k"}, name="divide")).resets[0]
    assert reset.apply(np.array([[6, 0]]), {"k": 3}).tolist() == [[2, 0]]
    with pytest.raises(ModelError, match=r"'divide' sets A to 1\.5 where A = 3"):
        reset.apply(np.array([[2, 0], [3, 0]]))


def test_state_events_that_interfere_are_refused():
    with pytest.raises(ModelError, match="can leave the trigger of event 'B > 5' true"):
        driven("k", Event("A > 5", {"A": 0, "B": 9}), Event("B > 5", {"B": 0}))
    with pytest.raises(ModelError, match="order matters for A"):
        driven("k", Event("A > 5", {"A": 0}), Event("A >= 6", {"A": 1}))


@pytest.mark.parametrize(
    "events",
    [
        [Event("A / 7 > 1000", {"A": "A + 1"})],
        [Event("A * B > 1e6", {"B": "B + 1"})],
        [Event("A > 5", {"A": "A - 3"}), Event("time > 1", {"A": 20})],
    ],
)
def test_a_trigger_left_true_is_found_far_from_the_start(events):
    with pytest.raises(ModelError, match="leave its trigger true"):
        driven("k", *events)


def test_a_state_event_is_checked_again_for_new_parameters():
    network = driven("k", Event("A > T", {"A": "k"}))
    with pytest.raises(ModelError, match="leave its trigger true"):
        network.with_parameters(k=4)
