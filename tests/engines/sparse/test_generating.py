"""Snapshots with bursts, against closed forms and the dense chain."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.engines.snapshots.pointwise import PointwiseSnapshots
from tests.dense import DenseChain


@pytest.fixture(autouse=True)
def no_other_solver(monkeypatch):
    monkeypatch.setattr(
        PointwiseSnapshots, "serve", lambda *_: pytest.fail("the transform should have served")
    )


def log_likelihood(noise, cells, values, law="geometric", time=None):
    reactions = [
        cme.Reaction("0 -> U", rate="k", burst=cme.Burst("U", mean="b", law=law)),
        cme.Reaction("U -> S", rate="beta"),
        cme.Reaction("S -> 0", rate=1),
        cme.Reaction("0 -> S", rate=0.2),
    ]
    network = cme.ReactionNetwork({"U": 3, "S": 1}, {"k": 0.5, "b": 1.0, "beta": 1.0}, reactions)
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial=None if time else "stationary")
    estimator = cme.PosteriorEstimator(integrator, cme.ParameterSpace({"b": stats.expon()}), noise)
    return estimator.log_likelihood(cme.Snapshots(pd.DataFrame({"time": time or 0.0, **cells})), values)


@pytest.mark.parametrize("capture", [1.0, 0.3])
def test_one_count_is_negative_binomial(capture):
    counts, b, beta = np.array([0, 2, 7, 18]), np.array([3.0, 40.0, 5.0]), np.array([0.1, 2.0, 300.0])
    noise = cme.ExactObservation("U") if capture == 1 else cme.BinomialObservation({"U": capture})
    expected = stats.nbinom.logpmf(counts[:, None], 0.5 / beta, 1 / (1 + capture * b)).sum(axis=0)
    assert log_likelihood(noise, {"U": counts}, {"b": b, "beta": beta}) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("time", [None, 0.8])
@pytest.mark.parametrize(
    ("law", "sizes"), [("geometric", stats.geom(0.5, loc=-1)), ("poisson", stats.poisson(1))]
)
def test_two_counts_with_equal_lifetimes(law, sizes, time):
    moves = [((n, 0), lambda x, t, p=p: 0.5 * p) for n, p in enumerate(sizes.pmf(range(1, 28)), 1)]
    moves += [((-1, 1), lambda x, t: x[0]), ((0, -1), lambda x, t: x[1]), ((0, 1), lambda x, t: 0.2)]
    chain, cells = DenseChain([28, 22], moves), {"U": [0, 1, 5, 2], "S": [0, 3, 1, 6]}
    last = chain.smooth(chain.point((3, 1)), {}, [time or 25.0]).filtered[time or 25.0]
    expected = sum(
        np.log(last @ chain.point(cell) / last.sum()) for cell in zip(*cells.values(), strict=True)
    )
    assert log_likelihood(cme.ExactObservation(["U", "S"]), cells, {}, law, time) == pytest.approx(
        expected, abs=1e-4
    )
