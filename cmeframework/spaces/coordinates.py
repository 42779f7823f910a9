"""Smooth increasing coordinates u(θ) for one parameter θ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

_LARGEST_EXPONENT = 300.0  # keeps θ and its square within floating point


@dataclass(frozen=True)
class PowerCoordinate:
    """u = θ ** power. Any power but 1 needs θ ≥ 0."""

    power: float

    def __call__(self, value: ArrayLike) -> np.ndarray:
        return np.power(np.asarray(value, dtype=float), self.power)

    def inverse(self, u: ArrayLike) -> np.ndarray:
        """θ(u)."""
        return np.power(np.asarray(u, dtype=float), 1 / self.power)

    def log_jacobian(self, u: ArrayLike) -> np.ndarray:
        """log dθ/du."""
        if self.power == 1:
            return np.zeros(np.shape(u))
        return (1 / self.power - 1) * np.log(np.maximum(u, 1e-300)) - np.log(self.power)


@dataclass(frozen=True)
class LogCoordinate:
    """u = log(θ - lower) - log(upper - θ), without the term of an infinite end. It covers the real line."""

    lower: float = 0.0
    upper: float = np.inf

    def __call__(self, value: ArrayLike) -> np.ndarray:
        value = np.asarray(value, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(value - self.lower) if self.lower > -np.inf else 0.0
            below = np.log(self.upper - value) if self.upper < np.inf else 0.0
        return np.asarray(above - below)

    def inverse(self, u: ArrayLike) -> np.ndarray:
        """θ(u)."""
        u = np.clip(u, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if self.upper == np.inf:
            return self.lower + np.exp(u)
        if self.lower == -np.inf:
            return self.upper - np.exp(-u)
        return np.minimum(self.lower + (self.upper - self.lower) * expit(u), self.upper)

    def log_jacobian(self, u: ArrayLike) -> np.ndarray:
        """log dθ/du."""
        u = np.asarray(u, dtype=float)
        if self.upper == np.inf:
            return u
        if self.lower == -np.inf:
            return -u
        return np.log(self.upper - self.lower) + log_expit(u) + log_expit(-u)


Coordinate = PowerCoordinate | LogCoordinate

IDENTITY = PowerCoordinate(1.0)
CUBE_ROOT = PowerCoordinate(1 / 3)
LOGARITHM = LogCoordinate()


def coordinate_from_dict(fields: dict[str, float]) -> Coordinate:
    """The inverse of `dataclasses.asdict`."""
    return PowerCoordinate(**fields) if "power" in fields else LogCoordinate(**fields)
