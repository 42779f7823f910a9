"""The manual's engine serves every task through the protocol alone."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from docs.examples.dense_engine import DenseEngine
from tests import births

DATA = pd.DataFrame({"time": [0.5, 1, 2, 3], "X": [1.2, 2.2, 4.6, 3.1]})
NOISE = cme.GaussianObservation({"X": 0.7})


def integrator(engine=DenseEngine.name, **settings):
    reactions = [cme.Reaction("0 -> X", rate="b"), cme.Reaction("X -> 0", rate=1)]
    network = cme.ReactionNetwork({"X": 0}, {"b": 4.0}, reactions)
    return cme.TimeIntegrator(cme.StateSpace(network, {"X": 50}), engine, **settings)


def test_it_solves_and_its_solution_is_stored(tmp_path):
    integrator(initial={"X": stats.poisson(2)}).solve([1]).save(tmp_path / "dense.cme")
    solution = cme.load(tmp_path / "dense.cme")
    expected = stats.poisson.pmf(np.arange(50), 4 - 2 / np.e)
    assert solution.engine == "dense"
    assert solution.at(1).marginal("X") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("task", ["filter", "smooth"])
def test_it_finds_the_hidden_counts_that_the_sparse_engine_finds(task):
    ours, theirs = (getattr(cme.Smoother(integrator(x), NOISE), task)(DATA) for x in ("dense", "sparse"))
    assert ours.engine == "dense"
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-5)
    assert ours.mean().to_numpy() == pytest.approx(theirs.mean().to_numpy(), abs=1e-5)


def test_it_fits_a_time_course_on_workers():
    priors = cme.ParameterSpace({"k": births.PRIOR})
    solver = cme.TimeIntegrator(cme.StateSpace(births.births(), {"X": 21}), "dense")
    with ThreadPoolExecutor(2) as pool:
        posterior = cme.PosteriorEstimator(solver, priors, cme.ExactObservation(["X"])).fit(
            births.DATA, executor=pool
        )
    assert posterior.engine == "dense"
    assert posterior.mean()["k"] == pytest.approx(births.EXACT.mean(), abs=0.01 * births.EXACT.std())
    assert posterior.log_evidence == pytest.approx(births.exact_log_evidence(), abs=0.01)


@pytest.mark.parametrize(("initial", "exposure"), [("stationary", 1.0), (None, 1 - np.exp(-2))])
def test_it_fits_snapshots(initial, exposure):
    cells, priors = (
        pd.DataFrame({"time": 2.0, "X": [3, 5, 4, 2, 6]}),
        cme.ParameterSpace({"b": stats.gamma(3)}),
    )
    estimator = cme.PosteriorEstimator(integrator(initial=initial), priors, cme.ExactObservation(["X"]))
    posterior, exact = estimator.fit(cme.Snapshots(cells)), stats.gamma(23, scale=1 / (1 + 5 * exposure))
    assert posterior.engine == "dense"
    assert posterior.mean()["b"] == pytest.approx(exact.mean(), abs=0.01 * exact.std())
    assert posterior.std()["b"] == pytest.approx(exact.std(), rel=0.01)
