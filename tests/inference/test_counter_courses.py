"""Counters restart after every row, on every engine: against a dense chain whose counter is reset."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from tests.dense import DenseChain

ENGINES = pytest.mark.parametrize("engine", ["sparse", "tt"])
NOISE = cme.BinomialObservation({"deaths": 0.7})
DATA = pd.DataFrame({"time": [0.5, 1.0, 1.5, 2.5, 3.0], "deaths": [1, np.nan, 0, 3, np.nan]})


def network(b=2.0):
    reactions = [cme.Reaction("0 -> X", rate="b"), cme.Reaction("X -> 0", rate=1.0, name="death")]
    return cme.ReactionNetwork({"X": 3}, {"b": b}, reactions, counters={"deaths": "death"})


def integrator(engine, **options):
    return cme.TimeIntegrator(cme.StateSpace(network()), engine, **options)


@cache
def dense(b=2.0, is_stationary=False):
    restarts = {time + 1e-12: lambda x: (x[0], 0) for time in DATA["time"]}
    chain = DenseChain([16, 15], [((1, 0), lambda x, t: b), ((-1, 1), lambda x, t: x[0])], resets=restarts)
    x, deaths = chain.states.T
    start = stats.poisson.pmf(x, b) * (deaths == 0) if is_stationary else chain.point((3, 0))
    weights = {time: stats.binom.pmf(y, deaths, 0.7) for time, y in DATA.dropna().to_numpy()}
    return chain, chain.smooth(start, weights, [*DATA["time"], 2.0, 3.5])


@ENGINES
@pytest.mark.parametrize("kind", ["predict", "filter", "smooth"])
def test_hidden_counts(engine, kind):
    times, (chain, expected) = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5], dense()
    found = getattr(cme.Smoother(integrator(engine), NOISE), kind)(DATA, times)
    laws = getattr(expected, f"{kind}ed")
    assert found.mean().to_numpy() == pytest.approx(np.array([chain.mean(laws[t]) for t in times]), abs=1e-4)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)


@ENGINES
@pytest.mark.parametrize("initial", [None, "stationary"])
def test_likelihoods(engine, initial):
    space = cme.ParameterSpace({"b": stats.gamma(2)})
    estimator = cme.PosteriorEstimator(integrator(engine, initial=initial), space, NOISE)
    expected = [dense(b, bool(initial))[1].log_likelihood for b in (1.0, 2.0)]
    assert estimator.log_likelihood(DATA, {"b": [1.0, 2.0]}) == pytest.approx(expected, abs=1e-4)


@ENGINES
def test_a_solve_counts_from_the_time_before(engine):
    means = integrator(engine, initial="stationary").solve([4.0, 1.0, 1.5]).mean()
    assert means["deaths"].tolist() == pytest.approx([5.0, 2.0, 1.0], abs=1e-4)


def test_sampled_paths_show_what_each_row_saw():
    process = cme.Smoother(integrator("sparse"), cme.ExactObservation("deaths")).process(DATA)
    paths = process.sample(20, times=[0.5, 1.5, 2.5], seed=1)
    assert (paths["deaths"].to_numpy().reshape(20, 3) == [1, 0, 3]).all()
    times, (chain, expected) = [1.0, 2.0, 3.0, 3.5], dense()
    paths = cme.Smoother(integrator("sparse"), NOISE).process(DATA).sample(1500, times=times, seed=2)
    means = paths.groupby("time")[["X", "deaths"]].mean().to_numpy()
    assert means == pytest.approx(np.array([chain.mean(expected.smoothed[t]) for t in times]), abs=0.12)


def births():
    reactions = [cme.Reaction("0 -> X", rate="b", name="birth"), cme.Reaction("X -> 0", rate=1.0)]
    return cme.ReactionNetwork({"X": 0}, {"b": 2.0}, reactions, counters={"born": "birth"})


@pytest.mark.parametrize("method", ["cross", "joint"])
def test_a_posterior_is_the_conjugate_one(method):
    data = pd.DataFrame({"time": [1.0, 2.0, 3.0, 5.0], "born": [3, np.nan, 1, 6]})
    space = cme.ParameterSpace({"b": stats.gamma(3)})
    solver = cme.TimeIntegrator(cme.StateSpace(births()))
    posterior = cme.PosteriorEstimator(solver, space, cme.ExactObservation("born"), method).fit(data)
    exact = stats.gamma(3 + 10, scale=1 / (1 + 4))
    assert posterior.mean()["b"] == pytest.approx(exact.mean(), abs=0.03 * exact.std())
    assert posterior.std()["b"] == pytest.approx(exact.std(), rel=0.02)


def test_a_count_below_the_range_of_doubles_and_one_that_cannot_be():
    reactions = [cme.Reaction("0 -> X", rate=2.0, name="birth")]
    model = cme.ReactionNetwork({"X": 0}, {}, reactions, counters={"born": "birth"})
    solver, data = cme.TimeIntegrator(cme.StateSpace(model)), pd.DataFrame({"time": [1, 2, 3.0]})
    found = cme.Smoother(solver, cme.ExactObservation("born")).smooth(data.assign(born=[3, 300, 1]))
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf([3, 300, 1], 2).sum(), abs=1e-4)
    assert found.mean()["X"].tolist() == pytest.approx([3, 303, 304])
    with pytest.raises(cme.DataError, match="cannot produce the reading in row 2"):
        cme.Smoother(solver, cme.ExactObservation(["born", "X"])).filter(
            data.assign(born=[3, 2, 1], X=[3, 5, 7])
        )


def test_snapshots_count_from_time_0():
    cells = cme.Snapshots(pd.DataFrame({"time": [1.0, 3.0], "born": [1, 7]}))
    solver = cme.TimeIntegrator(cme.StateSpace(births()))
    found = cme.Smoother(solver, cme.ExactObservation("born")).filter(cells)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf([1, 7], [2, 6]).sum(), abs=1e-4)
    assert found.mean()["born"].tolist() == pytest.approx([2, 6], abs=1e-4)


@pytest.mark.parametrize("by_events", [False, True])
def test_paths_on_which_a_conserved_sum_takes_another_value_for_weeks(by_events):
    """A restart changes S + I + cases, which the reactions conserve. So does an event."""
    days, cases = np.arange(1.0, 41), np.zeros(40)
    cases[[11, 18, 20, 23, 24, 28, 33, 36, 38]] = 1, 1, 1, 3, 1, 1, 1, 2, 2
    infection = cme.Reaction("S + I -> 2 I", rate="b / 50")
    if by_events:
        events = [cme.Event(f"time > {day + 1e-6}", {"cases": 0}) for day in days]
        removal, species, more = "I -> cases", {"S": 49, "I": 1, "cases": 0}, {"events": events}
    else:
        removal, species, more = "I -> 0", {"S": 49, "I": 1}, {"counters": {"cases": "removal"}}
    reactions = [infection, cme.Reaction(removal, rate=0.08, name="removal")]
    solver = cme.TimeIntegrator(cme.StateSpace(cme.ReactionNetwork(species, {"b": 0.1}, reactions, **more)))
    data, noise = pd.DataFrame({"time": days, "cases": cases}), cme.BinomialObservation({"cases": 0.8})
    estimator = cme.PosteriorEstimator(solver, cme.ParameterSpace({"b": stats.gamma(1)}), noise)
    expected = cme.Smoother(solver, noise).filter(data).log_likelihood  # by states of its own
    assert estimator.log_likelihood(data, [0.1]) == pytest.approx(expected, abs=1e-4)
