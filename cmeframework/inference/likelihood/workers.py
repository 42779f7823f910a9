"""Spread batches of likelihoods over the workers of an executor or a Dask cluster.

A part of a likelihood adapts its states to the points that it meets, and its last digits follow. So that
the answer is the serial one, each part adapts in one place at a time, to the whole of each batch.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np

from cmeframework.engines.evaluation import Evaluations, Floor
from cmeframework.engines.gradients import Ranges
from cmeframework.engines.saving import Saved
from cmeframework.inference.likelihood.gradient import Scores, scores
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.inference.pool import Pool, by_value, shares
from cmeframework.parallel import helped_by
from cmeframework.tt.threads import one_blas_thread

# Setting a likelihood up is dear, so each worker thread holds on to a copy of its own.
_worker = threading.local()


def spread(likelihood: Likelihood, executor: Any) -> SpreadParts | SpreadPoints:
    """A stand-in for the likelihood that keeps the executor's workers busy."""
    pool = Pool(executor)
    payload = by_value(likelihood)  # in either case, so that what cannot travel fails before the work
    # Workers that share the points of a part wait while it adapts, so fewer whole parts do as well.
    if len(likelihood.parts()) ** 2 >= pool.count:
        return SpreadParts(likelihood, payload, pool)
    return SpreadPoints(likelihood, pool)


class SpreadParts:
    """Workers take whole trajectories or tables. What a part has learnt travels with it, there and back."""

    def __init__(self, likelihood: Likelihood, payload: bytes, pool: Pool) -> None:
        self._likelihood, self._copy, self._pool = likelihood, (uuid.uuid4().hex, payload), pool
        self._groups = shares(range(len(likelihood.parts())), pool.count)
        self._saved, self.engine = likelihood.saved(), likelihood.engine

    def part_values(self, points: np.ndarray, floors: Sequence[Floor]) -> Evaluations:
        """As `Likelihood.part_values`."""
        return Evaluations.stacked(self._run(None, points, floors), len(points))

    def part_scores(self, ranges: Ranges, points: np.ndarray, floors: Sequence[Floor]) -> Scores:
        """As `Likelihood.part_scores`."""
        return Scores.stacked(self._run(ranges, points, floors))

    def _run(self, ranges: Ranges | None, points: np.ndarray, floors: Sequence[Floor]) -> Sequence[Any]:
        jobs = (
            (
                *self._copy,
                ranges,
                points,
                [floors[k] for k in parts],
                {str(k): self._saved[str(k)] for k in parts},
            )
            for parts in self._groups
        )
        values, saved, engines = zip(*self._pool.run(_evaluate_parts, jobs), strict=True)
        self._saved = {part: entry for group in saved for part, entry in group.items()}
        self.engine = "+".join(sorted(set().union(*engines)))
        return values

    def saved(self) -> Saved:
        return self._saved

    def restore(self, saved: Saved) -> None:
        self._likelihood.restore(saved)
        self._saved, self.engine = saved, self._likelihood.engine


class SpreadPoints:
    """The parts adapt in this process, and workers evaluate the points on the states that they choose."""

    def __init__(self, likelihood: Likelihood, pool: Pool) -> None:
        self._likelihood, self._pool = likelihood, pool
        self.saved, self.restore = likelihood.saved, likelihood.restore

    @property
    def engine(self) -> str:
        return self._likelihood.engine

    def part_values(self, points: np.ndarray, floors: Sequence[Floor]) -> Evaluations:
        """As `Likelihood.part_values`."""
        with helped_by(self._pool):
            return self._likelihood.part_values(points, floors)

    def part_scores(self, ranges: Ranges, points: np.ndarray, floors: Sequence[Floor]) -> Scores:
        """As `Likelihood.part_scores`."""
        with helped_by(self._pool):
            return self._likelihood.part_scores(ranges, points, floors)


@one_blas_thread
def _evaluate_parts(
    token: str,
    payload: bytes,
    ranges: Ranges | None,
    points: np.ndarray,
    floors: Sequence[Floor],
    saved: Saved,
) -> tuple[Evaluations | Scores, Saved, set[str]]:
    """With `ranges`, gradients too."""
    if getattr(_worker, "token", None) != token:
        _worker.likelihood, _worker.token = cloudpickle.loads(payload), token
    likelihood, parts = _worker.likelihood, list(map(int, saved))
    likelihood.restore(saved)
    values = (
        scores(likelihood, points, ranges, floors, parts)
        if ranges
        else likelihood.part_values(points, floors, parts)
    )
    terms = likelihood.parts()
    return values, {str(k): terms[k].saved() for k in parts}, {terms[k].engine for k in parts}
