"""What is noticed about data before anything is solved."""

import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.inference.data.identity import measurements_digest
from cmeframework.inference.likelihood.courses import courses
from cmeframework.inference.likelihood.total import Likelihood
from tests.births import DATA, births, estimator

pytestmark = pytest.mark.filterwarnings("error::cmeframework.CMEWarning")

NOISE = cme.GaussianObservation({"X": 1.0})


def readings_at(times):
    return pd.DataFrame({"time": times, "X": 2.0})


@pytest.mark.parametrize("times", [[1, 2, 1, 2], [3, 3, 3], [1, 2, 3, 4, 1.1, 2.1, 3.1, 4.1]])
def test_cells_that_are_not_told_apart_draw_a_warning(times):
    fitter = estimator(noise=NOISE)
    with pytest.warns(cme.CMEWarning, match="'trajectory'.*Snapshots"):
        pooled = fitter.log_likelihood(readings_at(times), {"k": 1.0})
    with pytest.warns(cme.CMEWarning, match="data set 1 repeat"):
        cme.Smoother(fitter.integrator, NOISE).filter([DATA, readings_at(times)])
    confirmed = readings_at(times).assign(trajectory="a")
    assert fitter.log_likelihood(confirmed, {"k": 1.0}) == pytest.approx(pooled)


@pytest.mark.parametrize("times", [[1, 2, 2, 3], [4, 3, 2, 1], [5, 6, 7, 8, 1, 2, 3, 4], [3, 1, 4, 2, 5]])
def test_one_repeat_and_unsorted_rows_are_one_course(times):
    (course,) = courses(readings_at(times), NOISE, births())
    assert [reading.time for reading in course.readings] == sorted(set(times))


def test_columns_measured_in_separate_rows_are_no_repeats():
    network = cme.ReactionNetwork({"X": 0, "Y": 0}, {}, [cme.Reaction("0 -> X + Y", rate=1)])
    data = pd.concat([DATA, DATA.rename(columns={"X": "Y"})])
    (course,) = courses(data, cme.GaussianObservation({"X": 1, "Y": 1}), network)
    assert [len(reading.factors) for reading in course.readings] == [2] * len(DATA)


def digest(data, noise=NOISE):
    return measurements_digest(Likelihood(estimator().integrator, noise, data, ["k"]).tables)


def test_the_digest_counts_equal_cells():
    assert digest(cme.Snapshots(readings_at([1, 1, 2]))) != digest(cme.Snapshots(readings_at([1, 2, 2])))


def test_the_digest_is_the_same_under_a_users_model():
    class Counted(cme.ObservationModel):
        species = columns = ("X",)

        def log_likelihood(self, reading, counts, values):
            return stats.poisson.logpmf(reading["X"], counts["X"])

    assert digest(DATA, Counted()) == digest(DATA)


def test_a_wrong_seed_is_named():
    integrator = estimator().integrator
    with pytest.raises(cme.ModelError, match="`seed`"):
        cme.simulate_data(births(), NOISE, [1], seed=-1)
    with pytest.raises(cme.ModelError, match="`seed`"):
        integrator.solve(1).at(1).sample(3, seed=0.5)


def test_a_fit_parses_each_column_once(monkeypatch):
    parsed, to_numeric = [], pd.to_numeric
    monkeypatch.setattr(
        pd, "to_numeric", lambda cells, **how: parsed.append(cells.name) or to_numeric(cells, **how)
    )
    estimator().fit(DATA)
    assert parsed == ["time", "X"]


def made_at_rate_k(name):
    return cme.ReactionNetwork({name: 1000}, {"k": 1}, [cme.Reaction(f"0 -> {name}", rate="k")])


@pytest.mark.parametrize("name", ["time", "trajectory"])
def test_simulated_data_do_not_take_a_species_for_the_column_of_its_name(name):
    network = cme.ReactionNetwork({name: 1000}, {}, [cme.Reaction(f"0 -> {name}", rate=0)])
    with pytest.raises(cme.ModelError, match="holds no measurement"):
        cme.simulate_data(network, cme.ExactObservation([name]), [1, 2])
    network = network.with_observables(seen=name)
    assert cme.simulate_data(network, cme.ExactObservation(["seen"]), [1, 2])["seen"].tolist() == [1000] * 2


def test_a_species_named_draw_has_a_predictive_check():
    priors = cme.ParameterSpace({"k": stats.gamma(2)})
    integrator = cme.TimeIntegrator(cme.StateSpace(made_at_rate_k("draw")))
    fitter = cme.PosteriorEstimator(integrator, priors, cme.ExactObservation(["draw"]))
    data = pd.DataFrame({"time": [1, 2], "draw": [1001, 1002]})
    check = fitter.predictive(fitter.fit(data), data, draws=20)
    assert check.replicates["draw_"].nunique() == 20 and check.bands()["median"].between(1000, 1005).all()
