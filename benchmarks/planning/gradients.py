"""What a gradient costs, in likelihoods of the same point, once both are set up."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import cmeframework as cme
from benchmarks.cells import jobs
from benchmarks.harness import Measurement
from benchmarks.planning import cycle
from benchmarks.problems import Error

_SECONDS, _STEP = 0.5, 1e-4


def _cycle(kind: str, size: int) -> tuple[cme.PosteriorEstimator, Any, pd.Series]:
    estimator, (truth, cells) = cycle.estimator(size), cycle.simulated(size, 0)
    if kind == "snapshots":
        return estimator, cme.Snapshots(cells), truth
    network, noise = estimator.integrator.network, cme.GaussianObservation({"M": 1.0})
    course = cme.simulate_data(network.with_parameters(**truth), noise, np.arange(1, 21) / 5, seed=0)
    return cme.PosteriorEstimator(estimator.integrator, estimator.priors, noise), course, truth


def _seconds(task: Callable[[], Any]) -> float:
    task()
    began, calls = time.process_time(), 0
    while time.process_time() - began < _SECONDS:
        task()
        calls += 1
    return (time.process_time() - began) / calls


def measure(kind: str, size: int, measurement: Measurement) -> None:
    if kind in ("snapshots", "course"):
        estimator, data, values = _cycle(kind, size)
    else:
        make, data, given, _ = jobs.known_likelihood(kind)
        estimator, values = make(), pd.Series(given, dtype=float)
    point = values.to_numpy()
    measurement.seconds = _seconds(lambda: estimator.gradient(data, point))
    likelihood = _seconds(lambda: estimator.log_likelihood(data, point))
    gradient = estimator.gradient(data, point)
    direction = np.sign(gradient.to_numpy()) * point
    behind, ahead = estimator.log_likelihood(data, point + np.outer([-_STEP, _STEP], direction))
    error = abs((gradient @ direction) * 2 * _STEP / (ahead - behind) - 1)
    measurement.errors = [
        Error("against differences", float(error), 1e-5),
        Error("parameters by differences", len(gradient.attrs["by_differences"]), 0),
    ]
    measurement.figures["cost"] = measurement.seconds / likelihood
    measurement.figures["ran"] = f"{len(point)} parameters; a likelihood takes {likelihood:.2g} s"
