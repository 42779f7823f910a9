"""The baseline on tiny boxes, against dense matrices written out here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import cmeframework as cme
from benchmarks import baseline, peers
from benchmarks.problems import ListedForward, PosteriorProblem, SmoothingProblem
from tests.optional import needs_ttpy

BOX = (4, 8)
STATES = np.indices(BOX).reshape(2, -1).T
START = 1.0 * (STATES == [2, 1]).all(axis=1)
DATA = pd.DataFrame({"time": [0.5, 1.0], "B": [2.3, 4.1]})
LIKELIHOODS = stats.norm.pdf(DATA[["B"]], STATES[:, 1], 0.7)
RECIPE = baseline.Recipe(BOX, 0.25, residual=1e-8, splines=16, backend="native")


def network():
    reactions = [cme.Reaction("0 -> A", rate="k"), cme.Reaction("A -> 2 B", rate=1.5)]
    return cme.ReactionNetwork({"A": 2, "B": 1}, {"k": 2.0}, reactions)


def noise():
    return cme.GaussianObservation({"B": 0.7})


def transition(time, k=2.0):
    matrix = np.zeros((len(STATES), len(STATES)))
    for source, (a, b) in enumerate(STATES):
        for rate, x, y in (k, a + 1, b), (1.5 * a, a - 1, b + 2):
            if 0 <= x < BOX[0] and y < BOX[1]:
                matrix[[x * BOX[1] + y, source], source] += rate, -rate
    return linalg.expm(time * matrix)


class Smoothing(SmoothingProblem):
    times = (0.25, 0.5, 1.0)

    def data(self):
        return DATA


class Inference(PosteriorProblem):
    def data(self):
        return DATA


@pytest.mark.parametrize("quantized", [True, False])
@pytest.mark.parametrize("backend", ["native", pytest.param("ttpy", marks=needs_ttpy)])
def test_forward(backend, quantized):
    recipe = replace(RECIPE, backend=backend, quantized=quantized)
    train = baseline.forward(ListedForward("tiny", network, 1.0), recipe, baseline.Log())
    assert_allclose(train.to_dense().ravel(), transition(1) @ START, atol=1e-7)


def test_hand_written_projection():
    assert_allclose(
        peers.solve_on_box(network(), BOX, 1.0, reflecting=True).ravel(), transition(1) @ START, atol=1e-12
    )


def test_smoothing():
    mean, sd, log_likelihood = baseline.smooth(Smoothing("tiny", network, noise), RECIPE, baseline.Log())
    later = transition(0.25).T @ (LIKELIHOODS[0] * (transition(0.5).T @ LIKELIHOODS[1]))
    weights = (transition(0.25) @ START) * later
    assert log_likelihood == pytest.approx(np.log(weights.sum()), abs=1e-6)
    assert_allclose(mean[0], np.average(STATES, axis=0, weights=weights), atol=1e-6)
    assert_allclose(sd[0] ** 2, np.average((STATES - mean[0]) ** 2, axis=0, weights=weights), atol=1e-6)


def test_posterior():
    prior = stats.gamma(3, scale=0.7)
    problem = Inference("tiny", network, noise, {"k": prior}, {"k": (0.0, 6.0)})
    mean, sd, log_evidence = baseline.infer(problem, RECIPE, baseline.Log())

    rates, weights = np.polynomial.legendre.leggauss(30)
    rates = 3 * (rates + 1)
    steps = [transition(0.5, k) for k in rates]
    weights *= (
        3
        * prior.pdf(rates)
        / prior.cdf(6)
        * [LIKELIHOODS[1] @ x @ (LIKELIHOODS[0] * (x @ START)) for x in steps]
    )
    exact_mean = np.average(rates, weights=weights)
    exact_sd = np.sqrt(np.average((rates - exact_mean) ** 2, weights=weights))
    assert_allclose([mean[0], sd[0], log_evidence], [exact_mean, exact_sd, np.log(weights.sum())], atol=1e-5)
