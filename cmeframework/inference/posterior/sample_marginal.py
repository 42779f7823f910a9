"""Smooth marginal densities from weighted points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline, RegularGridInterpolator, make_lsq_spline
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr, ndtri

from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.coordinates import IDENTITY, LogCoordinate
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.spaces.prior import Prior

_EDGES = np.linspace(-4, 4, 97)  # in normal scores; finer than a plot shows
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2


def sample_marginal(
    space: ParameterSpace, sample: WeightedSample, columns: Sequence[int], grids: Sequence[np.ndarray]
) -> np.ndarray:
    """The density of one parameter on its grid, or of two on the product of their grids."""
    curves = [_density(sample, k, space.priors[k], grid) for k, grid in zip(columns, grids, strict=True)]
    densities, scores = zip(*curves, strict=True)
    if len(columns) == 1:
        return densities[0]
    copula = RegularGridInterpolator((_CENTRES, _CENTRES), _copula(sample, columns))
    mesh = np.meshgrid(*(score.clip(_CENTRES[0], _CENTRES[-1]) for score in scores), indexing="ij")
    return copula(np.stack(mesh, axis=-1)) * np.outer(*densities)


def _density(
    sample: WeightedSample, column: int, prior: Prior, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The density, and the normal score Φ⁻¹(F(θ)), on a grid."""
    coordinate = (
        IDENTITY if np.isinf([prior.lower, prior.upper]).all() else LogCoordinate(prior.lower, prior.upper)
    )
    tail = 3 / len(sample.points)
    scores = np.linspace(ndtri(tail), -ndtri(tail), 801)
    values, kept = np.unique(sample.quantiles(column, ndtr(scores)), return_index=True)
    curve = _score_curve(coordinate(values), scores[kept], 0.2 / np.sqrt(sample.resolution))
    nearest = grid.clip(values[0], values[-1])
    u = coordinate(nearest)
    score = curve(u)
    density = (
        curve(u, 1).clip(min=0) * np.exp(-(score**2) / 2 - coordinate.log_jacobian(u)) / np.sqrt(2 * np.pi)
    )
    # Each tail continues level until its mass is spent, which takes a cut density up to its bound.
    return density * (density * np.abs(grid - nearest) < 2 * tail), score


def _score_curve(u: np.ndarray, scores: np.ndarray, noise: float) -> BSpline:
    """The cubic spline with the fewest pieces that gives the probabilities within their noise."""
    weights = np.exp(-(scores**2) / 4)
    for pieces in (2, 4, 6, 9, 13, 19, 28, 40):
        knots = np.quantile(u, np.linspace(0, 1, pieces + 1), method="nearest")
        curve = make_lsq_spline(u, scores, np.pad(knots, 3, mode="edge"), w=weights)
        misses = np.abs(ndtr(curve(u)) - ndtr(scores))
        if (misses < noise * np.maximum(weights, 0.3)).all() or 8 * pieces > len(u):
            break
    return curve


def _copula(sample: WeightedSample, columns: Sequence[int]) -> np.ndarray:
    """The joint density of two parameters' normal scores over the product of its marginals."""
    first, second = sample.normal_scores[:, columns].T
    counts = np.histogram2d(first, second, bins=(_EDGES, _EDGES), weights=sample.weights)[0]
    correlation = sample.weights @ (first * second)
    bandwidth = 0.6 * sample.resolution ** (-1 / 6) * np.sqrt(max(1 - correlation**2, 0))
    joint = gaussian_filter(counts, max(bandwidth / (_EDGES[1] - _EDGES[0]), 0.5), mode="constant")
    return joint / np.maximum(np.outer(joint.sum(axis=1), joint.sum(axis=0)), 1e-300)
