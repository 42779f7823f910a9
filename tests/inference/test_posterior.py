"""Every summary of a posterior, in each form of density, against closed forms."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.inference.methods.cross import fit_cross
from cmeframework.inference.methods.interface import ACCURACY, Fit
from cmeframework.inference.methods.mcmc import fit_mcmc
from cmeframework.inference.posterior.spline_density import SplineDensity
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.storage import read_archive, write_archive
from cmeframework.tt import TensorTrain
from tests import networks
from tests.posteriors import CASES, GAMMAS, Case, bell

# log a and log b are normal under the posterior, with this mean and covariance.
CENTRE, COVARIANCE = np.array([0.3, -1.0]), np.array([[0.04, 0.036], [0.036, 0.09]])
LOGS = stats.multivariate_normal(CENTRE, COVARIANCE)
LAWS = stats.lognorm(np.sqrt(COVARIANCE.diagonal()), scale=np.exp(CENTRE))
SKEWED = Case(
    {"a": stats.loguniform(1e-3, 1e3), "b": stats.loguniform(1e-3, 1e3)},
    lambda a, b: np.atleast_1d(LOGS.logpdf(np.log([a, b]).T)),
    None,
)


def exact_density(a, b):
    return LOGS.pdf(np.log(np.stack(np.broadcast_arrays(a, b), axis=-1))) / (a * b)


def fit_splines(problem, rng):
    bases = {"b": BSplineBasis(-3, 1, 48), "a": BSplineBasis(-1, 1.6, 40)}
    b, a = np.meshgrid(bases["b"].nodes, bases["a"].nodes, indexing="ij")
    coefficients = bases["b"].interpolate(bases["a"].interpolate(LOGS.pdf(np.dstack([a, b])), axis=1))
    return Fit(SplineDensity(problem.space, bases, TensorTrain.from_dense(coefficients, 1e-9)), 0.0, ACCURACY)


def posterior_of(case, method=fit_cross):
    fit = method(case.problem(), np.random.default_rng(0))
    fields = fit.log_evidence, fit.error, "cross", "sparse", fit.stats, (), networks.birth_death()
    return cme.Posterior(fit.density, *fields, settings={"data": ""}, seed=0)


@cache
def skewed(form):
    return posterior_of(SKEWED, {"spline": fit_splines, "warped": fit_cross, "chains": fit_mcmc}[form])


@pytest.fixture(params=["spline", "warped", "chains"])
def form(request):
    return request.param


@pytest.fixture
def tolerance(form):
    return 0.03 if form == "chains" else 0.003


def test_moments_and_mode(form, tolerance):
    posterior = skewed(form)
    np.testing.assert_allclose(posterior.mean(), LAWS.mean(), rtol=tolerance / 4)
    np.testing.assert_allclose(posterior.std(), LAWS.std(), rtol=tolerance)
    covariance = np.outer(LAWS.mean(), LAWS.mean()) * np.expm1(COVARIANCE)
    np.testing.assert_allclose(posterior.cov(), covariance, rtol=2 * tolerance)
    assert posterior.corr().loc["a", "b"] == pytest.approx(
        covariance[0, 1] / LAWS.std().prod(), abs=tolerance
    )
    np.testing.assert_allclose(posterior.mode(), np.exp(CENTRE - COVARIANCE.sum(axis=1)), rtol=0.005)


def test_quantiles_intervals_and_summary(form, tolerance):
    posterior = skewed(form)
    np.testing.assert_allclose(posterior.quantile(0.3), LAWS.ppf(0.3), rtol=tolerance)
    np.testing.assert_allclose(posterior.interval(0.9).T, LAWS.interval(0.9), rtol=tolerance)
    summary = posterior.summary()
    assert list(summary.columns) == ["mean", "std", "mode", "median", "2.5%", "97.5%", "note"]
    np.testing.assert_allclose(summary["97.5%"], LAWS.ppf(0.975), rtol=tolerance)
    assert not summary["note"].any()


def test_marginals_and_density(form):
    posterior, tolerance = skewed(form), {"spline": 0.003, "warped": 0.03, "chains": 0.12}[form]
    single = posterior.marginal("b")
    exact = stats.lognorm(0.3, scale=np.exp(-1)).pdf(single.index)
    np.testing.assert_allclose(single, exact, atol=tolerance * exact.max())
    assert posterior.marginal("a", grid=[-1, 0, 2e3]).tolist() == [0, 0, 0]

    pair = posterior.marginal("b", "a", grid={"a": 30, "b": 20})
    exact = exact_density(pair.columns.to_numpy(), pair.index.to_numpy()[:, None])
    np.testing.assert_allclose(pair, exact, atol=tolerance * exact.max())

    a, b = np.array([1.2, 1.5]), np.array([0.3, 0.45])
    np.testing.assert_allclose(posterior.density({"a": a, "b": b}), exact_density(a, b), rtol=tolerance)
    assert posterior.density([-1, 0.3]) == 0


def test_samples_are_seeded_and_follow_the_law(form):
    draws = skewed(form).sample(2000, seed=3)
    pd.testing.assert_frame_equal(draws, skewed(form).sample(2000, seed=3))
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (np.log(draws) - CENTRE).to_numpy().T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.01


def test_representatives_average_better_than_random_draws():
    points = skewed("warped").representatives(48)
    np.testing.assert_allclose((points.mean() - LAWS.mean()) / LAWS.std(), 0, atol=0.05)
    np.testing.assert_allclose(points.std(ddof=0), LAWS.std(), rtol=0.08)


def test_marginal_of_two_narrow_modes():
    case = CASES["two modes"]
    edges = case.reference[0]
    grid = (edges[1:] + edges[:-1]) / 2
    exact = np.exp(case.log_likelihood(grid[:, None], grid)) @ GAMMAS["b"].pdf(grid) * GAMMAS["a"].pdf(grid)
    exact /= exact @ np.diff(edges)
    assert np.abs(posterior_of(case).marginal("a", grid=grid) - exact) @ np.diff(edges) < 0.04


@pytest.mark.parametrize(
    ("case", "flags"),
    [
        (CASES["five parameters"], {}),
        (CASES["piled at zero"], {}),
        (
            Case({"a": stats.gamma(2)}, lambda a: bell(a, 2, 0.1), None, {"a": (0, 2.1)}),
            {"a": "leans on the bound 2.1"},
        ),
        (CASES["ridge of a product"], {"a": "only in combination with b", "b": "only in combination with a"}),
        (Case(GAMMAS, lambda a, b: bell(a, 1, 0.1), None), {"b": "left at its prior"}),
        (Case(GAMMAS, lambda a, b: bell(a, 2, 0.1) + bell(a, b, 0.01), None), {}),
    ],
)
def test_flags(case, flags):
    assert posterior_of(case).flags == flags


def test_arviz_export(form):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        pytest.importorskip("arviz")
    exported = skewed(form).to_arviz(seed=0).posterior
    assert exported["a"].dims == ("chain", "draw")
    assert float(exported["b"].mean()) == pytest.approx(LAWS.mean()[1], rel=0.02)


def test_save_and_load(form, tmp_path):
    posterior = skewed(form)
    posterior.save(tmp_path / "fit.cme")
    loaded = cme.load(tmp_path / "fit.cme")
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    pd.testing.assert_frame_equal(loaded.sample(5, seed=1), posterior.sample(5, seed=1))
    assert (loaded.error, loaded.stats, loaded.seed) == (posterior.error, posterior.stats, posterior.seed)
    assert loaded.network.to_dict() == posterior.network.to_dict()


def test_a_file_of_version_one_still_loads():
    posterior = cme.Posterior.load(Path(__file__).with_name("posterior_version_1.cme"))
    np.testing.assert_allclose(posterior.mean(), LAWS.mean(), rtol=1e-3)
    np.testing.assert_allclose(posterior.std(), LAWS.std(), rtol=3e-3)


def test_damaged_files_get_a_clear_error(tmp_path):
    path = tmp_path / "fit.cme"
    skewed("warped").save(path)
    archive, content = read_archive(path), path.read_bytes()
    for size in (0, 40, len(content) // 2, len(content) - 3):
        path.write_bytes(content[:size])
        with pytest.raises(cme.DataError, match="truncated"):
            cme.Posterior.load(path)
    write_archive(path, "posterior", 1, archive.metadata, {})
    with pytest.raises(cme.DataError, match="not a complete posterior"):
        cme.Posterior.load(path)
    write_archive(path, "posterior", 4, archive.metadata, archive.arrays)
    with pytest.raises(cme.DataError, match="format version 4"):
        cme.Posterior.load(path)


def test_names_stay_text_in_notebooks():
    posterior = posterior_of(Case({"<b>k": stats.gamma(2)}, lambda k: bell(k, 1, 0.1), None))
    assert "&lt;b&gt;k" in posterior._repr_html_()
    assert "<b>k = 1" in repr(posterior)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.marginal("c"), "'c' has no prior"),
        (lambda p: p.marginal("a", "a"), "one name or two different"),
        (lambda p: p.marginal("a", grid=1.5), "number of points or an array"),
        (lambda p: p.interval(95), "between 0 and 1"),
        (lambda p: p.sample(0), "`size`"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(cme.ModelError, match=message):
        call(skewed("spline"))
