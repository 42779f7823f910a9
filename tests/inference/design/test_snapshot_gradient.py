"""Gradients of snapshots from the banded solver and the generating function, against dense solves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cmeframework as cme
from tests.dense import DenseChain

SLOW = pytest.mark.slow


def assert_gradient(network, noise, frame, values, reference, stationary, by_differences=()):
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary" if stationary else None)
    priors = cme.ParameterSpace(dict.fromkeys(values.index, stats.lognorm(1)))
    gradient = cme.PosteriorEstimator(integrator, priors, noise).gradient(cme.Snapshots(frame), values)
    assert gradient.attrs["by_differences"] == by_differences
    for name, shift in zip(values.index, np.diag(values), strict=True):
        right = (reference(values + 1e-4 * shift) - reference(values - 1e-4 * shift)) / 2e-4
        if name not in by_differences:
            assert gradient[name] * values[name] == pytest.approx(right, rel=1e-5, abs=1e-5), name


def scattered(seed, **medians):
    return pd.Series(medians) * np.random.default_rng(seed).lognormal(0, 0.2, len(medians))


def gene(off_rate, values):
    reactions = [
        cme.Reaction("0 -> G", propensity="kon * (1 - G)"),
        cme.Reaction("G -> 0", propensity=f"G * ({off_rate})"),
        cme.Reaction("0 -> M", propensity="kr * G + leak"),
        cme.Reaction("M -> 0", rate="g"),
    ]
    return cme.ReactionNetwork({"G": 0, "M": 1}, values.to_dict(), reactions)


GENE_STATES = DenseChain((2, 30), []).states
GENE_PARTS = [
    DenseChain((2, 30), [reaction]).generator(0)
    for reaction in [
        ((1, 0), lambda x, t: 1 - x[0]),
        ((-1, 0), lambda x, t: x[0]),
        ((0, 1), lambda x, t: x[0]),
        ((0, 1), lambda x, t: 1),
        ((0, -1), lambda x, t: x[1]),
    ]
]


def gene_log_likelihood(v, off_rate, kinks, frame, stationary):
    def generator(t):
        return np.tensordot([v["kon"], off_rate(v, t), v["kr"], v["leak"], v["g"]], GENE_PARTS, 1)

    v, law = v.to_dict(), 1.0 * (GENE_STATES == [0, 1]).all(axis=1)
    law = expm(200 * generator(0)) @ law if stationary else law
    stops, total = np.unique([0, *frame["time"], *kinks(v)]), 0.0
    for start, end in zip([0, *stops], stops, strict=False):
        if end > start:
            law = solve_ivp(
                lambda t, p: generator(t) @ p, (start, end), law, "DOP853", rtol=1e-11, atol=1e-14
            )
            law = law.y[:, -1]
        counts = frame.loc[frame["time"] == end, "M"].to_numpy()[:, None]
        total += np.log(stats.binom.pmf(counts, GENE_STATES[:, 1], v.get("p", 1)) @ law).sum()
    return total


CELLS = pd.DataFrame({"time": [0.4, 0.4, 1.5, 1.5, 1.5, 3, 3], "M": [1, 0, 2, 4, 4, 0, 6]})
INPUTS = {  # the formula, its parameters, its values, and its kinks
    "pulse": (
        "koff * (1 + a * time * exp(-time))",
        {"a": 3, "p": 0.5},
        lambda v, t: v["koff"] * (1 + v["a"] * t * np.exp(-t)),
        lambda v: [],
    ),
    "delayed and clipped": (
        "max(0, koff * (1 - a * piecewise((time - t0)^3, time > t0, 0)))",
        {"a": 3, "t0": 1},
        lambda v, t: max(0, v["koff"] * (1 - v["a"] * max(t - v["t0"], 0) ** 3)),
        lambda v: [v["t0"], v["t0"] + v["a"] ** (-1 / 3)],
    ),
    "capped": (
        "min(koff, a * time + 0.1)",
        {"a": 2},
        lambda v, t: min(v["koff"], v["a"] * t + 0.1),
        lambda v: [(v["koff"] - 0.1) / v["a"]],
    ),
    "step": (
        "piecewise(a, time > t0, koff)",
        {"a": 0.3, "t0": 1},
        lambda v, t: v["a"] if t > v["t0"] else v["koff"],
        lambda v: [v["t0"]],
    ),
}


@pytest.mark.parametrize(
    ("kind", "stationary", "seed"),
    [("pulse", False, 0), ("delayed and clipped", True, 1)]
    + [pytest.param(kind, seed % 2, seed, marks=SLOW) for kind in INPUTS for seed in range(2, 6)],
)
def test_a_gene_with_an_input(kind, stationary, seed):
    text, own, off_rate, kinks = INPUTS[kind]
    values = scattered(seed, kon=1, koff=2, kr=5, leak=0.3, g=1, **own)
    noise = cme.BinomialObservation({"M": "p"}) if "p" in own else cme.ExactObservation(["M"])
    assert_gradient(
        gene(text, values),
        noise,
        CELLS,
        values,
        lambda v: gene_log_likelihood(v, off_rate, kinks, CELLS, stationary),
        stationary,
        ("t0",) if kind == "step" else (),
    )


def test_a_gene_at_rest_whose_count_is_far_from_0():
    """Poisson counts with the mean k / g, of which the first state has a probability of 1e-130."""
    reactions = [cme.Reaction("0 -> M", rate="k"), cme.Reaction("M -> 0", rate="g")]
    values, frame = pd.Series({"k": 600, "g": 2.0}), pd.DataFrame({"time": 0, "M": [250, 310, 390]})
    assert_gradient(
        cme.ReactionNetwork({"M": 0}, values.to_dict(), reactions),
        cme.ExactObservation(["M"]),
        frame,
        values,
        lambda v: stats.poisson.logpmf(frame["M"], v["k"] / v["g"]).sum(),
        stationary=True,
    )


def burst_log_likelihood(v, law, frame, stationary, size=26):
    counts = np.arange(size)
    gains = counts[:, None] - counts
    sizes = (
        stats.nbinom.pmf(gains, 1, 1 / (1 + v["b"]))
        if law == "geometric"
        else stats.poisson.pmf(gains, v["b"])
    )
    one, down, up = np.eye(size), np.diag(counts[1:], 1), np.eye(size, k=-1)
    jumps = np.kron(v["k"] * sizes, one) + v["beta"] * np.kron(down, up) + v["gamma"] * np.kron(one, down)
    jumps += v["leak"] * np.kron(one, up)
    generator, total = jumps - np.diag(jumps.sum(axis=0)), 0.0
    if stationary:
        joint = np.linalg.solve(np.vstack([np.ones(size**2), generator[1:]]), np.eye(size**2)[0])
    else:
        joint = expm(frame["time"][0] * generator)[:, 2 * size]
    for u, s in frame[["U", "S"]].to_numpy():
        total += np.log((counts == u) @ joint.reshape(size, size) @ stats.binom.pmf(s, counts, v.get("p", 1)))
    return total


@pytest.mark.parametrize(
    ("law", "stationary", "is_noisy", "seed"),
    [("geometric", True, True, 0)]
    + [
        pytest.param(law, seed % 2, seed > 2, seed, marks=SLOW)
        for law in ("geometric", "poisson")
        for seed in range(1, 5)
    ],
)
def test_bursts(law, stationary, is_noisy, seed):
    values = scattered(seed, k=1, b=0.6, beta=1, gamma=1.5, leak=0.3, **{"p": 0.5} if is_noisy else {})
    reactions = [
        cme.Reaction("0 -> U", rate="k", burst=cme.Burst("U", mean="b", law=law)),
        cme.Reaction("U -> S", rate="beta"),
        cme.Reaction("0 -> S", rate="leak"),
        cme.Reaction("S -> 0", rate="gamma"),
    ]
    frame = pd.DataFrame({"time": 1.3, "U": [0, 1, 3, 0], "S": [1, 0, 2, 3]})
    assert_gradient(
        cme.ReactionNetwork({"U": 2, "S": 0}, values.to_dict(), reactions),
        cme.BinomialObservation({"U": 1, "S": "p"}) if is_noisy else cme.ExactObservation(["U", "S"]),
        frame,
        values,
        lambda v: burst_log_likelihood(v, law, frame, stationary),
        stationary,
    )
