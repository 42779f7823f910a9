"""Whole studies: the reference problems, calibration, model comparison, and real snapshots."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import cmeframework as cme
from benchmarks import networks as reference_networks
from benchmarks.problems import PROBLEMS
from tests import networks
from tests.dense import DenseChain
from tests.posteriors import cut_log_prior, grid_answer, line
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error::cmeframework.CMEWarning")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("eyam", "auto"),
        ("gene", "cross"),
        slow("three_stage", "cross"),
        slow("seiqr", "cross"),
        slow("gene", "mcmc"),
        slow("three_stage", "mcmc"),
    ],
)
def test_reference_posteriors(name, method):
    errors = PROBLEMS[name].errors(PROBLEMS[name].solve(method=method))
    print(errors)
    assert all(error.ok for error in errors), errors


@pytest.mark.slow
def test_intervals_are_calibrated_with_inferred_noise():
    priors = cme.ParameterSpace(
        {
            "b": stats.gamma(6, scale=0.6),
            "d": stats.gamma(6, scale=0.1),
            "sigma": stats.lognorm(0.4, scale=0.8),
        }
    )
    network = cme.ReactionNetwork(
        {"X": 0}, dict.fromkeys(priors.names, 1.0), networks.birth_death().reactions
    )
    noise, size = cme.GaussianObservation({"X": "sigma"}), 200
    estimator = cme.PosteriorEstimator(networks.integrator(network, "auto"), priors, noise)
    covered = {0.5: 0, 0.9: 0}
    for seed, truth in enumerate(priors.sample(size, seed=0)):
        source = network.with_parameters(**dict(zip(priors.names, truth, strict=True)))
        posterior = estimator.fit(cme.simulate_data(source, noise, np.arange(1, 16) / 3, seed=seed))
        for level in covered:
            interval = posterior.interval(level)
            covered[level] += (interval["lower"] < truth) & (truth < interval["upper"])
    print(pd.DataFrame(covered) / size)
    for level, counts in covered.items():
        assert counts.between(*stats.binom(size, level).interval(0.997)).all(), (level, counts)


def switching_log_likelihood(counts, time):
    """Dense snapshots of a gene that starts off, switches off at 0.9, and whose mRNA decays at 1."""
    reactions = [
        ((1, 0), lambda x, t: 1 - x[0]),
        ((-1, 0), lambda x, t: x[0]),
        ((0, 1), lambda x, t: x[0]),
        ((0, -1), lambda x, t: x[1]),
    ]
    generators = [DenseChain((2, 32), [reaction]).generator() for reaction in reactions]

    def log_likelihood(on, make):
        rates = np.stack(np.broadcast_arrays(on, 0.9, make, 1.0), axis=-1)
        laws = expm(time * np.tensordot(rates, generators, 1))[..., 0]
        return np.log(laws.reshape(*on.shape, 2, 32).sum(axis=-2)[..., counts]).sum(axis=-1)

    return log_likelihood


@pytest.mark.parametrize("truth", ["switching", slow("constitutive")])
def test_bayes_factor_agrees_with_quadrature_and_finds_the_true_model(truth):
    models = {
        "switching": networks.telegraph(),
        "constitutive": cme.ReactionNetwork(
            {"M": 0}, {"make": 3.5}, [cme.Reaction("0 -> M", rate="make"), cme.Reaction("M -> 0", rate=1)]
        ),
    }
    priors = {
        "switching": {"on": stats.gamma(6, scale=0.15), "make": stats.gamma(8, scale=0.8)},
        "constitutive": {"make": stats.gamma(8, scale=0.8)},
    }
    noise = cme.ExactObservation(["M"])
    cells = cme.simulate_data(models[truth], noise, [4.0], cells=60, seed=1)
    counts = cells["M"].to_numpy(dtype=int)
    switching, constitutive = (
        cme.PosteriorEstimator(
            networks.integrator(model, "auto"), cme.ParameterSpace(priors[name]), noise
        ).fit(cme.Snapshots(cells))
        for name, model in models.items()
    )

    dense = switching_log_likelihood(counts, 4.0)
    first = grid_answer(
        lambda *x: cut_log_prior(priors["switching"], {}, x) + dense(*x),
        [line(0.1, 4.5, 44), line(2.5, 14, 36)],
    )
    second = grid_answer(
        lambda make: (
            cut_log_prior(priors["constitutive"], {}, [make])
            + stats.poisson.logpmf(counts, make[:, None] * (1 - np.exp(-4))).sum(axis=1)
        ),
        [line(1, 7)],
    )
    assert switching.log_bayes_factor(constitutive) == pytest.approx(
        first.log_evidence - second.log_evidence, abs=0.02
    )
    assert (switching.bayes_factor(constitutive) > 1) == (truth == "switching")


@pytest.mark.slow
def test_dusp1_agrees_with_the_reference_fit():
    cells = cme.Snapshots(pd.read_csv(shared_file("data", "dusp1_dex_100nM.csv")))
    network = reference_networks.dusp1()
    priors = cme.ParameterSpace(
        {name: stats.loguniform(x / 100, 100 * x) for name, x in network.parameters.items()}
    )
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary")
    estimator = cme.PosteriorEstimator(integrator, priors, cme.ExactObservation(["rna_nuclear"]))
    logs = np.log(estimator.fit(cells).sample(20_000, seed=0))
    # The reference errors come from the expected information. The posterior follows the observed one.
    np.testing.assert_allclose(logs.std(), [0.10, 0.15, 0.12, 0.10, 0.17, 0.05], rtol=0.25)
    observed = estimator.maximum_likelihood(cells)
    np.testing.assert_allclose(logs.std(), observed.standard_errors / observed.values, rtol=0.08)
    assert (np.abs(logs.mean() - np.log(list(network.parameters.values()))) < logs.std() / 2).all()
