"""The runs of `python -m benchmarks.planning`, and their targets."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme
from benchmarks import networks
from benchmarks.cells import baselines, jobs
from benchmarks.harness import ROOT, SHARED, Measurement, Results, Run, markdown_table, runs_table
from benchmarks.planning import cycle, gradients
from benchmarks.problems import Error
from benchmarks.tasks import warm_up

PAGE = ROOT / "docs" / "benchmarks-planning.md"

_DUSP1 = SHARED / "data" / "dusp1_dex_100nM.csv"
_LOG_DETERMINANT, _GAINS = 41.1357, {0: 0.855, 180: 0.736}  # of DUSP1, and of a further 1,000 cells
_GRADIENTS = {
    **{f"{kind}_{size}": (kind, size) for kind in ("snapshots", "course") for size in (5, 40)},
    **{kind: (kind, 0) for kind in ("stl1", "bursts")},
}
_SIZE, _AIM, _EXPERIMENTS, _DATA_SETS = 30, 0.1, 200, 10


def _on_release(task: str, cells: pd.DataFrame, measurement: Measurement) -> dict[str, Any] | None:
    if not (release := os.environ.get("CME_RELEASE")):
        measurement.failure = "skipped: set CME_RELEASE to a checkout of release 0.1.0"
        return None
    with tempfile.TemporaryDirectory() as folder:
        cells.to_csv(path := Path(folder) / "cells.csv", index=False)
        command = [sys.executable, str(Path(__file__).with_name("release.py")), task, str(path)]
        environment = os.environ | {"PYTHONPATH": release}
        found = json.loads(
            subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout
        )
    measurement.seconds = found.pop("seconds")
    return found


def _information(measurement: Measurement) -> None:
    network, sizes = networks.dusp1(), pd.read_csv(_DUSP1)["time"].value_counts().to_dict()

    def estimator() -> cme.PosteriorEstimator:
        integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary", threads=1)
        priors = cme.ParameterSpace(
            {name: stats.lognorm(1, scale=x) for name, x in network.parameters.items()}
        )
        return cme.PosteriorEstimator(integrator, priors, cme.ExactObservation(["rna_nuclear"]))

    estimator().fisher_information({5: 100, 50: 100})  # loads the kernels
    with measurement.timing():
        known = (posed := estimator()).fisher_information(sizes).to_numpy()
    log_determinant = np.linalg.slogdet(known)[1]
    gains = pd.Series(
        {x: np.linalg.slogdet(posed.fisher_information(sizes | {x: n + 1000}))[1] for x, n in sizes.items()}
    )
    gains = gains.nlargest(2) - log_determinant
    measurement.errors = [
        Error("log determinant", abs(log_determinant - _LOG_DETERMINANT), 1e-3),
        *(Error(f"gain at {x}", abs(gains.get(x, np.inf) - right), 1e-3) for x, right in _GAINS.items()),
    ]


def _information_of_release(measurement: Measurement) -> None:
    if found := _on_release("information", pd.read_csv(_DUSP1), measurement):
        measurement.errors = [
            Error("log determinant", abs(found["log_determinant"] - _LOG_DETERMINANT), 0.01)
        ]


def _spread(measurement: Measurement) -> None:
    """A gene that is switched on once, with seven in ten of its molecules seen."""
    rates = {"Off -> On": "kon", "On -> On + M": "kr", "M -> 0": "g"}
    truth, noise = {"kon": 0.5, "kr": 12.0, "g": 0.8}, cme.BinomialObservation({"M": 0.7})
    reactions = [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]
    network = cme.ReactionNetwork({"Off": 1, "On": 0, "M": 0}, truth, reactions)
    guess = cme.TimeIntegrator(cme.StateSpace(network.with_parameters(kon=1, kr=5, g=0.3)), threads=1)
    priors = cme.ParameterSpace({name: stats.loguniform(0.01, 100) for name in truth})
    estimator, rng, estimates = cme.PosteriorEstimator(guess, priors, noise), np.random.default_rng(0), []
    with measurement.timing():
        design = estimator.best_design([0.25, 0.5, 1, 2, 4, 8, 16], cells=400, values=truth)
        for _ in range(_EXPERIMENTS):
            parts = [
                cme.simulate_data(network, noise, [x], cells=n, seed=rng)
                for x, n in design.cells.items()
                if n
            ]
            estimates.append(estimator.maximum_likelihood(cme.Snapshots(pd.concat(parts))).values)
    ratios = np.log(pd.DataFrame(estimates)).std() / design.standard_errors
    measurement.errors = [Error(f"spread of {name}", abs(ratio - 1), 0.15) for name, ratio in ratios.items()]
    measurement.figures["spread"] = float((ratios - 1).abs().max())
    measurement.figures["ran"] = f"{_EXPERIMENTS} experiments, whose spreads are known to 5%"


def _fitted(estimator: cme.PosteriorEstimator, data: Any, measurement: Measurement) -> cme.Posterior:
    warm_up()
    estimator.gradient(data)  # loads the kernels; a fit shares no set-up with it
    with measurement.timing():
        posterior = estimator.fit(data)
    error, points = posterior.error, posterior.stats["likelihoods"]
    measurement.errors = [
        Error("reported mean/sd", error.mean, _AIM),
        Error("reported log evidence", error.log_evidence, _AIM),
    ]
    measurement.figures |= {
        "ran": f"{posterior.method}, {points:,} points; log evidence {posterior.log_evidence:.2f}",
        "mean": posterior.mean().tolist(),
        "std": posterior.std().tolist(),
        "log_evidence": posterior.log_evidence,
        "reported": [error.mean, error.std, error.log_evidence],
    }
    return posterior


def _stl1(seed: int, measurement: Measurement) -> None:
    posed = jobs.stl1()
    _fitted(
        cme.PosteriorEstimator(posed.integrator, posed.priors, posed.observation, seed=seed),
        jobs.stl1_data(),
        measurement,
    )


def _scipy(measurement: Measurement) -> None:
    cells = jobs.stl1_data().frame
    with measurement.timing():
        found = baselines.stl1_likelihood(cells, jobs.STL1)
    measurement.errors = [Error("log-likelihood", abs(found - jobs.known_likelihood("stl1")[3]), 0.05)]


def _cycle(seed: int, measurement: Measurement) -> None:
    _fitted(cycle.estimator(_SIZE, seed=seed), cme.Snapshots(cycle.simulated(_SIZE, 0)[1]), measurement)


def _cycle_of_release(measurement: Measurement) -> None:
    if found := _on_release("chains", cycle.simulated(_SIZE, 0)[1], measurement):
        measurement.errors = [Error("reported mean/sd", found["reported"], _AIM)]
        ran = f"mcmc, cut short; R-hat {found['r_hat']:.2f}; log evidence {found['log_evidence']:.2f}"
        measurement.figures |= {**found, "ran": ran}


def _coverage(measurement: Measurement) -> None:
    """Each data set has parameters of its own from the prior, so intervals must cover at their level."""
    inside: dict[float, list[bool]] = {0.5: [], 0.9: []}
    began = time.process_time()
    for seed in range(1, _DATA_SETS + 1):
        truth, cells = cycle.simulated(_SIZE, seed)
        posterior = cycle.estimator(_SIZE, accuracy=0.3).fit(cme.Snapshots(cells))
        for level, hits in inside.items():
            hits += truth.between(*posterior.interval(level).to_numpy().T).tolist()
    measurement.seconds = time.process_time() - began
    measurement.errors = [
        Error(
            f"share in {level:.0%} intervals, off by",
            abs(np.mean(hits) - level),
            round(3 * (level * (1 - level) / len(hits)) ** 0.5, 3),
        )
        for level, hits in inside.items()
    ]
    shares = " and ".join(f"{np.mean(hits):.1%}" for hits in inside.values())
    measurement.figures |= {"shares": shares, "ran": f"{_DATA_SETS} data sets: {shares} inside"}


def _halves(measurement: Measurement) -> None:
    """The telegraph model on a real gene, whose posterior is a long ridge."""
    posed, cells = jobs.telegraph(), jobs.neurons()["Got1"].frame
    whole = posed.fit(cme.Snapshots(cells))
    with measurement.timing():
        first = posed.fit(cme.Snapshots(cells.iloc[::2]))
        second = cme.PosteriorEstimator(posed.integrator, first, posed.observation).fit(
            cme.Snapshots(cells.iloc[1::2])
        )
    right, found = (np.log(x.sample(50_000, 0)) for x in (whole, second))
    measurement.errors = [  # three fits, each of which may err by 0.03, 2% and 0.02
        Error("mean/sd", float(((found.mean() - right.mean()) / right.std()).abs().max()), 0.06),
        Error("sd ratio", float((found.std() / right.std() - 1).abs().max()), 0.04),
        Error("log evidence", abs(first.log_evidence + second.log_evidence - whole.log_evidence), 0.04),
    ]
    measurement.figures["ran"] = f"{first.method}, then {second.method}"


RUNS = [
    *(Run(f"gradient/{name}", partial(gradients.measure, *case)) for name, case in _GRADIENTS.items()),
    Run("information/ours", _information),
    Run("information/release", _information_of_release),
    Run("spread", _spread),
    Run("halves", _halves),
    Run("cycle/seed_0", partial(_cycle, 0)),
    Run("cycle/seed_1", partial(_cycle, 1), long=True),
    Run("cycle/release", _cycle_of_release, long=True, timeout=None),
    Run("cycle/coverage", _coverage, long=True, timeout=None),
    Run("stl1/scipy", _scipy),
    *(Run(f"stl1/seed_{seed}", partial(_stl1, seed), long=True, timeout=None) for seed in (0, 1)),
]


def _disagreement(one: dict[str, Any], other: dict[str, Any]) -> float:
    """The largest difference in a mean, a standard deviation or the evidence, over the reported errors."""
    gaps = [
        np.abs(np.subtract(one["mean"], other["mean"]) / one["std"]).max(),
        np.abs(np.divide(other["std"], one["std"]) - 1).max(),
        abs(one["log_evidence"] - other["log_evidence"]),
    ]
    return float(np.max(gaps / np.hypot(one["reported"], other["reported"])))


def _speed_at_equal_accuracy(ours: Measurement, again: Measurement, release: Measurement) -> float:
    """The squared error of a chain's means falls as one over its time. Ours is measured between two seeds."""
    means = np.array([x.figures["mean"] for x in (ours, again, release)]) / ours.figures["std"]
    own = np.mean((means[0] - means[1]) ** 2) / 2
    theirs = np.mean((means[2] - means[:2].mean(axis=0)) ** 2) - own / 2
    return float(release.seconds * theirs / (own * (ours.seconds + again.seconds) / 2))


def report(results: Results) -> str:
    rows = []

    def add(figure: str, target: str, compute: Any, *names: str) -> None:
        if all(name in results and not results[name].failure for name in names):
            rows.append(
                {"Figure": figure, "Measured": compute(*(results[x] for x in names)), "Target": target}
            )

    def ratio(one: Measurement, other: Measurement) -> float:
        return one.seconds / other.seconds

    for name in _GRADIENTS:
        add(f"a gradient of `{name}`, in likelihoods", "≤ 4", lambda x: x.figures["cost"], f"gradient/{name}")
    add(
        "DUSP1's information: times the speed of the release",
        "≥ 20",
        ratio,
        "information/release",
        "information/ours",
    )
    add(
        "spread of estimates: largest departure from the prediction",
        "≤ 0.15",
        lambda x: x.figures["spread"],
        "spread",
    )
    for seed in (0, 1):
        add(
            f"`stl1`, seed {seed}: times one likelihood by scipy",
            "≤ 1,000, aim 200",
            ratio,
            f"stl1/seed_{seed}",
            "stl1/scipy",
        )
    for name in ("stl1", "cycle"):
        add(
            f"`{name}`: two seeds' difference over their reported errors",
            "≤ 1",
            lambda one, other: _disagreement(one.figures, other.figures),
            *(f"{name}/seed_{seed}" for seed in (0, 1)),
        )
    add(
        "`cycle`: times the speed of the release at equal accuracy",
        "≥ 10",
        _speed_at_equal_accuracy,
        "cycle/seed_0",
        "cycle/seed_1",
        "cycle/release",
    )
    add(
        "`cycle`: truths within their intervals",
        "50% and 90%",
        lambda x: x.figures["shares"],
        "cycle/coverage",
    )
    return f"### Targets\n\n{markdown_table(rows)}\n\n### Runs\n\n{runs_table(RUNS, results)}"
