"""Whole fits to a data set and to one ten times its size."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

import cmeframework as cme
from benchmarks import networks, tasks
from benchmarks.harness import Measurement
from benchmarks.problems import Error

SIZES = {"trajectories": (4, 40), "observations": (40, 400), "cells": (2000, 20_000)}

_INFERRED = ("c2", "c3")
_INTERVAL, _READINGS = 4.0, 10


def fit(kind: str, size: int, measurement: Measurement) -> None:
    """Two rates of the gene model from simulated readings of both species."""
    network, noise = networks.gene(), cme.GaussianObservation({"mRNA": 0.5, "Protein": 0.5})
    times = _INTERVAL * np.arange(1, 1 + (size if kind == "observations" else _READINGS))
    data: Any
    if kind == "observations":
        # The model's counts keep growing for a thousand seconds, and with them the cost of a reading.
        network = network.with_parameters(c1=0.02, c4=0.02)
        data = cme.simulate_data(network, noise, times, seed=0)
    elif kind == "trajectories":
        data = cme.simulate_data(network, noise, times, trajectories=size, seed=0)
    else:
        data = cme.Snapshots(cme.simulate_data(network, noise, times, cells=size // _READINGS, seed=0))
    truth = {name: network.parameters[name] for name in _INFERRED}
    priors = cme.ParameterSpace({name: stats.gamma(4, scale=value / 4) for name, value in truth.items()})

    tasks.warm_up(method="auto")
    with measurement.timing():
        integrator = cme.TimeIntegrator(cme.StateSpace(network), threads=1)
        posterior = cme.PosteriorEstimator(integrator, priors, noise).fit(data)
        mean, sd = posterior.mean(), posterior.std()
    distance = np.abs((mean - list(truth.values())) / sd).max()
    measurement.errors = [Error("distance from the truth/sd", float(distance), 4)]
    measurement.figures["ran"] = (
        f"{posterior.engine}, {posterior.method}, {posterior.stats['likelihoods']} likelihoods"
    )
