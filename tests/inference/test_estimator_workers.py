"""Fits that are spread over workers, or interrupted, give the answer of a plain one."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.storage import read_archive
from tests import networks
from tests.births import DATA, EXACT, estimator

COURSES = pd.DataFrame(
    {"trajectory": [*"aaabbbccc"], "time": [1, 2, 3] * 3, "y": [2.2, 4.6, 3.1, 1.4, 2.7, 5.3, 3.8, 3.3, 6.1]}
)


def local_estimator():
    class Brightness(cme.ObservationModel):  # no worker can import this
        species, columns = ("X",), ("y",)

        def log_likelihood(self, reading, counts, values):
            return stats.norm.logpdf(reading["y"], counts["X"], 0.6)

    priors = cme.ParameterSpace({"b": stats.gamma(8, scale=0.5), "d": stats.gamma(8, scale=1 / 8)})
    return cme.PosteriorEstimator(networks.integrator(networks.birth_death(), "auto"), priors, Brightness())


def assert_same(posterior, expected):
    assert posterior.mean().tolist() == expected.mean().tolist()
    assert posterior.std().tolist() == expected.std().tolist()
    assert posterior.log_evidence == expected.log_evidence


def driven_estimator(initial):
    """Its steps in time, its start and its noise all depend on the parameters."""
    reactions = [cme.Reaction("0 -> X", rate="b * (1 + sin(time) / 2)"), cme.Reaction("X -> 0", rate=1)]
    network = cme.ReactionNetwork({"X": 0}, {"b": 4.0, "sigma": 0.6}, reactions)
    priors = cme.ParameterSpace({"b": stats.gamma(8, scale=0.5), "sigma": stats.lognorm(0.2, scale=0.6)})
    integrator = cme.TimeIntegrator(cme.StateSpace(network), tol=1e-4, initial=initial)
    return cme.PosteriorEstimator(integrator, priors, cme.GaussianObservation({"X": "sigma"}))


@pytest.fixture(scope="module")
def serial():
    return local_estimator().fit(COURSES)


@pytest.mark.parametrize("workers", [1, 2, 12])
def test_threads_share_trajectories_and_points(serial, workers):
    with ThreadPoolExecutor(workers) as pool:
        assert_same(local_estimator().fit(COURSES, executor=pool), serial)


@pytest.mark.slow
def test_processes_serve_a_fit_until_one_is_lost(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(local_estimator().fit(COURSES, executor=pool), serial)
        pool.submit(os._exit, 1).exception()
        with pytest.raises(cme.CMEError, match="lost a worker"):
            local_estimator().fit(COURSES, executor=pool)


@pytest.mark.slow
def test_dask_workers_give_the_serial_answer_also_when_one_is_stopped(serial, monkeypatch):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(local_estimator().fit(COURSES, executor=client), serial)

        pids, submit, submitted = client.run(os.getpid), client.submit, []

        def submit_and_stop_a_worker(*arguments):
            submitted.append(submit(*arguments))
            if len(submitted) == 8:
                os.kill(min(pids.values()), signal.SIGKILL)
            return submitted[-1]

        monkeypatch.setattr(client, "submit", submit_and_stop_a_worker)
        assert_same(local_estimator().fit(COURSES, executor=client), serial)
        assert min(pids.values()) not in client.run(os.getpid).values()


def test_an_observation_model_that_cannot_travel_is_refused():
    subject = local_estimator()
    subject.observation.lock = threading.Lock()
    with ThreadPoolExecutor(2) as pool, pytest.raises(cme.ModelError, match="cannot be sent to the workers"):
        subject.fit(COURSES, executor=pool)


def fit_and_stop(path, stop, monkeypatch, subject=None, data=COURSES):
    """Call `stop` at the end of the eighth batch."""
    part_values, calls = Likelihood.part_values, []

    def stopping(*arguments):
        calls.append(part_values(*arguments))
        if len(calls) == 8:
            stop()
        return calls[-1]

    monkeypatch.setattr(Likelihood, "part_values", stopping)
    (subject or local_estimator()).fit(data, checkpoint=path)


def test_an_interrupted_fit_resumes(serial, tmp_path, monkeypatch):
    path = tmp_path / "checkpoint.cme"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fit_and_stop(path, lambda: signal.raise_signal(signal.SIGINT), patch)
    kept = len(read_archive(path).arrays["values"])
    resumed = local_estimator().fit(COURSES, checkpoint=path)
    assert 0 < kept == resumed.stats["from_checkpoint"] < resumed.stats["likelihoods"]
    assert_same(resumed, serial)

    again = local_estimator().fit(COURSES, checkpoint=path)
    assert again.stats["from_checkpoint"] == again.stats["likelihoods"]
    assert again.mean().equals(resumed.mean())


@pytest.mark.parametrize(
    ("snapshots", "initial"),
    [
        (True, "stationary"),
        pytest.param(True, None, marks=pytest.mark.slow),
        pytest.param(False, "stationary", marks=pytest.mark.slow),
        pytest.param(False, {"X": stats.poisson(2)}, marks=pytest.mark.slow),
    ],
)
def test_a_single_table_is_spread_and_resumed(snapshots, initial, tmp_path, monkeypatch):
    table = COURSES.drop(columns="trajectory").rename(columns={"y": "X"})
    data, path = cme.Snapshots(table) if snapshots else table[:3], tmp_path / "checkpoint.cme"
    expected = driven_estimator(initial).fit(data)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fit_and_stop(path, lambda: signal.raise_signal(signal.SIGINT), patch, driven_estimator(initial), data)
    with ThreadPoolExecutor(2) as pool:
        resumed = driven_estimator(initial).fit(data, executor=pool, checkpoint=path)
    assert 0 < resumed.stats["from_checkpoint"] < resumed.stats["likelihoods"]
    assert_same(resumed, expected)


def test_joint_is_not_chosen_for_workers_or_a_checkpoint(tmp_path, monkeypatch):
    def report(methods, *_):
        raise LookupError(methods[0])

    monkeypatch.setattr("cmeframework.inference.fitting.first_good_fit", report)
    model = local_estimator()
    given = networks.integrator(networks.birth_death(), "tt"), model.priors, model.observation
    with pytest.raises(LookupError, match="joint"):
        cme.PosteriorEstimator(*given).fit(COURSES)
    with ThreadPoolExecutor(2) as pool:
        for aid, value in {"executor": pool, "checkpoint": tmp_path / "checkpoint.cme"}.items():
            with pytest.raises(LookupError, match="cross"):
                cme.PosteriorEstimator(*given).fit(COURSES, **{aid: value})
            (tmp_path / "checkpoint.cme").unlink(missing_ok=True)
            with pytest.warns(cme.CMEWarning, match=f"ignores the {aid}"), pytest.raises(LookupError):
                cme.PosteriorEstimator(*given, "joint").fit(COURSES, **{aid: value})


@pytest.mark.slow
def test_a_killed_fit_resumes(serial, tmp_path):
    path = tmp_path / "checkpoint.cme"
    script = (
        "import signal, sys, pytest\n"
        "from cmeframework.inference.likelihood import checkpoint\n"
        "from tests.inference.test_estimator_workers import fit_and_stop\n"
        "checkpoint._WRITING_SHARE = 1  # a fit this short might otherwise end before its second write\n"
        "fit_and_stop(sys.argv[1], lambda: signal.raise_signal(signal.SIGKILL), pytest.MonkeyPatch())"
    )
    killed = subprocess.run([sys.executable, "-c", script, path], cwd=Path(__file__).parents[2], check=False)
    assert killed.returncode == -signal.SIGKILL
    resumed = local_estimator().fit(COURSES, checkpoint=path)
    assert 0 < resumed.stats["from_checkpoint"] < resumed.stats["likelihoods"]
    assert_same(resumed, serial)


@pytest.mark.parametrize(
    ("options", "data", "difference"),
    [
        ({}, DATA[:-1], "data, model or solver settings"),
        ({"noise": cme.GaussianObservation({"X": 1})}, DATA, "data, model or solver settings"),
        ({"prior": stats.gamma(4)}, DATA, "priors"),
        ({"method": "mcmc"}, DATA, "method"),
        ({"seed": 1}, DATA, "seed"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(options, data, difference, tmp_path):
    path = tmp_path / "checkpoint.cme"
    estimator().fit(DATA, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(cme.DataError, match=f"differs in its {difference}"):
        estimator(**options).fit(data, checkpoint=path)
    assert path.read_bytes() == content


class Blurred(cme.ObservationModel):
    species = ("X",)

    def __init__(self, log_density):
        self.log_density, self.calls = log_density, 0

    def log_likelihood(self, reading, counts, values):
        self.calls += 1
        return self.log_density(reading["X"] - counts["X"])


@pytest.mark.parametrize("other", [stats.norm(0, 5), stats.norm(0, 0.501), stats.laplace(0, 0.5)])
def test_a_checkpoint_knows_a_noise_model_by_its_answers(other, tmp_path):
    path, noise = tmp_path / "checkpoint.cme", Blurred(stats.norm(0, 0.5).logpdf)
    first = estimator(noise=noise).fit(DATA, checkpoint=path)
    with pytest.raises(cme.DataError, match="observation model gives other likelihoods"):
        estimator(noise=Blurred(other.logpdf)).fit(DATA, checkpoint=path)
    again = estimator(noise=noise).fit(DATA, checkpoint=path)  # although its attribute `calls` has changed
    assert again.stats["from_checkpoint"] > 0
    assert_same(again, first)


@pytest.mark.parametrize(
    "name", sorted(x.name for x in Path(__file__).parent.glob("checkpoint_version_*.cme"))
)
def test_a_fit_goes_on_from_a_stored_checkpoint(name, tmp_path):
    """Each is of `estimator().fit(DATA)`, interrupted."""
    path = shutil.copy(Path(__file__).with_name(name), tmp_path)
    with pytest.raises(cme.DataError, match="differs in its seed"):
        estimator(seed=1).fit(DATA, checkpoint=path)
    posterior = estimator().fit(DATA, checkpoint=path)
    assert posterior.mean()["k"] == pytest.approx(EXACT.mean(), abs=0.01 * EXACT.std())
    assert posterior.std()["k"] == pytest.approx(EXACT.std(), rel=0.01)
    assert estimator().fit(DATA, checkpoint=path).stats["from_checkpoint"] > 0


class Losing:
    """An executor that loses the jobs with these numbers."""

    _max_workers = 2

    def __init__(self, lost, error=None):
        self.lost, self.error, self.count = lost, error, 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count not in self.lost:
            future.set_result(function(*arguments))
        elif self.error:
            future.set_exception(self.error)
        else:
            future.cancel()
        return future


def test_a_cancelled_job_is_submitted_again(serial):
    assert_same(local_estimator().fit(COURSES, executor=Losing({3, 8})), serial)


def test_work_that_is_lost_for_good_says_how_to_resume():
    distributed = pytest.importorskip("distributed")
    killed = distributed.KilledWorker("job", SimpleNamespace(address="worker"), 3)
    (closed := ThreadPoolExecutor(2)).shutdown()
    for executor in (Losing(range(3, 99)), Losing(range(3, 99), killed), closed):
        with pytest.raises(cme.CMEError, match=r"lost a worker.*checkpoint="):
            local_estimator().fit(COURSES, executor=executor)


def test_unusable_checkpoint_paths_get_a_clear_error(tmp_path):
    with pytest.raises(cme.DataError, match="folder does not exist"):
        estimator().fit(DATA, checkpoint=tmp_path / "absent" / "checkpoint.cme")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(cme.DataError, match="not a result saved by cmeframework"):
        estimator().fit(DATA, checkpoint=tmp_path / "notes.txt")
