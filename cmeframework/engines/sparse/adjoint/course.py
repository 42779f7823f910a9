"""The gradient of a time course's log-likelihood on a projection."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.factors import log_factors
from cmeframework.engines.sparse.adjoint.chain_rule import STEP
from cmeframework.engines.sparse.adjoint.stage import StageSlopes, StageSum, StageTape
from cmeframework.engines.sparse.adjoint.stationary import StationarySlopes
from cmeframework.engines.sparse.batched.generator import overlap
from cmeframework.engines.sparse.batched.intervals import shares_structure
from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.batched.points import Points
from cmeframework.engines.sparse.batched.start import StationaryStart
from cmeframework.parallel import on_workers, thread_count

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.engines.sparse.courses.projection import Projection
    from cmeframework.engines.sparse.courses.start import CourseStart
    from cmeframework.engines.sparse.courses.update import ObservationUpdate


class CourseSlopes:
    """The backward pass on one projection."""

    def __init__(
        self, settings: Settings, names: Sequence[str], start: CourseStart, projection: Projection
    ) -> None:
        self._settings, self._names, self._start, self._updates = (
            settings,
            tuple(names),
            start,
            projection.updates,
        )
        self._stages = [
            StageSlopes(generator, stage.knots, cutoff)
            for generator, stage, cutoff in zip(
                projection.generators, projection.stages, projection.cutoffs, strict=True
            )
        ]
        self._stationary = StationarySlopes(start.generator) if isinstance(start, StationaryStart) else None
        # These move the start, a switch or an event, which the pass takes as given.
        self._unseen = np.array([not shares_structure(settings.space.network, [name]) for name in names])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Points × parameters, at points that the projection serves. NaN where the pass cannot tell."""
        chunks = np.split(points, np.arange(LANES, len(points), LANES))
        slopes = np.vstack(on_workers(self._of_chunk, chunks, thread_count(self._settings.threads)))
        # At a rate of 0, the states that it would lead to are not in the projection.
        return np.where(self._unseen | (points == 0), np.nan, slopes)

    def _of_chunk(self, rows: np.ndarray) -> np.ndarray:
        points, updates = Points(self._names, rows), self._updates
        failed, logs, slopes = points.flags(), np.zeros((1, LANES)), np.zeros((LANES, len(self._names)))
        arrivals, memory = [self._start.vectors(points, failed)[0]], self._settings.max_memory / 2
        tapes: list[StageTape] = []
        for stage, update in zip(self._stages, updates, strict=False):
            arrivals.append(update.forward(arrivals[-1], points, logs))
            if (tape := stage.forward(arrivals[-1], points, failed, logs > -np.inf, memory)) is None:
                return np.full(rows.shape, np.nan)
            tapes.append(tape)
            memory -= tape.starts.nbytes
        updates[-1].forward(arrivals[-1], points, logs)

        total = StageSum(self._names, points)
        message = np.ones((1, 1, LANES))
        for i in reversed(range(len(updates))):
            message = updates[i].backward(message, points)[:, : arrivals[i].shape[1]]
            message = np.ascontiguousarray(message / overlap(arrivals[i], message))
            self._add_noise(slopes, updates[i], points, arrivals[i], message)
            if i:
                total.add(self._stages[i - 1], self._stages[i - 1].backward(message, tapes.pop()))
        slopes += total.slopes()
        if self._stationary:
            slopes += self._stationary.in_parameters(self._names, points, arrivals[0][0], message[0])
        return np.where((failed | (logs == -np.inf)).T, np.nan, slopes)[: len(rows)]

    def _add_noise(
        self,
        slopes: np.ndarray,
        update: ObservationUpdate,
        points: Points,
        law: np.ndarray,
        message: np.ndarray,
    ) -> None:
        """A reading adds the slope of its log density, averaged over the states given all the data."""
        for factor, counts, rows in update.tuned:
            smoothed = (law[0] * message[0])[update.sources]
            weights = np.transpose([np.bincount(rows, lane) for lane in smoothed.T])
            log_density = partial(log_factors, [factor], shape=(len(weights), 2 * LANES))
            values = {name: np.tile(points.values[name], 2) for name in factor.parameters}
            for name, value in values.items():
                moved = value * np.repeat([1 - STEP, 1 + STEP], LANES)
                lowered, raised = np.split(log_density({**values, name: moved, **counts}), 2, axis=1)
                with np.errstate(invalid="ignore", divide="ignore"):
                    change = np.where(weights > 0, weights * (raised - lowered), 0).sum(axis=0)
                    slope = change / (2 * STEP * points.values[name])
                slopes[:, self._names.index(name)] += np.where(np.isfinite(slope), slope, np.nan)
