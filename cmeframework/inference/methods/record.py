"""The likelihoods that a fit has been told, and the points for which the solver had no answer."""

from __future__ import annotations

from copy import copy

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.inference.likelihood.slopes import Slopes, slopes_of
from cmeframework.inference.methods.interface import LogFunction


class Record:
    """Wraps a log-likelihood of `dimension` parameters, and keeps its answers.

    A solver that can afford no point of a batch raises. That is NaN for each, like any other point that it
    cannot afford, once some point has had an answer.
    """

    def __init__(self, log_likelihood: LogFunction, dimension: int) -> None:
        self._log_likelihood, self._has_answers = log_likelihood, False
        self._points, self._values = [np.empty((0, dimension))], [np.empty(0)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        try:
            values = self._log_likelihood(points)
        except SolverError:
            if not self._has_answers:
                raise
            values = np.full(len(points), np.nan)
        self._keep(points, values)
        return values

    def slopes(self, points: np.ndarray, level: float) -> Slopes | None:
        try:
            found = slopes_of(self._log_likelihood, points, level)
        except SolverError:
            if not self._has_answers:
                raise
            found = Slopes(np.full(len(points), np.nan), np.full(points.shape, np.nan), 0)
        if found:
            self._keep(points, found.values)
        return found

    def _keep(self, points: np.ndarray, values: np.ndarray) -> None:
        self._has_answers |= bool(np.isfinite(values).any())
        self._points.append(np.array(points))
        self._values.append(np.array(values))

    def copy(self) -> Record:
        """One that goes on from here on its own."""
        other = copy(self)
        other._points, other._values = list(self._points), list(self._values)
        return other

    @property
    def points(self) -> np.ndarray:
        return np.vstack(self._points)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate(self._values)
