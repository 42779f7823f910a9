"""Trains of many modes: damped norms, and the errors that a rougher solution reveals."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import cmeframework as cme
from benchmarks import networks
from cmeframework.engines.protocol import ErrorEstimate
from cmeframework.engines.train.norms import interaction_factors
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.tt.interaction_weights import InteractionWeights
from tests.dense import DenseChain


def solved(network, times, **settings):
    return cme.TimeIntegrator(cme.StateSpace(network), "tt", **settings).solve(times)


def relay(length, **options):
    """Switches that are on or off. Each is turned on by the one before it."""
    names = [f"S{k}" for k in range(length)]
    reactions = [cme.Reaction("0 -> S0", propensity="1 - S0")]
    reactions += [cme.Reaction(f"0 -> {b}", propensity=f"2 * {a} * (1 - {b})") for a, b in pairwise(names)]
    reactions += [cme.Reaction(f"{name} -> 0", rate=0.3) for name in names]
    return cme.ReactionNetwork(dict.fromkeys(names, 0), {}, reactions, **options)


def dense_relay(length):
    units = np.eye(length, dtype=int)
    rises = [(units[k], lambda x, t, k=k: (2 * x[k - 1] if k else 1) * (1 - x[k])) for k in range(length)]
    falls = [(-units[k], lambda x, t, k=k: 0.3 * x[k]) for k in range(length)]
    return DenseChain([2] * length, rises + falls)


def test_damping_keeps_the_sum_and_can_be_undone():
    rng = np.random.default_rng(0)
    weights, bulk, core = rng.random(5), rng.random(5), rng.standard_normal((3, 5, 2))
    damping = InteractionWeights.of(weights, bulk, 0.3)
    np.testing.assert_allclose(damping.column @ damping(core), weights @ core / (weights @ damping.column))
    np.testing.assert_allclose(damping.inverse(damping(core)), core)
    np.testing.assert_allclose(damping.transposed(np.eye(5)), damping(np.eye(5)).T)


def test_species_that_pass_molecules_on_are_not_damped():
    def factors(network):
        return interaction_factors(Layout(cme.StateSpace(network), network.species))

    assert (factors(networks.hopping_chain()) == 1).all()
    assert factors(networks.cascade(100)).max() < factors(networks.cascade(20)).min() < 1


def test_the_reported_error_bounds_that_of_the_joint_law():
    chain, times = dense_relay(10), [2.0, 6.0, 20.0]
    solution = solved(relay(10), times, tol=1e-4)
    for time, stats_row in zip(times, solution.stats.to_dict("records"), strict=True):
        result, exact = solution.at(time), chain.solve(chain.point([0] * 10), time)
        error = np.abs(result.pmf(chain.states) - exact).sum()
        assert error <= result.error.total <= 1000 * error
        assert np.abs(result.mean() - exact @ chain.states).max() <= stats_row["max_marginal_error"] + 1e-4


@pytest.mark.parametrize("length", [24, pytest.param(150, marks=pytest.mark.slow)])
def test_the_start_of_a_long_relay_is_that_of_a_short_one_through_an_event(length):
    chain = dense_relay(6)
    before = chain.solve(chain.point([0] * 6), 4.0).reshape([2] * 6)
    after = np.zeros_like(before)
    after[:, 0] = before.sum(axis=1)
    exact = chain.solve(after.ravel(), 2.0).reshape(before.shape)
    network = relay(length, events=[cme.Event("time >= 4", {"S1": "0"})])
    result = solved(network, [6.0]).at(6.0)
    marginal = result.marginal(*network.species[:6])[(slice(2),) * 6]
    assert np.abs(marginal - exact).sum() <= result.error.total
    np.testing.assert_allclose(result.mean()[:6], exact.ravel() @ chain.states, atol=1e-3)


def test_a_large_tolerance_still_damps_and_measures():
    solution = solved(relay(24), [2.0], tol=1e-3)
    exact = (1 - np.exp(-2.6)) / 1.3
    assert abs(solution.mean()["S0"].item() - exact) <= solution.stats["max_marginal_error"].item() < 0.05


def test_hopping_molecules_are_multinomial():
    """Seven modes make a train on which rounding keeps the sums."""
    result = solved(networks.hopping_chain(7, 5), [1.5]).at(1.5)
    hops = np.eye(7, k=1) + np.eye(7, k=-1)
    position = linalg.expm(1.5 * (hops - np.diag(hops.sum(axis=0))))[:, 0]
    states = np.indices([6] * 7).reshape(7, -1).T
    states = states[states.sum(axis=1) == 5]
    error = np.abs(result.pmf(states) - stats.multinomial.pmf(states, 5, position / position.sum())).sum()
    assert error <= result.error.total <= 1000 * max(error, 1e-6)
    np.testing.assert_allclose(result.mean(), 5 * position, atol=1e-5)


def test_a_doubtful_joint_law_warns_where_it_is_used():
    result = replace(solved(relay(6), [0.1]).at(0.1), error=ErrorEstimate(rounding=0.2))
    assert result.marginal("S0").sum() == pytest.approx(1)
    with pytest.warns(cme.CMEWarning, match="so many species may be off by 0.2"):
        result.pmf([1, 0, 0, 0, 0, 0])
    with pytest.warns(cme.CMEWarning, match="so many species"):
        result.sample(1)


@pytest.mark.slow
def test_a_signal_that_may_be_late_does_not_spoil_the_marginals():
    """The state in which it has not set out is rare in every marginal, and weighs heavily in the train."""
    result = solved(networks.cascade(), [150]).at(150)
    first = result.marginal("S1")
    exact = stats.poisson.pmf(range(len(first)), 10 - 10 * np.exp(-10.5))
    np.testing.assert_allclose(first, exact, atol=1e-5)
    assert result.lost_mass < 1e-5


@pytest.mark.slow
def test_a_long_relay_is_smoothed_like_the_dense_chain():
    chain, readings = dense_relay(11), {2.0: (0.8, 0.1), 4.0: (0.2, -0.1), 7.0: (1.1, 0.9)}
    weights = {
        time: stats.norm.pdf(values, chain.states[:, [3, 10]], 0.4).prod(axis=1)
        for time, values in readings.items()
    }
    exact = chain.smooth(chain.point([0] * 11), weights, list(readings))
    data = pd.DataFrame([(time, *values) for time, values in readings.items()], columns=["time", "S3", "S10"])
    noise = cme.GaussianObservation({"S3": 0.4, "S10": 0.4})
    found = cme.Smoother(cme.TimeIntegrator(cme.StateSpace(relay(11)), "tt"), noise).smooth(data)
    means = np.array([chain.mean(exact.smoothed[time]) for time in readings])
    assert abs(found.log_likelihood - exact.log_likelihood) <= min(found.error.total, 1e-3)
    assert np.abs(found.mean().to_numpy() - means).max() <= min(found.error.total, 1e-3)


def test_the_start_of_a_smoothed_cascade_is_that_of_a_short_one():
    noise, data = cme.GaussianObservation({"S3": 2.0}), pd.DataFrame({"time": [30.0, 60], "S3": [1.0, 14]})
    long, short = (
        cme.Smoother(cme.TimeIntegrator(cme.StateSpace(networks.cascade(length)), engine), noise).smooth(data)
        for length, engine in ((14, "tt"), (3, "sparse"))
    )
    assert long.log_likelihood == pytest.approx(short.log_likelihood, abs=1e-3)
    assert long.mean().iloc[:, :3].to_numpy() == pytest.approx(short.mean().to_numpy(), abs=0.01)
