"""Importance sampling from a map, and the errors that it reveals in an approximate posterior."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from cmeframework.inference.methods.interface import LogFunction, PosteriorError
from cmeframework.inference.posterior.map_fitting import fit_map
from cmeframework.inference.posterior.triangular_map import TriangularMap
from cmeframework.inference.posterior.weighted_sample import WeightedSample, even_levels

_MAX_ADAPTATIONS = 8  # only ends the loop; a map that still fits poorly shows in the error


def log_normal(y: np.ndarray, width: float = 1.0) -> np.ndarray:
    """The log density of each row, for independent normal variables about 0."""
    return -((y**2).sum(axis=1) / width**2 + y.shape[1] * np.log(2 * np.pi * width**2)) / 2


def propose(
    mapping: TriangularMap, size: int, rng: np.random.Generator, widening: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly over the law that the map makes normal, and their log density."""
    y = widening * ndtri(even_levels(size, len(mapping.stages), rng))
    points, log_jacobian = mapping.from_normal(y)
    return points, log_normal(y, widening) - log_jacobian


def log_proposal(mapping: TriangularMap, points: np.ndarray, widening: float = 1.0) -> np.ndarray:
    """The log density of the law that `propose` draws from."""
    y, log_jacobian = mapping.to_normal(points)
    return log_normal(y, widening) - log_jacobian


def follow(
    log_density: LogFunction, mapping: TriangularMap, rng: np.random.Generator, loose: int | None = None
) -> tuple[TriangularMap, WeightedSample]:
    """Move a map onto a density that is cheap to evaluate. Also returns weighted points of that density."""
    size, best = 2048 if len(mapping.stages) < 7 else 4096, 0.0
    for _ in range(_MAX_ADAPTATIONS):
        points, log_drawn = propose(mapping, size, rng)
        log_weights = log_density(points) - log_drawn
        sample = WeightedSample.weighted(points, log_weights)
        mapping = fit_map(mapping.space, flattened(points, log_weights, size / 20), loose)
        if sample.resolution > 0.4 * size or size / 20 < sample.resolution < 1.2 * best:
            break
        best = max(best, sample.resolution)
    return mapping, sample


def flattened(points: np.ndarray, log_weights: np.ndarray, resolution: float) -> WeightedSample:
    """A sample whose weights are raised to the largest power, up to 1, that leaves this resolution."""
    for power in 0.7 ** np.arange(60):
        if (sample := WeightedSample.weighted(points, power * log_weights)).resolution >= resolution:
            break
    return sample


def discrepancy(
    points: np.ndarray, log_drawn: np.ndarray, log_true: np.ndarray, log_approximate: np.ndarray
) -> PosteriorError:
    """How far an approximate posterior's moments and mass are from the true ones, plus two standard errors.

    The points have the log density `log_drawn`, and the approximation was built without them. Only
    differences between the two densities enter, so few points are enough where these are small.
    """
    logs = np.array([log_true, log_approximate]) - log_drawn
    true, approximate = np.exp(logs - logs.max())
    sample = WeightedSample.weighted(points, np.logaddexp(*logs))
    scores = (points - sample.mean) / np.sqrt(sample.covariance.diagonal() + 1e-300)
    differences = (true - approximate) / max(true.sum(), approximate.sum())

    def largest(functions: np.ndarray) -> float:
        terms = differences[:, None] * functions
        return float(np.max(np.abs(terms.sum(axis=0)) + 2 * np.sqrt(len(terms)) * terms.std(axis=0)))

    return PosteriorError(largest(scores), largest((scores**2 - 1) / 2), largest(np.ones((len(points), 1))))


def moment_difference(sample: WeightedSample, reference: WeightedSample) -> PosteriorError:
    """How far the means and standard deviations of two samples differ."""
    own, widths = (np.sqrt(each.covariance.diagonal() + 1e-300) for each in (sample, reference))
    shifts = np.abs(sample.mean - reference.mean) / widths
    return PosteriorError(float(shifts.max()), float(np.abs(own / widths - 1).max()), 0.0)
