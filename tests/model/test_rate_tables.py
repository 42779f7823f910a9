"""A rate that follows a table: births are then Poisson, with the table's integral as their mean."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme

BIRTHS = cme.ReactionNetwork({"X": 0}, {"k": 1.0, "late": 5.0}, [cme.Reaction("0 -> X", rate="k")])
TABLE = {1: 2.0, 3: 6.0, 2: 0.0}


@pytest.mark.parametrize(("between", "means"), [("steps", [3, 4, 10]), ("linear", [2.75, 3.75, 12])])
@pytest.mark.parametrize("engine", ["sparse", "tt", "particles"])
def test_the_mean_is_the_integral(between, means, engine):
    network = BIRTHS.with_table("k", TABLE, between)
    found = cme.TimeIntegrator(cme.StateSpace(network), engine).solve([1.5, 2.5, 4]).mean()["X"]
    assert found.tolist() == pytest.approx(means, abs=0.05 if engine == "particles" else 1e-3)


def test_a_long_series_survives_storage_and_sbml(tmp_path):
    table = pd.Series(1 + np.sin(np.arange(100.0)), np.arange(100) / 25)
    network = BIRTHS.with_table("k", table)
    network.to_sbml(tmp_path / "model.xml")
    for copy in (
        cme.ReactionNetwork.from_dict(network.to_dict()),
        cme.ReactionNetwork.from_sbml(tmp_path / "model.xml"),
    ):
        assert copy.propensity_values([[0]], 2.345)[0, 0] == pytest.approx(table[2.32])
    assert cme.TimeIntegrator(cme.StateSpace(network)).solve(4).mean()["X"].item() == pytest.approx(
        table.sum() / 25, abs=1e-4
    )


def test_a_value_may_be_inferred():
    integrator = cme.TimeIntegrator(cme.StateSpace(BIRTHS.with_table("k", {0: 2, 1: "late"})))
    estimator = cme.PosteriorEstimator(
        integrator, cme.ParameterSpace({"late": stats.gamma(2)}), cme.ExactObservation("X")
    )
    found = estimator.log_likelihood(pd.DataFrame({"time": [3.0], "X": [9]}), {"late": [1.0, 4.0]})
    assert found == pytest.approx(stats.poisson.logpmf(9, [4, 10]), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("X", TABLE, "species"),
        ("k", [1, 2], "must map times"),
        ("k", {0: np.nan}, "finite"),
        ("k", {0: "k"}, "unknown name"),
        ("k", pd.Series([1, 2], [0, 0]), "two rows"),
    ],
)
def test_bad_tables(name, table, message):
    with pytest.raises(cme.ModelError, match=message):
        BIRTHS.with_table(name, table)
