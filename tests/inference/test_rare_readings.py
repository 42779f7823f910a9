"""A time course's likelihood is right however rare its readings are, and -inf only if they cannot be."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import cmeframework as cme


def network(species, rates, parameters=None, **options):
    reactions = [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]
    return cme.ReactionNetwork(species, parameters or {"b": 1.0}, reactions, **options)


def estimator(model, noise, engine="auto", **options):
    integrator = cme.TimeIntegrator(cme.StateSpace(model), engine, **options)
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace({"b": stats.loguniform(1e-3, 1e4)}), noise)


def immigration(b=1.0):
    return network({"X": 0}, {"0 -> X": "b", "X -> 0": 1.0}, {"b": b})


def log_step(before, after, b, duration):
    """Survivors are binomial, and newcomers Poisson."""
    kept, survival = np.arange(min(before, after) + 1), np.exp(-duration)
    terms = stats.binom.logpmf(kept, before, survival) + stats.poisson.logpmf(
        after - kept, b * (1 - survival)
    )
    return special.logsumexp(terms)


def log_course(counts, b, duration=1.0):
    return sum(
        log_step(before, after, b, duration) for before, after in zip([0, *counts], counts, strict=False)
    )


def course(counts):
    return pd.DataFrame({"time": 1.0 + np.arange(len(counts)), "X": counts})


EXACT = cme.ExactObservation("X")


@pytest.mark.parametrize(
    ("counts", "b"), [([3, 100, 4], 5.0), ([3, 400, 4], 5.0), ([130, 170], 0.2), ([3], 1500.0)]
)
def test_exact_counts_far_in_the_tail(counts, b):
    expected = log_course(counts, b)
    assert estimator(immigration(), EXACT).log_likelihood(course(counts), [b]) == pytest.approx(
        expected, abs=1e-4
    )
    smoother = cme.Smoother(cme.TimeIntegrator(cme.StateSpace(immigration(b))), EXACT)
    assert smoother.filter(course(counts)).log_likelihood == pytest.approx(expected, abs=1e-4)


def test_an_outlier_pulls_the_hidden_count_before_it_into_the_tail():
    x, readings, b = np.arange(700), [4.0, 600.0], 4.0
    first = stats.poisson.logpmf(x[:200], b * (1 - np.exp(-1))) + stats.norm.logpdf(readings[0], x[:200], 3)
    survivors = stats.binom.logpmf(x[:200], x[:200, None], np.exp(-1))
    onward = special.logsumexp(
        stats.poisson.logpmf(x - x[:200, None], b * (1 - np.exp(-1))) + stats.norm.logpdf(readings[1], x, 3),
        axis=1,
    )
    joint = first + special.logsumexp(survivors + onward, axis=1)
    noise = cme.GaussianObservation({"X": 3})
    assert estimator(immigration(), noise).log_likelihood(course(readings), [b]) == pytest.approx(
        special.logsumexp(joint), abs=1e-4
    )
    smoothed = cme.Smoother(cme.TimeIntegrator(cme.StateSpace(immigration(b))), noise).smooth(
        course(readings)
    )
    assert smoothed.mean()["X"].iloc[0] == pytest.approx(special.softmax(joint) @ x[:200], abs=1e-3)


@pytest.mark.parametrize("initial", ["stationary", {"X": stats.poisson(5)}])
@pytest.mark.parametrize("time", [0.0, 0.3])
def test_a_random_start_reaches_a_rare_reading(initial, time):
    data = pd.DataFrame({"time": [time], "X": [350]})
    value = estimator(immigration(), EXACT, initial=initial).log_likelihood(data, [5.0])
    assert value == pytest.approx(stats.poisson.logpmf(350, 5), abs=1e-4)


def test_a_rare_reading_under_a_varying_rate_and_an_event():
    model = network(
        {"X": 0}, {"0 -> X": "b * (1 + sin(time))"}, events=[cme.Event("time >= 1", {"X": "X + 7"})]
    )
    value = estimator(model, EXACT).log_likelihood(pd.DataFrame({"time": [2.0], "X": [307]}), [1.0])
    assert value == pytest.approx(stats.poisson.logpmf(300, 3 - np.cos(2)), abs=1e-3)


@pytest.mark.parametrize("engine", ["sparse", "tt"])
@pytest.mark.parametrize(
    ("species", "rates", "counts"),
    [
        ({"X": 0}, {"0 -> 2 X": "b", "2 X -> 0": 1.0}, [2, 3]),  # parity
        ({"X": 1}, {"X -> 2 X": "b", "X -> 0": 1.0}, [0, 3]),  # no return from extinction
        ({"X": 0}, {"0 -> X": "b"}, [4, 3]),  # it can only rise
        ({"X": 2, "Y": 3}, {"Y -> X": "b", "X -> Y": 1.0}, [3, 6]),  # a conserved sum
    ],
)
def test_what_cannot_happen_is_called_impossible(species, rates, counts, engine):
    subject = estimator(network(species, rates), EXACT, engine)
    assert subject.log_likelihood(course(counts), [1.0]) == -np.inf
    with pytest.raises(cme.DataError, match=r"cannot produce the reading in row 1"):
        cme.Smoother(subject.integrator, EXACT).filter(course(counts))


def test_a_point_that_is_too_dear_spoils_no_other():
    subject = estimator(immigration(), EXACT, max_memory=1e7)
    with pytest.warns(cme.CMEWarning, match="NaN at 1 of 3 points, such as b = 1e"):
        values = subject.log_likelihood(course([3, 5]), {"b": [4.0, 1e12, 6.0]})
    assert np.isnan(values[1])
    assert values[[0, 2]] == pytest.approx([log_course([3, 5], b) for b in (4.0, 6.0)], abs=1e-4)
    with pytest.raises(cme.SolverError):
        subject.log_likelihood(course([3, 5]), [1e12])


RATES = st.floats(-2.5, 2.3).map(lambda exponent: 10**exponent)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    counts=st.lists(st.integers(0, 60), min_size=1, max_size=4),
    stored=RATES,
    batches=st.lists(st.lists(RATES, min_size=1, max_size=4), min_size=1, max_size=3),
)
def test_a_value_depends_on_its_point_alone(counts, stored, batches):
    subject = estimator(immigration(stored), EXACT)
    for batch in batches:
        expected = [log_course(counts, b) for b in batch]
        assert subject.log_likelihood(course(counts), {"b": batch}) == pytest.approx(expected, abs=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(stored=RATES, batches=st.lists(st.lists(RATES, min_size=1, max_size=3), min_size=2, max_size=3))
def test_so_it_does_where_a_hidden_species_must_move_for_it(stored, batches):
    model = network({"H": 0, "X": 0}, {"H -> H + X": "b"}, {"b": stored})
    subject = estimator(model, EXACT, initial={"H": stats.poisson(3)})
    steps, hidden = np.array([9, 12, 7, 10]), np.arange(1, 600)
    for batch in batches:
        joint = stats.poisson.logpmf(steps[:, None, None], np.outer(batch, hidden)).sum(axis=0)
        expected = special.logsumexp(joint + stats.poisson.logpmf(hidden, 3), axis=1)
        assert subject.log_likelihood(course(steps.cumsum()), {"b": batch}) == pytest.approx(
            expected, abs=1e-4
        )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    cells=st.lists(st.integers(0, 250), min_size=1, max_size=4),
    stored=RATES,
    batches=st.lists(st.lists(RATES, min_size=1, max_size=4), min_size=1, max_size=3),
)
def test_and_for_snapshots(cells, stored, batches):
    subject = estimator(network({"X": 0}, {"0 -> X": "b", "X -> 0": 1.0}, {"b": stored}), EXACT)
    data = cme.Snapshots(pd.DataFrame({"time": 2.0, "X": cells}))
    for batch in batches:
        expected = [stats.poisson.logpmf(cells, -np.expm1(-2) * b).sum() for b in batch]
        assert subject.log_likelihood(data, {"b": batch}) == pytest.approx(expected, abs=1e-3)
