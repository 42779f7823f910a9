"""Many data sets under one model, each with its conjugate posterior."""

import gc
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.inference.fitting import Fitting


def cells(law, count=200):
    return cme.Snapshots(pd.DataFrame({"time": 0.0, "M": law.ppf((np.arange(count) + 0.5) / count)}))


GENES = {
    "low": cells(stats.poisson(0.4)),
    "high": cells(stats.poisson(25)),
    "bursty": cells(stats.nbinom(1, 0.1)),
}


def estimator(shape=2):
    reactions = [cme.Reaction("0 -> M", rate="k"), cme.Reaction("M -> 0", rate=1)]
    integrator = cme.TimeIntegrator(
        cme.StateSpace(cme.ReactionNetwork({"M": 0}, {"k": 1}, reactions)), initial="stationary"
    )
    priors = cme.ParameterSpace({"k": stats.gamma(shape, scale=10)})
    return cme.PosteriorEstimator(integrator, priors, cme.ExactObservation("M"))


@pytest.fixture(scope="module")
def fits():
    broken = cme.Snapshots(pd.DataFrame({"time": [0.0], "M": [-1]}))
    with pytest.warns(cme.CMEWarning, match="1 of 4 fits failed"):
        return estimator().fit_each({"broken": broken, **GENES})


def test_each_posterior_is_the_conjugate_one(fits):
    table = fits.summary(0.9)
    for name, data in GENES.items():
        law = stats.gamma(2 + data.frame["M"].sum(), scale=1 / 200.1)
        found = table.loc[(name, "k"), ["mean", "std", "5%", "95%"]].tolist()
        assert found == pytest.approx([law.mean(), law.std(), *law.ppf([0.05, 0.95])], abs=0.04 * law.std())
        assert fits[name].mean()["k"] == found[0]


def test_a_failure_stops_nothing_and_a_misfit_shows(fits):
    assert list(fits) == list(GENES) and "-1" in fits.failed["broken"]
    p_values = fits.summary()["p_value"].droplevel("parameter")
    assert p_values["bursty"] < 1e-20 < 0.1 < p_values[["low", "high"]].min()
    assert len(fits.plot()) == 2


def test_one_file_holds_all(fits, tmp_path):
    fits.save(tmp_path / "fits.cme")
    loaded = cme.load(tmp_path / "fits.cme")
    assert loaded.summary().equals(fits.summary()) and loaded.failed == fits.failed


def test_workers_change_nothing(fits):
    with ThreadPoolExecutor(2) as pool:
        assert estimator().fit_each(GENES, executor=pool).log_evidence.equals(fits.log_evidence)


def test_an_interrupted_run_fits_no_gene_twice(fits, tmp_path, monkeypatch):
    fit, calls, path = Fitting.fit, [], tmp_path / "checkpoint"

    def interrupted(fitting, data):
        calls.append(data)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit(fitting, data)

    monkeypatch.setattr(Fitting, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        estimator().fit_each(GENES, checkpoint=path)
    assert estimator().fit_each(GENES, checkpoint=path).summary().equals(fits.summary())
    assert len(calls) == 4
    estimator(shape=3).fit_each(GENES, checkpoint=path)
    assert len(calls) == 7


def fit_until_killed(path):
    fit, calls = Fitting.fit, []

    def fatal(fitting, data):
        if len(calls) == 2:
            signal.raise_signal(signal.SIGKILL)
        calls.append(data)
        return fit(fitting, data)

    Fitting.fit = fatal
    estimator().fit_each(GENES, checkpoint=path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_a_killed_run_loses_no_gene(fits, tmp_path, monkeypatch):
    path, fit, calls = tmp_path / "checkpoint", Fitting.fit, []
    script = f"from tests.inference.test_fit_each import fit_until_killed; fit_until_killed({str(path)!r})"
    killed = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=False)
    assert killed.returncode == -signal.SIGKILL
    monkeypatch.setattr(Fitting, "fit", lambda fitting, data: calls.append(data) or fit(fitting, data))
    assert estimator().fit_each(GENES, checkpoint=path).summary().equals(fits.summary())
    assert len(calls) == 1


@pytest.mark.slow
def test_memory_grows_only_by_the_results():
    def beyond_results(count):
        tracemalloc.start()
        fits = estimator().fit_each(dict.fromkeys(range(count), GENES["high"]))
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert kept < 50_000 * (len(fits) + 2)
        return peak - kept

    estimator().fit(GENES["high"])
    assert beyond_results(20) < 1.5 * beyond_results(2)


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "notes.txt").write_text("These are not to be overwritten." * 9)
    with pytest.raises(cme.DataError, match="Cannot use"):
        estimator().fit_each(GENES, checkpoint=path)
    assert path.read_text().startswith("These")
