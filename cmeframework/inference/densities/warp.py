"""A change of variables that brings a distribution with one peak close to a standard normal one.

Parameter by parameter, in the warp's order:

1. x is a power or the logarithm of θ.
2. t is x less its regression on the earlier x, over the residual spread. This undoes correlations and
   straightens curved ridges.
3. z is t with the bounds moved to infinity. Away from them z = t.
4. y = 2 asinh(z / 2) draws in long tails.

The map is triangular, so its inverse and its Jacobian are explicit.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.special import log_expit

from cmeframework.inference.densities.cloud import Cloud
from cmeframework.spaces.coordinates import (
    CUBE_ROOT,
    IDENTITY,
    LOGARITHM,
    Coordinate,
    coordinate_from_dict,
)
from cmeframework.spaces.parameter_space import ParameterSpace

_SHARPNESS = 2.0  # step 3 bends within 1 / _SHARPNESS of a bound
_HIGHEST_POWER = 5
_WORTHWHILE = 0.15  # the share of the residual variance that a non-linear term must remove


@dataclass(frozen=True)
class Stage:
    """Steps 1 and 2 for one parameter. `terms` lists the earlier stages multiplied in each monomial."""

    column: int
    coordinate: Coordinate
    centre: float
    scale: float
    reach: tuple[float, float]  # non-linear terms are frozen beyond this range of the standardised x
    terms: tuple[tuple[int, ...], ...]
    coefficients: tuple[float, ...]
    spread: float

    def standardised(self, values: Any) -> np.ndarray:
        return (self.coordinate(values) - self.centre) / self.scale


@dataclass(frozen=True, eq=False)
class Warp:
    """The map between parameter values θ and near-normal variables y."""

    space: ParameterSpace
    stages: tuple[Stage, ...]

    @classmethod
    def fit(cls, space: ParameterSpace, cloud: Cloud) -> Warp:
        """The warp under which the cloud is most nearly normal."""
        coordinates = _most_normal_coordinates(space, cloud)
        columns = list(range(len(space)))
        options = [_regressions(cloud, coordinates, order) for order in (columns, columns[::-1])]
        return cls(space, min(options, key=lambda stages: sum(np.log(stage.spread) for stage in stages)))

    def residuals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardised x, and t, each an array (stages, rows)."""
        x = np.array([stage.standardised(points[:, stage.column]) for stage in self.stages])
        return x, np.array([(x[k] - self._trend(k, x)) / stage.spread for k, stage in enumerate(self.stages)])

    def to_normal(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y, and log |dθ/dy|, at points strictly within the bounds."""
        x, residuals = self.residuals(points)
        y, log_jacobian = np.empty_like(points), np.zeros(len(points))
        for k, t in enumerate(_SHARPNESS * residuals):
            lower, upper = self._limits(k, self._trend(k, x))
            opened = t + _log_one_less_exp(lower - t) - _log_one_less_exp(t - upper)
            y[:, k] = 2 * np.arcsinh((opened - _shift(lower, upper)) / (2 * _SHARPNESS))
            log_jacobian += self._log_jacobian(k, x[k], y[:, k], opened, lower, upper)
        return y, log_jacobian

    def from_normal(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """θ, and log |dθ/dy|."""
        x, points, log_jacobian = np.empty(y.shape[::-1]), np.empty(y.shape), np.zeros(len(y))
        for k, stage in enumerate(self.stages):
            trend, prior = self._trend(k, x), self.space.priors[stage.column]
            lower, upper = self._limits(k, trend)
            opened = 2 * _SHARPNESS * np.sinh(y[:, k] / 2) + _shift(lower, upper)
            t = np.logaddexp(opened, lower) + log_expit(upper - opened)
            x[k] = trend + stage.spread * t / _SHARPNESS
            u = (stage.centre + stage.scale * x[k]).clip(*stage.coordinate(prior.interior))
            points[:, stage.column] = stage.coordinate.inverse(u).clip(*prior.interior)
            log_jacobian += self._log_jacobian(k, x[k], y[:, k], opened, lower, upper)
        return points, log_jacobian

    def to_list(self) -> list[dict[str, Any]]:
        """Plain data, from which `from_list` rebuilds the warp."""
        return [asdict(stage) for stage in self.stages]

    @classmethod
    def from_list(cls, space: ParameterSpace, stored: list[dict[str, Any]]) -> Warp:
        """The inverse of `to_list`."""
        stages = (
            Stage(**{**stage, "coordinate": coordinate_from_dict(stage["coordinate"])}) for stage in stored
        )
        return cls(space, tuple(stages))

    def _trend(self, k: int, x: np.ndarray) -> np.ndarray:
        stage, reaches = self.stages[k], [stage.reach for stage in self.stages]
        return np.asarray(stage.coefficients) @ _monomials(x, reaches, stage.terms)

    def _limits(self, k: int, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of _SHARPNESS × t."""
        stage = self.stages[k]
        prior = self.space.priors[stage.column]
        lower, upper = _SHARPNESS * (stage.standardised(prior.interior)[:, None] - trend) / stage.spread
        return lower, upper

    def _log_jacobian(
        self, k: int, x: np.ndarray, y: np.ndarray, opened: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        stage = self.stages[k]
        bend = log_expit(opened - lower) + log_expit(upper - opened) + _log_one_less_exp(lower - upper)
        stretch = np.log(stage.scale * stage.spread * np.cosh(y / 2))
        return stage.coordinate.log_jacobian(stage.centre + stage.scale * x) + bend + stretch


def _log_one_less_exp(exponent: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(np.clip(exponent, -50, -1e-300)))


def _shift(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Keeps z = 0 next to the bounds where the regression leaves them."""
    return log_expit(upper) - log_expit(-lower)


def _monomials(x: np.ndarray, reaches: Any, terms: Any) -> np.ndarray:
    values = np.ones((len(terms), x.shape[1]))
    for row, term in zip(values, terms, strict=True):
        for factor in term:
            row *= x[factor] if len(term) == 1 else x[factor].clip(*reaches[factor])
    return values


def _most_normal_coordinates(space: ParameterSpace, cloud: Cloud) -> list[Coordinate]:
    """The coordinates in which a normal law fits the cloud best, found by changing one at a time."""
    choices = [
        (CUBE_ROOT, LOGARITHM, IDENTITY) if prior.lower >= 0 else (IDENTITY,) * 3 for prior in space.priors
    ]
    values = [(option, option(cloud.points[:, k])) for k, options in enumerate(choices) for option in options]
    covariance = np.cov([x for _, x in values], aweights=cloud.weights, bias=True)
    stretches = np.array([cloud.weights @ option.log_jacobian(x) for option, x in values])

    def entropy(chosen: list[int]) -> float:
        rows = 3 * np.arange(len(space)) + chosen
        sign, log_determinant = np.linalg.slogdet(covariance[np.ix_(rows, rows)])
        return log_determinant / 2 + stretches[rows].sum() if sign > 0 else np.inf

    # A ridge turns straight only when all its parameters change together, so each option is also a start.
    results = []
    for shared in range(3):
        chosen = [shared] * len(space)
        for _, k in product(range(2), range(len(space))):
            chosen = min(([*chosen[:k], option, *chosen[k + 1 :]] for option in range(3)), key=entropy)
        results.append(chosen)
    return [options[option] for options, option in zip(choices, min(results, key=entropy), strict=True)]


def _regressions(cloud: Cloud, coordinates: list[Coordinate], order: list[int]) -> tuple[Stage, ...]:
    x = np.array([coordinates[column](cloud.points[:, column]) for column in order])
    centres = x @ cloud.weights
    scales = np.sqrt((x - centres[:, None]) ** 2 @ cloud.weights)
    x = (x - centres[:, None]) / scales[:, None]
    present = x[:, cloud.weights > 1e-3 / len(cloud.weights)]
    reaches = [(float(row.min()) - 0.5, float(row.max()) + 0.5) for row in present]
    stages = []
    for k, column in enumerate(order):
        regression = _sparse_regression(x, reaches, k, cloud)
        stages.append(Stage(column, coordinates[column], centres[k], scales[k], reaches[k], *regression))
    return tuple(stages)


def _sparse_regression(x: np.ndarray, reaches: Any, k: int, cloud: Cloud) -> tuple[Any, Any, float]:
    """Regress x[k] on the earlier rows: all linear terms, and the others that are worthwhile."""
    terms = [(), *((j,) for j in range(k)), *combinations(range(k), 2)]
    terms += [(j,) * power for power in range(2, _HIGHEST_POWER + 1) for j in range(k)]
    roots = np.sqrt(cloud.weights)
    design, target = _monomials(x, reaches, terms) * roots, x[k] * roots
    chosen = list(range(k + 1))
    while True:
        basis = np.linalg.qr(design[chosen].T)[0]
        residual = target - basis @ (target @ basis)
        rest = design - design @ basis @ basis.T
        gains = (rest @ residual) ** 2 / ((rest**2).sum(axis=1) + 1e-12)
        if gains.max() <= (_WORTHWHILE + 10 / cloud.resolution) * (residual @ residual):
            break
        chosen.append(int(gains.argmax()))
    coefficients = np.linalg.lstsq(design[chosen].T, target)[0]
    spread = max(float(np.linalg.norm(residual)), 1e-8)
    return tuple(terms[j] for j in chosen), tuple(coefficients.tolist()), spread
