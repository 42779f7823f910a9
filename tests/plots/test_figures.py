import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme

TIMES = np.linspace(0, 2, 9)
DATA = pd.DataFrame({"time": [1.0, 2.0], "X": [4, 7], "Y": [1, np.nan]})
NETWORK = cme.ReactionNetwork(
    {"X": 0, "Y": 0},
    {"k": 3, "j": 1},
    [cme.Reaction("0 -> X", rate="k"), cme.Reaction("0 -> Y", rate="j")],
    observables={"third": "X / 3"},
)
INTEGRATOR = cme.TimeIntegrator(cme.StateSpace(NETWORK))
EXACT = cme.ExactObservation(["X", "Y"])


@pytest.fixture(autouse=True)
def rendered():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="module")
def solution():
    return INTEGRATOR.solve(TIMES)


@pytest.fixture(scope="module")
def fitted():
    priors = cme.ParameterSpace({"k": stats.gamma(2), "j": stats.gamma(3)})
    estimator = cme.PosteriorEstimator(INTEGRATOR, priors, EXACT)
    return estimator, estimator.fit(DATA)


def test_marginals_are_centred_on_their_counts(solution):
    heights, edges, _ = solution.at(2).plot()[0].patches[0].get_data()
    np.testing.assert_allclose(heights, stats.poisson.pmf(edges[:-1] + 0.5, 6), atol=1e-6)


def test_a_joint_law_has_the_first_name_across(solution):
    ax = solution.at(2).plot("X", "Y")
    shades = ax.collections[0].get_array()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("X", "Y")
    assert shades[1, 5] == pytest.approx(stats.poisson.pmf(1, 2) * stats.poisson.pmf(5, 6), abs=1e-6)


@pytest.mark.parametrize("keep", ["distributions", "marginals", "moments"])
def test_the_mean_over_time_whatever_was_kept(keep):
    axes = INTEGRATOR.solve(TIMES, keep=keep).plot("Y", "third")
    for ax in axes:
        np.testing.assert_allclose(ax.lines[0].get_ydata(), TIMES, atol=1e-4)


def test_a_few_times_are_curves_on_the_callers_axes():
    _, ax = plt.subplots()
    assert INTEGRATOR.solve([1, 2]).plot("X", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["time 1", "time 2"]


def test_wrong_names_and_axes_are_refused(solution):
    with pytest.raises(cme.ModelError, match="Did you mean 'X'"):
        solution.plot("x")
    with pytest.raises(cme.ModelError, match="2 panels"):
        solution.plot(ax=plt.subplots()[1])


def test_smoothed_bands_show_the_readings():
    mean, readings = cme.Smoother(INTEGRATOR, EXACT).smooth(DATA, [0.5, 1, 2]).plot("X").lines
    np.testing.assert_allclose(mean.get_ydata(), [2, 4, 7], atol=1e-4)
    np.testing.assert_array_equal(readings.get_ydata(), [4, 7])


def test_first_passage():
    (line,) = INTEGRATOR.first_passage("Y >= 1", TIMES).plot().lines
    np.testing.assert_allclose(line.get_ydata(), 1 - np.exp(-TIMES), atol=1e-5)


def test_ranks_or_states_over_time(solution):
    on_trains = cme.TimeIntegrator(cme.StateSpace(NETWORK), engine="tt").solve([0.5, 1])
    lines = {line.get_label(): line.get_ydata() for line in cme.plots.ranks(on_trains).lines}
    assert list(lines["largest"]) == [max(on_trains.at(time).ranks) for time in (0.5, 1)]
    assert cme.plots.ranks(solution).get_ylabel() == "states in use"


def test_a_corner_plot_shows_posterior_prior_and_truth(fitted):
    axes = fitted[1].plot(truth={"k": 3, "j": 1})
    posterior, prior, truth = axes[0, 0].lines
    grid = posterior.get_xdata()
    np.testing.assert_allclose(posterior.get_ydata(), stats.gamma.pdf(grid, 9, scale=1 / 3), atol=5e-3)
    np.testing.assert_allclose(prior.get_ydata(), stats.gamma.pdf(grid, 2))
    assert truth.get_xdata()[0] == 3
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("k", "j")


def test_predictive_checks_of_a_course_and_of_snapshots(fitted):
    estimator, posterior = fitted
    x, y = estimator.predictive(posterior, DATA, draws=20).plot()
    assert (list(x.lines[1].get_ydata()), list(y.lines[1].get_ydata())) == ([4, 7], [1])
    axes = estimator.predictive(posterior, cme.Snapshots(DATA), draws=20).plot()
    assert [(ax.get_xlabel(), ax.get_title()) for ax in axes] == [
        ("X", "time 1"),
        ("X", "time 2"),
        ("Y", "time 1"),
    ]
