"""The likelihood of snapshots at many points: solvers take turns on the points that are still open."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from cmeframework.engines.evaluation import Floor, has_even_cost
from cmeframework.engines.gradients import Gradients
from cmeframework.engines.saving import Resumable, Saved
from cmeframework.engines.snapshots.batch import Batch, CellEvaluations
from cmeframework.engines.snapshots.cells import Cells

_LARGEST_BATCH = 1 << 21  # entries of cells × points, of which a few arrays are held: 16 MB each


class SnapshotSolver(Resumable, Protocol):
    def serve(self, batch: Batch) -> None:
        """Settle those of the batch's open points that it can."""


class BackwardPass(Resumable, Protocol):
    def slopes(self, batch: Batch, rows: np.ndarray) -> np.ndarray:
        """The gradients at these settled points; NaN where it cannot tell."""


class SnapshotEvaluator:
    """An `Evaluator` of cells. `solvers` are in the order of their cost, and the last must be general.

    `passes` give the gradients at the points that the solvers of some classes have settled.
    """

    def __init__(
        self,
        cells: Cells,
        names: Sequence[str],
        tol: float,
        solvers: Sequence[SnapshotSolver],
        passes: Mapping[type, BackwardPass] | None = None,
    ) -> None:
        self._cells, self._names, self._tol, self._solvers = cells, tuple(names), tol, solvers
        self._best, self._passes = -math.inf, passes or {}

    def __call__(
        self, points: np.ndarray, floor: Floor = -math.inf, by_cell: bool = False, background: float = 0.0
    ) -> CellEvaluations:
        found = [self._evaluate(part, floor, by_cell, background) for part in self._pieces(points)]
        return self._joined(found, by_cell)

    @property
    def has_even_cost(self) -> bool:
        return has_even_cost(self._solvers[0])

    def gradients(self, points: np.ndarray, floor: Floor = -math.inf) -> Gradients:
        found, slopes = [], np.full(points.shape, np.nan)
        for part, own in zip(self._pieces(points), self._pieces(slopes), strict=True):
            found.append(self._evaluate(part, floor, False, 0.0, own))
        return Gradients(self._joined(found, False), slopes)

    def _pieces(self, points: np.ndarray) -> list[np.ndarray]:
        return np.array_split(points, min(len(points) * len(self._cells) // _LARGEST_BATCH + 1, len(points)))

    @staticmethod
    def _joined(found: Sequence[CellEvaluations], by_cell: bool) -> CellEvaluations:
        if len(found) == 1:
            return found[0]
        return CellEvaluations(
            np.concatenate([x.log_likelihood for x in found]),
            np.concatenate([x.error for x in found]),
            next((x.failure for x in found if x.failure), None),
            found[-1].work,
            by_cell=np.vstack([x.by_cell for x in found if x.by_cell is not None]) if by_cell else None,
        )

    def saved(self) -> Saved:
        return {"best": self._best} | {type(solver).__name__: solver.saved() for solver in self._learners}

    def restore(self, saved: Saved) -> None:
        self._best = float(saved["best"])
        for solver in self._learners:
            solver.restore(saved.get(type(solver).__name__, {}))

    @property
    def _learners(self) -> list[Resumable]:
        return [*self._solvers, *self._passes.values()]

    def _evaluate(
        self,
        points: np.ndarray,
        floor: Floor,
        by_cell: bool,
        background: float,
        slopes: np.ndarray | None = None,
    ) -> CellEvaluations:
        batch = Batch(self._cells, self._names, points, self._tol, floor, self._best, by_cell, background)
        batch.slopes = slopes
        for solver in self._solvers:
            if not len(given := batch.open):
                break
            solver.serve(batch)
            if slopes is not None:
                slopes[batch.is_open] = np.nan
                # A point that was only shown not to matter has no value to which a gradient could belong.
                rows = given[~batch.is_open[given] & (batch.errors[given] < 1)]
                if type(solver) in self._passes and len(rows):
                    slopes[rows] = self._passes[type(solver)].slopes(batch, rows)
        self._best = batch.best
        return batch.evaluations()
