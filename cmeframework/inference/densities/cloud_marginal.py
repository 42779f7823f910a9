"""Smooth marginal densities from weighted points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr, ndtri

from cmeframework.inference.densities.cloud import Cloud
from cmeframework.spaces.coordinates import Coordinate
from cmeframework.spaces.parameter_space import ParameterSpace

_EDGES = np.linspace(-4, 4, 97)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2


def cloud_marginal(
    space: ParameterSpace, cloud: Cloud, columns: Sequence[int], grids: Sequence[np.ndarray]
) -> np.ndarray:
    """The density of one parameter on its grid, or of two on the product of their grids."""
    curves = [
        _density(cloud, k, space.priors[k].coordinate, grid) for k, grid in zip(columns, grids, strict=True)
    ]
    densities, scores = zip(*curves, strict=True)
    if len(columns) == 1:
        return densities[0]
    copula = RegularGridInterpolator((_CENTRES, _CENTRES), _copula(cloud, columns))
    mesh = np.meshgrid(*(score.clip(_CENTRES[0], _CENTRES[-1]) for score in scores), indexing="ij")
    return copula(np.stack(mesh, axis=-1)) * np.outer(*densities)


def _density(
    cloud: Cloud, column: int, coordinate: Coordinate, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The density and the normal score Φ⁻¹(F(θ)) on a grid, from a monotone curve through the quantiles."""
    reach = -ndtri(2 / cloud.resolution)
    scores = np.linspace(-reach, reach, int(1.5 * cloud.resolution ** (1 / 3)) + 4)
    knots, kept = np.unique(coordinate(cloud.quantiles(column, ndtr(scores))), return_index=True)
    curve, u = PchipInterpolator(knots, scores[kept]), coordinate(grid)
    inside = (u >= knots[0]) & (u <= knots[-1])
    u = u.clip(knots[0], knots[-1])
    score = curve(u)
    return inside * curve(u, 1) * np.exp(-(score**2) / 2 - coordinate.log_jacobian(u)) / np.sqrt(
        2 * np.pi
    ), score


def _copula(cloud: Cloud, columns: Sequence[int]) -> np.ndarray:
    """The joint density of two parameters' normal scores over the product of its marginals."""
    first, second = cloud.normal_scores[:, columns].T
    counts = np.histogram2d(first, second, bins=(_EDGES, _EDGES), weights=cloud.weights)[0]
    correlation = cloud.weights @ (first * second)
    bandwidth = 0.6 * cloud.resolution ** (-1 / 6) * np.sqrt(max(1 - correlation**2, 0))
    joint = gaussian_filter(counts, max(bandwidth / (_EDGES[1] - _EDGES[0]), 0.5), mode="constant")
    return joint / np.maximum(np.outer(joint.sum(axis=1), joint.sum(axis=0)), 1e-300)
