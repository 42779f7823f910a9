"""Gradients of random small models, against differences of the dense solver."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from tests.dense import DenseChain

MOST = 6  # molecules of M
REACTIONS = [
    cme.Reaction("0 -> G", propensity="kon * (1 + pulse * time * exp(-time)) * (1 - G)"),
    cme.Reaction("G -> 0", propensity="G * (koff + M^n / (K^n + M^n))"),
    cme.Reaction("0 -> M", propensity=f"kr * G * ({MOST} - M)"),
    cme.Reaction("M -> 0", propensity="g * M * sqrt(koff)"),
]


def dense_chain(v):
    reactions = [
        ((1, 0), lambda x, t: v["kon"] * (1 + v.get("pulse", 0) * t * np.exp(-t)) * (1 - x[0])),
        ((-1, 0), lambda x, t: x[0] * (v["koff"] + x[1] ** v["n"] / (v["K"] ** v["n"] + x[1] ** v["n"]))),
        ((0, 1), lambda x, t: v["kr"] * x[0] * (MOST - x[1])),
        ((0, -1), lambda x, t: v["g"] * x[1] * np.sqrt(v["koff"])),
    ]
    return DenseChain((2, MOST + 1), reactions, varying="pulse" in v)


def dense_log_likelihood(values, frame, stationary, snapshots):
    chain = dense_chain(values)
    law = chain.stationary() if stationary else chain.point((0, 1))
    weights = [stats.norm.pdf(y, chain.states[:, 1], values["sigma"]) for y in frame["M"]]
    if not snapshots:
        return chain.smooth(law, dict(zip(frame["time"], weights, strict=True))).log_likelihood
    total = 0.0
    for start, end, weight in zip([0, *frame["time"]], frame["time"], weights, strict=False):
        law = chain.transition(start, end) @ law
        total += np.log(law @ weight)
    return total


def random_problem(seed, varying, stationary):
    rng = np.random.default_rng(seed)
    names = ["kon", "koff", "n", "K", "kr", "g", "sigma", *["pulse"] * varying]
    values = pd.Series(rng.lognormal(0, 0.5, len(names)), names)
    steady = cme.Reaction("0 -> G", propensity="kon * (1 - G)")
    network = cme.ReactionNetwork(
        {"G": 0, "M": 1}, dict.fromkeys(names, 1.0), [REACTIONS[0] if varying else steady, *REACTIONS[1:]]
    )
    estimator = cme.PosteriorEstimator(
        cme.TimeIntegrator(cme.StateSpace(network), initial="stationary" if stationary else None),
        cme.ParameterSpace(dict.fromkeys(names, stats.lognorm(1))),
        cme.GaussianObservation({"M": "sigma"}),
    )
    times = np.cumsum([0, *rng.uniform(0.2, 1, 3)])
    return estimator, pd.DataFrame({"time": times, "M": rng.uniform(0, 5, 4)}), values, rng


@pytest.mark.parametrize("snapshots", [False, True])
@pytest.mark.parametrize(
    ("seed", "varying", "stationary"),
    [(0, False, False), (1, False, True), (2, True, True), (3, False, True)]
    + [pytest.param(seed, True, seed % 2, marks=pytest.mark.slow) for seed in range(4, 8)],
)
def test_gradients_agree_with_differences_of_the_dense_solver(seed, varying, stationary, snapshots):
    estimator, frame, values, rng = random_problem(seed, varying, stationary)
    gradient = estimator.gradient(cme.Snapshots(frame) if snapshots else frame, values)
    assert gradient.name == "gradient" and gradient.attrs["by_differences"] == ()
    directions = rng.choice([-1, 1], (1, len(values))) if varying else np.eye(len(values))
    for direction in directions * values.to_numpy():
        ahead, behind = (
            dense_log_likelihood(values + step * direction, frame, stationary, snapshots)
            for step in (1e-4, -1e-4)
        )
        assert gradient @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-5, abs=1e-5)


def births(engine="auto", tol=1e-6, **priors):
    reactions = [cme.Reaction("0 -> X", propensity="k + leak")]
    network = cme.ReactionNetwork({"X": 0}, {"k": 3, "leak": 0, "p": 1}, reactions)
    integrator = cme.TimeIntegrator(cme.StateSpace(network), engine, tol)
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), cme.BinomialObservation({"X": "p"}))


COUNTS = pd.DataFrame({"time": [2.0], "X": [9]})  # Poisson with mean 2 p (k + leak)


def test_a_rate_of_0_gets_one_sided_differences_and_says_so():
    gradient = births(k=stats.expon(), leak=stats.expon()).gradient(COUNTS)
    np.testing.assert_allclose(gradient, [1, 1], rtol=1e-4)
    assert gradient.attrs["by_differences"] == ("leak",)
    assert gradient.name == "gradient, by differences in leak"


def test_a_probability_of_1_gets_one_sided_differences():
    np.testing.assert_allclose(births(k=stats.expon(), p=stats.uniform()).gradient(COUNTS), [1, 3], rtol=1e-4)


def test_an_engine_without_a_backward_pass_gets_differences():
    gradient = births("tt", k=stats.expon()).gradient(COUNTS, [2.0])
    assert gradient.name == "gradient, by differences"
    assert gradient["k"] == pytest.approx(9 / 2 - 2, rel=1e-3)


def test_where_there_is_no_gradient_the_cause_is_named():
    estimator = births(k=stats.expon())
    with pytest.raises(cme.DataError, match="impossible"):
        estimator.gradient(pd.DataFrame({"time": [1, 2], "X": [3, 1]}))
    with pytest.raises(cme.ModelError, match="one finite number"):
        estimator.gradient(COUNTS, {"k": [1, 2]})
