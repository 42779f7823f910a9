"""Prediction, filtering, smoothing and smoothed paths on both engines, against the dense reference."""

from contextlib import nullcontext
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from benchmarks.problems import PROBLEMS
from tests.dense import DenseChain
from tests.networks import (
    ENGINES,
    Fluorescence,
    birth_death,
    dense_birth_death,
    dense_dimers,
    dimers,
    distance,
    integrator,
)

both_engines = pytest.mark.parametrize("engine", ENGINES)
slow_on_trains = pytest.mark.parametrize("engine", ["sparse", pytest.param("tt", marks=pytest.mark.slow)])

GFP = pd.DataFrame({"time": [1.5, 0.5, 1.0, 2.0], "gfp": [6.8, 2.2, np.nan, 3.9]})


def gaussian(chain, data, column, amounts, sigma):
    rows = data.dropna()
    return {
        t: stats.norm.pdf(y, chain.states @ amounts, sigma)
        for t, y in zip(rows.time, rows[column], strict=True)
    }


@pytest.fixture(scope="module")
def fluorescence():
    chain, times = dense_dimers(), [0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 2.5]
    return chain.smooth(chain.point((3, 0)), gaussian(chain, GFP, "gfp", [1, 2], 0.8), times)


@both_engines
@pytest.mark.parametrize(
    ("method", "kind"), [("predict", "predicted"), ("filter", "filtered"), ("smooth", "smoothed")]
)
def test_a_users_model_at_and_between_readings(engine, method, kind, fluorescence):
    smoother = cme.Smoother(integrator(dimers(), engine), Fluorescence())
    result = getattr(smoother, method)(GFP, times=fluorescence.grid[::-1])
    assert (result.kind, result.engine, result.passes) == (kind, engine, 1)
    assert result.log_likelihood == pytest.approx(fluorescence.log_likelihood, abs=1e-5)
    for time, expected in getattr(fluorescence, kind).items():
        assert distance(result.at(time), fluorescence.chain, expected) < 2e-5


@both_engines
def test_readings_at_time_zero_and_repeated_times(engine):
    data = pd.DataFrame({"time": [1, 0, 1], "X": [9.0, 14.2, 10.5], "note": ["a", "b", "c"]})
    solver = integrator(birth_death(), engine, initial={"X": stats.poisson(6)})
    result = cme.Smoother(solver, cme.GaussianObservation({"X": 1.0})).smooth(data)
    chain, x = dense_birth_death(), np.arange(60)
    weights = {0.0: stats.norm.pdf(14.2, x), 1.0: stats.norm.pdf(9.0, x) * stats.norm.pdf(10.5, x)}
    expected = chain.smooth(stats.poisson.pmf(x, 6), weights)
    assert result.times.tolist() == [0, 1]
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert distance(result.at(0), chain, expected.smoothed[0]) < 1e-4


@both_engines
def test_smoothing_through_events_and_varying_rates(engine):
    reactions = [cme.Reaction("0 -> X", rate="4 + 3 * cos(2 * time)"), cme.Reaction("X -> 0", rate=1.0)]
    events = [cme.Event("time >= 1", {"X": "floor(X / 2)"}), cme.Event("X > 9", {"X": 4})]
    network = cme.ReactionNetwork({"X": 5}, {}, reactions, events=events)
    dense = [((1,), lambda x, t: 4 + 3 * np.cos(2 * t)), ((-1,), lambda x, t: x[0])]
    chain = DenseChain(
        [10],
        dense,
        varying=True,
        resets={1.0: lambda x: (x[0] // 2,)},
        redirect=lambda x: (4,) if x[0] > 9 else x,
    )
    data, times = pd.DataFrame({"time": [1.0, 1.7], "X": [3.8, 1.1]}), [0.6, 1.0, 1.2]
    expected = chain.smooth(chain.point((5,)), gaussian(chain, data, "X", [1], 0.7), times)
    smoother = cme.Smoother(integrator(network, engine), cme.GaussianObservation({"X": 0.7}))
    result = smoother.smooth(data, times)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)
    assert max(distance(result.at(t), chain, expected.smoothed[t]) for t in times) < 2e-5
    if engine == "sparse":
        paths = smoother.process(data).sample(3000, times, seed=3)
        means = [chain.mean(expected.smoothed[t])[0] for t in times]
        assert paths.groupby("time")["X"].mean().to_numpy() == pytest.approx(means, abs=0.1)


@slow_on_trains
def test_an_outlier_is_explained_by_the_legs_before_it(engine):
    data = pd.DataFrame({"time": [1.0, 2.0, 2.1, 3.0], "X": [3.0, 4.0, 27.0, 12.0]})
    chain = dense_birth_death()
    expected = chain.smooth(chain.point((0,)), gaussian(chain, data, "X", [1], 2.0))
    result = cme.Smoother(integrator(birth_death(), engine), cme.GaussianObservation({"X": 2.0})).filter(data)
    assert abs(result.log_likelihood - expected.log_likelihood) <= result.error.total < 1e-3
    assert distance(result.at(2.0), chain, expected.filtered[2.0]) < 1e-5


@both_engines
def test_many_mild_readings_that_push_a_hidden_count_into_its_tail(engine):
    network = cme.ReactionNetwork({"X": 0}, {}, [cme.Reaction("X -> 0", rate=1e-3)])
    solver = integrator(network, engine, initial={"X": stats.poisson(5)})
    data = pd.DataFrame({"time": np.arange(1.0, 41), "X": 32.0})
    chain = dense_birth_death(0.0, 1e-3)
    expected = chain.smooth(stats.poisson.pmf(np.arange(60), 5), gaussian(chain, data, "X", [1], 12.0))
    # The posterior lies where the start has 1e-11, which a train's rounding cannot resolve. It must say so.
    with pytest.warns(cme.CMEWarning, match="engine='sparse'") if engine == "tt" else nullcontext():
        result = cme.Smoother(solver, cme.GaussianObservation({"X": 12.0})).filter(data)
    assert abs(result.log_likelihood - expected.log_likelihood) <= result.error.total
    assert engine == "tt" or result.error.total < 1e-3


def test_an_exact_reading_that_needs_a_rare_event_long_before():
    reactions = [
        cme.Reaction("A -> B", rate="piecewise(1e-14, time < 1, 0)"),
        cme.Reaction("0 -> C", rate=1.0),
    ]
    network = cme.ReactionNetwork({"A": 1, "B": 0, "C": 0}, {}, reactions)
    data = pd.DataFrame({"time": [1.0, 2.0], "B": [np.nan, 1], "C": [1, np.nan]})
    result = cme.Smoother(integrator(network, "sparse"), cme.ExactObservation(["B", "C"])).filter(data)
    assert result.log_likelihood == pytest.approx(np.log(1e-14) - 1, abs=1e-5)


@both_engines
def test_an_impossible_reading_names_its_row(engine):
    data = pd.DataFrame({"time": [1.0, 2.0], "X": [3, 4]})
    smoother = cme.Smoother(integrator(birth_death(0.0, start=5), engine), cme.ExactObservation(["X"]))
    with pytest.raises(cme.DataError, match=r"cannot produce the reading in row 1 \(time 2\)"):
        smoother.filter(data)


def test_a_box_that_cuts_the_posterior_is_reported():
    smoother = cme.Smoother(
        integrator(birth_death(), "sparse", {"X": 8}), cme.GaussianObservation({"X": 1.0})
    )
    with pytest.warns(cme.CMEWarning, match="fixed box"):
        smoother.filter(pd.DataFrame({"time": [2.0], "X": [7.5]}))


def random_problem(rng):
    """Up to three species in a box, some mass-action reactions, and noisy readings of a likely path."""
    names, size = ["A", "B", "C"][: rng.integers(1, 4)], 6
    reactions, dense = [], []
    for _ in range(rng.integers(2, 6)):
        used, made = (
            np.bincount(rng.integers(len(names), size=rng.integers(3)), minlength=len(names)) for _ in "ab"
        )
        if (used != made).any():
            rate = rng.uniform(0.2, 2)
            sides = (" + ".join(np.repeat(names, side)) or "0" for side in (used, made))
            reactions.append(cme.Reaction(" -> ".join(sides), rate=rate))
            dense.append((made - used, lambda x, t, k=rate, q=used: k * np.prod(list(map(comb, x, q)))))
    start = rng.integers(4, size=len(names))
    network = cme.ReactionNetwork(dict(zip(names, start.tolist(), strict=True)), {}, reactions)
    return network, DenseChain([size] * len(names), dense), start


@both_engines
@pytest.mark.filterwarnings("ignore::cmeframework.CMEWarning")
@pytest.mark.parametrize("seed", range(8))
def test_random_networks_agree_with_the_dense_solve(engine, seed):
    rng = np.random.default_rng(seed)
    network, chain, start = random_problem(rng)
    solver = integrator(network, engine, dict.fromkeys(network.species, 6))
    p, expected = solver.solve(0.7).at(0.7), chain.solve(chain.point(start), 0.7)
    assert distance(p, chain, expected) < 3e-6
    assert p.lost_mass >= 1 - expected.sum() - 1e-12

    data = pd.DataFrame({"time": [0.3, 0.7], "A": chain.mean(expected)[0] + rng.normal(size=2)})
    dense = chain.smooth(chain.point(start), gaussian(chain, data, "A", np.eye(len(start))[0], 1.0), [0.5])
    result = cme.Smoother(solver, cme.GaussianObservation({"A": 1.0})).smooth(data, 0.5)
    assert result.log_likelihood == pytest.approx(dense.log_likelihood, abs=2e-5)
    assert distance(result.at(0.5), chain, dense.smoothed[0.5]) < 5e-5


@slow_on_trains
def test_seir_smoothing_meets_its_reference_in_one_pass(engine):
    problem = PROBLEMS["seir_smoothing"]
    result = problem.solve(engine=engine)
    errors = problem.errors(result)
    assert all(error.ok for error in errors), errors
    assert result.passes == 1
    assert errors[-1].value <= result.error.total


def test_trajectories_are_smoothed_apart_and_their_log_likelihoods_add():
    smoother = cme.Smoother(integrator(dimers(), "auto"), Fluorescence())
    other = GFP.assign(gfp=GFP.gfp + 1).iloc[:2]
    alone = [smoother.smooth(frame) for frame in (GFP, other)]
    mixed = pd.concat([GFP.assign(trajectory="a"), other.assign(trajectory="b")]).sort_values("time")
    for data, label in ((mixed, "b"), ([GFP, other], 1)):
        result = smoother.smooth(data)
        assert result.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone))
        assert result.mean().loc[label].equals(alone[1].mean()) and result[label].std().equals(alone[1].std())


def test_an_estimate_survives_saving(tmp_path):
    result = cme.Smoother(integrator(dimers(), "auto"), Fluorescence()).smooth(GFP, keep="marginals")
    result.save(tmp_path / "smoothed.cme")
    loaded = cme.load(tmp_path / "smoothed.cme")
    assert repr(loaded) == repr(result)
    assert loaded.mean().equals(result.mean()) and loaded.data.equals(result.data)


@both_engines
def test_smoothed_propensities_are_tilted_by_the_message(engine, fluorescence):
    process = cme.Smoother(integrator(dimers(), engine), Fluorescence()).process(GFP)
    for time in (0.25, 0.5, 2.5):
        beta = fluorescence.messages[time].reshape(20, 14)
        tilts = np.array([beta[4, 1], beta[2, 1], beta[1, 2], beta[3, 0]]) / beta[3, 1]
        assert process.propensities([3, 1], time) == pytest.approx([3, 3, 1.2, 1.5] * tilts, rel=1e-3)


@slow_on_trains
def test_smoothed_paths_have_the_dense_means_and_two_time_covariances(engine, fluorescence):
    process, size = cme.Smoother(integrator(dimers(), engine), Fluorescence()).process(GFP), 6000
    times, states = [0.25, 1.0, 1.5, 2.5], fluorescence.chain.states
    counts = process.sample(size, times, seed=1)[["Protein", "Dimer"]].to_numpy().reshape(size, len(times), 2)
    means = np.array([fluorescence.smoothed[time] @ states for time in times])
    assert (np.abs(counts.mean(axis=0) - means) < 4 * counts.std(axis=0) / size**0.5).all()
    for early, late in ((0, 1), (1, 2), (2, 3)):
        joint = fluorescence.joint(times[early], times[late])
        expected = (states - means[late]).T @ joint @ (states - means[early])
        products = (counts[:, late] - means[late])[:, :, None] * (counts[:, early] - means[early])[:, None]
        assert (np.abs(products.mean(axis=0) - expected) < 4 * products.std(axis=0) / size**0.5).all()


def test_smoothed_paths_move_by_reactions_and_hit_exact_readings():
    data = pd.DataFrame({"time": [0.5, 1.0], "Dimer": [4, 0]})
    process = cme.Smoother(integrator(dimers(), "sparse"), cme.ExactObservation(["Dimer"])).process(data)
    paths = process.sample(200, seed=2)
    steps = paths.groupby("trajectory").diff().dropna()
    assert (steps.time > 0).all()
    assert set(zip(steps.Protein, steps.Dimer, strict=True)) == set(map(tuple, dimers().changes))
    for time, count in data.to_numpy():
        assert (paths[paths.time <= time].groupby("trajectory").Dimer.last() == count).all()
    assert paths.equals(process.sample(200, seed=2))


@both_engines
def test_data_without_a_leg_or_without_a_reading(engine):
    smoother = cme.Smoother(integrator(birth_death(start=3), engine), cme.GaussianObservation({"X": 1.0}))
    at_start = smoother.smooth(pd.DataFrame({"time": [0], "X": [2.5]}))
    assert at_start.log_likelihood == pytest.approx(stats.norm.logpdf(0.5))
    empty = smoother.filter(pd.DataFrame({"time": [1.0], "X": [None]}))
    assert (empty.log_likelihood, empty.mean()["X"][1.0]) == pytest.approx((0, 4 - np.exp(-1)), abs=1e-5)


def test_a_time_that_misses_a_reading_by_round_off_includes_it():
    smoother = cme.Smoother(integrator(birth_death(), "auto"), cme.ExactObservation("X"))
    assert smoother.filter(pd.DataFrame({"time": [0.1 + 0.2], "X": [2]}), 0.3).at(0.3).pmf(2) == 1
