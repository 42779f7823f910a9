"""A cheap, smooth stand-in for a log-likelihood near one peak of the posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cmeframework.inference.methods.gaussian_process import FIRST_SCALES, GaussianProcess, Scales
from cmeframework.inference.posterior.map_fitting import linear_map
from cmeframework.inference.posterior.triangular_map import TriangularMap
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.coordinates import IDENTITY, LOGARITHM

_FLOOR = 14.0  # points this far below the bulk of the posterior only tell the surrogate to stay low
_LOOSER = 3.0  # its square then bends the others by about their own width
_POINTS_TO_CHOOSE, _POINTS_TO_TUNE = 200, 700  # the cost of a trial fit grows with the cube of these


class Surrogate:
    """Fit log-likelihoods `values` at `points`, more closely where the posterior is higher.

    It tries several sets of variables, and keeps the one in which the values are smoothest.

    Parameters
    ----------
    map
        Follows the shape of the posterior, as far as that is known.
    depths
        How far the log posterior at each point lies below the highest.
    scales
        The attribute `scales` of the last surrogate, from which the search for the new ones starts.
    """

    _frame: TriangularMap
    _process: GaussianProcess

    def __init__(
        self,
        mapping: TriangularMap,
        points: np.ndarray,
        values: np.ndarray,
        depths: np.ndarray,
        scales: Mapping[str, Scales],
    ) -> None:
        dimension = points.shape[1]
        depths = np.maximum(depths - dimension / 2, 0)
        # The quadratic needs enough points, however deep they lie.
        enough = np.sort(depths)[: (dimension + 1) * (dimension + 2) + 4]
        floor = max(_FLOOR, enough[np.isfinite(enough)][-1])
        used = depths <= floor
        noise = 2e-3 * np.exp(np.minimum(depths, _FLOOR) / 2) + 0.05 * np.maximum(depths - _FLOOR, 0)
        self._choose(_frames(mapping, points[used]), points[used], values[used], noise[used], scales)
        self._radius = 1.25 * np.linalg.norm(self._frame.residuals(points[used])[1], axis=0).max() + 0.5
        self.ceiling = values[used].max() + 2

        # Deeper points join, at a moderate depth, only where the surrogate would put weight on them.
        with np.errstate(invalid="ignore"):
            limits = np.where(np.isfinite(values), values + depths - floor, values[used].min())
        targets, noise = np.where(used, values, np.maximum(values, limits - 10)), np.where(used, noise, 2.0)
        for _ in range(3):
            if not (too_high := ~used & (self(points) > limits + 2)).any():
                break
            used |= too_high
            x, t = self._frame.residuals(points[used])
            self._process = GaussianProcess(
                x, t, targets[used], noise[used], self._process.scales, self._process.loose
            )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, t = self._frame.residuals(points)
        # Nothing is known far from the evaluated points, so the surrogate falls away there.
        beyond = np.maximum(np.linalg.norm(t, axis=0) - self._radius, 0)
        return np.minimum(self._process(x, t), self.ceiling) - beyond**2 / 2

    def _choose(
        self,
        frames: Mapping[str, TriangularMap],
        points: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray,
        scales: Mapping[str, Scales],
    ) -> None:
        def tuned(frame: TriangularMap, start: Scales, count: int) -> GaussianProcess:
            rows = np.linspace(0, len(points) - 1, min(count, len(points))).astype(int)
            loose = loose_column(points[:, [stage.column for stage in frame.stages]])
            return GaussianProcess.tuned(
                *frame.residuals(points[rows]), values[rows], noise[rows], start, loose
            )

        few = _POINTS_TO_CHOOSE + 2 * points.shape[1] ** 2
        trials = {name: tuned(frame, scales.get(name, FIRST_SCALES), few) for name, frame in frames.items()}
        best = min(trials, key=lambda name: trials[name].misfit)
        self.scales = {name: trial.scales for name, trial in trials.items()}
        self._frame, self._process = frames[best], trials[best]
        if len(points) > few:
            self._process = tuned(self._frame, self._process.scales, _POINTS_TO_TUNE)
        if len(points) > _POINTS_TO_TUNE:
            self._process = GaussianProcess(
                *self._frame.residuals(points), values, noise, self._process.scales, self._process.loose
            )


def loose_column(points: np.ndarray) -> int | None:
    """The rate that is far looser than most, if there is one."""
    if points.shape[1] < 3 or points.min() <= 0:
        return None
    widths = np.log(points).std(axis=0)
    return int(widths.argmax()) if widths.max() > _LOOSER * np.median(widths) else None


def _frames(mapping: TriangularMap, points: np.ndarray) -> dict[str, TriangularMap]:
    """The posterior's own variables, and those in which likelihoods are often simple."""
    space, sample = mapping.space, WeightedSample.weighted(points, np.zeros(len(points)))
    logarithms = [LOGARITHM if prior.lower >= 0 else IDENTITY for prior in space.priors]
    return {
        "warped": mapping,
        "logarithmic": linear_map(space, sample, logarithms),
        "plain": linear_map(space, sample, [IDENTITY] * len(space)),
    }
