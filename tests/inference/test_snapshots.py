"""The likelihood of snapshots: right for any start, batch and history, however rare a cell is."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cmeframework as cme
from cmeframework.engines.sparse.snapshots import solvers
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.solve.snapshots import CellLikelihoods
from tests.engines.sparse.chains import mass_action
from tests.networks import birth_death, dense_dimers, dimers, integrator

SETTLED = 1 - np.exp(-5.0)  # X(5) is Poisson with mean b times this
NEAR_200 = np.array([188, 193, 197, 200, 202, 205, 209, 214])


@pytest.fixture(params=["structured", "lists", "pointwise"])
def any_solver(request, monkeypatch):
    """Networks this small would otherwise never reach the general solvers."""
    chosen, last = solvers.snapshot_solvers, {"structured": 0, "lists": -2, "pointwise": -1}[request.param]
    monkeypatch.setattr(solvers, "snapshot_solvers", lambda *arguments: chosen(*arguments)[last:])


def cells_at_5(readings):
    return cme.Snapshots(pd.DataFrame({"time": 5.0, "X": readings}))


def noisy_poisson(readings, means, sigma):
    counts = np.arange(3000)
    laws = stats.poisson.logpmf(counts, np.reshape(means, (-1, 1)))
    return sum(special.logsumexp(laws + stats.norm.logpdf(y, counts, sigma), axis=1) for y in readings)


@pytest.mark.parametrize("start", [100.0, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_fit_does_not_depend_on_the_rate_that_the_network_holds(start):
    prior, grid = stats.loguniform(0.1, 1000), np.linspace(170, 240, 141)
    weights = special.softmax(noisy_poisson(NEAR_200, grid * SETTLED, 3) + prior.logpdf(grid))
    mean = weights @ grid
    posterior = cme.PosteriorEstimator(
        integrator(birth_death(start), "auto"),
        cme.ParameterSpace({"b": prior}),
        cme.GaussianObservation({"X": 3}),
    ).fit(cells_at_5(NEAR_200))
    assert posterior.mean()["b"] == pytest.approx(mean, abs=0.1)
    assert posterior.std()["b"] == pytest.approx(np.sqrt(weights @ (grid - mean) ** 2), rel=0.02)


@pytest.mark.parametrize("initial", [None, "stationary"])
@pytest.mark.parametrize("outlier", [100, 400])
def test_a_cell_far_in_the_tail_or_below_the_range_of_doubles(outlier, initial, any_solver):
    solver = integrator(birth_death(5.0), "auto", initial=initial)
    found = cme.Smoother(solver, cme.ExactObservation("X")).filter(cells_at_5([5, outlier, outlier - 1]))
    expected = stats.poisson.logpmf([5, outlier, outlier - 1], 5 * (1 if initial else SETTLED)).sum()
    assert found.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_noisy_readings_beyond_either_end_of_the_counts(any_solver):
    readings = [-200.0, 4.0, 380.0]
    likelihood = Likelihood(
        integrator(birth_death(), "auto"),
        cme.GaussianObservation({"X": "s"}),
        cells_at_5(readings),
        ["b", "s"],
    )
    assert likelihood([5.0, 2.0]) == pytest.approx(noisy_poisson(readings, 5 * SETTLED, 2), abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_value_is_the_same_alone_in_a_batch_after_other_calls_and_for_any_stored_values(seed):
    rng = np.random.default_rng(seed)
    rates = {"0 -> X": "b * (1 + exp(-time))" if seed % 2 else "b", "X -> 0": "d"}
    species = {"X": 0}
    if seed >= 2:
        rates, species = rates | {"2 X -> Y": 0.05, "Y -> 0": 1.0}, {"X": 0, "Y": 0}
    table = pd.DataFrame({"time": rng.choice([0.5, 2.0], 12), "X": rng.poisson(4, 12)})
    table.loc[0, "X"] = 25
    noise = [cme.ExactObservation("X"), cme.PoissonObservation({"X": 1.5})][seed // 2]
    initial = [None, "stationary"][seed in (1, 2)]
    points = np.exp(rng.normal([1.5, 0], [1, 0.4], (6, 2)))

    def fresh(b=4.0, d=1.0):
        solver = integrator(mass_action(species, rates, {"b": b, "d": d}), "auto", initial=initial)
        return Likelihood(solver, noise, cme.Snapshots(table), ["b", "d"])

    alone = np.concatenate([fresh()(point) for point in points[:3]])
    assert fresh(4e3, 1e-3)(points)[:3] == pytest.approx(alone, abs=2e-4)
    used = fresh(4e-3, 1e3)
    used.focused(lambda x: np.zeros(len(x)))(points[3:] * [0.2, 3])
    assert np.concatenate([used(point) for point in points[:3]]) == pytest.approx(alone, abs=2e-4)


def test_no_point_is_dismissed_for_lying_beyond_the_states_so_far(any_solver):
    likelihood = Likelihood(
        integrator(birth_death(), "auto"), cme.GaussianObservation({"X": 3}), cells_at_5(NEAR_200), ["b"]
    )
    likelihood.part_values([[60.0]], [None])
    rates = np.array([30.0, 100.0, 203.0, 700.0])
    found, expected = (
        likelihood.part_values(rates[:, None], [None]),
        noisy_poisson(NEAR_200, rates * SETTLED, 3),
    )
    assert found.log_likelihood[0, 2] == pytest.approx(expected[2], abs=1e-4)
    assert (found.log_likelihood + found.error >= expected - 1e-6).all()
    assert (found.log_likelihood[0, [0, 1, 3]] < expected[2] - 20).all()


def test_probability_that_leaves_the_states_and_returns_is_not_dismissed(any_solver):
    network = mass_action({"X": 0}, {"0 -> X": "b * (time < 1)", "X -> 0": "d"}, {"b": 10.0, "d": 0.1})
    readings = [6, 7, 8, 9] * 10
    likelihood = Likelihood(
        integrator(network, "auto"), cme.ExactObservation("X"), cells_at_5(readings), ["b", "d"]
    )
    likelihood.part_values([[10.0, 0.1]], [None])
    mean = 1500 * (1 - np.exp(-1.2)) / 1.2 * np.exp(-4.8)
    found = likelihood.part_values([[1500.0, 1.2]], [None]).log_likelihood.item()
    assert found == pytest.approx(stats.poisson.logpmf(readings, mean).sum(), abs=1e-4)


def test_a_point_that_cannot_be_afforded_spoils_no_other():
    solver = integrator(dimers(), "sparse", max_memory=3e6)
    likelihood = Likelihood(
        solver,
        cme.ExactObservation("Dimer"),
        cme.Snapshots(pd.DataFrame({"time": [2.0], "Dimer": [2]})),
        ["make"],
    )
    with pytest.warns(cme.CMEWarning, match="NaN at 1 of 2 points.*max_memory"):
        logs = likelihood([[1e5], [3.0]])
    chain = dense_dimers(make=3.0)
    expected = chain.solve(chain.point((3, 0)), 2.0)[chain.states[:, 1] == 2].sum()
    assert np.isnan(logs[0])
    assert logs[1] == pytest.approx(np.log(expected), abs=1e-4)


def test_only_the_point_at_which_a_cell_is_impossible_gets_minus_infinity(any_solver):
    likelihood = Likelihood(
        integrator(birth_death(), "auto"), cme.ExactObservation("X"), cells_at_5([0, 3]), ["b"]
    )
    assert likelihood([[0.0], [1e-30]]) == pytest.approx(
        [-np.inf, stats.poisson.logpmf(3, 1e-30 * SETTLED)], abs=1e-4
    )


@pytest.mark.parametrize("initial", [None, "stationary"])
def test_log_probabilities_under_a_varying_rate_are_poisson(initial, any_solver):
    network = mass_action({"X": 0}, {"0 -> X": "b * (1 + time)", "X -> 0": "d"}, {"b": 4.0, "d": 1.0})
    counts = {0.5: np.arange(20)[:, None], 3.0: np.arange(5, 60)[:, None]}
    table = CellLikelihoods.of_counts(integrator(network, "auto", initial=initial), ["b", "d"], ["X"], counts)
    points = np.array([[4.0, 1.0], [9.0, 0.8]])
    b, d = points.T[:, :, None]
    means = {
        t: b / d * ((1 - 1 / d) * (1 - np.exp(-d * t)) + t + np.exp(-d * t) * bool(initial)) for t in counts
    }
    expected = np.hstack([stats.poisson.logpmf(rows.T, means[t]) for t, rows in counts.items()])
    assert table(points).by_cell == pytest.approx(expected, abs=1e-4)


def test_what_leaves_a_box_is_lost(any_solver):
    solver = cme.TimeIntegrator(cme.StateSpace(dimers(), {"Protein": 7, "Dimer": 4}), "sparse")
    table = CellLikelihoods.of_counts(solver, ["make"], ["Dimer"], {2.0: np.arange(4)[:, None]})
    chain = dense_dimers(make=6.0, sizes=(7, 4))
    expected = chain.solve(chain.point((3, 0)), 2.0).reshape(7, 4).sum(axis=0)
    assert table(np.array([[6.0]])).by_cell[0] == pytest.approx(np.log(expected), abs=1e-4)


HISTOGRAM = pd.DataFrame({"time": 5.0, "X": [2, 3, 4, 9, 70], "cells": [5, 12, 1, 2, 0]})


def test_a_histogram_is_its_cells():
    estimator = cme.PosteriorEstimator(
        integrator(birth_death(), "auto"),
        cme.ParameterSpace({"b": stats.uniform(1, 9)}),
        cme.ExactObservation("X"),
    )
    data = cme.Snapshots(HISTOGRAM, weights="cells")
    expected = HISTOGRAM["cells"] @ stats.poisson.logpmf(HISTOGRAM["X"], 3 * SETTLED)
    assert repr(data) == "<Snapshots of 20 cells at 1 times>"
    assert estimator.log_likelihood(data, {"b": 3.0}) == pytest.approx(expected, abs=1e-4)
    assert len(estimator.predictive(estimator.fit(data), data, draws=3).data) == 20


@pytest.mark.parametrize("name", ["cells", "Number of cells", "n", "freq"])
def test_an_unused_column_of_cell_numbers_draws_a_warning(name):
    smoother = cme.Smoother(integrator(birth_death(), "auto"), cme.ExactObservation("X"))
    with pytest.warns(cme.CMEWarning, match=f"weights='{name}'"):
        smoother.filter(cme.Snapshots(HISTOGRAM[:4].rename(columns={"cells": name})))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, -1], "has -1 in row 1"),
        ([0.3, 0.7], "whole numbers"),
        ([1, None], "has nothing"),
        ([0, 0], "no cells"),
    ],
)
def test_bad_weights_are_explained(cells, message):
    with pytest.raises(cme.DataError, match=message):
        cme.Snapshots(pd.DataFrame({"time": 1, "X": [1, 2], "cells": cells}), weights="cells")
