"""Hard posteriors of small networks, by every method, against dense grids."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import cmeframework as cme
from tests import networks
from tests.dense import DenseChain
from tests.posteriors import cut_log_prior, grid_answer, line

SIGMA = 0.7
METHODS = [
    "cross",
    pytest.param("joint", marks=pytest.mark.slow),
    pytest.param("mcmc", marks=pytest.mark.slow),
]


@dataclass(frozen=True)
class Hard:
    """Readings of the last species at times 1, 2, ..., and the dense chain's rates at given parameters."""

    network: cme.ReactionNetwork
    priors: dict
    readings: tuple
    sizes: tuple
    reactions: tuple
    rates: object
    edges: tuple

    def data(self):
        times = np.arange(1.0, len(self.readings) + 1)
        return pd.DataFrame({"time": times, self.network.species[-1]: self.readings})

    def log_likelihood(self, *values):
        chains = [DenseChain(self.sizes, [reaction]) for reaction in self.reactions]
        rates = np.stack(np.broadcast_arrays(*self.rates(*values)), axis=-1)
        steps = expm(np.tensordot(rates, [chain.generator() for chain in chains], 1))
        p, total = chains[0].point([0] * len(self.sizes)), 0
        for reading in self.readings:
            p = np.einsum("...ij,...j", steps, p) * stats.norm.pdf(reading, chains[0].states[:, -1], SIGMA)
            total, p = total + np.log(p.sum(axis=-1)), p / p.sum(axis=-1, keepdims=True)
        return total


BIRTH_DEATH = (((1,), lambda x, t: 1), ((-1,), lambda x, t: x[0]))
TELEGRAPH = (
    ((1, 0), lambda x, t: 1 - x[0]),
    ((-1, 0), lambda x, t: x[0]),
    ((0, 1), lambda x, t: x[0]),
    ((0, -1), lambda x, t: x[1]),
)
AROUND_FOUR = (
    2.3,
    4.1,
    2.6,
    5.2,
    6.4,
    3.3,
    4.9,
    1.7,
    3.1,
    4.4,
    5.8,
    4.2,
    2.9,
    3.6,
    6.1,
    4.7,
    2.2,
    3.8,
    5.1,
    3.4,
)


def birth_death(priors, readings, edges, size=30, rates=lambda b, d: (b, d), network=None):
    return Hard(network or networks.birth_death(), priors, readings, (size,), BIRTH_DEATH, rates, edges)


HARD = {
    "truth far in the tail": birth_death(
        {"b": stats.gamma(4, scale=0.3), "d": stats.gamma(400, scale=1 / 400)},
        tuple(10 + value for value in AROUND_FOUR),
        (line(5, 16, 30), line(0.6, 1.2, 24)),
        size=45,
        network=networks.birth_death(birth=1.0),
    ),
    "a hundred times narrower": birth_death(
        {"b": stats.expon(scale=50)}, AROUND_FOUR * 2, (line(1.5, 8, 60),), rates=lambda b: (b, 1.0)
    ),
    "two modes": birth_death(
        {"a": stats.gamma(6, scale=0.5), "d": stats.gamma(30, scale=1 / 30)},
        AROUND_FOUR,
        (line(0, 7, 70), line(0.3, 2.4, 24)),
        rates=lambda a, d: ((a - 3) ** 2 + 0.5, d),
        network=cme.ReactionNetwork(
            {"X": 0},
            {"a": 4.0, "d": 1.0},
            [cme.Reaction("0 -> X", rate="(a - 3)^2 + 0.5"), cme.Reaction("X -> 0", rate="d")],
        ),
    ),
    "an unobserved species": Hard(
        networks.telegraph(),
        {"on": stats.gamma(4, scale=0.2), "make": stats.gamma(6)},
        (0.3, 4.2, 6.1, 2.4, 0.6, -0.2, 0.1, 3.3, 5.4, 7.2, 2.8, 1.1, 0.4, 4.6, 1.9, 0.2),
        (2, 26),
        TELEGRAPH,
        lambda on, make: (on, 0.9, make, 1.0),
        (line(0, 3.5, 30), line(1.5, 18, 30)),
    ),
    "an outlier": birth_death(
        {"b": stats.gamma(8, scale=0.5), "d": stats.gamma(8, scale=1 / 8)},
        (*AROUND_FOUR[:9], 26.0, *AROUND_FOUR[9:]),
        (line(2.5, 20, 36), line(0.4, 4.2, 36)),
        size=45,
    ),
}


@cache
def dense_answer(name):
    case = HARD[name]
    return grid_answer(lambda *x: cut_log_prior(case.priors, {}, x) + case.log_likelihood(*x), case.edges)


def fitted(name, method, engine="auto", **options):
    case = HARD[name]
    noise = cme.GaussianObservation({case.network.species[-1]: SIGMA})
    integrator, priors = networks.integrator(case.network, engine), cme.ParameterSpace(case.priors)
    posterior = cme.PosteriorEstimator(integrator, priors, noise, method, **options).fit(case.data())
    return posterior, dense_answer(name).error_of(posterior.mean(), posterior.std(), posterior.log_evidence)


@pytest.mark.filterwarnings("error::cmeframework.CMEWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", HARD)
def test_agrees_with_a_dense_grid(name, method):
    posterior, error = fitted(name, method)
    assert posterior.method == method
    assert error.excess <= 1


@pytest.mark.slow
def test_cross_runs_on_tensor_trains():
    posterior, error = fitted("a hundred times narrower", "cross", "tt")
    assert posterior.engine == "tt"
    assert error.excess <= 1
