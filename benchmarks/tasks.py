"""The work that is timed. Each task runs in a fresh process, and fills in a `Measurement`."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme
from benchmarks import baseline, networks, peers
from benchmarks.harness import SHARED, Measurement
from benchmarks.problems import PROBLEMS, Error, PosteriorProblem, listed_states
from cmeframework.model import ReactionNetwork
from cmeframework.solve.simulation import sample_paths
from cmeframework.tt.ttpy import require_ttpy

MILLION = 1_000_000

_DUSP1 = SHARED / "data" / "dusp1_dex_100nM.csv"
_DUSP1_LOG_LIKELIHOOD = -44_909.99
_DUSP1_LOG_ERRORS = np.array([0.10, 0.15, 0.12, 0.10, 0.17, 0.05])  # from the expected information


def warm_up(engine: str = "auto", method: str | None = None) -> None:
    """Import the modules and load the cached kernels, on a toy model unlike any of the problems."""
    toy = cme.ReactionNetwork(
        {"Toy": 3, "Spent": 0},
        {"k": 1.0},
        [cme.Reaction("Toy -> Spent", rate="k"), cme.Reaction("Spent -> 0", rate=1)],
    )
    integrator = cme.TimeIntegrator(cme.StateSpace(toy), engine, threads=1)
    noise, data = cme.GaussianObservation({"Toy": 1.0}), pd.DataFrame({"time": [0.5], "Toy": [2.0]})
    cme.Smoother(integrator, noise).smooth(data)
    if method:
        priors = cme.ParameterSpace({"k": stats.gamma(20, scale=0.05)})
        cme.PosteriorEstimator(integrator, priors, noise, method).fit(data)


def solve(
    name: str, engine: str, method: str, measurement: Measurement, threads: int = 1, **settings: Any
) -> Any:
    """A reference problem at default settings, from building its network to its means and deviations."""
    problem = PROBLEMS[name]
    if isinstance(problem, PosteriorProblem):
        settings["method"] = method
    warm_up(engine, settings.get("method"))
    with measurement.timing():
        result = problem.solve(engine=engine, threads=threads, **settings)
        mean, sd = result.mean(), result.std()
    measurement.errors = problem.errors(result)
    ran = f"{result.engine}, {result.method}" if "method" in settings else result.engine
    measurement.figures |= {"ran": ran, "mean": mean.to_numpy(), "sd": sd.to_numpy()}
    if engine != "auto":
        measurement.figures["caution"] = problem.caution(result)
    if hasattr(result, "nbytes"):
        measurement.figures["result bytes"] = result.nbytes
    return result


def run_baseline(name: str, recipe: baseline.Recipe, measurement: Measurement) -> None:
    if recipe.backend == "ttpy":
        require_ttpy()
    log = baseline.Log()
    with measurement.timing():
        result = baseline.run(name, recipe, log)
    measurement.errors = baseline.errors(name, result)
    measurement.figures |= {"ran": "paper's algorithm", **log.largest()}


def expm_multiply(name: str, measurement: Measurement) -> None:
    """On the smallest box that could reach the required error; the error shows whether it does."""
    problem = PROBLEMS[name]
    (allowed,) = problem.errors_of(lambda states: np.zeros(len(states)))
    box = peers.smallest_box(*listed_states(name), allowed.limit)
    with measurement.timing():
        table = peers.solve_on_box(problem.network(), box, problem.time)
    measurement.errors = problem.errors_on_box(box, lambda states: table[tuple(states.T)])
    measurement.figures["ran"] = f"box {tuple(box.tolist())}"


def simulate_cascade(paths: int, measurement: Measurement) -> None:
    problem = PROBLEMS["cascade"]
    sample_paths(networks.gene(), [1])
    with measurement.timing():
        sample_paths(problem.network(), [problem.time], paths=paths, seed=0, threads=1)
    measurement.figures |= {"ran": f"{paths:,} paths", "paths": paths}


def smooth_cascade(measurement: Measurement) -> None:
    """Three of its species are read ten times. The limits are four of the particles' standard errors."""
    network, noise = networks.cascade(), cme.GaussianObservation(dict.fromkeys(["S5", "S10", "S20"], 2.0))
    data, found = cme.simulate_data(network, noise, np.arange(1, 11) * 35, seed=1), {}
    for engine in ("particles", "tt"):
        warm_up(engine)
        with measurement.timing():
            integrator = cme.TimeIntegrator(cme.StateSpace(network), engine, threads=1)
            found[engine] = cme.Smoother(integrator, noise).smooth(data)
        measurement.figures.setdefault("ran", f"tt; particles take {measurement.seconds:.3g} s")
    sampled, train = found.values()
    shifts, limit = (train.mean() - sampled.mean()).abs() / train.std(), 4 * sampled.error.total
    measurement.errors = [
        Error("mean/sd", float(shifts.max().max()), round(limit, 3)),
        Error("log-likelihood", abs(train.log_likelihood - sampled.log_likelihood), round(limit, 3)),
    ]


def fire_reactions(
    prepare: Callable[[ReactionNetwork, float], peers.Run],
    network: Callable[[], ReactionNetwork],
    time: float,
    measurement: Measurement,
) -> None:
    """One long path, the fastest of three tries. Peers do not count their firings, so ours stand in."""
    model = network()
    run = prepare(model, time)
    tries = []
    for _ in range(3):
        with measurement.timing():
            final_counts = run()
        tries.append(measurement.seconds)
    measurement.seconds = min(tries)
    firings = int(sample_paths(model, [time], seed=1).firings[0])
    # A peer that misreads a formula would fire other reactions than we count.
    ours = sample_paths(model, np.linspace(time / 100, time / 10, 1000), seed=2).counts[0].sum(axis=1)
    distance = abs(np.sum(final_counts) - ours.mean()) / max(ours.std(), 1)
    measurement.errors = [Error("final total/sd", float(distance), 5)]
    measurement.figures |= {"ran": f"{firings / measurement.seconds / MILLION:.3g} million reactions/s"}


def import_package(statement: str, measurement: Measurement) -> None:
    _python(statement, PYTHONDONTWRITEBYTECODE="")  # caches the bytecode, as an installation does
    with measurement.timing():
        _python(statement)
    measurement.figures["ran"] = f"`{statement}`"
    measurement.megabytes = 0


def compile_kernels(measurement: Measurement) -> None:
    """The same work with an empty cache of kernels and with a full one: the difference is compilation."""
    work = "from benchmarks.tasks import use_every_kernel; use_every_kernel()"
    with tempfile.TemporaryDirectory() as cache:
        with measurement.timing():
            messages = _python(work, NUMBA_CACHE_DIR=cache)
        first_use = measurement.seconds
        with measurement.timing():
            _python(work, NUMBA_CACHE_DIR=cache)
    measurement.seconds, measurement.megabytes = first_use - measurement.seconds, 0
    measurement.figures["ran"] = "with a notice" if "compiling" in messages else "NO NOTICE"


def use_every_kernel() -> None:
    warm_up("sparse", "cross")
    warm_up("tt", "joint")
    PROBLEMS["stiff_1e5"].solve(engine="sparse")
    sample_paths(networks.gene(), [1])


def _python(code: str, **variables: str) -> str:
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | variables, check=True, capture_output=True, text=True
    ).stderr


def _has_dusp1(measurement: Measurement) -> bool:
    if not _DUSP1.exists():
        measurement.failure = "skipped: the data are not distributed with the repository; set CME_SHARED"
    return _DUSP1.exists()


def _dusp1_estimator(threads: int, method: str = "auto", **options: Any) -> cme.PosteriorEstimator:
    """All six parameters, with priors that are flat in the logarithm over four decades."""
    network = networks.dusp1()
    priors = cme.ParameterSpace(
        {name: stats.loguniform(x / 100, 100 * x) for name, x in network.parameters.items()}
    )
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary", threads=threads)
    return cme.PosteriorEstimator(
        integrator, priors, cme.ExactObservation(["rna_nuclear"]), method, **options
    )


def check_dusp1_by_chains(measurement: Measurement) -> None:
    """Long Markov chains, which are timed, against cross approximation."""
    if not _has_dusp1(measurement):
        return
    cells = cme.Snapshots(cme.read_observations(_DUSP1))
    cross = _dusp1_estimator(1, "cross").fit(cells)
    with measurement.timing():
        chains = _dusp1_estimator(1, "mcmc", max_evaluations=32_000).fit(cells)
    measurement.errors = differences_from_chains(cross, chains)
    measurement.figures["ran"] = (
        f"{chains.stats['likelihoods']:,} likelihoods, "
        f"least effective size {min(chains.stats['effective_size'].values()):,.0f}"
    )


def differences_from_chains(posterior: cme.Posterior, chains: cme.Posterior) -> list[Error]:
    return [
        Error("mean/sd", float(((posterior.mean() - chains.mean()) / chains.std()).abs().max()), 0.03),
        Error("sd ratio", float((posterior.std() / chains.std() - 1).abs().max()), 0.02),
        Error("log evidence", abs(posterior.log_evidence - chains.log_evidence), 0.02),
        Error("R-hat less 1", max(chains.stats["r_hat"].values()) - 1, 0.01),
    ]


def fit_dusp1(measurement: Measurement, threads: int) -> None:
    """The posterior from 9,639 cells."""
    if not _has_dusp1(measurement):
        return
    warm_up(method="auto")
    with measurement.timing():
        estimator, cells = _dusp1_estimator(threads), cme.Snapshots(cme.read_observations(_DUSP1))
        posterior = estimator.fit(cells)
    log_likelihood = estimator.log_likelihood(cells, dict(estimator.integrator.network.parameters))
    spread = np.log(posterior.sample(100_000, 0)).std().to_numpy()
    measurement.errors = [
        Error("log-likelihood at the reference fit", abs(log_likelihood - _DUSP1_LOG_LIKELIHOOD), 0.05),
        Error("sd of logs against Fisher's", float(np.abs(spread / _DUSP1_LOG_ERRORS - 1).max()), 0.25),
    ]
    measurement.figures["ran"] = f"{posterior.engine}, {posterior.method}"
