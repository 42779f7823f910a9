"""Fisher information and designs, against the closed forms of births and deaths."""

from itertools import combinations_with_replacement

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cmeframework as cme

K, G = 8.0, 0.7
WIDE = stats.loguniform(1e-3, 1e3)
EXACT = cme.ExactObservation(["X"])


def births(noise=EXACT, names=("k", "g"), initial=None, **values):
    reactions = [cme.Reaction("0 -> X", rate="k * dose"), cme.Reaction("X -> 0", rate="g")]
    network = cme.ReactionNetwork({"X": 0}, {"k": K, "g": G, "dose": 1, **values}, reactions)
    priors = cme.ParameterSpace({name: stats.uniform() if name == "p" else WIDE for name in names})
    return cme.PosteriorEstimator(cme.TimeIntegrator(cme.StateSpace(network), initial=initial), priors, noise)


def mean_and_slopes(time, k=K, g=G):
    """The count is Poisson with this mean. The slopes are in log k and log g."""
    mean = k / g * -np.expm1(-g * time)
    return mean, np.array([mean, k * time * np.exp(-g * time) - mean])


def of_one_cell(time, **values):
    mean, slopes = mean_and_slopes(time, **values)
    return np.outer(slopes, slopes) / mean


@pytest.mark.parametrize(("noise", "share"), [(EXACT, 1), (cme.BinomialObservation({"X": 0.3}), 0.3)])
def test_births_and_deaths_have_their_closed_form(noise, share):
    found = births(noise).fisher_information({0: 10, 0.5: 100, 4: 250})
    np.testing.assert_allclose(found, share * (100 * of_one_cell(0.5) + 250 * of_one_cell(4)), rtol=1e-5)
    assert list(found.index) == list(found.columns) == ["k", "g"]
    assert found.attrs["undetermined"] == ()
    assert not pd.DataFrame(found.attrs["standard_error"]).any(axis=None)


def test_an_unknown_detection_probability_is_confounded_with_the_birth_rate():
    estimator = births(cme.BinomialObservation({"X": "p"}), ("k", "g", "p"))
    with pytest.warns(cme.CMEWarning, match="cannot determine k / p"):
        found = estimator.fisher_information({1: 50, 3: 50}, {"p": 0.4})
    expected = 0.4 * 50 * (of_one_cell(1) + of_one_cell(3))
    np.testing.assert_allclose(found, expected[np.ix_([0, 1, 0], [0, 1, 0])], rtol=1e-5)
    with pytest.raises(cme.ModelError, match="'p' has a prior but no value"):
        estimator.fisher_information({1: 50})


def test_a_stationary_law_determines_only_a_ratio():
    with pytest.warns(cme.CMEWarning, match=r"cannot determine k \* g"):
        found = births(initial="stationary").fisher_information({0: 1, 2: 1})
    np.testing.assert_allclose(found, 2 * K / G * np.array([[1, -1], [-1, 1]]), rtol=1e-5)


class HeavyTails(cme.ObservationModel):
    species, columns = ("X",), ("light",)

    def log_likelihood(self, reading, counts, values):
        return stats.t.logpdf(reading["light"], 4, counts["X"], 2.0)

    def sample(self, counts, values, rng):
        return {"light": counts["X"] + 2 * rng.standard_t(4, counts["X"].shape)}


@pytest.mark.parametrize(
    ("noise", "density", "start"),
    [
        (cme.GaussianObservation({"X": 1.5}), lambda y, x: stats.norm.pdf(y, x, 1.5), -20),
        (cme.LogNormalObservation({"X": 0.3}), lambda y, x: stats.lognorm.pdf(y, 0.3, scale=x + 1), 0.1),
        (HeavyTails(), lambda y, x: stats.t.pdf(y, 4, x, 2.0), -200),
    ],
)
def test_continuous_noise_agrees_with_quadrature(noise, density, start):
    mean, x, y = mean_and_slopes(2)[0], np.arange(60), np.linspace(start, 200, 20_001)
    table, law = density(y[:, None], x), stats.poisson.pmf(x, mean)
    expected = integrate.simpson((table @ (law * (x - mean))) ** 2 / (table @ law + 1e-300), x=y)
    assert births(noise, ["k"]).fisher_information({2: 1}).iloc[0, 0] == pytest.approx(expected, rel=1e-4)


class TwoProbes(cme.ObservationModel):
    """Each molecule shows in one of two channels, or in neither."""

    species, columns = ("X",), ("red", "green")

    def log_likelihood(self, reading, counts, values):
        seen = reading["red"] + reading["green"]
        return stats.binom.logpmf(seen, counts["X"], 0.6) + stats.binom.logpmf(reading["red"], seen, 0.5)

    def sample(self, counts, values, rng):
        red = rng.binomial(seen := rng.binomial(counts["X"], 0.6), 0.5)
        return {"red": red, "green": seen - red}


def test_noise_without_a_grid_is_simulated_and_has_a_standard_error():
    found = births(TwoProbes(), ["k"]).fisher_information({2: 10})
    error = found.attrs["standard_error"]["k"]["k"]
    assert 0 < error < 0.03 * found.iloc[0, 0]
    assert abs(found.iloc[0, 0] - 6 * of_one_cell(2)[0, 0]) < 3 * error


def test_independent_species_add_their_information_and_empty_cells_give_none():
    reactions = [cme.Reaction("0 -> X", rate="k"), cme.Reaction("0 -> Y", rate="2 * k")]
    network = cme.ReactionNetwork({"X": 0, "Y": 0}, {"k": 3}, reactions)
    noise = cme.ExactObservation(["X"]) * cme.BinomialObservation({"Y": 0.25})
    estimator = cme.PosteriorEstimator(
        cme.TimeIntegrator(cme.StateSpace(network)), cme.ParameterSpace({"k": WIDE}), noise
    )
    cells = cme.Snapshots(pd.DataFrame({"time": 1, "X": [2, 3, None], "Y": [1, None, None]}))
    assert estimator.fisher_information(cells).iloc[0, 0] == pytest.approx(3 + 1.5 + 3, rel=1e-5)


def test_a_time_course_of_births_has_the_information_of_its_last_count():
    found = births(names=["k"], g=0).fisher_information([0.5, 1], trajectories=5, draws=60)
    error = found.attrs["standard_error"]["k"]["k"]
    assert abs(found.iloc[0, 0] - 5 * K) < 3 * error < 30


LOSSES = {
    "D": lambda covariance: np.linalg.slogdet(covariance)[1],
    "A": lambda covariance: np.log(np.trace(covariance)),
    "E": lambda covariance: np.log(np.linalg.eigvalsh(covariance)[-1]),
}


@pytest.mark.parametrize(
    ("criterion", "wanted", "measured"),
    [("D", None, {}), ("A", None, {}), ("E", None, {}), ("D", ["g"], {}), ("D", None, {8: 30})],
)
def test_a_best_design_is_that_of_exhaustive_search(criterion, wanted, measured):
    times, rows = [0.2, 0.6, 1.5, 3, 8], [1] if wanted else [0, 1]
    each, known = (
        np.array(list(map(of_one_cell, times))),
        sum(n * of_one_cell(t) for t, n in measured.items()),
    )

    def loss(cells):
        total = known + np.tensordot(cells, each, 1) + 1e-9 * np.eye(2)
        return LOSSES[criterion](np.linalg.inv(total)[np.ix_(rows, rows)])

    design = births().best_design(times, 11, criterion, parameters=wanted, measured=measured)
    best = min(
        loss(np.bincount(chosen, minlength=5)) for chosen in combinations_with_replacement(range(5), 11)
    )
    assert loss(design.cells.to_numpy()) < best + 1e-4
    assert design.cells.sum() == 11 and design.cells.dtype.kind == "i" and list(design.cells.index) == times
    total = known + np.tensordot(design.cells.to_numpy(), each, 1)
    np.testing.assert_allclose(design.standard_errors, np.sqrt(np.linalg.inv(total).diagonal()), rtol=1e-4)


def test_a_design_chooses_among_conditions():
    estimator, conditions = births(), {"low": {"dose": 0.5}, "high": {"dose": 3}}
    design = estimator.best_design([0.5, 2, 8], 1000, conditions=conditions, measured={("low", 2): 10})
    assert design.cells["high"].sum() == 1000 and "high 8" in repr(design)
    expected = sum(3 * n * of_one_cell(t) for t, n in design.cells["high"].items())
    np.testing.assert_allclose(
        estimator.fisher_information(design.cells, conditions=conditions), expected, 1e-5
    )
    assert list(design.summary()) == ["measured", "even design", "best design"]
    assert np.isinf(design.summary()["measured"]).all()
    assert len(design.plot()) == 2
    plt.close("all")


def test_a_design_over_a_posterior_is_best_on_average():
    estimator, times = births(), [0.3, 1, 2, 9]
    pilot = cme.Snapshots(cme.simulate_data(estimator.integrator.network, EXACT, [0.5, 3], cells=15, seed=1))
    posterior = estimator.fit(pilot)
    design = estimator.best_design(times, 12, posterior=posterior, measured=pilot, points=6)
    points = posterior.representatives(6).to_dict("records")
    each = np.array([[of_one_cell(time, **point) for time in [*times, 0.5, 3]] for point in points])

    def gain(cells):
        return np.linalg.slogdet(np.einsum("c,vcij->vij", [*cells, 15, 15], each))[1].mean()

    best = max(
        gain(np.bincount(chosen, minlength=4)) for chosen in combinations_with_replacement(range(4), 12)
    )
    assert gain(design.cells) > best - 1e-4


def test_what_no_candidate_determines_does_not_spoil_the_rest():
    estimator = births(cme.BinomialObservation({"X": "p"}), ("k", "g", "p"), p=0.5)
    with pytest.warns(cme.CMEWarning, match="k / p"):
        design = estimator.best_design([0.5, 1, 2, 8], 500, parameters=["g"])
    assert design.cells.equals(births().best_design([0.5, 1, 2, 8], 500, parameters="g").cells)
    assert np.isinf(design.standard_errors).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.fisher_information([1, 2]), "must map times to numbers of cells"),
        (lambda e: e.fisher_information({1: -3}), "not negative"),
        (lambda e: e.fisher_information({-1: 3}), "not negative"),
        (lambda e: e.fisher_information({1: 0}), "measures nothing"),
        (lambda e: e.fisher_information({1: 3}, {"k": 0}), "'k' is 0"),
        (lambda e: e.fisher_information({1: 3}, {"doze": 2}), "Did you mean 'dose'"),
        (lambda e: e.fisher_information({("low", 1): 3}), "a name from `conditions`"),
        (lambda e: e.best_design([1, 2]), "number of `cells`"),
        (lambda e: e.best_design([1, 2], 10.5), "whole number"),
        (lambda e: e.best_design([1, 2], 10, "d"), "Did you mean 'D'"),
        (lambda e: e.best_design([1, 2], 10, parameters=["dose"]), "has no prior"),
        (lambda e: e.best_design([1, 2], 10, conditions={"dose": 2}), "`conditions` must map"),
        (lambda e: e.best_design([1, 2], trajectories=4), "schedules"),
        (lambda e: e.best_design([1, 2], 10, posterior="fit.cme"), "posterior of k, g"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(cme.ModelError, match=message):
        call(births())
