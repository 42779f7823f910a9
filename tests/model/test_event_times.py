"""Events, pulses and readings whose times or amounts are at the mercy of round-off, or may not be meant."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import cmeframework as cme
from cmeframework.model.formula import evaluate, parse
from cmeframework.model.formula.bounds import bounds

pytestmark = pytest.mark.filterwarnings("error:(?!The log-likelihood and):cmeframework.CMEWarning")


def dosed(*events, reactions=(("X -> 0", 1.0),)):
    made = [cme.Reaction(equation, rate=rate) for equation, rate in reactions]
    return cme.ReactionNetwork({"X": 0}, {"interval": 0.1}, made, events=events)


def born(rate):
    return cme.ReactionNetwork({"X": 0}, {}, [cme.Reaction("0 -> X", propensity=rate)])


def solver(network, **settings):
    return cme.TimeIntegrator(cme.StateSpace(network), **settings)


@pytest.mark.parametrize(
    ("trigger", "delay", "time"),
    [
        ("time >= 3 * interval", 0, 0.3),
        ("time > interval", 0.2, 0.3),
        ("time >= 0.8", 0, 0.7 + 0.1),
        ("time >= 0.7 + interval", 0, 0.7 + 0.1),
        ("time >= 1 - 1 / 3", 0, 2 / 3),
        ("time - interval == 0.2", 0, 0.3),
        ("time >= 100", 0, sum([0.1] * 1000)),
    ],
)
def test_a_time_that_misses_an_event_by_round_off_sees_it(trigger, delay, time):
    network = dosed(cme.Event(trigger, {"X": "X + 10"}, delay=delay))
    integrator = solver(network)
    assert integrator.solve([time * (1 - 1e-9), time]).mean()["X"].tolist() == approx([0, 10])
    assert cme.simulate(network, [time], seed=0)["X"].item() == 10
    assert integrator.first_passage("X > 5", [time]).cdf.item() == approx(1)
    assert integrator.solve_backward("X", time, [0]) == approx(10)
    noise, data = cme.PoissonObservation({"X": 1}), pd.DataFrame({"time": [time], "X": [10]})
    smoother, right = cme.Smoother(integrator, noise), 10 * math.log(10) - 10 - math.lgamma(11)
    assert smoother.filter(data).log_likelihood == approx(right)
    assert smoother.filter(cme.Snapshots(data)).log_likelihood == approx(right)
    assert smoother.smooth(data.assign(time=time + 1), times=[time]).mean()["X"].item() == approx(10)
    assert smoother.process(data).sample(times=[time], seed=0)["X"].item() == 10


def test_tensor_trains_see_an_event_and_a_switch_that_differ_by_round_off():
    dose = cme.Event("time >= 3 * interval", {"X": "X + 10"})
    network = dosed(dose, reactions=[("X -> 0", "time >= 3 * interval")])
    means = solver(network, engine="tt").solve([0.3, 1.3]).mean()["X"]
    assert means.tolist() == approx([10, 10 / math.e], rel=1e-4)


def test_events_that_differ_by_round_off_are_simultaneous():
    with pytest.raises(cme.ModelError, match="order matters"):
        dosed(cme.Event("time >= 0.7 + interval", {"X": 1}), cme.Event("time >= 0.8", {"X": "2 * X"}))


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("50 * ((time - 37.3)^2 < 0.0025)", 5),
        ("1e6 * (exp(-(time - 37.3)^2 * 1e12) > 0.5)", 2 * math.sqrt(math.log(2))),
        ("1e3 * (abs(ln(time / 50)) < 1e-5)", 1e5 * math.sinh(1e-5)),
        ("1e2 * (sin(time)^2 < 1e-8)", 0.63),
    ],
)
def test_short_pulses_on_curves_of_time_are_found(rate, mean):
    assert solver(born(rate)).solve([100]).mean()["X"].item() == approx(mean, rel=1e-5)


def test_switches_on_a_curve_go_on_past_the_listed_ones():
    network = born("sin(time^2) > 0")
    turns = np.arange(math.ceil(300**2 / math.pi), 300.1**2 / math.pi)
    assert network.switches_between(300, 300.1) == approx(np.sqrt(turns * math.pi), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "(time - 2)^3 / (time - 1)^2 + 1 / (time - 3)",
        "2^time * time^1.5 - cosh(time - 2) + acos(time / 9)",
        "sin(3 * time) * cos(time^2) - abs(time - 2)",
        "rem(time^2 - 5, 2) + quotient(time - 3, 0.7) + rem(7, time + 1)",
        "piecewise(time, time < 2 and not time > 1, -time, floor(time) == 3 or time >= 4.5, 7)",
        "max(time, 2, 5 - time) * min(time - 1, 2) + (ceil(time) != 2) + tan(time)",
    ],
)
def test_interval_bounds_hold_every_value(text):
    rng, expr = np.random.default_rng(0), parse(text)
    starts, widths = rng.uniform(0, 5, 500), 10 ** rng.uniform(-4, 0.5, 500)
    low, high = bounds(expr, {}, starts, starts + widths)
    values = evaluate(expr, {}, starts + widths * rng.random((40, 500)))
    assert np.all((low <= values + 1e-9) & (values <= high + 1e-9))
    assert "tan" in text or np.median((high - low)[widths < 1e-3]) < 0.1


def test_a_solve_warns_of_switches_that_depend_on_the_counts():
    with pytest.warns(cme.CMEWarning, match="not known in advance"):
        solver(born("time > X"), tol=1e-2).solve([0.5])


def test_a_stationary_law_warns_if_time_matters_unless_it_is_a_start():
    reactions = [("0 -> X", "2 + time"), ("X -> 0", 1.0)]
    for network in (
        dosed(reactions=reactions),
        dosed(cme.Event("time > 1", {"X": 0}), reactions=[("0 -> X", 2), reactions[1]]),
    ):
        with pytest.warns(cme.CMEWarning, match="frozen at time 0"):
            solver(network).stationary()
        assert solver(network).stationary(frozen=True).mean()["X"] == approx(2, rel=1e-4)
        assert solver(network, initial="stationary").solve([0]).mean()["X"].item() == approx(2, rel=1e-4)
        assert cme.simulate(network, [0], paths=2000, seed=0, initial="stationary")["X"].mean() == approx(
            2, abs=0.15
        )


@pytest.mark.parametrize("trigger", ["time > 1", "X > 5"])
@pytest.mark.parametrize("value", ["1e-12", "floor(X / 9) + 1e-12 * interval", "1e-13 * X", "X + 1e-21"])
def test_a_dose_far_below_one_molecule_is_refused(trigger, value):
    with pytest.raises(cme.ModelError, match="would be lost"):
        dosed(cme.Event(trigger, {"X": value}))


def test_round_off_is_no_dose():
    network = dosed(cme.Event("time > 1", {"X": "X + 3 * interval - 0.3"}))
    assert network.resets[0].apply(np.array([[0], [4]])).tolist() == [[0], [4]]


def test_a_reading_of_what_an_event_overwrites_warns():
    def filtered(value, time):
        network = dosed(cme.Event("time >= 3 * interval", {"X": value}), reactions=[("0 -> X", 1)])
        data = pd.DataFrame({"time": [time], "X": [1.0]})
        return cme.Smoother(solver(network), cme.GaussianObservation({"X": 1})).filter(data)

    with pytest.warns(cme.CMEWarning, match="very time of event"):
        assert filtered(0, 0.3).mean()["X"].item() == 0
    filtered(0, 0.29), filtered("X + 1", 0.3)


def test_times_in_years_get_a_hint():
    network = dosed(reactions=[("0 -> X", 0.01), ("X -> 0", 0.01)])
    noise, data = cme.GaussianObservation({"X": 1}), pd.DataFrame({"time": [1990, 2020], "X": [1.0, 2.0]})
    with pytest.warns(cme.CMEWarning, match="clock starts at 0"):
        cme.Smoother(solver(network), noise).filter(data)
    cme.Smoother(solver(network), noise).filter(data.assign(time=[100, 130]))
    cme.Smoother(solver(network, initial="stationary"), noise).filter(data)


def test_the_exported_generator_keeps_to_max_memory():
    space = cme.StateSpace(born("1"), {"X": 5_000})
    with pytest.raises(cme.SolverError, match="raise max_memory"):
        cme.TimeIntegrator(space, max_memory=1e4).generator()


@pytest.mark.parametrize("boundary", ["reflecting", "absorbing"])
@pytest.mark.parametrize("reactions", [[("0 -> X", 3), ("X -> 0", 1)], [("0 -> X", 3)]])
def test_smoothed_paths_obey_the_boundary(boundary, reactions):
    space = cme.StateSpace(dosed(reactions=reactions), {"X": 4}, boundary=boundary)
    smoother = cme.Smoother(cme.TimeIntegrator(space), cme.GaussianObservation({"X": 50}))
    data, times = pd.DataFrame({"time": [3.0], "X": [2.0]}), [2.0, 3.0, 4.0][: 2 + (boundary == "reflecting")]
    process = smoother.process(data)
    paths = process.sample(2000, times=times, seed=1)
    assert paths["X"].max() == 3
    right = smoother.smooth(data, times=times).mean()["X"]
    assert paths.groupby("time")["X"].mean().tolist() == approx(right.tolist(), abs=0.08)
    assert process.propensities([3], 1.0)[0, 0] == 0
