"""Posteriors of many parameters, and searches by gradients, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln

import cmeframework as cme
from cmeframework.inference.likelihood.slopes import Slopes
from cmeframework.inference.methods.hmc import fit_hmc
from cmeframework.inference.methods.interface import PosteriorProblem


class Bent:
    """Normal laws in the logarithms, about the `centres`, whose narrowest axes bend along the widest.

    The likelihood cancels the prior, so the evidence is 1.
    """

    def __init__(self, size, bend, centres=(0.0,), shares=(1.0,)):
        self.axes = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size)))[0]
        self.widths, self.bend = np.geomspace(0.4, 0.02, size), bend
        self.centres, self.shares = np.outer(centres, np.eye(size)[0] - np.eye(size)[1]), np.array(shares)
        self.space = cme.ParameterSpace({f"p{k}": stats.lognorm(2) for k in range(size)})

    def __call__(self, points):
        return self.slopes(points, np.inf).values

    def slopes(self, points, level):
        logs = np.log(points)
        x = (logs - self.centres[:, None]) @ self.axes
        y = x.copy()
        y[..., -2:] -= self.bend * np.sin(2 * x[..., :2]) * x[..., 1:3]
        terms = stats.norm.logpdf(y, 0, self.widths).sum(axis=2) + np.log(self.shares)[:, None]
        total, slopes = np.logaddexp.reduce(terms), -y / self.widths**2
        slopes[..., :2] -= self.bend * 2 * np.cos(2 * x[..., :2]) * x[..., 1:3] * slopes[..., -2:]
        slopes[..., 1:3] -= self.bend * np.sin(2 * x[..., :2]) * slopes[..., -2:]
        slopes = (np.exp(terms - total)[..., None] * slopes).sum(axis=0) @ self.axes.T + logs / 4
        return Slopes(total - stats.norm.logpdf(logs, 0, 2).sum(axis=1), slopes / points, 0)

    def draws(self, size=200_000):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(size, len(self.widths))) * self.widths
        x[:, -2:] += self.bend * np.sin(2 * x[:, :2]) * x[:, 1:3]
        return np.exp(x @ self.axes.T + rng.choice(self.centres, size, p=self.shares))


def assert_within_reported_errors(target, seed, log_likelihood=None):
    problem = PosteriorProblem(target.space, log_likelihood or target, np.full(len(target.widths), 3.0))
    fit, draws = fit_hmc(problem, np.random.default_rng(seed), accuracy=0.1), target.draws()
    mean, covariance = fit.density.moments
    assert not fit.doubts and max(fit.error.mean, fit.error.log_evidence) <= 0.1
    np.testing.assert_allclose((mean - draws.mean(axis=0)) / draws.std(axis=0), 0, atol=fit.error.mean)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), draws.std(axis=0), rtol=fit.error.std)
    assert fit.log_evidence == pytest.approx(0, abs=fit.error.log_evidence)


def test_a_bent_ridge():
    assert_within_reported_errors(Bent(10, 0.3), seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "bend", "seed"), [(12, 0.5, 1), (30, 0.2, 2), (50, 0.1, 3)])
def test_more_parameters(size, bend, seed):
    assert_within_reported_errors(Bent(size, bend), seed)


@pytest.mark.slow
def test_two_peaks_that_are_mirror_images_get_their_shares():
    assert_within_reported_errors(Bent(10, 0.2, centres=(1.5, -1.5), shares=(0.3, 0.7)), seed=0)


@pytest.mark.slow
def test_a_likelihood_without_gradients_gets_differences():
    target = Bent(10, 0.2)
    assert_within_reported_errors(target, 0, target.__call__)


def test_chains_that_are_cut_short_say_so():
    target = Bent(12, 1.0)
    fit = fit_hmc(
        PosteriorProblem(target.space, target, np.ones(12)), np.random.default_rng(0), max_evaluations=1000
    )
    assert fit.error.excess_over(fit.aim) > 1 and "not mixed" in fit.doubts[0]


STEPS = 10
NAMES = [f"k{k}" for k in range(STEPS)]
LADDER = cme.ReactionNetwork(
    {f"S{k}": int(k == 0) for k in range(STEPS)},
    dict.fromkeys(NAMES, 20.0),
    [cme.Reaction(f"S{k} -> S{(k + 1) % STEPS}", rate=name) for k, name in enumerate(NAMES)],
)


def ring(priors=None, **options):
    """One molecule on a ring, at rest. It is in state k with a chance in proportion to 1 / rate k."""
    integrator = cme.TimeIntegrator(cme.StateSpace(LADDER), initial="stationary")
    priors = priors or cme.ParameterSpace(dict.fromkeys(NAMES, stats.invgamma(8, scale=8)))
    return cme.PosteriorEstimator(integrator, priors, cme.ExactObservation(list(LADDER.species)), **options)


def tally(counts):
    table = pd.DataFrame(np.eye(STEPS, dtype=int), columns=list(LADDER.species))
    return cme.Snapshots(table.assign(time=0.0, cells=counts), weights="cells")


COUNTS = np.array([12, 40, 25, 9, 60, 33, 18, 21, 50, 15])


def assert_is_that_of_the_ring(posterior, log_evidence, counts, allowed):
    """The chances have a Dirichlet law, and the sum of the waiting times keeps its Gamma prior."""
    rng, shapes = np.random.default_rng(0), 8 + counts
    draws = 1 / (rng.dirichlet(shapes, 200_000) * rng.gamma(8 * STEPS, 1 / 8, (200_000, 1)))
    right = gammaln(shapes).sum() - gammaln(shapes.sum()) - STEPS * gammaln(8) + gammaln(8 * STEPS)
    np.testing.assert_allclose((posterior.mean() - draws.mean(axis=0)) / draws.std(axis=0), 0, atol=allowed)
    np.testing.assert_allclose(posterior.std(), draws.std(axis=0), rtol=allowed)
    np.testing.assert_allclose(posterior.quantile(0.9), np.quantile(draws, 0.9, axis=0), rtol=allowed / 3)
    assert log_evidence == pytest.approx(right, abs=allowed)


@pytest.mark.slow
def test_ten_parameters_in_two_halves(tmp_path):
    first = ring(accuracy=0.05).fit(tally(COUNTS))
    assert first.method == "hmc" and not first.warnings
    assert_is_that_of_the_ring(first, first.log_evidence, COUNTS, 0.05)
    first.save(tmp_path / "first.cme")
    second = ring(cme.load(tmp_path / "first.cme"), accuracy=0.05).fit(tally(COUNTS + 5))
    assert_is_that_of_the_ring(second, first.log_evidence + second.log_evidence, 2 * COUNTS + 5, 0.1)


@pytest.mark.slow
def test_auto_chooses_it_and_neither_workers_nor_a_checkpoint_change_the_result(tmp_path):
    data, path = [tally(COUNTS), tally(COUNTS + 1)], tmp_path / "checkpoint.cme"
    estimator = ring(max_evaluations=12_000)
    with pytest.warns(cme.CMEWarning, match="may be inaccurate"):
        plain = estimator.fit(data)
        with ThreadPoolExecutor(2) as pool:
            spread = estimator.fit(data, executor=pool, checkpoint=path)
        resumed = estimator.fit(data, checkpoint=path)
    assert plain.method == "hmc" and resumed.stats["from_checkpoint"] == plain.stats["likelihoods"]
    assert plain.log_evidence == spread.log_evidence == resumed.log_evidence


def test_a_point_estimate_by_gradients():
    """With the first rate known, rate k is that times n₀ / n_k, with the errors of a ratio of counts."""
    priors = cme.ParameterSpace(dict.fromkeys(NAMES[1:], stats.loguniform(1e-2, 1e3)))
    best, right = ring(priors).maximum_likelihood(tally(COUNTS)), 20 * COUNTS[0] / COUNTS[1:]
    assert best.converged
    np.testing.assert_allclose(best.values, right, rtol=2e-3)
    np.testing.assert_allclose(
        best.standard_errors, right * np.sqrt(1 / COUNTS[0] + 1 / COUNTS[1:]), rtol=5e-3
    )


def test_bad_options_are_named():
    with pytest.raises(cme.ModelError, match="2 chains"):
        fit_hmc(None, None, chains=1)
    with pytest.raises(cme.ModelError, match="accuracy"):
        fit_hmc(None, None, accuracy=0)
