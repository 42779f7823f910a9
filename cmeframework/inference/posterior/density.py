"""What a `Posterior` asks of a density."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from cmeframework.inference.posterior.sample_marginal import sample_marginal
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.parameter_space import ParameterSpace

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]


class Density(ABC):
    """A normalised density over a parameter space.

    Moments, quantiles and marginals come from its `weighted_sample`, unless a subclass knows them exactly.
    """

    form: ClassVar[str]  # names the subclass in a saved file
    space: ParameterSpace

    @property
    @abstractmethod
    def weighted_sample(self) -> WeightedSample:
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
        return self.weighted_sample.mean, self.weighted_sample.covariance

    def quantiles(self, column: int, levels: np.ndarray) -> np.ndarray:
        """The quantiles of one parameter."""
        return self.weighted_sample.quantiles(column, levels)

    def marginal(self, columns: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        """The density of one or two parameters on the product of their grids."""
        return sample_marginal(self.space, self.weighted_sample, columns, grids)

    def likeliest_point(self) -> np.ndarray:
        """About where the likelihood is highest, among the points that have weight."""
        points = self.weighted_sample.thinned(1024)
        return points[np.argmax(self.log_values(points) - self.space.log_prior(points))]

    @property
    def is_rough(self) -> bool:
        """Whether `log_values` is much less accurate than the moments are."""
        return False

    def compact(self) -> Density:
        """About the same density in less memory, for where there are thousands."""
        return self

    def mode(self) -> np.ndarray:
        """The highest point, among those where the density has weight enough to be trusted."""
        from scipy.optimize import minimize

        columns = range(len(self.space))
        lower, upper = np.transpose([self.quantiles(k, np.array([1e-4, 1 - 1e-4])) for k in columns])
        candidates = self.weighted_sample.thinned(2048).clip(lower, upper)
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
