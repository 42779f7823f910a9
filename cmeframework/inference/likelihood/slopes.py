"""Gradients as an ability of a log-likelihood, which each of its wrappers passes on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Slopes(NamedTuple):
    """Log-likelihoods; points × parameters, NaN where unknown; and how many parameters took differences."""

    values: np.ndarray
    gradients: np.ndarray
    differenced: int


def slopes_of(log_likelihood: Any, points: np.ndarray, level: float) -> Slopes | None:
    """A log-likelihood declares the ability with a method `slopes(points, level)`.

    The results are accurate near the posterior's top, and wherever the log density of the free variables is
    near `level` or above it.
    """
    return log_likelihood.slopes(points, level) if hasattr(log_likelihood, "slopes") else None


class Watched:
    """A log-likelihood that tells the size of each batch that it has answered."""

    def __init__(
        self, log_likelihood: Callable[[np.ndarray], np.ndarray], tell: Callable[[int], Any]
    ) -> None:
        self._log_likelihood, self._tell = log_likelihood, tell

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self._log_likelihood(points)
        self._tell(len(points))
        return values

    def slopes(self, points: np.ndarray, level: float) -> Slopes | None:
        if found := slopes_of(self._log_likelihood, points, level):
            self._tell(len(points))
        return found
