"""Observation models and the data that they read."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.inference.likelihood.total import Likelihood
from tests.networks import Fluorescence, birth_death, dense_dimers, dimers, integrator

X = np.arange(12)
GAUSSIAN = cme.GaussianObservation({"Protein": 1.0})


def log_likelihood(model, data, network=None):
    return cme.Smoother(integrator(network or dimers(), "sparse"), model).filter(data).log_likelihood


def one_row(**cells):
    return pd.DataFrame([{"time": 1.0, **cells}])


def model_returning(function, **attributes):
    def method(self, reading, counts, values):
        return function(reading, counts["Protein"], values)

    return type(
        "Odd", (cme.ObservationModel,), {"species": ("Protein",), "log_likelihood": method, **attributes}
    )()


@pytest.mark.parametrize(
    ("model", "reading", "expected"),
    [
        (cme.GaussianObservation({"X": "s"}), 3.3, stats.norm.logpdf(3.3, X, 0.4)),
        (cme.LogNormalObservation({"X": 0.2}), 3.3, stats.lognorm.logpdf(3.3, 0.2, scale=X + 1)),
        (cme.LogNormalObservation({"X": 0.2}, offset=0), 0.0, np.where(X == 0, 0, -np.inf)),
        (cme.PoissonObservation({"X": 1.5}), 0, stats.poisson.logpmf(0, 1.5 * X)),
        (cme.PoissonObservation({"X": "s"}), 4, stats.poisson.logpmf(4, 0.4 * X)),
        (cme.BinomialObservation({"X": "s"}), 4, stats.binom.logpmf(4, X, 0.4)),
        (cme.BinomialObservation({"X": 1}), 4, np.where(X == 4, 0, -np.inf)),
        (cme.ExactObservation(["X"]), 4, np.where(X == 4, 0, -np.inf)),
    ],
)
def test_built_in_likelihoods_match_scipy(model, reading, expected):
    assert model.log_likelihood({"X": reading}, {"X": X}, {"s": 0.4}) == pytest.approx(expected)


def test_products_observables_letter_case_and_empty_cells():
    network, chain = dimers(observables={"total": "Protein + 2 * Dimer"}), dense_dimers()
    model = cme.PoissonObservation({"total": "bind"}) * cme.BinomialObservation({"Dimer": 0.7}) * GAUSSIAN
    data = pd.DataFrame({"time": [1, 2], "TOTAL": [2, 1], "Dimer": [None, 1], "Protein": ["2.5", " "]})
    total, (protein, dimer) = chain.states @ [1, 2], chain.states.T
    weights = {
        1.0: stats.poisson.pmf(2, 0.4 * total) * stats.norm.pdf(2.5, protein),
        2.0: stats.poisson.pmf(1, 0.4 * total) * stats.binom.pmf(1, dimer, 0.7),
    }
    expected = chain.smooth(chain.point((3, 0)), weights).log_likelihood
    assert log_likelihood(model, data, network) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["freeProtein", "free_protein"])
def test_spaces_in_a_header_stand_for_nothing_or_underscores(name, tmp_path):
    network, model = dimers(observables={name: "Protein"}), cme.GaussianObservation({name: 1.0})
    expected = log_likelihood(GAUSSIAN, pd.DataFrame({"time": [1], "Protein": [2.5]}), network)
    (path := tmp_path / "table.csv").write_text("time,Free Protein,remark\n1,2.5,fine\n")
    data = cme.read_observations(path, columns=[name])
    assert log_likelihood(model, data, network) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(cme.DataError, match="could each be"):
        log_likelihood(model, data.assign(**{name.upper(): 1.0}), network)


def test_without_columns_empty_cells_arrive_as_nan():
    model = model_returning(
        lambda y, x, _: 0.0 if np.isnan(y["signal"]) else stats.norm.logpdf(y["signal"], x)
    )
    data = pd.DataFrame({"time": [0.5, 1.0], "Signal": pd.array([None, 2], dtype="Int64"), "who": "me"})
    assert log_likelihood(model, data) == pytest.approx(
        log_likelihood(GAUSSIAN, one_row(Protein=2)), abs=1e-5
    )


def test_a_method_that_takes_only_scalar_parameters_serves_batches():
    def scalar_only(y, x, values):
        return -0.5 * ((y["Protein"] - x) / values["s"]) ** 2 - math.log(values["s"] * math.sqrt(2 * math.pi))

    models = model_returning(scalar_only, parameters=("s",)), cme.GaussianObservation({"Protein": "s"})
    solver, points = integrator(dimers(), "sparse"), [[0.5], [1.0], [2.0]]
    mine, built_in = (Likelihood(solver, model, one_row(Protein=2.2), ["s"])(points) for model in models)
    assert mine == pytest.approx(built_in)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, x, _: np.zeros((2, 97, 3)), r"Odd.log_likelihood returned shape \(2, 97, 3\)"),
        (lambda y, x, _: stats.norm.logpdf(2, x).sum(), r"Odd.log_likelihood returned shape \(\)"),
        (lambda y, x, _: np.log(x - 2.0), r"Odd.log_likelihood returned NaN for row 0 \(time 1\) at Protein"),
        (lambda y, x, _: x * y["gap"], "set the class's `columns`"),
        (lambda y, x, _: None, "Odd.log_likelihood must return an array"),
        (lambda y, x, values: values["sigma"], "Odd.log_likelihood looks up 'sigma'"),
        (lambda y, x, _: y["gfb"] * x, "Odd reads a column that the data lack: 'gfb'. Did you mean 'gfp'"),
    ],
)
def test_a_misbehaving_subclass_is_named(function, message):
    with pytest.raises(cme.CMEError, match=message):
        log_likelihood(model_returning(function), one_row(gfp=2.0, gap=np.nan))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cme.GaussianObservation(0.5), "needs a mapping"),
        (lambda: cme.GaussianObservation({"Protein": 0}), "standard deviation of 'Protein' must be positive"),
        (lambda: cme.BinomialObservation({"Protein": 1.2}), "between 0 and 1"),
        (lambda: cme.BinomialObservation({"Protein": "make"}), "make is a detection probability"),
        (lambda: cme.GaussianObservation({"Protien": 1}), "Did you mean 'Protein'"),
        (lambda: cme.GaussianObservation({"Protein": "noise"}), "parameter 'noise', which has no value"),
        (lambda: GAUSSIAN * cme.ExactObservation("Protein"), "count it twice"),
        (lambda: Fluorescence, "the class Fluorescence itself"),
    ],
)
def test_bad_models_are_explained(make, message):
    with pytest.raises(cme.ModelError, match=message):
        log_likelihood(make(), one_row(Protein=2))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (GAUSSIAN, one_row(Proteins=2), "no column 'Protein'. Did you mean 'Proteins'"),
        (GAUSSIAN, one_row(protein=2, PROTEIN=3), "could each be 'Protein'"),
        (GAUSSIAN, pd.DataFrame({"t": [1], "Protein": [2]}), "no column 'time'"),
        (GAUSSIAN, one_row(Protein="many"), r"has 'many' in row 0 \(time 1\)"),
        (GAUSSIAN, one_row(Protein=np.inf), "no finite number"),
        (GAUSSIAN, one_row(Protein=2, time=-1), "before the start"),
        (GAUSSIAN, one_row(Protein=2, time=None), "row 0 has no time"),
        (GAUSSIAN, one_row(Protein=2, trajectory=None), "has no trajectory"),
        (GAUSSIAN, one_row(Protein=2).iloc[:0], "no rows"),
        (GAUSSIAN, [one_row(Protein=2), one_row(Dimer=2)], "data set 1 have no column"),
        (GAUSSIAN, "counts.csv", "read_observations"),
        (cme.ExactObservation(["Protein"]), one_row(Protein=2.5), "has 2.5 in row 0 .* whole"),
        (cme.PoissonObservation({"Protein": 1}), one_row(Protein=-1), "not negative"),
        (cme.LogNormalObservation({"Protein": 0.1}), one_row(Protein=0), "a count of 0 reads about 1"),
    ],
)
def test_bad_data_are_explained(model, data, message):
    with pytest.raises(cme.DataError, match=message):
        log_likelihood(model, data)


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (cme.GaussianObservation({"Protein": "sigma"}), stats.norm(3, 0.8)),
        (cme.LogNormalObservation({"Protein": 0.3}), stats.lognorm(0.3, scale=4)),
        (cme.PoissonObservation({"Protein": 2}), stats.poisson(6)),
        (cme.BinomialObservation({"Protein": 0.3}), stats.binom(3, 0.3)),
        (Fluorescence(), stats.norm(3, 0.8)),
        (
            model_returning(lambda y, x, _: -math.log(2) - abs(float(y["y"]) - x), columns=("y",)),
            stats.laplace(3),
        ),
        (
            model_returning(lambda y, x, _: stats.poisson.logpmf(y["n"], 4 * x), columns=("n",)),
            stats.poisson(12),
        ),
    ],
)
def test_simulated_readings_follow_the_model(model, law):
    readings = cme.simulate_data(dimers(), model, 0, cells=5000, seed=1).iloc[:, 1].to_numpy()
    probes = law.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    assert (readings[:, None] <= probes).mean(axis=0) == pytest.approx(law.cdf(probes), abs=0.025)


def test_simulated_trajectories_are_seeded_and_labelled():
    first, second = (
        cme.simulate_data(birth_death(), cme.ExactObservation("X"), [1, 2], trajectories=3, seed=4)
        for _ in "ab"
    )
    assert first.equals(second)
    assert first.columns.tolist() == ["trajectory", "time", "X"] and first.trajectory.nunique() == 3


def test_a_model_that_cannot_be_sampled_asks_for_the_method():
    with pytest.raises(cme.ModelError, match=r"Odd.*method sample"):
        cme.simulate_data(dimers(), model_returning(lambda y, x, _: -(x**2)), [1])


def test_a_subclass_of_a_built_in_model_is_taken_whole():
    class Crosstalk(cme.GaussianObservation):
        def log_likelihood(self, reading, counts, values):
            mixed = {"Protein": counts["Protein"] + 2 * counts["Dimer"], "Dimer": reading["Dimer"]}
            return super().log_likelihood(reading, mixed, values)

    found = log_likelihood(Crosstalk({"Protein": 0.8, "Dimer": 1.0}), one_row(Protein=4.2, Dimer=1.0))
    assert found == pytest.approx(log_likelihood(Fluorescence(), one_row(gfp=4.2)) + stats.norm.logpdf(0))


def test_an_inferred_scale_of_zero_is_impossible_rather_than_an_error():
    likelihood = Likelihood(integrator(dimers(), "tt"), Fluorescence(), one_row(gfp=4.2), ["sigma"])
    assert likelihood([[0.0]]) == [-np.inf]
