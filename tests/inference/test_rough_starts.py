"""A fit owes nothing to the model's own values or to the prior's width: against closed forms and grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cmeframework as cme

EXACT = cme.ExactObservation(["X"])


def fit(reactions, values, priors, data, noise=EXACT, species=None):
    reactions = [cme.Reaction(equation, rate=rate) for equation, rate in reactions.items()]
    network = cme.ReactionNetwork(species or {"X": 0}, values, reactions)
    integrator = cme.TimeIntegrator(cme.StateSpace(network))
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), noise).fit(data)


def quantiles(prior, count):
    return prior.ppf((np.arange(count) + 0.5) / count)


def assert_moments(posterior, name, mean, std):
    assert posterior.mean()[name] == pytest.approx(mean, abs=0.03 * std)
    assert posterior.std()[name] == pytest.approx(std, rel=0.03)


def assert_like_grid(posterior, name, values, log_likelihoods):
    """For a grid that is even in the prior's probability."""
    weights = special.softmax(log_likelihoods)
    mean = weights @ values
    assert_moments(posterior, name, mean, np.sqrt(weights @ (values - mean) ** 2))
    evidence = special.logsumexp(log_likelihoods) - np.log(len(values))
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.03)


@pytest.mark.parametrize("start", [0.2, 100.0, 900.0])
def test_snapshots_far_from_the_models_own_rate(start):
    cells, prior = np.array([141, 150, 152, 158, 163, 171]), stats.loguniform(0.1, 1000)
    data = cme.Snapshots(pd.DataFrame({"time": 3.0, "X": cells}))
    noise = cme.GaussianObservation({"X": 2})
    posterior = fit({"0 -> X": "b", "X -> 0": 1.0}, {"b": start}, {"b": prior}, data, noise)
    b, x = quantiles(prior, 4000), np.arange(400)
    densities = stats.poisson.pmf(x, -np.expm1(-3) * b[:, None]) @ stats.norm.pdf(cells, x[:, None], 2)
    assert_like_grid(posterior, "b", b, np.log(densities + 1e-300).sum(axis=1))


def test_two_rates_that_can_be_swapped_give_two_peaks():
    def arrived(first, second, time):
        return 1 - (second * np.exp(-first * time) - first * np.exp(-second * time)) / (second - first)

    times, prior = [0.3, 1, 4, 12], stats.loguniform(0.01, 100)
    counts = [quantiles(stats.binom(12, arrived(2.5, 0.1, time)), 80) for time in times]
    data = cme.Snapshots(pd.DataFrame({"time": np.repeat(times, 80), "X": np.concatenate(counts)}))
    reactions, species = {"A -> B": "k1", "B -> X": "k2"}, {"A": 12, "B": 0, "X": 0}
    posterior = fit(reactions, {"k1": 2.5, "k2": 0.1}, {"k1": prior, "k2": prior}, data, species=species)
    k1, k2 = (x.ravel() for x in np.meshgrid(quantiles(prior, 600), quantiles(prior, 601)))
    logs = 0
    for time, seen in zip(times, counts, strict=True):
        p = arrived(k1, k2, time).clip(1e-300, 1 - 1e-16)
        logs += (
            np.log(special.comb(12, seen)).sum() + seen.sum() * np.log(p) + (12 - seen).sum() * np.log1p(-p)
        )
    assert_like_grid(posterior, "k1", k1, logs)
    assert_like_grid(posterior, "k2", k2, logs)


@pytest.mark.parametrize("upper", [1e6, 1e12])
def test_a_flat_prior_far_wider_than_the_posterior(upper):
    data = pd.DataFrame({"time": [1, 2, 4], "X": [3, 4, 11]})
    posterior = fit({"0 -> X": "k"}, {"k": 3.0}, {"k": stats.uniform(0, upper)}, data)
    assert_moments(posterior, "k", 12 / 4, np.sqrt(12) / 4)


@pytest.mark.parametrize("shape", [0.1, 0.02])
def test_nothing_counted_under_a_prior_with_a_pole_at_zero(shape):
    data = pd.DataFrame({"time": np.arange(1, 9), "X": 0})
    posterior = fit({"0 -> X": "k"}, {"k": 3.0}, {"k": stats.gamma(shape, scale=10)}, data)
    assert_moments(posterior, "k", shape / 8.1, np.sqrt(shape) / 8.1)


def test_a_prior_with_a_gap_where_the_likelihood_peaks():
    prior = stats.rv_histogram(([1, 3, 0, 2, 1], [1, 2, 3, 4, 5, 6]), density=False)
    posterior = fit({"0 -> X": "k"}, {"k": 4.5}, {"k": prior}, pd.DataFrame({"time": [4.0], "X": [14]}))
    k = quantiles(prior, 7000)
    assert_like_grid(posterior, "k", k, stats.poisson.logpmf(14, 4 * k))


def test_a_rate_that_switches_at_an_unknown_time():
    times, steps = np.arange(1, 11.0), np.array([1, 3, 2, 0, 2, 6, 9, 7, 10, 8])
    priors = {"tau": stats.uniform(0, 10), "k": stats.gamma(3, scale=3)}
    data = pd.DataFrame({"time": times, "X": steps.cumsum()})
    posterior = fit({"0 -> X": "piecewise(2, time < tau, k)"}, {"tau": 1.0, "k": 4.0}, priors, data)
    tau, k = (x.ravel() for x in np.meshgrid(quantiles(priors["tau"], 500), quantiles(priors["k"], 200)))
    means = 2 * np.minimum(times, tau[:, None]) + k[:, None] * np.maximum(times - tau[:, None], 0)
    assert_like_grid(
        posterior, "tau", tau, stats.poisson.logpmf(steps, np.diff(means, prepend=0)).sum(axis=1)
    )


@pytest.mark.parametrize("start", [3.0, 90.0])
def test_an_initial_count_that_is_inferred(start):
    times, counts, prior = np.array([0.5, 1.0, 2.0]), np.array([17, 11, 3]), stats.uniform(0.5, 100)
    data = pd.DataFrame({"time": times, "X": counts})
    posterior = fit({"X -> 0": 1.0}, {"n": start}, {"n": prior}, data, species={"X": "round(n)"})
    n = quantiles(prior, 4000)
    later = stats.binom.logpmf(counts[1:], counts[:-1], np.exp(-np.diff(times))).sum()
    assert_like_grid(posterior, "n", n, stats.binom.logpmf(17, np.round(n), np.exp(-0.5)) + later)


def test_a_low_plateau_under_a_pole_that_holds_much_of_the_mass():
    """Without decay the cells are a thousand times less likely, but the prior all but rules decay out."""
    cells, prior = np.array([3, 5, 4, 6, 2, 5]), stats.gamma(0.001, scale=1000)
    data = cme.Snapshots(pd.DataFrame({"time": 2.0, "X": cells}))
    posterior = fit({"0 -> X": 4.0, "X -> 0": "g"}, {"g": 1.0}, {"g": prior}, data)
    edges = np.append(0, np.geomspace(1e-8, 100, 4000))
    g = (edges[1:] + edges[:-1]) / 2
    logs = stats.poisson.logpmf(cells[:, None], -4 * np.expm1(-2 * g) / g).sum(axis=0)
    assert_like_grid(posterior, "g", g, logs + np.log(np.diff(prior.cdf(edges)) * len(g)))


def test_a_start_whose_stationary_law_lies_in_the_millions():
    cells, prior = np.array([8, 11, 14, 9]), stats.loguniform(1e-6, 1e3)
    network = cme.ReactionNetwork(
        {"X": 0}, {"g": 1e-5}, [cme.Reaction("0 -> X", rate=100), cme.Reaction("X -> 0", rate="g")]
    )
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary")
    estimator = cme.PosteriorEstimator(integrator, cme.ParameterSpace({"g": prior}), EXACT)
    posterior, g = estimator.fit(cme.Snapshots(pd.DataFrame({"time": 0, "X": cells}))), quantiles(prior, 4000)
    assert_like_grid(posterior, "g", g, stats.poisson.logpmf(cells[:, None], 100 / g).sum(axis=0))
