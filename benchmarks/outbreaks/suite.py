"""The runs of `python -m benchmarks.outbreaks`, and their targets."""

from __future__ import annotations

import os
import subprocess
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import cmeframework as cme
from benchmarks.harness import ROOT, SHARED, Measurement, Results, Run, markdown_table, runs_table
from benchmarks.outbreaks import bootstrap, coverage
from benchmarks.outbreaks.jobs import JOBS, answer, errors, measles
from benchmarks.problems import Error
from benchmarks.tasks import warm_up

PAGE = ROOT / "docs" / "benchmarks-outbreaks.md"

_AIM, _EQUAL_DRAWS = 0.05, 2500  # so many effective draws meet the aim with 2.5 standard errors
_SHARE = 0.1  # of the draws, for the baselines that take minutes
_PEERS = ("particles", "pypomp")
_TARGETS = {  # the baseline to compare with, and the speed over it: at least, and the aim
    "flu": ("flu", 3, 20),
    "flu_beds": ("flu_beds", 4, 20),
    "measles": ("measles", 4, 20),
    "predators": ("predators", 4, 20),
    "smallpox": ("flu", 1, 10),
}


_LOG_LIKELIHOODS = {  # a point, the value there with its standard error, and the engines that can afford it
    "flu": ((1.8, 0.5), -60.873296, 0.0, ("sparse", "tt", "particles")),
    "flu_beds": ((3, 1, 0.5), -66.57, 0.09, ("particles",)),
    "smallpox": ((0.1, 0.08), -65.771977, 0.0, ("sparse", "tt", "particles")),
    "measles": ((27, 2, 0.09), -120.78, 0.05, ("particles",)),
    "predators": ((1, 0.005, 0.6), -143.96, 0.06, ("particles",)),
}


def _warm_up() -> None:
    warm_up("sparse", "cross")
    warm_up("particles", "auto")


def _fit(name: str, measurement: Measurement) -> None:
    data = JOBS[name].data()
    _warm_up()
    with measurement.timing():
        posterior = JOBS[name].estimator().fit(data)
    measurement.errors = errors(
        answer(name), np.log(posterior.sample(50_000, 0)), posterior.log_evidence, _AIM
    )
    measurement.figures["ran"] = f"{posterior.engine}, {posterior.method}"
    if name == "flu":
        found = posterior.derived(R0="beta / gamma").loc["R0"]
        measurement.figures["ran"] += f"; R0 {found['mean']:.3f} ± {found['std']:.3f}"


def _likelihood(name: str, engine: str, measurement: Measurement) -> None:
    """The limit is 0.001 plus three standard errors of the difference."""
    point, right, error, _ = _LOG_LIKELIHOODS[name]
    estimator, data = JOBS[name].estimator(engine), JOBS[name].data()
    warm_up(engine)
    with measurement.timing():
        found = estimator.log_likelihood(data, point)
    noise = estimator.integrator.settings.standard_error if engine == "particles" else 0.0
    measurement.errors = [Error("log-likelihood", abs(found - right), 1e-3 + 3 * np.hypot(error, noise))]
    measurement.figures["ran"] = f"{found:.4f}"


def _baseline(name: str, share: float, measurement: Measurement) -> None:
    job, right, rng = JOBS[name], answer(name), np.random.default_rng(0)
    table, bounds = job.data().to_numpy(float), np.array([ends for _, *ends in job.unknowns.values()])
    near, widths = (np.array([right[key][x] for x in job.unknowns]) for key in ("log_mean", "log_sd"))
    bootstrap.log_likelihood(name, np.exp(near), table, rng)
    with measurement.timing():
        logs, log_weights = bootstrap.posterior(name, table, bounds, near, widths, share)
    measurement.seconds /= share
    draws = pd.DataFrame(rng.choice(logs, 50_000, p=special.softmax(log_weights)), columns=[*job.unknowns])
    evidence = special.logsumexp(log_weights) - np.log(len(logs))
    measurement.errors = errors(right, draws, evidence, _AIM / share**0.5)
    measurement.figures["ran"] = (
        "in full" if share == 1 else f"{share:.0%} of its draws, with the time scaled up"
    )


def _peer(package: str, measurement: Measurement) -> None:
    if not (python := os.environ.get(variable := f"CME_{package.upper()}_PYTHON")):
        measurement.failure = f"skipped: set {variable} to a Python that has `{package}`"
        return
    command = [python, "-m", f"benchmarks.outbreaks.peer_{package}", str(SHARED / "data" / "flu1978.csv")]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    measurement.seconds = float(printed.split()[-1]) * _EQUAL_DRAWS
    measurement.figures["ran"] = f"particle MCMC, with the time scaled to {_EQUAL_DRAWS:,} effective draws"


def _town(size: int, measurement: Measurement) -> None:
    """The first simulated outbreak that takes off, at the rates that the real one suggests."""
    job, rates = measles(size), {name: np.exp(x) for name, x in answer("measles")["log_mean"].items()}
    network, rng = job.network().with_parameters(**rates), np.random.default_rng(0)
    while (data := cme.simulate_data(network, job.noise, np.arange(1, 43), seed=rng))[
        "cases"
    ].sum() < size / 200:
        pass
    _warm_up()
    with measurement.timing():
        posterior = job.estimator().fit(data)
    distance = ((posterior.mean() - pd.Series(rates)) / posterior.std()).abs().max()
    measurement.errors = [
        Error("truth/sd", float(distance), 4),
        Error("reported mean/sd", posterior.error.mean, _AIM),
    ]
    measurement.figures["ran"] = f"{posterior.engine}, {data['cases'].sum():,} simulated cases"


def _out_of_reach(measurement: Measurement) -> None:
    data = JOBS["measles"].data()
    _warm_up()
    with measurement.timing(), suppress(cme.SolverError):
        measles(38 * 10**8).estimator().fit(data.assign(cases=data["cases"] * 10**5))
        measurement.failure = "it was not refused"
    measurement.figures["ran"] = "a town of 3.8 billion is refused"


RUNS = [
    *(Run(f"ours/{name}", partial(_fit, name)) for name in JOBS),
    *(
        Run(f"likelihood/{name}/{engine}", partial(_likelihood, name, engine))
        for name, (*_, engines) in _LOG_LIKELIHOODS.items()
        for engine in engines
    ),
    *(Run(f"baseline/{x}", partial(_baseline, x, 1 if x == "flu" else _SHARE)) for x in bootstrap.PARTICLES),
    *(Run(f"peer/{package}", partial(_peer, package)) for package in _PEERS),
    *(Run(f"town/{size}", partial(_town, size), timeout=1800) for size in (38_000, 380_000)),
    Run("out_of_reach", _out_of_reach, timeout=120),
    Run("coverage", coverage.measure, timeout=1800),
]


def report(results: Results) -> str:
    def seconds(name: str) -> float:
        return results[name].seconds if name in results and not results[name].failure else np.nan

    figures = [
        (
            f"`{name}`: times the speed of the baseline on `{other}`",
            seconds(f"baseline/{other}") / seconds(f"ours/{name}"),
            f"≥ {least}, aim {aim}",
        )
        for name, (other, least, aim) in _TARGETS.items()
    ]
    figures += [
        *(
            (f"`flu`: times the speed of `{x}`", seconds(f"peer/{x}") / seconds("ours/flu"), "")
            for x in _PEERS
        ),
        ("ten times the town: times the time", seconds("town/380000") / seconds("town/38000"), "≤ 15"),
        ("seconds until a refusal", seconds("out_of_reach"), "≤ 30"),
    ]
    targets = markdown_table(
        {"Figure": x, "Measured": y, "Target": z} for x, y, z in figures if not np.isnan(y)
    )
    return f"### Targets\n\n{targets}\n\n### Runs\n\n{runs_table(RUNS, results)}"
