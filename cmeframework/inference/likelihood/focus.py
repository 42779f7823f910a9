"""Spends a likelihood's accuracy on the points that matter to a posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cmeframework.engines.evaluation import DEPTH, Effort, Evaluations, Floor, NoisyLikelihood, SampledFloor
from cmeframework.engines.saving import Saved

PartValues = Callable[[np.ndarray, Sequence[Floor]], Evaluations]  # of parts × points

_MOST_REPEATS = 3  # one is enough, unless a repeat shows a point to be far better than its bound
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

    Attributes
    ----------
    works : list of float
        For each batch so far, the work of one point.
    """

    def __init__(
        self, part_values: PartValues, parts: int, log_prior: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._part_values, self._log_prior = part_values, log_prior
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
        found, weights = self._evaluated(points, self._floors), self._log_prior(points)
        values, ceilings = found.log_likelihood, _ceilings(found)
        self.works.append(found.work)
        if not values.size:
            return total(values)
        tops = np.fmax.reduce(values, axis=1, initial=-np.inf)
        floors = np.array(
            [top - DEPTH if f is None else f for top, f in zip(tops, self._floors, strict=True)]
        )
        floors = np.repeat(floors[:, None], len(points), axis=1)
        for _ in range(0 if found.is_noisy else _MOST_REPEATS):
            if (best := np.fmax.reduce(total(values) + weights, initial=self._best)) == -np.inf:
                break
            excess = total(ceilings) + weights - (best - DEPTH)
            again = (excess > _SLACK) & ((values < floors - _SLACK) & (ceilings > -np.inf)).any(axis=0)
            if not again.any():
                break
            # A part matters down to where it would use up its point's whole lead.
            lowered = np.maximum(ceilings - excess, values)[:, again].min(axis=1) - _SLACK
            found = self._evaluated(points[again], lowered.tolist())
            values[:, again], ceilings[:, again] = found.log_likelihood, _ceilings(found)
            floors[:, again] = lowered[:, None]
        if (best := np.fmax.reduce(total(values) + weights)) > self._best:
            self._best = best
            self._floors = (values[:, np.nanargmax(total(values) + weights)] - DEPTH).tolist()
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
