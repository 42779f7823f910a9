"""The methods that need only a log-likelihood, on posteriors of known shape."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from cmeframework import DataError, SolverError
from cmeframework.inference.methods.ascent import climb
from cmeframework.inference.methods.choice import first_good_fit, ranked
from cmeframework.inference.methods.cross import fit_cross
from cmeframework.inference.methods.mcmc import fit_mcmc
from cmeframework.inference.methods.mixing import effective_size, normal_ranks, r_hat
from tests.posteriors import CASES, GAMMAS, Case, bell, line

QUICK_CHAINS = ("one parameter", "two modes", "cut by a bound", "six correlated")


def true_error(case, fit):
    mean, covariance = fit.density.moments
    return case.answer().error_of(mean, np.sqrt(covariance.diagonal()), fit.log_evidence)


def counting(problem):
    sizes = []

    def log_likelihood(points):
        sizes.append(len(points))
        return problem.log_likelihood(points)

    return replace(problem, log_likelihood=log_likelihood), sizes


@pytest.mark.parametrize("name", CASES)
def test_cross_is_accurate_and_knows_it(name):
    fit = fit_cross(CASES[name].problem(), np.random.default_rng(0))
    assert true_error(CASES[name], fit).excess <= fit.error.excess <= 1


@pytest.mark.parametrize(
    "name", [name if name in QUICK_CHAINS else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_mcmc_is_accurate(name):
    fit = fit_mcmc(CASES[name].problem(), np.random.default_rng(0))
    assert true_error(CASES[name], fit).excess <= 1
    assert not fit.doubts


def test_cross_needs_few_likelihoods_in_few_batches():
    problem, sizes = counting(CASES["five parameters"].problem())
    fit_cross(problem, np.random.default_rng(0))
    assert sum(sizes) < 600
    assert len(sizes) < 20


def rough(points):
    return bell(points, 2, 0.3).sum(axis=1) + np.sin(500 * points).sum(axis=1)


def test_cross_refuses_what_it_cannot_interpolate_and_auto_moves_on():
    problem = replace(CASES["two modes"].problem(), log_likelihood=rough)
    with pytest.raises(SolverError, match="method='mcmc'"):
        fit_cross(problem, np.random.default_rng(0), max_evaluations=200)
    method, fit = first_good_fit(["cross", "mcmc"], problem, 0, {"max_evaluations": 600})
    assert method == "mcmc"
    assert "cross" in fit.stats["abandoned"]


def test_auto_prefers_joint_only_for_time_courses_on_tensor_trains():
    problem, every = CASES["flat"].problem(), ("joint", "cross", "mcmc")
    assert ranked(every, replace(problem, courses=[]), "tt") == ["joint", "cross", "mcmc"]
    assert ranked(every, replace(problem, courses=[]), "sparse") == ["cross", "mcmc"]
    assert ranked(every, problem, "tt") == ["cross", "mcmc"]
    assert ranked(["joint"], problem, "sparse") == ["joint"]


def test_short_chains_say_that_they_have_not_mixed():
    fit = fit_mcmc(CASES["funnel"].problem(), np.random.default_rng(0), chains=8, max_evaluations=300)
    assert "have not mixed" in fit.doubts[0]
    assert fit.error.excess > 1


def test_points_that_the_solver_cannot_afford_are_avoided():
    case = CASES["a thousand times narrower"]

    def log_likelihood(points):
        return np.where(points.max(axis=1) > 6, np.nan, case.log_likelihood(*points.T))

    fit = fit_cross(replace(case.problem(), log_likelihood=log_likelihood), np.random.default_rng(0))
    assert true_error(case, fit).excess <= 1


def test_a_start_at_which_the_data_are_impossible_is_left():
    case = Case(
        GAMMAS,
        lambda a, b: np.where(a > 3, bell(a, 5, 0.2) + bell(b, 2, 0.2), -np.inf),
        [line(3.5, 6.5, 100), line(0.5, 3.5, 100)],
    )
    assert true_error(case, fit_cross(case.problem(), np.random.default_rng(0))).excess <= 1
    nowhere = replace(case.problem(), log_likelihood=lambda points: np.full(len(points), -np.inf))
    with pytest.raises(DataError, match="impossible"):
        fit_cross(nowhere, np.random.default_rng(0))


def test_climb_follows_a_curved_valley():
    top = climb(
        lambda w: -100 * (w[:, 1] - w[:, 0] ** 2) ** 2 - (1 - w[:, 0]) ** 2, np.array([-1.2, 1]), 1e-8
    )
    np.testing.assert_allclose(top.point, 1, atol=0.05)
    assert top.height > -1e-3


def test_diagnostics_match_theory_and_arviz():
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(0).standard_normal((4, 5000, 1))
    draws = signal.lfilter([1], [1, -0.8], noise, axis=1)
    assert effective_size(draws)[0] == pytest.approx(20_000 * 0.2 / 1.8, rel=0.15)
    assert effective_size(normal_ranks(draws))[0] == pytest.approx(arviz.ess(draws[..., 0]), rel=0.02)
    draws[0] += 1
    assert r_hat(draws)[0] == pytest.approx(arviz.rhat(draws[..., 0]), abs=1e-4)
