"""The joint method's own options and refusals. Hard posteriors are in test_methods_hard."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from benchmarks.problems import PROBLEMS
from cmeframework.engines.joint import NodeTable
from cmeframework.inference.methods.joint_grid import Axis, survey
from cmeframework.tt import TensorTrain
from tests.dense import DenseChain

NETWORK = cme.ReactionNetwork(
    {"X": 2}, {"b": 3.0}, [cme.Reaction("0 -> X", rate="b"), cme.Reaction("X -> 0", rate=1.0)]
)
PRIORS = {"b": stats.gamma(6, scale=0.5), "sigma": stats.gamma(20, scale=0.04)}
COURSES = [(2.6, 4.4, 1.7, 3.2), (4.1, 5.5, 3.8)]


def frame(readings):
    return pd.DataFrame({"time": np.arange(1.0, len(readings) + 1), "X": readings})


def dense_posterior(courses, sigmas, sigma_weights):
    """The mean and standard deviation of b, and the log evidence."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    births, weights = 5 + 5 * nodes, 5 * weights
    masses = []
    for birth in births:
        chain = DenseChain([32], [((1,), lambda x, t, b=birth: b), ((-1,), lambda x, t: x[0])])
        step, likelihood = chain.transition(0, 1), np.ones(len(sigmas))
        for readings in courses:
            p = chain.point([2])[:, None]
            for reading in readings:
                p = step @ p * stats.norm.pdf(reading, chain.states, sigmas)
            likelihood *= p.sum(axis=0)
        masses.append(likelihood @ sigma_weights)
    masses = masses * weights * PRIORS["b"].pdf(births)
    mean = np.average(births, weights=masses)
    return mean, np.sqrt(np.average((births - mean) ** 2, weights=masses)), np.log(masses.sum())


def fit(data, priors, sigma, network=NETWORK, initial=None, **options):
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial=initial)
    noise = cme.GaussianObservation({"X": sigma})
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), noise, "joint", **options).fit(data)


def assert_agrees(posterior, mean, std, log_evidence):
    assert posterior.mean()["b"] == pytest.approx(mean, abs=0.005 * std)
    assert posterior.std()["b"] == pytest.approx(std, rel=0.005)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=0.005)


@pytest.mark.parametrize("options", [{}, {"basis_size": 24}, {"projection": "galerkin"}], ids=str)
def test_matches_a_dense_quadrature(options):
    posterior = fit(frame(COURSES[0]), {"b": PRIORS["b"]}, 0.8, **options)
    assert_agrees(posterior, *dense_posterior(COURSES[:1], np.array([0.8]), np.ones(1)))


def test_too_few_splines_show_in_the_error():
    with pytest.warns(cme.CMEWarning):
        posterior = fit(frame(COURSES[0]), {"b": PRIORS["b"]}, 0.8, basis_size=6)
    _, std, _ = dense_posterior(COURSES[:1], np.array([0.8]), np.ones(1))
    assert 0.02 < abs(posterior.std()["b"] / std - 1) <= posterior.error.std


def test_a_grid_that_cannot_be_made_fine_enough_is_doubted(monkeypatch):
    monkeypatch.setattr("cmeframework.inference.methods.joint_grid._COARSEST_SPACING", 0.1)
    monkeypatch.setattr("cmeframework.inference.methods.joint_grid._MOST_NODES", 14)
    with pytest.warns(cme.CMEWarning, match="14 nodes are too few for the posterior of 'b'"):
        fit(frame(COURSES[0]), {"b": PRIORS["b"]}, 0.8)


def test_several_trajectories_with_unknown_noise():
    sigmas = np.linspace(0.2, 2, 60)
    exact = dense_posterior(COURSES, sigmas, PRIORS["sigma"].pdf(sigmas) * (sigmas[1] - sigmas[0]))
    assert_agrees(fit([frame(readings) for readings in COURSES], PRIORS, "sigma"), *exact)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (cme.Snapshots(frame(COURSES[0])), {}, "not snapshots"),
        (frame(COURSES[0]), {"initial": "stationary"}, "stationary"),
        (frame(COURSES[0]), {"projection": "galerkn"}, "Did you mean 'galerkin'"),
        (frame(COURSES[0]), {"basis_size": 3}, "at least 6"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(cme.ModelError, match=message):
        fit(data, {"b": PRIORS["b"]}, 0.8, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gene", "eyam", "three_stage", "seiqr"])
def test_reference_posterior(name):
    problem = PROBLEMS[name]
    result = problem.solve(engine="tt", method="joint")
    assert all(error.ok for error in problem.errors(result))
    assert all(1 <= ratio <= 1000 for ratio in problem.caution(result))


def test_a_slice_whose_marginal_cancels_does_not_ring_through_a_new_grid():
    priors = cme.ParameterSpace({"a": stats.uniform(1, 1), "b": stats.uniform(1, 1)})
    u = np.linspace(*priors["a"].central_range(1e-3), 16)
    axes = {name: Axis(priors[name], u, np.zeros(16)) for name in "ab"}

    def bell(nodes):
        return np.exp(-(((nodes - u.mean()) / (u[1] - u[0])) ** 2) / 4)

    noisy = np.outer(bell(u), bell(u))
    noisy[2] = 1e-4 * (-1) ** np.arange(16)
    table = NodeTable({name: axes[name].values for name in "ab"}, TensorTrain.from_dense(noisy))
    between = (u[1:] + u[:-1]) / 2
    matrix, _ = survey(table, axes)["a"].interpolation(between)
    np.testing.assert_allclose(matrix @ noisy, np.outer(bell(between), bell(u)), atol=5e-3)
