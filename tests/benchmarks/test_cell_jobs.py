"""Real single cells, against answers from closed forms, scipy's solvers and long chains."""

import pytest

from benchmarks.cells import jobs
from benchmarks.problems import answer
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("ignore:The posterior of .* leans on")


@pytest.fixture(autouse=True)
def real_data():
    for name in ("neurons_40_genes.csv", "stl1.csv", "hog1_histograms.csv"):
        shared_file("data", name)


@pytest.mark.parametrize("name", ["telegraph", "variation", "bursts", "captured_bursts", "stl1", "hog1"])
def test_log_likelihoods(name):
    estimator, data, values, right = jobs.known_likelihood(name)
    allowed = 0.01 if name in ("stl1", "hog1") else 1e-3  # `tol` for each cell, up to 10,000
    assert estimator().log_likelihood(data, values) == pytest.approx(right, abs=allowed)


def assert_right(right, posterior):
    errors = jobs.posterior_errors(right, posterior)
    assert all(error.ok for error in errors), errors


def test_the_ridges_of_six_genes():
    genes, answers = jobs.neurons(), answer("telegraph")
    fits = jobs.telegraph().fit_each({name: genes[name] for name in answers})
    for name, right in answers.items():
        assert_right(right, fits[name])


def test_the_posterior_of_bursts():
    assert_right(answer("bursts"), jobs.bursts().fit(jobs.bursts_data()))


@pytest.mark.slow
def test_the_posterior_of_hog1():
    assert_right(answer("hog1"), jobs.hog1().fit(jobs.hog1_data()))
