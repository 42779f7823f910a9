"""Priors of several parameters, and posteriors as priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import cmeframework as cme
from tests import births

COV = np.array([[0.5, 0.4], [0.4, 0.6]])
NETWORK = cme.ReactionNetwork(
    {"M": 0}, {"k": 3.0, "g": 2.0}, [cme.Reaction("0 -> M", rate="k"), cme.Reaction("M -> 0", rate="g")]
)
NOISE = cme.ExactObservation(["M"])
WIDE = cme.ParameterSpace({"k": stats.loguniform(1, 100), "g": stats.lognorm(1)})


def mean_count(k, g, time):
    return k / g * -np.expm1(-g * time)


def cells(seed, k=10.0):
    times = np.repeat([0.5, 2.0, 6.0], 15)
    return pd.DataFrame({"time": times, "M": np.random.default_rng(seed).poisson(mean_count(k, 0.7, times))})


def fit(priors, frame, method="auto"):
    estimator = cme.PosteriorEstimator(cme.TimeIntegrator(cme.StateSpace(NETWORK)), priors, NOISE, method)
    return estimator.fit(cme.Snapshots(frame))


def assert_matches_quadrature(posterior, log_evidence, log_prior_of_logs, frame):
    logs = np.stack(np.meshgrid(*np.linspace([1.5, -1.5], [3.1, 0.7], 200).T), axis=-1).reshape(-1, 2)
    points = np.exp(logs)
    means = mean_count(points[:, :1], points[:, 1:], frame["time"].to_numpy())
    heights = stats.poisson.logpmf(frame["M"].to_numpy(), means).sum(axis=1) + log_prior_of_logs(logs)
    mean = softmax(heights) @ points
    std = np.sqrt(softmax(heights) @ (points - mean) ** 2)
    np.testing.assert_allclose((posterior.mean() - mean) / std, 0, atol=0.03)
    np.testing.assert_allclose(posterior.std(), std, rtol=0.02)
    assert log_evidence == pytest.approx(logsumexp(heights) + np.log(1.6 * 2.2 / 199**2), abs=0.02)


def test_a_correlated_prior_gives_the_posterior_of_quadrature(tmp_path):
    priors = cme.ParameterSpace({("k", "g"): cme.MultivariateLogNormal([5, 1], COV)})
    posterior, law = fit(priors, cells(0)), stats.multivariate_normal(np.log([5, 1]), COV)
    assert_matches_quadrature(posterior, posterior.log_evidence, law.logpdf, cells(0))
    posterior.save(tmp_path / "p.cme")
    assert cme.load(tmp_path / "p.cme").space.log_prior([2, 3]) == pytest.approx(
        law.logpdf(np.log([2, 3])) - np.log(6)
    )


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(x, marks=pytest.mark.slow) for x in ("cross", "mcmc"))]
)
def test_half_of_the_cells_and_then_the_rest_agree_with_all(method, tmp_path):
    first = fit(WIDE, cells(0), method)
    second = fit(first, cells(1), method)
    second.save(tmp_path / "second.cme")
    loaded = cme.load(tmp_path / "second.cme")
    assert loaded.log_density([10, 0.7]) == pytest.approx(second.log_density([10, 0.7]))
    assert loaded.space.log_prior([10, 0.7]) == pytest.approx(first.log_density([10, 0.7]), abs=1e-3)
    assert not second.warnings
    assert_matches_quadrature(
        loaded,
        first.log_evidence + second.log_evidence,
        lambda logs: stats.norm.logpdf(logs[:, 1]) - np.log(np.log(100)),
        pd.concat([cells(0), cells(1)]),
    )


def test_bounds_cut_a_correlated_prior_and_it_is_renormalised():
    law = stats.multivariate_normal([0, 1], COV)
    space = cme.ParameterSpace({"c": stats.expon(), ("a", "b"): law}, bounds={"a": (0, None)})
    space = cme.ParameterSpace.from_dict(space.to_dict())
    assert space.log_prior([1, 0.5, 2]) == pytest.approx(law.logpdf([0.5, 2]) + np.log(2) - 1, abs=0.01)
    assert space.log_prior([1, -0.5, 2]) == -np.inf
    # The mean of a half-normal law, and the regression on it.
    mean = np.sqrt(1 / np.pi)
    np.testing.assert_allclose(space.sample(40_000, 0).mean(axis=0), [1, mean, 1 + 0.8 * mean], atol=0.02)


def test_a_posterior_as_a_prior_warns_of_the_same_data_and_of_data_that_disagree():
    first = births.estimator().fit(births.DATA)
    with pytest.warns(cme.CMEWarning, match="count twice"):
        births.estimator(first).fit(births.DATA)
    with pytest.warns(cme.CMEWarning, match="disagree"):
        births.estimator(first).fit(births.DATA.assign(X=8 * births.COUNTS))
    with pytest.raises(cme.ModelError, match="independent priors"):
        births.estimator(first, method="joint").fit(births.DATA)
    with pytest.raises(cme.ModelError, match="all its parameters"):
        cme.ParameterSpace({("k", "g"): first})


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {("a", "b"): stats.norm()}, "must be a Posterior"),
        (lambda: {("a", "b", "c"): cme.MultivariateLogNormal([1, 1], COV)}, "of 3 variables"),
        (lambda: {("a", "b"): cme.MultivariateLogNormal([1, 1], COV), "a": stats.norm()}, "two priors"),
        (lambda: {("a", "b"): cme.MultivariateLogNormal([1, 0], COV)}, "positive numbers"),
        (lambda: {("a", "b"): cme.MultivariateLogNormal([1, 1], np.ones((2, 2)))}, "positive definite"),
        (lambda: {("a", "b"): cme.MultivariateLogNormal([1, 1], [1, 1])}, "symmetric matrix"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(cme.ModelError, match=message):
        cme.ParameterSpace(priors())


def problem(folder, line):
    NETWORK.to_sbml(folder / "model.xml")
    (folder / "problem.toml").write_text(f'model = "model.xml"\n[priors]\n{line}\n')
    return cme.Problem(folder / "problem.toml")


def test_correlated_priors_in_problem_files(tmp_path):
    line = f'"k, g" = {{ distribution = "lognormal", median = [5, 1], cov = {COV.tolist()} }}'
    right = stats.multivariate_normal(np.log([5, 1]), COV).logpdf([0, 0])
    assert problem(tmp_path, line).priors.log_prior([1, 1]) == pytest.approx(right)
    line = '"k, g" = { distribution = "normal", mean = [5, 1], cov = [[1e4, 0], [0, 1e-8]], '
    line += "bounds.k = [5, inf] }"
    right = np.log(2) + stats.norm.logpdf([6, 1], [5, 1], [100, 1e-4]).sum()
    assert problem(tmp_path, line).priors.log_prior([6, 1]) == pytest.approx(right, abs=0.01)
    with pytest.raises(cme.DataError, match="2 rows"):
        problem(tmp_path, '"k, g" = { distribution = "normal", mean = [5, 1], cov = [[1, 0]] }')
    with pytest.raises(cme.DataError, match=r"priors\.k, g.*absent\.cme"):
        problem(tmp_path, '"k, g" = { posterior = "absent.cme" }')
