"""Importance sampling from a warp, and the errors that it reveals in an approximate posterior."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from cmeframework.inference.densities.cloud import Cloud, even_levels
from cmeframework.inference.densities.warp import Warp
from cmeframework.inference.densities.warp_fitting import fit_warp
from cmeframework.inference.methods.interface import LogFunction, PosteriorError

_MAX_ADAPTATIONS = 8


def log_normal(y: np.ndarray, width: float = 1.0) -> np.ndarray:
    """The log density of each row, for independent normal variables about 0."""
    return -((y**2).sum(axis=1) / width**2 + y.shape[1] * np.log(2 * np.pi * width**2)) / 2


def propose(
    warp: Warp, size: int, rng: np.random.Generator, widening: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly over the law that the warp makes normal, and their log density."""
    y = widening * ndtri(even_levels(size, len(warp.stages), rng))
    points, log_jacobian = warp.from_normal(y)
    return points, log_normal(y, widening) - log_jacobian


def log_proposal(warp: Warp, points: np.ndarray, widening: float = 1.0) -> np.ndarray:
    """The log density of the law that `propose` draws from."""
    y, log_jacobian = warp.to_normal(points)
    return log_normal(y, widening) - log_jacobian


def follow(log_density: LogFunction, warp: Warp, rng: np.random.Generator) -> tuple[Warp, Cloud]:
    """Move a warp onto a density that is cheap to evaluate. Also returns weighted points of that density."""
    size, best = 2048 if len(warp.stages) < 7 else 4096, 0.0
    for _ in range(_MAX_ADAPTATIONS):
        points, log_drawn = propose(warp, size, rng)
        log_weights = log_density(points) - log_drawn
        cloud = Cloud.weighted(points, log_weights)
        warp = fit_warp(warp.space, flattened(points, log_weights, size / 20))
        if cloud.resolution > 0.4 * size or size / 20 < cloud.resolution < 1.2 * best:
            break
        best = max(best, cloud.resolution)
    return warp, cloud


def flattened(points: np.ndarray, log_weights: np.ndarray, resolution: float) -> Cloud:
    """A cloud whose weights are raised to the largest power, up to 1, that leaves this resolution."""
    for power in 0.7 ** np.arange(60):
        if (cloud := Cloud.weighted(points, power * log_weights)).resolution >= resolution:
            break
    return cloud


def discrepancy(
    points: np.ndarray, log_drawn: np.ndarray, log_true: np.ndarray, log_approximate: np.ndarray
) -> PosteriorError:
    """How far an approximate posterior's moments and mass are from the true ones, plus two standard errors.

    The points have the log density `log_drawn`, and the approximation was built without them. Only
    differences between the two densities enter, so few points are enough where these are small.
    """
    logs = np.array([log_true, log_approximate]) - log_drawn
    true, approximate = np.exp(logs - logs.max())
    cloud = Cloud.weighted(points, np.logaddexp(*logs))
    scores = (points - cloud.mean) / np.sqrt(cloud.covariance.diagonal() + 1e-300)
    differences = (true - approximate) / max(true.sum(), approximate.sum())

    def largest(functions: np.ndarray) -> float:
        terms = differences[:, None] * functions
        return float(np.max(np.abs(terms.sum(axis=0)) + 2 * np.sqrt(len(terms)) * terms.std(axis=0)))

    return PosteriorError(largest(scores), largest((scores**2 - 1) / 2), largest(np.ones((len(points), 1))))
