"""Snapshots of two counts behind a gene, from the generating function on tilted circles."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cmeframework as cme
from cmeframework.engines.snapshots.pointwise import PointwiseSnapshots
from cmeframework.engines.sparse.generating import tilted
from cmeframework.engines.sparse.generating.switched import SwitchedSources
from cmeframework.engines.sparse.snapshots.projected import ProjectedSnapshots

EXPORT = {"N -> C": "0.8 * N", "C -> 0": "0.5 * C"}
GENE = {"Off -> On": "k * Off", "On -> Off": "1.5 * On", "On -> On + N": "6 * On"}


def network(laws, **start):
    reactions = [cme.Reaction(equation, propensity=law) for equation, law in laws.items()]
    return cme.ReactionNetwork({"N": 0, "C": 0, **start}, {"k": 0.7}, reactions)


def log_likelihood(model, cells, **settings):
    integrator = cme.TimeIntegrator(cme.StateSpace(model), "sparse", **settings)
    priors, table = cme.ParameterSpace({"k": stats.expon()}), pd.DataFrame(cells, columns=["time", "N", "C"])
    estimator = cme.PosteriorEstimator(integrator, priors, cme.ExactObservation(["N", "C"]))
    return estimator.log_likelihood(cme.Snapshots(table), [0.7])


def by_tilts_alone(monkeypatch):
    monkeypatch.setattr(tilted, "_WIDE", 0)
    for solver in (ProjectedSnapshots, PointwiseSnapshots):
        monkeypatch.setattr(solver, "serve", None)


def test_cells_far_in_the_tails_of_poisson_counts(monkeypatch):
    def mean(fate):
        return integrate.quad(lambda t: 35 * (1 + np.sin(t)) * fate(4 - t), 0, 4, epsrel=1e-12)[0]

    means = mean(lambda s: np.exp(-0.8 * s)), mean(lambda s: 8 / 3 * (np.exp(-0.5 * s) - np.exp(-0.8 * s)))
    cells = np.array([[4, 40, 55], [4, 0, 0], [4, 3, 240], [4, 190, 20]])
    by_tilts_alone(monkeypatch)
    found = log_likelihood(network({"0 -> N": "50 * k * (1 + sin(time))", **EXPORT}), cells)
    assert found == pytest.approx(stats.poisson.logpmf(cells[:, 1:], means).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("laws", "initial"),
    [
        (GENE, "stationary"),
        (GENE | {"Off -> On": "k * (1 + 4 * time * exp(-time)) * Off"}, "stationary"),
        (GENE | {"Off -> On": "piecewise(k, time < 1, 5 * k) * Off", "N -> 0": "0.1 * N"}, None),
        ({"Off -> On + N": "3 * k * Off", "On -> Off": "4 * On", "0 -> C": "0.3"}, None),
    ],
)
def test_a_gene_that_switches_is_that_of_a_list_of_states(laws, initial, monkeypatch):
    model = network(laws | EXPORT, Off=2, On=0)
    cells = [(0, 0, 0), (0.5, 2, 1), (0.5, 0, 0), (3, 4, 6), (3, 0, 21), (3, 19, 2)]
    expected = log_likelihood(model, cells, initial=initial, tol=1e-8)
    by_tilts_alone(monkeypatch)
    assert log_likelihood(model, cells, initial=initial) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "law", [{"On -> Off": "On * (1 + C)"}, {"C -> 0": "C^2"}, {"C -> 0": "time * C"}, {"N -> N + C": "N"}]
)
def test_molecules_that_act_on_anything_are_no_such_network(law):
    assert SwitchedSources.of(network(GENE | EXPORT, Off=1, On=0)).molecules == [0, 1]
    assert SwitchedSources.of(network(GENE | EXPORT | law, Off=1, On=0)) is None
