"""The gradient of the log-likelihood: from each part's own backward pass, or else by differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.evaluation import DEPTH, Evaluations, Floor
from cmeframework.engines.gradients import STEP, Ranges, offered_gradients
from cmeframework.inference.likelihood.focus import total
from cmeframework.inference.likelihood.slopes import Slopes

if TYPE_CHECKING:
    from cmeframework.engines.evaluation import Evaluator
    from cmeframework.inference.likelihood.total import Likelihood
    from cmeframework.spaces import ParameterSpace

_EXACT = 1e-3  # values with a smaller error come from a solver, whose errors at close points cancel
_LONGEST_STEP = 0.1  # relative; for values that are random estimates


@dataclass(frozen=True)
class Scores:
    """The gradients of a likelihood's parts at a batch of points.

    Attributes
    ----------
    evaluations
        Parts × points.
    slopes
        Parts × points × parameters. NaN where a part is impossible or cannot be afforded.
    by_differences
        For each parameter, whether some part's engine gave no derivative in it.
    noise
        Points × parameters: the error that the differences of inexact values may have.
    """

    evaluations: Evaluations
    slopes: np.ndarray
    by_differences: np.ndarray
    noise: np.ndarray

    @classmethod
    def stacked(cls, groups: Sequence[Scores]) -> Scores:
        """Those of several groups of parts."""
        return cls(
            Evaluations.stacked([x.evaluations for x in groups], len(groups[0].noise)),
            np.concatenate([x.slopes for x in groups]),
            np.any([x.by_differences for x in groups], axis=0),
            np.linalg.norm([x.noise for x in groups], axis=0),
        )

    @property
    def log_likelihood(self) -> np.ndarray:
        return total(self.evaluations.log_likelihood)

    @property
    def gradient(self) -> np.ndarray:
        return self.slopes.sum(axis=0)


def ranges_of(space: ParameterSpace, names: Sequence[str], point: np.ndarray) -> Ranges:
    """The bounds and widths of the priors. A value with no prior, or beyond its bounds, keeps its sign."""
    ranges = Ranges.of_signs(point)
    for k, name in enumerate(names):
        if name in space.names and (prior := space[name]).lower <= point[k] <= prior.upper:
            ranges.lower[k], ranges.upper[k] = prior.lower, prior.upper
            ranges.scales[k] = prior.spread
    return ranges


def scores(
    likelihood: Likelihood,
    points: np.ndarray,
    ranges: Ranges,
    floors: Sequence[Floor] | None = None,
    which: Sequence[int] | None = None,
) -> Scores:
    """The values and gradients of all parts or some, accurate above their floors; by default, everywhere."""
    parts = likelihood.parts()
    parts = parts if which is None else [parts[k] for k in which]
    evaluations, slopes = [], np.zeros((len(parts), *points.shape))
    by_differences, variance = np.zeros(points.shape[1], dtype=bool), np.zeros(points.shape)
    for part, own, floor in zip(parts, slopes, floors or [-np.inf] * len(parts), strict=True):
        offered = offered_gradients(part, points, floor)
        evaluations.append(found := offered.evaluations)
        is_known = np.isfinite(found.log_likelihood)[:, None]
        own[:] = np.where(is_known, offered.slopes, np.nan)
        # Differences of values that were only shown not to matter would be dear, and mean nothing.
        is_dismissed = (found.error > 1) & (found.log_likelihood < (-np.inf if floor is None else floor))
        rows, columns = np.nonzero(is_known & ~is_dismissed[:, None] & np.isnan(own))
        if len(rows):
            by_differences[columns] = True
            own[rows, columns], noise = _differences(part, points, found, rows, columns, ranges, floor)
            variance[rows, columns] += noise**2
    return Scores(Evaluations.stacked(evaluations, len(points)), slopes, by_differences, np.sqrt(variance))


def _differences(
    part: Evaluator,
    points: np.ndarray,
    found: Evaluations,
    rows: np.ndarray,
    columns: np.ndarray,
    ranges: Ranges,
    floor: Floor,
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes at these pairs of a point and a parameter, all from one batch, and their noise."""
    error = float(found.error[rows[np.argmax(found.log_likelihood[rows])]])
    error = error if error > _EXACT else 0.0
    stencil = ranges.stencil(points[rows], columns, float(np.clip(np.cbrt(error) / 3, STEP, _LONGEST_STEP)))
    # The points come again, so that a set-up that has grown for their neighbours serves them too.
    distinct, places = np.unique(rows, return_inverse=True)
    values = part(np.vstack([points[distinct], stencil.neighbours]), floor).log_likelihood
    slopes = stencil.slopes(values[places], values[len(distinct) :])
    return np.where(np.isfinite(slopes), slopes, np.nan), error * np.linalg.norm(stencil.weights, axis=0)


class InFull:
    """A log-likelihood with `slopes`, accurate at every point. It is NaN where one cannot be afforded."""

    def __init__(self, likelihood: Likelihood, ranges: Ranges) -> None:
        self._likelihood, self._ranges = likelihood, ranges

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found = self._likelihood.part_values(points, [-np.inf] * len(self._likelihood.parts()))
        if found.failure and np.isnan(total(found.log_likelihood)).all():
            raise found.failure
        return total(found.log_likelihood)

    def slopes(self, points: np.ndarray, level: float) -> Slopes:
        found = scores(self._likelihood, points, self._ranges)
        return Slopes(found.log_likelihood, found.gradient, int(found.by_differences.sum()))


class FocusedGradient:
    """Maps points to log-likelihoods and gradients that are accurate where a search or a sampler goes.

    Each part's floor follows its value at the best point so far. It lies the deeper, the more parameters
    there are: a typical draw from a posterior is half their number below its peak.
    """

    def __init__(self, likelihood: Likelihood, ranges: Ranges) -> None:
        self._likelihood, self._ranges = likelihood, ranges
        self._floors: list[Floor] = [None] * len(likelihood.parts())
        self._best, self._depth = -np.inf, DEPTH + len(likelihood.names)
        self.by_differences = np.zeros(len(likelihood.names), dtype=bool)  # in the last call

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = scores(self._likelihood, points, self._ranges, self._floors)
        logs, parts = found.log_likelihood, found.evaluations.log_likelihood
        if (best := np.fmax.reduce(logs, initial=-np.inf)) > -np.inf:
            # A prior may lead away from the likelihood's peak, so the floors follow each batch down too.
            floors = parts[:, np.nanargmax(logs)] - self._depth
            if best > self._best - self._depth:
                self._best, self._floors = max(best, self._best), floors.tolist()
        self.by_differences = found.by_differences
        return logs, found.gradient
