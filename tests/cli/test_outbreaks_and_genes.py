"""From a problem file to a forecast, to many genes, and to the next experiment."""

from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import cmeframework as cme
from cmeframework.cli import main

SAMPLE = Path(__file__).parents[1] / "samples" / "problem_version_2"
GENES = """
model = "model.xml"
initial = "stationary"
genes = "genes.csv"
noise = { X = "exact" }
priors = { k = { distribution = "gamma", a = 2, scale = 5 } }
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reactions = [cme.Reaction("0 -> X", rate="k", name="birth"), cme.Reaction("X -> 0", rate=1)]
    cme.ReactionNetwork({"X": 0}, {"k": 1.0}, reactions).to_sbml("model.xml")

    def invoke(*words):
        result = CliRunner().invoke(main, [*map(str, words), "-o", "out"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return invoke


def test_dated_cases_give_derived_quantities_and_a_forecast(run):
    run("fit", SAMPLE / "problem.toml")
    exposure = 1 + 1 + 2 + 2  # the table doubles the rate from day 2 on
    law = stats.gamma(2 + 21, scale=1 / (0.2 + exposure))
    assert pd.read_csv("out/derived.csv", index_col=0).loc["weekly", "mean"] == pytest.approx(
        7 * law.mean(), rel=0.005
    )
    assert pd.read_csv("out/forecast.csv", index_col=[0, 1]).loc[("cases", 5), "mean"] == pytest.approx(
        2 * law.mean(), rel=0.05
    )
    run("forecast", SAMPLE / "problem.toml", "--times", "6", "--overwrite")
    assert pd.read_csv("out/forecast.csv", index_col=[0, 1]).loc[("cases", 6), "mean"] == pytest.approx(
        4 * law.mean(), rel=0.05
    )


def test_bursts_and_variation_are_added_to_a_model(run):
    text = 'model = "model.xml"\nparameters = { b = 4, sigma = 0.5 }\nvariation = { k = "sigma" }\n'
    Path("problem.toml").write_text(text + 'bursts = { birth = { species = "X", mean = "b" } }')
    run("solve", "problem.toml", "--times", "0.5", "--tol", "1e-5")
    expected = 4 * stats.lognorm(0.5).mean() * stats.expon.cdf(0.5)
    assert pd.read_csv("out/moments.csv")["X"].item() == pytest.approx(expected, rel=1e-3)


def test_many_genes(run):
    Path("problem.toml").write_text(GENES)
    Path("genes.csv").write_text("gene,cell1,cell2,cell3\nGatm,0,3,1\nGot1,12,9,15\n")
    assert "Got1" in run("fit", "problem.toml")
    assert cme.load("out/fits.cme")["Got1"].mean()["k"] == pytest.approx(38 / 3.2, rel=0.005)
    assert {path.name for path in Path("out").iterdir()} == {"fits.cme", "summary.csv", "overview.png"}


def test_a_design_under_the_saved_posterior(run):
    Path("cells.csv").write_text("time,X\n1,2\n1,4\n")
    data = 'data = { file = "cells.csv", snapshots = true }'
    Path("problem.toml").write_text(GENES.replace('initial = "stationary"\ngenes = "genes.csv"', data))
    run("fit", "problem.toml")
    assert "over the posterior" in run("design", "problem.toml", "--times", "0.1,1,5", "--cells", "50")
    assert pd.read_csv("out/design.csv")["cells"].tolist() == [0, 0, 50]
