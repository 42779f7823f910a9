"""Calibration of the particle engine, on small outbreaks whose parameters are drawn from the prior."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import stats

import cmeframework as cme
from benchmarks.harness import Measurement
from benchmarks.problems import Error

_PRIORS = {"beta": stats.lognorm(0.4, scale=2), "gamma": stats.lognorm(0.4, scale=1)}
_TIMES, _LATER = np.arange(1, 6) / 2, 3.0
_COMPARED = 40  # of the data sets are also fitted exactly


def measure(measurement: Measurement, data_sets: int = 200) -> None:
    """Each limit is three standard errors of a share, or what 2.5 standard errors should rarely be."""
    reactions = [cme.Reaction("S + I -> 2 I", rate="beta / 30"), cme.Reaction("I -> 0", rate="gamma")]
    network = cme.ReactionNetwork(
        {"S": 26, "I": 4}, {"beta": 1, "gamma": 1}, reactions, counters={"cases": "I -> 0"}
    )
    noise, rng = cme.PoissonObservation({"cases": 1}), np.random.default_rng(0)
    levels, ahead, scores = [], [], []

    def estimator(engine: str, seed: int) -> cme.PosteriorEstimator:
        integrator = cme.TimeIntegrator(cme.StateSpace(network), engine, threads=1)
        return cme.PosteriorEstimator(integrator, cme.ParameterSpace(_PRIORS), noise, seed=seed)

    with measurement.timing(), warnings.catch_warnings():
        warnings.simplefilter("ignore", cme.CMEWarning)
        for seed in range(data_sets):
            truth = {name: prior.rvs(random_state=rng) for name, prior in _PRIORS.items()}
            rows = cme.simulate_data(network.with_parameters(**truth), noise, [*_TIMES, _LATER], seed=rng)
            data, last = rows.iloc[:-1], rows["cases"].iloc[-1]
            posterior = estimator("particles", seed).fit(data)
            levels += list((posterior.sample(1000, rng) < list(truth.values())).mean())
            drawn = estimator("particles", seed).forecast(posterior, data, _LATER, 1000).readings["cases"]
            ahead.append((drawn < last).mean() + rng.random() * (drawn == last).mean())  # ties at random
            if seed < _COMPARED:
                exact = estimator("sparse", seed).fit(data)
                shift = ((posterior.mean() - exact.mean()) / exact.std()).abs().max()
                gap = abs(posterior.log_evidence - exact.log_evidence)
                scores += [shift / posterior.error.mean, gap / posterior.error.log_evidence]
    for what, found in (("intervals", levels), ("forecast bands", ahead)):
        for share in (0.5, 0.9):
            covered = float(np.mean(np.abs(np.array(found) - 0.5) < share / 2))
            limit = 3 * np.sqrt(share * (1 - share) / data_sets)
            measurement.errors.append(
                Error(f"{share:.0%} {what} cover {covered:.1%}: gap", abs(covered - share), limit)
            )
    measurement.errors.append(
        Error("share of errors above the reported one", float(np.mean(np.array(scores) > 1)), 0.1)
    )
    measurement.figures["ran"] = f"{data_sets} data sets"
