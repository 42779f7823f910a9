"""Moments and evidence from chains and from independent draws together, by bridge sampling.

Let w be the posterior over the density of the n₂ independent draws, and let the chains be worth n₁ draws.
All points together come from a mixture, against which each has the weight w / (n₁ w / Z + n₂), and the
evidence Z is the sum of these (Meng and Wong 1996). The weights are bounded, so unlike plain importance
sampling this stays right, with a finite error, where the independent draws miss a tail that the chains visit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from cmeframework.inference.methods.interface import PosteriorError
from cmeframework.inference.methods.mixing import effective_size
from cmeframework.inference.posterior.weighted_sample import WeightedSample

if TYPE_CHECKING:
    from cmeframework.inference.methods.hamiltonian import Trace
    from cmeframework.inference.methods.interface import LogFunction

_STANDARD_ERRORS = 3  # in a reported error, as for the other methods that sample
# An allowance for what no scatter shows: the likelihoods' own error, and tails that no chain has met.
_UNSEEN = PosteriorError(mean=0.003, std=0.003, log_evidence=0.01)
_REACH = (
    50.0  # the evidence lies within this of the chains' log weights, or the two kinds of points never meet
)


@dataclass(frozen=True)
class Bridge:
    """The weighted points, in the chains' variables and as a sample of the parameters themselves."""

    points: np.ndarray
    sample: WeightedSample
    log_evidence: float
    error: PosteriorError


def bridged_evidence(of_chains: np.ndarray, of_jumps: np.ndarray, worth: float) -> float:
    """From the log weights of both kinds of points. One of the chains' is `worth` independent ones."""
    draws = worth * of_chains.size
    offset = np.log(draws / of_jumps.size)

    def surplus(log_evidence: float) -> float:
        chains, jumps = (x + offset - log_evidence for x in (of_chains, of_jumps))
        return float(expit(jumps).sum() - worth * expit(-chains).sum())

    lowest, highest = of_chains.min() - _REACH, max(of_chains.max(), of_jumps.max()) + _REACH
    return brentq(surplus, lowest, highest) if surplus(lowest) > 0 else lowest


def bridge(trace: Trace, parameters: LogFunction) -> Bridge:
    """From at least four cycles. `parameters` maps the chains' variables to the parameters."""
    ends, at_ends = np.array(trace.ends), np.array(trace.end_log_weights)
    cycles, chains, size = ends.shape
    # Axes (chain, cycle, point of the cycle), with the trajectory's end first.
    points = np.concatenate([ends[:, None], np.reshape(trace.jumps, (cycles, -1, chains, size))], axis=1)
    logs = np.concatenate(
        [at_ends[:, None], np.reshape(trace.jump_log_weights, (cycles, -1, chains))], axis=1
    )
    points, logs = np.moveaxis(points, 2, 0), np.moveaxis(logs, 2, 0)
    worth = effective_size(np.concatenate([points[:, :, 0], logs[:, :, :1]], axis=2)).min() / at_ends.size
    counts = np.append(worth, np.ones(logs.shape[2] - 1))
    odds = logs + np.log(worth / (len(counts) - 1))
    log_evidence = bridged_evidence(at_ends, logs[:, :, 1:], worth)
    shares = expit(odds - log_evidence)  # of the chains, in the mixture at each point
    weights = counts * shares / (worth * at_ends.size)
    values = parameters(points.reshape(-1, size))
    sample = WeightedSample(values, weights.ravel() / weights.sum(), float(1 / (weights**2).sum()))

    # What each cycle of each chain adds to the error of each estimate, to first order.
    scores = (values - sample.mean) / (np.sqrt(sample.covariance.diagonal()) + 1e-300)
    functions = np.hstack([scores, (scores**2 - 1) / 2]).reshape(*logs.shape, -1)
    overlap = weights * (1 - shares)
    in_evidence = (weights.sum(axis=2) - 1 / at_ends.size)[..., None] / max(overlap.sum(), 1e-300)
    in_moments = np.einsum("cyp,cypf->cyf", weights, functions)
    in_moments -= in_evidence * np.einsum("cyp,cypf->f", overlap, functions)
    influences = np.concatenate([in_moments, in_evidence], axis=2)
    errors = (
        _STANDARD_ERRORS * at_ends.size * influences.std(axis=(0, 1)) / np.sqrt(effective_size(influences))
    )
    error = PosteriorError(float(errors[:size].max()), float(errors[size:-1].max()), float(errors[-1]))
    return Bridge(points.reshape(-1, size), sample, log_evidence, error + _UNSEEN)
