"""A stored file of each current format that no release has had yet. They must go on opening."""

import shutil
from pathlib import Path

import pytest

import cmeframework as cme
from tests.births import DATA, EXACT, estimator

SAMPLES = Path(__file__).parent / "samples"


def assert_right(posterior):
    assert posterior.mean()["k"] == pytest.approx(EXACT.mean(), abs=0.03 * EXACT.std())
    assert posterior.density([EXACT.mean()]) == pytest.approx(EXACT.pdf(EXACT.mean()), rel=0.02)


def test_a_posterior_of_version_2():
    assert_right(cme.load(SAMPLES / "posterior_version_2.cme"))


def test_fits_of_version_1():
    assert_right(cme.load(SAMPLES / "fits_version_1.cme")["births"])


def test_a_checkpoint_of_version_2(tmp_path):
    posterior = estimator().fit(DATA, checkpoint=shutil.copy(SAMPLES / "checkpoint_version_2.cme", tmp_path))
    assert_right(posterior)
    assert posterior.stats["from_checkpoint"]


def test_a_checkpoint_of_fit_each_of_version_1(tmp_path, monkeypatch):
    monkeypatch.delattr("cmeframework.inference.fitting.Fitting.fit")
    path = shutil.copy(SAMPLES / "each_version_1.sqlite", tmp_path)
    assert_right(estimator().fit_each({"births": DATA}, checkpoint=path)["births"])


def test_a_posterior_of_version_3_whose_prior_is_a_posterior():
    assert_right(cme.load(SAMPLES / "posterior_version_3.cme"))


def test_fits_of_version_2():
    assert_right(cme.load(SAMPLES / "fits_version_2.cme")["births"])


def test_a_problem_of_version_3():
    priors = cme.Problem(SAMPLES / "problem_version_3" / "problem.toml").priors
    assert priors.log_prior([2.5]) == pytest.approx(EXACT.logpdf(2.5), abs=0.02)


def test_a_posterior_in_slices():
    """Of 2,000 Poisson cells of mean k a / (a + 1) = 60, for which see `test_slices.py`."""
    draws = cme.load(SAMPLES / "fits_in_slices.cme")["sheet"].sample(2000, 0)
    means = draws["k"] * draws["a"] / (draws["a"] + 1)
    assert [means.mean(), means.std()] == pytest.approx([60, (60 / 2000) ** 0.5], abs=0.02)
