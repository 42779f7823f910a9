"""A density as a sum of tensor trains, each in variables fitted to one peak."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax

from cmeframework.inference.posterior.density import Density, Stored
from cmeframework.inference.posterior.sample_marginal import sample_marginal
from cmeframework.inference.posterior.spline_train import SplineTrain
from cmeframework.inference.posterior.triangular_map import TriangularMap
from cmeframework.inference.posterior.weighted_sample import WeightedSample, quadrature_levels
from cmeframework.spaces.parameter_space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Component:
    """`exp(log_mass)` times the law of the parameters when the map's variables have the density `spline`."""

    mapping: TriangularMap
    spline: SplineTrain
    log_mass: float

    @cached_property
    def weighted_sample(self) -> WeightedSample:
        levels, log_weights = quadrature_levels(len(self.mapping.stages))
        return WeightedSample.weighted(self.transport(levels), log_weights)

    def log_values(self, points: np.ndarray) -> np.ndarray:
        y, log_jacobian = self.mapping.to_normal(self.mapping.space.inside(points))
        with np.errstate(divide="ignore"):
            return self.log_mass + np.log(np.maximum(self.spline(y), 0)) - log_jacobian

    def transport(self, levels: np.ndarray) -> np.ndarray:
        """Carry uniform points of the unit cube to points with this law."""
        return self.mapping.from_normal(self.spline.transport(levels))[0]


class MappedDensity(Density):
    """The normalised sum of components."""

    form = "warped"

    def __init__(self, space: ParameterSpace, components: Sequence[Component]) -> None:
        self.space, self.components = space, tuple(components)
        log_masses = [component.log_mass for component in components]
        self.log_mass, self.shares = float(logsumexp(log_masses)), softmax(log_masses)

    @cached_property
    def weighted_sample(self) -> WeightedSample:
        samples = [component.weighted_sample for component in self.components]
        weights = np.concatenate(
            [share * sample.weights for share, sample in zip(self.shares, samples, strict=True)]
        )
        return WeightedSample(
            np.vstack([sample.points for sample in samples]), weights, float(1 / (weights @ weights))
        )

    def marginal(self, columns: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        # Peak by peak, so that the smoothing of one does not bridge the gap to the next.
        tables = [
            sample_marginal(self.space, component.weighted_sample, columns, grids)
            for component in self.components
        ]
        return np.tensordot(self.shares, tables, 1)

    def log_values(self, points: np.ndarray) -> np.ndarray:
        logs = [component.log_values(points) for component in self.components]
        return np.logaddexp.reduce(logs, axis=0) - self.log_mass

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        parts = [
            component.transport(rng.random((count, len(self.space))))
            for component, count in zip(self.components, rng.multinomial(size, self.shares), strict=True)
        ]
        return rng.permutation(np.vstack(parts))

    def to_archive(self) -> Stored:
        stored, arrays = [], {}
        for k, component in enumerate(self.components):
            bases, cores = component.spline.to_archive(f"component_{k}_")
            stored.append(
                {"warp": component.mapping.to_list(), "bases": bases, "log_mass": component.log_mass}
            )
            arrays.update(cores)
        return {"components": stored}, arrays

    @classmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        components = [
            Component(
                TriangularMap.from_list(space, part["warp"]),
                SplineTrain.from_archive(f"component_{k}_", part["bases"], arrays),
                part["log_mass"],
            )
            for k, part in enumerate(stored["components"])
        ]
        return cls(space, components)
