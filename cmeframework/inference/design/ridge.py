"""Follow the highest likelihood along one parameter.

Each point is climbed to from a line through the last two, with the curvature that the last climb has left.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from cmeframework.inference.methods.quasi_newton import GradientFunction, climb_by_gradients

if TYPE_CHECKING:
    from cmeframework.engines.gradients import Ranges

HIGHEST_LEVEL = 0.9999  # of an interval
_DEEPEST = float(ndtri((1 + HIGHEST_LEVEL) / 2))  # in standard deviations of a normal likelihood
_STRIDE = 0.6  # between points, in the same unit
_LONGEST_STEP = 1.0  # in the logarithm; the other parameters' best values may be far off after a longer one
_REACH = float(np.log(1e4))  # a parameter that may change by this factor counts as unbounded
_TOLERANCE = 1e-4  # in the log-likelihood: moves the end of a 95% interval by 1e-4 standard errors
HIGHER = 0.01  # a point so far above the peak shows that the search had stopped short
_MOST_POINTS = 60  # on one side: enough to cross twenty decades


class ProfilePoint(NamedTuple):
    place: np.ndarray  # logarithms of positive parameters; the others over their priors' widths
    height: float
    slope: float
    converged: bool


class RidgeTracer:
    """Follows the ridge of the likelihood along one parameter."""

    def __init__(
        self, function: GradientFunction, ranges: Ranges, column: int, start: np.ndarray, medians: np.ndarray
    ) -> None:
        self._function, self._ranges, self._column = function, ranges, column
        self._is_positive, self._others = ranges.lower >= 0, np.arange(len(start)) != column
        self._offsets = np.zeros(len(start))
        # The others get more room than the profiled one, so that they can make up for it.
        reach, ends = (
            np.where(self._others, 3, 1) * _REACH,
            np.sort(self._place(np.array([start, medians])), 0),
        )
        lower, upper = self.parameters(ends[0] - reach), self.parameters(ends[1] + reach)
        self._offsets = self._offsets_at(start, medians)
        self.start, self._box = self._place(start), (self._place(lower), self._place(upper))

    def parameters(self, places: np.ndarray) -> np.ndarray:
        positive = np.exp(places * self._is_positive) - self._offsets
        points = np.where(self._is_positive, positive, places * self._ranges.scales)
        return np.clip(points, self._ranges.lower + np.spacing(self._offsets), self._ranges.upper)

    def stretches(self, places: np.ndarray) -> np.ndarray:
        return np.where(self._is_positive, np.exp(places * self._is_positive), self._ranges.scales)

    def _offsets_at(self, start: np.ndarray, medians: np.ndarray) -> np.ndarray:
        """For a parameter that is as good as 0, the size at which it would matter.

        In its plain logarithm it would have no slope, and so could never grow again.
        """
        halved = np.maximum(start * (1 - np.eye(len(start)) * self._is_positive / 2), self._ranges.lower)
        heights, slopes = self._function(np.vstack([start, halved]))
        is_nil = (heights[1:] > heights[0] - HIGHER) & self._is_positive & self._others
        return np.where(is_nil, medians / np.fmax(np.abs(slopes[0]) * medians, 1), 0)

    def both_ways(self, start: np.ndarray) -> tuple[ProfilePoint, list[ProfilePoint]]:
        """The peak near `start`, and all the points."""
        top = climb_by_gradients(self._height, start, _TOLERANCE, box=self._box)
        peak = ProfilePoint(top.point, top.height, self._slope(top.point), top.converged)
        inner = top.curvature[np.ix_(self._others, self._others)]
        tangent = np.ones(len(start))
        tangent[self._others] = -np.linalg.lstsq(inner, top.curvature[self._others, self._column], 1e-9)[0]
        step = _STRIDE / np.sqrt(max(tangent @ top.curvature @ tangent, (_STRIDE / _LONGEST_STEP) ** 2))
        below, above = (self._one_way(peak, tangent, inner, sign * step) for sign in (-1, 1))
        return peak, [*below[::-1], peak, *above]

    def _one_way(
        self, peak: ProfilePoint, tangent: np.ndarray, curvature: np.ndarray, step: float
    ) -> list[ProfilePoint]:
        points, last, depth, column = [], peak, 0.0, self._column
        end = self._box[int(step > 0)][column]
        for _ in range(_MOST_POINTS):
            if depth > _DEEPEST or last.place[column] == end or last.height > peak.height + HIGHER:
                break
            guess = last.place + np.clip(step * tangent, -3 * _LONGEST_STEP, 3 * _LONGEST_STEP)
            guess[column] = min(guess[column], end) if step > 0 else max(guess[column], end)
            found, bent = self._best_at(np.clip(guess, *self._box), curvature)
            deeper = np.sqrt(2 * max(peak.height - found.height, 0))
            if deeper - depth > 3 * _STRIDE:
                step /= 3
                continue
            tangent = (found.place - last.place) / (found.place - last.place)[column]
            step = np.clip(
                step * _STRIDE / max(abs(deeper - depth), _STRIDE / 2), -_LONGEST_STEP, _LONGEST_STEP
            )
            points.append(last := found)
            depth, curvature = deeper, bent
        return points

    def _best_at(self, guess: np.ndarray, curvature: np.ndarray) -> tuple[ProfilePoint, np.ndarray]:
        others = self._others
        slopes: dict[bytes, float] = {}

        def height(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = np.tile(guess, (len(free), 1))
            places[:, others] = free
            heights, gradients = self._height(places)
            slopes.update(zip(map(np.ndarray.tobytes, free), gradients[:, self._column], strict=True))
            return heights, gradients[:, others]

        box = self._box[0][others], self._box[1][others]
        top = climb_by_gradients(height, guess[others], _TOLERANCE, box=box, curvature=curvature)
        place = guess.copy()
        place[others] = top.point
        slope = slopes.get(top.point.tobytes(), np.nan)
        is_known = np.isfinite(slope)
        return ProfilePoint(place, top.height if is_known else -np.inf, slope, top.converged), top.curvature

    def _place(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._is_positive, np.log(point + self._offsets), point / self._ranges.scales)

    def _height(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, gradients = self._function(self.parameters(places))
        return heights, gradients * self.stretches(places)

    def _slope(self, place: np.ndarray) -> float:
        return float(self._height(place[None])[1][0, self._column])
