"""The runs of `python -m benchmarks.hard`, and their targets."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

import cmeframework as cme
from benchmarks import networks
from benchmarks.hard import problems, product
from benchmarks.harness import ROOT, SHARED, Measurement, Results, Run, markdown_table, runs_table
from benchmarks.problems import Error

PAGE = ROOT / "docs" / "benchmarks-networks.md"

_FOLDER = SHARED / "networks"
_TOL, _ROUGH_TOL = 1e-6, 1e-3
_SIMULATED_SECONDS = 1.0  # at least; the time is then scaled to a million paths
_SETTINGS: dict[str, dict[str, Any]] = {
    "goutsias_1000": {"tol": _ROUGH_TOL, "max_memory": 8e9},
    "triple_repressor_stationary": {"max_memory": 8e9},
}
_TARGETS = {  # the run to compare with, and the speed over it: at least, and the aim
    "goutsias_300": ("paths/goutsias_300", 3, 20),
    "goutsias_1000": ("paths/goutsias_1000", 5, 30),
    "toggle": ("release/toggle", 4, 15),
    "repressilator": ("release/repressilator", 4, 15),
    "gene_expression_stationary": ("release/gene_expression_stationary", 4, 15),
    "triple_repressor_stationary": ("release/triple_repressor_stationary", 1, 5),
    "nucleus_cytoplasm_stationary": ("release/gene_expression_stationary", 2, 10),
}
_TRIPLE = "triple_repressor_stationary"
_LONG = (_TRIPLE, "goutsias_1000")


def _read(name: str) -> tuple[cme.ReactionNetwork, float | None]:
    if not _FOLDER.exists():
        sys.exit("skipped: set CME_SHARED to the folder that holds networks/")
    return problems.read(_FOLDER / f"{name}.json")


def _solve(name: str, measurement: Measurement, threads: int = 1, **changes: Any) -> None:
    settings, problem = {"tol": _TOL, **_SETTINGS.get(name, {}), **changes}, _read(name)
    problems.warm_up()
    with measurement.timing():
        law, ran = problems.solve(*problem, threads=threads, **settings)
    right, found = (
        json.loads((_FOLDER / f"{name}.answer.json").read_text()),
        {"mean": law.mean(), "sd": law.std()},
    )
    slack = 0.001 + max(0.002, 10 * settings["tol"]) * pd.Series(right["sd"])
    for key, values in found.items():
        excess = (values - pd.Series(right[key])).abs() / (4 * pd.Series(right[f"{key}_se"]) + slack)
        measurement.errors.append(Error(f"{key}/allowed", float(excess.max()), 1))
    measurement.errors.append(Error("reported", law.error.total, settings["tol"]))
    states = f", {len(law.states):,} states" if hasattr(law, "states") else ""
    measurement.figures |= {"ran": ran + states, "means": found["mean"].tolist()}


def _paths(name: str, measurement: Measurement) -> None:
    (network, until), paths = _read(name), 16
    cme.simulate(network, [1e-6], seed=0)
    while measurement.seconds < _SIMULATED_SECONDS:
        paths *= 4
        with measurement.timing():
            cme.simulate(network, [until], paths=paths, seed=0, threads=1)
    measurement.seconds *= 1e6 / paths
    measurement.figures["ran"] = f"{paths:,} paths, with the time scaled to a million"


def _release(name: str, tol: float, measurement: Measurement) -> None:
    if not (folder := os.environ.get("CME_RELEASE")):
        measurement.failure = "skipped: set CME_RELEASE to a checkout of the first release"
        return
    command = [sys.executable, "-P", problems.__file__, str(_FOLDER / f"{name}.json"), str(tol)]
    environment = os.environ | {"PYTHONPATH": folder}
    found = json.loads(subprocess.run(command, check=True, capture_output=True, env=environment).stdout)
    measurement.seconds = found["seconds"]
    measurement.figures["ran"] = f"{found['ran']}, tol {tol:g}, reported error {found['error']:.1e}"


def _check(
    problem: tuple[cme.ReactionNetwork, float | None],
    tol: float,
    truth: Callable[[np.ndarray], np.ndarray],
    measurement: Measurement,
) -> None:
    """The reported error, against the sum of absolute differences from the `truth`."""
    problems.warm_up()
    with measurement.timing():
        law, ran = problems.solve(*problem, engine="sparse", tol=tol, threads=1)
    right = truth(law.states)
    distance = np.abs(law.probabilities - right).sum() + 1 - right.sum()
    measurement.errors = [
        Error("distance/reported", float(distance / law.error.total), 1.01),
        Error("reported", law.error.total, tol),
    ]
    measurement.figures["ran"] = f"{ran}, {len(law.states):,} states"


def _against_tighter(name: str, measurement: Measurement) -> None:
    problem = _read(name)
    _check(
        problem, _ROUGH_TOL, problems.solve(*problem, tol=_ROUGH_TOL / 1000, threads=1)[0].pmf, measurement
    )


def _thin_cascade(measurement: Measurement) -> None:
    """`stiff_cascade` with a tenth of its inflow. The whole has 10⁸ states, which no list holds."""
    full, until = _read("stiff_cascade")
    network = cme.ReactionNetwork(
        full.initial_counts, {}, [cme.Reaction("0 -> A", rate=1.0), *full.reactions[1:]]
    )
    size = len(network.species)
    drifts = network.propensity_values(np.eye(size + 1, size, dtype=int)) @ network.changes
    flows = np.zeros((size + 1, size + 1))
    flows[:size] = np.vstack([drifts[:-1] - drifts[-1], drifts[-1]]).T
    means = linalg.expm(until * flows)[:-1, -1]
    _check((network, until), _ROUGH_TOL, lambda x: stats.poisson.pmf(x, means).prod(axis=1), measurement)


def _two_compartments(measurement: Measurement) -> None:
    """DUSP1 with export: both counts of 9,639 cells, from a stationary start under a pulse of hormone."""
    nuclear = networks.dusp1()
    network = cme.ReactionNetwork(
        {**nuclear.initial_counts, "rna_cytoplasmic": 0},
        nuclear.parameters,
        [
            *nuclear.reactions[:-1],
            cme.Reaction("rna_nuclear -> rna_cytoplasmic", rate="gr"),
            cme.Reaction("rna_cytoplasmic -> 0", rate=0.003),
        ],
    )
    cells = cme.Snapshots(cme.read_observations(SHARED / "data" / "dusp1_dex_100nM.csv"))
    priors, noise = (
        cme.ParameterSpace({"kr": stats.loguniform(1, 10)}),
        cme.ExactObservation(network.species[1:]),
    )
    values, notes = {}, []
    with measurement.timing():
        for tol in (1e-4, 1e-5, 1e-6):
            integrator = cme.TimeIntegrator(cme.StateSpace(network), tol=tol, initial="stationary", threads=1)
            start, estimator = time.process_time(), cme.PosteriorEstimator(integrator, priors, noise)
            values[tol] = estimator.log_likelihood(cells, {"kr": network.parameters["kr"]})
            notes.append(f"tol {tol:g}: {values[tol]:.6f} in {time.process_time() - start:.0f} s")
    measurement.errors = [Error("spread", float(np.ptp(list(values.values()))), 0.05)]
    measurement.figures["ran"] = "; ".join(notes)


RUNS = [
    *(
        Run(f"auto/{x}", partial(_solve, x), long=x in _LONG, timeout=1800)
        for x in (*_TARGETS, "heat_shock", "bax")
    ),
    Run(
        "rough/triple_repressor_stationary",
        partial(_solve, _TRIPLE, engine="sparse", tol=_ROUGH_TOL),
        long=True,
    ),
    *(Run(f"paths/{x}", partial(_paths, x)) for x in ("goutsias_300", "goutsias_1000")),
    *(
        Run(f"release/{x}", partial(_release, x, _TOL))
        for x in ("toggle", "repressilator", "gene_expression_stationary")
    ),
    Run(f"release/{_TRIPLE}", partial(_release, _TRIPLE, _ROUGH_TOL), long=True),
    *(
        Run(f"tighter/{x}", partial(_against_tighter, x))
        for x in ("goutsias_300", "toggle", "repressilator", "nucleus_cytoplasm_stationary")
    ),
    Run("closed_form/thin_cascade", _thin_cascade),
    Run("two_threads/goutsias_300", partial(_solve, "goutsias_300", threads=2), threads=2, alone=True),
    Run("product", lambda measurement: product.measure(_read("goutsias_300")[0], measurement), alone=True),
    Run("two_compartments", _two_compartments, long=True, timeout=None),
]


def report(results: Results) -> str:
    done = {name: found for name, found in results.items() if not found.failure}
    figures: list[tuple[str, object, str]] = [
        (
            f"`{name}`: times the speed of `{other}`",
            done[other].seconds / done[f"auto/{name}"].seconds,
            f"≥ {least}, aim {aim}",
        )
        for name, (other, least, aim) in _TARGETS.items()
        if other in done and f"auto/{name}" in done
    ]
    if (one := done.get("auto/goutsias_300")) and (two := done.get("two_threads/goutsias_300")):
        figures += [
            ("`goutsias_300`: times the speed, with two threads", one.elapsed / two.elapsed, "≥ 1.6"),
            ("the same answer with two threads", one.figures["means"] == two.figures["means"], "True"),
        ]
    if speeds := done.get("product"):
        figures += [
            ("a product, in GB/s", speeds.figures["product"], ""),
            ("the memory, for c = a + b, in GB/s", speeds.figures["memory"], ""),
        ]
    targets = markdown_table({"Figure": x, "Measured": y, "Target": z} for x, y, z in figures)
    return f"### Targets\n\n{targets}\n\n### Runs\n\n{runs_table(RUNS, results)}"
