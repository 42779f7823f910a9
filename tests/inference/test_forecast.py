"""Forecasts, against the negative binomial law that a gamma posterior gives to Poisson counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme

DATA = pd.DataFrame({"time": [1.0, 2, 3], "born": [4, 2, 6]})


def estimator(p=0.5):
    network = cme.ReactionNetwork(
        {"X": 0}, {"k": 1.0}, [cme.Reaction("0 -> X", rate="k", name="birth")], counters={"born": "birth"}
    )
    priors = cme.ParameterSpace({"k": stats.gamma(3, scale=4)})
    return cme.PosteriorEstimator(
        cme.TimeIntegrator(cme.StateSpace(network)), priors, cme.BinomialObservation({"born": p})
    )


@pytest.fixture(scope="module")
def posterior():
    return estimator().fit(DATA)


def counts_law(exposure):
    shape, rate = 3 + 12, 0.25 + 1.5
    return stats.nbinom(shape, rate / (rate + exposure))


def test_readings_and_counts_follow_their_closed_forms(posterior):
    forecast = estimator().forecast(posterior, DATA, [6, 4], draws=32_000)
    bands, counts = forecast.bands(0.9), forecast.bands(0.9, of="counts")
    for table, row, law in [
        (bands, ("born", 4), counts_law(0.5)),
        (bands, ("born", 6), counts_law(1.0)),
        (counts, ("born", 6), counts_law(2.0)),
        (
            bands,
            ("X", 4),
            stats.nbinom(*counts_law(1.5 + 1).args, loc=12),
        ),  # the unseen half, and one more day
    ]:
        assert table.loc[row, "mean"] == pytest.approx(law.mean(), abs=0.07 * law.std())
        assert table.loc[row, ["lower", "median", "upper"]].tolist() == pytest.approx(
            law.ppf([0.05, 0.5, 0.95]), abs=1
        )


def test_each_trajectory_goes_on_from_its_own_end(posterior):
    data = pd.concat([DATA.assign(trajectory="a"), DATA.assign(trajectory="b", born=0)])
    found = estimator(1.0).forecast(posterior, data, 3.0 + 1e-9, draws=64)
    assert {label: set(x.counts["X"]) for label, x in found.items()} == {"a": {12}, "b": {0}}


@pytest.mark.parametrize("times", [[4], [4, 5, 6]])
def test_the_plot(posterior, times):
    forecast = estimator().forecast(posterior, DATA, times, draws=100)
    assert forecast.plot().get_ylabel() == "born"
    assert np.size(forecast.plot("X", "born")) == 2


def test_what_cannot_be_forecast(posterior):
    with pytest.raises(cme.ModelError, match="after the last reading"):
        estimator().forecast(posterior, DATA, [3, 4])
    with pytest.raises(cme.DataError, match="Snapshots"):
        estimator().forecast(posterior, cme.Snapshots(DATA), [4])


def test_a_setting_of_each_row_stays_as_it_was_last_read(posterior):
    data = DATA.assign(born=[0, 2, np.nan], reported=[1e-9, 1.0, np.nan])
    forecast = estimator("reported").forecast(posterior, data, 4, draws=64)
    assert forecast.readings["born"].equals(forecast.counts["born"])
