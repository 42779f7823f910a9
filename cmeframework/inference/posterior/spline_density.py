"""A density as a tensor train of B-splines along the parameters' own coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from cmeframework.inference.posterior.density import Density, Stored
from cmeframework.inference.posterior.spline_train import SplineTrain
from cmeframework.inference.posterior.weighted_sample import WeightedSample, quadrature_levels
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.tt import TensorTrain


class SplineDensity(Density):
    """The density of the coordinates u = `space[name].coordinate(θ)`, up to a factor.

    Parameters
    ----------
    space
        The parameters.
    bases
        A basis over u for each parameter's name, in the order of the train's modes.
    coefficients
        The coefficients of the products of basis functions.
    """

    form = "spline"

    def __init__(
        self, space: ParameterSpace, bases: Mapping[str, BSplineBasis], coefficients: TensorTrain
    ) -> None:
        self.space = space
        self._order = tuple(bases)
        self._axes = [self._order.index(name) for name in space.names]
        self._spline = SplineTrain(tuple(bases.values()), coefficients).normalised()

    @cached_property
    def weighted_sample(self) -> WeightedSample:
        levels, log_weights = quadrature_levels(len(self.space))
        return WeightedSample.weighted(self._transport(levels), log_weights)

    def log_values(self, points: np.ndarray) -> np.ndarray:
        u, log_jacobian = np.empty_like(points), np.zeros(len(points))
        for prior, axis, column in zip(self.space.priors, self._axes, points.T, strict=True):
            u[:, axis] = prior.coordinate(column)
            log_jacobian += prior.coordinate.log_jacobian(u[:, axis])
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self._spline(u), 0)) - log_jacobian

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return self._transport(rng.random((size, len(self.space))))

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        def weights(column: int, centre: float, power: int) -> dict[int, np.ndarray]:
            axis, inverse = self._axes[column], self.space.priors[column].coordinate.inverse
            return {axis: self._spline.bases[axis].integrals_of(lambda u: (inverse(u) - centre) ** power)}

        columns, integral = range(len(self.space)), self._spline.integral
        mean = np.array([integral(weights(k, 0, 1)) for k in columns])
        covariance = np.diag([max(integral(weights(k, mean[k], 2)), 0) for k in columns])
        centred = [weights(k, mean[k], 1) for k in columns]
        for j, k in combinations(columns, 2):
            covariance[j, k] = covariance[k, j] = integral(centred[j] | centred[k])
        return mean, covariance

    def quantiles(self, column: int, levels: np.ndarray) -> np.ndarray:
        axis = self._axes[column]
        basis = self._spline.bases[axis]
        edges = np.linspace(basis.lower, basis.upper, 4097)
        below = basis.integrals_up_to(edges) @ self._spline.marginal_coefficients([axis])
        u = np.interp(levels, np.maximum.accumulate(below), edges)
        return self.space.priors[column].coordinate.inverse(u)

    def marginal(self, columns: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        table = self._spline.marginal_coefficients([self._axes[column] for column in columns])
        for column, grid in zip(columns, grids, strict=True):
            coordinate = self.space.priors[column].coordinate
            u = coordinate(grid)
            values = self._spline.bases[self._axes[column]].values(u)
            table = np.tensordot(table, values * np.exp(-coordinate.log_jacobian(u))[:, None], (0, 1))
        return np.maximum(table, 0)

    def to_archive(self) -> Stored:
        bases, arrays = self._spline.to_archive("")
        return {"order": self._order, "bases": bases}, arrays

    @classmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        spline = SplineTrain.from_archive("", stored["bases"], arrays)
        return cls(space, dict(zip(stored["order"], spline.bases, strict=True)), spline.train)

    def _transport(self, levels: np.ndarray) -> np.ndarray:
        u = self._spline.transport(levels)
        columns = [
            prior.coordinate.inverse(u[:, axis]).clip(*prior.interior)
            for prior, axis in zip(self.space.priors, self._axes, strict=True)
        ]
        return np.stack(columns, axis=1)
