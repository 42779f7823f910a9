"""The particle engine, against closed forms and the dense chain."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.engines.particles.demand import least_firings
from cmeframework.engines.particles.likelihood import ParticleCourse
from cmeframework.engines.particles.swarms import SwarmModel
from cmeframework.inference.likelihood.courses import courses
from cmeframework.solve import choice
from tests.dense import DenseChain

pytestmark = pytest.mark.filterwarnings("ignore:The log-likelihood is a particle filter")

EXACT = cme.ExactObservation(["X"])
BIRTHS = pd.DataFrame({"time": [1.0, 2, 4], "X": [31, 55, 118]})
CONJUGATE = stats.gamma(2 + 118, scale=1 / (0.1 + 4))


def network(reactions, species=None, **options):
    listed = [
        cme.Reaction(x, **(law if isinstance(law, dict) else {"rate": law})) for x, law in reactions.items()
    ]
    return cme.ReactionNetwork(species or {"X": 0}, {"k": 3.0}, listed, **options)


def estimator(model, noise=EXACT, engine="particles", seed=0, **settings):
    integrator = cme.TimeIntegrator(cme.StateSpace(model), engine, **settings)
    return cme.PosteriorEstimator(
        integrator, cme.ParameterSpace({"k": stats.gamma(2, scale=10)}), noise, seed=seed
    )


def outbreak():
    reactions = {"S + I -> 2 I": "k / 30", "I -> 0": 1.5}
    return network(reactions, {"S": 24, "I": 1}, counters={"cases": "I -> 0"})


def dense_outbreak(cases, times=()):
    moves = [((-1, 1, 0), lambda x, t: 0.1 * x[0] * x[1]), ((0, -1, 1), lambda x, t: 1.5 * x[1])]
    restarts = {time + 1e-12: lambda x: (x[0], x[1], 0) for time in cases}
    chain = DenseChain([9, 10, 10], moves, resets=restarts)
    weights = {time: stats.binom.pmf(y, chain.states[:, 2], 0.6) for time, y in cases.items()}
    return chain, chain.smooth(chain.point((8, 1, 0)), weights, [*cases, *times])


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("k", lambda t: 15 * t),
        ("k * (1 + sin(3 * time))", lambda t: 15 * (t + (1 - np.cos(3 * t)) / 3)),
        ("piecewise(k, time < 1.5, 2 * k)", lambda t: 15 * t + 15 * np.maximum(t - 1.5, 0)),
    ],
)
def test_exact_counts_far_in_the_tail(rate, integral):
    expected = stats.poisson.logpmf(
        np.diff(BIRTHS["X"], prepend=0), np.diff(integral(BIRTHS["time"]), prepend=0)
    )
    assert estimator(network({"0 -> X": rate})).log_likelihood(BIRTHS, [15.0]) == pytest.approx(
        expected.sum(), abs=0.2
    )


def test_bursts():
    model = network({"0 -> X": {"rate": "k", "burst": cme.Burst("X", mean=4)}, "X -> 0": 1.0})
    found = estimator(model).log_likelihood(pd.DataFrame({"time": [25.0], "X": [20]}), [3.0])
    assert found == pytest.approx(stats.nbinom.logpmf(20, 3, 1 / 5), abs=0.2)


def test_an_outbreak_that_may_have_died_out():
    cases = {0.5: 0, 1.0: 0, 1.5: 2, 2.0: 1, 3.0: 0, 4.0: 0}
    model, noise = outbreak().with_initial_counts(S=8), cme.BinomialObservation({"cases": 0.6})
    data, (chain, expected) = (
        pd.DataFrame({"time": [*cases], "cases": [*cases.values()]}),
        dense_outbreak(cases),
    )
    subject = estimator(model, noise, standard_error=0.01)
    assert subject.log_likelihood(data, [3.0]) == pytest.approx(expected.log_likelihood, abs=0.04)
    smoothed = cme.Smoother(subject.integrator.with_settings(standard_error=0.03), noise).smooth(data)
    means = np.array([chain.mean(expected.smoothed[time]) for time in cases])
    assert smoothed.engine == "particles"
    assert smoothed.mean().to_numpy() == pytest.approx(means, abs=0.08)


def test_the_standard_error_is_stated_and_honest():
    model, data = network({"0 -> X": "k", "X -> 0": 0.2}), BIRTHS.assign(X=[5, 4, 15])
    exact, scores = estimator(model, engine="sparse").log_likelihood(data, [3.0]), []
    for seed in range(30):
        with pytest.warns(cme.CMEWarning, match="standard error of") as caught:
            found = estimator(model, seed=seed).log_likelihood(data, [3.0])
        scores.append((found - exact) / float(str(caught[0].message).split("error of ")[1].split(". ")[0]))
    assert abs(np.mean(scores)) < 0.6 and 0.5 < np.std(scores) < 1.4


def test_a_value_owes_nothing_to_the_batch_or_the_threads():
    one, two = (estimator(network({"0 -> X": "k"}), threads=threads) for threads in (1, 2))
    assert one.log_likelihood(BIRTHS, [30.0]) == two.log_likelihood(BIRTHS, {"k": [20.0, 30.0]})[1]


def test_what_cannot_happen_and_what_cannot_be_afforded():
    assert estimator(network({"0 -> X": "k"})).log_likelihood(BIRTHS.assign(X=[3, 2, 5]), [3.0]) == -np.inf
    with pytest.raises(cme.SolverError, match="fires more than"):
        estimator(network({"0 -> X": "1e10 * k"})).log_likelihood(BIRTHS, [3.0])


def assert_conjugate(posterior):
    assert (posterior.engine, posterior.warnings) == ("particles", ())
    assert posterior.mean()["k"] == pytest.approx(CONJUGATE.mean(), abs=0.05 * CONJUGATE.std())
    assert posterior.std()["k"] == pytest.approx(CONJUGATE.std(), rel=0.05)
    logs = stats.poisson.logpmf([31, 24, 63], [30, 30, 60]).sum()
    evidence = logs + stats.gamma.logpdf(30, 2, scale=10) - CONJUGATE.logpdf(30)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)
    assert stats.kstest(posterior.sample(4000, 0)["k"], CONJUGATE.cdf).statistic < 0.04


def test_a_posterior_with_workers_and_a_checkpoint(tmp_path):
    subject, path = estimator(network({"0 -> X": "k"})), tmp_path / "checkpoint.cme"
    assert_conjugate(posterior := subject.fit(BIRTHS))
    with ThreadPoolExecutor(2) as pool:
        assert subject.fit(BIRTHS, executor=pool, checkpoint=path).mean().equals(posterior.mean())
    resumed = subject.fit(BIRTHS, checkpoint=path)
    assert resumed.mean().equals(posterior.mean())
    assert resumed.stats["from_checkpoint"] == resumed.stats["likelihoods"]


@pytest.mark.slow
def test_the_estimates_of_equal_trajectories_are_independent():
    data = pd.concat([BIRTHS.assign(X=[5, 4, 15], trajectory=k) for k in range(12)])
    model = network({"0 -> X": "k", "X -> 0": 0.2})
    noisy, exact = (estimator(model, engine=engine).fit(data) for engine in ("particles", "sparse"))
    assert noisy.log_evidence == pytest.approx(exact.log_evidence, abs=0.07)


def test_auto_turns_to_particles_once_the_exact_engine_proves_dear(monkeypatch):
    subject = estimator(network({"0 -> X": "k"}), engine="auto")
    assert subject.fit(BIRTHS).engine == "sparse"
    monkeypatch.setattr(choice, "_TRIAL_WORK", dict.fromkeys(choice._TRIAL_WORK, 100.0))
    assert_conjugate(subject.fit(BIRTHS))
    assert estimator(network({"0 -> X": "k"}), engine="auto", tol=1e-8).fit(BIRTHS).engine == "sparse"


def test_a_population_of_a_million_is_filtered_by_particles():
    model = network({"S + I -> 2 I": "k / 1e6", "I -> 0": 1.0}, {"S": 10**6, "I": 300})
    data = pd.DataFrame({"time": [1.0, 2.0], "I": [2300, 16000]})
    smoother = cme.Smoother(cme.TimeIntegrator(cme.StateSpace(model)), cme.LogNormalObservation({"I": 0.5}))
    with pytest.warns(cme.CMEWarning, match="has sampled the hidden counts"):
        found = smoother.filter(data)
    assert found.mean().loc[1.0, "I"] == pytest.approx(300 * np.exp(2), rel=0.03)


def test_maxima_need_an_exact_engine():
    with pytest.raises(cme.ModelError, match="without the noise"):
        estimator(network({"0 -> X": "k"})).maximum_likelihood(BIRTHS)


@pytest.mark.parametrize("column", ["X", "born"])
def test_readings_that_no_affordable_path_can_reach_are_refused_before_any_search(column, monkeypatch):
    model = network({"0 -> X": "k"}, counters={"born": "0 -> X"})
    data = pd.DataFrame({"time": np.arange(1.0, 9), column: 1e7 * np.arange(1, 9)})
    monkeypatch.setattr("cmeframework.engines.particles.swarms.propagate", None)
    with pytest.raises(cme.SolverError, match=r"fires more than \d.*e\+0[78] reactions"):
        estimator(model, cme.PoissonObservation({column: 1})).fit(data)


def test_one_outlier_does_not_make_a_course_look_dear():
    data = pd.DataFrame({"time": np.arange(1.0, 6), "X": [3, 6, 1e9, 12, 15]})
    model = network({"0 -> X": "k"})
    (course,) = courses(data, cme.PoissonObservation({"X": 1}), model)
    assert least_firings(SwarmModel(cme.StateSpace(model)), course.readings, {}) < 15


def test_a_dear_guess_does_not_set_the_cost_of_the_search(monkeypatch):
    firings, runs = [], ParticleCourse.runs

    def counted(self, points, size, *arguments, **options):
        found = runs(self, points, size, *arguments, **options)
        firings.append(size * found.firings.sum())
        return found

    monkeypatch.setattr(ParticleCourse, "runs", counted)
    model, noise = network({"0 -> X": "k"}).with_parameters(k=1e5), cme.PoissonObservation({"X": 1})
    integrator = cme.TimeIntegrator(cme.StateSpace(model), "particles")
    priors, data = cme.ParameterSpace({"k": stats.loguniform(1, 1e6)}), BIRTHS.iloc[-1:]
    posterior = cme.PosteriorEstimator(integrator, priors, noise).fit(data)
    rates, counts = np.linspace(10, 60, 500), np.arange(400)[:, None]
    weights = stats.poisson.pmf(118, counts[:, 0]) @ stats.poisson.pmf(counts, 4 * rates) / rates
    assert posterior.mean()["k"] == pytest.approx(np.average(rates, weights=weights), abs=0.2)
    assert sum(firings) < 3e8  # one round at the cost of the guess would take ten times that


@pytest.mark.parametrize("rate", ["piecewise(10, time < k, 40)", "10 + 30 * max(time - k, 0)"])
def test_an_inferred_switch_time(rate):
    switches, data = np.array([0.3, 1.0, 1.7, 5.0]), BIRTHS.assign(X=[12, 40, 110])
    after = np.maximum(data["time"].to_numpy() - switches[:, None], 0)
    means = 10 * data["time"].to_numpy() + (30 * after if "piecewise" in rate else 15 * after**2)
    expected = stats.poisson.logpmf([12, 28, 70], np.diff(means, prepend=0)).sum(axis=1)
    found = estimator(network({"0 -> X": rate})).log_likelihood(data, {"k": switches})
    assert found == pytest.approx(expected, abs=0.2)


def test_the_smoothers_error_shows_that_few_paths_survive():
    births = {f"0 -> X{k}": 100.0 for k in range(6)}  # so many states that no two paths meet
    model = network(births, {f"X{k}": 0 for k in range(6)})
    data = pd.DataFrame({"time": np.arange(1.0, 21), "X0": 100.0 * np.arange(1, 21)})
    integrator = cme.TimeIntegrator(cme.StateSpace(model), "particles", standard_error=0.2)
    found = cme.Smoother(integrator, cme.GaussianObservation({"X0": 3})).smooth(data)
    scores = (found.mean().iloc[0, 1:] - 100) / 10
    assert np.sqrt((scores**2).mean()) < 2 * found.error.total < 0.5
