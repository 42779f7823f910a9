"""A change of variables that brings a distribution with one peak close to a standard normal one.

Parameter by parameter, in the map's order:

1. x is a power or the logarithm of θ.
2. t is x less its regression on the earlier x, over the residual spread, which may vary with them too.
   This undoes correlations, straightens curved ridges and evens out funnels.
3. z is t with the bounds moved to infinity. Away from them z = t.
4. y = 2 asinh(z / 2) draws in long tails.

The map is triangular, so its inverse and its Jacobian are explicit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import prod
from typing import Any

import numpy as np
from scipy.special import log_expit

from cmeframework.spaces.coordinates import (
    Coordinate,
    coordinate_from_dict,
)
from cmeframework.spaces.parameter_space import ParameterSpace

_SHARPNESS = 2.0  # step 3 bends within 1 / _SHARPNESS of a bound

# A product of factors, each a stage and a kind: 0 for its x, and ±1 for that power of its parameter.
Term = Sequence[Sequence[int]]


@dataclass(frozen=True)
class MapStage:
    """Steps 1 and 2 for one parameter. x is `(coordinate(θ) - centre) / scale`."""

    column: int
    coordinate: Coordinate
    centre: float
    scale: float
    reach: tuple[float, float]  # the non-linear terms of later stages are frozen beyond this range of x
    linear: tuple[float, ...] = (0.0,)  # the constant, and the slopes along the earlier x
    terms: tuple[Term, ...] = ()
    coefficients: tuple[float, ...] = ()
    spread: float = 1.0
    spread_slopes: tuple[float, ...] = ()  # of its logarithm

    def standardised(self, values: Any) -> np.ndarray:
        return (self.coordinate(values) - self.centre) / self.scale

    def factor(self, x: np.ndarray, kind: int) -> np.ndarray:
        x, inverse = x.clip(*self.reach), self.coordinate.inverse
        if kind == 0:
            return x
        return (inverse(self.centre + self.scale * x) / inverse(self.centre)).clip(1e-6, 1e6) ** kind


@dataclass(frozen=True, eq=False)
class TriangularMap:
    """The map between parameter values θ and near-normal variables y."""

    space: ParameterSpace
    stages: tuple[MapStage, ...]

    def residuals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardised x, and t, each an array (stages, rows)."""
        x = np.array([stage.standardised(points[:, stage.column]) for stage in self.stages])
        trends, spreads = np.swapaxes([self._conditional(k, x) for k in range(len(x))], 0, 1)
        return x, (x - trends) / spreads

    def to_normal(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y, and log |dθ/dy|, at points strictly within the bounds."""
        x = np.array([stage.standardised(points[:, stage.column]) for stage in self.stages])
        y, log_jacobian = np.empty_like(points), np.zeros(len(points))
        for k in range(len(x)):
            trend, spread = self._conditional(k, x)
            t, (lower, upper) = _SHARPNESS * (x[k] - trend) / spread, self._limits(k, trend, spread)
            opened = t + _log_one_less_exp(lower - t) - _log_one_less_exp(t - upper)
            y[:, k] = 2 * np.arcsinh((opened - _shift(lower, upper)) / (2 * _SHARPNESS))
            log_jacobian += self._log_stretch(k, x[k], y[:, k], spread) + _log_bend(opened, lower, upper)
        return y, log_jacobian

    def from_normal(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """θ, and log |dθ/dy|."""
        x, points, log_jacobian = np.empty(y.shape[::-1]), np.empty(y.shape), np.zeros(len(y))
        for k, stage in enumerate(self.stages):
            (trend, spread), prior = self._conditional(k, x), self.space.priors[stage.column]
            lower, upper = self._limits(k, trend, spread)
            opened = 2 * _SHARPNESS * np.sinh(y[:, k] / 2) + _shift(lower, upper)
            t = np.logaddexp(opened, lower) + log_expit(upper - opened)
            x[k] = trend + spread * t / _SHARPNESS
            u = (stage.centre + stage.scale * x[k]).clip(*stage.coordinate(prior.interior))
            points[:, stage.column] = stage.coordinate.inverse(u).clip(*prior.interior)
            log_jacobian += self._log_stretch(k, x[k], y[:, k], spread) + _log_bend(opened, lower, upper)
        return points, log_jacobian

    def to_list(self) -> list[dict[str, Any]]:
        """Plain data, from which `from_list` rebuilds the map."""
        return [asdict(stage) for stage in self.stages]

    @classmethod
    def from_list(cls, space: ParameterSpace, stored: list[dict[str, Any]]) -> TriangularMap:
        """The inverse of `to_list`."""
        stages = (
            MapStage(**{**stage, "coordinate": coordinate_from_dict(stage["coordinate"])}) for stage in stored
        )
        return cls(space, tuple(stages))

    def _conditional(self, k: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trend and the spread of x[k], given the earlier rows."""
        stage, log_factor = self.stages[k], np.zeros(x.shape[1])
        trend = stage.linear[0] + np.asarray(stage.linear[1:]) @ x[:k]
        for coefficient, term in zip(stage.coefficients, stage.terms, strict=True):
            trend += coefficient * prod(self.stages[j].factor(x[j], kind) for j, kind in term)
        for j, slope in enumerate(stage.spread_slopes):
            log_factor += slope * self.stages[j].factor(x[j], 0)
        return trend, stage.spread * np.exp(log_factor)

    def _limits(self, k: int, trend: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of _SHARPNESS × t."""
        stage = self.stages[k]
        prior = self.space.priors[stage.column]
        lower, upper = _SHARPNESS * (stage.standardised(prior.interior)[:, None] - trend) / spread
        return lower, upper

    def _log_stretch(self, k: int, x: np.ndarray, y: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The log Jacobian of steps 1, 2 and 4."""
        stage = self.stages[k]
        stretch = np.log(stage.scale * spread * np.cosh(y / 2))
        return stage.coordinate.log_jacobian(stage.centre + stage.scale * x) + stretch


def _log_bend(opened: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The log Jacobian of step 3."""
    return log_expit(opened - lower) + log_expit(upper - opened) + _log_one_less_exp(lower - upper)


def _log_one_less_exp(exponent: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(np.clip(exponent, -50, -1e-300)))


def _shift(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Keeps z = 0 next to the bounds where the regression leaves them."""
    return log_expit(upper) - log_expit(-lower)
