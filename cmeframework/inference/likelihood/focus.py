"""Spends a likelihood's accuracy on the points that matter to a posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from cmeframework.engines.evaluation import DEPTH, Effort, Evaluations, Floor, NoisyLikelihood, SampledFloor
from cmeframework.engines.saving import Saved
from cmeframework.inference.likelihood.slopes import Slopes

if TYPE_CHECKING:
    from cmeframework.inference.likelihood.gradient import Scores

PartValues = Callable[[np.ndarray, Sequence[Floor]], Evaluations]  # of parts × points
PartScores = Callable[[np.ndarray, Sequence[Floor]], "Scores"]

_MOST_REPEATS = 3  # one is enough, unless a repeat shows a point to be far better than its bound
_BELOW_FLOOR = 0.03  # of a normal posterior's mass, as `DEPTH` leaves with ten parameters
_SLACK = 4.0  # this far below its floor, a part's error has grown only sevenfold


class FocusedLikelihood:
    """A sum of parts that is accurate wherever the posterior is near the highest that it has been.

    The prior, or the other trajectories, can hold the posterior far below one part's own peak. Each
    part's floor therefore follows its value at the best point, and not its own best. A point that may
    matter although one of its parts lies below its floor is evaluated again.

    Parameters
    ----------
    part_values
        Maps points and a floor for each part to the parts' evaluations.
    parts
        Their number.
    log_prior
        Maps points to the logarithm of the weight that they have beside the likelihood.
    part_scores
        Like `part_values`, with gradients.

    Attributes
    ----------
    works : list of float
        For each batch so far, the work of one point.
    """

    def __init__(
        self,
        part_values: PartValues,
        parts: int,
        log_prior: Callable[[np.ndarray], np.ndarray],
        part_scores: PartScores | None = None,
    ) -> None:
        self._part_values, self._log_prior, self._part_scores = part_values, log_prior, part_scores
        self._floors: list[Floor] = [None] * parts
        self._best = -np.inf
        self._effort: Effort | None = None
        self.works: list[float] = []

    def set_effort(self, effort: Effort) -> None:
        """Accept random estimates from now on."""
        self._effort = effort

    def saved(self) -> Saved:
        return {
            "best": self._best,
            "floors": np.array(self._floors, dtype=float),
            "works": np.array(self.works),
        }

    def restore(self, saved: Saved) -> None:
        self._best, self.works = float(saved["best"]), list(saved.get("works", ()))
        self._floors = [None if np.isnan(floor) else floor for floor in saved["floors"].tolist()]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = np.array(points, dtype=float, ndmin=2)
        return self._focused(points, lambda rows, floors: self._evaluated(points[rows], floors), np.inf)

    def slopes(self, points: np.ndarray, level: float) -> Slopes | None:
        """See `slopes_of`."""
        if (part_scores := self._part_scores) is None:
            return None
        gradients, differenced = np.empty(points.shape), np.zeros(points.shape[1], dtype=bool)

        def evaluate(rows: np.ndarray, floors: Sequence[Floor]) -> Evaluations:
            found = part_scores(points[rows], floors)
            if found.evaluations.is_noisy:
                raise NoisyLikelihood
            gradients[rows], differenced[:] = found.gradient, differenced | found.by_differences
            return found.evaluations

        values = self._focused(points, evaluate, level)
        return Slopes(values, gradients, int(differenced.sum()))

    def _focused(self, points: np.ndarray, evaluate: PartValues, level: float) -> np.ndarray:
        """`evaluate` takes the numbers of some of the points."""
        # The more parameters, the further below its peak a posterior has the same share of its mass.
        depth = max(DEPTH, chdtri(points.shape[1], _BELOW_FLOOR) / 2)
        drop = self._best - level if self._best > level > -np.inf else 0.0
        asked = [None if floor is None else floor - drop for floor in self._floors]
        found, weights = evaluate(np.arange(len(points)), asked), self._log_prior(points)
        values, ceilings = found.log_likelihood, _ceilings(found)
        self.works.append(found.work)
        if not values.size:
            return total(values)
        tops = np.fmax.reduce(values, axis=1, initial=-np.inf)
        floors = np.array([top - DEPTH if f is None else f for top, f in zip(tops, asked, strict=True)])
        floors = np.repeat(floors[:, None], len(points), axis=1)
        for _ in range(0 if found.is_noisy else _MOST_REPEATS):
            if (best := np.fmax.reduce(total(values) + weights, initial=self._best)) == -np.inf:
                break
            excess = total(ceilings) + weights - (best - drop - depth)
            again = (excess > _SLACK) & ((values < floors - _SLACK) & (ceilings > -np.inf)).any(axis=0)
            if not again.any():
                break
            # A part matters down to where it would use up its point's whole lead.
            lowered = np.maximum(ceilings - excess, values)[:, again].min(axis=1) - _SLACK
            found = evaluate(np.flatnonzero(again), lowered.tolist())
            values[:, again], ceilings[:, again] = found.log_likelihood, _ceilings(found)
            floors[:, again] = lowered[:, None]
        if (best := np.fmax.reduce(total(values) + weights)) > self._best:
            self._best = best
            self._floors = (values[:, np.nanargmax(total(values) + weights)] - depth).tolist()
        return total(values)

    def _evaluated(self, points: np.ndarray, floors: Sequence[Floor]) -> Evaluations:
        if self._effort:
            return self._part_values(points, [SampledFloor.of(floor, self._effort) for floor in floors])
        if (found := self._part_values(points, floors)).is_noisy:
            raise NoisyLikelihood
        return found


def total(values: np.ndarray) -> np.ndarray:
    """The sum over the parts. One that is impossible settles it, even if another is unknown."""
    return np.where((values == -np.inf).any(axis=0), -np.inf, values.sum(axis=0))


def _ceilings(found: Evaluations) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(found.log_likelihood == -np.inf, -np.inf, found.log_likelihood + found.error)
