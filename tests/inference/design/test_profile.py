"""Profiles of births and deaths, whose likelihood is a product of Poisson laws."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import cmeframework as cme

NETWORK = cme.ReactionNetwork(
    {"X": 0}, {"k": 8, "g": 0.7}, [cme.Reaction("0 -> X", rate="k"), cme.Reaction("X -> 0", rate="g")]
)
EXACT = cme.ExactObservation(["X"])


def estimator(*names):
    priors = cme.ParameterSpace({name: stats.lognorm(2) for name in names})
    guess = NETWORK.with_parameters(k=2)
    return cme.PosteriorEstimator(cme.TimeIntegrator(cme.StateSpace(guess)), priors, EXACT)


def profile_of_g(cells, g):
    shape = -np.expm1(-g * cells["time"]) / g
    return stats.poisson.logpmf(cells["X"], shape * cells["X"].sum() / shape.sum()).sum()


def test_the_interval_is_that_of_the_closed_form():
    cells = cme.simulate_data(NETWORK, EXACT, [0.5, 4], cells=25, seed=3)
    profile = estimator("k", "g").profile(cme.Snapshots(cells), "g")
    peak = optimize.minimize_scalar(lambda g: -profile_of_g(cells, g), bounds=(0.1, 3))
    for probability in (0.5, 0.95, 0.999):
        level = -peak.fun - stats.chi2.ppf(probability, 1) / 2
        ends = [
            optimize.brentq(lambda g, y=level: profile_of_g(cells, g) - y, peak.x, far) for far in (0.01, 9)
        ]
        assert profile.interval(probability) == pytest.approx(ends, rel=1e-3)
    assert profile.best == pytest.approx(peak.x, rel=3e-3)
    assert profile.plot().get_xlabel() == "g"
    plt.close("all")


def test_an_interval_that_does_not_close_says_so():
    cells = cme.simulate_data(NETWORK, EXACT, [0.1, 0.4], cells=30, seed=2)
    profile = estimator("k", "g").profile(cme.Snapshots(cells), "g")
    with pytest.warns(cme.CMEWarning, match="'g' does not close below"):
        lower, upper = profile.interval()
    assert lower == 0 and profile.closes() == (False, True) and "[open, " in repr(profile)
    assert profile_of_g(cells, upper) == pytest.approx(profile.threshold(), abs=5e-3)


def test_a_parameter_that_is_best_at_0_grows_again_where_it_helps():
    cells = cme.simulate_data(NETWORK, EXACT, [0.1, 0.4], cells=30, seed=2)
    profile = estimator("k", "g").profile(cme.Snapshots(cells), "k")
    for k, found in profile.log_likelihood.items():

        def depth(g, k=k):
            return -stats.poisson.logpmf(cells["X"], k * -np.expm1(-g * cells["time"]) / g).sum()

        best = optimize.minimize_scalar(depth, bounds=(1e-9, 300), options={"xatol": 1e-8})
        assert found == pytest.approx(-best.fun, abs=2e-3)


def test_a_lone_parameter_has_its_likelihood_for_a_profile():
    cells = cme.simulate_data(NETWORK, EXACT, [2], cells=10, seed=1)
    profile = estimator("k").profile(cme.Snapshots(cells), "k")
    for k in profile.interval():
        exact = stats.poisson.logpmf(cells["X"], k / 0.7 * -np.expm1(-1.4)).sum()
        assert exact == pytest.approx(profile.threshold(), abs=1e-3)
    with pytest.raises(cme.ModelError, match="'g' has no prior"):
        estimator("k").profile(cme.Snapshots(cells), "g")
