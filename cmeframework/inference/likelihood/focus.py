"""Spends a likelihood's accuracy on the points that matter to a posterior.

Points that fit the data badly are the dearest to solve for, and their exact likelihood is of no use.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cmeframework.engines.evaluation import DEPTH, Floor
from cmeframework.engines.saving import Saved

PartValues = Callable[[np.ndarray, Sequence[Floor]], np.ndarray]

_SLACK = 4.0


class FocusedLikelihood:
    """A sum of parts that is accurate wherever the posterior is near the highest that it has been.

    The prior, or the other trajectories, can hold the posterior far below one part's own peak. Each
    part's floor therefore follows its value at the best point, and not its own best.

    Parameters
    ----------
    part_values
        Maps points and a floor for each part to the parts' log-likelihoods (parts × points).
    parts
        Their number.
    log_prior
        Maps points to the logarithm of the weight that they have beside the likelihood.
    """

    def __init__(
        self, part_values: PartValues, parts: int, log_prior: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._part_values, self._log_prior = part_values, log_prior
        self._floors: list[Floor] = [None] * parts
        self._best = -np.inf

    def saved(self) -> Saved:
        return {"best": self._best, "floors": np.array(self._floors, dtype=float)}

    def restore(self, saved: Saved) -> None:
        self._best = float(saved["best"])
        self._floors = [None if np.isnan(floor) else floor for floor in saved["floors"].tolist()]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = np.array(points, dtype=float, ndmin=2)
        values, weights = self._part_values(points, self._floors), self._log_prior(points)
        if not values.size:
            return values.sum(axis=0)
        served = [row.max() - DEPTH if f is None else f for row, f in zip(values, self._floors, strict=True)]
        floors = np.array(served)[:, None]
        best = max(self._best, (values.sum(axis=0) + weights).max())
        if best == -np.inf:
            return values.sum(axis=0)
        # A value below its floor may truly lie anywhere up to it.
        excess = np.maximum(values, floors).sum(axis=0) + weights - (best - DEPTH)
        if (again := (excess > _SLACK) & (values < floors - _SLACK).any(axis=0)).any():
            lower = np.maximum(floors - excess[again], values[:, again]).min(axis=1) - _SLACK
            values[:, again] = self._part_values(points[again], lower.tolist())
        heights = values.sum(axis=0) + weights
        if heights.max() > self._best:
            self._best, self._floors = heights.max(), (values[:, heights.argmax()] - DEPTH).tolist()
        return values.sum(axis=0)
