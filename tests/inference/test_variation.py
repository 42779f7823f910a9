"""Rates that vary from cell to cell, against quadrature of the Poisson-lognormal law."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cmeframework as cme

Z = np.linspace(-12, 12, 4001)
LOG_SHARES = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])
CELLS = np.array([0, 3, 8, 8, 15, 40, 260])


def turnover(**spreads):
    reactions = [cme.Reaction("0 -> X", rate="k"), cme.Reaction("X -> 0", rate="g")]
    return cme.ReactionNetwork({"X": 0}, {"k": 10.0, "g": 1.0, "sigma": 0.4}, reactions).with_variation(
        **spreads
    )


def integrator(initial=None, **spreads):
    return cme.TimeIntegrator(cme.StateSpace(turnover(**spreads)), initial=initial)


def estimator(initial=None, **spreads):
    priors = cme.ParameterSpace({"k": stats.loguniform(1, 100), "sigma": stats.uniform(0, 2)})
    return cme.PosteriorEstimator(integrator(initial, **spreads), priors, cme.ExactObservation("X"))


def log_law(counts, median, sigma):
    return special.logsumexp(
        stats.poisson.logpmf(counts[:, None], median * np.exp(sigma * Z)) + LOG_SHARES, axis=1
    )


@pytest.mark.parametrize(("initial", "share"), [("stationary", 1.0), (None, 1 - np.exp(-2))])
@pytest.mark.parametrize("sigma", [0.0, 0.4, 1.2])
def test_snapshots(initial, share, sigma):
    data = cme.Snapshots(pd.DataFrame({"time": 0.0 if initial else 2.0, "X": CELLS if sigma else CELLS[:-1]}))
    found = estimator(initial, k="sigma").log_likelihood(data, [10.0, sigma])
    assert found == pytest.approx(log_law(data.frame["X"].to_numpy(), 10 * share, sigma).sum(), abs=1e-3)


def test_two_rates_and_an_experiments_own():
    cells = cme.Snapshots(pd.DataFrame({"time": 0.0, "X": CELLS[:-1]}))
    data = cme.Experiment(cells, parameters={"k": "k_own"})
    found = estimator("stationary", k=0.3, g=0.4).log_likelihood(data, {"k_own": 7.0})
    assert found == pytest.approx(log_law(CELLS[:-1], 7, 0.5).sum(), abs=1e-3)


def test_a_cell_keeps_its_rate_over_its_time_course():
    data, rates = pd.DataFrame({"time": [1.0, 2.0], "X": [20, 38]}), 10 * np.exp(0.4 * Z)
    expected = special.logsumexp(stats.poisson.logpmf([[20], [18]], rates).sum(axis=0) + LOG_SHARES)
    assert estimator(k="sigma").log_likelihood(data, {"g": 0.0}) == pytest.approx(expected, abs=1e-3)


def test_laws_and_paths():
    law, subject = np.exp(log_law(np.arange(60), 10, 0.4)), integrator("stationary", k="sigma")
    for found in (subject.stationary(), subject.solve(1.0).at(1.0)):
        assert found.marginal("X")[:60] == pytest.approx(law, abs=2e-6)
    counts = cme.simulate(subject.network, 1.0, paths=20_000, seed=0, initial="stationary")["X"]
    assert np.abs(np.bincount(counts)[:60].cumsum() / len(counts) - law.cumsum()).max() < 0.012


def test_a_posterior_of_the_spread():
    cells = np.array([2, 5, 7, 8, 10, 11, 14, 17, 23, 35])
    posterior = estimator("stationary", k="sigma").fit(cme.Snapshots(pd.DataFrame({"time": 0.0, "X": cells})))
    k, sigma = np.geomspace(1, 100, 81)[1::2], np.linspace(0, 2, 61)[1::2]
    logs = np.array([[log_law(cells, x, y).sum() for y in sigma] for x in k])
    weights = special.softmax(logs).sum(axis=0)
    assert posterior.mean()["sigma"] == pytest.approx(weights @ sigma, abs=0.03 * posterior.std()["sigma"])
    assert posterior.log_evidence == pytest.approx(special.logsumexp(logs) - np.log(logs.size), abs=0.02)


def test_it_is_stored_and_never_ignored():
    network = turnover(k="sigma")
    assert cme.ReactionNetwork.from_dict(network.to_dict()) == network != network.without_variation()
    smoother = cme.Smoother(integrator(k="sigma"), cme.ExactObservation("X"))
    for task in (
        network.to_sbml,
        lambda: smoother.smooth(pd.DataFrame({"time": [1.0], "X": [3]})),
        lambda: smoother.integrator.first_passage("X > 3", [1.0]),
    ):
        with pytest.raises(cme.ModelError, match="without_variation"):
            task()


def test_a_narrow_peak_halfway_between_two_nodes():
    data, medians = cme.Snapshots(pd.DataFrame({"time": [0.0], "X": [400]})), np.linspace(351.8, 352.1, 7)
    expected = [log_law(np.array([400]), k, 1.0).item() for k in medians]
    assert estimator("stationary", k=1.0).log_likelihood(data, {"k": medians}) == pytest.approx(
        expected, abs=1e-3
    )
