"""A density known through the draws of Markov chains."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from cmeframework.inference.posterior.density import Density, Stored
from cmeframework.inference.posterior.map_fitting import fit_map
from cmeframework.inference.posterior.triangular_map import TriangularMap
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.parameter_space import ParameterSpace

_MOST_FOR_KERNELS = 5  # parameters. With more, 10,000 draws leave a kernel estimate wrong by a fifth


class ChainDensity(Density):
    """Draws (chains, steps, parameters), worth `effective_size` independent ones, and the highest point.

    The mean and the covariance are given apart, since a sampler can know them better than its draws show.
    """

    form = "chains"

    def __init__(
        self,
        space: ParameterSpace,
        draws: np.ndarray,
        effective_size: float,
        maximum: np.ndarray,
        moments: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.space, self.draws, self.effective_size, self.maximum = space, draws, effective_size, maximum
        self.moments = moments

    @cached_property
    def weighted_sample(self) -> WeightedSample:
        points = self.draws.reshape(-1, len(self.space))
        return WeightedSample(points, np.full(len(points), 1 / len(points)), max(self.effective_size / 25, 4))

    @property
    def is_rough(self) -> bool:
        return len(self.space) > _MOST_FOR_KERNELS

    def log_values(self, points: np.ndarray) -> np.ndarray:
        """A kernel estimate, made in variables in which the draws are close to normal."""
        mapping, estimate = self._kernel_estimate
        y, log_jacobian = mapping.to_normal(self.space.inside(points))
        return estimate.logpdf(y.T) - log_jacobian

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.weighted_sample.points, size, replace=size > len(self.weighted_sample.points))

    def mode(self) -> np.ndarray:
        return self.maximum

    def to_archive(self) -> Stored:
        mean, covariance = self.moments
        arrays = {"draws": self.draws, "summit": self.maximum, "mean": mean, "covariance": covariance}
        return {"effective_size": self.effective_size}, arrays

    @classmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        moments = arrays["mean"], arrays["covariance"]
        return cls(space, arrays["draws"], stored["effective_size"], arrays["summit"], moments)

    @cached_property
    def _kernel_estimate(self) -> tuple[TriangularMap, Any]:
        from scipy.stats import gaussian_kde

        mapping = fit_map(self.space, self.weighted_sample)
        y = mapping.to_normal(self.weighted_sample.thinned(10_000))[0]
        # Drawing the centres in keeps the variance that the kernels would inflate.
        shrink = 1 / np.sqrt(1 + gaussian_kde(y.T).factor ** 2)
        return mapping, gaussian_kde((shrink * y + (1 - shrink) * y.mean(axis=0)).T)
