"""Thin, bent posteriors of Poisson cells, against draws that have the exact law of the mean."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cmeframework as cme

pytestmark = pytest.mark.filterwarnings("ignore:The posterior of .* leans on")

COUNTS = stats.poisson(60).ppf((np.arange(2000) + 0.5) / 2000)
CELLS = cme.Snapshots(pd.DataFrame({"time": 0.0, "M": COUNTS}))


def estimator(birth, priors):
    reactions = [cme.Reaction("0 -> M", rate=birth), cme.Reaction("M -> 0", rate=1)]
    network = cme.ReactionNetwork({"M": 0}, dict.fromkeys(priors, 2.0), reactions)
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary")
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), cme.ExactObservation("M"))


def exact(priors, factor):
    """Weighted draws and the log evidence, where the cells' mean is k × factor(the other parameters)."""
    rng, size, total = np.random.default_rng(0), 400_000, COUNTS.sum()
    draws = pd.DataFrame({name: prior.rvs(size, random_state=rng) for name, prior in priors.items()})
    draws["k"] = rng.gamma(total, 1 / len(COUNTS), size) / factor(draws)
    weights = priors["k"].pdf(draws["k"]) * draws["k"]
    constant = special.gammaln(total) - total * np.log(len(COUNTS)) - special.gammaln(COUNTS + 1).sum()
    return draws, weights / weights.sum(), np.log(weights.mean()) + constant


def assert_right(posterior, draws, weights, log_evidence):
    own = posterior.sample(20_000, 0)
    for values, mean, std in (
        (draws, posterior.mean(), posterior.std()),
        (np.log(draws), np.log(own).mean(), np.log(own).std()),
    ):
        centre = weights @ values
        spread = np.sqrt(weights @ (values - centre) ** 2)
        assert ((mean - centre).abs() / spread).max() < 0.03
        assert (std / spread - 1).abs().max() < 0.025
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=0.02)


WIDE = stats.loguniform(0.01, 100)
SHEETS = {
    "k * a / (a + 1)": ({"a": WIDE, "k": stats.loguniform(1, 1000)}, lambda x: x.a / (x.a + 1)),
    "k * a / (a + b)": ({"k": stats.lognorm(1, scale=50), "a": WIDE, "b": WIDE}, lambda x: x.a / (x.a + x.b)),
    "k * (0.2 + (a - 3)^2)": (
        {"a": stats.uniform(0.5, 6), "k": stats.loguniform(20, 100)},
        lambda x: 0.2 + (x.a - 3) ** 2,
    ),
}


@pytest.mark.parametrize("birth", SHEETS)
def test_a_bent_sheet_that_ends_at_the_bounds(birth):
    posterior = estimator(birth, SHEETS[birth][0]).fit(CELLS)
    assert "slices" in posterior.stats and posterior.stats["likelihoods"] < 30_000
    assert_right(posterior, *exact(*SHEETS[birth]))


def test_the_density_and_its_file(tmp_path):
    priors, factor = SHEETS[birth := "k * a / (a + 1)"]
    estimator(birth, priors).fit(CELLS).save(tmp_path / "sheet.cme")
    posterior, (draws, weights, log_evidence) = cme.load(tmp_path / "sheet.cme"), exact(priors, factor)
    points = draws[weights > 0].iloc[:200]
    heights = stats.poisson.logpmf(COUNTS, (points.k * factor(points)).to_numpy()[:, None]).sum(axis=1)
    found = posterior._density.log_values(points.to_numpy()) - posterior.space.log_prior(points)
    assert np.quantile(np.abs(found - heights + log_evidence), 0.9) < 0.05
    marginal = posterior.marginal("a", grid=np.array([0.3, 1, 10]))  # the prior's shape, where k is in bounds
    assert (marginal * marginal.index).tolist() == pytest.approx(
        [1 / np.log(100 * (1000 / 60 - 1))] * 3, rel=0.1
    )


def test_a_posterior_beyond_the_priors_tail_is_left_to_the_search():
    priors = {"a": stats.lognorm(0.1), "k": stats.lognorm(0.3, scale=5)}
    posterior = estimator("k * a", priors).fit(CELLS)
    assert np.log(posterior.mean()["a"]) == pytest.approx(0.1 * np.log(12) + 0.0045, abs=0.004)
