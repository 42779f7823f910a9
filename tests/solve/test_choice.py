from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.engines.protocol import ErrorEstimate
from cmeframework.engines.sparse import SparseEngine
from cmeframework.engines.train import TrainEngine
from tests.engines.sparse.chains import mass_action

NETWORK = mass_action(dict.fromkeys("ABC", 0), {f"0 -> {x}": 1.0 for x in "ABC"})


def report(monkeypatch, engine, error):
    forward = engine.forward

    def rough(self, *arguments):
        interval = forward(self, *arguments)
        return replace(interval, end=replace(interval.end, error=ErrorEstimate(time=error)))

    monkeypatch.setattr(engine, "forward", rough)


def fail(monkeypatch, engine):
    def diverge(*_):
        raise cme.SolverError(f"{engine.name} diverged.")

    monkeypatch.setattr(engine, "forward", diverge)


def solve(engine="auto"):
    return cme.TimeIntegrator(cme.StateSpace(NETWORK), engine, tol=1e-3).solve([1])


@pytest.mark.parametrize("spoil", [fail, lambda *x: report(*x, 0.05)], ids=["no convergence", "large error"])
def test_auto_turns_to_the_engine_that_meets_tol(monkeypatch, spoil):
    assert solve().engine == "sparse"
    spoil(monkeypatch, SparseEngine)
    solution = solve()
    assert solution.engine == "tt"
    assert solution.at(1).marginal("A")[:3] == pytest.approx(stats.poisson.pmf(np.arange(3), 1), abs=1e-3)


def test_auto_keeps_the_better_of_two_results_that_miss_tol(monkeypatch):
    report(monkeypatch, SparseEngine, 0.01)
    report(monkeypatch, TrainEngine, 0.05)
    assert solve().at(1).error.total == 0.01


def test_each_engine_says_why_it_failed(monkeypatch):
    fail(monkeypatch, SparseEngine)
    fail(monkeypatch, TrainEngine)
    with pytest.raises(cme.SolverError, match=r"sparse diverged.*tt diverged"):
        solve()
    with pytest.raises(cme.SolverError, match=r"^tt diverged"):
        solve("tt")


def test_a_million_strongly_correlated_states_go_to_the_list_if_they_fit():
    rates = {"0 -> M": 60, "M -> M + P": 4, "M -> 0": 1, "P -> P + Q": 1, "P -> 0": 1, "Q -> 0": 1}
    space = cme.StateSpace(mass_action(dict.fromkeys("MPQ", 0), rates))
    estimate = cme.TimeIntegrator(space).estimate_size(10)
    assert (estimate.states > 1e6, estimate.engine) == (True, "sparse")
    assert cme.TimeIntegrator(space, max_memory=1e8).estimate_size(10).engine == "tt"
