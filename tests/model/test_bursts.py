"""Bursts on every engine and in the simulator, against closed forms and explicit reactions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import cmeframework as cme


def bursty(b=4.0, law="geometric", k=2.0, rate="k", **options):
    reactions = [
        cme.Reaction("0 -> U", rate=rate, burst=cme.Burst("U", mean="b", law=law), name="burst"),
        cme.Reaction("U -> 0", rate=1),
    ]
    return cme.ReactionNetwork({"U": 0}, {"k": k, "b": b}, reactions, **options)


def integrator(network, sizes=None, boundary="absorbing", **options):
    return cme.TimeIntegrator(cme.StateSpace(network, sizes, boundary=boundary), **options)


def exact_law(b, time, size, law="geometric", k=2.0):
    """From the generating function, with Gauss-Legendre quadrature over the age of a Poisson burst."""
    z = np.exp(-2j * np.pi * np.arange(size) / size) - 1
    if law == "geometric":
        logs = k * (np.log(1 - b * z * np.exp(-time)) - np.log(1 - b * z))
    else:
        nodes, weights = np.polynomial.legendre.leggauss(300)
        survival = np.exp(-time) + (1 - np.exp(-time)) * (nodes + 1) / 2
        logs = k * (1 - np.exp(-time)) / 2 * (np.expm1(b * np.outer(z, survival)) / survival) @ weights
    return np.fft.ifft(np.exp(logs)).real


def distance(found, exact):
    return np.abs(np.pad(found, (0, len(exact) - len(found))) - exact).sum()


@pytest.mark.parametrize(
    ("engine", "law", "b"),
    [
        ("sparse", "geometric", 0.01),
        ("sparse", "geometric", 20),
        ("sparse", "geometric", 1000),
        ("sparse", "poisson", 60),
        ("tt", "geometric", 4),
        ("tt", "poisson", 4),
    ],
)
def test_a_solve_is_within_its_error(engine, law, b):
    found = integrator(bursty(b, law), engine=engine).solve([1.5]).at(1.5)
    error = distance(found.marginal("U"), exact_law(b, 1.5, 2**16 if b > 100 else 2048, law))
    assert error < (1e-6 if engine == "sparse" else 1e-5)
    assert error <= (1.1 if engine == "sparse" else 10) * found.error.total + 1e-11


@pytest.mark.parametrize(
    ("engine", "law", "b"),
    [
        ("sparse", "geometric", 4),
        pytest.param("sparse", "geometric", 1000, marks=pytest.mark.slow),
        ("sparse", "poisson", 9),
        ("tt", "geometric", 4),
    ],
)
def test_stationary_laws(engine, law, b):
    found = integrator(bursty(b, law), engine=engine).stationary()
    assert distance(found.marginal("U"), exact_law(b, 50, 2**17 if b > 100 else 2048, law)) < 1e-5


def boxed_generator(size, reflecting, event=False):
    """Bursts with feedback that use up a molecule. With `event`, counts above 9 are halved."""
    matrix = np.zeros((size, size))
    for u in range(size):
        jumps = [(u - 1, 0.7 * u), (u + 1, 0.3)]
        jumps += [(u - 1 + n, (u > 0) * 3 / (1 + u) * stats.geom.pmf(n + 1, 1 / 4)) for n in range(200)]
        for target, rate in jumps:
            target = target % 7 if event and target > 9 else target
            if rate and target < size:
                matrix[target, u] += rate
            matrix[u, u] -= rate * (target < size or not reflecting)
    return matrix


@pytest.mark.parametrize("engine", ["sparse", "tt"])
@pytest.mark.parametrize(
    ("boundary", "event"), [("absorbing", False), ("reflecting", False), ("absorbing", True)]
)
def test_boxes_and_events(engine, boundary, event):
    reactions = [
        cme.Reaction("U -> 0", propensity="3 / (1 + U)", burst=cme.Burst("U", mean=3)),
        cme.Reaction("U -> 0", rate=0.7),
        cme.Reaction("0 -> U", rate=0.3),
    ]
    network = cme.ReactionNetwork(
        {"U": 2}, {}, reactions, events=[cme.Event("U > 9", {"U": "rem(U, 7)"})] * event
    )
    matrix = boxed_generator(12, boundary == "reflecting", event)
    exact = linalg.expm(2 * matrix)[:, 2]
    solver = integrator(network, {"U": 12}, boundary, engine=engine)
    found = (
        solver.solve(
            [2],
        ).at(2)
        if boundary == "reflecting" or event
        else None
    )
    if found is None:
        with pytest.warns(cme.CMEWarning):
            found = solver.solve([2]).at(2)
    assert found.pmf(np.arange(12)[:, None]) == pytest.approx(exact, abs=1e-5)
    assert found.lost_mass == pytest.approx(1 - exact.sum(), abs=1e-5)
    if not event:
        assert solver.generator()[0].toarray() == pytest.approx(matrix, abs=1e-12)


def test_rates_that_vary_and_a_mean_that_steps():
    network = bursty(rate="k * exp(-time)", events=[cme.Event("time >= 1", {"b": 10})])
    expected = 2 * np.exp(-2) * (4 + 10)
    assert integrator(network).solve([2]).mean()["U"].item() == pytest.approx(expected, rel=1e-4)
    assert cme.simulate(network, [2], paths=40_000, seed=1)["U"].mean() == pytest.approx(expected, rel=0.04)
    start = cme.Stationary({"b": 1})
    means = integrator(bursty(), initial=start).solve([0, 1]).mean()["U"]
    assert means.tolist() == pytest.approx([2, 8 - 6 / np.e], rel=1e-4)


@pytest.mark.parametrize(
    ("law", "b"), [("geometric", 0.5), ("geometric", 1000), ("poisson", 0.5), ("poisson", 60)]
)
def test_simulated_bursts_are_exact(law, b):
    counts = cme.simulate(bursty(b, law), [0.3], paths=20_000, seed=2)["U"]
    exact = exact_law(b, 0.3, 2**16 if b > 100 else 2048, law).cumsum()
    assert np.abs(np.bincount(counts, minlength=len(exact)).cumsum() / len(counts) - exact).max() < 0.012


def estimator(network, **options):
    priors = cme.ParameterSpace({"b": stats.loguniform(0.1, 1000)})
    return cme.PosteriorEstimator(integrator(network, **options), priors, cme.ExactObservation(["U"]))


def test_likelihoods_reach_an_outlier_at_any_mean():
    counts, means = [0, 3, 11, 400], np.array([0.5, 4.0, 30.0])
    cells = cme.Snapshots(pd.DataFrame({"time": 0.0, "U": counts}))
    found = estimator(bursty(), initial="stationary").log_likelihood(cells, {"b": means[1:]})
    assert found == pytest.approx(
        [stats.nbinom.logpmf(counts, 2, 1 / (1 + b)).sum() for b in means[1:]], abs=1e-4
    )
    course = pd.DataFrame({"time": [30.0, 60.0], "U": [3, 150]})
    found = estimator(bursty()).log_likelihood(course, {"b": means[:2]})
    assert found == pytest.approx(
        [stats.nbinom.logpmf([3, 150], 2, 1 / (1 + b)).sum() for b in means[:2]], abs=1e-4
    )


@pytest.mark.parametrize("b", [3, pytest.param(300, marks=pytest.mark.slow)])
def test_smoothing(b):
    data = pd.DataFrame({"time": [2.0], "U": [2 * b]})
    found = cme.Smoother(integrator(bursty(b)), cme.ExactObservation(["U"])).smooth(data, [1.0])
    law, counts = exact_law(b, 1.0, 2**15).clip(min=0), np.arange(20 * b + 60)
    survivors = stats.binom.pmf(np.arange(2 * b + 1), counts[:, None], np.exp(-1))
    weights = law[counts] * (survivors @ law[2 * b :: -1])
    assert found.mean()["U"].item() == pytest.approx(weights @ counts / weights.sum(), rel=1e-4)


def test_two_species_with_a_counter():
    reactions = [
        cme.Reaction("0 -> U", rate=1, burst=cme.Burst("U", mean=4), name="burst"),
        cme.Reaction("U -> S", rate=0.7),
        cme.Reaction("S -> 0", rate=1.1),
    ]
    network = cme.ReactionNetwork({"U": 0, "S": 0}, {}, reactions)
    means = integrator(network, initial="stationary").solve([0, 1]).mean()
    assert means.to_numpy() == pytest.approx(np.tile([4 / 0.7, 4 / 1.1], (2, 1)), rel=1e-4)
    counted = network.with_counters(bursts="burst").reduced_to(["U", "bursts"])
    assert integrator(counted).solve([1, 3]).mean()["bursts"].tolist() == pytest.approx([1, 2], rel=1e-4)


def test_bursts_are_stored_and_added_but_not_written_to_sbml():
    network = bursty(law="poisson")
    assert cme.ReactionNetwork.from_dict(json.loads(json.dumps(network.to_dict()))) == network != bursty()
    assert "poisson burst of U with mean b" in repr(network)
    with pytest.raises(cme.ModelError, match=r"no word for a burst.*'burst'"):
        network.to_sbml()
    plain = cme.ReactionNetwork(
        {"U": 0}, {"k": 2}, [cme.Reaction("0 -> U", rate="k", name="make"), cme.Reaction("U -> 0", rate=1)]
    )
    assert (
        cme.ReactionNetwork.from_sbml(plain.to_sbml()).with_burst("make", cme.Burst("U", "b"), b=4)
        == bursty()
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cme.Burst("U", mean=1, law="geometrical"), "geometric"),
        (lambda: bursty(b=-1), "not negative"),
        (lambda: bursty().with_burst("burst", cme.Burst("V", 1)), "unknown name 'V'"),
        (lambda: bursty().with_burst("burst", cme.Burst("U", "U")), "not on counts"),
        (lambda: bursty().with_burst("burst", cme.Burst("U", "time")), "smoothly on time"),
        (lambda: cme.Reaction("0 -> 3 U", rate=1, burst=cme.Burst("U", 1)), "fixed number"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(cme.ModelError, match=message):
        build()
