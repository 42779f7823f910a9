"""Snapshots of a gene and its transcripts, against closed forms and a stiff solver of scipy's."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import cmeframework as cme
from cmeframework.engines.snapshots.pointwise import PointwiseSnapshots
from cmeframework.engines.sparse.snapshots.projected import ProjectedSnapshots

COUNTS = np.array([0, 1, 4, 9, 22, 45])


@pytest.fixture(autouse=True)
def no_other_solver(monkeypatch):
    monkeypatch.setattr(ProjectedSnapshots, "serve", lambda *_: pytest.fail("the band should have served"))


def telegraph(activation="kon", **values):
    rates = {"Off -> On": activation, "On -> Off": "koff", "On -> On + M": "ksyn", "M -> 0": 1.0}
    reactions = [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]
    return cme.ReactionNetwork(
        {"Off": 1, "On": 0, "M": 0}, {"kon": 1, "koff": 2, "ksyn": 30, **values}, reactions
    )


def estimator(network, noise=None, initial="stationary"):
    priors = cme.ParameterSpace({name: stats.loguniform(1e-3, 1e4) for name in ("kon", "koff", "ksyn")})
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial=initial)
    return cme.PosteriorEstimator(integrator, priors, noise or cme.ExactObservation("M"))


def log_beta_poisson(counts, kon, koff, ksyn):
    levels, weights = special.roots_jacobi(600, koff - 1, kon - 1)
    logs = stats.poisson.logpmf(counts[:, None], ksyn * (levels + 1) / 2)
    return special.logsumexp(logs, b=weights / weights.sum(), axis=1)


def snapshots(times=(0.0,)):
    return cme.Snapshots(pd.DataFrame([(time, m) for time in times for m in COUNTS], columns=["time", "M"]))


POINTS = np.array([[1, 2, 30], [0.01, 0.02, 8], [50, 300, 2000], [3, 40, 0.5], [5, 1, 900]])


def test_stationary_laws_far_into_their_tails():
    expected = [log_beta_poisson(COUNTS, *point).sum() for point in POINTS]
    assert estimator(telegraph()).log_likelihood(snapshots(), POINTS) == pytest.approx(expected, abs=1e-4)


def test_cells_that_are_rarer_than_doubles_go():
    counts, points = np.array([0, 3, 400]), [[3, 40, 0.5], [5, 1, 9], [2, 2, 300]]
    data = cme.Snapshots(pd.DataFrame({"time": 0.0, "M": counts}))
    expected = [log_beta_poisson(counts, *point).sum() for point in points]
    assert estimator(telegraph()).log_likelihood(data, points) == pytest.approx(expected, abs=1e-4)


def test_a_capture_probability_for_each_cell():
    capture = np.linspace(0.1, 0.9, len(COUNTS))
    data = cme.Snapshots(snapshots().frame.assign(capture=capture))
    found = estimator(telegraph(), cme.BinomialObservation({"M": "capture"})).log_likelihood(data, [2, 3, 60])
    expected = sum(log_beta_poisson(COUNTS[[k]], 2, 3, 60 * p).item() for k, p in enumerate(capture))
    assert found == pytest.approx(expected, abs=1e-4)


def by_scipy(activation, koff, start, breaks):
    """The log-likelihood of the counts at the last break."""
    m = np.arange(110.0)
    transcripts = [
        np.diag(m[1:], 1) - np.diag(m) + k * (np.eye(110, k=-1) - np.diag(m < 109)) for k in (0, 30)
    ]

    def generator(kon):
        switches = np.kron([[-kon, koff], [kon, -koff]], np.eye(110))
        return switches + np.kron(np.diag([1, 0]), transcripts[0]) + np.kron(np.diag([0, 1]), transcripts[1])

    law = np.linalg.svd(generator(start))[2][-1] if start else np.eye(220)[0]
    for span in zip([0, *breaks], breaks, strict=False):
        inside = np.add(span, [1e-12, -1e-12])
        jacobian = lambda t, _, inside=inside: generator(activation(np.clip(t, *inside)))  # noqa: E731
        solved = integrate.solve_ivp(
            lambda t, p, f=jacobian: f(t, p) @ p,
            span,
            law / law.sum(),
            "BDF",
            jac=jacobian,
            rtol=1e-8,
            atol=1e-16,
        )
        law = solved.y[:, -1]
    return np.log(law.reshape(2, -1).sum(axis=0)[COUNTS]).sum()


def test_a_stiff_signal():
    network = telegraph("kon * (1 + 1e5 * time * exp(-4 * time))", koff=3e3)
    expected = by_scipy(lambda t: 1 + 1e5 * t * np.exp(-4 * t), 3e3, None, [1.0])
    assert estimator(network, initial=None).log_likelihood(snapshots([1.0]), {}) == pytest.approx(
        expected, abs=2e-4
    )


@pytest.mark.parametrize("begins", [0.3, 1.111])
def test_a_short_pulse_at_a_time_that_is_inferred(begins):
    network = telegraph("piecewise(400, and(time > begins, time < begins + 0.004), kon)", begins=0.5)
    expected = by_scipy(
        lambda t: 400 if begins < t < begins + 0.004 else 1, 2, 1, [begins, begins + 0.004, 2]
    )
    found = estimator(network).log_likelihood(snapshots([2.0]), {"begins": begins})
    assert found == pytest.approx(expected, abs=2e-4)


def test_a_stationary_start_under_another_rate():
    subject = estimator(telegraph(), initial=cme.Stationary({"kon": 0.2}))
    assert subject.log_likelihood(snapshots([0.7]), [5, 2, 30]) == pytest.approx(
        by_scipy(lambda t: 5, 2, 0.2, [0.7]), abs=2e-4
    )


def repressed(law):
    """Bursts, or single births, that their own product slows."""
    burst = law and cme.Burst("M", mean="ksyn", law=law)
    rate = "kon / (1 + M / 9)" if law == "poisson" else "kon / (1 + (M / koff)^2)"
    reactions = [cme.Reaction("0 -> M", propensity=rate, burst=burst), cme.Reaction("M -> 0", rate=1)]
    return cme.ReactionNetwork({"M": 0}, {"kon": 1, "koff": 1, "ksyn": 1}, reactions)


@pytest.mark.parametrize(("law", "time"), [(None, 0), ("geometric", 0), ("poisson", 0), ("geometric", 0.8)])
def test_feedback_with_an_inferred_threshold(law, time, monkeypatch):
    monkeypatch.setattr(PointwiseSnapshots, "serve", lambda *_: pytest.fail("the band should have served"))
    m, points, expected = np.arange(400), np.array([[30, 12, 2.5], [4, 40, 7]]), []
    for kon, koff, size in points:
        sizes = {None: stats.randint(1, 2), "geometric": stats.geom(1 / (1 + size), -1)}.get(
            law, stats.poisson(size)
        )
        births = kon / (1 + m / 9) if law == "poisson" else kon / (1 + (m / koff) ** 2)
        jumps = sizes.pmf(m[:, None] - m) * births + np.diag(m[1:], 1)
        generator = jumps - np.diag(jumps.sum(axis=0))
        expected.append(np.log(linalg.expm(generator * (time or 60))[COUNTS, 0]).sum())
    subject = estimator(repressed(law), initial=None if time else "stationary")
    likelihood = subject._fitting.likelihood(snapshots([time])).focused(lambda x: np.zeros(len(x)))
    found = [likelihood(point)[0] for point in points[np.argsort(expected)]]  # a fit asks like this
    assert found == pytest.approx(sorted(expected), abs=2e-4)
