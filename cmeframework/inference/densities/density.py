"""What a `Posterior` asks of a density."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr, ndtri

from cmeframework.inference.densities.cloud import Cloud
from cmeframework.spaces.parameter_space import ParameterSpace

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]

_BINS = 96


class Density(ABC):
    """A normalised density over a parameter space.

    Moments, quantiles and marginals come from its `cloud`, unless a subclass knows them exactly.
    """

    form: ClassVar[str]  # names the subclass in a saved file
    space: ParameterSpace

    @property
    @abstractmethod
    def cloud(self) -> Cloud:
        """Weighted points that stand for the density. They are the same at every call."""

    @abstractmethod
    def log_values(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of the density, at points within the bounds."""

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Random points."""

    @abstractmethod
    def to_archive(self) -> Stored:
        """Plain data and arrays, from which `from_archive` rebuilds the density."""

    @classmethod
    @abstractmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        """The inverse of `to_archive`."""

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance."""
        return self.cloud.mean, self.cloud.covariance

    def quantiles(self, column: int, levels: np.ndarray) -> np.ndarray:
        """The quantiles of one parameter."""
        return self.cloud.quantiles(column, levels)

    def marginal(self, columns: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        """The density of one or two parameters on the product of their grids."""
        from scipy.interpolate import RegularGridInterpolator

        scores, slopes = zip(*map(self._normal_scores, columns, grids), strict=True)
        densities = [
            np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) * slope
            for score, slope in zip(scores, slopes, strict=True)
        ]
        if len(columns) == 1:
            return densities[0]
        centres, copula = self._copula(columns)
        lookup = RegularGridInterpolator((centres, centres), copula)
        mesh = np.meshgrid(*(score.clip(centres[0], centres[-1]) for score in scores), indexing="ij")
        return lookup(np.stack(mesh, axis=-1)) * np.outer(*densities)

    def mode(self) -> np.ndarray:
        """The highest point, among those where the density has weight enough to be trusted."""
        from scipy.optimize import minimize

        columns = range(len(self.space))
        lower, upper = np.transpose([self.quantiles(k, np.array([1e-4, 1 - 1e-4])) for k in columns])
        candidates = self.cloud.thinned(2048).clip(lower, upper)
        start = candidates[np.argmax(self.log_values(candidates))]
        scale = np.array([np.diff(self.quantiles(k, np.array([0.16, 0.84])))[0] / 2 for k in columns])
        shifts = 1e-5 * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])

        def depth_and_slope(step: np.ndarray) -> tuple[float, np.ndarray]:
            points = (start + scale * (step + shifts)).clip(lower, upper)
            depths = -np.maximum(self.log_values(points), -1e6)
            return depths[0], np.subtract(*np.split(depths[1:], 2)) / 2e-5

        limits = np.transpose([lower - start, upper - start]) / scale[:, None]
        best = minimize(depth_and_slope, np.zeros(len(start)), jac=True, bounds=limits, method="L-BFGS-B")
        return start + scale * best.x

    def _normal_scores(self, column: int, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ⁻¹(F(θ)) and its derivative on a grid, from a monotone curve through the quantiles."""
        from scipy.interpolate import PchipInterpolator

        coordinate = self.space.priors[column].coordinate
        reach = -ndtri(2 / self.cloud.resolution)
        scores = np.linspace(-reach, reach, int(1.5 * self.cloud.resolution ** (1 / 3)) + 4)
        knots, kept = np.unique(coordinate(self.quantiles(column, ndtr(scores))), return_index=True)
        curve, u = PchipInterpolator(knots, scores[kept]), coordinate(grid)
        inside = (u >= knots[0]) & (u <= knots[-1])
        u = u.clip(knots[0], knots[-1])
        return curve(u), inside * curve(u, 1) * np.exp(-coordinate.log_jacobian(u))

    def _copula(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The joint density of two parameters' normal scores over the product of its marginals."""
        scores = self.cloud.normal_scores[:, columns]
        edges = np.linspace(-4, 4, _BINS + 1)
        counts = np.histogram2d(*scores.T, bins=(edges, edges), weights=self.cloud.weights)[0]
        correlation = np.average(scores.prod(axis=1), weights=self.cloud.weights)
        bandwidth = 0.6 * self.cloud.resolution ** (-1 / 6) * np.sqrt(max(1 - correlation**2, 0))
        joint = gaussian_filter(counts, max(bandwidth / (edges[1] - edges[0]), 0.5), mode="constant")
        independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        return (edges[1:] + edges[:-1]) / 2, joint / np.maximum(independent, 1e-300)
